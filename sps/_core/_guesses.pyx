"""Guess a beam's trials, events and pulses, each from what format 2 stores before it. docs/store.md has it in NumPy.

An anchor is a trial that has events, or at which the DM plan changes. A tick is the unit in which its events' times
are counted, usually its sample time.

A store holds only the values that differ from these guesses, so not one rounding here may ever change. That is why
this file shares no arithmetic with the code that makes the rows.
"""
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from ._types cimport prefetch

import numpy as np

cdef double ROUNDER = 6755399441055744.0  # adding 1.5 x 2^52 rounds to a whole number, as NumPy's rint does
cdef double MICROSECONDS = 1e6  # in a second
cdef double LATEST = 1e9  # seconds, up to which that rounding works; and the highest DM
cdef double MOST_TICKS = 1e15  # A double holds every whole number up to this.
cdef double LARGEST = 1e30  # Sums of larger values could overflow.

cdef enum:  # sizes
    SLOT_BITS = 13  # A hash table has 2^13 slots, and is never more than half full.
    _MOST_LISTED = 4096  # distinct values of S/N, or of width
    AHEAD = 16  # A pulse's events lie all over memory, so the cache is asked for them so many rows early.

MOST_LISTED = _MOST_LISTED


cdef packed struct Event:
    double time, dm
    float snr, width


cdef packed struct Trial:
    double dm, step, shift, sample_time
    int64_t first, stop


cdef packed struct Anchor:
    double dm, sample_time, offset, tick  # `offset` is the part of the trial's shift that does not grow with DM


cdef packed struct Pulse:
    double time, aligned, dm, mean_dm
    float snr, width, dm_unit, dm_step
    int32_t n_events
    float dm_low, dm_high, duration, snr_low, width_high


cdef struct Listing:  # the distinct values of a column, and a hash table that finds them
    uint64_t* slots  # 0 if empty; else a value's place in the list, from 1, in the high half and its bits in the low
    float* values
    int count


cdef struct Numbers:  # packed whole numbers, of `bits` each
    const uint8_t* start
    uint64_t bits, mask


cdef struct Sums:  # over one pulse's events
    double earliest, latest, snr, weighted_dm
    uint64_t peak  # the brightest event's S/N and then its inverted row, so that of equal ones the first is largest
    int64_t n_events
    float dm_low, dm_high, snr_low, width_high


EVENT = np.dtype([("time", "f8"), ("dm", "f8"), ("snr", "f4"), ("width", "f4")])
TRIAL = np.dtype([(name, "f8") for name in ("dm", "step", "shift", "sample_time")] + [("first", "i8"), ("stop", "i8")])
ANCHOR = np.dtype([(name, "f8") for name in ("dm", "sample_time", "offset", "tick")])
PULSE = np.dtype(
    [(name, "f8") for name in ("time", "aligned", "dm", "mean_dm")]
    + [(name, "f4") for name in ("snr", "width", "dm_unit", "dm_step")]
    + [("n_events", "i4")]
    + [(name, "f4") for name in ("dm_low", "dm_high", "duration", "snr_low", "width_high")]
)


def find_anchors(const Trial[::1] trials, double rate, Anchor[::1] anchors, uint32_t[::1] spans, uint32_t[::1] counts):
    """Choose the trials from which `guess_trials` gets the others. Returns their count, or 0 if a trial is too odd."""
    cdef Py_ssize_t row, n = 0, last = trials.shape[0] - 1
    cdef Trial trial
    cdef bint is_anchor
    if not trials.shape[0] == anchors.shape[0] == spans.shape[0] == counts.shape[0]:
        raise ValueError("the arrays differ in shape")
    for row in range(last + 1):
        trial = trials[row]
        if not (fabs(trial.dm) < LATEST and fabs(trial.shift) < LARGEST):
            return 0
        is_anchor = trial.stop > trial.first or row == 0 or row == last or trial.step != trials[row - 1].step
        if is_anchor or memcmp(&trials[row].sample_time, &trials[row - 1].sample_time, sizeof(double)):
            anchors[n] = Anchor(trial.dm, trial.sample_time, trial.shift - rate * trial.dm, 0)
            if 1 / MICROSECONDS < trial.sample_time < LATEST:
                anchors[n].tick = trial.sample_time
            spans[n], counts[n] = 0, trial.stop - trial.first
            n += 1
        spans[n - 1] += 1
    return n


