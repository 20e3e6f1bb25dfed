"""The shape of the events around a peak, sampled in rings of DM error.

Distance is in natural units: the DM error that smears the pulse by its own width. Every event in the peak's bow tie
counts, whichever group it is in, so the shape does not depend on where grouping drew its lines. A few trials stand
for each ring, so a pulse costs the same on any DM grid and in any storm.
"""
from libc.math cimport fabs, log2, sqrt

from ._types cimport Event, Trial, check_trials, first_event_from, first_trial_from

import numpy as np

cdef Py_ssize_t TRIALS_PER_RING = 6
cdef Py_ssize_t EVENTS_PER_TRIAL = 24
cdef double RING_HALF_WIDTH = sqrt(2)  # as a factor
cdef double SLACK = 1.0  # widths by which the bow tie is widened


cdef packed struct Ring:
    float trials  # sampled; 0 beyond the DM range
    float fill  # share of them with an event
    # Means over the brightest event of each filled trial:
    float distance
    float snr
    float growth  # log2 of its width over the peak's
    float lag  # aligned time after the peak, in the peak's widths
    float lag_scatter
    float count  # events in the trial
    float top_snr


RING = np.dtype([
    (name, "f4")
    for name in ("trials", "fill", "distance", "snr", "growth", "lag", "lag_scatter", "count", "top_snr")
])


def sample_rings(
    const Event[::1] events, const Trial[::1] trials, double sweep,
    const Event[::1] peaks, const double[::1] radii, Ring[:, :, ::1] out,
):
    """Fill `out[peak, side, ring]`; side 0 is toward lower DM. The peaks' times are aligned."""
    cdef Py_ssize_t peak, side, ring
    check_trials(trials, events.shape[0])
    if out.shape[0] != peaks.shape[0] or out.shape[1] != 2 or out.shape[2] != radii.shape[0]:
        raise ValueError("the arrays differ in shape")
    if events.shape[0] == 0 or trials.shape[0] == 0:
        return
    with nogil:
        for peak in range(peaks.shape[0]):
            for side in range(2):
                for ring in range(radii.shape[0]):
                    out[peak, side, ring] = sample_ring(
                        &events[0], &trials[0], trials.shape[0], sweep, peaks[peak], (2 * side - 1) * radii[ring]
                    )


cdef Ring sample_ring(
    const Event* events, const Trial* trials, Py_ssize_t n_trials, double sweep, Event peak, double radius
) noexcept nogil:
    cdef Ring ring = Ring(0, 0, 0, 0, 0, 0, 0, 0, 0)
    cdef double unit = peak.width / sweep, distance, lag, lags = 0, lag_squares = 0
    cdef double inner = peak.dm + unit * radius / RING_HALF_WIDTH, outer = peak.dm + unit * radius * RING_HALF_WIDTH
    cdef Py_ssize_t first = first_trial_from(trials, n_trials, min(inner, outer))
    cdef Py_ssize_t stop = first_trial_from(trials, n_trials, max(inner, outer))
    cdef Py_ssize_t n_sampled, index, best, count, filled = 0
    cdef const Trial* trial
    if first == stop:  # a coarse grid: take the next trial outward
        first -= radius < 0
        stop = first + 1
        if first < 0 or stop > n_trials:
            return ring
    n_sampled = min(stop - first, TRIALS_PER_RING)
    for index in range(n_sampled):
        trial = &trials[first + (2 * index + 1) * (stop - first) // (2 * n_sampled)]
        distance = fabs(trial.dm - peak.dm) / unit
        best = brightest_near(events, trial, peak.time, (distance / 2 + SLACK) * peak.width, &count)
        if best < 0:
            continue
        lag = (events[best].time + trial.shift - peak.time) / peak.width
        filled, lags, lag_squares = filled + 1, lags + lag, lag_squares + lag * lag
        ring.distance += distance
        ring.snr += events[best].snr
        ring.growth += log2(events[best].width / peak.width)
        ring.count += count
        ring.top_snr = max(ring.top_snr, events[best].snr)
    ring.trials = n_sampled
    if filled:
        ring.fill = <float>filled / n_sampled
        ring.distance /= filled
        ring.snr /= filled
        ring.growth /= filled
        ring.count /= filled
        ring.lag = lags / filled
        ring.lag_scatter = sqrt(max(lag_squares / filled - (lags / filled) * (lags / filled), 0))
    return ring


cdef inline Py_ssize_t brightest_near(
    const Event* events, const Trial* trial, double aligned, double reach, Py_ssize_t* count
) noexcept nogil:
    """The brightest event within reach of a time, or -1. Of a crowd, only the nearest are seen."""
    cdef Py_ssize_t middle = first_event_from(events, trial, aligned), best = -1, event, direction, step
    cdef double time = aligned - trial.shift
    count[0] = 0
    for direction in range(-1, 2, 2):
        event = middle - (direction < 0)
        for step in range(EVENTS_PER_TRIAL // 2):
            if not trial.first <= event < trial.stop or fabs(events[event].time - time) > reach:
                break
            if best < 0 or events[event].snr > events[best].snr:
                best = event
            count[0] += 1
            event += direction
    return best
