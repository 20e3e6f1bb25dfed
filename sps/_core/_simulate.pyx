"""Dedispersion of simulated data: of channels by shifting them, and of tiles (see sps.simulate.tiles) exactly."""

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int16_t, int64_t
from libc.string cimport memcpy

cdef enum:  # the columns of a tile
    LAG_TOP, LAG_BOTTOM, TIME_TOP, TIME_BOTTOM, DURATION, FLUENCE, N_COLUMNS

cdef enum:
    STRETCH = 2048  # a size: this many bins are summed at once, within the fastest cache

cdef double SHORTEST = 0.02  # bins. No side of a trapezoid is shorter, which keeps its slopes finite.


cdef const int16_t* read_wrapped(
    const int16_t* channel, Py_ssize_t length, int64_t start, Py_ssize_t n, int16_t* buffer
) noexcept nogil:
    """Point to `n` samples of a channel. If they run past its end, they wrap round and are copied to `buffer`."""
    cdef Py_ssize_t run, done = 0, at = (start % length + length) % length
    if at + n <= length:
        return channel + at
    while done < n:
        run = min(n - done, length - at)
        memcpy(buffer + done, channel + at, run * sizeof(int16_t))
        done, at = done + run, 0
    return buffer


def sum_channels(const int16_t[:, ::1] channels, const int64_t[:, ::1] shifts, float scale, float[:, ::1] series):
    """Fill each row of `series` with the sum of the channels, advanced by its row of `shifts` and wrapped round."""
    if shifts.shape[0] != series.shape[0] or shifts.shape[1] != channels.shape[0] or channels.shape[1] == 0:
        raise ValueError("the arrays do not match")
    cdef int16_t total[STRETCH]
    cdef int16_t zeros[STRETCH]
    cdef int16_t wrapped[4][STRETCH]
    cdef const int16_t* sources[4]
    cdef Py_ssize_t row, stretch, start, n, group, k, channel, i
    with nogil:
        for i in range(STRETCH):
            zeros[i] = 0
        for stretch in range((series.shape[1] + STRETCH - 1) // STRETCH):
            start = stretch * STRETCH
            n = min(<Py_ssize_t>STRETCH, series.shape[1] - start)
            for row in range(series.shape[0]):
                for i in range(n):
                    total[i] = 0
                # Four channels are added in each pass. Zeros stand in for those beyond the last.
                for group in range(0, channels.shape[0], 4):
                    for k in range(4):
                        channel, sources[k] = group + k, zeros
                        if channel < channels.shape[0]:
                            sources[k] = read_wrapped(
                                &channels[channel, 0], channels.shape[1], shifts[row, channel] + start, n, wrapped[k]
                            )
                    for i in range(n):
                        total[i] += sources[0][i] + sources[1][i] + sources[2][i] + sources[3][i]
                for i in range(n):
                    series[row, start + i] = scale * total[i]


cdef inline void add_ramp(double* bends, Py_ssize_t n, double start, double slope) noexcept nogil:
    """Add a ramp that rises for ever from `start`, in bins.

    `bends` holds the second differences of the series, in which a ramp touches only three bins.
    """
    cdef Py_ssize_t i
    cdef double late, early
    if start < 0:
        bends[0] += slope * (0.5 - start)
        bends[1] += slope * (0.5 + start)
    elif start < n:
        i = <Py_ssize_t>start
        late = start - i
        early, late = 0.5 * slope * (1 - late) * (1 - late), 0.5 * slope * late * late
        bends[i] += early
        bends[i + 1] += slope - early - late
        bends[i + 2] += late


def add_tiles(
    const double[:, ::1] tiles, const double[::1] dms, double start, double sample_time, double[::1] bends,
    float[:, ::1] series
):
    """Add the tiles, dedispersed at each DM, to that row of `series`. Times are in seconds.

    A dedispersed tile is a trapezoid, which is four ramps, so its cost does not grow with its length. `bends` is
    working space: it must be zeros, two more than a row has bins, and is left so.
    """
    cdef Py_ssize_t row, i, n = series.shape[1]
    if tiles.shape[1] != N_COLUMNS or dms.shape[0] != series.shape[0] or bends.shape[0] != n + 2:
        raise ValueError("the arrays do not match")
    cdef double top, bottom, first, smear, duration, slope, level, rate = 1 / sample_time, scale = sqrt(rate)
    with nogil:
        for row in range(series.shape[0]):
            for i in range(tiles.shape[0]):
                top = (tiles[i, <int>TIME_TOP] - dms[row] * tiles[i, <int>LAG_TOP] - start) * rate
                bottom = (tiles[i, <int>TIME_BOTTOM] - dms[row] * tiles[i, <int>LAG_BOTTOM] - start) * rate
                first, smear = min(top, bottom), max(fabs(top - bottom), SHORTEST)
                duration = max(tiles[i, <int>DURATION] * rate, SHORTEST)
                if first < n and first + smear + duration > 0:
                    slope = scale * tiles[i, <int>FLUENCE] / (smear * duration)
                    add_ramp(&bends[0], n, first, slope)
                    add_ramp(&bends[0], n, first + smear, -slope)
                    add_ramp(&bends[0], n, first + duration, -slope)
                    add_ramp(&bends[0], n, first + smear + duration, slope)
            # Summing the second differences twice gives the series.
            slope = level = 0
            for i in range(n):
                slope += bends[i]
                level += slope
                bends[i] = 0
                series[row, i] += <float>level
            bends[n] = bends[n + 1] = 0


cdef inline double share_before(double time, double short, double long) noexcept nogil:
    """Give the share of a trapezoid, which is two boxcars convolved, that has passed by `time` after its start."""
    if time <= 0:
        return 0
    if time >= short + long:
        return 1
    if time < short:
        return time * time / (2 * short * long)
    if time <= long:
        return (time - short / 2) / long
    return 1 - (short + long - time) * (short + long - time) / (2 * short * long)


def respond(
    const double[:, ::1] tiles, const double[::1] dms, const double[::1] starts, const double[::1] widths,
    double[::1] snrs
):
    """Fill in the S/N that the tiles alone give in each boxcar. It is fastest with equal DMs together."""
    if tiles.shape[1] != N_COLUMNS or not dms.shape[0] == starts.shape[0] == widths.shape[0] == snrs.shape[0]:
        raise ValueError("the arrays do not match")
    cdef Py_ssize_t box, i
    cdef double top, bottom, lead, short, long, total, earliest = 0, latest = 0
    cdef bint is_new
    with nogil:
        for box in range(dms.shape[0]):
            snrs[box] = total = 0
            # The first boxcar at each DM learns when the tiles begin and end there, so later ones can skip them.
            is_new = box == 0 or dms[box] != dms[box - 1]
            if is_new:
                earliest, latest = INFINITY, -INFINITY
            elif starts[box] > latest or starts[box] + widths[box] < earliest:
                continue
            for i in range(tiles.shape[0]):
                top = tiles[i, <int>TIME_TOP] - dms[box] * tiles[i, <int>LAG_TOP]
                bottom = tiles[i, <int>TIME_BOTTOM] - dms[box] * tiles[i, <int>LAG_BOTTOM]
                earliest = min(earliest, min(top, bottom))
                latest = max(latest, max(top, bottom) + tiles[i, <int>DURATION])
                lead, short, long = starts[box] - min(top, bottom), fabs(top - bottom), tiles[i, <int>DURATION]
                if lead + widths[box] > 0 and lead < short + long:
                    short, long = min(short, long), max(short, long)
                    total += tiles[i, <int>FLUENCE] * (
                        share_before(lead + widths[box], short, long) - share_before(lead, short, long)
                    )
            snrs[box] = total / sqrt(widths[box])