def find_rises(const Anchor[::1] anchors, double scale, uint64_t[::1] rises):
    """Give the steps from 0 through the anchors' DMs, in 1 / `scale`. Returns how many DMs those add up to exactly."""
    cdef Py_ssize_t index, n_right = 0
    cdef double whole, reached = 0
    if rises.shape[0] != anchors.shape[0]:
        raise ValueError("the arrays differ in shape")
    for index in range(anchors.shape[0]):
        whole = max(anchors[index].dm * scale + ROUNDER - ROUNDER, reached)
        rises[index], reached = <int64_t>(whole - reached), whole
        n_right += whole / scale == anchors[index].dm
    return n_right


def guess_trials(
    const Anchor[::1] anchors, const uint32_t[::1] spans, const uint32_t[::1] counts, double rate, Trial[::1] out
):
    """Fill `out`. Each anchor is the first of `spans` evenly spaced trials, and has all `counts` of their events."""
    cdef Py_ssize_t index, place, row = 0
    cdef int64_t first, stop = 0
    cdef double dm, step = 0
    check_total(spans, anchors.shape[0], out.shape[0])
    if counts.shape[0] != anchors.shape[0]:
        raise ValueError("every anchor needs a count")
    with nogil:
        for index in range(anchors.shape[0]):
            if index + 1 < anchors.shape[0]:
                step = (anchors[index + 1].dm - anchors[index].dm) / spans[index]
            first, stop = stop, stop + counts[index]
            for place in range(spans[index]):
                dm = anchors[index].dm + place * step
                out[row] = Trial(dm, step, rate * dm + anchors[index].offset, anchors[index].sample_time, first, stop)
                first = stop
                row += 1


def code_events(
    const Event[::1] events,
    const Anchor[::1] anchors,
    const uint32_t[::1] counts,
    uint64_t[::1] ticks,
    uint16_t[:, ::1] codes,
    float[:, ::1] lists,
):
    """Give each event's time in its anchor's ticks, and the places of its S/N and its width in two lists.

    Returns how many events' times and DMs `guess_events` will get right, and the lengths of the lists. A list that
    is full may lack some values.
    """
    cdef Py_ssize_t index, row, first = 0, n_right = 0
    cdef double tick, per_second, latest, time
    cdef double guess[2]
    cdef int64_t whole
    check_total(counts, anchors.shape[0], events.shape[0])
    if not events.shape[0] == ticks.shape[0] == codes.shape[1] or not codes.shape[0] == lists.shape[0] == 2:
        raise ValueError("the arrays differ in shape")
    if lists.shape[1] != _MOST_LISTED:
        raise ValueError("the lists have the wrong length")
    cdef uint64_t[:, ::1] slots = np.zeros((2, 1 << SLOT_BITS), np.uint64)
    cdef Listing snrs = Listing(&slots[0, 0], &lists[0, 0], 0), widths = Listing(&slots[1, 0], &lists[1, 0], 0)
    with nogil:
        for index in range(anchors.shape[0]):
            tick, guess[1] = anchors[index].tick, anchors[index].dm
            per_second, latest = 1 / tick, min(LATEST, MOST_TICKS * tick)
            for row in range(first, first + counts[index]):
                time = events[row].time
                whole = <int64_t>(time * per_second + 0.5) if 0 < time < latest else 0
                ticks[row], guess[0] = whole, time_of(whole, tick)
                n_right += memcmp(guess, &events[row], sizeof(guess)) == 0
                codes[0, row], codes[1, row] = place_of(&snrs, events[row].snr), place_of(&widths, events[row].width)
            first += counts[index]
    return n_right, snrs.count, widths.count


