# An index of the trials by DM, for kernels that look up dozens for each pulse.
from libc.stdint cimport int32_t

from ._types cimport Trial


cdef enum:
    BINS = 8192  # This is a size. The range of DM is cut into so many equal bins.


cdef struct Grid:
    const Trial* trials
    const double* dms  # the trials' DMs, side by side so that they stay in the cache
    Py_ssize_t size
    double scale  # bins per unit of DM
    int32_t[BINS + 1] starts  # the first trial of each bin


cdef inline void index_trials(Grid* grid, const Trial[::1] trials, double[::1] dms) noexcept nogil:
    """Make the index. There must be at least one trial, and `dms` must have a place for each."""
    cdef Py_ssize_t trial, last, filled = 0, size = trials.shape[0]
    for trial in range(size):
        dms[trial] = trials[trial].dm
    grid.trials, grid.dms, grid.size = &trials[0], &dms[0], size
    grid.scale = BINS / max(trials[size - 1].dm - trials[0].dm, 1e-9)
    for trial in range(size + 1):
        last = bin_of(grid, dms[trial]) if trial < size else BINS
        while filled <= last:
            grid.starts[filled] = <int32_t>trial
            filled += 1


cdef inline Py_ssize_t bin_of(const Grid* grid, double dm) noexcept nogil:
    cdef double place = (dm - grid.dms[0]) * grid.scale
    return <Py_ssize_t>min(place, BINS - 1) if place > 0 else 0  # NaN goes to bin 0 too.


cdef inline Py_ssize_t first_trial_from(const Grid* grid, double dm) noexcept nogil:
    """The first trial at or above a DM; `grid.size` if there is none."""
    cdef Py_ssize_t home = bin_of(grid, dm), half
    cdef Py_ssize_t low = min(grid.starts[home], grid.size - 1), size = grid.starts[home + 1] - low
    while size > 1:  # This bisects by arithmetic, because a processor would mispredict a branch half the time.
        half = size >> 1
        low, size = low + half * (grid.dms[low + half - 1] < dm), size - half
    return low + (grid.dms[low] < dm)
