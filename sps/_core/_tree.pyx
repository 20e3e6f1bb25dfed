"""Dedisperse blocks through a tree of subbands. `sps.detect.tree` lays out the tables, and says what they mean."""

import numpy as np

cimport cython
from libc.stdint cimport int16_t, int64_t
from libc.string cimport memcpy


cdef extern from "_vectors.h" nogil:
    enum: RUN
    bint has_avx2()
    void add_rows(bint avx2, int16_t *out, int16_t **rows, int n_rows, Py_ssize_t n, int gain, bint far)
    void add_twins(bint avx2, int16_t **out, int16_t **rows, int n_rows, int n_shared, Py_ssize_t n, int gain, bint far)
    void halve(bint avx2, int16_t *out, const int16_t *x, Py_ssize_t n_out)

cdef enum:
    MOST_TERMS = 16
    PAD = 96  # samples between levels: a tail, and what the vector loops may touch

TAIL_LENGTH = TAIL
ROW = np.dtype(
    [(name, "i8") for name in "channel first_term n_terms n_shared is_second gain place history saved ring".split()]
)
TERM = np.dtype([(name, "i8") for name in ("place", "ring", "lag")])


def _aligned(Py_ssize_t size, make=np.zeros):
    """Samples that begin on a line of the cache, so that no store straddles two."""
    spare = make(size + 32, np.int16)
    first = -spare.__array_interface__["data"][0] % 64 // 2
    return spare[first:first + size]


def has_vectors():
    """Whether this processor, and this build, have the AVX2 loops."""
    return has_avx2()


@cython.final
cdef class Stream:
    """One tree, and the samples that it holds from earlier blocks. Threads may work on different parts of a block."""

    def __init__(self, tree, bint vectors):
        self.rows, self.terms = tree.rows, tree.terms
        self.part_rows, self.part_lags, self.bands = tree.part_rows, tree.part_lags, tree.bands
        self.block, self.n_scratch, self.n_channels = tree.block, tree.n_scratch, tree.n_channels
        self.n_trials = len(tree.part_rows)
        self.margin = (tree.part_lags.max() + 15) // 16 * 16
        self.kept = _aligned(tree.n_kept + 1)
        self.avx2 = vectors and has_avx2()
        if self.block % RUN or self.block & (self.block - 1) or tree.rows["n_terms"].max() > MOST_TERMS:
            raise ValueError("the block is no power of two, or a row has too many terms")
        if not 0 <= tree.bands.min() <= tree.bands.max() <= self.part_rows.shape[1] <= MOST_PARTS:
            raise ValueError("the bands do not fit the parts")

    def advance(self, const int16_t[:, ::1] channels, int64_t index, Py_ssize_t first, Py_ssize_t stop):
        """Take block `index` of the channels through rows first:stop, which are whole branches."""
        if channels.shape[0] != self.n_channels or channels.shape[1] != self.block or index < 0:
            raise ValueError("the block does not fit the tree")
        if not 0 <= first <= stop <= self.rows.shape[0]:
            raise ValueError("the tree has no such rows")
        cdef int16_t[::1] scratch = _aligned(self.n_scratch + 1, np.empty)
        cdef int16_t *sources[2 * MOST_TERMS]
        cdef const Row *row
        cdef const Term *term
        cdef Py_ssize_t k, n_twins
        with nogil:
            while first < stop:
                row = &self.rows[first]
                n_twins = 1 + (row.n_shared > 0)
                sources[0] = <int16_t *>&channels[row.channel, 0]  # unless it has terms
                for k in range(n_twins * row.n_terms):
                    term = &self.terms[row.first_term + k]
                    sources[k] = &scratch[term.place - term.lag]
                if row.ring:
                    self._sum_into_rings(row, sources, index * self.block)
                else:
                    self._sum_into_scratch(row, sources, &scratch[0])
                first += n_twins

    cdef void _sum_into_scratch(self, const Row *row, int16_t **sources, int16_t *scratch) noexcept nogil:
        """Sum a block of a row and its twin, each after the history that it saved from the block before."""
        cdef int16_t *outs[2]
        cdef Py_ssize_t twin, n_twins = 1 + (row.n_shared > 0)
        for twin in range(n_twins):
            outs[twin] = scratch + row[twin].place
            memcpy(outs[twin] - row[twin].history, &self.kept[row[twin].saved], 2 * row[twin].history)
        self._add(row, outs, sources, self.block)
        for twin in range(n_twins):
            memcpy(&self.kept[row[twin].saved], outs[twin] + self.block - row[twin].history, 2 * row[twin].history)

    cdef void _sum_into_rings(self, const Row *row, int16_t **sources, int64_t start) noexcept nogil:
        """The same for rows that are rings. The block is cut wherever one of them comes round."""
        cdef int16_t *outs[2]
        cdef Py_ssize_t k, twin, run, done = 0, n_twins = 1 + (row.n_shared > 0)
        cdef int64_t at[2]
        while done < self.block:
            run = self.block - done
            for twin in range(n_twins):
                at[twin] = (start + done) % row[twin].ring
                outs[twin] = &self.kept[row[twin].place + at[twin]]
                run = min(run, row[twin].ring - at[twin])
            self._add(row, outs, sources, run)
            for twin in range(n_twins):
                if at[twin] == 0:  # a ring's start is repeated after its end, so that a run can be read across the seam
                    memcpy(outs[twin] + row[twin].ring, outs[twin], 2 * RUN)
            for k in range(max(n_twins * row.n_terms, 1)):
                sources[k] += run
            done += run

    cdef inline void _add(self, const Row *row, int16_t **outs, int16_t **sources, Py_ssize_t n) noexcept nogil:
        if not row.n_terms:
            memcpy(outs[0], sources[0], 2 * n)
        elif row.n_shared:
            add_twins(self.avx2, outs, sources, row.n_terms, row.n_shared, n, row.gain, row.ring > 0)
        else:
            add_rows(self.avx2, outs[0], sources, row.n_terms, n, row.gain, row.ring > 0)

    cdef void _sum_part(self, const Row *row, int64_t index, int16_t **parts) noexcept nogil:
        """Sum a block of a part of the band from its rings, after the `history` that its trials need."""
        cdef int16_t *sources[2 * MOST_TERMS]
        cdef int16_t *outs[2]
        cdef int64_t at[2 * MOST_TERMS]
        cdef const Term *terms = &self.terms[row.first_term]
        cdef Py_ssize_t k, run, done = -row.history, n_terms = row.n_terms * (1 + (row.n_shared > 0))
        for k in range(n_terms):
            at[k] = (index * self.block - row.history - terms[k].lag + terms[k].ring) % terms[k].ring
        while done < self.block:
            run = self.block - done
            for k in range(n_terms):
                sources[k] = &self.kept[terms[k].place + at[k]]
                run = min(run, terms[k].ring - at[k])
            run = (run + RUN - 1) // RUN * RUN
            outs[0], outs[1] = parts[0] + done, parts[1] + done
            self._add(row, outs, sources, run)
            for k in range(n_terms):
                at[k] += run
                if at[k] >= terms[k].ring:
                    at[k] -= terms[k].ring
            done += run


