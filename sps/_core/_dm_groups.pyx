"""Gather a beam's pulses by DM, and weigh each group against the background."""

from libc.math cimport INFINITY, M_LN2, M_LN10, exp, fabs, fmax, fmin, log

cdef double ROUNDING = 1e-6


cdef struct Reach:  # sps/sift/sources/dm_groups.py explains these
    double fixed, own_units, seed_units, seed_cap, unlike, unlike_units


cdef struct Tail:  # and sps/sift/sources/dm_groups.py these
    double prior_scale, prior_weight, ranks_tried, least_score, density_factor
    int passes, fewest_repeats, repeaters_start_outside


cdef Py_ssize_t first_from(const double[::1] ordered, double value) noexcept nogil:
    cdef Py_ssize_t middle, low = 0, high = ordered.shape[0]
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


def gather(
    const double[::1] dm, const double[::1] unit, const double[::1] step, const double[::1] weight,
    const int[::1] seeds, Reach reach, double widest, int[::1] group,
):
    """Let each free seed in turn take the free pulses near it. `dm` ascends, and no reach is more than `widest`.

    Unless the reach is fixed, a group of several looks once more from its mean DM, which is better than the seed's.
    """
    cdef Py_ssize_t index, row, seed, taken, size = dm.shape[0]
    cdef double centre, limit, weights, moment
    cdef int number = 0
    if not size == unit.shape[0] == step.shape[0] == weight.shape[0] == seeds.shape[0] == group.shape[0]:
        raise ValueError("the arrays' shapes do not agree")
    with nogil:
        for row in range(size):
            group[row] = -1
        for index in range(size):
            seed = seeds[index]
            if group[seed] >= 0:
                continue
            centre, taken, weights, moment = dm[seed], 0, 0, 0
            for _ in range(2):
                for row in range(first_from(dm, centre - widest - ROUNDING), size):
                    if dm[row] >= centre + widest + ROUNDING:
                        break
                    if group[row] >= 0:
                        continue
                    limit = reach.fixed
                    if limit == 0:
                        limit = reach.unlike_units if unit[row] > reach.unlike * unit[seed] else reach.own_units
                        limit = limit * unit[row] + reach.seed_units * fmin(unit[seed], reach.seed_cap * unit[row])
                        limit += step[row]
                    if fabs(dm[row] - centre) <= limit + ROUNDING:
                        group[row] = number
                        taken += 1
                        weights += weight[row]
                        moment += weight[row] * dm[row]
                if reach.fixed != 0 or taken < 2:
                    break
                centre = moment / weights
            group[seed] = number  # even if its own numbers are not finite
            number += 1


# The background is two Fenwick trees, which count its pulses by their rank in place and in S/N.

cdef inline void change(int[::1] tree, Py_ssize_t rank, int by) noexcept nogil:
    while rank < tree.shape[0]:
        tree[rank] += by
        rank |= rank + 1


cdef inline int count_below(const int[::1] tree, Py_ssize_t rank) noexcept nogil:
    cdef int count = 0
    while rank > 0:
        count += tree[rank - 1]
        rank &= rank - 1
    return count


cdef Py_ssize_t rank_of(const int[::1] tree, int nth) noexcept nogil:
    """The rank of the background's `nth` pulse, counted from 0."""
    cdef Py_ssize_t rank = 0, stride = 1
    while 2 * stride <= tree.shape[0]:
        stride *= 2
    while stride:
        if rank + stride <= tree.shape[0] and tree[rank + stride - 1] <= nth:
            rank += stride
            nth -= tree[rank - 1]
        stride //= 2
    return rank


cdef void move(
    int[:, ::1] trees, const int[:, ::1] ranks, const int[::1] rows, Py_ssize_t first, Py_ssize_t stop, int by,
) noexcept nogil:
    """Put some rows into the background (by 1), or take them out (by -1)."""
    cdef Py_ssize_t axis, index
    cdef int[::1] tree
    for axis in range(2):
        tree = trees[axis]
        for index in range(first, stop):
            change(tree, ranks[axis, rows[index]], by)


