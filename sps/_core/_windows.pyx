"""Look up small windows of DM and aligned time, without a scan of the events."""
from ._types cimport Event, Trial, check_trials, first_event_from, first_trial_from


def brightest_within(const Event[::1] events, const Trial[::1] trials, const double[:, ::1] windows, float[::1] out):
    """The highest S/N, or 0, in each window: lowest DM, highest DM, first time, last time."""
    cdef Py_ssize_t window, trial, event
    cdef double last
    cdef float best
    check_trials(trials, events.shape[0])
    if windows.shape[0] != out.shape[0] or windows.shape[1] != 4:
        raise ValueError("the arrays differ in shape")
    out[:] = 0
    if events.shape[0] == 0 or trials.shape[0] == 0:
        return
    with nogil:
        for window in range(windows.shape[0]):
            best = 0
            trial = first_trial_from(&trials[0], trials.shape[0], windows[window, 0])
            while trial < trials.shape[0] and trials[trial].dm <= windows[window, 1]:
                event = first_event_from(&events[0], &trials[trial], windows[window, 2])
                last = windows[window, 3] - trials[trial].shift
                while event < trials[trial].stop and events[event].time <= last:
                    best = max(best, events[event].snr)
                    event += 1
                trial += 1
            out[window] = best
