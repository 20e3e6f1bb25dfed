"""Find the beams of a clustered list that have rows around a pulse. The rows are in order of aligned time."""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from ._types cimport Event, check_rows

import numpy as np


# A query asks for the rows that lie in one pulse's bow tie, within limits of DM and S/N.
cdef packed struct Query:
    double time, dm  # the middle of the bow tie
    double half_window  # seconds by which the bow tie is widened on each side
    double lowest_dm, highest_dm
    double dm_gap  # a row counts only if its DM is farther than this from `dm`
    double lowest_snr
    int64_t first, stop  # the rows to look at
    int64_t home  # this beam and those beside it do not count; -1 if all beams count


QUERY = np.dtype(
    [(name, "f8") for name in ("time", "dm", "half_window", "lowest_dm", "highest_dm", "dm_gap", "lowest_snr")]
    + [(name, "i8") for name in ("first", "stop", "home")]
)


def count_beams(
    const Event[::1] rows, const int64_t[::1] beam, const Query[::1] queries, const double[:, :] offsets,
    double adjacent, double sweep,
):
    """For each query, count the beams that have such a row. Beams lie side by side up to `adjacent` in `offsets`."""
    cdef Py_ssize_t index, row, row_beam
    cdef Query query
    cdef double dm_error
    check_beams(rows, beam, offsets.shape[0])
    for index in range(queries.shape[0]):
        query = queries[index]
        if query.first < 0 or query.stop > rows.shape[0] or query.home >= offsets.shape[0]:
            raise ValueError("a query points outside the rows or the beams")
    counts = np.zeros(queries.shape[0], np.int64)
    cdef int64_t[::1] count = counts
    cdef int64_t[::1] last_query = np.full(offsets.shape[0], -1, np.int64)  # for which each beam was counted
    with nogil:
        for index in range(queries.shape[0]):
            query = queries[index]
            for row in range(query.first, query.stop):
                if not (query.lowest_dm <= rows[row].dm <= query.highest_dm and rows[row].snr >= query.lowest_snr):
                    continue
                dm_error = fabs(rows[row].dm - query.dm)
                if dm_error <= query.dm_gap:
                    continue
                if fabs(rows[row].time - query.time) > sweep * dm_error / 2 + query.half_window:
                    continue
                row_beam = beam[row]
                if query.home >= 0 and (row_beam == query.home or distance(offsets, row_beam, query.home) <= adjacent):
                    continue
                count[index] += last_query[row_beam] != index
                last_query[row_beam] = index
    return counts


def brightest_by_beam(
    const Event[::1] rows, const int64_t[::1] beam, const double[:, :] dm_ranges, const int64_t[::1] first,
    const int64_t[::1] stop, Py_ssize_t n_beams,
):
    """For each range of DM and each beam, find the highest S/N among the rows from `first` to `stop`, or 0."""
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
