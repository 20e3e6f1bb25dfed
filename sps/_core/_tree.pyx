"""Dedisperse blocks through a tree of subbands, and run boxcars over each trial while it is in the cache.

`sps.detect.tree` lays out the tables, and says what they mean.
"""

import numpy as np

cimport cython
from libc.math cimport sqrtf
from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy


cdef extern from "_vectors.h" nogil:
    enum: RUN
    bint has_avx2()
    void add_rows(bint avx2, int16_t *out, int16_t **rows, int n_rows, Py_ssize_t n, int gain, bint far)
    void halve(bint avx2, int16_t *out, const int16_t *x, Py_ssize_t n_out)
    Py_ssize_t next_crossing(bint avx2, const int16_t *x, Py_ssize_t t, Py_ssize_t n, const int16_t *cuts)

cdef enum:
    MOST_TERMS = 16
    N_BANDS = 7  # the whole, two halves and four quarters
    TAIL = 8  # samples that each level of boxcars keeps from the block before
    PAD = 32  # samples on each side of a series, which the vector loops may touch
    MOST_LEVELS = 30

ctypedef struct Row:
    int64_t channel, first_term, n_terms, gain, place, history, saved, ring

ctypedef struct Term:
    int64_t place, ring, lag

ctypedef struct Hit:
    int64_t start
    int32_t trial, band, width
    float snr

ctypedef struct Hits:
    Hit *rows
    Py_ssize_t count, room
    bint failed

ROW = np.dtype([(name, "i8") for name in "channel first_term n_terms gain place history saved ring".split()])
TERM = np.dtype([(name, "i8") for name in ("place", "ring", "lag")])
HIT = np.dtype([("start", "i8"), ("trial", "i4"), ("band", "i4"), ("width", "i4"), ("snr", "f4")])


def _aligned(Py_ssize_t size, make=np.zeros):
    """Samples that begin on a line of the cache, so that no store straddles two."""
    spare = make(size + 32, np.int16)
    first = -spare.__array_interface__["data"][0] % 64 // 2
    return spare[first:first + size]


def has_vectors():
    """Whether this processor, and this build, have the AVX2 loops."""
    return has_avx2()


def halve_rows(const int16_t[:, :] rows, int16_t[:, :] out, bint vectors):
    """Downsample by two, keeping the level of the noise. Either array may be some columns of a wider one."""
    if rows.strides[1] != 2 or (out.strides[1] != 2 and out.shape[1] > 1):
        raise ValueError("the samples of a row are not adjacent")
    if out.shape[0] != rows.shape[0] or not 0 < 2 * out.shape[1] == rows.shape[1]:
        raise ValueError("the output is not half as long as the rows")
    cdef bint avx2 = vectors and has_avx2()
    cdef Py_ssize_t row
    with nogil:
        for row in range(rows.shape[0]):
            halve(avx2, &out[row, 0], &rows[row, 0], out.shape[1])


@cython.final
cdef class Stream:
    """One tree, and the samples that it holds from earlier blocks. Threads may work on different parts of a block."""

    cdef const Row[::1] rows
    cdef const Term[::1] terms
    cdef const int64_t[:, ::1] quarter_rows, quarter_lags
    cdef int16_t[::1] kept
    cdef Py_ssize_t block, n_scratch, margin, n_channels
    cdef bint avx2

    def __init__(self, tree, bint vectors):
        self.rows, self.terms = tree.rows, tree.terms
        self.quarter_rows, self.quarter_lags = tree.quarter_rows, tree.quarter_lags
        self.block, self.n_scratch, self.n_channels = tree.block, tree.n_scratch, tree.n_channels
        self.margin = (tree.quarter_lags.max() + 15) // 16 * 16
        self.kept = _aligned(tree.n_kept + 1)
        self.avx2 = vectors and has_avx2()
        if self.block % RUN or self.block & (self.block - 1) or tree.rows["n_terms"].max() > MOST_TERMS:
            raise ValueError("the block is no power of two, or a row has too many terms")

    def advance(self, const int16_t[:, ::1] channels, int64_t index, Py_ssize_t first, Py_ssize_t stop):
        """Take block `index` of the channels through rows first:stop, which are whole branches."""
        if channels.shape[0] != self.n_channels or channels.shape[1] != self.block or index < 0:
            raise ValueError("the block does not fit the tree")
        if not 0 <= first <= stop <= self.rows.shape[0]:
            raise ValueError("the tree has no such rows")
        cdef int16_t[::1] scratch = _aligned(self.n_scratch + 1, np.empty)
        cdef int16_t *sources[MOST_TERMS]
        cdef int16_t *out
        cdef const Row *row
        cdef const Term *term
        cdef Py_ssize_t r, k, at = 0
        with nogil:
            for r in range(first, stop):
                row = &self.rows[r]
                if row.ring:
                    at = index * self.block % row.ring
                    out = &self.kept[row.place + at]
                else:
                    out = &scratch[row.place]
                    memcpy(out - row.history, &self.kept[row.saved], 2 * row.history)
                if row.n_terms:
                    for k in range(row.n_terms):
                        term = &self.terms[row.first_term + k]
                        sources[k] = &scratch[term.place - term.lag]
                    add_rows(self.avx2, out, sources, row.n_terms, self.block, row.gain, row.ring > 0)
                else:
                    memcpy(out, &channels[row.channel, 0], 2 * self.block)
                if not row.ring:
                    memcpy(&self.kept[row.saved], out + self.block - row.history, 2 * row.history)
                elif at == 0:  # a ring's start is repeated after its end, so that a run can be read across the seam
                    memcpy(out + row.ring, out, 2 * RUN)

    cdef void _sum_quarter(self, const Row *row, int64_t index, int16_t *out) noexcept nogil:
        """Sum a block of a quarter of the band from its rings, after the `history` that its trials need."""
        cdef int16_t *sources[MOST_TERMS]
        cdef int64_t at[MOST_TERMS]
        cdef const Term *terms = &self.terms[row.first_term]
        cdef Py_ssize_t k, run, left = self.block + row.history
        for k in range(row.n_terms):
            at[k] = (index * self.block - row.history - terms[k].lag + terms[k].ring) % terms[k].ring
        out -= row.history
        while left > 0:
            run = left
            for k in range(row.n_terms):
                sources[k] = &self.kept[terms[k].place + at[k]]
                run = min(run, terms[k].ring - at[k])
            run = (run + RUN - 1) // RUN * RUN
            add_rows(self.avx2, out, sources, row.n_terms, run, row.gain, False)
            for k in range(row.n_terms):
                at[k] += run
                if at[k] >= terms[k].ring:
                    at[k] -= terms[k].ring
            out += run
            left -= run


