"""Statistics of each group of events, and the features of Michilli et al. 2018."""
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t

from ._types cimport Event

import numpy as np

cdef double SMALLEST_SPREAD = 1e-5


cdef packed struct Summary:
    int64_t peak
    int64_t n_events
    double dm_low, dm_high, time_low, time_high, snr_low, width_high
    double mean_dm, width_kurtosis, snr_kurtosis
    double drift, drift_scatter


cdef packed struct Curve:
    # Sums over a curve y(DM). `moment` and `squares` need the means, and so a second pass.
    double total, weighted_dm, moment, squares


cdef packed struct Sums:
    Curve snr, width
    double peak_snr, weighted_time, dm_dm, dm_time, time_time


SUMMARY = np.dtype(
    [("peak", "i8"), ("n_events", "i8")]
    + [(name, "f8") for name in ("dm_low", "dm_high", "time_low", "time_high", "snr_low", "width_high")]
    + [(name, "f8") for name in ("mean_dm", "width_kurtosis", "snr_kurtosis", "drift", "drift_scatter")]
)


def summarise(const Event[::1] events, const double[::1] aligned, const int32_t[::1] groups, Summary[::1] out):
    """Fill a row of `out` for each group. `drift` is the slope of aligned time on DM, weighted by S/N."""
    cdef Py_ssize_t index, n_groups = out.shape[0]
    if not events.shape[0] == aligned.shape[0] == groups.shape[0]:
        raise ValueError("every event needs a group")
    for index in range(groups.shape[0]):
        if not 0 <= groups[index] < n_groups:
            raise ValueError("a group number is out of range")
    cdef double[:, ::1] scratch = np.zeros((n_groups + 1, sizeof(Sums) // sizeof(double)))
    cdef Sums* all_sums = <Sums*>&scratch[0, 0]
    cdef Sums* sums
    cdef Summary* group
    cdef Event event
    cdef double dm, time
    with nogil:
        for index in range(n_groups):
            out[index] = Summary(-1, 0, INFINITY, -INFINITY, INFINITY, -INFINITY, INFINITY, 0, 0, 0, 0, 0, 0)
        for index in range(events.shape[0]):
            event, time, group, sums = events[index], aligned[index], &out[groups[index]], &all_sums[groups[index]]
            # In arithmetic, since a processor cannot guess which event will be brighter.
            group.peak += (index - group.peak) * ((group.peak < 0) | (event.snr > sums.peak_snr))
            sums.peak_snr = max(sums.peak_snr, event.snr)
            group.n_events += 1
            group.dm_low, group.dm_high = min(group.dm_low, event.dm), max(group.dm_high, event.dm)
            group.time_low, group.time_high = min(group.time_low, time), max(group.time_high, time)
            group.snr_low, group.width_high = min(group.snr_low, event.snr), max(group.width_high, event.width)
            sums.snr.total += event.snr
            sums.snr.weighted_dm += event.dm * event.snr
            sums.width.total += event.width
            sums.width.weighted_dm += event.dm * event.width
            sums.weighted_time += time * event.snr
        for index in range(n_groups):
            sums = &all_sums[index]
            sums.snr.weighted_dm /= sums.snr.total
            sums.width.weighted_dm /= sums.width.total
            sums.weighted_time /= sums.snr.total
            sums.snr.total /= out[index].n_events
            sums.width.total /= out[index].n_events
        # From here on the totals and weighted sums are means.
        for index in range(events.shape[0]):
            event, sums = events[index], &all_sums[groups[index]]
            add_moments(&sums.snr, event.dm, event.snr)
            add_moments(&sums.width, event.dm, event.width)
            dm, time = event.dm - sums.snr.weighted_dm, aligned[index] - sums.weighted_time
            sums.dm_dm += dm * dm * event.snr
            sums.dm_time += dm * time * event.snr
            sums.time_time += time * time * event.snr
        for index in range(n_groups):
            group, sums = &out[index], &all_sums[index]
            group.mean_dm = sums.snr.weighted_dm
            group.snr_kurtosis = kurtosis(&sums.snr, group.n_events)
            group.width_kurtosis = kurtosis(&sums.width, group.n_events)
            group.drift = sums.dm_time / sums.dm_dm if group.dm_high > group.dm_low else 0
            group.drift_scatter = sqrt(
                max(sums.time_time - group.drift * sums.dm_time, 0) / (sums.snr.total * group.n_events)
            )


cdef inline void add_moments(Curve* curve, double dm, double y) noexcept nogil:
    cdef double offset = (dm - curve.weighted_dm) * (dm - curve.weighted_dm)
    curve.moment += offset * offset * y
    curve.squares += (y - curve.total) * (y - curve.total)


cdef inline double kurtosis(const Curve* curve, int64_t n) noexcept nogil:
    """As the authors' program has it: the scale is the spread of y itself, not of DM. Table 1 is misprinted."""
    cdef double variance = max(curve.squares / max(n - 1, 1), SMALLEST_SPREAD * SMALLEST_SPREAD)
    return curve.moment / (curve.total * n) / (variance * variance) - 3
