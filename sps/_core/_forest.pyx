"""Walk rows of features down decision trees that are held as flat arrays of nodes."""

from libc.math cimport fmax, fmin, log
from libc.stdint cimport UINT64_MAX, int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

import numpy as np

cdef enum:
    LANES = 8  # rows that walk side by side, so that their waits for memory overlap

cdef packed struct Fork:
    # A row goes to `first`, or to the node after it if its value is over the node's limit.
    uint32_t place  # of that value: its column, times N_LANES
    uint32_t first

N_LANES = LANES
FORK = np.dtype([("place", "u4"), ("first", "u4")])
NO_LIMIT = UINT64_MAX  # of a leaf, which leads to itself


def as_keys(const double[::1] values):
    """Whole numbers in the same order as the values. A walk that compares those takes half the instructions."""
    cdef uint64_t[::1] keys = np.empty(values.shape[0], np.uint64)
    cdef Py_ssize_t index
    for index in range(values.shape[0]):
        keys[index] = key_of(values[index])
    return np.asarray(keys)


cdef inline uint64_t key_of(double value) noexcept nogil:
    cdef int64_t bits
    value += 0.0  # which makes -0 into 0
    memcpy(&bits, &value, sizeof(double))
    return bits ^ (bits >> 63 | 1ULL << 63)


cdef inline void descend(
    const Fork* forks, const uint64_t* limits, const uint64_t* keys, uint64_t* at, int depth
) noexcept nogil:
    """With no branch that depends on a row: a processor would guess wrong half the time."""
    cdef Py_ssize_t lane
    cdef uint64_t node
    for _ in range(depth):
        for lane in range(LANES):
            node = at[lane]
            at[lane] = <uint64_t>forks[node].first + (keys[<uint64_t>forks[node].place + lane] > limits[node])


cdef double bayes_log_odds(
    const double* row, const double[:, :, :, ::1] gaussians, Py_ssize_t leaf, double prior, double limit
) noexcept nogil:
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
                at = forks[at].first + (key_of(rows[row, forks[at].place // LANES]) > limits[at])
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
    cdef uint64_t[:, ::1] room = np.empty((rows.shape[1], LANES), np.uint64)
    cdef uint64_t* keys = &room[0, 0]
    cdef const double* lanes[LANES]
    cdef uint64_t at[LANES]
    cdef double sums[LANES]
    cdef Py_ssize_t count, tree, lane, column, row, start = 0
    with nogil:
        while start < chosen.shape[0]:
            count = min(<Py_ssize_t>LANES, chosen.shape[0] - start)
            for lane in range(LANES):
                row = chosen[start + min(lane, count - 1)]
                lanes[lane], sums[lane] = &rows[row, 0], total[row]
            for column in range(rows.shape[1]):
                for lane in range(LANES):
                    keys[column * LANES + lane] = key_of(lanes[lane][column])
            for tree in range(roots.shape[0]):
                for lane in range(LANES):
                    at[lane] = roots[tree]
                descend(&forks[0], &limits[0], keys, at, depths[tree])
                if not gaussians.shape[0]:
                    for lane in range(LANES):
                        sums[lane] += value[at[lane]]
                    continue
                for lane in range(LANES):
                    if bayes[at[lane]] >= 0:
                        sums[lane] += bayes_log_odds(lanes[lane], gaussians, bayes[at[lane]], value[at[lane]], limit)
                    else:
                        sums[lane] += value[at[lane]]
            for lane in range(count):
                total[chosen[start + lane]] = sums[lane]
            start += LANES
