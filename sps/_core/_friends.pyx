"""Friends-of-friends. Two events are friends if their spans of time overlap and their trials are within reach.

Events that are live at one moment all overlap, so a new event needs only three links: to its own trial, and to the
nearest live trial on each side. Those join exactly the components that all the friendships would, in O(n) memory.
"""
from libc.float cimport FLT_MAX
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, uint32_t

from ._types cimport Event, Trial, check_trials, prefetch

import numpy as np


cdef extern from "_live.h" nogil:
    enum: LOOKED_AT
    uint32_t not_ended(const float* ends, float now)
    int lowest_bit "__builtin_ctz"(unsigned int)
    int highest_bit(uint32_t bits)


cdef enum:
    AHEAD = 12  # events: in order of time they lie all over memory, so they are asked for early


cdef packed struct Span:
    # All that linking needs of an event, side by side in memory.
    double start, end
    int32_t trial
    float snr


cdef packed struct Live:
    # Of a trial's events so far: the one that ends last, and the brightest that may not have ended.
    double last_end
    double bright_end
    int32_t[2] events  # those two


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
    cdef Py_ssize_t n = spans.shape[0], rank, event, own
    if not n == by_start.shape[0] == links.shape[0]:
        raise ValueError("the arrays differ in length")
    # After the trials comes one that stands for "no friend": it holds the event itself.
    cdef double[:, ::1] room = np.full((n_trials + 1, sizeof(Live) // sizeof(double)), -np.inf)
    cdef Live* live = <Live*>&room[0, 0]
    cdef Live* nobody = live + n_trials
    # Each `last_end` again, rounded. Rounding keeps the order, so no trial that is live seems to have ended.
    cdef float[::1] padded = np.full(n_trials + 2 * LOOKED_AT, -np.inf, np.float32)
    cdef float* ends = &padded[LOOKED_AT]
    cdef double now, end, origin = spans[by_start[0]].start if n else 0
    cdef uint32_t below, above, near = (1U << min(max(reach, 0), LOOKED_AT)) - 1
    cdef uint32_t near_below = near << LOOKED_AT - min(max(reach, 0), LOOKED_AT)
    cdef float rough
    cdef Live* lower
    cdef Live* upper
    cdef Live* slot
    if reach <= LOOKED_AT:
        nobody.last_end = INFINITY  # one look settles it
    with nogil:
        for rank in range(n):
            event = by_start[min(rank + AHEAD, n - 1)]
            prefetch(&spans[event].start)
            prefetch(&spans[event].snr)
            prefetch(&links[event, 0])
            event = by_start[rank]
            own, now, end = spans[event].trial, spans[event].start, spans[event].end
            if not (0 <= own < n_trials and now > -INFINITY):
                with gil:
                    raise ValueError("an event is in no trial, or has no start")
            rough = max(<float>(now - origin), -FLT_MAX)
            below = not_ended(ends + own - LOOKED_AT, rough) & near_below
            above = not_ended(ends + own + 1, rough) & near
            lower = live + either(below != 0, own - LOOKED_AT + highest_bit(below), n_trials)
            upper = live + either(above != 0, own + 1 + lowest_bit(above | 1U << LOOKED_AT), n_trials)
            nobody.events[0] = event
            if (lower.last_end < now) | (upper.last_end < now):  # by rounding, or with a longer reach
                lower = nearest_live(live, own, -1, min(reach, own), now, nobody)
                upper = nearest_live(live, own, 1, min(reach, n_trials - 1 - own), now, nobody)
            links[event, 0], links[event, 1] = brightest(lower, now), brightest(upper, now)
            slot = live + own
            if slot.last_end >= now:
                links[event, 2] = brightest(slot, now)
                if spans[event].snr >= spans[links[event, 2]].snr:
                    slot.events[1], slot.bright_end = event, end
                if end >= slot.last_end:
                    slot.events[0], slot.last_end, ends[own] = event, end, <float>(end - origin)
            else:
                links[event, 2] = slot.events[0] = slot.events[1] = event
                slot.last_end, slot.bright_end, ends[own] = end, end, <float>(end - origin)


cdef inline int32_t brightest(const Live* slot, double now) noexcept nogil:
    return slot.events[<int>(slot.bright_end >= now)]


cdef inline Py_ssize_t either(Py_ssize_t is_first, Py_ssize_t first, Py_ssize_t second) noexcept nogil:
    """By arithmetic, since a processor cannot guess which."""
    return second ^ ((first ^ second) & -is_first)


cdef Live* nearest_live(
    Live* live, Py_ssize_t own, Py_ssize_t direction, Py_ssize_t reach, double now, Live* nobody
) noexcept nogil:
    cdef Py_ssize_t steps
    for steps in range(1, reach + 1):
        if live[own + direction * steps].last_end >= now:
            return live + own + direction * steps
    return nobody
