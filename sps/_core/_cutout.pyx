"""Bring the channels of a cutout to zero baseline and unit noise, and add them up in subbands. NaN marks no data."""

import numpy as np

from libc.math cimport NAN, ceil, fabs, fabsf, floor, sqrt
from libc.stdint cimport int64_t, uint8_t, uint16_t
from libc.string cimport memset

cdef enum:
    BLOCK = 8  # bins, which is about two widths of the pulse. Sums run in as many lanes, so that they are vectorised.
    FEWEST = 8  # bins, from which a channel's noise can be told

cdef float OUTLIER = 5  # standard deviations

ctypedef struct Line:
    float level, slope, rms, count


def sum_spectra(const uint8_t[:, :] spectra, uint16_t[:, ::1] sums):
    """Fill each row of `sums` with the sum of an equal run of spectra, 256 at most."""
    cdef Py_ssize_t row, time, channel, n = sums.shape[1], run = spectra.shape[0] // max(sums.shape[0], 1)
    if not (spectra.shape[1] == n > 0 and spectra.strides[1] == 1 and 0 < run <= 256):
        raise ValueError("the arrays do not fit each other")
    cdef const uint8_t *spectrum
    cdef uint16_t *total
    sums[:, :] = 0
    with nogil:
        for row in range(sums.shape[0]):
            total = &sums[row, 0]
            for time in range(row * run, (row + 1) * run):
                spectrum = &spectra[time, 0]
                for channel in range(n):
                    total[channel] += spectrum[channel]


def blank(float[:, ::1] rows, const double[::1] firsts, const double[::1] stops):
    """Put NaN in every bin of each row that lies at least partly between two places."""
    if not firsts.shape[0] == stops.shape[0] == rows.shape[0]:
        raise ValueError("the arrays differ in their number of channels")
    cdef Py_ssize_t row, k, first, stop
    with nogil:
        for row in range(rows.shape[0]):
            first, stop = _bins_between(firsts[row], stops[row], rows.shape[1])
            for k in range(first, stop):
                rows[row, k] = NAN


def standardise(float[:, ::1] rows, const double[::1] firsts, const double[::1] stops, const float[::1] quiet,
                float[:, ::1] figures):
    """Take a straight baseline off each row and divide by its noise, both measured off the pulse, in place.

    The pulse lies between `firsts` and `stops`, and in the bins at which `quiet` is 0 and not 1. Bins far below the
    baseline were dropped, and become NaN, as do dead rows. `figures` takes each row's level, its noise, and how many
    times the variance of white noise its blocks have.
    """
    cdef Py_ssize_t row, k, first, stop, n = rows.shape[1]
    if not firsts.shape[0] == stops.shape[0] == figures.shape[1] == rows.shape[0] or figures.shape[0] != 3:
        raise ValueError("the arrays differ in their number of channels")
    if not n or n % BLOCK or quiet.shape[0] != n:
        raise ValueError("the bins are no whole number of blocks")
    cdef float[:, ::1] scratch = np.empty((5, n), np.float32)
    cdef float *values = &scratch[0, 0]
    cdef float *off_pulse = &scratch[1, 0]
    cdef float *typical = &scratch[2, 0]
    cdef float *places = &scratch[3, 0]
    cdef float *x
    cdef float origin, scale, lowest, value
    cdef Line line
    with nogil:
        for k in range(n):
            places[k] = (k - (n - 1) / 2.0) / n
        for row in range(rows.shape[0]):
            x = &rows[row, 0]
            first, stop = _bins_between(firsts[row], stops[row], n)
            origin = _first_number(x, n)  # Squares of the values themselves would lose the noise.
            for k in range(n):
                value = x[k] - origin
                off_pulse[k] = quiet[k] * (<float>1 if fabsf(value) < <float>1e15 else <float>0)
                values[k] = value if fabsf(value) < <float>1e15 else <float>0
            for k in range(first, stop):
                off_pulse[k] = 0
            _drop_padding(values, off_pulse, n)
            line, lowest = _fit_line(values, off_pulse, places, n), NAN
            if line.count >= FEWEST and _has_outliers(values, off_pulse, places, n, line):
                lowest = _mark_typical(values, off_pulse, typical, &scratch[4, 0], n)
                line = _fit_line(values, typical, places, n)
            # Rounding alone makes a constant channel vary by a few parts in ten million.
            scale = 1 / line.rms if line.count >= FEWEST and line.rms > 1e-6 * fabs(origin + line.level) else NAN
            for k in range(n):
                value = (values[k] - line.level - line.slope * places[k]) * scale
                x[k] = value if (fabsf(x[k] - origin) < <float>1e15) & (not values[k] < lowest) else <float>NAN
            figures[0, row], figures[1, row] = origin + line.level, 1 / scale
            figures[2, row] = _block_variance(x, off_pulse, n)


def add_channels(const float[:, ::1] rows, const float[::1] row_weights, const int64_t[::1] subbands,
                 float[:, ::1] totals, float[:, ::1] weights):
    """Add each row, times its weight, to its subband's totals, and that weight to the subband's weights."""
    cdef Py_ssize_t row, k, n = rows.shape[1]
    if not (row_weights.shape[0] == subbands.shape[0] == rows.shape[0] and totals.shape[0] == weights.shape[0]
            and 0 < totals.shape[1] == weights.shape[1] == n):
        raise ValueError("the arrays do not fit each other")
    for row in range(rows.shape[0]):
        if not 0 <= subbands[row] < totals.shape[0]:
            raise ValueError("a channel's subband does not exist")
    cdef const float *x
    cdef float *total
    cdef float *count
    cdef float weight
    with nogil:
        for row in range(rows.shape[0]):
            x, weight = &rows[row, 0], row_weights[row]
            total, count = &totals[subbands[row], 0], &weights[subbands[row], 0]
            for k in range(n):
                total[k] += x[k] * weight if x[k] == x[k] else <float>0
                count[k] += weight if x[k] == x[k] else <float>0