cdef inline double log_poisson_tail(double count, double log_factorial, double log_expected) noexcept nogil:
    """A close upper bound on log P(N >= count): the first term, and a geometric rest."""
    cdef double expected = exp(log_expected)
    if not expected < count:
        return 0
    return fmin(count * log_expected - expected - log_factorial - log(fmax(1 - expected / (count + 1), 1e-9)), 0)


def weigh(
    const int[::1] rows, const int[::1] edges, const double[:, ::1] windows, double span,
    const double[:, ::1] ordered, const int[:, ::1] ranks, Tail tail, int[:, ::1] trees, double[:, ::1] scores,
):
    """Score each group in turn against the pulses that are in no group beyond chance, over several passes.

    Group g is `rows[edges[g] : edges[g + 1]]`, brightest first. A row of `windows` is its size, and the start and stop
    of its neighbourhood. `ordered` holds the pulses' places and their excess S/N, each sorted, and `ranks` where each
    pulse is in them.
    `trees` is scratch of that shape. A row of `scores` is over all ranks, and from `fewest_repeats` on.
    """
    cdef Py_ssize_t g, first, stop, axis, rank, n_pulses = ordered.shape[1]
    cdef int count, nearby
    cdef double size, median, density, log_expected, scale, log_factorial, chance, of_brightest, of_rest, log_trials
    if not ordered.shape[0] == ranks.shape[0] == trees.shape[0] == scores.shape[1] == 2 or windows.shape[1] != 3:
        raise ValueError("the arrays' shapes do not agree")
    if not n_pulses == ranks.shape[1] == trees.shape[1] or not windows.shape[0] == scores.shape[0] < edges.shape[0]:
        raise ValueError("the arrays' shapes do not agree")
    with nogil:
        for axis in range(2):
            for rank in range(n_pulses):
                trees[axis, rank] = (rank + 1) & -(rank + 1)  # every pulse is in the background
        for g in range(scores.shape[0]):
            scores[g, 0] = -INFINITY
            if tail.repeaters_start_outside and edges[g + 1] - edges[g] > 1:
                scores[g, 0] = INFINITY
                move(trees, ranks, rows, edges[g], edges[g + 1], -1)
        for _ in range(tail.passes):
            for g in range(scores.shape[0]):
                first, stop, size = edges[g], edges[g + 1], windows[g, 0]
                if not scores[g, 0] > tail.least_score:
                    move(trees, ranks, rows, first, stop, -1)
                count = count_below(trees[0], n_pulses)
                nearby = count_below(trees[0], first_from(ordered[0], windows[g, 2]))
                nearby -= count_below(trees[0], first_from(ordered[0], windows[g, 1]))
                # One pulse nearby is no sign of a crowd, and one in the beam is assumed even where none is seen.
                density = (count + 1) / fmax(span - size, size)
                density = fmax(density, (nearby - 1) / fmax(windows[g, 2] - windows[g, 1] - size, size))
                log_expected = log(tail.density_factor * density * size)
                # The tail's scale comes from the median, so that a few real bursts do not stretch it.
                median = 0
                if count:
                    median = ordered[1, rank_of(trees[1], (count - 1) // 2)] / 2
                    median += ordered[1, rank_of(trees[1], count // 2)] / 2
                scale = (tail.prior_scale * tail.prior_weight + median / M_LN2 * count) / (tail.prior_weight + count)

                of_brightest, of_rest, log_factorial = INFINITY, INFINITY, 0
                for rank in range(1, stop - first + 1):
                    log_factorial += log(<double>rank)
                    chance = log_expected - ordered[1, ranks[1, rows[first + rank - 1]]] / scale
                    # A group can sit anywhere, not only in fixed windows, which gives it `rank` times more chances.
                    chance = log_poisson_tail(rank, log_factorial, chance) + log(<double>rank)
                    if rank < tail.fewest_repeats:
                        of_brightest = fmin(of_brightest, chance)
                    else:
                        of_rest = fmin(of_rest, chance)
                log_trials = log(fmax(span / size, 1) * fmin(stop - first, tail.ranks_tried))
                scores[g, 0] = -(fmin(of_brightest, of_rest) + log_trials) / M_LN10
                scores[g, 1] = -(of_rest + log_trials) / M_LN10
                if not scores[g, 0] > tail.least_score:
                    move(trees, ranks, rows, first, stop, 1)
