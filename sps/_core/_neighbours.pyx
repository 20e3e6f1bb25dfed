"""The neighbouring peaks of a peak: whose wings reach it, how crowded it is, and whether some line up with it.

These are close in time and DM, and give shape features. `sps.classify.neighbours` is another matter: a prior from the
pulses at the same DM, at any time.

A narrow-band signal under the threshold shows only where noise lifts it, as faint peaks strung along a straight line.
"""
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from ._types cimport Event, check_rows

import numpy as np

cdef enum:
    SLOPE_STEPS = 512  # from the top of the band to its bottom
    SLOPES = SLOPE_STEPS + 33
    LANES = 5  # slopes that are tried side by side, a factor of SLOPES
    MAX_NEIGHBOURS = 400  # on each side, which keeps the work linear in a storm
    # A line's tally is one number, of three fields of 10 bits, so that the best line is the one with the highest:
    ON_LINE = 1 << 20  # the peaks on it
    EARLIER = 1 << 10  # the slopes after it, so that the first of equals wins
    BELOW = 1  # those of its peaks that are at a lower DM

cdef double NEAREST = 3, FARTHEST = 300  # natural units, of the peaks that may line up
cdef float BRIGHT = 4  # times the peak's S/N: such a one's wings count from any distance
cdef double SLACK = 1.5  # of the two widths, by which a bow tie is widened
cdef double FAINTEST_WING = 0.4  # S/N. A signal in a tenth of the band has wings ten times as bright.
cdef double RIVAL = 0.75  # share of the peak's S/N
cdef double SAME_DM = 1.5  # natural units
cdef double NEAR = 40  # widths in time, and twice as many natural units in DM
cdef double LIKE_WIDTH = 3.5  # as a factor
cdef int32_t[SLOPES + 1] NO_CHANGES = [-EARLIER for _ in range(SLOPES + 1)]


cdef packed struct Neighbours:
    float wings  # S/N that the wings of all others would add to the peak's boxcar, were they broadband
    float strongest_wing
    # Of the peak with that wing:
    float snr
    float growth  # its width over this peak's
    float slope  # of the line to it; 0.5 and -0.5 are the bow tie's edges
    # Counts of near peaks that are nearly as bright, or brighter:
    float rivals  # at other DMs
    float repeats  # at this DM
    # Counts of peaks of a like width on a line through this one:
    float in_line  # on the best
    float in_line_weaker_side
    float by_chance  # on the average line
    float line_slope


NEIGHBOURS = np.dtype([
    (name, "f4")
    for name in (
        "wings", "strongest_wing", "snr", "growth", "slope",
        "rivals", "repeats", "in_line", "in_line_weaker_side", "by_chance", "line_slope",
    )
])


def measure_neighbours(const Event[::1] peaks, const int64_t[::1] rows, double sweep, Neighbours[::1] out):
    """Fill `out` for some rows of the peaks, which must be in order of aligned time."""
    cdef Py_ssize_t index
    if rows.shape[0] != out.shape[0]:
        raise ValueError("the arrays differ in length")
    check_rows(rows, peaks.shape[0])
    cdef int64_t[::1] bright = np.empty(peaks.shape[0] + 1, np.int64)
    cdef Py_ssize_t[2 * MAX_NEIGHBOURS + 1] listed
    cdef Py_ssize_t n_bright = 0, count
    cdef float faintest = INFINITY, widest = 0
    with nogil:
        for index in range(rows.shape[0]):
            faintest = min(faintest, peaks[rows[index]].snr)
        for index in range(peaks.shape[0]):
            bright[n_bright], widest = index, max(widest, peaks[index].width)
            n_bright += peaks[index].snr >= BRIGHT * faintest
        for index in range(rows.shape[0]):
            count = list_near(&peaks[0], peaks.shape[0], rows[index], sweep, widest, listed)
            count += list_bright(&peaks[0], &bright[0], n_bright, rows[index], sweep, listed + count)
            out[index] = measure(&peaks[0], peaks[rows[index]], listed, count, sweep)


cdef inline Py_ssize_t list_near(
    const Event* peaks, Py_ssize_t n_peaks, Py_ssize_t row, double sweep, double widest, Py_ssize_t* listed
) noexcept nogil:
    """The neighbours that might count. By arithmetic, because a processor cannot guess which few will pass."""
    cdef Event own = peaks[row]
    cdef Py_ssize_t direction, index, stop, count = 0
    cdef double lag, smear, farthest = FARTHEST * own.width, slack = max(SLACK * (own.width + widest), NEAR * own.width)
    for direction in range(-1, 2, 2):
        index, stop = row + direction, min(max(row + direction * (MAX_NEIGHBOURS + 1), -1), n_peaks)
        while index != stop:
            lag, smear = fabs(peaks[index].time - own.time), fabs(sweep * (peaks[index].dm - own.dm))
            if lag > farthest / 2 + slack:
                break
            listed[count] = index
            count += (smear <= farthest) & (lag <= smear / 2 + slack)
            index += direction
    return count


