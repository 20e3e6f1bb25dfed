"""The profile of a pulse: a Gaussian, smeared by a boxcar, scattered by an exponential, and integrated over bins.

All times are in bins, from the start of bin 0. `arrivals` are the Gaussians' middles, and `tails` the 1/e times.
"""

from libc.math cimport M_LN2, M_PI, ceil, erf, exp, fabs, floor, isfinite, sqrt

cdef enum:
    REACH = 6  # standard deviations, beyond which a Gaussian is nothing
    STEPS = 32  # of the tables, in one standard deviation
    SIZE = 2 * REACH * STEPS

cdef double TAIL_REACH = 7  # 1/e times
cdef double SLIGHT_SMEAR = 0.5  # standard deviations. A boxcar that is narrower only widens the Gaussian.
cdef double NARROWEST = 1e-3  # bins: the standard deviation that stands for no width at all

# The means over a subband's channels, as in `Sweeps`; and then the terms of the variance of a track about their starts.
ctypedef struct Subband:
    double start, delay, drop, smear, channel_width, tail
    double dm_dm, dm_slope, slope_slope, dm_start, slope_start, start_start

# Cubics between the steps, for a Gaussian's integral and for the integral of that.
cdef double RISE[SIZE][4]
cdef double RAMP[SIZE][4]


cdef void _set_cubic(double *cubic, double before, double after, double slope_before, double slope_after) noexcept:
    cubic[0], cubic[1] = before, slope_before / STEPS
    cubic[2] = 3 * (after - before) - (2 * slope_before + slope_after) / STEPS
    cubic[3] = 2 * (before - after) + (slope_before + slope_after) / STEPS


cdef void _make_tables() noexcept:
    cdef double bell[SIZE + 1]
    cdef double rise[SIZE + 1]
    cdef double ramp[SIZE + 1]
    cdef double x
    cdef int i
    for i in range(SIZE + 1):
        x = <double>i / STEPS - REACH
        bell[i], rise[i] = exp(-x * x / 2) / sqrt(2 * M_PI), (1 + erf(x / sqrt(2))) / 2
        ramp[i] = x * rise[i] + bell[i]
    for i in range(SIZE):
        _set_cubic(RISE[i], rise[i], rise[i + 1], bell[i], bell[i + 1])
        _set_cubic(RAMP[i], ramp[i], ramp[i + 1], rise[i], rise[i + 1])


_make_tables()


cdef inline double _look_up(const double *table, double x, double beyond) noexcept nogil:
    cdef double place = (x + REACH) * STEPS
    if place <= 0:
        return 0
    if place >= SIZE:
        return beyond
    cdef const double *cubic = table + 4 * <int>place
    place -= <int>place
    return cubic[0] + place * (cubic[1] + place * (cubic[2] + place * cubic[3]))


cdef inline double _share_before(double x, double half_smear) noexcept nogil:
    """The share of a smeared Gaussian that lies before `x`. Both are in standard deviations."""
    if not half_smear:
        return _look_up(RISE[0], x, 1)
    cdef double late = _look_up(RAMP[0], x + half_smear, x + half_smear)
    return (late - _look_up(RAMP[0], x - half_smear, x - half_smear)) / (2 * half_smear)


cdef (Py_ssize_t, Py_ssize_t) _profile(double arrival, double sigma, double smear, double tail, double reach,
                                       double *out, Py_ssize_t n_bins) noexcept nogil:
    """Write a profile of unit area, as far as `reach` standard deviations. Return the bins that were written."""
    if not (isfinite(arrival + sigma + smear + tail) and sigma > 0 and smear >= 0 and tail >= 0):
        return 0, 0
    if smear < SLIGHT_SMEAR * sigma:
        sigma, smear = sqrt(sigma * sigma + smear * smear / 12), 0
    cdef double extent = reach * sigma + smear / 2, per_bin = 1 / sigma, half_smear = smear / 2 / sigma
    # A pulse that came before bin 0 may still have its tail there.
    cdef Py_ssize_t first = <Py_ssize_t>min(max(floor(arrival - extent), -n_bins if tail else 0), n_bins)
    cdef Py_ssize_t end = <Py_ssize_t>min(max(ceil(arrival + extent), first), n_bins)
    cdef Py_ssize_t k, stop = <Py_ssize_t>min(end + ceil(TAIL_REACH * tail), n_bins)
    cdef double stays = exp(-1 / tail) if tail else 0
    cdef double enters = tail * (1 - stays)  # the share of a bin's flux that scattering delays beyond that bin
    cdef double flux, after, delayed = 0, before = _share_before((first - arrival) * per_bin, half_smear)
    for k in range(first, stop):
        after = _share_before((k + 1 - arrival) * per_bin, half_smear) if k < end else before
        flux, before = after - before, after
        if k >= 0:
            out[k] = flux * (1 - enters) + delayed * (1 - stays)
        delayed = delayed * stays + flux * enters
    return max(first, 0), max(stop, 0)


