"""Statistics of each group of events, and the features of Michilli et al. 2018."""
cimport cython
from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, NAN, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from ._types cimport Event, Trial, check_trials, prefetch

import numpy as np

cdef enum:
    AHEAD = 24  # A group's events lie all over memory, so they are fetched into the cache so many steps early.

cdef double SMALLEST_SPREAD = 1e-5  # The program of Michilli et al. has this floor under a curve's deviation.
# These limits on the natural unit are far beyond any telescope's, and are safe to square in single precision.
cdef double SMALLEST_UNIT = 1e-9, LARGEST_UNIT = 1e9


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
    float dm_error
    uint8_t kind


cdef struct Member:
    int32_t event, trial


cdef struct Place:
    double shift, step  # the two columns of a trial that a pulse needs


cdef struct Curve:
    # The sums over a curve of S/N or width against DM. `moment` and `squares` need the means, and so a second pass.
    double mean, mean_dm, moment, squares


SUMMARY = np.dtype(
    [("peak", "i8"), ("n_events", "i8")]
    + [(name, "f8") for name in ("dm_low", "dm_high", "time_low", "time_high", "snr_low", "width_high")]
    + [(name, "f8") for name in ("mean_dm", "width_kurtosis", "snr_kurtosis", "drift", "drift_scatter")]
)


def summarise(const Event[::1] events, const Trial[::1] trials, const int32_t[::1] groups, Summary[::1] out):
    """Fill a row of `out` for each group. `drift` is the slope of aligned time on DM, weighted by S/N."""
    cdef Groups listed = Groups(events, trials, groups, out.shape[0])
    cdef Py_ssize_t group
    with nogil:
        for group in range(out.shape[0]):
            out[group] = listed.summary(group)


def measure_groups(
    const Event[::1] events, const Trial[::1] trials, const int32_t[::1] groups, double sweep, Pulse[::1] out,
    Event[::1] peaks,
):
    """Fill a pulse and a peak, with its aligned time, for each group. Return the lowest S/N of any event."""
    if peaks.shape[0] != out.shape[0]:
        raise ValueError("every pulse needs a peak")
    cdef Groups listed = Groups(events, trials, groups, out.shape[0])
    cdef Py_ssize_t group
    cdef Summary summary
    cdef double lowest = INFINITY
    with nogil:
        for group in range(out.shape[0]):
            summary = listed.summary(group)
            if not summary.n_events:
                with gil:
                    raise LookupError("a group has no event")
            fill_pulse(&out[group], &summary, events[summary.peak], listed.at_peak, sweep)
            peaks[group] = Event(out[group].aligned, out[group].dm, out[group].snr, out[group].width)
            lowest = min(lowest, summary.snr_low)
    return lowest


@cython.final
cdef class Groups:
    """The events, listed by group."""

    cdef const Event[::1] events
    cdef int32_t[:, ::1] members  # as `Member`, with AHEAD zeros after them
    cdef int32_t[::1] bounds  # where each group begins among them
    cdef double[:, ::1] places  # as `Place`, by trial
    cdef Place at_peak  # the trial of the latest summary's peak

    def __init__(self, const Event[::1] events, const Trial[::1] trials, const int32_t[::1] groups, Py_ssize_t size):
        cdef Py_ssize_t event, group, trial, stop = 0, n = events.shape[0]
        if groups.shape[0] != n:
            raise ValueError("every event needs a group")
        cdef int32_t[:, ::1] members = np.empty((n + AHEAD, 2), np.int32)
        cdef int32_t[::1] bounds = np.zeros(size + 2, np.int32)
        cdef int32_t[::1] n_begun = np.zeros(n + 1, np.int32)  # the number of trials that begin at each event
        cdef double[:, ::1] places = np.empty((trials.shape[0] + 1, 2))
        check_trials(trials, n)
        for trial in range(trials.shape[0]):
            if trials[trial].first != stop:
                raise ValueError("the trials do not follow each other")
            n_begun[stop] += 1
            stop = trials[trial].stop
            places[trial, 0], places[trial, 1] = trials[trial].shift, trials[trial].step
        if stop != n:
            raise ValueError("an event is in no trial")
        for event in range(n):
            if not 0 <= groups[event] < size:
                raise ValueError("a group number is out of range")
            bounds[groups[event] + 2] += 1
        members[n:] = 0
        with nogil:
            for group in range(size):
                bounds[group + 2] += bounds[group + 1]
            # Each group's bound moves from its beginning to its end, where the next begins.
            trial = -1
            for event in range(n):
                trial += n_begun[event]
                stop = bounds[groups[event] + 1]
                members[stop, 0], members[stop, 1] = event, trial
                bounds[groups[event] + 1] = stop + 1
        self.events, self.members, self.bounds, self.places = events, members, bounds, places

    cdef inline Summary summary(self, Py_ssize_t group) noexcept nogil:
        cdef const Member* members = <const Member*>&self.members[self.bounds[group], 0]
        cdef const Place* places = <const Place*>&self.places[0, 0]
        cdef Py_ssize_t size = self.bounds[group + 1] - self.bounds[group]
        cdef Summary summary
        if size == 0:
            return Summary(-1, 0, INFINITY, -INFINITY, INFINITY, -INFINITY, INFINITY, 0, NAN, NAN, NAN, 0, NAN)
        if size == 1:  # Half of all groups are single events.
            summary = summary_of_one(&self.events[0], places, members)
        else:
            summary = summary_of(&self.events[0], places, members, size)
        self.at_peak, summary.peak = places[members[summary.peak].trial], members[summary.peak].event
        return summary


