"""Features of a pulse's ridge, in its own units. In those, a burst in any part of the band looks like any other."""
from libc.math cimport fabsf, sqrt
from libc.stdint cimport int64_t

from ._ridge_types cimport Fit, Mean, Side

import numpy as np

cdef double FAR = 64  # own units. Distances stop here, so that no feature tells one high DM from another.
cdef double ROOM = 8  # own units, beyond which the end of the DM range does not matter
cdef float UNSAMPLED = -1
cdef float ONE = 1  # a bare 1 would make a sum double


cdef struct Features:
    float lit_share, lit_slope, lit_edge, ridge_offset, ridge_height, ridge_misfit, ridge_widest
    float ridge_not_flat, ridge_not_broadband, ridge_not_undispersed, ridge_explained
    float own_from_zero, own_room_below, own_room_above, peak_from_zero
    float zero_excluded, zero_growth, narrowest_below, zero_notch
    float own_level_min_1, own_level_max_1, own_growth_1, own_level_min_2, own_level_max_2, own_growth_2
    float own_level_min_4, own_level_max_4, own_growth_4, own_level_min_8, own_level_max_8, own_growth_8, ridge_top
    float ridge_fall_min, ridge_fall_max, ridge_roughness, ridge_excess
    float ridge_widening, ridge_width_scatter, ridge_bend, ridge_lag_scatter
    float cliff_below, cliff_above, cliff_level, cliff_returns, ridge_fill


cdef struct Ridge:
    const Fit* fit
    const Side* below
    const Side* above
    double dm  # this and the next two are of its peak
    float dm_unit, snr


cdef Features any_row
NAMES = tuple(<dict>any_row)


def ridge_features(pulses, const int64_t[::1] ridge_of, const Fit[::1] fits, sides, float threshold, dm_range):
    """A row of the features in NAMES for each pulse. `ridge_of` is its row in `fits` and `sides`; -1 gives zeros."""
    cdef const double[:] dm = pulses["dm"]
    cdef const float[:] dm_unit = pulses["dm_unit"], snr = pulses["snr"]
    cdef double lowest_dm = dm_range[0], highest_dm = dm_range[1]
    if ridge_of.shape[0] != dm.shape[0] or sides.shape != (fits.shape[0], 2) or sides.itemsize != sizeof(Side):
        raise ValueError("the arrays differ in shape")
    features = np.zeros((dm.shape[0], len(NAMES)), np.float32)
    cdef float[:, ::1] words = features
    cdef const float[:, ::1] side_words = sides.view(np.float32)
    cdef Py_ssize_t pulse
    cdef const Side* below
    cdef Features* row
    cdef Ridge ridge
    with nogil:
        for pulse in range(dm.shape[0]):
            if not 0 <= ridge_of[pulse] < fits.shape[0]:
                continue
            row, below = <Features*>&words[pulse, 0], <const Side*>&side_words[ridge_of[pulse], 0]
            ridge = Ridge(&fits[ridge_of[pulse]], below, below + 1, dm[pulse], dm_unit[pulse], snr[pulse])
            describe_fit(ridge, row)
            describe_place(ridge, lowest_dm, highest_dm, row)
            describe_zero(ridge.below, ridge.snr, threshold, row)
            describe_levels(ridge, row)
            describe_residuals(ridge.below, ridge.above, ridge.snr, row)
            describe_gaps(ridge.below, ridge.above, ridge.snr, row)
    return features


cdef inline void describe_fit(Ridge ridge, Features* row) noexcept nogil:
    """The band that fits best, and by how many sigma it beats the curves that interference would have."""
    cdef const Fit* fit = ridge.fit
    row.lit_share = fit.share
    row.lit_slope = fabsf(fit.slope)
    row.lit_edge = fabsf(fit.slope) + fit.share / 2  # above 0.5, the band would not fit in the receiver's
    row.ridge_offset = fit.offset * fit.share
    row.ridge_height = fit.height / ridge.snr
    row.ridge_misfit = fit.misfit / (ONE + ridge.below.n_steps + ridge.above.n_steps)
    row.ridge_widest = fit.widest
    row.ridge_not_flat = sigmas(fit.misfit_flat - fit.misfit)
    row.ridge_not_broadband = sigmas(fit.misfit_broadband - fit.misfit)
    row.ridge_not_undispersed = sigmas(fit.misfit_undispersed - fit.misfit)
    row.ridge_explained = ONE - fit.misfit / max(fit.misfit_flat, ONE)


