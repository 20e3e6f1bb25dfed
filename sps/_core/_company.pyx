"""The other peaks around a peak: whose wings reach it, and how crowded it is."""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from ._types cimport Event

import numpy as np

cdef Py_ssize_t MAX_NEIGHBOURS = 96  # on each side, which keeps the work linear in a storm
cdef double SLACK = 1.5  # of the two widths, by which a bow tie is widened
cdef double RIVAL = 0.75  # share of the peak's S/N
cdef double SAME_DM = 1.5  # natural units
cdef double CLOSE = 6, NEAR = 40  # widths in time, and twice as many natural units in DM


cdef packed struct Company:
    float wings  # S/N that the wings of all others would add to the peak's boxcar, were they broadband
    float strongest_wing
    # Of the peak with that wing:
    float snr
    float distance  # in the natural units of this peak; negative below it
    float from_zero  # in its own natural units
    float growth  # its width over this peak's
    float slope  # of the line to it; 0.5 and -0.5 are the bow tie's edges
    # Counts of peaks nearly as bright, or brighter:
    float close_rivals, near_rivals  # at other DMs
    float repeats  # near, and at this DM


COMPANY = np.dtype([
    (name, "f4")
    for name in (
        "wings", "strongest_wing", "snr", "distance", "from_zero", "growth", "slope",
        "close_rivals", "near_rivals", "repeats",
    )
])


def survey_company(const Event[::1] peaks, const int64_t[::1] rows, double sweep, Company[::1] out):
    """For some rows of the peaks, which are in order of aligned time."""
    cdef Py_ssize_t index, row, other
    if rows.shape[0] != out.shape[0]:
        raise ValueError("the arrays differ in length")
    for index in range(rows.shape[0]):
        if not 0 <= rows[index] < peaks.shape[0]:
            raise ValueError("a row is out of range")
    with nogil:
        for index in range(rows.shape[0]):
            row = rows[index]
            out[index] = Company(0, 0, 0, 0, 0, 0, 0, 0, 0, 0)
            for other in range(max(row - MAX_NEIGHBOURS, 0), min(row + MAX_NEIGHBOURS + 1, peaks.shape[0])):
                if other != row:
                    meet(&out[index], peaks[row], peaks[other], sweep)


cdef inline void meet(Company* company, Event own, Event other, double sweep) noexcept nogil:
    cdef double lag = other.time - own.time, smear = sweep * (other.dm - own.dm), wing
    if other.snr > RIVAL * own.snr and fabs(lag) < NEAR * own.width and fabs(smear) < 2 * NEAR * own.width:
        if fabs(smear) < SAME_DM * own.width:
            company.repeats += 1
        else:
            company.near_rivals += 1
            company.close_rivals += fabs(lag) < CLOSE * own.width and fabs(smear) < 2 * CLOSE * own.width
    if fabs(lag) > fabs(smear) / 2 + SLACK * (own.width + other.width):
        return
    wing = other.snr * sqrt(other.width * own.width / max(smear * smear + other.width ** 2, own.width ** 2))
    company.wings += wing
    if wing > company.strongest_wing:
        company.strongest_wing, company.snr = wing, other.snr
        company.distance, company.from_zero = smear / own.width, sweep * other.dm / other.width
        company.growth, company.slope = other.width / own.width, lag / (fabs(smear) + own.width)
