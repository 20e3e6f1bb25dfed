"""What a model may know of a pulse. A stored model names its features, so a name keeps its meaning for good."""

from collections.abc import Sequence

import numpy as np

from sps.classify.shape import RADII, Shapes
from sps.errors import SpsError, printable
from sps.tables import Table, columns_of

# The five of Michilli et al. 2018, which are columns of every pulse.
PAPER_FEATURES = ("width", "mean_dm", "width_kurtosis", "snr_kurtosis", "snr")

Columns = dict[str, Table]

_FAR = 64  # natural units. Distances stop here, so that no feature tells one high DM from another.
_ROOM = 8  # natural units, beyond which the end of the DM range does not matter
_LARGEST = 1e6


def shape_features(shapes: Shapes) -> Table:
    """A structured array of dimensionless numbers, a row for each pulse."""
    columns = _whole(shapes) | _rings(shapes) | _tracks(shapes) | _company(shapes)
    values = np.array(list(columns.values()), np.float32).T
    values = np.ascontiguousarray(np.nan_to_num(values).clip(-_LARGEST, _LARGEST))
    return np.asarray(values.view([(name, "f4") for name in columns])[:, 0])


def feature_matrix(names: Sequence[str], pulses: Table, features: Table) -> Table:
    """The named columns, from PULSE rows and their shape features."""
    known = columns_of(features) | {name: pulses[name] for name in PAPER_FEATURES}
    if unknown := [name for name in names if name not in known]:
        raise SpsError(printable(f"the model needs the feature {unknown[0]!r}, which this sps does not measure"))
    return np.array([known[name] for name in names], np.float64).T


def _whole(shapes: Shapes) -> Columns:
    """Of the group of events, and of its place in the search."""
    pulses, unit, snr = shapes.pulses, shapes.pulses["dm_unit"], shapes.pulses["snr"]
    below, above = (pulses["dm"] - pulses["dm_low"]) / unit, (pulses["dm_high"] - pulses["dm"]) / unit
    step = np.maximum(pulses["dm_step"] / unit, 1e-3)
    height = snr / np.float32(shapes.threshold)
    return {
        "snr": snr,
        "over_threshold": snr - shapes.threshold,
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
        "events_per_trial": pulses["n_events"] * step / (below + above + step),
        "widening": pulses["width_high"] / pulses["width"],
        "drift": pulses["drift"] * unit / pulses["width"],
        "drift_size": abs(pulses["drift"]) * unit / pulses["width"],
        "drift_scatter": pulses["drift_scatter"] / pulses["width"],
        "duration": np.minimum(pulses["duration"] / pulses["width"], _FAR),
    }


def _rings(shapes: Shapes) -> Columns:
    rings, snr = shapes.rings, shapes.pulses["snr"][:, None, None]
    filled, sampled = rings["fill"] > 0, rings["trials"] > 0
    # What is missing on one side only, beyond the end of the DM range, is taken to be like the other side.
    fill = np.where(sampled, rings["fill"], rings["fill"][:, ::-1])
    level = fill * np.where(sampled, rings["snr"], rings["snr"][:, ::-1]) + (1 - fill) * (shapes.threshold - 1)
    excess = np.where(filled, rings["snr"] - shapes.expected_snr, 0) * rings["fill"]
    slope = rings["lag"] / np.maximum(rings["distance"], 0.5)
    weight = rings["fill"] / np.maximum(rings["fill"].sum(axis=1, keepdims=True), 1e-6)

    def mean(values: Table) -> Table:
        return np.asarray((values * weight).sum(axis=1))

    by_radius = {
        "fill_min": fill.min(axis=1),
        "fill_max": fill.max(axis=1),
        "level_min": (level / snr).min(axis=1),
        "level_max": (level / snr).max(axis=1),
        "drop": (snr - level).mean(axis=1),
        "tilt": (level[:, 0] - level[:, 1]) / snr[:, 0],
        "excess": excess.max(axis=1),
        "growth": mean(rings["growth"]),
        "slope": abs(mean(slope * np.array([[-1], [1]], np.float32))),
        "bend": mean(slope),
        "scatter": mean(rings["lag_scatter"] / np.maximum(rings["distance"], 0.5)),
        "count": mean(rings["count"]),
    }
    columns = {
        f"{name}_{radius:g}": values[:, ring] for name, values in by_radius.items() for ring, radius in enumerate(RADII)
    }
    brighter = rings["top_snr"] / snr
    return columns | {
        "top_near": brighter[:, :, RADII < 4].max(axis=(1, 2)),
        "top_below": brighter[:, 0, RADII >= 4].max(axis=1),
        "top_above": brighter[:, 1, RADII >= 4].max(axis=1),
    }


def _tracks(shapes: Shapes) -> Columns:
    tracks, snr = shapes.tracks, shapes.pulses["snr"]
    low, high = tracks["fill_low"], tracks["fill_high"]
    sides = np.maximum([np.where(low < 0, high, low), np.where(high < 0, low, high)], 0)
    fill = sides.mean(axis=0)
    # A track that is seen in few trials lies mostly under the threshold.
    share = tracks["share"] * np.sqrt(np.minimum(2 * fill, 1))
    by_track = {"fill_min": sides.min(axis=0), "fill_max": sides.max(axis=0), "share": share / snr[:, None]}
    by_track |= {"snr": tracks["snr"] / snr[:, None], "slope": abs(tracks["slope"])}
    columns = {f"track{rank + 1}_{name}": values[:, rank] for name, values in by_track.items() for rank in (0, 1)}
    return columns | {
        "over_track": snr - share[:, 0],
        "over_tracks": snr - share.sum(axis=1),
        "tracks_share": share.sum(axis=1) / snr,
    }


def _company(shapes: Shapes) -> Columns:
    company, snr = shapes.company, shapes.pulses["snr"]
    return {
        "wings": company["wings"] / snr,
        "over_wings": snr - company["wings"],
        "wing": company["strongest_wing"] / snr,
        "wing_peak": company["snr"] / snr,
        "wing_distance": np.clip(company["distance"], -_FAR, _FAR),
        "wing_from_zero": np.minimum(company["from_zero"], _ROOM),
        "wing_growth": company["growth"],
        "wing_slope": abs(company["slope"]),
        **{name: company[name] for name in ("close_rivals", "near_rivals", "repeats")},
    }
