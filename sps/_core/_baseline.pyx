"""Bring samples to unit noise, less what lies under them in time or across the band. NaN marks missing data."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, fabsf, isfinite, sqrt
from libc.stdint cimport int64_t

cdef enum:
    LANES = 16  # sums that are kept apart, so that the compiler may add them as vectors
    FEW_LANES = 8  # the same, where there are more kinds of sum
    RUN = 256  # values, the squares of whose places add up exactly in single precision

cdef int64_t FAR = 1LL << 60  # places beyond this could overflow, and reach no array
cdef double CLIP = 3.5  # standard deviations
cdef double CLIPPED_SPREAD = 0.99694  # of unit Gaussian noise, within CLIP
cdef int MOST_ROUNDS = 5
# In samples' worth: enough to carry a baseline across a gap, and too little to bend it elsewhere.
cdef double STIFFNESS = 0.01
cdef float HIGHEST = 1e9  # standard deviations, beyond which a value is damage

ctypedef fused real:
    float
    double

ctypedef struct Row:
    const float *values
    int64_t skip, resume, length  # values skip:resume do not count

ctypedef struct Moments:
    double count, places, squares, total, moment  # `squares` are of the places; `moment` is of value times place

# A knot's row in the normal equations of a broken line.
ctypedef struct Knot:
    double own, shared, height  # `shared` is with the next knot


def measure_noise(const float[:, ::1] rows, const int64_t[::1] skip_from, int64_t n_skipped, double[:, ::1] out):
    """Fill out[r] with a row's mean and deviation, both without outliers, and its rms about that mean with them.

    The `n_skipped` values from skip_from[r] on are left out. A row with under two values gives NaN.
    """
    if skip_from.shape[0] != rows.shape[0] or out.shape[0] != rows.shape[0] or out.shape[1] != 3:
        raise ValueError("the arrays differ in shape")
    cdef Py_ssize_t r, length = rows.shape[1]
    with nogil:
        for r in range(rows.shape[0]):
            _measure(_row(&rows[r, 0] if length else NULL, length, skip_from[r], n_skipped), &out[r, 0])


def subtract_baseline(float[:, ::1] rows, const int64_t[::1] skip_from, int64_t n_skipped, Py_ssize_t n_pieces,
                      float[::1] levels):
    """Subtract from each row the best line of so many equal, straight pieces, and fill in the row's former level.

    Outliers, and the values that `measure_noise` leaves out, do not count.
    """
    if not skip_from.shape[0] == levels.shape[0] == rows.shape[0]:
        raise ValueError("the arrays differ in shape")
    if not 0 < n_pieces <= rows.shape[1]:
        raise ValueError("the rows are too short for so many pieces")
    cdef double[:, ::1] room = np.empty((n_pieces + 1, 3))
    cdef Knot *knots = <Knot *>&room[0, 0]
    cdef double noise[3]
    cdef Py_ssize_t r
    cdef Row row
    with nogil:
        for r in range(rows.shape[0]):
            row = _row(&rows[r, 0], rows.shape[1], skip_from[r], n_skipped)
            _measure(row, noise)
            levels[r] = <float>noise[0]
            _fit_line(row, levels[r], <float>(CLIP * noise[1]), knots, n_pieces)
            _subtract_line(&rows[r, 0], row.length, levels[r], knots, n_pieces)


def scale_rows(float[:, ::1] rows, const float[::1] levels, const float[::1] scales, float[:, ::1] counts):
    """Take each row's level off and divide by its scale. `counts` gets 1, or both get 0 where that gives no number."""
    if not levels.shape[0] == scales.shape[0] == counts.shape[0] == rows.shape[0] or counts.shape[1] != rows.shape[1]:
        raise ValueError("the arrays differ in shape")
    cdef Py_ssize_t r, t
    cdef float value, level, scale, highest = HIGHEST
    with nogil:
        for r in range(rows.shape[0]):
            level, scale = levels[r], scales[r]
            for t in range(rows.shape[1]):
                value = (rows[r, t] - level) / scale
                counts[r, t] = <float>(fabsf(value) < highest)
                rows[r, t] = value if fabsf(value) < highest else 0


