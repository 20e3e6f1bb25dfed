"""The features of a pulse's ridge.

Distances are in lit-band units: the pulse's width over the sweep of the band that it lights. In those units, a burst in
any part of the band looks like any other. Features whose names begin with `own_` are measured in them.

Stored models were trained on these values, so no number here can change unless the feature gets a new name.
"""

import numpy as np

from sps._core._ridge_sides import LIT_RADII
from sps.base.tables import Array, PulseTable, Table
from sps.group.ridges import Ridges

# These are sizes, in units of DM error. The features of the whole group use them too.
MAX_DISTANCE = 64  # Distances stop here, so that no feature can tell one high DM from another.
MAX_DISTANCE_TO_END = 8  # An end of the DM range that is farther off does not cut the pulse's curve short.
_NOT_SAMPLED = -1.0  # This stands for the mean of no events.


def ridge_features(
    ridges: Ridges, pulses: PulseTable, threshold: float, dm_range: tuple[float, float]
) -> dict[str, Array]:
    """Return a column for each feature of the ridges.

    Parameters
    ----------
    ridges : Ridges
        The ridges of `pulses`, row for row.
    pulses : structured array
        PULSE rows.
    threshold : float
        The S/N below which the search reported nothing.
    dm_range : tuple of float
        The first and the last trial, in pc cm^-3.
    """
    columns = _fit_features(ridges)
    columns |= _place_features(ridges, pulses, dm_range)
    columns |= _dm_zero_features(ridges, threshold)
    columns |= _level_features(ridges)
    columns |= _residual_features(ridges)
    columns |= _gap_features(ridges)
    return columns


def _fit_features(ridges: Ridges) -> dict[str, Array]:
    """The band that fits best, and by how many sigma its curve beats those that interference would have."""
    fits = ridges.fits
    n_points = 1 + ridges.total("n_steps")
    return {
        "lit_share": fits["share"],
        "lit_slope": abs(fits["slope"]),
        "lit_edge": abs(fits["slope"]) + fits["share"] / 2,  # Above 0.5, the lit band sticks out of the receiver's.
        "ridge_offset": fits["offset"] * fits["share"],
        "ridge_height": fits["height"] / ridges.snr,
        "ridge_misfit": fits["misfit"] / n_points,
        "ridge_widest": fits["widest"],
        "ridge_not_flat": _sigmas(fits["misfit_flat"] - fits["misfit"]),
        "ridge_not_broadband": _sigmas(fits["misfit_broadband"] - fits["misfit"]),
        "ridge_not_undispersed": _sigmas(fits["misfit_undispersed"] - fits["misfit"]),
        "ridge_explained": 1 - fits["misfit"] / np.maximum(fits["misfit_flat"], 1),
    }


def _place_features(ridges: Ridges, pulses: PulseTable, dm_range: tuple[float, float]) -> dict[str, Array]:
    """How far the pulse lies from DM 0, and from the ends of the search."""
    unit = pulses["dm_unit"] / ridges.fits["share"]
    fitted_dm = pulses["dm"] + ridges.fits["offset"] * pulses["dm_unit"]
    first_dm, last_dm = dm_range
    return {
        "own_from_zero": np.minimum(fitted_dm / unit, MAX_DISTANCE),
        "own_room_below": np.minimum((fitted_dm - first_dm) / unit, MAX_DISTANCE_TO_END),
        "own_room_above": np.minimum((last_dm - fitted_dm) / unit, MAX_DISTANCE_TO_END),
        "peak_from_zero": np.minimum(pulses["dm"] / unit, MAX_DISTANCE),
    }


