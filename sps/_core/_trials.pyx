"""Sort events by DM and time, and make the table of their trials.

A file holds runs of events that share a DM, each nearly in order of time. So it is quicker to sort the runs.
"""
from libc.math cimport NAN
from libc.stdint cimport int64_t

from ._types cimport Event, Trial, check_rows

import numpy as np

cdef enum:
    MOVES_PER_EVENT = 8  # This is a size. Sorting by insertion gives up when it has cost so much.


def find_runs(const Event[::1] events):
    """Return the DM of each run of events, and the rows at which the runs begin, followed by the last one's end."""
    cdef Py_ssize_t index, n = events.shape[0], count = n > 0
    cdef int64_t[::1] bounds = np.empty(n + 1, np.int64)
    with nogil:
        bounds[0] = 0
        for index in range(1, n):
            bounds[count] = index
            count += events[index].dm != events[index - 1].dm
        bounds[count] = n
    cdef double[::1] dms = np.empty(count)
    for index in range(count):
        dms[index] = events[bounds[index]].dm
    return np.asarray(dms), np.array(bounds[:count + 1])


def gather_runs(const Event[::1] events, const int64_t[::1] bounds, const int64_t[::1] order, float min_snr, out):
    """Copy the runs in order of DM to `out`, sorted, and without repeats or events below `min_snr`.

    Return the DMs that are left, and the row at which the events of each end. Return None if the runs are too far out
    of order to be sorted by insertion.
    """
    cdef Event[::1] copies = out
    cdef Py_ssize_t rank, index, place, before, count = 0, n_dms = 0, moves = MOVES_PER_EVENT * events.shape[0]
    cdef Event event
    if order.shape[0] != bounds.shape[0] - 1 or copies.shape[0] != events.shape[0]:
        raise ValueError("the arrays differ in length")
    check_rows(order, order.shape[0])
    cdef double[::1] dms = np.empty(order.shape[0])
    cdef int64_t[::1] ends = np.empty(order.shape[0], np.int64)
    with nogil:
        for rank in range(order.shape[0]):
            before = count
            for index in range(bounds[order[rank]], bounds[order[rank] + 1]):
                event, place = events[index], count
                if not event.snr >= min_snr:
                    continue
                # Most events are in order already.
                if count == 0 or (event.time > copies[count - 1].time) | (event.dm > copies[count - 1].dm):
                    copies[count] = event
                    count += 1
                    continue
                while place > 0 and precedes(&event, &copies[place - 1]):
                    place -= 1
                moves -= count - place
                if moves < 0:
                    with gil:
                        return None
                if place == 0 or precedes(&copies[place - 1], &event):
                    copies[count] = event
                    rotate(&copies[place], count - place)
                    count += 1
            if count > before:  # A run may lose all its events, and several runs may share a DM.
                n_dms += n_dms == 0 or copies[before].dm != dms[n_dms - 1]
                dms[n_dms - 1], ends[n_dms - 1] = copies[before].dm, count
    return np.asarray(dms)[:n_dms], np.asarray(ends)[:n_dms]


def fill_trials(
    const double[::1] dm, const double[::1] step, const double[::1] populated, const int64_t[::1] ends,
    const double[:] timed, const double[:] sample_times, Trial[::1] out,
):
    """Make the trials of a grid, with no shift. Each takes the sample time of the nearest `timed` DM below it.

    `populated` are the DMs that have events, and `ends` the rows at which their events end. `timed` are the DMs whose
    `sample_times` are known. `dm`, `populated` and `timed` must each be sorted.
    """
    cdef Py_ssize_t trial, n_passed = 0, below = 0
    cdef int64_t first, stop = 0
    if not dm.shape[0] == step.shape[0] == out.shape[0]:
        raise ValueError("the arrays differ in length")
    if populated.shape[0] != ends.shape[0] or timed.shape[0] != sample_times.shape[0]:
        raise ValueError("the arrays differ in length")
    with nogil:
        for trial in range(dm.shape[0]):
            first = stop
            while n_passed < populated.shape[0] and populated[n_passed] <= dm[trial]:
                stop = ends[n_passed]
                n_passed += 1
            while below + 1 < timed.shape[0] and timed[below + 1] <= dm[trial]:
                below += 1
            out[trial] = Trial(dm[trial], step[trial], 0, sample_times[below] if timed.shape[0] else NAN, first, stop)


cdef inline bint precedes(const Event* a, const Event* b) noexcept nogil:
    if (a.dm == b.dm) & (a.time == b.time):
        return a.width < b.width or (a.width == b.width and a.snr < b.snr)
    return (a.dm < b.dm) | ((a.dm == b.dm) & (a.time < b.time))


cdef inline void rotate(Event* first, Py_ssize_t last) noexcept nogil:
    """Bring the last event to the front."""
    cdef Event moved = first[last]
    cdef Py_ssize_t index
    for index in range(last, 0, -1):
        first[index] = first[index - 1]
    first[0] = moved