cdef inline Summary summary_of_one(const Event* events, const Place* places, const Member* member) noexcept nogil:
    look_ahead(events, member)
    cdef Event event = events[member.event]
    cdef double time = event.time + places[member.trial].shift, mean_dm = event.dm * event.snr / event.snr
    return Summary(0, 1, event.dm, event.dm, time, time, event.snr, event.width, mean_dm, -3, -3, 0, 0)


cdef inline void look_ahead(const Event* events, const Member* member) noexcept nogil:
    prefetch(&events[member[AHEAD].event].time)
    prefetch(&events[member[AHEAD].event].width)  # A row may lie across two cache lines.


cdef Summary summary_of(
    const Event* events, const Place* places, const Member* members, Py_ssize_t size
) noexcept nogil:
    """Summarise a group of several events. The summary's `peak` is a place among the members."""
    cdef Summary group = Summary(0, size, INFINITY, -INFINITY, INFINITY, -INFINITY, INFINITY, 0, 0, 0, 0, 0, 0)
    cdef Curve snr = Curve(0, 0, 0, 0), width = Curve(0, 0, 0, 0)
    cdef double peak_snr = -INFINITY, mean_time = 0, dm_dm = 0, dm_time = 0, time_time = 0, dm, time
    cdef Py_ssize_t index
    cdef Event event
    for index in range(size):
        look_ahead(events, members + index)
        event = events[members[index].event]
        time = event.time + places[members[index].trial].shift
        # The peak is found by arithmetic, because a processor would mispredict which event is brighter.
        group.peak = max(group.peak, index & -<Py_ssize_t>(event.snr > peak_snr))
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
        event = events[members[index].event]
        add_moments(&snr, event.dm, event.snr)
        add_moments(&width, event.dm, event.width)
        dm, time = event.dm - snr.mean_dm, event.time + places[members[index].trial].shift - mean_time
        dm_dm += dm * dm * event.snr
        dm_time += dm * time * event.snr
        time_time += time * time * event.snr
    group.mean_dm = snr.mean_dm
    group.snr_kurtosis, group.width_kurtosis = kurtosis(&snr, size), kurtosis(&width, size)
    group.drift = dm_time / dm_dm if group.dm_high > group.dm_low else 0
    group.drift_scatter = sqrt(max(time_time - group.drift * dm_time, 0) / (snr.mean * size))
    return group


cdef inline void fill_pulse(
    Pulse* pulse, const Summary* group, Event peak, Place place, double sweep
) noexcept nogil:
    pulse.time, pulse.aligned = peak.time, peak.time + place.shift
    pulse.dm, pulse.snr, pulse.width = peak.dm, peak.snr, peak.width
    pulse.dm_unit = min(max(peak.width / sweep, SMALLEST_UNIT), LARGEST_UNIT)
    pulse.dm_step = place.step
    pulse.n_events, pulse.mean_dm = <int32_t>group.n_events, group.mean_dm
    pulse.dm_low, pulse.dm_high, pulse.duration = group.dm_low, group.dm_high, group.time_high - group.time_low
    pulse.snr_low, pulse.width_high = group.snr_low, group.width_high
    pulse.drift, pulse.drift_scatter = single(group.drift), single(group.drift_scatter)
    pulse.width_kurtosis, pulse.snr_kurtosis = single(group.width_kurtosis), single(group.snr_kurtosis)
    pulse.score = pulse.lit_share = pulse.lit_slope = pulse.dm_offset = pulse.dm_bias = pulse.dm_error = NAN
    pulse.rejection = pulse.dm_flag = pulse.kind = 0


cdef inline float single(double value) noexcept nogil:
    """Convert to single precision, without overflow."""
    return min(max(value, -FLT_MAX), FLT_MAX)


cdef inline void add_moments(Curve* curve, double dm, double y) noexcept nogil:
    cdef double offset = (dm - curve.mean_dm) * (dm - curve.mean_dm)
    curve.moment += offset * offset * y
    curve.squares += (y - curve.mean) * (y - curve.mean)


cdef inline double kurtosis(const Curve* curve, int64_t n) noexcept nogil:
    """The excess kurtosis of a curve, as the program of Michilli et al. computes it.

    Its scale is the spread of the curve's values, and not of DM. Table 1 of the paper is misprinted.
    """
    cdef double variance = max(curve.squares / max(n - 1, 1), SMALLEST_SPREAD * SMALLEST_SPREAD)
    return curve.moment / (curve.mean * n) / (variance * variance) - 3
