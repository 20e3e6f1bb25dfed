"""Friends-of-friends. Two events are friends if their spans of time overlap and their trials are within reach.

Events that are live at one moment all overlap, so a new event needs only three links: to its own trial, and to the
nearest live trial on each side. Those join exactly the components that all the friendships would, in O(n) memory.
"""
from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.string cimport memset

from ._types cimport Event, Trial, check_trials, prefetch

import numpy as np


cdef extern from *:
    int lowest_bit "__builtin_ctzll"(unsigned long long) nogil
    int leading_zeros "__builtin_clzll"(unsigned long long) nogil


cdef enum:
    AHEAD = 12  # events: in order of time they lie all over memory, so they are asked for early
    PLACE_BITS = 31


cdef packed struct Span:
    # All that linking needs of an event, side by side in memory.
    double start, end
    int32_t trial
    float snr


cdef packed struct Live:
    # Of a trial's events so far: the one that ends last, and the brightest that may not have ended.
    double last_end
    double bright_end
    int32_t last
    int32_t bright


SPAN = np.dtype([("start", "f8"), ("end", "f8"), ("trial", "i4"), ("snr", "f4")])


def scale_spans(
    const Event[::1] events, const Trial[::1] trials, double sweep, double widths, Span[::1] spans, float[::1] snr
):
    """Fill each event's span of aligned time, and copy its S/N.

    It reaches so many `widths` each way, and as far again as any signal can drift to the next trial, up to a width.
    """
    cdef Py_ssize_t trial, event
    cdef double drift, time, width, half
    check_trials(trials, events.shape[0])
    if not spans.shape[0] == snr.shape[0] == events.shape[0]:
        raise ValueError("the arrays differ in length")
    with nogil:
        for trial in range(trials.shape[0]):
            drift = sweep / 2 * trials[trial].step
            for event in range(trials[trial].first, trials[trial].stop):
                time, width = events[event].time + trials[trial].shift, events[event].width
                half = widths * width + min(drift, width)
                spans[event] = Span(time - half, time + half, <int32_t>trial, events[event].snr)
                snr[event] = events[event].snr


