"""A pulse's ridge: the line of events that runs out from its peak, to lower and to higher DM.

A signal at one frequency moves along a straight line in DM and aligned time, so the ridge's slope tells the middle of
the band that the pulse lights. It is smeared only by the sweep across that band, so the fall of S/N tells its extent.

Distances are in the whole band's natural units, and times in the peak's widths.
"""
from libc.math cimport INFINITY, exp2, fabs, sqrt, sqrtf

from ._types cimport Event, Trial, check_trials, first_event_from, first_trial_from

import numpy as np


cdef enum:
    STEPS = 38  # on each side, three to an octave: out to 1,300 units
    MOST_MISSES = 5  # in a row, before a ridge that has faded is taken to have ended
    MOST_EVENTS = 12  # looked at on each side of the line, which bounds the work in a storm
    SHARES = 25  # tried in the fit, three to an octave: down to 1/256
    OFFSETS = 6  # tried on each side of the peak

cdef double NEAREST = 0.25
cdef float FADED = 0.3  # of the peak's S/N: what lies farther out says more of other signals than of this one
cdef float SOLID = 2  # S/N above the threshold, from which noise seldom hides an event
cdef float SMEARING = 0.8  # the sweep across an evenly lit band widens a pulse as a Gaussian this long would
cdef float MISS_COST = 6  # the most that a missing event adds to chi squared: its block may have been rejected
cdef float SHARE_COST = 0.35  # to chi squared, for each step down in share: in doubt, a pulse is broadband
cdef float OFFSET_STEP = 0.125  # of the pulse's own units

cdef packed struct Step:
    float distance  # from the peak, negative toward lower DM; 0 where the ridge was not followed so far
    float snr  # 0 if the trial has no event there
    float boxcar  # its width over the peak's
    float lag

cdef packed struct Fit:
    float slope  # 0.5 at the top of the band, -0.5 at the bottom
    float share  # of the whole band's sweep
    float offset  # of the curve's top from the brightest event
    float height
    float widest  # boxcar on the ridge
    float misfit  # chi squared of the best curve
    float misfit_flat  # of a signal at one frequency
    float misfit_broadband
    float misfit_undispersed  # of the best curve that peaks at DM 0

cdef struct Side:
    Py_ssize_t trial, n_steps, n_misses
    double distance, smear, snr  # at the last event; `smear` is the width that the signal has there
    bint ended

cdef struct Curve:
    Py_ssize_t size
    float[2 * STEPS + 1] distance
    float[2 * STEPS + 1] snr
    float widest, threshold, variance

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
    const Event[::1] peaks, Step[:, :, ::1] steps, Fit[::1] fits,
):
    """Fill `steps[peak, side]`, zeros at first, side 0 toward lower DM, and each peak's fit. Peaks are aligned."""
    cdef Py_ssize_t index
    cdef double unit
    check_trials(trials, events.shape[0])
    if not steps.shape[0] == fits.shape[0] == peaks.shape[0] or steps.shape[1] != 2 or steps.shape[2] != STEPS:
        raise ValueError("the arrays differ in shape")
    if events.shape[0] == 0 or trials.shape[0] == 0:
        return
    with nogil:
        for index in range(peaks.shape[0]):
            unit = peaks[index].width / sweep
            fits[index].slope = follow(
                &events[0], &trials[0], trials.shape[0], peaks[index], unit, threshold, &steps[index, 0, 0]
            )
            fit(&steps[index, 0, 0], peaks[index].snr, threshold, -peaks[index].dm / unit, &fits[index])


cdef double follow(
    const Event* events, const Trial* trials, Py_ssize_t n_trials, Event peak, double unit, float threshold, Step* steps
) noexcept nogil:
    """Walk out on both sides in turn. The events so far say where to look for the next. Returns the slope."""
    cdef Side[2] sides
    cdef Side* side
    cdef Step* step
    cdef Py_ssize_t ring, which, sign, trial
    cdef double distance, smear, reach, middle, edge, first, last
    cdef double weight = 1, weighted_slope = 0  # of a least-squares line through the peak
    trial = nearest_trial(trials, n_trials, peak.dm)
    sides[0] = sides[1] = Side(trial, 0, 0, 1, 1, peak.snr, False)
    for ring in range(STEPS):
        for which in range(2):
            side, sign = &sides[which], 2 * which - 1
            if side.ended:
                continue
            trial = nearest_trial(trials, n_trials, peak.dm + sign * NEAREST * exp2(ring / 3.0) * unit)
            if sign * (trial - side.trial) <= 0:
                continue
            side.trial = trial
            distance = (trials[trial].dm - peak.dm) / unit
            smear = side.smear * max(fabs(distance) / side.distance, 1)
            middle = distance * weighted_slope / weight
            reach = 0.5 + 0.6 * smear + 0.5 * fabs(distance) / sqrt(weight)
            edge = fabs(distance) / 2 + 1  # of the bow tie
            step = &steps[which * STEPS + side.n_steps]
            side.n_steps += 1
            first, last = max(middle - reach, -edge), min(middle + reach, edge)
            step[0] = brightest(events, &trials[trial], peak, middle, first, last)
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


