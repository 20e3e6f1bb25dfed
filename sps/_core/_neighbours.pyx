"""The neighbouring peaks of a peak: whose wings reach it, how crowded it is, and whether some line up with it.

These are close in time and DM, and give shape features. `sps.classify.neighbours` is another matter: a prior from the
pulses at the same DM, at any time.

A narrow-band signal under the threshold shows only where noise lifts it, as faint peaks strung along a straight line.

All this gives features of stored models, so the numbers here cannot change.
"""
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from ._types cimport Event, check_rows

import numpy as np

cdef enum:
    # These are sizes.
    SLOPE_STEPS = 512  # The slopes of lines take so many steps from the top of the band to its bottom.
    SLOPES = SLOPE_STEPS + 33
    BATCH = 5  # So many slopes are compared side by side. It must be a factor of SLOPES.
    MAX_NEIGHBOURS = 400  # So many peaks are looked at on each side in time, which bounds the work in a storm.
    # A line's tally packs three counts of 10 bits into one number, so that the best line has the highest tally.
    ON_LINE = 1 << 20  # counts the peaks on the line
    EARLIER = 1 << 10  # counts the slopes after it, so that the first of equal lines wins
    BELOW = 1  # counts those of its peaks that are at a lower DM

cdef int32_t[SLOPES + 1] NO_CHANGES = [-EARLIER for _ in range(SLOPES + 1)]

# These are tuned.
cdef double NEAREST = 3, FARTHEST = 300  # Peaks may line up if they are between so many natural units away.
cdef float BRIGHT = 4  # The wings of a neighbour that is so many times brighter count from any distance.
cdef double SLACK = 1.5  # A bow tie is widened by so many times the sum of the two widths.
cdef double FAINTEST_WING = 0.4  # A wing of this S/N still counts, since a narrow-band signal's wing is far brighter.
cdef double RIVAL = 0.75  # A neighbour with this share of the peak's S/N is nearly as bright.
cdef double SAME_DM = 1.5  # Peaks within so many natural units have the same DM.
cdef double NEAR = 40  # Rivals and repeats lie within so many widths in time, and twice as many natural units in DM.
cdef double LIKE_WIDTH = 3.5  # The ripples of one signal have the same width to within this factor.


cdef packed struct Neighbours:
    float wings  # the S/N that the wings of all other peaks would add to this one's boxcar, if they were broadband
    float strongest_wing
    # The next three describe the neighbour that has the strongest wing.
    float snr
    float growth  # its width over this peak's
    float slope  # the slope of the line to it; 0.5 and -0.5 are the bow tie's edges
    # The next two count the near peaks that are nearly as bright, or brighter.
    float rivals  # at other DMs
    float repeats  # at this DM
    # The next three count the peaks of a like width on a line through this one.
    float in_line  # on the best line
    float in_line_weaker_side  # on the side of the best line that has fewer
    float by_chance  # on the average line
    float line_slope  # the slope of the best line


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
    """List the neighbours that are near enough to count, and return their number.

    The count grows by arithmetic, because a processor would mispredict a branch on which few of them pass.
    """
    cdef Event peak = peaks[row]
    cdef Py_ssize_t direction, index, stop, count = 0
    cdef double lag, smear, farthest = FARTHEST * peak.width
    cdef double slack = max(SLACK * (peak.width + widest), NEAR * peak.width)
    for direction in range(-1, 2, 2):
        index, stop = row + direction, min(max(row + direction * (MAX_NEIGHBOURS + 1), -1), n_peaks)
        while index != stop:
            lag, smear = fabs(peaks[index].time - peak.time), fabs(sweep * (peaks[index].dm - peak.dm))
            if lag > farthest / 2 + slack:
                break
            listed[count] = index
            count += (smear <= farthest) & (lag <= smear / 2 + slack)
            index += direction
    return count


cdef inline Py_ssize_t list_bright(
    const Event* peaks, const int64_t* bright, Py_ssize_t n_bright, Py_ssize_t row, double sweep, Py_ssize_t* listed
) noexcept nogil:
    """List the neighbours that are too far off in DM for `list_near`, but bright enough for their wings to reach."""
    cdef Event peak = peaks[row], other
    cdef Py_ssize_t low = 0, high = n_bright, middle, count = 0
    while low < high:
        middle = (low + high) >> 1
        if bright[middle] < row - MAX_NEIGHBOURS:
            low = middle + 1
        else:
            high = middle
    while low < n_bright and bright[low] <= row + MAX_NEIGHBOURS:
        other = peaks[bright[low]]
        if other.snr >= BRIGHT * peak.snr and fabs(sweep * (other.dm - peak.dm)) > FARTHEST * peak.width:
            listed[count] = bright[low]
            count += 1
        low += 1
    return count