@cython.final
cdef class Trials:
    """Makes the series of one block's trials, and reuses the parts that neighbouring trials share."""

    def __init__(self, Stream stream not None, int64_t index):
        if index < 0:
            raise ValueError("blocks count from 0")
        self.stream, self.index = stream, index
        cdef int q, level, n_parts = stream.part_rows.shape[1]
        cdef Py_ssize_t size = stream.margin + stream.block + RUN, at = 2 * n_parts * size + PAD
        self.room = _aligned(at + 2 * stream.block + 2 * PAD * MOST_LEVELS)
        for q in range(n_parts):
            self.parts[q][0], self.held[q] = &self.room[2 * q * size + stream.margin], -1
            self.parts[q][1] = self.parts[q][0] + size
        for level in range(MOST_LEVELS):
            self.levels[level], self.lengths[level] = &self.room[at], max(stream.block >> level, 1)
            at += max(self.lengths[level], PAD) + PAD

    def series(self, Py_ssize_t trial, int band):
        """A copy of the block of one trial."""
        if not (0 <= trial < self.stream.n_trials and 0 <= band < self.stream.bands.shape[0]):
            raise ValueError("there is no such trial or band")
        self.sum_band(trial, band)
        cdef Py_ssize_t at = self.levels[0] - &self.room[0]
        return np.array(self.room[at:at + self.stream.block])

    cdef void sum_band(self, Py_ssize_t trial, int band) noexcept nogil:
        cdef int q, first = self.stream.bands[band, 0], count = self.stream.bands[band, 1] - first
        cdef int16_t *shifted[MOST_PARTS]
        cdef int64_t row, twin
        for q in range(first, first + count):
            row = self.stream.part_rows[trial, q]
            twin = self.stream.rows[row].is_second
            if self.held[q] != row - twin:
                self.held[q] = row - twin
                self.stream._sum_part(&self.stream.rows[row - twin], self.index, self.parts[q])
            shifted[q] = self.parts[q][twin] - self.stream.part_lags[trial, q]
        add_rows(self.stream.avx2, self.levels[0], &shifted[first], count, self.stream.block, 0, False)

    cdef int make_levels(self, int16_t *tails, int n_levels) noexcept nogil:
        """Halve the series that was last summed again and again. Return how many levels have samples in this block."""
        cdef int level
        cdef int16_t *x
        cdef Py_ssize_t n
        for level in range(n_levels):
            x, n = self.levels[level], self.lengths[level]
            memcpy(x - TAIL, tails + level * TAIL, 2 * TAIL)
            memcpy(tails + level * TAIL, x + n - TAIL, 2 * TAIL)
            if level == n_levels - 1:
                break
            if n > 1:
                halve(self.stream.avx2, self.levels[level + 1], x, n // 2)
            elif (self.index * self.stream.block >> level) % 2:
                halve(False, self.levels[level + 1], x - 1, 1)
            else:
                return level + 1  # a lone sample waits for that of a later block
        return n_levels
