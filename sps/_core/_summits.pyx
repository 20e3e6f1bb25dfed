"""From the links between friends to groups: the connected components, or the prominent peaks within them.

Think of S/N as the height of a landscape over DM and time. A *summit* is an event that is brighter than all its
friends, and a *saddle* is a link between the slopes of two summits. A *peak* is a summit that stands well above the
saddle to any brighter one. The other summits are ripples that noise has made on a peak's slopes.
"""
from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ._types cimport Event, Trial, check_trials, prefetch

import numpy as np


cdef enum:
    AHEAD = 12  # Rows that lie all over memory are fetched into the cache so many steps early.
    PLACE_BITS = 31  # The low bits of a saddle's sort key hold its place, and the high bits its S/N.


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
        for event in range(n):  # Every event now points back, or at itself.
            a = peak[event] = peak[peak[event]]
            best[a] = max(best[a], brightness(<const uint32_t*>&snr[0], event))
        for event in range(n):
            peak[event] = ~<uint32_t>best[peak[event]]


def climb(const int32_t[:, ::1] links, const float[::1] snr, int32_t[::1] summit):
    """Return the rows of the summits, and fill `summit` with the place among them of the one that each event climbs to.

    Hardly anything here branches on the data, since S/N is noisy and a processor would mispredict half the branches.
    """
    cdef Py_ssize_t n = links.shape[0], event, side, n_summits = 0
    if not n == snr.shape[0] == summit.shape[0] or n == 0:
        raise ValueError("the arrays differ in length, or are empty")
    rows = np.empty(n + 1, np.int32)
    cdef int32_t[::1] summits = rows, uphill = np.empty(n, np.int32)
    cdef uint64_t[::1] best = np.zeros(n, np.uint64)
    cdef const uint32_t* bits = <const uint32_t*>&snr[0]  # Positive floats sort as their bits do.
    cdef int32_t other
    cdef uint64_t key, highest
    with nogil:
        for event in range(n):
            highest = key = brightness(bits, event)
            for side in range(3):
                other = links[event, side]
                if side < 2 or other != event:  # Few events have a friend in the same trial.
                    highest = max(highest, brightness(bits, other))
                    best[other] = max(best[other], key)
            best[event] = max(best[event], highest)
        for event in range(n):
            uphill[event] = other = ~<uint32_t>best[event]
            summits[n_summits], summit[event] = event, n_summits
            n_summits += other == event
        for event in range(n):
            summit[event] = summit[root(&uphill[0], event)]
    return rows[:n_summits]


def find_saddles(const int32_t[:, ::1] links, const float[::1] snr, const int32_t[::1] summit):
    """Return a sort key for each saddle, which puts the highest first, and the two summits that each joins."""
    cdef Py_ssize_t n = links.shape[0], event, side, index, n_saddles = 0
    if not n == snr.shape[0] == summit.shape[0] or n == 0:
        raise ValueError("the arrays differ in length, or are empty")
    cdef const uint32_t* bits = <const uint32_t*>&snr[0]
    cdef int32_t[:, ::1] pairs = np.empty((3 * n + 1, 2), np.int32)
    cdef int32_t other
    with nogil:
        for event in range(n):
            for side in range(3):
                other = links[event, side]
                if side < 2 or other != event:
                    pairs[n_saddles, 0], pairs[n_saddles, 1] = event, other
                    n_saddles += summit[other] != summit[event]
    cdef uint64_t[::1] keys = np.empty(n_saddles, np.uint64)
    with nogil:
        for index in range(n_saddles):
            event, other = pairs[index, 0], pairs[index, 1]
            keys[index] = <uint64_t>~min(bits[event], bits[other]) << PLACE_BITS | index
            pairs[index, 0], pairs[index, 1] = summit[event], summit[other]
    return np.asarray(keys), np.asarray(pairs)[:n_saddles]


def join_minor_peaks(
    const uint64_t[::1] saddles, const int32_t[:, ::1] pairs, const float[::1] snr, double prominence, double share
):
    """Return the peak that each summit belongs to. `snr` is that of the summits, and the saddles are sorted.

    From the highest saddle down, the fainter of two summits joins the brighter, unless it stands above their saddle
    both by `prominence` and by a `share` of its S/N.
    """
    cdef Py_ssize_t n = saddles.shape[0], index
    cdef int32_t[::1] peak = np.arange(snr.shape[0], dtype=np.int32)
    cdef uint32_t place, bits, mask = (1U << PLACE_BITS) - 1
    cdef int32_t a, b
    cdef float level
    cdef double lower
    with nogil:
        for index in range(n):
            prefetch(&pairs[saddles[min(index + AHEAD, n - 1)] & mask, 0])
            place, bits = saddles[index] & mask, ~<uint32_t>(saddles[index] >> PLACE_BITS)
            memcpy(&level, &bits, sizeof(float))
            a, b = root(&peak[0], pairs[place, 0]), root(&peak[0], pairs[place, 1])
            lower = min(snr[a], snr[b])
            if lower - level < max(prominence, share * lower):
                join(&peak[0], &snr[0], a, b)
        for index in range(peak.shape[0]):
            root(&peak[0], index)
    return np.asarray(peak)


def aligned_peaks(const Event[::1] events, const Trial[::1] trials, const int32_t[::1] rows, Event[::1] out):
    """Copy some events to `out`, with their aligned times. `rows` must be in increasing order."""
    cdef Py_ssize_t index, trial = 0, n = rows.shape[0]
    check_trials(trials, events.shape[0])
    if out.shape[0] != n:
        raise ValueError("the arrays differ in length")
    for index in range(n):
        while trial < trials.shape[0] and trials[trial].stop <= rows[index]:
            trial += 1
        if trial == trials.shape[0] or rows[index] < 0:
            raise ValueError("an event is in no trial")
        prefetch(&events[0] + rows[min(index + AHEAD, n - 1)])
        out[index] = events[rows[index]]
        out[index].time += trials[trial].shift


def renumber(int32_t[::1] peak, const int32_t[::1] number):
    """Replace each event's peak by that peak's number, in place. NumPy would first copy the peaks to 64 bits."""
    cdef Py_ssize_t event
    for event in range(peak.shape[0]):
        if not 0 <= peak[event] < number.shape[0]:
            raise ValueError("a peak has no number")
        peak[event] = number[peak[event]]


cdef inline uint64_t brightness(const uint32_t* bits, uint32_t event) noexcept nogil:
    """A key that orders events by S/N. Among events of equal S/N, the first counts as the brightest."""
    return <uint64_t>bits[event] << 32 | <uint32_t>~event


cdef inline void join(int32_t* peak, const float* snr, int32_t a, int32_t b) noexcept nogil:
    """Point both summits at the brighter one."""
    peak[a] = peak[b] = ~<uint32_t>max(brightness(<const uint32_t*>snr, a), brightness(<const uint32_t*>snr, b))


cdef inline int32_t root(int32_t* peak, int32_t event) noexcept nogil:
    """Follow the pointers from an event to their end, and shorten the path for next time (union-find)."""
    # Most roots are within three steps, and it is cheaper to take those than to test each.
    cdef int32_t end = peak[peak[peak[event]]]
    while peak[end] != end:  # Halving the path keeps the amortised cost of a call at O(log n).
        peak[end] = peak[peak[end]]
        end = peak[end]
    peak[peak[event]] = end
    peak[event] = end
    return end
