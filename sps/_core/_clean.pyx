"""The passes that cleaning makes over every sample. A cell is 32 samples of one channel."""

from libc.stdint cimport int16_t, int64_t, uint8_t


cdef extern from "_cells.h" nogil:
    enum: CELL

    ctypedef struct Channel:
        const void *data
        const uint8_t *live
        Py_ssize_t stride, n_cells
        float level, slope, gain

    bint has_avx2()
    void measure(bint avx2, bint is_byte, const void *data, Py_ssize_t n, float *mean, float *variance)
    void quantise(bint avx2, bint is_byte, const Channel *channel, const float *dither, int16_t *out)
    void halve(bint avx2, int16_t *out, const int16_t *x, Py_ssize_t n_out)
    void turn_tile(uint8_t *out, Py_ssize_t out_stride, const uint8_t *x, Py_ssize_t stride)

cdef enum:
    MOST_OUTPUTS = 16

ctypedef fused sample:
    uint8_t
    float


def measure_cells(const sample[:, ::1] spectra, sample[:, ::1] rows, float[:, ::1] means, float[:, ::1] variances,
                  bint vectors):
    """Turn (time, channel) spectra into rows along time, and fill the (cell, channel) means and variances."""
    cdef Py_ssize_t n_times = spectra.shape[0], n = spectra.shape[1], length = rows.shape[1]
    cdef Py_ssize_t cell, first, tile, tiled = 0, t, c
    if not n or n_times % (2 * CELL) or rows.shape[0] != n or length < n_times:
        raise ValueError("the rows do not fit the spectra")
    if not (means.shape[0] == variances.shape[0] == n_times // CELL and means.shape[1] == variances.shape[1] == n):
        raise ValueError("the cells do not fit the spectra")
    cdef bint avx2 = vectors and has_avx2()
    with nogil:
        for cell in range(n_times // CELL):
            measure(avx2, sample is uint8_t, &spectra[cell * CELL, 0], n, &means[cell, 0], &variances[cell, 0])
            if cell % 2 == 0:
                continue
            # Two cells at a time, which are still in the cache, and fill a line of it.
            first = (cell - 1) * CELL
            if sample is uint8_t:
                tiled = n - n % 16
                for c in range(0, tiled, 16):
                    for tile in range(4):
                        turn_tile(&rows[c, first + 16 * tile], length, &spectra[first + 16 * tile, c], n)
            for c in range(tiled, n):
                for t in range(first, first + 2 * CELL):
                    rows[c, t] = spectra[t, c]


def quantise_rows(const sample[:, ::1] rows, const uint8_t[:, ::1] live, const float[:, ::1] scales,
                  const float[::1] dither, const int64_t[::1] dither_starts, list outputs, bint vectors):
    """Normalise each channel's `live` cells, and round them. `scales` holds the baselines, their slopes, and the gains.

    The first of the `outputs` takes the rows whole. Each further one takes them downsampled by two again, with the
    same level of noise. An output may be some columns of a wider array.
    """
    cdef Py_ssize_t c, level, n = rows.shape[0], n_times = live.shape[0] * CELL, n_outputs = len(outputs)
    if not (live.shape[1] == scales.shape[1] == dither_starts.shape[0] == n and scales.shape[0] == 3):
        raise ValueError("the arrays differ in their number of channels")
    if not (0 < n_times <= rows.shape[1] and 0 < n_outputs <= MOST_OUTPUTS):
        raise ValueError("the arrays do not fit the rows")
    cdef int16_t[:, :] output
    cdef int16_t *out[MOST_OUTPUTS]
    cdef Py_ssize_t strides[MOST_OUTPUTS]
    for level, output in enumerate(outputs):
        if output.shape[0] != n or output.shape[1] << level != n_times or output.strides[1] != 2:
            raise ValueError("an output does not fit the rows")
        out[level], strides[level] = &output[0, 0], output.strides[0] // 2
    for c in range(n):
        if not 0 <= dither_starts[c] <= dither.shape[0] - n_times:
            raise ValueError("the dither is too short")
    cdef bint avx2 = vectors and has_avx2()
    cdef Channel channel
    with nogil:
        for c in range(n):
            channel = Channel(&rows[c, 0], &live[0, c], n, live.shape[0], scales[0, c], scales[1, c], scales[2, c])
            quantise(avx2, sample is uint8_t, &channel, &dither[dither_starts[c]], out[0] + c * strides[0])
            for level in range(1, n_outputs):  # while the row is in the cache
                halve(avx2, out[level] + c * strides[level], out[level - 1] + c * strides[level - 1], n_times >> level)
