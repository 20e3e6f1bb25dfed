"""Look up small windows of DM and aligned time, without a scan of the events."""
from ._grid cimport Grid, first_trial_from, index_trials
from ._types cimport Event, Trial, check_trials

import numpy as np


def brightest_within(const Event[::1] events, const Trial[::1] trials, const double[:, ::1] windows, float[::1] out):
    """Find the highest S/N, or 0, in each window. That is a lowest and highest DM, and a first and last time."""
    cdef Py_ssize_t window, trial
    cdef float best
    cdef Grid grid
    check_trials(trials, events.shape[0])
    if windows.shape[0] != out.shape[0] or windows.shape[1] != 4:
        raise ValueError("the arrays differ in shape")
    out[:] = 0
    if events.shape[0] == 0 or trials.shape[0] == 0:
        return
    cdef double[::1] trial_dms = np.empty(trials.shape[0])
    with nogil:
        index_trials(&grid, trials, trial_dms)
        for window in range(windows.shape[0]):
            best = 0
            trial = first_trial_from(&grid, windows[window, 0])
            while trial < trials.shape[0] and trials[trial].dm <= windows[window, 1]:
                best = max(best, brightest(&events[0], &trials[trial], windows[window, 2], windows[window, 3]))
                trial += 1
            out[window] = best


cdef inline float brightest(const Event* events, const Trial* trial, double first, double last) noexcept nogil:
    """Find the highest S/N of one trial between two aligned times.

    A window seldom holds more than one event of a trial, so the search for the first is written without branches.
    """
    cdef Py_ssize_t count = trial.stop - trial.first, half
    cdef const Event* event = events + trial.first
    cdef const Event* final = events + trial.stop - 1
    if count == 0:
        return 0
    first, last = first - trial.shift, last - trial.shift
    while count > 1:
        half = count >> 1
        event += half * (event[half - 1].time < first)
        count -= half
    cdef float best = event.snr * ((event.time >= first) & (event.time <= last))
    while event < final and event[1].time <= last:
        event += 1
        best = max(best, event.snr)
    return best