cdef inline (Py_ssize_t, Py_ssize_t) _bins_between(double first, double stop, Py_ssize_t n) noexcept nogil:
    if not first < stop:
        return 0, 0
    return <Py_ssize_t>min(max(floor(first), 0), n), <Py_ssize_t>min(max(ceil(stop), 0), n)


cdef inline float _first_number(const float *x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        if fabsf(x[k]) < 1e15:
            return x[k]
    return 0


cdef void _drop_padding(const float *x, float *used, Py_ssize_t n) noexcept nogil:
    """Leave out long runs of one value, with which a recorder fills a gap. They would pass for quiet data."""
    cdef Py_ssize_t first, stop, k = 0
    while k + BLOCK < n:
        first = stop = k
        if x[k] == x[k + BLOCK]:
            while first and x[first - 1] == x[k]:
                first -= 1
            while stop < n and x[stop] == x[k]:
                stop += 1
        if stop - first >= 3 * BLOCK:
            memset(used + first, 0, (stop - first) * sizeof(float))
        k = max(k + BLOCK, stop)


cdef inline float _dot(const float *a, const float *b, const float *c, Py_ssize_t n) noexcept nogil:
    """The sum of the products of three rows."""
    cdef float lanes[BLOCK]
    cdef Py_ssize_t _block, k
    for k in range(BLOCK):
        lanes[k] = 0
    for _block in range(n // BLOCK):
        for k in range(BLOCK):
            lanes[k] += a[k] * b[k] * c[k]
        a, b, c = a + BLOCK, b + BLOCK, c + BLOCK
    return lanes[0] + lanes[1] + lanes[2] + lanes[3] + lanes[4] + lanes[5] + lanes[6] + lanes[7]


cdef Line _fit_line(const float *x, const float *used, const float *places, Py_ssize_t n) noexcept nogil:
    """Fit the bins at which `used` is 1 and not 0."""
    cdef double count = _dot(used, used, used, n)
    if count < FEWEST:
        return Line(0, 0, 0, count)
    cdef double mean = _dot(x, used, used, n) / count, middle = _dot(places, used, used, n) / count
    cdef double spread = _dot(places, places, used, n) - count * middle * middle
    cdef double covariance = _dot(x, places, used, n) - count * mean * middle
    # With data on one side of the pulse alone, a slope would be carried too far.
    cdef double slope = covariance / spread if count * middle * middle < spread else 0
    cdef double squares = _dot(x, x, used, n) - count * mean * mean - slope * covariance
    return Line(mean - slope * middle, slope, sqrt(max(squares, 0) / (count - 2)), count)


cdef bint _has_outliers(const float *x, const float *used, const float *places, Py_ssize_t n, Line line) noexcept nogil:
    """Whether a bin that is used lies far above the line, any lies far below it, or the noise is far from white."""
    cdef float residual, limit = OUTLIER * line.rms
    cdef int n_far = 0
    cdef Py_ssize_t k
    for k in range(n):
        residual = x[k] - line.level - line.slope * places[k]
        n_far += (residual * used[k] > limit) | (residual < -limit)
    cdef float lagged = _dot(x, x + 1, used, n - BLOCK) - _dot(x, x, used, n - BLOCK)
    return n_far > 0 or -lagged < line.rms * line.rms * line.count / 3


cdef float _mark_typical(const float *x, const float *used, float *typical, float *scratch,
                         Py_ssize_t n) noexcept nogil:
    """Mark the used bins that lie near their median, and return the least value that is near it."""
    cdef Py_ssize_t k, count = 0
    cdef double steps = 0, n_steps = 0
    for k in range(n):
        scratch[count] = x[k]
        count += used[k] > 0
        if k and used[k] and used[k - 1]:
            steps, n_steps = steps + fabs(x[k] - x[k - 1]), n_steps + 1
    cdef float median = _median(scratch, count)
    for k in range(count):
        scratch[k] = fabsf(scratch[k] - median)
    # In data of few bits most samples may equal the median, so the steps between them set the least noise.
    cdef float reach = OUTLIER * max(_median(scratch, count) / 0.6745, 0.886 * steps / max(n_steps, 1))
    for k in range(n):
        typical[k] = used[k] if fabsf(x[k] - median) <= reach else 0
    return median - reach


cdef float _median(float *x, Py_ssize_t n) noexcept nogil:
    """Found by quickselect, which reorders the values."""
    cdef Py_ssize_t low = 0, high = n - 1, middle = n // 2, left, right
    cdef float pivot
    while low < high:
        pivot, left, right = x[middle], low, high
        while left <= right:
            while x[left] < pivot:
                left += 1
            while x[right] > pivot:
                right -= 1
            if left <= right:
                x[left], x[right] = x[right], x[left]
                left, right = left + 1, right - 1
        if right < middle:
            low = left
        if middle < left:
            high = right
    return x[middle]


cdef float _block_variance(const float *x, const float *used, Py_ssize_t n) noexcept nogil:
    """The variance of the sums of whole blocks, as a multiple of that of white noise; NaN if there are none."""
    cdef float total, count, squares = 0, n_blocks = 0
    cdef Py_ssize_t block, k
    for block in range(n // BLOCK):
        total = count = 0
        for k in range(block * BLOCK, (block + 1) * BLOCK):
            total, count = total + x[k], count + used[k]
        if count == BLOCK and total == total:
            squares, n_blocks = squares + total * total, n_blocks + 1
    return squares / n_blocks / BLOCK if n_blocks else NAN
