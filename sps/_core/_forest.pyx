"""Walk rows of features down decision trees that are held as flat arrays of nodes."""

from libc.math cimport fmax, fmin, log
from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef enum:
    LANES = 8  # rows that walk side by side, so that their waits for memory overlap

cdef packed struct Node:
    # A row goes to `first`, or to the node after it if its value in `column` is over `limit`. A leaf leads to itself.
    double limit
    int32_t column, first

NODE = np.dtype([("limit", "f8"), ("column", "i4"), ("first", "i4")])


cdef inline void descend(const Node* nodes, const double* tile, int64_t* at, int depth) noexcept nogil:
    """With no branch that depends on a row: a processor would guess wrong half the time."""
    cdef const Node* node
    cdef int lane
    for _ in range(depth):
        for lane in range(LANES):
            node = nodes + at[lane]
            at[lane] = node.first + (tile[<int64_t>node.column * LANES + lane] > node.limit)


cdef double bayes_log_odds(
    const double* row, Py_ssize_t height, const double[:, :, :, ::1] gaussians, Py_ssize_t leaf, double prior,
    double limit,
) noexcept nogil:
    cdef Py_ssize_t column
    cdef double z0, z1, total = prior
    for column in range(gaussians.shape[3]):
        z0 = (row[column * height] - gaussians[leaf, 0, 0, column]) / gaussians[leaf, 1, 0, column]
        z1 = (row[column * height] - gaussians[leaf, 0, 1, column]) / gaussians[leaf, 1, 1, column]
        total += (fmin(z0 * z0, 1e300) - fmin(z1 * z1, 1e300)) / 2
        total += log(gaussians[leaf, 1, 0, column]) - log(gaussians[leaf, 1, 1, column])
    return fmax(-limit, fmin(limit, total))


def find_leaves(const double[:, :] rows, const Node[::1] nodes, int32_t[::1] leaves):
    """Fill `leaves` with the node at which each row comes to rest in the tree whose root is node 0."""
    cdef Py_ssize_t row
    cdef int32_t at
    with nogil:
        for row in range(rows.shape[0]):
            at = 0
            while nodes[at].first != at:
                at = nodes[at].first + (rows[row, nodes[at].column] > nodes[at].limit)
            leaves[row] = at


def add_log_odds(
    const double[:, :] rows,
    const int64_t[::1] chosen,
    const int64_t[::1] roots,
    const int64_t[::1] depths,
    const Node[::1] nodes,
    const double[::1] value,
    const int32_t[::1] bayes,
    const double[:, :, :, ::1] gaussians,
    double limit,
    double[::1] total,
):
    """Add every tree's answer to `total`, for some rows. `bayes` gives a node's place in `gaussians`, or -1."""
    cdef double[:, ::1] tile = np.zeros((rows.shape[1], LANES))
    cdef int64_t at[LANES]
    cdef double sums[LANES]
    cdef Py_ssize_t count, tree, lane, column, row, start = 0
    cdef bint has_bayes = gaussians.shape[0] > 0
    with nogil:
        while start < chosen.shape[0]:
            count = min(<Py_ssize_t>LANES, chosen.shape[0] - start)
            for lane in range(LANES):
                row = chosen[start + min(lane, count - 1)]
                sums[lane] = total[row]
                for column in range(rows.shape[1]):
                    tile[column, lane] = rows[row, column]
            for tree in range(roots.shape[0]):
                for lane in range(LANES):
                    at[lane] = roots[tree]
                descend(&nodes[0], &tile[0, 0], at, depths[tree])
                for lane in range(LANES):
                    if has_bayes and bayes[at[lane]] >= 0:
                        sums[lane] += bayes_log_odds(
                            &tile[0, lane], LANES, gaussians, bayes[at[lane]], value[at[lane]], limit
                        )
                    else:
                        sums[lane] += value[at[lane]]
            for lane in range(count):
                total[chosen[start + lane]] = sums[lane]
            start += LANES