cdef inline uint16_t place_of(Listing* listing, float value) noexcept nogil:
    """Find a value's place in the list, and add it if it is new. Returns 0 if the list is full."""
    cdef uint32_t bits
    memcpy(&bits, &value, sizeof(float))
    cdef Py_ssize_t slot = (bits * <uint64_t>0x9E3779B97F4A7C15ULL) >> (64 - SLOT_BITS)
    while listing.slots[slot] and <uint32_t>listing.slots[slot] != bits:
        slot = (slot + 1) & ((1 << SLOT_BITS) - 1)
    if not listing.slots[slot]:
        if listing.count == _MOST_LISTED:
            return 0
        listing.values[listing.count] = value
        listing.count += 1
        listing.slots[slot] = <uint64_t>listing.count << 32 | bits
    return (listing.slots[slot] >> 32) - 1


def guess_events(
    const uint8_t[::1] data,
    const Anchor[::1] anchors,
    const uint32_t[::1] counts,
    const float[::1] snrs,
    const float[::1] widths,
    Event[::1] out,
    const uint8_t[::1] wanted=None,
):
    """Fill `out` from the events' packed ticks and their places in `snrs` and `widths`. Returns the bytes used.

    Eight more bytes must follow those, since a whole word is loaded for each number. If only some anchors are `wanted`,
    the rows of the others are left as they were.
    """
    cdef Py_ssize_t index, row, n_made, first = 0, size = 0
    cdef bint is_whole = wanted is None
    cdef Numbers numbers[3]
    cdef uint64_t snr, width, n_snrs = snrs.shape[0], n_widths = widths.shape[0]
    cdef double tick, dm
    check_total(counts, anchors.shape[0], out.shape[0])
    if not is_whole and wanted.shape[0] != anchors.shape[0]:
        raise ValueError("the arrays differ in shape")
    for index in range(3):
        if size >= data.shape[0] or data[size] > 56:
            raise ValueError("a packed beam is cut short or garbled")
        numbers[index] = Numbers(&data[size] + 1, data[size], (<uint64_t>1 << data[size]) - 1)
        size += 1 + (out.shape[0] * data[size] + 7) // 8
    if size + 8 > data.shape[0] or (out.shape[0] and not (n_snrs and n_widths)):
        raise ValueError("a packed beam is cut short or garbled")
    with nogil:
        for index in range(anchors.shape[0]):
            tick, dm = anchors[index].tick, anchors[index].dm
            n_made = counts[index] if is_whole or wanted[index] else 0
            for row in range(first, first + n_made):
                snr, width = min(number(numbers[1], row), n_snrs - 1), min(number(numbers[2], row), n_widths - 1)
                out[row] = Event(time_of(number(numbers[0], row), tick), dm, snrs[snr], widths[width])
            first += counts[index]
    return size


cdef inline uint64_t number(Numbers numbers, uint64_t row) noexcept nogil:
    cdef uint64_t word, bit = row * numbers.bits
    memcpy(&word, numbers.start + (bit >> 3), 8)
    return (word >> (bit & 7)) & numbers.mask


cdef inline double time_of(int64_t ticks, double tick) noexcept nogil:
    """Give a time in seconds, rounded to the six decimals that PRESTO prints."""
    return (ticks * tick * MICROSECONDS + ROUNDER - ROUNDER) / MICROSECONDS


