"""Which beams of a clustered list have rows around a pulse. The rows of all the beams are in order of aligned time."""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from ._types cimport Event, check_rows

import numpy as np


cdef packed struct Question:
    double time, dm  # of a pulse, as is `width`
    double beyond, within  # a row counts if its DM differs by more than the one, and by no more than the other
    float width, faintest  # and if its S/N is at least this
    int64_t first, stop  # the rows to look at
    int64_t home  # a beam that does not count, and neither do those beside it; or -1


QUESTION = np.dtype(
    [(name, "f8") for name in ("time", "dm", "beyond", "within")]
    + [("width", "f4"), ("faintest", "f4")]
    + [(name, "i8") for name in ("first", "stop", "home")]
)


def count_beams(
    const Event[::1] rows, const int64_t[::1] beam, const Question[::1] questions, const double[:, :] offsets,
    double adjacent, double sweep, double widths, double dm_ratio,
):
    """For each question, how many beams have such a row within a window of `widths`, once smearing is allowed for.

    Its DM must also be within a factor of `dm_ratio`. Beams lie side by side up to `adjacent` apart in `offsets`.
    """
    cdef Py_ssize_t index, row, own
    cdef Question asked
    cdef double dm_error
    check_beams(rows, beam, offsets.shape[0])
    for index in range(questions.shape[0]):
        asked = questions[index]
        if asked.first < 0 or asked.stop > rows.shape[0] or asked.home >= offsets.shape[0]:
            raise ValueError("a question points outside the rows or the beams")
    counts = np.zeros(questions.shape[0], np.int64)
    cdef int64_t[::1] count = counts, counted_for = np.full(offsets.shape[0], -1, np.int64)
    with nogil:
        for index in range(questions.shape[0]):
            asked = questions[index]
            for row in range(asked.first, asked.stop):
                own, dm_error = beam[row], fabs(rows[row].dm - asked.dm)
                if not (asked.beyond < dm_error <= asked.within and rows[row].snr >= asked.faintest):
                    continue
                if not (rows[row].dm <= dm_ratio * asked.dm and asked.dm <= dm_ratio * rows[row].dm):
                    continue
                if not (2 * fabs(rows[row].time - asked.time) - sweep * dm_error) / asked.width <= widths:
                    continue
                if asked.home >= 0 and (own == asked.home or distance(offsets, own, asked.home) <= adjacent):
                    continue
                count[index] += counted_for[own] != index
                counted_for[own] = index
    return counts


def brightest_by_beam(
    const Event[::1] rows, const int64_t[::1] beam, const double[:, :] dm_ranges, const int64_t[::1] first,
    const int64_t[::1] stop, Py_ssize_t n_beams,
):
    """For each range of DM and each beam, the highest S/N among the rows from `first` to `stop`, or 0."""
    cdef Py_ssize_t index, row
    check_beams(rows, beam, n_beams)
    if not first.shape[0] == stop.shape[0] == dm_ranges.shape[0] or dm_ranges.shape[1] != 2:
        raise ValueError("the arrays differ in shape")
    check_rows(first, rows.shape[0] + 1)
    check_rows(stop, rows.shape[0] + 1)
    table = np.zeros((first.shape[0], n_beams), np.float32)
    cdef float[:, ::1] seen = table
    with nogil:
        for index in range(first.shape[0]):
            for row in range(first[index], stop[index]):
                if dm_ranges[index, 0] <= rows[row].dm <= dm_ranges[index, 1]:
                    seen[index, beam[row]] = max(seen[index, beam[row]], rows[row].snr)
    return table


cdef check_beams(const Event[::1] rows, const int64_t[::1] beam, Py_ssize_t n_beams):
    if beam.shape[0] != rows.shape[0]:
        raise ValueError("every row needs a beam")
    check_rows(beam, n_beams)


cdef inline double distance(const double[:, :] offsets, Py_ssize_t one, Py_ssize_t other) noexcept nogil:
    cdef double east = offsets[one, 0] - offsets[other, 0], north = offsets[one, 1] - offsets[other, 1]
    return sqrt(east * east + north * north)
