"""Run boxcars over each dedispersed trial while it is in the cache, and keep the best of those that overlap."""

import numpy as np

from libc.math cimport sqrtf
from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t
from libc.stdlib cimport free, realloc

from sps._core._tree cimport MOST_LEVELS, N_BANDS, TAIL, Trials


cdef extern from "_vectors.h" nogil:
    Py_ssize_t next_crossing(bint avx2, const int16_t *x, Py_ssize_t t, Py_ssize_t n, const int16_t *cuts)

ctypedef struct Hit:
    int64_t start
    int32_t trial, band, width
    float snr

ctypedef struct Hits:
    Hit *rows
    Py_ssize_t count, room
    bint failed

HIT = np.dtype([("start", "i8"), ("trial", "i4"), ("band", "i4"), ("width", "i4"), ("snr", "f4")])


def search(Trials trials not None, Py_ssize_t first, Py_ssize_t stop, const int64_t[:, ::1] slots,
           int16_t[:, :, ::1] tails, const float[:, :, ::1] noise, const double[::1] places, float threshold):
    """The HIT rows of trials first:stop.

    `slots[trial, band]` is a series' row in `tails`, or -1 if it is not searched. `noise` is the standard deviation
    by probe, band and octave, and `places` says where each trial lies among the probes.
    """
    cdef int n_levels = tails.shape[1], band, level, probe, octave
    if not 0 <= first <= stop <= trials.stream.n_trials == slots.shape[0] == places.shape[0]:
        raise ValueError("there are no such trials")
    if not (slots.shape[1] == noise.shape[1] == N_BANDS and 2 < noise.shape[2] == n_levels + 2 <= MOST_LEVELS
            and tails.shape[2] == TAIL):
        raise ValueError("the arrays do not fit each other")
    cdef Py_ssize_t trial
    for trial in range(first, stop):
        if not 0 <= places[trial] <= noise.shape[0] - 1:
            raise ValueError("a trial lies outside the probes")
        for band in range(N_BANDS):
            if slots[trial, band] >= tails.shape[0]:
                raise ValueError("a series has no tail")
    cdef Hits hits = Hits(NULL, 0, 0, False)
    cdef Hit origin
    cdef float sigma[MOST_LEVELS]
    cdef float share
    cdef const float *below
    cdef const float *above
    with nogil:
        for trial in range(first, stop):
            probe = <int>places[trial]
            share = places[trial] - probe
            for band in range(N_BANDS):
                if slots[trial, band] < 0:
                    continue
                below, above = &noise[probe, band, 0], &noise[probe + (share > 0), band, 0]
                for octave in range(n_levels + 2):
                    sigma[octave] = below[octave] + share * (above[octave] - below[octave])
                origin.trial, origin.band = trial, band
                for level in range(trials.make_levels(trial, band, &tails[slots[trial, band], 0, 0], n_levels)):
                    origin.start, origin.width = trials.index * trials.stream.block >> level << level, 1 << level
                    _search_level(trials.stream.avx2, trials.levels[level], trials.lengths[level], &sigma[level],
                                  threshold, level == n_levels - 1, &origin, &hits)
    try:
        if hits.failed:
            raise MemoryError
        return np.frombuffer((<char *>hits.rows)[:hits.count * sizeof(Hit)] if hits.count else b"", HIT)
    finally:
        free(hits.rows)


cdef inline void _search_level(bint avx2, const int16_t *x, Py_ssize_t n, const float *sigma, float threshold,
                               bint is_last, const Hit *origin, Hits *hits) noexcept nogil:
    """Try boxcars of 3 and 4 samples, and at full resolution of 1 and 2. The last sample waits for its neighbour."""
    cdef float spread[4]
    cdef float doubled[4]
    cdef int16_t cuts[4]
    cdef int width, narrowest = 1 if origin.width == 1 else 3
    spread[:] = [sigma[0], sigma[1] * sqrtf(2), sigma[2] * sqrtf(3), sigma[2] * 2]
    for width in range(1, 5):
        cuts[width - 1] = <int16_t>min(threshold * spread[width - 1], <float>32766) if width >= narrowest else 32767
    cdef Py_ssize_t end, t = next_crossing(avx2, x, -1, n - 1, cuts)
    cdef float snr
    if t < n - 1 and not is_last:
        doubled[:] = [spread[1], spread[3], sigma[3] * sqrtf(6), sigma[3] * sqrtf(8)]
    while t < n - 1:
        for end in range(t, min(t + 16, n - 1)):
            for width in range(narrowest, 5):
                snr = _snr(x + end, width, spread)
                if snr <= threshold:
                    continue
                # Far from its DM, a bright signal is a plateau, on which every ripple of noise would be a hit. A
                # boxcar twice as wide has 1.41 times the S/N there, and will be reported in its place.
                if not is_last and _total(x + end, 2 * width) > 1.2 * snr * doubled[width - 1]:
                    continue
                if _is_best(x + end, width, spread, snr):
                    _append(hits, Hit(origin.start + (end + 1 - width) * origin.width, origin.trial, origin.band,
                                      width * origin.width, snr))
        t = next_crossing(avx2, x, t + 16, n - 1, cuts)


cdef inline int _total(const int16_t *end, int width) noexcept nogil:
    cdef int i, total = 0
    for i in range(width):
        total += end[-i]
    return total


cdef inline float _snr(const int16_t *end, int width, const float *spread) noexcept nogil:
    return _total(end, width) / spread[width - 1]


cdef bint _is_best(const int16_t *end, int width, const float *spread, float snr) noexcept nogil:
    """Whether no boxcar beats this one that is within it, or a sample to one side."""
    cdef int inner, shift
    for inner in range(1, width):
        for shift in range(width - inner + 1):
            if _snr(end - shift, inner, spread) > snr:
                return False
    return _snr(end - 1, width, spread) < snr >= _snr(end + 1, width, spread)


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


def keep_best(const int64_t[::1] series, const double[::1] time, const double[::1] width, uint8_t[::1] keep):
    """Keep each boxcar that overlaps no better one that is kept. They come by series, and then best first."""
    cdef Py_ssize_t n = series.shape[0], i, k, n_kept = 0
    if not time.shape[0] == width.shape[0] == keep.shape[0] == n:
        raise ValueError("the columns differ in length")
    cdef int64_t[::1] kept = np.empty(n, np.int64)
    with nogil:
        for i in range(n):
            if i and series[i] != series[i - 1]:
                n_kept = 0
            keep[i] = True
            for k in range(n_kept):
                # Boxcars that touch count as overlapping, whatever the rounding of their times.
                if abs(time[i] - time[kept[k]]) < 0.501 * (width[i] + width[kept[k]]):
                    keep[i] = False
                    break
            if keep[i]:
                kept[n_kept] = i
                n_kept += 1