cdef inline Py_ssize_t nearest_trial(const Trial* trials, Py_ssize_t n_trials, double dm) noexcept nogil:
    cdef Py_ssize_t above = min(first_trial_from(trials, n_trials, dm), n_trials - 1), below = max(above - 1, 0)
    return below if dm - trials[below].dm < trials[above].dm - dm else above


cdef inline Step brightest(
    const Event* events, const Trial* trial, Event peak, double middle, double first, double last
) noexcept nogil:
    """A trial's brightest event between two lags, among those nearest to `middle`."""
    cdef Step step = Step(0, 0, 0, 0)
    cdef Py_ssize_t index, centre = first_event_from(events, trial, peak.time + middle * peak.width)
    cdef double lag
    for index in range(max(centre - MOST_EVENTS, trial.first), min(centre + MOST_EVENTS, trial.stop)):
        lag = (events[index].time + trial.shift - peak.time) / peak.width
        if first <= lag <= last and events[index].snr > step.snr:
            step = Step(0, events[index].snr, events[index].width / peak.width, lag)
    return step


cdef void fit(const Step* steps, float snr, float threshold, float zero, Fit* best) noexcept nogil:
    """Find the share and offset whose curve fits best, each in turn. `zero` is the distance of DM 0."""
    cdef Curve curve
    cdef Py_ssize_t index, chosen = 0
    cdef float centre, height
    curve.size, curve.distance[0], curve.snr[0], curve.widest = 1, 0, snr, 1
    curve.threshold = threshold
    curve.variance = 1 + (0.04 * snr) ** 2  # no real pulse follows the curve more closely
    for index in range(2 * STEPS):
        if steps[index].distance != 0:
            curve.distance[curve.size], curve.snr[curve.size] = steps[index].distance, min(steps[index].snr, snr)
            curve.widest = max(curve.widest, steps[index].boxcar)
            curve.size += 1

    best.misfit = INFINITY
    for index in range(0, SHARES, 2):
        chosen = index if improves(&curve, index, 0, best) else chosen
    for _ in range(2):
        centre = best.offset
        for index in range(-OFFSETS, OFFSETS + 1):
            improves(&curve, chosen, centre + index * OFFSET_STEP / best.share, best)
        centre = chosen
        for index in range(max(<Py_ssize_t>centre - 2, 0), min(<Py_ssize_t>centre + 3, SHARES)):
            chosen = index if improves(&curve, index, best.offset, best) else chosen

    best.widest = curve.widest
    best.misfit_flat = misfit(&curve, 0, 0, &height)
    best.misfit_broadband = misfit(&curve, 1, best.offset if chosen == 0 else 0, &height)
    best.misfit_undispersed = INFINITY
    for index in range(max(chosen - 4, 0), min(chosen + 5, SHARES), 2):
        best.misfit_undispersed = min(best.misfit_undispersed, misfit(&curve, exp2(-index / 3.0), zero, &height))


cdef inline bint improves(const Curve* curve, Py_ssize_t rank, float offset, Fit* best) noexcept nogil:
    """Try the curve of the share of this rank, and keep it if it is the best so far."""
    cdef float height, share = exp2(-rank / 3.0)
    cdef float cost = misfit(curve, share, offset, &height) + SHARE_COST * rank + (offset * share) ** 2
    if not cost < best.misfit:
        return False
    best.misfit, best.share, best.offset, best.height = cost, share, offset, height
    return True


cdef float misfit(const Curve* curve, float share, float offset, float* height) noexcept nogil:
    """Chi squared of one curve, at the height that fits best. A missing event counts only where one was due."""
    cdef float[2 * STEPS + 1] response
    cdef float smear, overlap = 0, norm = 0, total = 0, residual
    cdef Py_ssize_t index
    for index in range(curve.size):
        smear = SMEARING * share * (curve.distance[index] - offset)
        smear = sqrtf(1 + smear * smear)
        response[index] = sqrtf(min(smear, curve.widest)) / smear
    for index in range(curve.size):
        overlap += response[index] * curve.snr[index]
        norm += response[index] * response[index] * (curve.snr[index] > 0)
    height[0] = overlap / norm
    for index in range(curve.size):
        residual = height[0] * response[index] - max(curve.snr[index], curve.threshold - 0.5)
        if curve.snr[index] > 0:
            total += residual * residual / curve.variance
        elif residual > 0:
            total += min(residual * residual / curve.variance, MISS_COST)
    return total
