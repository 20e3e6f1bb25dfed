"""A pulse's ridge: the line of events that runs out from its peak, to lower and to higher DM.

A signal at one frequency moves along a straight line in DM and aligned time, so the ridge's slope tells the middle of
the band that the pulse lights. It is smeared only by the sweep across that band, so the fall of S/N tells its extent.

Distances are in the whole band's natural units, and times in the peak's widths. The fit gives features of stored
models, so the numbers here cannot change.
"""
from libc.math cimport INFINITY, exp2, fabs, sqrt, sqrtf
from libc.stdint cimport int64_t
from libc.string cimport memset

from ._grid cimport Grid, first_trial_from, index_trials
from ._ridge_types cimport STEPS, Fit, Step, smearing
from ._types cimport Event, Trial, check_rows, check_trials, first_event_from, prefetch, prefetch_events

import numpy as np


cdef enum:
    # These are sizes.
    MOST_MISSES = 5  # A ridge that has faded ends after so many empty trials in a row.
    MOST_EVENTS = 12  # So many events are looked at on each side of the line, which bounds the work in a storm.
    SHARES = 25  # The fit tries so many shares of the sweep, three to an octave, down to 1/256.
    OFFSETS = 6  # The fit tries so many DMs on each side of the peak.
    AHEAD = 2  # Events are fetched into the cache so many steps early, and their trials twice as early.
    VECTOR = 4  # Curves are compared in multiples of this, which compilers turn into vector code.
    MOST_CURVES = 16  # One scan compares so many curves at most.

cdef double[STEPS] DISTANCE = [0.25 * exp2(ring / 3.0) for ring in range(STEPS)]
cdef float[SHARES] SHARE = [exp2(-rank / 3.0) for rank in range(SHARES)]
cdef float OFFSET_STEP = 0.125  # The DMs of the fit are so many natural units of the lit band apart.
cdef float SCANNED = (OFFSETS + 0.5) * OFFSET_STEP
cdef float ONE = 1  # With a bare 1, Cython would do the sum in double precision.

# These are tuned.
cdef float FADED = 0.3  # A ridge ends at this share of the peak's S/N. Farther out, other signals would mislead.
cdef float SOLID = 2  # Noise seldom hides an event that is so far above the threshold in S/N.
cdef float MISS_COST = 6  # A missing event adds no more to chi squared, because its block may have been rejected.
cdef float SHARE_COST = 0.35  # Each step down in share adds this to chi squared, so that in doubt a pulse is broadband.

cdef struct Walk:
    # How far one side of a ridge has been followed.
    Py_ssize_t trial, n_steps, n_misses
    double distance, smear, snr  # at the last event; `smear` is the width that the signal has there
    bint ended

cdef struct Points:
    # The peak and the steps of one ridge, as the fit sees them.
    Py_ssize_t size
    float[2 * STEPS + 1] distance, snr, is_seen
    float[2 * STEPS + 1] level  # the S/N that a curve is compared with
    float[2 * STEPS + 1] least, most  # the lowest residual that counts, and the highest cost
    float widest, variance

cdef struct Curves:
    # The curves of S/N against DM that one scan compares with the points.
    Py_ssize_t size
    Py_ssize_t[MOST_CURVES] rank  # the place of each one's share in SHARE
    float[MOST_CURVES] share, offset, height, misfit

N_STEPS = STEPS
STEP = np.dtype([(name, "f4") for name in ("distance", "snr", "boxcar", "lag")])
FIT = np.dtype([
    (name, "f4")
    for name in (
        "slope", "share", "offset", "height", "widest",
        "misfit", "misfit_flat", "misfit_broadband", "misfit_undispersed",
    )
])


def trace_ridges(
    const Event[::1] events, const Trial[::1] trials, double sweep, float threshold,
    const Event[::1] peaks, const int64_t[::1] order, Step[:, :, ::1] steps, Fit[::1] fits,
):
    """Follow and fit the ridge of each peak, in the given order. The peaks' times must be aligned.

    It fills `fits`, and `steps[peak, side]`, which must hold zeros. Side 0 is toward lower DM.
    """
    cdef Py_ssize_t rank, index
    cdef double unit
    cdef Grid grid
    check_trials(trials, events.shape[0])
    check_rows(order, peaks.shape[0])
    if not steps.shape[0] == fits.shape[0] == peaks.shape[0] or steps.shape[1] != 2 or steps.shape[2] != STEPS:
        raise ValueError("the arrays differ in shape")
    if events.shape[0] == 0 or trials.shape[0] == 0:
        return
    cdef double[::1] trial_dms = np.empty(trials.shape[0])
    with nogil:
        index_trials(&grid, trials, trial_dms)
        for rank in range(order.shape[0]):
            index = order[rank]
            unit = peaks[index].width / sweep
            fits[index].slope = follow(&events[0], &grid, peaks[index], unit, threshold, &steps[index, 0, 0])
            fit(&steps[index, 0, 0], peaks[index].snr, threshold, -peaks[index].dm / unit, &fits[index])


