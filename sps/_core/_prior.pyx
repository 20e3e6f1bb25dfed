"""How far the other pulses at its DM move each pulse's log-odds. `sps.classify.neighbours` says why."""
from libc.math cimport exp, log
from libc.stdint cimport int64_t

import numpy as np

# The paper has no such step. Its sizes were chosen on simulations.
cdef enum:
    ROUNDS = 2
    SURROUNDINGS = 8  # windows, over which interference is also averaged

cdef double[4] LIKENESS = [1, 0.7, 0.25, 0.08]  # of widths that are 0, 1, 2, and 3 or more octaves apart
cdef double LONE_PULSES = 20  # assumed in any beam, beside as much unseen interference: a quiet beam shifts nothing
cdef double LEAST_INTERFERENCE = 0.05  # assumed in any window
cdef double HIGHEST = 3.5  # shift
cdef double FEW_SPARKS = 3  # at its own DM and width, halve the odds of a lone pulse that is near DM 0
cdef double PASSING_SPARKS = 0.15  # of a crowd of sparks look real, and so are no sign of a source


cdef struct Window:
    int64_t first, stop


def find_shifts(
    const double[::1] dm, const float[::1] reach, const int64_t[::1] octave, const double[::1] log_odds,
    const unsigned char[::1] near_zero, const double[::1] lowest,
):
    """For pulses in order of DM, with windows of `reach` each way, and `octave`s of width that count from 0."""
    cdef Py_ssize_t n = dm.shape[0], pulse
    if not n == reach.shape[0] == octave.shape[0] == log_odds.shape[0] == near_zero.shape[0] == lowest.shape[0]:
        raise ValueError("the arrays differ in length")
    if np.min(octave, initial=0) < 0:
        raise ValueError("an octave is negative")
    shifts = np.zeros(n)
    cdef double[::1] shift = shifts, real = np.empty(n), rfi = np.empty(n)
    cdef double[:, ::1] real_totals = np.zeros((n + 1, np.max(octave, initial=0) + 1))
    cdef double[:, ::1] rfi_totals = np.zeros_like(real_totals)
    cdef int64_t[:, ::1] bounds = np.empty((n + 1, 4), np.int64)
    cdef Window* near = <Window*>&bounds[0, 0]
    cdef Window* around = near + n
    cdef double all_rfi, sources, interference, alone
    with nogil:
        for pulse in range(n):
            near[pulse] = window_of(&dm[0], n, dm[pulse], reach[pulse])
            around[pulse] = window_of(&dm[0], n, dm[pulse], SURROUNDINGS * reach[pulse])
        for _ in range(ROUNDS):
            all_rfi = 0
            for pulse in range(n):
                real[pulse] = 1 / (1 + exp(-log_odds[pulse] - shift[pulse]))
                rfi[pulse] = 1 - real[pulse]
                all_rfi += rfi[pulse]
            add_up(real, octave, real_totals)
            add_up(rfi, octave, rfi_totals)
            for pulse in range(n):
                sources = others_in(near[pulse], real_totals, octave[pulse], real[pulse])
                interference = others_in(near[pulse], rfi_totals, octave[pulse], rfi[pulse]) / 2
                interference += others_in(around[pulse], rfi_totals, octave[pulse], rfi[pulse]) / SURROUNDINGS / 2
                alone = LONE_PULSES / (LONE_PULSES + all_rfi)
                if near_zero[pulse]:
                    alone /= 1 + interference / FEW_SPARKS
                    sources = max(sources - PASSING_SPARKS * interference, 0)
                shift[pulse] = log(alone + sources / (interference + LEAST_INTERFERENCE))
                shift[pulse] = min(max(shift[pulse], lowest[pulse]), HIGHEST)
    return shifts


cdef inline Window window_of(const double* dm, Py_ssize_t n, double middle, double reach) noexcept nogil:
    cdef Window window = Window(0, 0)
    cdef Py_ssize_t half
    while n > 1:  # by arithmetic, since a processor would guess a branch wrong half the time
        half = n >> 1
        window.first += half * (dm[window.first + half - 1] < middle - reach)
        window.stop += half * (dm[window.stop + half - 1] < middle + reach)
        n -= half
    return Window(window.first + (dm[window.first] < middle - reach), window.stop + (dm[window.stop] < middle + reach))


cdef void add_up(const double[::1] weights, const int64_t[::1] octave, double[:, ::1] totals) noexcept nogil:
    """Running totals, as a pulse of each octave counts them: one of another width counts for less."""
    cdef Py_ssize_t pulse, own, apart
    for pulse in range(weights.shape[0]):
        for own in range(totals.shape[1]):
            apart = max(own - octave[pulse], octave[pulse] - own)
            totals[pulse + 1, own] = totals[pulse, own] + LIKENESS[min(apart, 3)] * weights[pulse]


cdef inline double others_in(Window window, double[:, ::1] totals, Py_ssize_t octave, double own) noexcept nogil:
    return max(totals[window.stop, octave] - totals[window.first, octave] - own, 0)