@cython.final
cdef class Trials:
    """Makes the series of one block's trials, and reuses the quarters that neighbouring trials share."""

    cdef Stream stream
    cdef int64_t index
    cdef int16_t[:, ::1] quarters, levels
    cdef int64_t held[4]
    cdef int16_t *shifted[4]

    def __init__(self, Stream stream not None, int64_t index):
        if index < 0:
            raise ValueError("blocks count from 0")
        self.stream, self.index = stream, index
        self.quarters = _aligned(4 * (stream.margin + stream.block + RUN)).reshape(4, -1)
        self.levels = _aligned(2 * (stream.block + 2 * PAD)).reshape(2, -1)
        self.held[:] = [-1, -1, -1, -1]

    cdef int16_t *_series(self, Py_ssize_t trial, int band) noexcept nogil:
        cdef int q, first = 0, count = 4
        cdef int64_t row
        cdef int16_t *start
        if band:
            first, count = (2 * band - 2, 2) if band < 3 else (band - 3, 1)
        for q in range(first, first + count):
            row = self.stream.quarter_rows[trial, q]
            start = &self.quarters[q, self.stream.margin]
            if self.held[q] != row:
                self.stream._sum_quarter(&self.stream.rows[row], self.index, start)
                self.held[q] = row
            self.shifted[q] = start - self.stream.quarter_lags[trial, q]
        add_rows(self.stream.avx2, &self.levels[0, PAD], &self.shifted[first], count, self.stream.block, 0, False)
        return &self.levels[0, PAD]

    cdef inline Py_ssize_t _descend(self, int16_t **x, Py_ssize_t n, int level) noexcept nogil:
        """Halve a level into the next, and return its length. One sample waits for that of a later block."""
        cdef int16_t *out = &self.levels[(level + 1) % 2, PAD]
        if n > 1:
            halve(self.stream.avx2, out, x[0], n // 2)
        elif (self.index * self.stream.block >> level) % 2:
            halve(False, out, x[0] - 1, 1)
            n = 2
        x[0] = out
        return n // 2

    def series(self, Py_ssize_t trial, int band):
        """A copy of the block of one trial."""
        if not (0 <= trial < self.stream.quarter_rows.shape[0] and 0 <= band < N_BANDS):
            raise ValueError("there is no such trial or band")
        self._series(trial, band)
        return np.array(self.levels[0, PAD:PAD + self.stream.block])

    def measure(self, const int64_t[::1] trials, int16_t[:, :, :, ::1] tails, double[:, :, ::1] power,
                double[::1] counts):
        """Sum the squares of the noise in some trials, by band and octave, and count the samples."""
        cdef int n_levels = tails.shape[2], band, level
        cdef Py_ssize_t i, n
        cdef int16_t *x
        if not (tails.shape[0] == power.shape[0] == trials.shape[0] and tails.shape[1] == power.shape[1] == N_BANDS
                and power.shape[2] == counts.shape[0] == n_levels <= MOST_LEVELS and tails.shape[3] == TAIL):
            raise ValueError("the arrays do not fit each other")
        if np.min(trials) < 0 or np.max(trials) >= self.stream.quarter_rows.shape[0]:
            raise ValueError("there is no such trial")
        with nogil:
            for i in range(trials.shape[0]):
                for band in range(N_BANDS):
                    x, n = self._series(trials[i], band), self.stream.block
                    for level in range(n_levels):
                        _exchange_tail(x, n, &tails[i, band, level, 0])
                        counts[level] = min(n, 1024)  # more would add time, and no precision that matters
                        power[i, band, level] = _noise_power(x, min(n, 1024))
                        n = self._descend(&x, n, level)
                        if not n:
                            break

    def search(self, Py_ssize_t first, Py_ssize_t stop, const int64_t[:, ::1] slots, int16_t[:, :, ::1] tails,
               const float[:, :, ::1] noise, const double[::1] places, float threshold):
        """The HIT rows of trials first:stop.

        `slots[trial, band]` is a series' row in `tails`, or -1 if it is not searched. `noise` is the standard deviation
        by probe, band and octave, and `places` says where each trial lies among the probes.
        """
        cdef int n_levels = tails.shape[1], band, level, probe, octave
        if not 0 <= first <= stop <= self.stream.quarter_rows.shape[0] == slots.shape[0] == places.shape[0]:
            raise ValueError("there are no such trials")
        if not (slots.shape[1] == noise.shape[1] == N_BANDS and noise.shape[2] == n_levels + 2 <= MOST_LEVELS
                and tails.shape[2] == TAIL):
            raise ValueError("the arrays do not fit each other")
        cdef Py_ssize_t trial, n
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
        cdef int16_t *x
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
                    x, n = self._series(trial, band), self.stream.block
                    origin.trial, origin.band = trial, band
                    for level in range(n_levels):
                        _exchange_tail(x, n, &tails[slots[trial, band], level, 0])
                        origin.start, origin.width = self.index * self.stream.block >> level << level, 1 << level
                        _search_level(self.stream.avx2, x, n, &sigma[level], threshold, level == n_levels - 1,
                                      &origin, &hits)
                        n = self._descend(&x, n, level)
                        if not n:
                            break
        try:
            if hits.failed:
                raise MemoryError
            return np.frombuffer((<char *>hits.rows)[:hits.count * sizeof(Hit)] if hits.count else b"", HIT)
        finally:
            free(hits.rows)


cdef double _noise_power(const int16_t *x, Py_ssize_t n) noexcept nogil:
    """The lesser of two sums of squares: of the negative side, safe from bursts, and of both, safe from offsets."""
    cdef int32_t square, level = 0
    cdef Py_ssize_t t
    # A bright pulsar lifts the baseline, so that the noise between its pulses lies below zero.
    if _count_below(x, n, 0) > n / 2.0 + sqrtf(n):
        level = _negative_median(x, n)
    cdef int64_t negative = 0, both = 0
    cdef int32_t low
    for t in range(n):
        low = min(x[t] - level, 0)
        negative += low * low
    if n < 16 or level:
        return 2.0 * negative
    cdef int32_t most = min(25 * negative // n, <int64_t>1 << 30)  # 3.5 standard deviations
    for t in range(n):
        square = x[t] * x[t]
        both += min(square, most)
    return min(2.0 * negative, both * (1 + 1.5 / sqrtf(n)))


cdef inline int16_t _count_below(const int16_t *x, Py_ssize_t n, int16_t limit) noexcept nogil:
    cdef int16_t count = 0
    cdef Py_ssize_t t
    for t in range(n):
        count += x[t] < limit
    return count


cdef int16_t _negative_median(const int16_t *x, Py_ssize_t n) noexcept nogil:
    """Found bit by bit, for samples of which over half are negative."""
    cdef int32_t median = -32768, bit
    for bit in range(14, -1, -1):
        if _count_below(x, n, median + (1 << bit)) <= n // 2:
            median += 1 << bit
    return median


cdef inline void _exchange_tail(int16_t *x, Py_ssize_t n, int16_t *tail) noexcept nogil:
    memcpy(x - TAIL, tail, 2 * TAIL)
    memcpy(tail, x + n - TAIL, 2 * TAIL)


cdef inline void _search_level(bint avx2, const int16_t *x, Py_ssize_t n, const float *sigma, float threshold,
                               bint is_last, const Hit *origin, Hits *hits) noexcept nogil:
    """Try boxcars of 3 and 4 samples, and at full resolution of 1 and 2. The last sample waits for its neighbour."""
    cdef float spread[4]
    cdef float doubled[4]
    cdef int16_t cuts[4]
    cdef int width, narrowest = 1 if origin.width == 1 else 3
    spread[:] = [sigma[0], sigma[1] * sqrtf(2), sigma[2] * sqrtf(3), sigma[2] * 2]
    if not is_last:
        doubled[:] = [spread[1], spread[3], sigma[3] * sqrtf(6), sigma[3] * sqrtf(8)]
    for width in range(1, 5):
        cuts[width - 1] = <int16_t>min(threshold * spread[width - 1], <float>32766) if width >= narrowest else 32767
    cdef Py_ssize_t end, t = next_crossing(avx2, x, -1, n - 1, cuts)
    cdef float snr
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
