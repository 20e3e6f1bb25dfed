"""Run boxcars over each dedispersed trial while it is in the cache, and measure them against their flanks."""

import numpy as np

from libc.math cimport sqrtf
from libc.stdint cimport INT16_MAX, INT32_MAX, int16_t, int32_t, int64_t, uint8_t
from libc.stdlib cimport free, realloc
from libc.string cimport memset

from sps._core._tree cimport MOST_LEVELS, TAIL, Trials


cdef extern from "_flanks.h" nogil:
    enum: CHUNK, WIDEST, MARGIN, N_FLANK, STRIDE, FLANK
    ctypedef int32_t Sums[WIDEST][MARGIN + CHUNK + MARGIN]
    Py_ssize_t next_crossing(bint avx2, const int16_t *x, Py_ssize_t t, Py_ssize_t n, const int16_t *cuts)
    void mark_summits(bint avx2, const int16_t *x, int n, const int32_t *least, Sums sums, int32_t *marks)
    int32_t prominence_of(const int32_t *sums, int width)
    float flank_median(const float *x)
    float level_between(float left, float right, float sigma)

# Of the threshold: what a boxcar must have over the mean of its chunk, which is noisy and which it lifts itself.
cdef float SCREENED = 0.85
# The S/N by which a boxcar may have less over its valleys than over its flanks, since two valleys are noisy.
cdef float SLACK = 1
# What `_roughness` gives for white noise, in standard deviations, and how many times that it gives once in 1,500 tries.
cdef float WHITE_ROUGHNESS = 2.3, ROUGH = 2

ctypedef struct Hit:
    int64_t start
    int32_t trial, band, width
    float snr

ctypedef struct Hits:
    Hit *rows
    Py_ssize_t count, room
    bint failed

HIT = np.dtype([("start", "i8"), ("trial", "i4"), ("band", "i4"), ("width", "i4"), ("snr", "f4")])
DELAY = FLANK + WIDEST  # samples of its own level, from a boxcar's start until it is judged


def search(Trials trials not None, Py_ssize_t first, Py_ssize_t stop, const uint8_t[:, ::1] depths,
           const int64_t[::1] slots, int16_t[:, ::1] tails, const int64_t[::1] ends, const float[:, :, ::1] noise,
           const double[::1] places, float threshold):
    """The HIT rows of trials first:stop.

    `depths[trial, band]` is at how many levels a series is searched. Each has a row in `tails`, and a trial's begin at
    its `slots`. From its sample in `ends` a trial holds no more data. `noise` is the standard deviation by probe, band
    and octave, and `places` says where each trial lies among the probes.
    """
    cdef int band, level, probe, octave, depth, n_bands = trials.stream.bands.shape[0]
    if not (0 <= first <= stop <= trials.stream.n_trials == depths.shape[0] == slots.shape[0] == ends.shape[0]
            == places.shape[0]):
        raise ValueError("there are no such trials")
    if not (depths.shape[1] == noise.shape[1] == n_bands and noise.shape[2] <= MOST_LEVELS and tails.shape[1] == TAIL):
        raise ValueError("the arrays do not fit each other")
    cdef Py_ssize_t trial, slot
    for trial in range(first, stop):
        slot = slots[trial]
        for band in range(n_bands):
            slot += depths[trial, band]
            if depths[trial, band] + 2 > noise.shape[2] or slots[trial] < 0 or slot > tails.shape[0]:
                raise ValueError("a series has no noise or no tail")
        if not 0 <= places[trial] <= noise.shape[0] - 1:
            raise ValueError("a trial lies outside the probes")
    cdef Hits hits = Hits(NULL, 0, 0, False)
    cdef Hit origin
    cdef int64_t start = trials.index * trials.stream.block
    cdef float sigma[MOST_LEVELS]
    cdef float share
    cdef const float *below
    cdef const float *above
    with nogil:
        for trial in range(first, stop):
            probe, slot = <int>places[trial], slots[trial]
            share = places[trial] - probe
            for band in range(n_bands):
                depth = depths[trial, band]
                slot += depth
                if not depth or start >= ends[trial] + (<int64_t>(FLANK + WIDEST) << depth - 1):
                    continue
                if start < ends[trial]:
                    trials.sum_band(trial, band)
                else:  # The last boxcars wait for their flanks, and the tree need not run for that.
                    memset(trials.levels[0], 0, 2 * trials.stream.block)
                below, above = &noise[probe, band, 0], &noise[probe + (share > 0), band, 0]
                for octave in range(depth + 2):
                    sigma[octave] = below[octave] + share * (above[octave] - below[octave])
                origin.trial, origin.band = trial, band
                for level in range(trials.make_levels(&tails[slot - depth, 0], depth)):
                    origin.start, origin.width = (start >> level) - FLANK, 1 << level
                    _search_level(trials.stream.avx2, trials.levels[level] - FLANK, trials.lengths[level],
                                  &sigma[level], threshold, &origin, &hits)
    try:
        if hits.failed:
            raise MemoryError
        return np.frombuffer((<char *>hits.rows)[:hits.count * sizeof(Hit)] if hits.count else b"", HIT)
    finally:
        free(hits.rows)


