"""Friends-of-friends. Two events are friends if their spans of time overlap and their trials are within reach.

The events are taken in order of their starts. An event is *live* until its span ends, and so is its trial. All live
events overlap, so a new event needs only three links: one within its trial, and one to the nearest live trial on each
side. Those links join exactly the components that all the friendships would, in O(n) memory.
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
    AHEAD = 12  # In order of time the events lie all over memory, so they are fetched so many steps early.


cdef packed struct Span:
    # This is all that linking needs of an event, side by side in memory.
    double start, end
    int32_t trial
    float snr


cdef packed struct Live:
    # Two of a trial's events so far are remembered: the one that ends last, and the brightest that may be live.
    double last_end
    double bright_end
    int32_t[2] events  # the rows of those two


SPAN = np.dtype([("start", "f8"), ("end", "f8"), ("trial", "i4"), ("snr", "f4")])


def scale_spans(
    const Event[::1] events, const Trial[::1] trials, double sweep, double widths, Span[::1] spans, float[::1] snr
):
    """Fill each event's span of aligned time, and copy its S/N.

    A span reaches so many `widths` each way. To that is added the most by which a signal can drift from one trial to
    the next, up to one width.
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
    """Link each event to three friends that start no later, bright ones if it can. A link to itself means none."""
    cdef Py_ssize_t n = spans.shape[0], rank, event, trial
    if not n == by_start.shape[0] == links.shape[0]:
        raise ValueError("the arrays differ in length")
    # An extra trial at the end stands for "no friend". It always holds the event that is being linked.
    cdef double[:, ::1] buffer = np.full((n_trials + 1, sizeof(Live) // sizeof(double)), -np.inf)
    cdef Live* live = <Live*>&buffer[0, 0]
    cdef Live* nobody = live + n_trials
    # Each `last_end` is also kept in single precision, so that many can be compared at once. Rounding keeps their
    # order, so no live trial seems to have ended.
    cdef float[::1] padded = np.full(n_trials + 2 * LOOKED_AT, -np.inf, np.float32)
    cdef float* ends = &padded[LOOKED_AT]
    cdef double now, end, origin = spans[by_start[0]].start if n else 0
    cdef uint32_t below, above, near = (1U << min(max(reach, 0), LOOKED_AT)) - 1
    cdef uint32_t near_below = near << LOOKED_AT - min(max(reach, 0), LOOKED_AT)
    cdef float rounded_now
    cdef Live* lower
    cdef Live* upper
    cdef Live* slot
    if reach <= LOOKED_AT:
        nobody.last_end = INFINITY  # One look covers the whole reach, so there is no need to look farther.
    with nogil:
        for rank in range(n):
            event = by_start[min(rank + AHEAD, n - 1)]
            prefetch(&spans[event].start)
            prefetch(&spans[event].snr)
            prefetch(&links[event, 0])
            event = by_start[rank]
            trial, now, end = spans[event].trial, spans[event].start, spans[event].end
            if not (0 <= trial < n_trials and now > -INFINITY):
                with gil:
                    raise ValueError("an event is in no trial, or has no start")
            rounded_now = max(<float>(now - origin), -FLT_MAX)
            below = not_ended(ends + trial - LOOKED_AT, rounded_now) & near_below
            above = not_ended(ends + trial + 1, rounded_now) & near
            lower = live + either(below != 0, trial - LOOKED_AT + highest_bit(below), n_trials)
            upper = live + either(above != 0, trial + 1 + lowest_bit(above | 1U << LOOKED_AT), n_trials)
            nobody.events[0] = event
            # Rounding may have made a trial seem live, or the reach may be longer than one look.
            if (lower.last_end < now) | (upper.last_end < now):
                lower = nearest_live(live, trial, -1, min(reach, trial), now, nobody)
                upper = nearest_live(live, trial, 1, min(reach, n_trials - 1 - trial), now, nobody)
            links[event, 0], links[event, 1] = brightest(lower, now), brightest(upper, now)
            slot = live + trial
            if slot.last_end >= now:
                links[event, 2] = brightest(slot, now)
                if spans[event].snr >= spans[links[event, 2]].snr:
                    slot.events[1], slot.bright_end = event, end
                if end >= slot.last_end:
                    slot.events[0], slot.last_end, ends[trial] = event, end, <float>(end - origin)
            else:
                links[event, 2] = slot.events[0] = slot.events[1] = event
                slot.last_end, slot.bright_end, ends[trial] = end, end, <float>(end - origin)


cdef inline int32_t brightest(const Live* slot, double now) noexcept nogil:
    """A trial's brightest event if that is still live, and otherwise the one that ends last."""
    return slot.events[<int>(slot.bright_end >= now)]


cdef inline Py_ssize_t either(Py_ssize_t is_first, Py_ssize_t first, Py_ssize_t second) noexcept nogil:
    """Choose one of two numbers by arithmetic, because a processor would mispredict a branch."""
    return second ^ ((first ^ second) & -is_first)


cdef Live* nearest_live(
    Live* live, Py_ssize_t trial, Py_ssize_t direction, Py_ssize_t reach, double now, Live* nobody
) noexcept nogil:
    """The nearest live trial within `reach` in one direction, or `nobody`."""
    cdef Py_ssize_t steps
    for steps in range(1, reach + 1):
        if live[trial + direction * steps].last_end >= now:
            return live + trial + direction * steps
    return nobody
