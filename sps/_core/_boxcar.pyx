"""The inner loops of PRESTO's boxcar search. Each row of an array is a separate series or block."""

from libc.math cimport fabs, fabsf, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

cdef enum:  # These are PRESTO's, in bins.
    BLOCK = 1000  # the length that is detrended, and whose noise level is measured
    TRIMMED = 25  # A block's noise level ignores this many of its highest values, and as many of its lowest.
    CHUNK = 8000  # the length that is searched at a time
    CONTEXT = 96  # A chunk is convolved with this much of its neighbour on each side.
    WINDOW = 8192  # the length of PRESTO's FFT: a chunk and its context

cdef enum:  # These are sizes.
    REACH = 512  # half the widest boxcar allowed
    PADDED = WINDOW + 2 * REACH
    N_SUMS = 8  # partial sums are kept apart, so that the compiler can add them all in one vector
    STRIDE = 125  # This many bins are screened at once for a crossing of the threshold.


cdef float kth_largest(float* values, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Find the k-th largest value, counting from 0, by quickselect. Its partition has no branch to mispredict."""
    cdef Py_ssize_t i, above, equal
    cdef float pivot, value
    while True:
        pivot, above, equal = values[n // 2], 0, 0
        for i in range(n):
            value = values[i]
            values[i] = values[above]
            values[above] = value
            above += value > pivot
            equal += value == pivot
        if k < above:
            n = above
        elif k < above + equal or equal == 0:
            return pivot
        else:
            k -= above + equal
            values, n, equal = values + above, n - above, 0
            for i in range(n):
                values[equal] = values[i]
                equal += values[i] < pivot
            n = equal
            if k >= n:  # only NaNs are left
                return pivot


cdef void find_trim_levels(const float* block, float* low, float* high) noexcept nogil:
    """Set `low` and `high` to the lowest and the highest value that trimming keeps.

    They come in as the last block's. Only values beyond most of that level are ranked, unless those are too few.
    """
    cdef float outer[BLOCK + 1]
    cdef float above[BLOCK + 1]
    cdef float below[BLOCK + 1]
    cdef float guess = 0.83 * min(-low[0], high[0])
    cdef Py_ssize_t i, n = 0, n_above = 0, n_below = 0
    for i in range(BLOCK):
        outer[n] = block[i]
        n += fabsf(block[i]) > guess
    for i in range(n):
        above[n_above], below[n_below] = outer[i], -outer[i]
        n_above += outer[i] > 0
        n_below += outer[i] < 0
    if min(n_above, n_below) <= TRIMMED:
        n_above = n_below = BLOCK
        for i in range(BLOCK):
            above[i], below[i] = block[i], -block[i]
    low[0], high[0] = -kth_largest(below, n_below, TRIMMED), kth_largest(above, n_above, TRIMMED)


cdef void remove_line(float* block, const float* ramp) noexcept nogil:
    """Subtract the least-squares line. Sums are taken about the first value, so a high level costs no precision."""
    cdef float sums[N_SUMS]
    cdef float moments[N_SUMS]
    cdef float first = block[0], mean = 0, slope = 0
    cdef Py_ssize_t i, part
    for part in range(N_SUMS):
        sums[part] = moments[part] = 0
    for i in range(BLOCK // N_SUMS):
        for part in range(N_SUMS):
            sums[part] += block[i * N_SUMS + part] - first
            moments[part] += (block[i * N_SUMS + part] - first) * ramp[i * N_SUMS + part]
    for part in range(N_SUMS):
        mean += sums[part] / BLOCK
        slope += moments[part] * 12 / (BLOCK * (<double>BLOCK * BLOCK - 1))
    for i in range(BLOCK):
        block[i] = block[i] - first - (mean + slope * ramp[i])


cdef double trimmed_noise(const float* block, float low, float high) noexcept nogil:
    """Measure a block's standard deviation without its extremes: clip them, and take their squares off the sum."""
    cdef float clipped[BLOCK]
    cdef float sums[N_SUMS]
    cdef float value
    cdef double total = -TRIMMED * (<double>(low * low) + <double>(high * high))
    cdef Py_ssize_t i, part
    for i in range(BLOCK):
        value = block[i] if block[i] > low else low
        clipped[i] = value if value < high else high
    for part in range(N_SUMS):
        sums[part] = 0
    for i in range(BLOCK // N_SUMS):
        for part in range(N_SUMS):
            sums[part] += clipped[i * N_SUMS + part] * clipped[i * N_SUMS + part]
    for part in range(N_SUMS):
        total += sums[part]
    # PRESTO's factor makes up for what trimming takes from Gaussian noise.
    return 1.148 * sqrt(max(total, 0.0) / (BLOCK - 2 * TRIMMED))


def detrend(float[:, ::1] blocks, double[::1] noise):
    """Take a straight line off each block, in place, and measure what is left without its extremes."""
    if blocks.shape[1] != BLOCK or noise.shape[0] != blocks.shape[0]:
        raise ValueError("blocks and noise do not match")
    cdef float ramp[BLOCK]
    cdef float low = 0, high = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(BLOCK):
            ramp[i] = i - (BLOCK - 1) / 2.0
        for i in range(blocks.shape[0]):
            remove_line(&blocks[i, 0], ramp)
            find_trim_levels(&blocks[i, 0], &low, &high)
            noise[i] = trimmed_noise(&blocks[i, 0], low, high)


cdef double accumulate(
    const float* series, const float* gains, Py_ssize_t n, Py_ssize_t start, double* sums, float* float_sums
) noexcept nogil:
    """Fill in the running sums of a chunk and its context, wrapped round as in PRESTO's FFT.

    `float_sums` are the same in single precision, which is quicker to screen. Return how wrong they can be.
    """
    cdef float window[PADDED]
    cdef Py_ssize_t i, block, shift = REACH + CONTEXT - start
    cdef Py_ssize_t first = max(start - CONTEXT, 0), end = min(start + CHUNK + CONTEXT, n)
    cdef double total = 0, largest = 0
    for i in range(PADDED):
        window[i] = 0
    for block in range(first // BLOCK, (end - 1) // BLOCK + 1):
        for i in range(max(first, block * BLOCK), min(end, (block + 1) * BLOCK)):
            window[i + shift] = series[i] * gains[block]
    for i in range(REACH):
        window[i], window[REACH + WINDOW + i] = window[WINDOW + i], window[REACH + i]
    for i in range(0, PADDED, 2):
        sums[i], sums[i + 1] = total, total + window[i]
        total += <double>window[i] + window[i + 1]
        largest = max(largest, fabs(total))
    for i in range(PADDED):
        float_sums[i] = <float>sums[i]
    return 1e-3 + 1e-6 * largest


cdef inline bint any_above(const float* float_sums, int width, float level) noexcept nogil:
    """Tell if any boxcar of one stride exceeds `level`. Three more are tested, to fill whole vectors."""
    cdef int found = 0
    cdef Py_ssize_t i
    for i in range(STRIDE + 3):
        found |= -(float_sums[i + width] - float_sums[i] > level)
    return found != 0


cdef Py_ssize_t find_peaks(
    const double* sums, const float* float_sums, double error, Py_ssize_t n, int width, double threshold,
    int32_t* crossings, int32_t* peaks
) noexcept nogil:
    """List the bins at which one boxcar crosses the threshold, and the peaks among them. Return the number of peaks.

    This is PRESTO's first pruning: of two crossings within half a width, the weaker goes.
    """
    cdef double level = threshold * sqrt(width), value, best = 0
    cdef Py_ssize_t stride, i, n_crossings = 0, n_peaks = 0
    for stride in range(n // STRIDE):
        if not any_above(float_sums + stride * STRIDE, width, level - error):
            continue
        for i in range(stride * STRIDE, (stride + 1) * STRIDE):
            value = sums[i + width] - sums[i]
            if value > level:
                crossings[n_crossings] = i
                n_crossings += 1
                if n_peaks == 0 or i - peaks[n_peaks - 1] > width // 2:
                    n_peaks += 1
                elif value < best:
                    continue
                peaks[n_peaks - 1], best = i, value
    return n_peaks


def find_crossings(
    const float[:, ::1] series, const float[:, ::1] gains, Py_ssize_t n_searched, const int32_t[::1] widths,
    double threshold, int64_t[:, ::1] places, double[::1] snrs
):
    """Fill in the row, bin and width, and the S/N, of events. Returns their number, even if not all fit.

    `gains` scales each block to unit noise, and is zero for a bad one.
    """
    if n_searched % BLOCK or not 0 <= n_searched <= min(series.shape[1], gains.shape[1] * BLOCK):
        raise ValueError("only whole blocks can be searched")
    if gains.shape[0] != series.shape[0] or places.shape[0] != snrs.shape[0] or places.shape[1] != 3:
        raise ValueError("the arrays do not match")
    cdef double sums[PADDED]
    cdef float float_sums[PADDED]
    cdef int32_t crossings[CHUNK]
    cdef int32_t peaks[CHUNK]
    cdef Py_ssize_t row, chunk, start, j, k, first, n_peaks, count = 0
    cdef int width
    cdef double error
    for j in range(widths.shape[0]):
        if not 1 <= widths[j] <= 2 * REACH:
            raise ValueError("a boxcar is out of range")
    with nogil:
        for row in range(series.shape[0]):
            for chunk in range((n_searched + CHUNK - 1) // CHUNK):
                start = chunk * CHUNK
                error = accumulate(&series[row, 0], &gains[row, 0], n_searched, start, sums, float_sums)
                for j in range(widths.shape[0]):
                    width = widths[j]
                    first = REACH + CONTEXT - width // 2
                    n_peaks = find_peaks(
                        sums + first, float_sums + first, error, min(<Py_ssize_t>CHUNK, n_searched - start), width,
                        threshold, crossings, peaks
                    )
                    for k in range(n_peaks):
                        # PRESTO looks up the block of the k-th crossing, not that of the k-th survivor.
                        if gains[row, (start + crossings[k]) // BLOCK] == 0:
                            continue
                        if count < snrs.shape[0]:
                            places[count, 0], places[count, 1], places[count, 2] = row, start + peaks[k], width
                            snrs[count] = (sums[first + peaks[k] + width] - sums[first + peaks[k]]) / sqrt(width)
                        count += 1
    return count


def prune(const int64_t[:, ::1] places, const double[::1] snrs, int reach, uint8_t[::1] marked):
    """Mark the weaker of events that overlap, as PRESTO's second pruning does. They come sorted by row and bin."""
    if not places.shape[0] == snrs.shape[0] == marked.shape[0] or places.shape[1] != 3:
        raise ValueError("the arrays do not match")
    cdef Py_ssize_t a, b
    cdef int64_t gap
    with nogil:
        for a in range(snrs.shape[0]):
            if marked[a]:
                continue
            for b in range(a + 1, snrs.shape[0]):
                gap = places[b, 1] - places[a, 1]
                if gap > reach or places[b, 0] != places[a, 0]:
                    break
                if not marked[b] and gap <= max(places[a, 2] // 2, places[b, 2] // 2, 1):
                    marked[b if snrs[a] > snrs[b] else a] = True
