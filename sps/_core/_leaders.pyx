"""Find, for each event of our own search, a better one that explains it: its leader."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t, uint8_t

cdef double WIDER = 2.01  # times an event's width, which its leader may have. So nothing wide hides a narrow burst.
cdef double SMEARED = 4.01  # of an event's widths, by which its leader's DM may smear it
# A wing may be so many times brighter than its leader implies, as an uneven spectrum smears less, and then has noise.
cdef double WING_MARGIN = 1.25, WING_NOISE = 3


def find_leaders(const int64_t[::1] series, const double[::1] times, const double[::1] sweeps, const float[::1] widths,
                 const float[::1] snrs, const uint8_t[::1] is_asked):
    """The row of a leader in its own series for each event that `is_asked`, or the event's own row if it has none.

    The events come by series and time. `times` are in the middle of some band, and `sweeps` are the seconds that their
    DMs take across it. Whether an event has a leader depends only on the events that overlap it.
    """
    cdef Py_ssize_t n = series.shape[0], event, other, direction
    if not times.shape[0] == sweeps.shape[0] == widths.shape[0] == snrs.shape[0] == is_asked.shape[0] == n:
        raise ValueError("the columns differ in length")
    found = np.arange(n, dtype=np.int64)
    cdef int64_t[::1] leaders = found
    cdef double width, gap
    with nogil:
        for event in range(n):
            width = widths[event]
            for direction in range(-1, 2, 2):
                other = event + direction
                while is_asked[event] and leaders[event] == event and 0 <= other < n and series[other] == series[event]:
                    gap = fabs(times[other] - times[event])
                    if 2 * gap > (1 + WIDER) * width:
                        break
                    # Boxcars that touch count as overlapping, whatever the rounding of their times.
                    if ((snrs[other] > snrs[event] or snrs[other] == snrs[event] and other < event)
                            and widths[other] <= WIDER * width and gap < 0.501 * (width + widths[other])
                            and fabs(sweeps[other] - sweeps[event]) <= SMEARED * width
                            and snrs[event] <= WING_MARGIN * snrs[other] * sqrt(widths[other] / width) + WING_NOISE):
                        leaders[event] = other
                    other += direction
    return found