def guess_pulses(
    const Event[::1] events, const Trial[::1] trials, const int32_t[::1] groups, double sweep, Pulse[::1] out
):
    """Fill `out` with each pulse's brightest event, and the extremes of its events.

    Returns False if a pulse has no event, an event has no pulse, or a sum could differ from one processor to another.
    """
    cdef Py_ssize_t index, row, n_pulses = out.shape[0], stop = 0
    for index in range(trials.shape[0]):
        if not stop == trials[index].first <= trials[index].stop:
            return False
        stop = trials[index].stop
    if not stop == events.shape[0] == groups.shape[0] < 2**31:
        return False
    cdef double[:, ::1] scratch = np.empty((n_pulses + 2, sizeof(Sums) // sizeof(double)))
    cdef int32_t[::1] trial_of = np.empty(stop + 1, np.int32)
    cdef Sums* all_sums = <Sums*>(<size_t>&scratch[1, 0] // sizeof(Sums) * sizeof(Sums))  # aligned to cache lines
    cdef Sums* sums
    cdef const Trial* trial
    cdef Event event
    cdef bint is_sound = True
    with nogil:
        for index in range(n_pulses):
            all_sums[index] = Sums(INFINITY, -INFINITY, 0, 0, 0, 0, INFINITY, -INFINITY, INFINITY, 0)
        for index in range(trials.shape[0]):
            trial = &trials[index]
            for row in range(trial.first, trial.stop):
                prefetch(all_sums + min(<uint32_t>groups[min(row + AHEAD, stop - 1)], n_pulses))
                if 0 <= groups[row] < n_pulses:
                    is_sound &= add_event(&all_sums[groups[row]], events[row], row, trial.shift)
                else:
                    is_sound = False
                trial_of[row] = index
        for index in range(n_pulses):
            sums = &all_sums[index]
            is_sound = is_sound and sums.snr_low > 0 and 0 < sums.snr < LARGEST and fabs(sums.weighted_dm) < LARGEST
            if not is_sound:
                break
            row = min(~all_sums[min(index + AHEAD, n_pulses - 1)].peak & 0xFFFFFFFFULL, <uint64_t>stop - 1)
            prefetch(&events[row].time)
            prefetch(&events[row].width)
            prefetch(&trial_of[row])
            row = ~sums.peak & 0xFFFFFFFFULL
            event, trial = events[row], &trials[trial_of[row]]
            out[index] = Pulse(
                time=event.time,
                aligned=event.time + trial.shift,
                dm=event.dm,
                mean_dm=sums.weighted_dm / sums.snr,
                snr=event.snr,
                width=event.width,
                dm_unit=<float>(event.width / sweep),
                dm_step=<float>trial.step,
                n_events=sums.n_events,
                # Which of 0 and -0 is the lower is open, and adding 0 makes them one.
                dm_low=sums.dm_low + <float>0,
                dm_high=sums.dm_high + <float>0,
                duration=<float>(sums.latest - sums.earliest) + <float>0,
                snr_low=sums.snr_low,
                width_high=sums.width_high,
            )
    return is_sound


cdef inline bint add_event(Sums* sums, Event event, uint32_t row, double shift) noexcept nogil:
    """Add an event to its pulse's sums, and tell whether its values are ordinary."""
    cdef double aligned = event.time + shift
    cdef uint32_t snr_bits
    memcpy(&snr_bits, &event.snr, sizeof(float))
    sums.peak = max(sums.peak, <uint64_t>snr_bits << 32 | ~row)
    sums.n_events += 1
    sums.earliest, sums.latest = min(sums.earliest, aligned), max(sums.latest, aligned)
    sums.dm_low, sums.dm_high = min(sums.dm_low, <float>event.dm), max(sums.dm_high, <float>event.dm)
    sums.snr_low, sums.width_high = min(sums.snr_low, event.snr), max(sums.width_high, event.width)
    sums.snr += event.snr
    sums.weighted_dm += event.dm * event.snr
    return fabs(aligned) < LARGEST and event.width > 0


cdef check_total(const uint32_t[::1] counts, Py_ssize_t n_anchors, Py_ssize_t total):
    """Raise unless there is a count for each anchor and they add up to `total`. They may come from a damaged file."""
    cdef Py_ssize_t index
    for index in range(counts.shape[0]):
        total -= counts[index]
    if total or counts.shape[0] != n_anchors:
        raise ValueError("the counts of a packed beam do not add up")
