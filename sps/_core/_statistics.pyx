"""Statistics of each group of events, and the features of Michilli et al. 2018."""
from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, NAN, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from ._types cimport Event, prefetch

import numpy as np

cdef enum:
    AHEAD = 24  # events: those of a group lie all over memory, so they are asked for early

cdef double SMALLEST_SPREAD = 1e-5
cdef double SMALLEST_UNIT = 1e-9, LARGEST_UNIT = 1e9  # far beyond any telescope, and safe to square in single precision


cdef packed struct Summary:
    int64_t peak
    int64_t n_events
    double dm_low, dm_high, time_low, time_high, snr_low, width_high
    double mean_dm, width_kurtosis, snr_kurtosis
    double drift, drift_scatter


cdef packed struct Pulse:  # a row of sps.base.tables.PULSE
    double time, aligned, dm, mean_dm
    float snr, width, dm_unit, dm_step
    int32_t n_events
    float dm_low, dm_high, duration, snr_low, width_high, drift, drift_scatter, width_kurtosis, snr_kurtosis, score
    uint8_t rejection
    float lit_share, lit_slope, dm_offset, dm_bias
    uint8_t dm_flag


cdef struct Curve:
    # Of a curve y(DM). `moment` and `squares` are sums that need the means, and so a second pass.
    double mean, mean_dm, moment, squares


SUMMARY = np.dtype(
    [("peak", "i8"), ("n_events", "i8")]
    + [(name, "f8") for name in ("dm_low", "dm_high", "time_low", "time_high", "snr_low", "width_high")]
    + [(name, "f8") for name in ("mean_dm", "width_kurtosis", "snr_kurtosis", "drift", "drift_scatter")]
)


def summarise(const Event[::1] events, const double[::1] aligned, const int32_t[::1] groups, Summary[::1] out):
    """Fill a row of `out` for each group. `drift` is the slope of aligned time on DM, weighted by S/N."""
    cdef const int32_t[::1] members, bounds
    cdef Py_ssize_t group
    if not events.shape[0] == aligned.shape[0] == groups.shape[0]:
        raise ValueError("every event needs a group")
    members, bounds = list_members(groups, out.shape[0])
    with nogil:
        for group in range(out.shape[0]):
            out[group] = summary_of(&events[0], &aligned[0], &members[bounds[group]], bounds[group + 1] - bounds[group])


def measure_groups(
    const Event[::1] events, const double[::1] aligned, const int32_t[::1] groups, double sweep,
    Pulse[::1] out, int64_t[::1] peaks,
):
    """Fill a pulse for each group, but for its `dm_step`, and note its brightest event: -1 if it has none."""
    cdef const int32_t[::1] members, bounds
    cdef Py_ssize_t group
    cdef Summary summary
    if not events.shape[0] == aligned.shape[0] == groups.shape[0] or out.shape[0] != peaks.shape[0]:
        raise ValueError("every event needs a group, and every pulse a peak")
    members, bounds = list_members(groups, out.shape[0])
    with nogil:
        for group in range(out.shape[0]):
            summary = summary_of(&events[0], &aligned[0], &members[bounds[group]], bounds[group + 1] - bounds[group])
            peaks[group] = summary.peak
            if summary.n_events:
                fill_pulse(&out[group], &summary, events[summary.peak], aligned[summary.peak], sweep)


cdef list_members(const int32_t[::1] groups, Py_ssize_t n_groups):
    """The events by group, with AHEAD zeros after them, and where each group begins among them."""
    cdef int32_t[::1] members = np.zeros(groups.shape[0] + AHEAD, np.int32), bounds = np.zeros(n_groups + 2, np.int32)
    cdef Py_ssize_t event, group
    for event in range(groups.shape[0]):
        if not 0 <= groups[event] < n_groups:
            raise ValueError("a group number is out of range")
        bounds[groups[event] + 2] += 1
    with nogil:
        for group in range(n_groups):
            bounds[group + 2] += bounds[group + 1]
        # Each group's bound moves from its beginning to its end, where the next begins.
        for event in range(groups.shape[0]):
            members[bounds[groups[event] + 1]] = <int32_t>event
            bounds[groups[event] + 1] += 1
    return members, bounds


