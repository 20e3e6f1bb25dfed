"""Features of a pulse's ridge, in its own units. In those, a burst in any part of the band looks like any other."""

import numpy as np

from sps._core._ridge_sides import OWN_RADII
from sps.base.tables import Array, PulseTable, Table
from sps.group.ridges import Ridges

_FAR = 64  # own units. Distances stop here, so that no feature tells one high DM from another.
_ROOM = 8
_UNSAMPLED = -1.0


def ridge_features(ridges: Ridges, pulses: PulseTable, dm_range: tuple[float, float]) -> dict[str, Array]:
    """A column for each feature, and a row for each of the pulses that the ridges belong to."""
    return _fit(ridges) | _place(ridges, pulses, dm_range) | _levels(ridges) | _residuals(ridges) | _gaps(ridges)


def _fit(ridges: Ridges) -> dict[str, Array]:
    """The band that fits best, and by how many sigma it beats the curves that interference would have."""
    fits = ridges.fits
    n_steps = 1 + ridges.total("n_steps")
    return {
        "lit_share": fits["share"],
        "lit_slope": abs(fits["slope"]),
        "lit_edge": abs(fits["slope"]) + fits["share"] / 2,  # above 0.5, the band would not fit in the receiver's
        "ridge_offset": fits["offset"] * fits["share"],
        "ridge_height": fits["height"] / ridges.snr,
        "ridge_misfit": fits["misfit"] / n_steps,
        "ridge_widest": fits["widest"],
        "ridge_not_flat": _sigmas(fits["misfit_flat"] - fits["misfit"]),
        "ridge_not_broadband": _sigmas(fits["misfit_broadband"] - fits["misfit"]),
        "ridge_not_undispersed": _sigmas(fits["misfit_undispersed"] - fits["misfit"]),
        "ridge_explained": 1 - fits["misfit"] / np.maximum(fits["misfit_flat"], 1),
    }


def _place(ridges: Ridges, pulses: PulseTable, dm_range: tuple[float, float]) -> dict[str, Array]:
    """Where the pulse lies in the search, and what its ridge does at DM 0."""
    unit = pulses["dm_unit"] / ridges.fits["share"]
    dm = pulses["dm"] + ridges.fits["offset"] * pulses["dm_unit"]
    # The last step down is at DM 0, unless the ridge had faded before, or the search starts higher.
    below = ridges.sides[:, 0]
    last_snr, last_expected = below["last_level"].astype(float), below["last_expected"].astype(float)
    has_step = below["n_steps"] > 0
    return {
        "own_from_zero": np.minimum(dm / unit, _FAR),
        "own_room_below": np.minimum((dm - dm_range[0]) / unit, _ROOM),
        "own_room_above": np.minimum((dm_range[1] - dm) / unit, _ROOM),
        "peak_from_zero": np.minimum(pulses["dm"] / unit, _FAR),
        # A matched filter's chi squared is the square of its S/N, so a slight fall says much of a bright pulse.
        "zero_excluded": np.where(has_step, _sigmas(ridges.snr**2 - last_snr**2), 0),
        # Sparks that only add up to a pulse come apart again toward DM 0, and each is narrower than their sum.
        "zero_growth": below["last_growth"],
        "narrowest_below": below["narrowest"],
        # The zero-DM filter and clipping leave a notch at DM 0.
        "zero_notch": np.where(has_step, last_snr / np.maximum(last_expected, ridges.threshold - 1), 1),
    }


def _levels(ridges: Ridges) -> dict[str, Array]:
    """How far S/N has fallen, and the boxcar has grown, at some distances."""
    levels = _mean(ridges.sides["level"])
    below, above = np.where(levels < 0, levels[:, ::-1], levels).transpose(1, 2, 0)
    growth = _mean_of_both(ridges.sides["growth"])
    columns = {}
    for ring, radius in enumerate(OWN_RADII):
        columns[f"own_level_min_{radius}"] = np.minimum(below[ring], above[ring])
        columns[f"own_level_max_{radius}"] = np.maximum(below[ring], above[ring])
        columns[f"own_growth_{radius}"] = growth[:, ring]
    return columns | {"ridge_top": _larger(ridges.sides["highest"]) / ridges.snr}


def _residuals(ridges: Ridges) -> dict[str, Array]:
    """How the events depart from the fitted pulse, in S/N, in width and in time."""
    sides = ridges.sides
    fall = np.maximum(ridges.snr - sides["lowest"].T, 0)
    return {
        "ridge_fall_min": np.minimum(*fall),
        "ridge_fall_max": np.maximum(*fall),
        "ridge_roughness": _larger(sides["climb"]) / ridges.snr,  # a pulse's S/N only falls
        "ridge_excess": _larger(_mean(sides["excess"], empty=0)),
        "ridge_widening": _mean_of_both(sides["widening"], empty=0),
        "ridge_width_scatter": _mean_of_both(sides["width_scatter"]),
        "ridge_bend": _mean_of_both(sides["bend"], empty=0),
        "ridge_lag_scatter": _mean_of_both(sides["lag_scatter"]),
    }


def _gaps(ridges: Ridges) -> dict[str, Array]:
    """The events that are missing where the pulse should have made some."""
    sides = ridges.sides
    return {
        "cliff_below": sides["cliff_height"][:, 0] / ridges.snr,
        "cliff_above": sides["cliff_height"][:, 1] / ridges.snr,
        "cliff_level": _larger(sides["cliff_snr"]) / ridges.snr,
        "cliff_returns": ridges.total("cliff_returns"),
        "ridge_fill": ridges.fill(),
    }


def _larger(by_side: Array) -> Array:
    return np.asarray(np.maximum(by_side[:, 0], by_side[:, 1]))


def _mean(sums: Table, empty: float = _UNSAMPLED) -> Array:
    """Of each side."""
    return _ratio(sums["total"], sums["count"], empty)


def _mean_of_both(sums: Table, empty: float = _UNSAMPLED) -> Array:
    total, count = sums["total"], sums["count"]
    return _ratio(total[:, 0] + total[:, 1], count[:, 0] + count[:, 1], empty)


def _ratio(total: Array, count: Array, empty: float) -> Array:
    return np.where(count > 0, total / np.maximum(count, 1), empty)


def _sigmas(chi_squared: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(chi_squared, 0)))
