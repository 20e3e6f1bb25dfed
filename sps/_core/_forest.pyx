"""Walk rows of features down decision trees that are held as flat arrays of nodes."""

from libc.math cimport fmax, fmin, log
from libc.stdint cimport UINT64_MAX, int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

import numpy as np

cdef enum:
    BATCH = 8  # This is a size. So many rows walk down a tree side by side, so that their waits for memory overlap.

cdef packed struct Fork:
    # A row goes to the node `first`, or to the next one if its feature is over this node's limit.
    uint32_t place  # where that feature lies among the keys of a batch: its column, times BATCH_SIZE
    uint32_t first

BATCH_SIZE = BATCH
FORK = np.dtype([("place", "u4"), ("first", "u4")])
NO_LIMIT = UINT64_MAX  # A leaf has this limit and is the first child of itself, so a row that reaches it stays there.


def as_keys(const double[::1] values):
    """Return integers that sort as the values do. A walk that compares integers takes half the instructions."""
    cdef uint64_t[::1] keys = np.empty(values.shape[0], np.uint64)
    cdef Py_ssize_t index
    for index in range(values.shape[0]):
        keys[index] = key_of(values[index])
    return np.asarray(keys)


cdef inline uint64_t key_of(double value) noexcept nogil:
    cdef int64_t bits
    value += 0.0  # This turns -0 into 0.
    memcpy(&bits, &value, sizeof(double))
    return bits ^ (bits >> 63 | 1ULL << 63)


cdef inline void descend(
    const Fork* forks, const uint64_t* limits, const uint64_t* keys, uint64_t* at, int depth
) noexcept nogil:
    """Take a batch of rows down one tree. No branch depends on a row, since a processor would mispredict half."""
    cdef Py_ssize_t slot
    cdef uint64_t node
    for _ in range(depth):
        for slot in range(BATCH):
            node = at[slot]
            at[slot] = <uint64_t>forks[node].first + (keys[<uint64_t>forks[node].place + slot] > limits[node])


cdef double bayes_log_odds(
    const double* row, const double[:, :, :, ::1] gaussians, Py_ssize_t leaf, double prior, double limit
) noexcept nogil:
    """The log-odds of a source by naive Bayes, from a leaf's Gaussian for each class and feature."""
    cdef Py_ssize_t column
    cdef double z0, z1, total = prior
    for column in range(gaussians.shape[3]):
        z0 = (row[column] - gaussians[leaf, 0, 0, column]) / gaussians[leaf, 1, 0, column]
        z1 = (row[column] - gaussians[leaf, 0, 1, column]) / gaussians[leaf, 1, 1, column]
        total += (fmin(z0 * z0, 1e300) - fmin(z1 * z1, 1e300)) / 2
        total += log(gaussians[leaf, 1, 0, column]) - log(gaussians[leaf, 1, 1, column])
    return fmax(-limit, fmin(limit, total))


def find_leaves(const double[:, :] rows, const Fork[::1] forks, const uint64_t[::1] limits, int32_t[::1] leaves):
    """Fill `leaves` with the node at which each row comes to rest in the tree whose root is node 0."""
    cdef Py_ssize_t row
    cdef uint32_t at
    with nogil:
        for row in range(rows.shape[0]):
            at = 0
            while forks[at].first != at:
                at = forks[at].first + (key_of(rows[row, forks[at].place // BATCH]) > limits[at])
            leaves[row] = at


def add_log_odds(
    const double[:, ::1] rows,
    const int64_t[::1] chosen,
    const int64_t[::1] roots,
    const int64_t[::1] depths,
    const Fork[::1] forks,
    const uint64_t[::1] limits,
    const double[::1] value,
    const int32_t[::1] bayes,
    const double[:, :, :, ::1] gaussians,
    double limit,
    double[::1] total,
):
    """Add every tree's answer to `total`, for some rows. `bayes` gives a node's place in `gaussians`, or -1."""
    cdef uint64_t[:, ::1] buffer = np.empty((rows.shape[1], BATCH), np.uint64)
    cdef uint64_t* keys = &buffer[0, 0]
    cdef const double* batch[BATCH]
    cdef uint64_t at[BATCH]
    cdef double sums[BATCH]
    cdef Py_ssize_t count, tree, slot, column, row, start = 0
    with nogil:
        while start < chosen.shape[0]:
            count = min(<Py_ssize_t>BATCH, chosen.shape[0] - start)
            for slot in range(BATCH):
                row = chosen[start + min(slot, count - 1)]
                batch[slot], sums[slot] = &rows[row, 0], total[row]
            for column in range(rows.shape[1]):
                for slot in range(BATCH):
                    keys[column * BATCH + slot] = key_of(batch[slot][column])
            for tree in range(roots.shape[0]):
                for slot in range(BATCH):
                    at[slot] = roots[tree]
                descend(&forks[0], &limits[0], keys, at, depths[tree])
                if not gaussians.shape[0]:
                    for slot in range(BATCH):
                        sums[slot] += value[at[slot]]
                    continue
                for slot in range(BATCH):
                    if bayes[at[slot]] >= 0:
                        sums[slot] += bayes_log_odds(batch[slot], gaussians, bayes[at[slot]], value[at[slot]], limit)
                    else:
                        sums[slot] += value[at[slot]]
            for slot in range(count):
                total[chosen[start + slot]] = sums[slot]
            start += BATCH