cdef double follow(
    const Event* events, const Grid* grid, Event peak, double unit, float threshold, Step* steps
) noexcept nogil:
    """Walk out from a peak, on both sides in turn, and return the slope of its ridge.

    The line through the events so far says at what time to look for the next one.
    """
    cdef Walk[2] sides
    cdef Py_ssize_t[2][STEPS] route  # the trial at each distance
    cdef Walk* side
    cdef Step* step
    cdef Py_ssize_t ring, which, sign, trial
    cdef double distance, smear, reach, middle, edge, first, last
    cdef double weight = 1, weighted_slope = 0  # the sums of a least-squares line through the peak
    trial = nearest_trial(grid, peak.dm)
    sides[0] = sides[1] = Walk(trial, 0, 0, 1, 1, peak.snr, False)
    for ring in range(-2 * AHEAD, STEPS):
        for which in range(2):
            side, sign = &sides[which], 2 * which - 1
            if side.ended or side.trial == which * (grid.size - 1):  # The trials may have run out.
                continue
            if ring + 2 * AHEAD < STEPS:
                trial = nearest_trial(grid, peak.dm + sign * DISTANCE[ring + 2 * AHEAD] * unit)
                route[which][ring + 2 * AHEAD] = trial
                prefetch(&grid.trials[trial].shift)
                prefetch(&grid.trials[trial].stop)
            if 0 <= ring + AHEAD < STEPS:
                prefetch_events(events, &grid.trials[route[which][ring + AHEAD]])
            if ring < 0:
                continue
            trial = route[which][ring]
            if sign * (trial - side.trial) <= 0:
                continue
            side.trial = trial
            distance = (grid.dms[trial] - peak.dm) / unit
            smear = side.smear * max(fabs(distance) / side.distance, 1)
            middle = distance * weighted_slope / weight
            # The event may be off the line by its smeared width, and by the error of the slope.
            reach = 0.5 + 0.6 * smear + 0.5 * fabs(distance) / sqrt(weight)
            edge = fabs(distance) / 2 + 1  # the edge of the bow tie
            step = &steps[which * STEPS + side.n_steps]
            side.n_steps += 1
            first, last = max(middle - reach, -edge), min(middle + reach, edge)
            step[0] = brightest(events, &grid.trials[trial], peak, middle, first, last)
            step.distance = distance
            if step.snr == 0:
                side.n_misses += 1
                side.ended = side.n_misses >= MOST_MISSES and side.snr < threshold + SOLID
                continue
            # Smearing keeps the fluence, so S/N and boxcar tell how wide the signal has become.
            side.smear = max(peak.snr * sqrt(step.boxcar) / step.snr, step.boxcar, 1)
            side.distance, side.snr, side.n_misses = max(fabs(distance), 1), step.snr, 0
            side.ended = step.snr < FADED * peak.snr
            weight += (distance / side.smear) ** 2
            weighted_slope += distance * step.lag / side.smear ** 2
    return weighted_slope / weight


cdef inline Py_ssize_t nearest_trial(const Grid* grid, double dm) noexcept nogil:
    cdef Py_ssize_t above = min(first_trial_from(grid, dm), grid.size - 1), below = max(above - 1, 0)
    return above - (above - below) * (dm - grid.dms[below] < grid.dms[above] - dm)


cdef inline Step brightest(
    const Event* events, const Trial* trial, Event peak, double middle, double first, double last
) noexcept nogil:
    """A trial's brightest event between two lags, among those nearest to `middle`."""
    cdef Step step = Step(0, 0, 0, 0)
    cdef Py_ssize_t index, centre = first_event_from(events, trial, peak.time + middle * peak.width)
    cdef Py_ssize_t lowest = max(centre - MOST_EVENTS, trial.first), begin = max(centre - 1, lowest)
    cdef double lag
    while begin > lowest and lag_of(&events[begin - 1], trial, peak) >= first:
        begin -= 1
    for index in range(begin, min(centre + MOST_EVENTS, trial.stop)):
        lag = lag_of(&events[index], trial, peak)
        if lag > last:
            break
        if lag >= first and events[index].snr > step.snr:
            step = Step(0, events[index].snr, events[index].width / peak.width, lag)
    return step


cdef inline double lag_of(const Event* event, const Trial* trial, Event peak) noexcept nogil:
    return (event.time + trial.shift - peak.time) / peak.width