def _dm_zero_features(ridges: Ridges, threshold: float) -> dict[str, Array]:
    """What the ridge does at its last step down, which is DM 0 unless it fades first or the search starts higher."""
    below = ridges.sides[:, 0]
    has_step = below["n_steps"] > 0
    last_snr = below["last_level"].astype(float)
    last_expected = np.maximum(below["last_expected"].astype(float), threshold - 1)
    return {
        # A matched filter's chi squared is the square of its S/N, so even a slight fall counts for a bright pulse.
        "zero_excluded": np.where(has_step, _sigmas(ridges.snr**2 - last_snr**2), 0),
        # Sparks that add up to a peak at some DM come apart again toward DM 0, where each is narrower than their sum.
        "zero_growth": below["last_growth"],
        "narrowest_below": below["narrowest"],
        # The zero-DM filter and clipping leave a notch in the S/N of interference at DM 0.
        "zero_notch": np.where(has_step, last_snr / last_expected, 1),
    }


def _level_features(ridges: Ridges) -> dict[str, Array]:
    """How far the S/N has fallen, and the boxcar has grown, at each of the LIT_RADII."""
    levels = _mean_by_side(ridges.sides["level"], _NOT_SAMPLED)
    # A side that was not sampled at a radius is taken to be like the other side.
    levels = np.where(levels < 0, levels[:, ::-1], levels)
    below, above = levels.transpose(1, 2, 0)
    growth = _mean_of_both_sides(ridges.sides["growth"], _NOT_SAMPLED)
    columns = {}
    for ring, radius in enumerate(LIT_RADII):
        columns[f"own_level_min_{radius}"] = np.minimum(below[ring], above[ring])
        columns[f"own_level_max_{radius}"] = np.maximum(below[ring], above[ring])
        columns[f"own_growth_{radius}"] = growth[:, ring]
    columns["ridge_top"] = _larger_side(ridges.sides["highest"]) / ridges.snr
    return columns


def _residual_features(ridges: Ridges) -> dict[str, Array]:
    """How the events depart from the fitted pulse, in S/N, in width and in time."""
    sides = ridges.sides
    fall_below, fall_above = np.maximum(ridges.snr - sides["lowest"].T, 0)
    return {
        "ridge_fall_min": np.minimum(fall_below, fall_above),
        "ridge_fall_max": np.maximum(fall_below, fall_above),
        "ridge_roughness": _larger_side(sides["climb"]) / ridges.snr,  # A pulse's S/N only falls on the way out.
        "ridge_excess": _larger_side(_mean_by_side(sides["excess"], 0)),
        "ridge_widening": _mean_of_both_sides(sides["widening"], 0),
        "ridge_width_scatter": _mean_of_both_sides(sides["width_scatter"], _NOT_SAMPLED),
        "ridge_bend": _mean_of_both_sides(sides["bend"], 0),
        "ridge_lag_scatter": _mean_of_both_sides(sides["lag_scatter"], _NOT_SAMPLED),
    }


def _gap_features(ridges: Ridges) -> dict[str, Array]:
    """How many events are missing where the pulse should have made some, as when the search rejected blocks."""
    sides = ridges.sides
    return {
        "cliff_below": sides["cliff_height"][:, 0] / ridges.snr,
        "cliff_above": sides["cliff_height"][:, 1] / ridges.snr,
        "cliff_level": _larger_side(sides["cliff_snr"]) / ridges.snr,
        "cliff_returns": ridges.total("cliff_returns"),
        "ridge_fill": ridges.fill(),
    }


def _larger_side(by_side: Array) -> Array:
    return np.asarray(np.maximum(by_side[:, 0], by_side[:, 1]))


def _mean_by_side(sums: Table, if_empty: float) -> Array:
    return _mean(sums["total"], sums["count"], if_empty)


def _mean_of_both_sides(sums: Table, if_empty: float) -> Array:
    total, count = sums["total"], sums["count"]
    return _mean(total[:, 0] + total[:, 1], count[:, 0] + count[:, 1], if_empty)


def _mean(total: Array, count: Array, if_empty: float) -> Array:
    return np.where(count > 0, total / np.maximum(count, 1), if_empty)


def _sigmas(chi_squared: Array) -> Array:
    """The significance of a difference in chi squared."""
    return np.asarray(np.sqrt(np.maximum(chi_squared, 0)))
