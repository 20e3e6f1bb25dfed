"""Shift channels and add them. NaN marks missing data. Shifts may be anything: what falls outside is left out."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t, uint16_t
from libc.string cimport memcpy, memset


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) nogil

cdef enum:
    AHEAD = 8  # spectra: they lie too far apart for the processor to foresee them
    RUN = 256  # spectra that are summed at a time. So many bytes fit in 16 bits.
    LINE = 64  # bytes of a spectrum that are summed together: a line of the cache

ctypedef fused sample:
    uint8_t
    float

ctypedef fused running_sum:
    uint16_t
    double

cdef int64_t FAR = 1LL << 60  # shifts beyond this could overflow, and reach no array
cdef double VAST = 1e12  # beyond this, a difference of running sums may have lost the noise


def bin_channels(const sample[:, :] block, const int64_t[::1] starts, int64_t decimation, float[:, ::1] out):
    """Add block[t, c] to out[c, (t - starts[c]) // decimation]. The block may be some columns of a wider array."""
    cdef Py_ssize_t n_times = block.shape[0], n_channels = block.shape[1]
    if starts.shape[0] != n_channels or out.shape[0] != n_channels:
        raise ValueError("the arrays differ in their number of channels")
    if not 0 < decimation <= FAR // (out.shape[1] + 1):
        raise ValueError("the decimation is out of range")
    if n_channels > 1 and block.strides[1] != sizeof(sample):
        raise ValueError("the channels are not adjacent")
    cdef double[::1] room = np.zeros((RUN + 1) * LINE // 4)
    cdef Py_ssize_t tile = LINE // sizeof(sample), stride = block.strides[0] // <Py_ssize_t>sizeof(sample)
    cdef Py_ssize_t run, first, count, channel, summed, column, line, reach = RUN // decimation + 16
    cdef int64_t start, end
    with nogil:
        for run in range((n_times + RUN - 1) // RUN):
            first = run * RUN
            count = min(n_times - first, RUN)
            summed = -tile  # the first channel that has running sums
            for channel in range(n_channels):
                if not -FAR < starts[channel] < FAR:
                    continue
                start = starts[channel] - first
                end = min(start + decimation * out.shape[1], count)
                if max(start, 0) >= end:
                    continue
                # Each channel has a few bins in this run, far from the next channel's, but at about the same column.
                column = max(-start, 0) // decimation
                for line in range(column, min(column + reach, out.shape[1]), 16):
                    prefetch(&out[min(channel + 4, n_channels - 1), line])
                if channel >= summed + tile:
                    summed = channel
                    if sample is float:
                        _run_sums(&block[first, channel], stride, count, n_channels - channel, &room[0])
                    else:
                        _run_sums(&block[first, channel], stride, count, n_channels - channel, <uint16_t *>&room[0])
                if sample is uint8_t:
                    _add_bins(<uint16_t *>&room[0] + channel - summed, tile, start, end, decimation, &out[channel, 0])
                elif fabs(room[count * tile + channel - summed]) < VAST:
                    _add_bins(&room[channel - summed], tile, start, end, decimation, &out[channel, 0])
                else:
                    _add_one_by_one(&block[first, channel], stride, start, end, decimation, &out[channel, 0])


cdef void _run_sums(
    const sample *samples, Py_ssize_t stride, Py_ssize_t n_times, Py_ssize_t n_channels, running_sum *running
) noexcept nogil:
    """Fill row t of `running` with the sums of the samples before t, in one line's channels at most."""
    cdef Py_ssize_t t, channel, tile = LINE // sizeof(sample)
    cdef sample line[LINE]
    memset(line, 0, LINE)
    for t in range(n_times):
        prefetch(samples + min(AHEAD, n_times - 1 - t) * stride + min(n_channels, tile) - 1)
        # Copies and loops of a fixed length are several times faster.
        if n_channels >= tile:
            memcpy(line, samples, LINE)
        else:
            memcpy(line, samples, n_channels * sizeof(sample))
        for channel in range(tile):
            running[tile + channel] = <running_sum>(running[channel] + line[channel])
        samples += stride
        running += tile


cdef inline void _add_bins(
    const running_sum *running, Py_ssize_t stride, int64_t start, int64_t end, int64_t decimation, float *bins
) noexcept nogil:
    """Add a channel's samples 0:end to its bins, the first of which begins at `start`."""
    cdef int64_t column = max(-start, 0) // decimation, edge = start + (column + 1) * decimation
    cdef running_sum before = running[max(start, 0) * stride], after
    while edge < end:
        after = running[edge * stride]
        bins[column] += <float>(after - before)
        before = after
        edge += decimation
        column += 1
    bins[column] += <float>(running[end * stride] - before)


cdef void _add_one_by_one(
    const float *samples, Py_ssize_t stride, int64_t start, int64_t end, int64_t decimation, float *bins
) noexcept nogil:
    """The same without running sums, which NaN or a vast sample would spoil from there on."""
    cdef int64_t t = max(start, 0), column = (t - start) // decimation
    cdef double total
    while t < end:
        total = 0
        while t < min(start + (column + 1) * decimation, end):
            total += samples[t * stride]
            t += 1
        bins[column] += <float>total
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