def link_friends(
    const Span[::1] spans, const int32_t[::1] by_start, Py_ssize_t n_trials, Py_ssize_t reach, int32_t[:, ::1] links
):
    """Give each event up to three friends that start no later, or itself for none. Bright friends are preferred."""
    cdef Py_ssize_t n = spans.shape[0], rank, event, own, other
    if not n == by_start.shape[0] == links.shape[0]:
        raise ValueError("the arrays differ in length")
    cdef Live[::1] live = np.zeros(n_trials + 1, "f8,f8,i4,i4")
    cdef uint64_t[::1] occupied = np.zeros(n_trials // 64 + 1, np.uint64)  # trials that may still be live
    cdef double now, end
    cdef Live* slot
    cdef int32_t* friends
    reach = min(reach, n_trials)
    with nogil:
        for rank in range(n):
            event = by_start[min(rank + AHEAD, n - 1)]
            prefetch(&spans[event].start)
            prefetch(&spans[event].snr)
            prefetch(&links[event, 0])
            event = by_start[rank]
            own, now, end, friends = spans[event].trial, spans[event].start, spans[event].end, &links[event, 0]
            if not 0 <= own < n_trials:
                with gil:
                    raise ValueError("an event is in no trial")
            other = live_below(&occupied[0], &live[0], own - 1, max(own - reach, 0), now)
            friends[0] = brightest(&live[other], now) if other >= 0 else event
            other = live_above(&occupied[0], &live[0], own + 1, min(own + reach, n_trials - 1), now)
            friends[1] = brightest(&live[other], now) if other >= 0 else event
            slot = &live[own]
            if (occupied[own >> 6] >> (own & 63) & 1) & (slot.last_end >= now):
                friends[2] = other = brightest(slot, now)
                if spans[event].snr >= spans[other].snr:
                    slot.bright, slot.bright_end = event, end
                if end >= slot.last_end:
                    slot.last, slot.last_end = event, end
            else:
                friends[2] = event
                slot[0] = Live(end, end, event, event)
                occupied[own >> 6] |= 1ULL << (own & 63)


cdef inline int32_t brightest(const Live* slot, double now) noexcept nogil:
    return slot.bright if slot.bright_end >= now else slot.last


cdef inline Py_ssize_t live_above(
    uint64_t* occupied, const Live* live, Py_ssize_t at, Py_ssize_t limit, double now
) noexcept nogil:
    cdef uint64_t ahead
    while at <= limit:
        ahead = occupied[at >> 6] >> (at & 63)
        if ahead == 0:
            at = (at | 63) + 1
            continue
        at += lowest_bit(ahead)
        if at <= limit:
            if live[at].last_end >= now:
                return at
            occupied[at >> 6] ^= 1ULL << (at & 63)
    return -1


cdef inline Py_ssize_t live_below(
    uint64_t* occupied, const Live* live, Py_ssize_t at, Py_ssize_t limit, double now
) noexcept nogil:
    cdef uint64_t ahead
    while at >= limit:
        ahead = occupied[at >> 6] << (63 - (at & 63))
        if ahead == 0:
            at -= (at & 63) + 1
            continue
        at -= leading_zeros(ahead)
        if at >= limit:
            if live[at].last_end >= now:
                return at
            occupied[at >> 6] ^= 1ULL << (at & 63)
    return -1


def join_all(const int32_t[:, ::1] links, const float[::1] snr, int32_t[::1] peak):
    """Give each event the brightest event of its connected component."""
    cdef Py_ssize_t n = links.shape[0], event, side, index, n_pairs = 0
    cdef int32_t[:, ::1] pairs = np.empty((3 * n + 1, 2), np.int32)
    cdef uint64_t[::1] best = np.zeros(n, np.uint64)
    cdef int32_t other, a, b
    with nogil:
        # In order of DM the link to a lower trial points back, so one pass settles most of the links.
        for event in range(n):
            peak[event] = event
            peak[event] = peak[min(links[event, 0], event)]
        for event in range(n):
            for side in range(3):
                other = links[event, side]
                pairs[n_pairs, 0], pairs[n_pairs, 1] = peak[event], peak[other]
                n_pairs += peak[event] != peak[other]
        for index in range(n_pairs):
            a, b = root(&peak[0], pairs[index, 0]), root(&peak[0], pairs[index, 1])
            peak[a] = peak[b] = min(a, b)
        for event in range(n):  # every event now points back, or at itself
            a = peak[event] = peak[peak[event]]
            best[a] = max(best[a], brightness(<const uint32_t*>&snr[0], event))
        for event in range(n):
            peak[event] = ~<uint32_t>best[peak[event]]


def climb(const int32_t[:, ::1] links, const float[::1] snr, int32_t[::1] peak, uint64_t[::1] saddles):
    """Give each event the local maximum that its links lead up to, and list the links between different maxima.

    A saddle is a sort key: its S/N, inverted, above the link's place in `links`. Returns their number.
    Nothing here branches on the data: S/N is noise, and a processor would guess wrong half the time.
    """
    cdef Py_ssize_t n = links.shape[0], event, side, index, n_saddles = 0
    if saddles.shape[0] <= 3 * n or not n == snr.shape[0] == peak.shape[0] or n == 0:
        raise ValueError("the arrays differ in length, or are empty")
    cdef int32_t other
    cdef uint32_t place
    cdef const int32_t* friends = &links[0, 0]
    cdef const uint32_t* bits = <const uint32_t*>&snr[0]  # positive floats sort as their bits do
    cdef uint64_t* best = &saddles[0]  # until the saddles need the room
    cdef uint64_t own, top
    with nogil:
        memset(best, 0, n * sizeof(uint64_t))
        for event in range(n):
            top = own = brightness(bits, event)
            for side in range(3):
                other = links[event, side]
                top = max(top, brightness(bits, other))
                best[other] = max(best[other], own)
            best[event] = max(best[event], top)
        for event in range(n):
            peak[event] = ~<uint32_t>best[event]
        flatten(peak)
        for event in range(n):
            for side in range(3):
                saddles[n_saddles] = 3 * event + side
                n_saddles += peak[links[event, side]] != peak[event]
        for index in range(n_saddles):
            place = saddles[index]
            saddles[index] |= <uint64_t>~min(bits[place // 3], bits[friends[place]]) << PLACE_BITS
    return n_saddles


def join_minor_peaks(
    const int32_t[:, ::1] links, const float[::1] snr, const uint64_t[::1] saddles,
    double prominence, double share, int32_t[::1] peak,
):
    """Going down the sorted saddles, join every peak that does not clear its own by `prominence` and by `share`."""
    cdef Py_ssize_t n = saddles.shape[0], index
    cdef uint32_t place, event
    cdef int32_t other, a, b
    cdef double lower
    cdef const int32_t* friends = &links[0, 0]
    cdef uint32_t mask = (1U << PLACE_BITS) - 1
    with nogil:
        for index in range(n):
            place = saddles[min(index + AHEAD, n - 1)] & mask
            prefetch(&friends[place])
            prefetch(&peak[place // 3])
            place = saddles[index] & mask
            event, other = place // 3, friends[place]
            a, b = root(&peak[0], event), root(&peak[0], other)
            lower = min(snr[a], snr[b])
            if lower - min(snr[event], snr[other]) < max(prominence, share * lower):
                join(&peak[0], &snr[0], a, b)
        flatten(peak)


def renumber(int32_t[::1] peak, const int32_t[::1] number):
    """Replace each event's peak by that peak's number. NumPy would first copy the peaks, to widen them."""
    cdef Py_ssize_t event
    for event in range(peak.shape[0]):
        if not 0 <= peak[event] < number.shape[0]:
            raise ValueError("a peak has no number")
        peak[event] = number[peak[event]]


cdef inline uint64_t brightness(const uint32_t* bits, uint32_t event) noexcept nogil:
    """Of two events of one S/N, the first is the brighter."""
    return <uint64_t>bits[event] << 32 | <uint32_t>~event


cdef inline void join(int32_t* peak, const float* snr, int32_t a, int32_t b) noexcept nogil:
    peak[a] = peak[b] = ~<uint32_t>max(brightness(<const uint32_t*>snr, a), brightness(<const uint32_t*>snr, b))


cdef inline int32_t root(int32_t* peak, int32_t event) noexcept nogil:
    # Most roots are within three steps, which are cheaper taken than tested.
    cdef int32_t top = peak[peak[peak[event]]]
    while peak[top] != top:  # path halving alone keeps union-find at O(log n) a call, amortised
        peak[top] = peak[peak[top]]
        top = peak[top]
    peak[peak[event]] = top
    peak[event] = top
    return top


cdef void flatten(int32_t[::1] peak) noexcept nogil:
    cdef Py_ssize_t event
    for event in range(peak.shape[0]):
        root(&peak[0], event)
