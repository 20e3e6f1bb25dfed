# The rows of sps.base.tables.EVENT and TRIAL, and the one lookup that their order allows.
from libc.stdint cimport int64_t


cdef packed struct Event:
    double time
    double dm
    float snr
    float width


cdef packed struct Trial:
    double dm
    double step
    double shift
    double sample_time
    int64_t first
    int64_t stop


cdef inline Py_ssize_t first_event_from(const Event* events, const Trial* trial, double aligned) noexcept nogil:
    """The trial's first event at or after an aligned time; `trial.stop` if there is none."""
    cdef Py_ssize_t low = trial.first, high = trial.stop, middle
    cdef double time = aligned - trial.shift
    while low < high:
        middle = (low + high) >> 1
        if events[middle].time < time:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline Py_ssize_t first_trial_from(const Trial* trials, Py_ssize_t n_trials, double dm) noexcept nogil:
    """Without a branch, which a processor would guess wrong half the time. There must be a trial."""
    cdef Py_ssize_t low = 0, size = n_trials, half
    while size > 1:
        half = size >> 1
        low, size = low + half * (trials[low + half - 1].dm < dm), size - half
    return low + (trials[low].dm < dm)


cdef inline check_trials(const Trial[::1] trials, Py_ssize_t n_events):
    """Trials may come from a stored file, so their row numbers are not taken on trust."""
    cdef Py_ssize_t index
    for index in range(trials.shape[0]):
        if not 0 <= trials[index].first <= trials[index].stop <= n_events:
            raise ValueError("a trial points outside the events")
