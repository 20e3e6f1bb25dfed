"""Walk rows of features down decision trees that are held as flat arrays of nodes. At a leaf, `left` is 0."""

from libc.math cimport fmax, fmin, log
from libc.stdint cimport int32_t

cdef enum:
    BLOCK = 2048  # rows that stay in the cache while every tree passes over them

cdef struct Walk:
    const double* rows  # a block of the table, which is stored column by column
    Py_ssize_t height
    const int32_t* column
    const double* value
    const int32_t* left
    int32_t* leaves


cdef void descend(const Walk* walk, Py_ssize_t node, int32_t* here, int32_t* spare, Py_ssize_t count) noexcept nogil:
    """Part the rows at each split, with no branch that depends on a row. Only the smaller part recurses."""
    cdef Py_ssize_t slot, below, last, above, row
    cdef const double* feature
    cdef double threshold
    while count and walk.left[node]:
        feature, threshold = walk.rows + walk.column[node] * walk.height, walk.value[node]
        below, last = 0, count - 1
        for slot in range(count):
            row = here[slot]
            spare[below] = spare[last - slot + below] = <int32_t>row
            below += feature[row] <= threshold
        here, spare, node, above = spare, here, walk.left[node], count - below
        if below < above:
            descend(walk, node, here, spare, below)
            here, spare, node, count = here + below, spare + below, node + 1, above
        else:
            descend(walk, node + 1, here + below, spare + below, above)
            count = below
    for slot in range(count):
        walk.leaves[here[slot]] = <int32_t>node


cdef void walk_tree(const Walk* walk, Py_ssize_t root, Py_ssize_t count) noexcept nogil:
    cdef int32_t here[BLOCK]
    cdef int32_t spare[BLOCK]
    cdef int32_t row
    for row in range(count):
        here[row] = row
    descend(walk, root, here, spare, count)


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


def find_leaves(
    const double[::1, :] rows,
    const int32_t[::1] column,
    const double[::1] value,
    const int32_t[::1] left,
    int32_t[::1] leaves,
):
    """Fill `leaves` with the node at which each row comes to rest in the tree whose root is node 0."""
    cdef Walk walk = Walk(NULL, rows.shape[0], &column[0], &value[0], &left[0], NULL)
    cdef Py_ssize_t start = 0
    with nogil:
        while start < rows.shape[0]:
            walk.rows, walk.leaves = &rows[start, 0], &leaves[start]
            walk_tree(&walk, 0, min(<Py_ssize_t>BLOCK, rows.shape[0] - start))
            start += BLOCK


def add_log_odds(
    const double[::1, :] rows,
    const int32_t[::1] roots,
    const int32_t[::1] column,
    const double[::1] value,
    const int32_t[::1] left,
    const int32_t[::1] bayes,
    const double[:, :, :, ::1] gaussians,
    double limit,
    double[::1] total,
):
    """Add every tree's answer to `total`. `bayes` gives a node's place in `gaussians`, or -1."""
    cdef int32_t leaves[BLOCK]
    cdef Walk walk = Walk(NULL, rows.shape[0], &column[0], &value[0], &left[0], &leaves[0])
    cdef Py_ssize_t count, tree, row, leaf, start = 0
    with nogil:
        while start < rows.shape[0]:
            walk.rows, count = &rows[start, 0], min(<Py_ssize_t>BLOCK, rows.shape[0] - start)
            for tree in range(roots.shape[0]):
                walk_tree(&walk, roots[tree], count)
                for row in range(start, start + count):
                    leaf = leaves[row - start]
                    if bayes[leaf] < 0:
                        total[row] += value[leaf]
                    else:
                        total[row] += bayes_log_odds(
                            &rows[row, 0], rows.shape[0], gaussians, bayes[leaf], value[leaf], limit
                        )
            start += BLOCK
