"""Walk rows of features down decision trees that are held as flat arrays of nodes."""

from libc.math cimport fmax, fmin, log
from libc.stdint cimport int32_t

cdef enum:
    LANES = 8  # rows that walk side by side, so that none waits on another's memory loads
    BLOCK = 256  # rows that stay in the cache while every tree passes over them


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


def find_leaves(
    const double[:, ::1] rows,
    const int32_t[::1] column,
    const double[::1] threshold,
    const int32_t[::1] left,
    int32_t[::1] leaves,
):
    """Fill `leaves` with the node at which each row comes to rest in the tree whose root is node 0."""
    if rows.shape[0]:
        with nogil:
            walk(&rows[0, 0], rows.shape[0], rows.shape[1], 0, &column[0], &threshold[0], &left[0], &leaves[0])


def add_log_odds(
    const double[:, ::1] rows,
    const int32_t[::1] roots,
    const int32_t[::1] column,
    const double[::1] threshold,
    const int32_t[::1] left,
    const double[::1] value,
    const int32_t[::1] bayes,
    const double[:, :, :, ::1] gaussians,
    double limit,
    double[::1] total,
):
    """Add every tree's answer to `total`. `bayes` gives a node's place in `gaussians`, or -1."""
    cdef Py_ssize_t block, start, count, tree, row, width = rows.shape[1]
    cdef int32_t leaves[BLOCK]
    cdef int32_t leaf
    with nogil:
        for block in range((rows.shape[0] + BLOCK - 1) // BLOCK):
            start = block * BLOCK
            count = min(<Py_ssize_t>BLOCK, rows.shape[0] - start)
            for tree in range(roots.shape[0]):
                walk(&rows[start, 0], count, width, roots[tree], &column[0], &threshold[0], &left[0], leaves)
                for row in range(start, start + count):
                    leaf = leaves[row - start]
                    if bayes[leaf] < 0:
                        total[row] += value[leaf]
                    else:
                        total[row] += bayes_log_odds(&rows[row, 0], gaussians, bayes[leaf], value[leaf], limit)


cdef void walk(
    const double* rows,
    Py_ssize_t count,
    Py_ssize_t width,
    int32_t root,
    const int32_t* column,
    const double* threshold,
    const int32_t* left,
    int32_t* leaves,
) noexcept nogil:
    """A leaf is its own left child, with an infinite threshold, so a step needs no branch."""
    cdef Py_ssize_t group, lane, node, child, moved
    cdef Py_ssize_t at[LANES]
    cdef const double* row[LANES]
    for group in range((count + LANES - 1) // LANES):
        for lane in range(LANES):
            row[lane] = rows + min(group * LANES + lane, count - 1) * width
            at[lane] = root
        moved = 1
        while moved:
            moved = 0
            for lane in range(LANES):
                node = at[lane]
                child = left[node] + (row[lane][column[node]] > threshold[node])
                moved |= child ^ node
                at[lane] = child
        for lane in range(min(<Py_ssize_t>LANES, count - group * LANES)):
            leaves[group * LANES + lane] = <int32_t>at[lane]
