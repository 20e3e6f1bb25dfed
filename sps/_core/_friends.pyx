"""Friends-of-friends. Two events are friends if their spans of time overlap and their trials are within reach.

Events that are live at one moment all overlap, so a new event needs only three links: to its own trial, and to the
nearest live trial on each side. Those join exactly the components that all the friendships would, in O(n) memory.
"""
from libc.stdint cimport int32_t, int64_t, uint64_t

import numpy as np


cdef extern from *:
    int lowest_bit "__builtin_ctzll"(unsigned long long) nogil
    int leading_zeros "__builtin_clzll"(unsigned long long) nogil


cdef packed struct Live:
    # Of a trial's events so far: the one that ends last, and the brightest that may not have ended.
    double last_end
    double bright_end
    int32_t last
    int32_t bright


def link_friends(
    const double[::1] start, const double[::1] end, const int32_t[::1] trial, const float[::1] snr,
    const int64_t[::1] by_start, Py_ssize_t n_trials, Py_ssize_t reach, int32_t[:, ::1] links,
):
    """Give each event up to three friends that start no later, or -1. Bright friends are preferred."""
    cdef Py_ssize_t n = start.shape[0], rank, event, own, other
    if not n == end.shape[0] == trial.shape[0] == snr.shape[0] == by_start.shape[0] == links.shape[0]:
        raise ValueError("the arrays differ in length")
    cdef Live[::1] live = np.zeros(n_trials + 1, "f8,f8,i4,i4")
    cdef uint64_t[::1] occupied = np.zeros(n_trials // 64 + 1, np.uint64)  # trials that may still be live
    cdef double now
    cdef Live* slot
    reach = min(reach, n_trials)
    with nogil:
        for rank in range(n):
            event = by_start[rank]
            own, now = trial[event], start[event]
            other = live_below(&occupied[0], &live[0], own - 1, max(own - reach, 0), now)
            links[event, 0] = brightest(&live[other], now) if other >= 0 else -1
            other = live_above(&occupied[0], &live[0], own + 1, min(own + reach, n_trials - 1), now)
            links[event, 1] = brightest(&live[other], now) if other >= 0 else -1
            slot = &live[own]
            if occupied[own >> 6] >> (own & 63) & 1 and slot.last_end >= now:
                links[event, 2] = other = brightest(slot, now)
                if snr[event] >= snr[other]:
                    slot.bright, slot.bright_end = event, end[event]
                if end[event] >= slot.last_end:
                    slot.last, slot.last_end = event, end[event]
            else:
                links[event, 2] = -1
                slot[0] = Live(end[event], end[event], event, event)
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
    cdef Py_ssize_t event, side
    with nogil:
        for event in range(links.shape[0]):
            peak[event] = event
        for event in range(links.shape[0]):
            for side in range(3):
                if links[event, side] >= 0:
                    join(&peak[0], &snr[0], root(&peak[0], event), root(&peak[0], links[event, side]))
        flatten(peak)


def climb(const int32_t[:, ::1] links, const float[::1] snr, int32_t[::1] peak, int64_t[::1] saddles):
    """Give each event the local maximum that its links lead up to, and list the links between different maxima.

    A saddle is a sort key: its S/N, negated, above the link's place in `links`. Returns their number.
    """
    cdef Py_ssize_t event, side, n_saddles = 0
    cdef int32_t other, low, high
    cdef const int32_t* snr_bits = <const int32_t*>&snr[0]  # positive floats sort as their bits do
    with nogil:
        for event in range(links.shape[0]):
            peak[event] = event
        for event in range(links.shape[0]):
            for side in range(3):
                other = links[event, side]
                if other >= 0:
                    low = other if outshines(&snr[0], event, other) else event
                    high = other + event - low
                    if outshines(&snr[0], high, peak[low]):
                        peak[low] = high
        flatten(peak)
        for event in range(links.shape[0]):
            for side in range(3):
                other = links[event, side]
                if other >= 0 and peak[other] != peak[event]:
                    low = max(min(snr_bits[event], snr_bits[other]), 0)
                    saddles[n_saddles] = -(<int64_t>low << 32) + 3 * event + side
                    n_saddles += 1
    return n_saddles


def join_minor_peaks(
    const int32_t[:, ::1] links, const float[::1] snr, const int64_t[::1] saddles,
    double prominence, double share, int32_t[::1] peak,
):
    """Going down the sorted saddles, join every peak that does not clear its own by `prominence` and by `share`."""
    cdef Py_ssize_t index, place, event
    cdef int32_t other, a, b
    cdef double lower
    with nogil:
        for index in range(saddles.shape[0]):
            place = saddles[index] & 0xFFFFFFFFLL
            event = place // 3
            other = links[event, place - 3 * event]
            a, b = root(&peak[0], event), root(&peak[0], other)
            lower = min(snr[a], snr[b])
            if lower - min(snr[event], snr[other]) < max(prominence, share * lower):
                join(&peak[0], &snr[0], a, b)
        flatten(peak)


cdef inline bint outshines(const float* snr, int32_t a, int32_t b) noexcept nogil:
    return (snr[a] > snr[b]) | ((snr[a] == snr[b]) & (a < b))


cdef inline void join(int32_t* peak, const float* snr, int32_t a, int32_t b) noexcept nogil:
    if outshines(snr, a, b):
        peak[b] = a
    else:
        peak[a] = b


cdef inline int32_t root(int32_t* peak, int32_t event) noexcept nogil:
    # Path halving alone keeps union-find at O(log n) a call, amortised.
    while peak[event] != event:
        peak[event] = peak[peak[event]]
        event = peak[event]
    return event


cdef void flatten(int32_t[::1] peak) noexcept nogil:
    cdef Py_ssize_t event
    for event in range(peak.shape[0]):
        peak[event] = root(&peak[0], event)
