"""What a model may know of a pulse. A stored model names its features, so a name keeps its meaning for good."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from sps.base.events import Events
from sps.base.tables import EVENT, PULSE, TRIAL, Array, Floats, PulseTable, Table, columns_of
from sps.classify.ridge_features import ridge_features
from sps.classify.shape import RADII, Shapes, broadband_response, measure_shapes
from sps.errors import SpsError
from sps.group.pulse_table import Measured

# The five of Michilli et al. 2018, which are columns of every pulse.
PAPER_FEATURES = ("width", "mean_dm", "width_kurtosis", "snr_kurtosis", "snr")

_FAR = 64  # natural units. Distances stop here, so that no feature tells one high DM from another.
_ROOM = 8  # natural units, beyond which the end of the DM range does not matter
_LARGEST = 1e6


def shape_features(shapes: Shapes) -> Table:
    """A structured array of dimensionless numbers, a row for each pulse."""
    with np.errstate(all="ignore"):  # absurd input may overflow, and is brought back into range here
        columns = _whole(shapes) | _rings(shapes) | _tracks(shapes) | _neighbouring_peaks(shapes) | _ridges(shapes)
        values = np.array(list(columns.values()), np.float32).clip(-_LARGEST, _LARGEST)
    values[np.isnan(values)] = 0
    return np.asarray(np.ascontiguousarray(values.T).view(_row_type(tuple(columns)))[:, 0])


@cache
def shape_names() -> tuple[str, ...]:
    """The names of the shape features in order, learnt by measuring an empty beam."""
    nothing = Events(np.zeros(0, EVENT), np.zeros(0, TRIAL), 1.0)
    shapes = measure_shapes(nothing, Measured.of(np.zeros(0, PULSE)), np.zeros(0, int))
    return shape_features(shapes).dtype.names or ()


def feature_matrix(names: Sequence[str], pulses: PulseTable, features: Table) -> Floats:
    """The named columns, from PULSE rows and their shape features."""
    known = columns_of(features) | {name: pulses[name] for name in PAPER_FEATURES}
    if unknown := [name for name in names if name not in known]:
        raise SpsError(f"the model needs the feature {unknown[0]!r}, which this sps does not measure")
    return np.array([known[name] for name in names], np.float64).T


@cache
def _row_type(names: tuple[str, ...]) -> np.dtype[np.void]:
    return np.dtype([(name, "f4") for name in names])


def _whole(shapes: Shapes) -> dict[str, Array]:
    """Features of the whole group of events, and of its place in the search."""
    pulses = shapes.pulses
    unit, snr = pulses["dm_unit"], pulses["snr"]
    below = (pulses["dm"] - pulses["dm_low"]) / unit
    above = (pulses["dm_high"] - pulses["dm"]) / unit
    step = np.maximum(pulses["dm_step"] / unit, 1e-3)
    height = snr / np.float32(shapes.threshold)
    return {
        "snr": snr,
        "over_threshold": snr - shapes.threshold,
        "at_zero": shapes.at_zero / snr,
        "from_zero": np.minimum(pulses["dm"] / unit, _FAR),
        "room_below": np.minimum((pulses["dm"] - shapes.dm_range[0]) / unit, _ROOM),
        "room_above": np.minimum((shapes.dm_range[1] - pulses["dm"]) / unit, _ROOM),
        "step": step,
        "reach_below": np.minimum(below, _FAR),
        "reach_above": np.minimum(above, _FAR),
        # A broadband pulse stays above the threshold for about height squared units each way.
        "reach_ratio": (below + above + step) / height**2,
        "shorter_reach_ratio": (np.minimum(below, above) + step / 2) / height**2,
        "lopsidedness": (above - below) / (above + below + step),
        "centring": (pulses["mean_dm"] - pulses["dm"]) / unit / (above + below + step),
        "widening": pulses["width_high"] / pulses["width"],
        "drift": pulses["drift"] * unit / pulses["width"],
        "drift_size": abs(pulses["drift"]) * unit / pulses["width"],
        "drift_scatter": pulses["drift_scatter"] / pulses["width"],
        "duration": np.minimum(pulses["duration"] / pulses["width"], _FAR),
    }


def _rings(shapes: Shapes) -> dict[str, Array]:
    """Features of how S/N, width and time change on each side of the peak, at each of the RADII."""
    # By side, radius and pulse: NumPy is slow along short axes.
    rings = {name: np.ascontiguousarray(values.transpose(1, 2, 0)) for name, values in columns_of(shapes.rings).items()}
    snr = shapes.pulses["snr"].copy()
    sampled = rings["trials"] > 0
    # What is missing on one side only, beyond the end of the DM range, is taken to be like the other side.
    fill, seen = (np.where(sampled, rings[name], rings[name][::-1]) for name in ("fill", "snr"))
    level = fill * seen + (1 - fill) * (shapes.threshold - 1)
    excess = (rings["snr"] - snr * broadband_response(rings["distance"], rings["growth"])) * rings["fill"]
    weight = rings["fill"] / np.maximum(rings["fill"].sum(axis=0), 1e-6)
    below, above = weight * rings["lag"] / np.maximum(rings["distance"], 0.5)
    # Each measure, and the largest radius at which it tells anything.
    by_radius = {
        "fill": (fill.min(axis=0), 4),
        "level_min": (level.min(axis=0) / snr, 16),
        "level_max": (level.max(axis=0) / snr, 16),
        "drop": (snr - level.mean(axis=0), 4),
        "tilt": ((level[0] - level[1]) / snr, 4),
        "excess": (excess.max(axis=0), 16),
        "growth": ((weight * rings["growth"]).sum(axis=0), 16),
        "slope": (abs(above - below), 4),
        "bend": (above + below, 2),
    }
    columns = {
        f"{name}_{radius:g}": values[ring]
        for name, (values, largest) in by_radius.items()
        for ring, radius in enumerate(RADII[largest >= RADII])
    }
    return columns | {
        "top_near": rings["top_snr"][:, RADII < 4].max(axis=(0, 1)) / snr,
        "top_below": rings["top_snr"][0, RADII >= 4].max(axis=0) / snr,
        "top_above": rings["top_snr"][1, RADII >= 4].max(axis=0) / snr,
    }


def _tracks(shapes: Shapes) -> dict[str, Array]:
    """Features of the two strongest narrow-band tracks through the peak."""
    tracks, snr = shapes.tracks, shapes.pulses["snr"]
    low, high = tracks["fill_low"], tracks["fill_high"]
    sides = np.maximum([np.where(low < 0, high, low), np.where(high < 0, low, high)], 0)
    fill = sides.mean(axis=0)
    # A track that is seen in few trials lies mostly under the threshold.
    share = tracks["share"] * np.sqrt(np.minimum(2 * fill, 1))
    return {
        "track_fill_min": sides[:, :, 0].min(axis=0),
        "track_fill_max": sides[:, :, 0].max(axis=0),
        "track_slope": abs(tracks["slope"][:, 0]),
        "track_snr": tracks["snr"][:, 0] / snr,
        "track_share": share[:, 0] / snr,
        "second_track_fill": fill[:, 1],
        "second_track_snr": tracks["snr"][:, 1] / snr,
        "over_track": snr - share[:, 0],
        "over_tracks": snr - share.sum(axis=1),
        "tracks_share": share.sum(axis=1) / snr,
    }


def _neighbouring_peaks(shapes: Shapes) -> dict[str, Array]:
    """Features of the other peaks that are near in time and DM."""
    neighbours, snr = shapes.neighbours, shapes.pulses["snr"]
    return {
        "wings": neighbours["wings"] / snr,
        "over_wings": snr - neighbours["wings"],
        "wing": neighbours["strongest_wing"] / snr,
        "wing_peak": neighbours["snr"] / snr,
        "wing_growth": neighbours["growth"],
        "wing_slope": abs(neighbours["slope"]),
        **{name: neighbours[name] for name in ("rivals", "repeats", "in_line", "in_line_weaker_side")},
        "in_line_by_chance": neighbours["by_chance"],
        "in_line_excess": (neighbours["in_line"] - neighbours["by_chance"]) / np.sqrt(neighbours["by_chance"] + 0.1),
        "in_line_slope": abs(neighbours["line_slope"]),
    }


def _ridges(shapes: Shapes) -> dict[str, Array]:
    """The features of the ridges. They are 0 for a pulse that is too faint to have one."""
    measured = ridge_features(shapes.ridges, shapes.pulses.take(shapes.traced), shapes.dm_range)
    values = np.zeros((len(measured), len(shapes.pulses)), np.float32)
    values[:, shapes.traced] = list(measured.values())
    return dict(zip(measured, values, strict=True))