def measure_shared(const float[:, ::1] spectra, const float[::1] levels, const float[::1] scales,
                   const float[::1] shares, float[::1] shared):
    """Fill in each spectrum's sum of (value - level) / scale, over the sum of `shares`, where that is a number."""
    cdef Py_ssize_t n = spectra.shape[1], t, first, lane
    if not (levels.shape[0] == scales.shape[0] == shares.shape[0] == n and shared.shape[0] == spectra.shape[0]):
        raise ValueError("the arrays differ in shape")
    cdef float totals[LANES]
    cdef float weights[LANES]
    cdef float value, share, total, weight
    with nogil:
        for t in range(spectra.shape[0]):
            for lane in range(LANES):
                totals[lane] = weights[lane] = 0
            first = 0
            while first < n:
                for lane in range(min(n - first, LANES)):
                    value = (spectra[t, first + lane] - levels[first + lane]) / scales[first + lane]
                    share = shares[first + lane]
                    totals[lane] += value if fabsf(value) < <float>INFINITY else 0
                    weights[lane] += share if fabsf(value) < <float>INFINITY else 0
                first += LANES
            total = weight = 0
            for lane in range(LANES):
                total += totals[lane]
                weight += weights[lane]
            shared[t] = total / weight


cdef inline Row _row(const float *values, int64_t length, int64_t skip_from, int64_t n_skipped) noexcept nogil:
    cdef int64_t skip = min(max(skip_from, -FAR), FAR)
    cdef int64_t resume = skip + min(max(n_skipped, 0), FAR)
    return Row(values, min(max(skip, 0), length), min(max(resume, 0), length), length)


cdef void _measure(Row row, double *out) noexcept nogil:
    cdef double sums[3]
    cdef double mean = 0, limit = INFINITY, spread = NAN, full_mean = NAN, full_spread = NAN, n_before = -1
    cdef int turn
    if row.length and isfinite(row.values[0]):
        mean = row.values[0]
    for turn in range(MOST_ROUNDS):
        mean = _sum_deviations(row, mean, limit, sums)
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


cdef double _sum_deviations(Row row, double mean, double limit, double *sums) noexcept nogil:
    """The count, sum and sum of squares of the deviations under a limit. Returns the mean that they are taken from."""
    # Single precision is twice as fast, and enough unless the values are vast, tiny, or far from the mean.
    sums[0] = sums[1] = sums[2] = 0
    _add_within(row.values, 0, row.skip, <float>mean, <float>limit, sums)
    _add_within(row.values, row.resume, row.length, <float>mean, <float>limit, sums)
    if 1e-20 < sums[2] < 1e30 and sums[1] * sums[1] < 0.9 * sums[0] * sums[2] and limit > 1e-3 * fabs(mean):
        return <float>mean
    if limit == INFINITY:  # the mean was only the first value, which may be an outlier
        mean = 0
    sums[0] = sums[1] = sums[2] = 0
    _add_within(row.values, 0, row.skip, mean, limit, sums)
    _add_within(row.values, row.resume, row.length, mean, limit, sums)
    return mean


cdef void _add_within(const float *values, int64_t begin, int64_t end, real mean, real limit,
                      double *sums) noexcept nogil:
    cdef real counts[LANES]
    cdef real totals[LANES]
    cdef real squares[LANES]
    cdef real deviation, size, one = 1, zero = 0
    cdef Py_ssize_t lane
    for lane in range(LANES):
        counts[lane] = totals[lane] = squares[lane] = 0
    while begin < end:
        for lane in range(min(end - begin, LANES)):
            deviation = values[begin + lane] - mean
            if real is float:
                size = fabsf(deviation)
            else:
                size = fabs(deviation)
            deviation = deviation if size < limit else zero
            counts[lane] += one if size < limit else zero
            totals[lane] += deviation
            squares[lane] += deviation * deviation
        begin += LANES
    for lane in range(LANES):
        sums[0] += counts[lane]
        sums[1] += totals[lane]
        sums[2] += squares[lane]


cdef inline int64_t _start_of(Py_ssize_t piece, Py_ssize_t n_pieces, int64_t length) noexcept nogil:
    """The first value of a piece. The outermost knots lie on a row's first value and on its last."""
    return length if piece == n_pieces else (piece * (length - 1) + n_pieces - 1) // n_pieces


