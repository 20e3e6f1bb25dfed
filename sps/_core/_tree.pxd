cimport cython
from libc.stdint cimport int16_t, int64_t

cdef enum:
    MOST_PARTS = 16
    TAIL = 80  # samples that each level of a series keeps from the block before: a boxcar and both its flanks
    MOST_LEVELS = 30

ctypedef struct Row:
    int64_t channel, first_term, n_terms, n_shared, is_second, gain, place, history, saved, ring

ctypedef struct Term:
    int64_t place, ring, lag


@cython.final
cdef class Stream:
    cdef const Row[::1] rows
    cdef const Term[::1] terms
    cdef const int64_t[:, ::1] part_rows, part_lags, bands
    cdef int16_t[::1] kept
    cdef Py_ssize_t block, n_scratch, margin, n_channels, n_trials
    cdef bint avx2

    cdef void _sum_into_scratch(self, const Row *row, int16_t **sources, int16_t *scratch) noexcept nogil
    cdef void _sum_into_rings(self, const Row *row, int16_t **sources, int64_t start) noexcept nogil
    cdef inline void _add(self, const Row *row, int16_t **outs, int16_t **sources, Py_ssize_t n) noexcept nogil
    cdef void _sum_part(self, const Row *row, int64_t index, int16_t **parts) noexcept nogil


@cython.final
cdef class Trials:
    cdef Stream stream
    cdef int64_t index
    cdef int16_t[::1] room
    cdef int64_t held[MOST_PARTS]
    cdef int16_t *parts[MOST_PARTS][2]  # a row of each, and its twin
    cdef int16_t *levels[MOST_LEVELS]  # each has half the samples of the one before, and its tail before its start
    cdef Py_ssize_t lengths[MOST_LEVELS]

    cdef void sum_band(self, Py_ssize_t trial, int band) noexcept nogil
    cdef int make_levels(self, int16_t *tails, int n_levels) noexcept nogil
