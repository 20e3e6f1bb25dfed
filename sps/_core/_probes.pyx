"""Measure the noise of a few dedispersed trials, through the same filter as the boxcars."""

from libc.math cimport sqrtf
from libc.stdint cimport int16_t, int32_t, int64_t, uint32_t

from sps._core._tree cimport MOST_LEVELS, TAIL, Trials


cdef extern from "_flanks.h" nogil:
    enum: N_FLANK
    float flank_median(const float *x)

cdef enum:
    MOST_SAMPLES = 512  # of an octave in a block. More would add time, and no precision that matters.


def count_troughs(Trials trials not None, const int64_t[::1] probes, int16_t[:, :, :, ::1] tails,
                  const float[:, :, ::1] shallowest, int32_t[:, :, :, ::1] counts):
    """By probe, band and octave of width, count the boxcars that lie far below their flanks. No burst goes there.

    The first of the `counts` takes all the boxcars, the second those that are deeper than the `shallowest`, and each
    further one those that are deeper by a root of two again.
    """
    cdef int n_bands = trials.stream.bands.shape[0], n_octaves = tails.shape[2], band, octave
    cdef Py_ssize_t i
    for i in range(3):
        if not tails.shape[i] == shallowest.shape[i] == counts.shape[i] == (probes.shape[0], n_bands, n_octaves)[i]:
            raise ValueError("the arrays do not fit each other")
    if not (0 < n_octaves <= MOST_LEVELS and tails.shape[3] == TAIL and counts.shape[3]):
        raise ValueError("the arrays do not fit each other")
    for i in range(probes.shape[0]):
        if not 0 <= probes[i] < trials.stream.n_trials:
            raise ValueError("there is no such trial")
    with nogil:
        for i in range(probes.shape[0]):
            for band in range(n_bands):
                trials.sum_band(probes[i], band)
                for octave in range(trials.make_levels(&tails[i, band, 0, 0], n_octaves)):
                    _count(trials.levels[octave] - 2 * N_FLANK, min(trials.lengths[octave], MOST_SAMPLES),
                           shallowest[i, band, octave], &counts[i, band, octave, 0], counts.shape[3])


cdef void _count(const int16_t *x, int n, float depth, int32_t *counts, int n_counts) noexcept nogil:
    """Count among the n samples that follow the first flank of x."""
    cdef float samples[MOST_SAMPLES + 2 * N_FLANK]
    cdef float flanks[MOST_SAMPLES + N_FLANK + 1]
    cdef float heights[MOST_SAMPLES]
    cdef float level, rim, dither, is_inside, limit = -depth
    cdef const float *near
    cdef int t, i, count = 0
    for t in range(n + 2 * N_FLANK):
        samples[t] = x[t]
    for t in range(n + N_FLANK + 1):
        flanks[t] = flank_median(&samples[t])
    for t in range(n):
        # Where there are no data a series is exactly zero. To skip the noise that happens to be so biases nothing.
        is_inside = samples[t] * samples[t + 2 * N_FLANK] != 0
        level = (flanks[t] + flanks[t + N_FLANK + 1]) / 2
        dither = <int32_t>(<uint32_t>t * 2654435769U) * <float>(1 / 4294967296.0)  # The samples are whole numbers.
        near = &samples[t + N_FLANK - 2]
        # A trough must rise halfway on both sides, as a boxcar must fall. The floor between bright pulses does not.
        rim = min(max(near[0], near[1]), max(near[3], near[4]))
        heights[t] = is_inside * (max(near[2] - level, 2 * (near[2] - rim)) + dither)
        count += is_inside != 0
    counts[0] = count
    for i in range(1, n_counts):
        if count:
            count = 0
            for t in range(n):
                count += heights[t] < limit
        counts[i] = count
        limit *= sqrtf(2)