cdef void _add_moments(
    const float *values, int64_t begin, int64_t end, int64_t origin, float level, float limit, Moments *sums
) noexcept nogil:
    """Add the values that are within a limit of a level, with their places counted from `origin`."""
    cdef float counts[FEW_LANES]
    cdef float places[FEW_LANES]
    cdef float squares[FEW_LANES]
    cdef float totals[FEW_LANES]
    cdef float moments[FEW_LANES]
    cdef float value, counted, place, one = 1, zero = 0
    cdef Moments run
    cdef int lane, first, size
    cdef double offset
    while begin < end:
        size, offset = <int>min(end - begin, <int64_t>RUN), begin - origin
        for lane in range(FEW_LANES):
            counts[lane] = places[lane] = squares[lane] = totals[lane] = moments[lane] = 0
        first = 0
        while first < size:
            for lane in range(min(size - first, <int>FEW_LANES)):
                value, place = values[begin + first + lane] - level, <float>(first + lane)
                counted = one if fabsf(value) < limit else zero
                value = value if fabsf(value) < limit else zero
                counts[lane] += counted
                places[lane] += counted * place
                squares[lane] += counted * place * place
                totals[lane] += value
                moments[lane] += value * place
            first += FEW_LANES
        run = Moments(0, 0, 0, 0, 0)
        for lane in range(FEW_LANES):
            run = Moments(run.count + counts[lane], run.places + places[lane], run.squares + squares[lane],
                          run.total + totals[lane], run.moment + moments[lane])
        sums.count += run.count
        sums.places += run.places + offset * run.count
        sums.squares += run.squares + offset * (2 * run.places + offset * run.count)
        sums.total += run.total
        sums.moment += run.moment + offset * run.total
        begin += size


cdef void _fit_line(Row row, float level, float limit, Knot *knots, Py_ssize_t n_pieces) noexcept nogil:
    """Fill in the knots' heights above `level`, by least squares."""
    cdef double per_value = n_pieces / <double>max(row.length - 1, 1)
    cdef double along, count, sum_along, sum_squares, total, moment, factor
    cdef Py_ssize_t piece
    cdef int64_t start, stop
    cdef Moments sums
    knots[0] = Knot(1e-4 * STIFFNESS, 0, 0)
    for piece in range(n_pieces):
        start, stop = _start_of(piece, n_pieces, row.length), _start_of(piece + 1, n_pieces, row.length)
        sums = Moments(0, 0, 0, 0, 0)
        _add_moments(row.values, start, min(stop, row.skip), start, level, limit, &sums)
        _add_moments(row.values, max(start, row.resume), stop, start, level, limit, &sums)
        # From places to the share of the way along the piece.
        along, count, total = start * per_value - piece, sums.count, sums.total
        sum_along = per_value * sums.places + along * count
        sum_squares = per_value * per_value * sums.squares + along * (2 * per_value * sums.places + along * count)
        moment = per_value * sums.moment + along * total
        knots[piece].own += count - 2 * sum_along + sum_squares + STIFFNESS
        knots[piece].shared = sum_along - sum_squares - STIFFNESS
        knots[piece].height += total - moment
        # The equations are tridiagonal, so each knot is eliminated from the next as it comes.
        factor = knots[piece].shared / knots[piece].own
        knots[piece + 1].own = sum_squares + (1 + 1e-4) * STIFFNESS - factor * knots[piece].shared
        knots[piece + 1].height = moment - factor * knots[piece].height
    knots[n_pieces].height /= knots[n_pieces].own
    for piece in range(n_pieces - 1, -1, -1):
        knots[piece].height = (knots[piece].height - knots[piece].shared * knots[piece + 1].height) / knots[piece].own


cdef void _subtract_line(
    float *values, int64_t length, float level, const Knot *knots, Py_ssize_t n_pieces
) noexcept nogil:
    cdef double per_value = n_pieces / <double>max(length - 1, 1), rise
    cdef float at_start, slope
    cdef Py_ssize_t piece
    cdef int64_t start
    cdef int t
    for piece in range(n_pieces):
        start = _start_of(piece, n_pieces, length)
        rise = knots[piece + 1].height - knots[piece].height
        at_start, slope = <float>(knots[piece].height + rise * (start * per_value - piece)), <float>(rise * per_value)
        for t in range(<int>(_start_of(piece + 1, n_pieces, length) - start)):
            values[start + t] = values[start + t] - level - (at_start + slope * t)
