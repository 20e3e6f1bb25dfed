"""Take some channels out of packed spectra of up to 8 bits, touching only the bytes that hold them."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy


cdef extern from "_mapped.h" nogil:
    void start_watching()
    void stop_watching()
    bint survives(void (*work)(void *) noexcept nogil, void *job)


cdef extern from "_scaling.h" nogil:
    void add_scaled(const uint8_t *values, int sign, const float *scales, const float *so_far, float *sums, int n)
    void round_down(const float *sums, const float *dither, uint8_t *out, int n)


cdef extern from * nogil:
    uint64_t __builtin_bswap64(uint64_t)
    void __builtin_prefetch(const void *)

cdef enum:
    AHEAD = 16  # spectra. The processor does not foresee steps as long as a spectrum.

ctypedef struct Job:
    const uint8_t *source
    const uint8_t *table
    const int64_t *picks
    const float *factors
    const float *dither
    uint8_t *scratch
    float *sums
    char *out
    Py_ssize_t first, count, stride, n_channels, n_summed, n, low, span, direction, n_starts
    uint32_t time
    int shift, sign
    bint is_float

ctypedef fused sample:
    uint8_t
    float


def unpack(const uint8_t[::1] source, Py_ssize_t first, Py_ssize_t stride, Py_ssize_t n_channels,
           const int64_t[::1] picks, const uint8_t[:, ::1] table, int sign, const float[:, ::1] factors,
           const float[::1] dither, int64_t time, sample[:, ::1] out):
    """Fill (time, pick) from spectra that begin at the sample `first` of `source`, and are `stride` samples apart.

    `table` gives the samples in each value of a byte, and `sign` is the value of their sign bit, or 0. `factors` has a
    row of scales for each polarisation that is summed, and then a row of offsets. Without it, bytes are only copied.
    Scaled bytes are rounded down after a part of `dither` is added, which is chosen by each spectrum's `time`.
    Returns False if the source is a mapped file that could not be read.
    """
    cdef Job job
    cdef Py_ssize_t c, high, n = picks.shape[0], per_byte = table.shape[1]
    if not n or not out.shape[0]:
        return True
    if out.shape[1] != n or table.shape[0] != 256 or per_byte not in (1, 2, 4, 8):
        raise ValueError("the arrays do not fit each other")
    job.factors, job.dither, job.n_summed, job.is_float = NULL, NULL, 1, sample is float
    if factors is not None:
        if factors.shape[0] < 2 or factors.shape[1] != n:
            raise ValueError("the factors do not fit the channels")
        job.factors, job.n_summed = &factors[0, 0], factors.shape[0] - 1
        if not job.is_float:
            if dither is None or dither.shape[0] <= n:
                raise ValueError("the dither is too short")
            job.dither, job.n_starts = &dither[0], dither.shape[0] - n
    elif job.is_float:
        raise ValueError("floats need factors")

    job.low = high = picks[0]
    job.direction = -1 if picks[n - 1] < picks[0] else 1
    for c in range(1, n):
        job.low, high = min(job.low, picks[c]), max(high, picks[c])
        if picks[c] - picks[c - 1] != job.direction:
            job.direction = 0
    cdef Py_ssize_t last = first + (out.shape[0] - 1) * stride + (job.n_summed - 1) * n_channels + high
    if min(first, stride, n_channels, job.low) < 0 or last >= source.shape[0] * per_byte:
        raise ValueError("the spectra lie outside the source")

    job.span = high + 1 - job.low
    cdef float[::1] scratch = np.empty(n + (n + job.span) // 4 + 8, np.float32)
    job.sums, job.scratch = &scratch[0], <uint8_t *>&scratch[n]
    job.source, job.table, job.picks, job.out = &source[0], &table[0, 0], &picks[0], <char *>&out[0, 0]
    job.first, job.count, job.stride, job.n_channels, job.n = first, out.shape[0], stride, n_channels, n
    job.shift, job.sign, job.time = (per_byte > 1) + (per_byte > 2) + (per_byte > 4), sign, <uint32_t>time
    cdef bint is_whole
    start_watching()
    with nogil:
        is_whole = survives(_unpack_spectra, &job)
    stop_watching()
    return is_whole


cdef void _unpack_spectra(void *pointer) noexcept nogil:
    cdef Job *job = <Job *>pointer
    cdef Py_ssize_t t, polarisation, place, n = job.n
    cdef const uint8_t *values
    cdef const float *so_far
    cdef uint8_t *row
    cdef float *sums
    for t in range(job.count):
        place = job.first + t * job.stride + job.low
        row = <uint8_t *>job.out + t * n
        if not job.factors:
            values = _picked(job, place, row)
            if values != row:
                memcpy(row, values, n)
            continue
        sums = <float *>job.out + t * n if job.is_float else job.sums
        so_far = job.factors + job.n_summed * n
        for polarisation in range(job.n_summed):
            values = _picked(job, place + polarisation * job.n_channels, job.scratch)
            add_scaled(values, job.sign, job.factors + polarisation * n, so_far, sums, n)
            so_far = sums
        if not job.is_float:
            round_down(sums, job.dither + _scrambled(job.time + <uint32_t>t) % job.n_starts, row, n)


cdef inline const uint8_t *_picked(const Job *job, Py_ssize_t place, uint8_t *room) noexcept nogil:
    """Return one polarisation's wanted samples in order. They are put in `room` if they have to be moved."""
    cdef const uint8_t *values = job.source + (place >> job.shift)
    cdef const uint8_t *ahead = values + (AHEAD * job.stride >> job.shift)
    cdef uint8_t *spread = job.scratch + job.n
    cdef Py_ssize_t c, n = job.n, skipped = place & ((1 << job.shift) - 1)
    cdef Py_ssize_t n_bytes = ((skipped + job.span - 1) >> job.shift) + 1
    cdef uint64_t eight
    for c in range(0, min(n_bytes, 256) + 63, 64):
        __builtin_prefetch(ahead + c)
    if job.shift:
        # Each call has a constant size, so that a byte's samples are moved as one integer.
        if job.shift == 1:
            _spread(values, n_bytes, job.table, 2, spread)
        elif job.shift == 2:
            _spread(values, n_bytes, job.table, 4, spread)
        else:
            _spread(values, n_bytes, job.table, 8, spread)
        values = spread + skipped
    if job.direction == 1:
        return values
    cdef Py_ssize_t turned = n - n % 8 if job.direction == -1 else 0
    for c in range(turned // 8):
        memcpy(&eight, values + n - 8 - 8 * c, 8)
        eight = __builtin_bswap64(eight)
        memcpy(room + 8 * c, &eight, 8)
    for c in range(turned, n):
        room[c] = values[job.picks[c] - job.low]
    return room


cdef inline void _spread(const uint8_t *packed, Py_ssize_t n_bytes, const uint8_t *table, Py_ssize_t per_byte,
                         uint8_t *out) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n_bytes):
        memcpy(out + k * per_byte, table + packed[k] * per_byte, per_byte)


cdef inline uint32_t _scrambled(uint32_t number) noexcept nogil:
    number *= 2654435761U
    return ((number ^ (number >> 15)) * 2654435761U) >> 8