cdef inline void describe_place(Ridge ridge, double lowest_dm, double highest_dm, Features* row) noexcept nogil:
    """Where the pulse lies in the search."""
    cdef float unit = ridge.dm_unit / ridge.fit.share
    cdef double dm = ridge.dm + ridge.fit.offset * ridge.dm_unit
    row.own_from_zero = min(dm / unit, FAR)
    row.own_room_below = min((dm - lowest_dm) / unit, ROOM)
    row.own_room_above = min((highest_dm - dm) / unit, ROOM)
    row.peak_from_zero = min(ridge.dm / unit, FAR)


cdef inline void describe_zero(const Side* below, float snr, float threshold, Features* row) noexcept nogil:
    """The last step down is at DM 0, unless the ridge had faded before, or the search starts higher."""
    cdef double last_snr = below.last_level
    # A matched filter's chi squared is the square of its S/N, so a slight fall says much of a bright pulse.
    row.zero_excluded = sigmas(snr * snr - last_snr * last_snr) if below.n_steps else 0
    # Sparks that only add up to a pulse come apart again toward DM 0, and each is narrower than their sum.
    row.zero_growth = below.last_growth
    row.narrowest_below = below.narrowest
    # The zero-DM filter and clipping leave a notch at DM 0.
    row.zero_notch = last_snr / max(below.last_expected, threshold - ONE) if below.n_steps else 1


cdef inline void describe_levels(Ridge ridge, Features* row) noexcept nogil:
    """How far S/N has fallen, and the boxcar has grown, at each of OWN_RADII."""
    row.own_level_min_1, row.own_level_max_1, row.own_growth_1 = levels_in(ridge.below, ridge.above, 0)
    row.own_level_min_2, row.own_level_max_2, row.own_growth_2 = levels_in(ridge.below, ridge.above, 1)
    row.own_level_min_4, row.own_level_max_4, row.own_growth_4 = levels_in(ridge.below, ridge.above, 2)
    row.own_level_min_8, row.own_level_max_8, row.own_growth_8 = levels_in(ridge.below, ridge.above, 3)
    row.ridge_top = max(ridge.below.highest, ridge.above.highest) / ridge.snr


cdef inline (float, float, float) levels_in(const Side* below, const Side* above, int ring) noexcept nogil:
    """A side that was not sampled there is taken to be like the other."""
    cdef float lower = mean(below.level[ring], UNSAMPLED), upper = mean(above.level[ring], UNSAMPLED)
    lower, upper = upper if lower < 0 else lower, lower if upper < 0 else upper
    return min(lower, upper), max(lower, upper), mean_of_both(below.growth[ring], above.growth[ring], UNSAMPLED)


cdef inline void describe_residuals(const Side* below, const Side* above, float snr, Features* row) noexcept nogil:
    """How the events depart from the fitted pulse, in S/N, in width and in time."""
    row.ridge_fall_min = max(snr - max(below.lowest, above.lowest), 0)
    row.ridge_fall_max = max(snr - min(below.lowest, above.lowest), 0)
    row.ridge_roughness = max(below.climb, above.climb) / snr  # a pulse's S/N only falls
    row.ridge_excess = max(mean(below.excess, 0), mean(above.excess, 0))
    row.ridge_widening = mean_of_both(below.widening, above.widening, 0)
    row.ridge_width_scatter = mean_of_both(below.width_scatter, above.width_scatter, UNSAMPLED)
    row.ridge_bend = mean_of_both(below.bend, above.bend, 0)
    row.ridge_lag_scatter = mean_of_both(below.lag_scatter, above.lag_scatter, UNSAMPLED)


cdef inline void describe_gaps(const Side* below, const Side* above, float snr, Features* row) noexcept nogil:
    """The events that are missing where the pulse should have made some."""
    cdef double n_missed = below.n_missed + above.n_missed, n_due = below.n_due + above.n_due
    row.cliff_below = below.cliff_height / snr
    row.cliff_above = above.cliff_height / snr
    row.cliff_level = max(below.cliff_snr, above.cliff_snr) / snr
    row.cliff_returns = below.cliff_returns + above.cliff_returns
    row.ridge_fill = 1 - n_missed / max(n_due, 1)


cdef inline float mean(Mean sums, float empty) noexcept nogil:
    return sums.total / sums.count if sums.count else empty


cdef inline float mean_of_both(Mean below, Mean above, float empty) noexcept nogil:
    return mean(Mean(below.total + above.total, below.count + above.count), empty)


cdef inline float sigmas(double chi_squared) noexcept nogil:
    return sqrt(max(chi_squared, 0))