def place(const double[:, ::1] shapes, const double[:, ::1] terms, double coherent_dm, double bin_time,
          double[:, :, ::1] out):
    """Work out the arrival, sigma, smear and tail in each subband, for rows that have the fields of a `Shape`."""
    if not (shapes.shape[1] == 6 and terms.shape[1] * sizeof(double) == sizeof(Subband) and out.shape[0] == 4
            and out.shape[1] == shapes.shape[0] and out.shape[2] == terms.shape[0]):
        raise ValueError("the arrays do not fit each other")
    cdef Py_ssize_t row, subband
    cdef double time, dm, width, scattering, slope, smeared_dm, spread
    cdef const Subband *sub
    for row in range(shapes.shape[0]):
        time, dm, width = shapes[row, 0], shapes[row, 1], shapes[row, 2]
        scattering, slope = shapes[row, 3], shapes[row, 4]
        smeared_dm = shapes[row, 5] * (dm - coherent_dm)
        for subband in range(terms.shape[0]):
            sub = <const Subband *>&terms[subband, 0]
            spread = dm * (dm * sub.dm_dm + slope * sub.dm_slope + sub.dm_start)
            spread += slope * (slope * sub.slope_slope + sub.slope_start) + sub.start_start
            out[0, row, subband] = (time - sub.start + dm * sub.delay + slope * sub.drop) / bin_time
            out[1, row, subband] = max(sqrt(width * width / (8 * M_LN2) + max(spread, 0)) / bin_time, NARROWEST)
            out[2, row, subband] = fabs(smeared_dm * sub.smear + slope * sub.channel_width) / bin_time
            out[3, row, subband] = scattering * sub.tail / bin_time


def render(const double[::1] arrivals, const double[::1] sigmas, const double[::1] smears, const double[::1] tails,
           double[:, ::1] out):
    """Fill each row of `out` with a profile of unit area."""
    cdef Py_ssize_t row, n_rows = out.shape[0]
    if not arrivals.shape[0] == sigmas.shape[0] == smears.shape[0] == tails.shape[0] == n_rows or not out.shape[1]:
        raise ValueError("the arrays differ in their number of rows")
    out[:, :] = 0
    with nogil:
        for row in range(n_rows):
            _profile(arrivals[row], sigmas[row], smears[row], tails[row], REACH, &out[row, 0], out.shape[1])


def correlate(const float[:, ::1] totals, const float[:, ::1] weights, const double[:, :, ::1] shapes,
              double[:, :, ::1] out, double[::1] scratch):
    """Match many trial profiles to each subband.

    `shapes` has the arrivals, sigmas, smears and tails, each by trial and subband. `out` takes the sums of the profile
    times `totals`, and of its square times `weights`.
    """
    cdef Py_ssize_t n_trials = shapes.shape[1], n_subbands = totals.shape[0], n_bins = totals.shape[1]
    if not (weights.shape[0] == shapes.shape[2] == out.shape[2] == n_subbands and out.shape[1] == n_trials
            and 0 < weights.shape[1] == scratch.shape[0] == n_bins and shapes.shape[0] == 4 and out.shape[0] == 2):
        raise ValueError("the arrays do not fit each other")
    cdef Py_ssize_t trial, subband, k, first, stop
    cdef double signal, norm
    with nogil:
        for subband in range(n_subbands):
            for trial in range(n_trials):
                # Beyond 3.5 standard deviations lies a millionth of a matched filter's weight.
                first, stop = _profile(shapes[0, trial, subband], shapes[1, trial, subband], shapes[2, trial, subband],
                                       shapes[3, trial, subband], 3.5, &scratch[0], n_bins)
                signal = norm = 0
                for k in range(first, stop):
                    signal += scratch[k] * totals[subband, k]
                    norm += scratch[k] * scratch[k] * weights[subband, k]
                out[0, trial, subband], out[1, trial, subband] = signal, norm
