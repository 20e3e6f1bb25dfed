"""Shift channels and add them. NaN marks missing data. Shifts may be anything: what falls outside is left out."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) nogil

cdef enum:
    AHEAD = 8  # spectra: they lie too far apart for the processor to foresee them
    TILE = 16  # channels that are summed together: a line of the cache
    RUN = 256  # samples of them at a time

cdef int64_t FAR = 1LL << 60  # shifts beyond this could overflow, and reach no array
cdef double VAST = 1e12  # beyond this, a difference of running sums may have lost the noise


def bin_channels(const float[:, ::1] block, const int64_t[::1] starts, int64_t decimation, float[:, ::1] out):
    """Add block[t, c] to out[c, (t - starts[c]) // decimation]."""
    cdef Py_ssize_t n_times = block.shape[0], n_channels = block.shape[1]
    if starts.shape[0] != n_channels or out.shape[0] != n_channels:
        raise ValueError("the arrays differ in their number of channels")
    if not 0 < decimation <= FAR // (out.shape[1] + 1):
        raise ValueError("the decimation is out of range")
    cdef double[:, ::1] running = np.zeros((RUN + 1, TILE))
    cdef Py_ssize_t run, tile, first, count, channel, column
    cdef int64_t start, t, end, edge
    cdef double total
    cdef bint is_exact
    with nogil:
        for run in range((n_times + RUN - 1) // RUN):
            first = run * RUN
            count = min(n_times - first, RUN)
            for channel in range(n_channels):
                tile = channel % TILE
                if tile == 0:
                    _run_sums(&block[first, channel], n_channels, count, n_channels - channel, &running[0, 0])
                if not -FAR < starts[channel] < FAR:
                    continue
                start = starts[channel] - first
                is_exact = fabs(running[count, tile]) < VAST
                t = max(start, 0)
                end = min(start + decimation * out.shape[1], count)
                column = (t - start) // decimation
                while t < end:
                    edge = min(start + (column + 1) * decimation, end)
                    if is_exact:
                        total = running[edge, tile] - running[t, tile]
                    else:
                        total = _sum(&block[first + t, channel], n_channels, edge - t)
                    out[channel, column] += <float>total
                    t = edge
                    column += 1


cdef void _run_sums(
    const float *samples, Py_ssize_t stride, Py_ssize_t n_times, Py_ssize_t n_channels, double *running
) noexcept nogil:
    """Fill row t of `running` with the sums of the samples before t, in the first TILE channels at most."""
    cdef Py_ssize_t t, channel
    for t in range(n_times):
        prefetch(samples + min(AHEAD, n_times - 1 - t) * stride + min(n_channels, TILE) - 1)
        if n_channels >= TILE:  # a loop of fixed length is several times faster
            for channel in range(TILE):
                running[TILE + channel] = running[channel] + samples[channel]
        else:
            for channel in range(n_channels):
                running[TILE + channel] = running[channel] + samples[channel]
        samples += stride
        running += TILE


cdef inline double _sum(const float *samples, Py_ssize_t stride, Py_ssize_t count) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t t
    for t in range(count):
        total += samples[t * stride]
    return total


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
