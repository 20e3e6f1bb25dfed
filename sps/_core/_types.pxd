# The rows of sps.base.tables.EVENT and TRIAL, and how to find a time among the sorted events of a trial.
from libc.stdint cimport int64_t


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) nogil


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
    cdef Py_ssize_t low = trial.first, size = trial.stop - trial.first, half
    cdef double time = aligned - trial.shift
    if size == 0:
        return low
    # The bisection is done by arithmetic, because a processor would mispredict a branch half the time.
    while size > 63:
        half = size >> 1
        low, size = low + half * (events[low + half - 1].time < time), size - half
    cdef Py_ssize_t last = low + size - 1
    low = past_earlier(events, low, last, 16, time)
    low = past_earlier(events, low, last, 4, time)
    return min(past_earlier(events, low, last, 1, time), last + 1)


cdef inline Py_ssize_t past_earlier(
    const Event* events, Py_ssize_t low, Py_ssize_t last, Py_ssize_t stride, double time
) noexcept nogil:
    """Skip up to three strides of events that are before a time. The three reads need not wait for each other."""
    cdef Py_ssize_t count, n_earlier = 0
    for count in range(1, 4):
        n_earlier += events[min(low + count * stride - 1, last)].time < time
    return low + n_earlier * stride


cdef inline void prefetch_events(const Event* events, const Trial* trial) noexcept nogil:
    """Fetch into the cache the rows that a bisection of this trial will begin with."""
    cdef Py_ssize_t eighth
    for eighth in range(1, 8):
        prefetch(events + trial.first + ((trial.stop - trial.first) * eighth >> 3))


cdef inline check_trials(const Trial[::1] trials, Py_ssize_t n_events):
    """Trials may come from a stored file, so their row numbers are not taken on trust."""
    cdef Py_ssize_t index
    for index in range(trials.shape[0]):
        if not 0 <= trials[index].first <= trials[index].stop <= n_events:
            raise ValueError("a trial points outside the events")


cdef inline check_rows(const int64_t[::1] rows, Py_ssize_t size):
    cdef Py_ssize_t index
    for index in range(rows.shape[0]):
        if not 0 <= rows[index] < size:
            raise ValueError("a row is out of range")