cdef void fit(const Step* steps, float snr, float threshold, float zero, Fit* best) noexcept nogil:
    """Find the curve that fits best, by scanning the share of the sweep and the DM in turn.

    `snr` is the peak's, and `zero` is the distance from the peak to DM 0.
    """
    cdef Points points
    cdef Curves curves
    cdef Py_ssize_t index, chosen, last_chosen = -SHARES
    cdef float before, offset, last_middle = 0, last_offset = 0
    points.size, points.distance[0], points.snr[0], points.widest = 1, 0, snr, 1
    points.variance = 1 + (0.04 * snr) ** 2  # No real pulse follows the curve to better than 4% of its S/N.
    for index in range(2 * STEPS):
        if steps[index].distance != 0:
            points.distance[points.size], points.snr[points.size] = steps[index].distance, min(steps[index].snr, snr)
            points.widest = max(points.widest, steps[index].boxcar)
            points.size += 1
    for index in range(points.size):
        points.is_seen[index] = points.snr[index] > 0
        points.level[index] = max(points.snr[index], threshold - <float>0.5)
        points.least[index] = -INFINITY if points.snr[index] > 0 else 0
        points.most[index] = INFINITY if points.snr[index] > 0 else MISS_COST

    memset(&curves, 0, sizeof(curves))
    best.misfit = INFINITY
    for index in range(0, SHARES, 2):
        propose(&curves, index, 0)
    chosen = choose(&points, &curves, 0, best)
    for _ in range(2):  # The second round leaves out the curves that the first has tried.
        before = best.misfit
        for index in range(-OFFSETS, OFFSETS + 1):
            offset = best.offset + index * OFFSET_STEP / best.share
            if index != 0 and (chosen != last_chosen or fabs(offset - last_middle) * best.share > SCANNED):
                propose(&curves, chosen, offset)
        last_middle = best.offset
        choose(&points, &curves, chosen, best)
        for index in range(max(chosen - 2, 0), min(chosen + 3, SHARES)):
            if index != chosen and (best.offset != last_offset or not -2 <= index - last_chosen <= 2):
                propose(&curves, index, best.offset)
        last_chosen, last_offset = chosen, best.offset
        chosen = choose(&points, &curves, chosen, best)
        if best.misfit == before:
            break

    # The best curve is compared with a flat one, a broadband one, and some that peak at DM 0.
    propose(&curves, 0, 0)
    curves.share[0] = 0
    propose(&curves, 0, best.offset if chosen == 0 else 0)
    for index in range(max(chosen - 4, 0), min(chosen + 5, SHARES), 2):
        propose(&curves, index, zero)
    compare(&points, &curves)
    best.widest, best.misfit_flat, best.misfit_broadband = points.widest, curves.misfit[0], curves.misfit[1]
    best.misfit_undispersed = INFINITY
    for index in range(2, curves.size):
        best.misfit_undispersed = min(best.misfit_undispersed, curves.misfit[index])


cdef inline void propose(Curves* curves, Py_ssize_t rank, float offset) noexcept nogil:
    """Add a curve to the next scan."""
    curves.rank[curves.size], curves.share[curves.size], curves.offset[curves.size] = rank, SHARE[rank], offset
    curves.size += 1


cdef Py_ssize_t choose(const Points* points, Curves* curves, Py_ssize_t chosen, Fit* best) noexcept nogil:
    """Scan the proposed curves, keep any that beats the best so far, and return the rank of the best one's share."""
    cdef Py_ssize_t index
    cdef float cost, share, offset
    if curves.size:
        compare(points, curves)
    for index in range(curves.size):
        share, offset = curves.share[index], curves.offset[index]
        cost = curves.misfit[index] + SHARE_COST * curves.rank[index] + (offset * share) ** 2
        if cost < best.misfit:
            best.misfit, best.share, best.offset, best.height = cost, share, offset, curves.height[index]
            chosen = curves.rank[index]
    curves.size = 0
    return chosen


cdef void compare(const Points* points, Curves* curves) noexcept nogil:
    """Find each curve's best height, and its chi squared there. A missing event counts only where one was due."""
    cdef float[(2 * STEPS + 1) * MOST_CURVES] responses  # by point and curve
    cdef float[MOST_CURVES] overlap, norm
    cdef const float* row
    cdef float smear, snr, is_seen, level, least, most, residual, widest = points.widest, variance = points.variance
    cdef Py_ssize_t point, index, count = (curves.size + VECTOR - 1) // VECTOR * VECTOR
    # The loops are short, so that the processor can overlap their slow roots and divisions.
    for point in range(points.size):
        for index in range(count):
            smear = smearing(curves.share[index]) * (points.distance[point] - curves.offset[index])
            responses[point * count + index] = sqrtf(ONE + smear * smear)
    for index in range(points.size * count):
        responses[index] = sqrtf(min(responses[index], widest)) / responses[index]
    for index in range(count):
        overlap[index] = norm[index] = curves.misfit[index] = 0
    for point in range(points.size):
        row, snr, is_seen = responses + point * count, points.snr[point], points.is_seen[point]
        for index in range(count):
            overlap[index] += row[index] * snr
            norm[index] += row[index] * row[index] * is_seen
    for index in range(count):
        curves.height[index] = overlap[index] / norm[index]
    for point in range(points.size):
        row, level = responses + point * count, points.level[point]
        least, most = points.least[point], points.most[point]
        for index in range(count):
            residual = max(curves.height[index] * row[index] - level, least)
            curves.misfit[index] += min(residual * residual / variance, most)
