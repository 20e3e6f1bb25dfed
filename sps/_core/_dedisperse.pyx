"""Shift channels and add them. NaN marks missing data. Shifts may be anything: what falls outside is left out."""

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdint cimport int64_t

cdef int64_t FAR = 1LL << 60  # shifts beyond this could overflow, and reach no array
cdef double CLIP = 3.5  # standard deviations
cdef double CLIPPED_SPREAD = 0.99694  # of unit Gaussian noise, within CLIP
cdef int MOST_ROUNDS = 5


def bin_channels(const float[:, :] block, const int64_t[::1] starts, int64_t decimation, float[:, ::1] out):
    """Add block[t, c] to out[c, (t - starts[c]) // decimation]."""
    if starts.shape[0] != block.shape[1] or out.shape[0] != block.shape[1]:
        raise ValueError("the arrays differ in their number of channels")
    if not 0 < decimation <= FAR // (out.shape[1] + 1):
        raise ValueError("the decimation is out of range")
    cdef Py_ssize_t channel, column
    cdef int64_t start, t, end, edge
    cdef double total
    with nogil:
        for channel in range(block.shape[1]):
            start = starts[channel]
            if not -FAR < start < FAR:
                continue
            t = max(start, 0)
            end = min(start + decimation * out.shape[1], <int64_t>block.shape[0])
            column = (t - start) // decimation
            while t < end:
                edge = min(start + (column + 1) * decimation, end)
                total = 0
                while t < edge:
                    total += block[t, channel]
                    t += 1
                out[channel, column] += <float>total
                column += 1


def shift_and_add(const float[:, ::1] rows, const int64_t[:, ::1] shifts, float[:, ::1] out):
    """Add rows[r, t + shifts[trial, r]] to out[trial, t], for every row."""
    if shifts.shape[0] != out.shape[0] or shifts.shape[1] != rows.shape[0]:
        raise ValueError("the shifts do not fit the arrays")
    cdef Py_ssize_t trial, row
    cdef int64_t shift, t
    with nogil:
        for row in range(rows.shape[0]):
            for trial in range(out.shape[0]):
                shift = shifts[trial, row]
                if -FAR < shift < FAR:
                    for t in range(max(-shift, 0), min(<int64_t>out.shape[1], rows.shape[1] - shift)):
                        out[trial, t] += rows[row, t + shift]


def measure_noise(const float[:, ::1] rows, const int64_t[::1] skip_from, int64_t n_skipped, double[:, ::1] out):
    """Fill out[r] with a row's mean and deviation, both without outliers, and its rms about that mean with them.

    The `n_skipped` values from skip_from[r] on are left out. A row with under two values gives NaN.
    """
    if skip_from.shape[0] != rows.shape[0] or out.shape[0] != rows.shape[0] or out.shape[1] != 3:
        raise ValueError("the arrays differ in shape")
    cdef Py_ssize_t row, length = rows.shape[1]
    cdef int64_t skip, resume
    with nogil:
        for row in range(rows.shape[0]):
            skip = min(max(skip_from[row], -FAR), FAR)
            resume = min(max(skip + min(max(n_skipped, 0), FAR), 0), length)
            _measure(&rows[row, 0] if length else NULL, min(max(skip, 0), length), resume, length, &out[row, 0])


cdef void _measure(const float* values, int64_t skip, int64_t resume, int64_t length, double* out) noexcept nogil:
    cdef double sums[3]
    cdef double mean = 0, limit = INFINITY, spread = NAN, full_mean = NAN, full_spread = NAN, n_before = -1
    cdef int turn
    for turn in range(MOST_ROUNDS):
        sums[0] = sums[1] = sums[2] = 0
        _add_within(values, 0, skip, mean, limit, sums)
        _add_within(values, resume, length, mean, limit, sums)
        if sums[0] < 2:
            break
        mean += sums[1] / sums[0]
        spread = sqrt(max(sums[2] - sums[1] * sums[1] / sums[0], 0) / (sums[0] - 1))
        if turn == 0:
            full_mean, full_spread = mean, spread
        elif n_before - sums[0] <= sums[0] / 200:
            break
        n_before, limit = sums[0], CLIP * spread
    out[0] = mean if spread == spread else NAN
    out[1] = spread / CLIPPED_SPREAD if limit > 0 else 0
    out[2] = sqrt(full_spread * full_spread + (full_mean - mean) * (full_mean - mean))


cdef inline void _add_within(
    const float* values, int64_t begin, int64_t end, double mean, double limit, double* sums
) noexcept nogil:
    cdef double deviation, count = 0, total = 0, squares = 0
    cdef int64_t index
    for index in range(begin, end):
        deviation = values[index] - mean
        if fabs(deviation) < limit:
            count += 1
            total += deviation
            squares += deviation * deviation
    sums[0] += count
    sums[1] += total
    sums[2] += squares
