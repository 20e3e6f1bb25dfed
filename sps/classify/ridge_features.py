"""Features of a pulse's ridge, in its own units. In those, a burst in any part of the band looks like any other."""

import numpy as np

from sps.base.tables import Array, Mask, PulseTable
from sps.group.ridges import Ridges, find_cliffs

_RADII = (1, 2, 4, 8)  # own units
_FAR = 64  # own units. Distances stop here, so that no feature tells one high DM from another.
_ROOM = 8
_UNSAMPLED = -1.0


def ridge_features(ridges: Ridges, pulses: PulseTable, dm_range: tuple[float, float]) -> dict[str, Array]:
    """A column for each feature, and a row for each of the pulses that the ridges belong to."""
    return _fit(ridges) | _place(ridges, pulses, dm_range) | _levels(ridges) | _residuals(ridges) | _gaps(ridges)


def _fit(ridges: Ridges) -> dict[str, Array]:
    """The band that fits best, and by how many sigma it beats the curves that interference would have."""
    fits = ridges.fits
    n_steps = 1 + ridges.sampled.sum(axis=(1, 2))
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
    last = np.arange(ridges.steps.shape[2]) == ridges.sampled[:, 0].sum(axis=1, keepdims=True) - 1
    last_snr = _mean(_level(ridges)[:, 0], last, axis=1)
    last_expected = _mean(ridges.expected()[0][:, 0], last, axis=1)
    growth = np.log2(np.maximum(ridges.steps["boxcar"][:, 0], 1e-6))
    has_step = last.any(axis=1)
    return {
        "own_from_zero": np.minimum(dm / unit, _FAR),
        "own_room_below": np.minimum((dm - dm_range[0]) / unit, _ROOM),
        "own_room_above": np.minimum((dm_range[1] - dm) / unit, _ROOM),
        "peak_from_zero": np.minimum(pulses["dm"] / unit, _FAR),
        # A matched filter's chi squared is the square of its S/N, so a slight fall says much of a bright pulse.
        "zero_excluded": np.where(has_step, _sigmas(ridges.snr**2 - last_snr**2), 0),
        # Sparks that only add up to a pulse come apart again toward DM 0, and each is narrower than their sum.
        "zero_growth": _mean(growth, last & ridges.seen[:, 0], axis=1, empty=0),
        "narrowest_below": growth.min(axis=1, where=ridges.seen[:, 0], initial=0),
        # The zero-DM filter and clipping leave a notch at DM 0.
        "zero_notch": np.where(has_step, last_snr / np.maximum(last_expected, ridges.threshold - 1), 1),
    }


def _levels(ridges: Ridges) -> dict[str, Array]:
    """How far S/N has fallen, and the boxcar has grown, at some distances."""
    distance = abs(ridges.own_distance())
    level = _level(ridges) / ridges.snr[:, None, None]
    growth = np.log2(np.maximum(ridges.steps["boxcar"], 1e-6))
    columns = {}
    for radius in _RADII:
        near = ridges.sampled & (distance > radius / 1.42) & (distance <= radius * 1.42)
        sides = _mean(level, near, axis=2)
        sides = np.where(sides < 0, sides[:, ::-1], sides)
        columns[f"own_level_min_{radius}"] = sides.min(axis=1)
        columns[f"own_level_max_{radius}"] = sides.max(axis=1)
        columns[f"own_growth_{radius}"] = _mean(growth, near & ridges.seen, axis=(1, 2))
    return columns | {"ridge_top": level.max(axis=(1, 2))}


def _residuals(ridges: Ridges) -> dict[str, Array]:
    """How the events depart from the fitted pulse, in S/N, in width and in time."""
    snr, boxcar = ridges.expected()
    own_distance = ridges.own_distance()
    smear = np.hypot(1, own_distance)
    wings = ridges.seen & (abs(own_distance) > 1)
    excess = (ridges.steps["snr"] - snr) / ridges.snr[:, None, None]
    widening = np.log2(np.maximum(ridges.steps["boxcar"], 1e-6) / boxcar)
    lag = (ridges.steps["lag"] - ridges.fits["slope"][:, None, None] * ridges.steps["distance"]) / smear
    lowest = _level(ridges).min(axis=2, where=ridges.sampled, initial=np.inf)
    fall = np.maximum(ridges.snr[:, None] - lowest, 0)
    return {
        "ridge_fall_min": fall.min(axis=1),
        "ridge_fall_max": fall.max(axis=1),
        "ridge_roughness": _roughness(ridges),
        "ridge_excess": _mean(excess, wings & (abs(own_distance) > 3), axis=2, empty=0).max(axis=1),
        "ridge_widening": _mean(widening, wings, axis=(1, 2), empty=0),
        "ridge_width_scatter": _mean(abs(widening), ridges.seen, axis=(1, 2)),
        "ridge_bend": _mean(lag, wings, axis=(1, 2), empty=0),
        "ridge_lag_scatter": _mean(abs(lag), ridges.seen, axis=(1, 2)),
    }


def _roughness(ridges: Ridges) -> Array:
    """How much S/N climbs again on the way out, as a share of the peak's. A pulse's only falls."""
    snr = ridges.steps["snr"]
    lowest_yet = np.minimum.accumulate(np.where(ridges.seen, snr, np.inf), axis=2)
    return np.asarray(np.maximum(snr - lowest_yet, 0).max(axis=(1, 2)) / ridges.snr)


def _gaps(ridges: Ridges) -> dict[str, Array]:
    """The events that are missing where the pulse should have made some."""
    cliffs = find_cliffs(ridges)
    is_cliff = cliffs.height > 0
    return {
        "cliff_below": cliffs.height[:, 0] / ridges.snr,
        "cliff_above": cliffs.height[:, 1] / ridges.snr,
        "cliff_level": (cliffs.snr * is_cliff).max(axis=1) / ridges.snr,
        "cliff_returns": (is_cliff & cliffs.returns).sum(axis=1),
        "ridge_fill": ridges.fill(),
    }


def _level(ridges: Ridges) -> Array:
    """The S/N at each step. Where there was no event, it is taken to be a little under the threshold."""
    return np.where(ridges.seen, ridges.steps["snr"], np.float32(ridges.threshold - 1))


def _mean(values: Array, chosen: Mask, axis: int | tuple[int, ...], empty: float = _UNSAMPLED) -> Array:
    count = chosen.sum(axis=axis)
    return np.where(count > 0, (values * chosen).sum(axis=axis) / np.maximum(count, 1), empty)


def _sigmas(chi_squared: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(chi_squared, 0)))