cdef inline Py_ssize_t list_bright(
    const Event* peaks, const int64_t* bright, Py_ssize_t n_bright, Py_ssize_t row, double sweep, Py_ssize_t* listed
) noexcept nogil:
    """The neighbours that are too far off in DM for `list_near`, but bright enough for their wings to reach."""
    cdef Event own = peaks[row], other
    cdef Py_ssize_t low = 0, high = n_bright, middle, count = 0
    while low < high:
        middle = (low + high) >> 1
        if bright[middle] < row - MAX_NEIGHBOURS:
            low = middle + 1
        else:
            high = middle
    while low < n_bright and bright[low] <= row + MAX_NEIGHBOURS:
        other = peaks[bright[low]]
        if other.snr >= BRIGHT * own.snr and fabs(sweep * (other.dm - own.dm)) > FARTHEST * own.width:
            listed[count] = bright[low]
            count += 1
        low += 1
    return count


cdef Neighbours measure(
    const Event* peaks, Event own, const Py_ssize_t* listed, Py_ssize_t count, double sweep
) noexcept nogil:
    cdef Neighbours neighbours
    cdef Event other
    cdef int32_t[SLOPES + 1] changes  # in the tally, from one slope to the next
    cdef Py_ssize_t index
    cdef double lag, smear
    cdef int n_marked = 0
    memset(&neighbours, 0, sizeof(neighbours))
    memcpy(changes, NO_CHANGES, sizeof(changes))
    for index in range(count):
        other = peaks[listed[index]]
        lag, smear = other.time - own.time, sweep * (other.dm - own.dm)
        if other.snr > RIVAL * own.snr and fabs(lag) < NEAR * own.width and fabs(smear) < 2 * NEAR * own.width:
            neighbours.repeats += fabs(smear) < SAME_DM * own.width
            neighbours.rivals += fabs(smear) >= SAME_DM * own.width
        if fabs(lag) <= fabs(smear) / 2 + SLACK * (own.width + other.width):
            add_wing(&neighbours, own, other, lag, smear)
            n_marked += mark_lines(changes, own, other, lag, smear)
    if n_marked:
        choose_line(&neighbours, changes)
        neighbours.by_chance = <float>n_marked / SLOPES
    return neighbours


cdef inline void add_wing(Neighbours* neighbours, Event own, Event other, double lag, double smear) noexcept nogil:
    cdef double spread = max(smear * smear + other.width * other.width, own.width * own.width)
    cdef double overlap = other.width * own.width
    if other.snr * overlap * other.snr < 0.99 * FAINTEST_WING * FAINTEST_WING * spread:  # as most are: spare the root
        return
    cdef double wing = other.snr * sqrt(overlap / spread)
    if wing < FAINTEST_WING:
        return
    neighbours.wings += wing
    if wing > neighbours.strongest_wing:
        neighbours.strongest_wing, neighbours.snr = wing, other.snr
        neighbours.growth, neighbours.slope = other.width / own.width, lag / (fabs(smear) + own.width)


cdef inline int mark_lines(int32_t* changes, Event own, Event other, double lag, double smear) noexcept nogil:
    """Count a neighbour on the lines through the peak that pass it, and return how many those are."""
    if not NEAREST * own.width < fabs(smear) < FARTHEST * own.width:
        return 0
    if not own.width < LIKE_WIDTH * other.width < LIKE_WIDTH * LIKE_WIDTH * own.width:
        return 0
    cdef double middle = lag / smear * SLOPE_STEPS + SLOPES // 2
    cdef double reach = 0.3 * (own.width + other.width) / fabs(smear) * SLOPE_STEPS + 0.5
    cdef double first = max(middle - reach + 1, 0), last = min(middle + reach, SLOPES - 1)
    if not (0 <= first <= last < SLOPES):  # also for NaN
        return 0
    cdef int32_t mark = ON_LINE + BELOW * (smear < 0)
    changes[<int>first] += mark
    changes[<int>last + 1] -= mark
    return <int>last + 1 - <int>first


cdef inline void choose_line(Neighbours* neighbours, const int32_t* changes) noexcept nogil:
    cdef int32_t step, lane, tally = SLOPES * EARLIER
    cdef int32_t[LANES] highest = [0, 0, 0, 0, 0]
    for step in range(SLOPES // LANES):
        for lane in range(LANES):
            tally += changes[LANES * step + lane]
            highest[lane] = max(highest[lane], tally)
    tally = max(highest[0], highest[1], highest[2], highest[3], highest[4])
    cdef int32_t in_line = tally // ON_LINE, below = tally % EARLIER
    cdef int32_t slope = SLOPES - 1 - tally % ON_LINE // EARLIER
    neighbours.in_line, neighbours.in_line_weaker_side = in_line, min(below, in_line - below)
    neighbours.line_slope = <float>(slope - SLOPES // 2) / SLOPE_STEPS