cdef Summary summary_of(
    const Event* events, const double* aligned, const int32_t* members, Py_ssize_t size
) noexcept nogil:
    cdef Summary group = Summary(-1, size, INFINITY, -INFINITY, INFINITY, -INFINITY, INFINITY, 0, 0, 0, 0, 0, 0)
    cdef Curve snr = Curve(0, 0, 0, 0), width = Curve(0, 0, 0, 0)
    cdef double peak_snr = 0, mean_time = 0, dm_dm = 0, dm_time = 0, time_time = 0, dm, time
    cdef Py_ssize_t index
    cdef Event event
    for index in range(size):
        prefetch(&events[members[index + AHEAD]].time)
        prefetch(&events[members[index + AHEAD]].width)  # a row may lie across two cache lines
        prefetch(&aligned[members[index + AHEAD]])
        event, time = events[members[index]], aligned[members[index]]
        # In arithmetic, since a processor cannot guess which event will be brighter.
        group.peak += (members[index] - group.peak) * ((index == 0) | (event.snr > peak_snr))
        peak_snr = max(peak_snr, event.snr)
        group.dm_low, group.dm_high = min(group.dm_low, event.dm), max(group.dm_high, event.dm)
        group.time_low, group.time_high = min(group.time_low, time), max(group.time_high, time)
        group.snr_low, group.width_high = min(group.snr_low, event.snr), max(group.width_high, event.width)
        snr.mean += event.snr
        snr.mean_dm += event.dm * event.snr
        width.mean += event.width
        width.mean_dm += event.dm * event.width
        mean_time += time * event.snr
    # The sums become means.
    snr.mean_dm /= snr.mean
    width.mean_dm /= width.mean
    mean_time /= snr.mean
    snr.mean /= size
    width.mean /= size
    for index in range(size):
        event = events[members[index]]
        add_moments(&snr, event.dm, event.snr)
        add_moments(&width, event.dm, event.width)
        dm, time = event.dm - snr.mean_dm, aligned[members[index]] - mean_time
        dm_dm += dm * dm * event.snr
        dm_time += dm * time * event.snr
        time_time += time * time * event.snr
    group.mean_dm = snr.mean_dm
    group.snr_kurtosis, group.width_kurtosis = kurtosis(&snr, size), kurtosis(&width, size)
    group.drift = dm_time / dm_dm if group.dm_high > group.dm_low else 0
    group.drift_scatter = sqrt(max(time_time - group.drift * dm_time, 0) / (snr.mean * size))
    return group


cdef inline void fill_pulse(
    Pulse* pulse, const Summary* group, Event peak, double aligned, double sweep
) noexcept nogil:
    pulse.time, pulse.aligned = peak.time, aligned
    pulse.dm, pulse.snr, pulse.width = peak.dm, peak.snr, peak.width
    pulse.dm_unit = min(max(peak.width / sweep, SMALLEST_UNIT), LARGEST_UNIT)
    pulse.n_events, pulse.mean_dm = <int32_t>group.n_events, group.mean_dm
    pulse.dm_low, pulse.dm_high, pulse.duration = group.dm_low, group.dm_high, group.time_high - group.time_low
    pulse.snr_low, pulse.width_high = group.snr_low, group.width_high
    pulse.drift, pulse.drift_scatter = single(group.drift), single(group.drift_scatter)
    pulse.width_kurtosis, pulse.snr_kurtosis = single(group.width_kurtosis), single(group.snr_kurtosis)
    pulse.score = pulse.lit_share = pulse.lit_slope = pulse.dm_offset = pulse.dm_bias = NAN
    pulse.rejection = pulse.dm_flag = 0


cdef inline float single(double value) noexcept nogil:
    """In single precision, without overflow."""
    return min(max(value, -FLT_MAX), FLT_MAX)


cdef inline void add_moments(Curve* curve, double dm, double y) noexcept nogil:
    cdef double offset = (dm - curve.mean_dm) * (dm - curve.mean_dm)
    curve.moment += offset * offset * y
    curve.squares += (y - curve.mean) * (y - curve.mean)


cdef inline double kurtosis(const Curve* curve, int64_t n) noexcept nogil:
    """As the authors' program has it: the scale is the spread of y itself, not of DM. Table 1 is misprinted."""
    cdef double variance = max(curve.squares / max(n - 1, 1), SMALLEST_SPREAD * SMALLEST_SPREAD)
    return curve.moment / (curve.mean * n) / (variance * variance) - 3