cdef inline void _search_level(bint avx2, const int16_t *x, Py_ssize_t n, const float *sigma, float threshold,
                               const Hit *origin, Hits *hits) noexcept nogil:
    """Try the boxcars that end in x[0:n]: of 3 and 4 samples, and at full resolution of 1 and 2."""
    cdef float spread[WIDEST]
    cdef int16_t cuts[WIDEST]
    cdef int32_t least[WIDEST]
    cdef int32_t marks[CHUNK]
    cdef Sums sums
    cdef int i, width, count = min(n, CHUNK)
    cdef float snr, excess
    spread[:] = [sigma[0], sigma[1] * sqrtf(2), sigma[2] * sqrtf(3), sigma[2] * 2]
    for i in range(WIDEST):
        cuts[i], least[i] = INT16_MAX, INT32_MAX
        if i >= 2 or origin.width == 1:
            cuts[i] = <int16_t>min(SCREENED * threshold * spread[i] + 1, <float>INT16_MAX)
            least[i] = <int32_t>min((threshold - SLACK) * spread[i], <float>1e9)
    cdef Py_ssize_t t = next_crossing(avx2, x, 0, n, cuts) if n >= CHUNK else 0
    while t < n:
        mark_summits(avx2, x + t, count, least, sums, marks)
        for i in range(count):
            if not marks[i]:
                continue
            for width in range(1, WIDEST + 1):
                if marks[i] >> width - 1 & 1:
                    snr = _snr(x + t + i, sums, MARGIN + i, width, spread)
                    if snr > threshold:
                        # At a wrong DM a brilliant signal is a plateau, with ripples that the probes know nothing of.
                        excess = _roughness(x + t + i + 1 - width - FLANK, x + t + i + 1) / WHITE_ROUGHNESS / sigma[0]
                        snr /= excess if excess > ROUGH else 1
                    if snr > threshold:
                        _append(hits, Hit((origin.start + t + i + 1 - width) * origin.width, origin.trial, origin.band,
                                          width * origin.width, snr))
        t = next_crossing(avx2, x, t + CHUNK, n, cuts)


cdef inline float _snr(const int16_t *end, Sums sums, int at, int width, const float *spread) noexcept nogil:
    """A boxcar's S/N over its flanks, or 0 if a narrower one within it has more."""
    cdef float level = level_between(_flank(end + 1 - width - FLANK), _flank(end + 1), spread[STRIDE - 1]) / STRIDE
    cdef float height = sums[width - 1][at] - width * level
    cdef float prominence = prominence_of(&sums[width - 1][at], width)
    cdef int inner, shift
    for inner in range(1, width):
        for shift in range(width - inner + 1):
            if (sums[inner - 1][at - shift] - inner * level) * spread[width - 1] > height * spread[inner - 1]:
                return 0
    # What does not fall to half on both sides is on a step or on something wider, and counts only above that. The
    # difference of two boxcars has more noise than one.
    if 2 * prominence < height:
        return prominence / sqrtf(2) / spread[width - 1]
    return min(height / spread[width - 1], prominence / spread[width - 1] + SLACK)


cdef inline float _flank(const int16_t *x) noexcept nogil:
    cdef float sums[N_FLANK]
    cdef int i
    for i in range(N_FLANK):
        sums[i] = x[STRIDE * i] + x[STRIDE * i + 1] + x[STRIDE * i + 2] + x[STRIDE * i + 3]
    return flank_median(sums)


cdef float _roughness(const int16_t *left, const int16_t *right) noexcept nogil:
    """How much the quieter samples of two flanks bend. Neither a slope nor a train of pulses adds to that."""
    cdef float bends[N_FLANK]
    cdef const int16_t *x
    cdef int i
    for i in range(N_FLANK):
        x = (left if i % 2 else right) + i // 2 * 2 * STRIDE
        bends[i] = min(_bend(x), _bend(x + STRIDE))
    return flank_median(bends)


cdef inline int _bend(const int16_t *x) noexcept nogil:
    return abs(x[0] - 2 * x[1] + x[2]) + abs(x[1] - 2 * x[2] + x[3])


cdef void _append(Hits *hits, Hit hit) noexcept nogil:
    cdef void *larger
    if hits.count == hits.room:
        larger = realloc(hits.rows, (2 * hits.room + 256) * sizeof(Hit))
        if larger == NULL:
            hits.failed = True
            return
        hits.rows, hits.room = <Hit *>larger, 2 * hits.room + 256
    hits.rows[hits.count] = hit
    hits.count += 1
