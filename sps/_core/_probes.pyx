"""Measure the noise of a few dedispersed trials."""

from libc.math cimport sqrtf
from libc.stdint cimport int16_t, int32_t, int64_t

from sps._core._tree cimport MOST_LEVELS, N_BANDS, TAIL, Trials

cdef enum:
    MOST_SAMPLES = 1024  # of a level. More would add time, and no precision that matters.


def measure(Trials trials not None, const int64_t[::1] probes, int16_t[:, :, :, ::1] tails, double[:, :, ::1] power,
            double[::1] counts):
    """Sum the squares of the noise in some trials, by band and octave, and count the samples."""
    cdef int n_levels = tails.shape[2], band, level
    cdef Py_ssize_t i, n
    if not (tails.shape[0] == power.shape[0] == probes.shape[0] and tails.shape[1] == power.shape[1] == N_BANDS
            and 0 < power.shape[2] == counts.shape[0] == n_levels <= MOST_LEVELS and tails.shape[3] == TAIL):
        raise ValueError("the arrays do not fit each other")
    for i in range(probes.shape[0]):
        if not 0 <= probes[i] < trials.stream.n_trials:
            raise ValueError("there is no such trial")
    with nogil:
        for i in range(probes.shape[0]):
            for band in range(N_BANDS):
                for level in range(trials.make_levels(probes[i], band, &tails[i, band, 0, 0], n_levels)):
                    n = min(trials.lengths[level], MOST_SAMPLES)
                    counts[level] = n
                    power[i, band, level] = _noise_power(trials.levels[level], n)


cdef double _noise_power(const int16_t *x, Py_ssize_t n) noexcept nogil:
    """The lesser of two sums of squares: of the negative side, safe from bursts, and of both, safe from offsets."""
    cdef int32_t square, level = 0
    cdef Py_ssize_t t
    # A bright pulsar lifts the baseline, so that the noise between its pulses lies below zero.
    if _count_below(x, n, 0) > n / 2.0 + sqrtf(n):
        level = _negative_median(x, n)
    cdef int64_t negative = 0, both = 0
    cdef int32_t low
    for t in range(n):
        low = min(x[t] - level, 0)
        negative += low * low
    if n < 16 or level:
        return 2.0 * negative
    cdef int32_t most = min(25 * negative // n, <int64_t>1 << 30)  # 3.5 standard deviations
    for t in range(n):
        square = x[t] * x[t]
        both += min(square, most)
    return min(2.0 * negative, both * (1 + 1.5 / sqrtf(n)))


cdef inline int16_t _count_below(const int16_t *x, Py_ssize_t n, int16_t limit) noexcept nogil:
    cdef int16_t count = 0
    cdef Py_ssize_t t
    for t in range(n):
        count += x[t] < limit
    return count


cdef int16_t _negative_median(const int16_t *x, Py_ssize_t n) noexcept nogil:
    """Found bit by bit, for samples of which over half are negative."""
    cdef int32_t median = -32768, bit
    for bit in range(14, -1, -1):
        if _count_below(x, n, median + (1 << bit)) <= n // 2:
            median += 1 << bit
    return median