cdef Neighbours measure(
    const Event* peaks, Event peak, const Py_ssize_t* listed, Py_ssize_t count, double sweep
) noexcept nogil:
    """Describe the listed neighbours of one peak."""
    cdef Neighbours neighbours
    cdef Event other
    cdef int32_t[SLOPES + 1] changes  # the change in the tally, from one slope to the next
    cdef Py_ssize_t index
    cdef double lag, smear
    cdef int n_marked = 0
    memset(&neighbours, 0, sizeof(neighbours))
    memcpy(changes, NO_CHANGES, sizeof(changes))
    for index in range(count):
        other = peaks[listed[index]]
        lag, smear = other.time - peak.time, sweep * (other.dm - peak.dm)
        if other.snr > RIVAL * peak.snr and fabs(lag) < NEAR * peak.width and fabs(smear) < 2 * NEAR * peak.width:
            neighbours.repeats += fabs(smear) < SAME_DM * peak.width
            neighbours.rivals += fabs(smear) >= SAME_DM * peak.width
        if fabs(lag) <= fabs(smear) / 2 + SLACK * (peak.width + other.width):
            add_wing(&neighbours, peak, other, lag, smear)
            n_marked += mark_lines(changes, peak, other, lag, smear)
    if n_marked:
        choose_line(&neighbours, changes)
        neighbours.by_chance = <float>n_marked / SLOPES
    return neighbours


cdef inline void add_wing(Neighbours* neighbours, Event peak, Event other, double lag, double smear) noexcept nogil:
    """Add the S/N that a neighbour, smeared by `smear` seconds, would give in the peak's boxcar."""
    cdef double spread = max(smear * smear + other.width * other.width, peak.width * peak.width)
    cdef double overlap = other.width * peak.width
    # Most wings are too faint, which shows without a square root.
    if other.snr * overlap * other.snr < 0.99 * FAINTEST_WING * FAINTEST_WING * spread:
        return
    cdef double wing = other.snr * sqrt(overlap / spread)
    if wing < FAINTEST_WING:
        return
    neighbours.wings += wing
    if wing > neighbours.strongest_wing:
        neighbours.strongest_wing, neighbours.snr = wing, other.snr
        neighbours.growth, neighbours.slope = other.width / peak.width, lag / (fabs(smear) + peak.width)


cdef inline int mark_lines(int32_t* changes, Event peak, Event other, double lag, double smear) noexcept nogil:
    """Add a neighbour to the tally of each line that joins it to the peak, and return the number of those lines."""
    if not NEAREST * peak.width < fabs(smear) < FARTHEST * peak.width:
        return 0
    if not peak.width < LIKE_WIDTH * other.width < LIKE_WIDTH * LIKE_WIDTH * peak.width:
        return 0
    cdef double middle = lag / smear * SLOPE_STEPS + SLOPES // 2
    cdef double reach = 0.3 * (peak.width + other.width) / fabs(smear) * SLOPE_STEPS + 0.5
    cdef double first = max(middle - reach + 1, 0), last = min(middle + reach, SLOPES - 1)
    if not (0 <= first <= last < SLOPES):  # NaN fails this test too.
        return 0
    cdef int32_t mark = ON_LINE + BELOW * (smear < 0)
    changes[<int>first] += mark
    changes[<int>last + 1] -= mark
    return <int>last + 1 - <int>first


cdef inline void choose_line(Neighbours* neighbours, const int32_t* changes) noexcept nogil:
    """Find the line through the peak that has the most neighbours on it."""
    cdef int32_t step, place, tally = SLOPES * EARLIER
    cdef int32_t[BATCH] highest = [0, 0, 0, 0, 0]
    for step in range(SLOPES // BATCH):
        for place in range(BATCH):
            tally += changes[BATCH * step + place]
            highest[place] = max(highest[place], tally)
    tally = max(highest[0], highest[1], highest[2], highest[3], highest[4])
    cdef int32_t in_line = tally // ON_LINE, below = tally % EARLIER
    cdef int32_t slope = SLOPES - 1 - tally % ON_LINE // EARLIER
    neighbours.in_line, neighbours.in_line_weaker_side = in_line, min(below, in_line - below)
    neighbours.line_slope = <float>(slope - SLOPES // 2) / SLOPE_STEPS
