"""The features of a pulse: the dimensionless numbers that describe the shape of the events around its peak.

Distances in DM are in natural units (width / sweep), and times are in the pulse's widths, so that one model serves
every telescope and every DM.

A stored model names the features that it was trained on. So a name keeps its meaning for good, and no number in this
module can change unless the feature gets a new name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from sps._core import _neighbours, _rings, _windows
from sps.base.events import Events, dm_range_of
from sps.base.tables import EVENT, PULSE, TRIAL, Array, EventTable, Floats, Mask, PulseTable, Rows, Table, columns_of
from sps.classify.ridge_features import MAX_DISTANCE, MAX_DISTANCE_TO_END, ridge_features
from sps.errors import SpsError
from sps.group.pulse_table import Measured
from sps.group.ridges import Ridges, has_ridge, trace_ridges
from sps.physics import bow_tie_reach, is_near_dm_zero

# These are the five features of Michilli et al. 2018. They are columns of every pulse.
PAPER_FEATURES = ("width", "mean_dm", "width_kurtosis", "snr_kurtosis", "snr")

# These are sizes.
RADII = np.array([0.5, 1, 2, 4, 8, 16])  # The events are sampled so many natural units to each side of a peak.
_N_TRACKS = 2  # So many narrow-band signals that cross at a peak are measured.
_MAX_FEATURE = 1e6  # Absurd input can overflow, so every feature is clipped to this.


@dataclass(frozen=True)
class Shapes:
    """What was measured around the peaks of some pulses."""

    pulses: PulseTable
    rings: Table  # RING rows by pulse, side (lower DM first) and radius
    tracks: Table  # TRACK rows by pulse, the strongest first
    neighbours: Table  # NEIGHBOURS rows, which describe the other peaks that are near in time and DM
    snr_at_zero: Array  # the highest S/N in each pulse's bow tie at DM 0, or 0 if that is far off or was not searched
    has_ridge: Mask  # which pulses are bright enough to have a ridge
    ridges: Ridges  # the ridges of those pulses
    threshold: float  # the S/N below which the search reported nothing
    dm_range: tuple[float, float]  # the first and the last trial


def measure_shapes(events: Events, measured: Measured, rows: Rows) -> Shapes:
    """Measure the events around some of a beam's pulses.

    Parameters
    ----------
    events : Events
        The beam's aligned events.
    measured : Measured
        All the beam's pulses, since even those that fail the cuts count as neighbours.
    rows : ndarray of int
        The pulses to measure.
    """
    threshold = measured.threshold
    pulses = measured.pulses.take(rows)
    peaks = measured.peaks.take(rows)
    rings, tracks = _sample_rings(events, peaks)
    neighbours = _measure_neighbours(measured.peaks, rows, events.sweep)
    snr_at_zero = _snr_at_zero(events, pulses)

    is_bright = has_ridge(peaks, threshold)
    if measured.ridges is None:
        ridges = trace_ridges(events, peaks[is_bright], threshold)
    else:
        traced_rows = np.flatnonzero(has_ridge(measured.peaks, threshold))
        ridges = measured.ridges.take(traced_rows.searchsorted(rows[is_bright]))
    return Shapes(pulses, rings, tracks, neighbours, snr_at_zero, is_bright, ridges, threshold, dm_range_of(events))


def shape_features(shapes: Shapes) -> Table:
    """Turn the measurements into features: a structured array, with a row for each pulse."""
    with np.errstate(all="ignore"):
        columns = _group_features(shapes)
        columns |= _ring_features(shapes)
        columns |= _track_features(shapes)
        columns |= _neighbour_features(shapes)
        columns |= _ridge_features(shapes)
        values = np.array(list(columns.values()), np.float32)
    values.clip(-_MAX_FEATURE, _MAX_FEATURE, out=values)
    values[np.isnan(values)] = 0
    by_pulse = np.ascontiguousarray(values.T)
    return np.asarray(by_pulse.view(_row_type(tuple(columns)))[:, 0])


@cache
def shape_names() -> tuple[str, ...]:
    """The names of the shape features in order, which are found by measuring an empty beam."""
    no_events = Events(np.zeros(0, EVENT), np.zeros(0, TRIAL), 1.0)
    shapes = measure_shapes(no_events, Measured.of(np.zeros(0, PULSE)), np.zeros(0, int))
    return shape_features(shapes).dtype.names or ()


def feature_matrix(names: Sequence[str], pulses: PulseTable, features: Table) -> Floats:
    """Gather the columns that a model names, from the pulses and from their shape features."""
    if features.dtype == _row_type(tuple(names)):  # The shipped models use all the shape features, in order.
        return features[:, None].view(np.float32).astype(np.float64)
    known = columns_of(features) | {name: pulses[name] for name in PAPER_FEATURES}
    if unknown := [name for name in names if name not in known]:
        raise SpsError(f"the model needs the feature {unknown[0]!r}, which this sps does not measure")
    return np.array([known[name] for name in names], np.float64).T


@cache
def _row_type(names: tuple[str, ...]) -> np.dtype[np.void]:
    return np.dtype([(name, "f4") for name in names])


def _sample_rings(events: Events, peaks: EventTable) -> tuple[Table, Table]:
    """Return the RING rows and the TRACK rows of each peak."""
    order = np.argsort(peaks["dm"])  # Peaks of a like DM look at the same trials, which then stay in the cache.
    rings = np.zeros((len(peaks), 2, len(RADII)), _rings.RING)
    tracks = np.zeros((len(peaks), _N_TRACKS), _rings.TRACK)
    _rings.sample_rings(events.table, events.trials, events.sweep, peaks, order, RADII, rings, tracks)
    return rings, tracks


def _measure_neighbours(peaks: EventTable, rows: Rows, sweep: float) -> Table:
    """Return a NEIGHBOURS row for each of `rows` among the peaks."""
    # The kernel needs the peaks in order of time, and groups that a user has made may be in any order.
    if not (peaks["time"][1:] >= peaks["time"][:-1]).all():
        order = np.argsort(peaks["time"], kind="stable")
        peaks = peaks.take(order)
        rows = np.argsort(order)[rows]
    neighbours = np.zeros(len(rows), _neighbours.NEIGHBOURS)
    _neighbours.measure_neighbours(peaks, np.ascontiguousarray(rows, np.int64), sweep, neighbours)
    return neighbours


def _snr_at_zero(events: Events, pulses: PulseTable) -> Array:
    """The highest S/N where each pulse's bow tie meets DM 0. Interference from the ground is brightest there."""
    near = is_near_dm_zero(pulses["dm"], pulses["dm_unit"], RADII[-1])
    time = pulses["aligned"][near]
    half_dm = pulses["dm_unit"][near] / 4
    half_time = bow_tie_reach(pulses["dm"][near], events.sweep, pulses["width"][near])
    windows = np.column_stack([-half_dm, half_dm, time - half_time, time + half_time])
    brightest = np.zeros(len(windows), np.float32)
    _windows.brightest_within(events.table, events.trials, windows, brightest)
    snr = np.zeros(len(pulses), np.float32)
    snr[near] = brightest
    return snr


def _group_features(shapes: Shapes) -> dict[str, Array]:
    """Features of the whole group of events, and of its place in the search."""
    pulses = shapes.pulses
    unit, snr = pulses["dm_unit"], pulses["snr"]
    first_dm, last_dm = shapes.dm_range
    # The group's events reach so many natural units below and above its peak.
    below = (pulses["dm"] - pulses["dm_low"]) / unit
    above = (pulses["dm_high"] - pulses["dm"]) / unit
    step = np.maximum(pulses["dm_step"] / unit, 1e-3)
    span = below + above + step
    # A broadband pulse stays above the threshold for about so many natural units each way.
    expected_reach = (snr / np.float32(shapes.threshold)) ** 2
    return {
        "snr": snr,
        "over_threshold": snr - shapes.threshold,
        "at_zero": shapes.snr_at_zero / snr,
        "from_zero": np.minimum(pulses["dm"] / unit, MAX_DISTANCE),
        "room_below": np.minimum((pulses["dm"] - first_dm) / unit, MAX_DISTANCE_TO_END),
        "room_above": np.minimum((last_dm - pulses["dm"]) / unit, MAX_DISTANCE_TO_END),
        "step": step,
        "reach_below": np.minimum(below, MAX_DISTANCE),
        "reach_above": np.minimum(above, MAX_DISTANCE),
        "reach_ratio": span / expected_reach,
        "shorter_reach_ratio": (np.minimum(below, above) + step / 2) / expected_reach,
        "lopsidedness": (above - below) / span,
        "centring": (pulses["mean_dm"] - pulses["dm"]) / unit / span,
        "widening": pulses["width_high"] / pulses["width"],
        "drift": pulses["drift"] * unit / pulses["width"],
        "drift_size": abs(pulses["drift"]) * unit / pulses["width"],
        "drift_scatter": pulses["drift_scatter"] / pulses["width"],
        "duration": np.minimum(pulses["duration"] / pulses["width"], MAX_DISTANCE),
    }


def _ring_features(shapes: Shapes) -> dict[str, Array]:
    """Features of how S/N, width and time change on each side of the peak, at each of the RADII."""
    # The axes become side, radius and pulse, because NumPy is slow where the last axis is short.
    rings = {name: np.ascontiguousarray(values.transpose(1, 2, 0)) for name, values in columns_of(shapes.rings).items()}
    snr = shapes.pulses["snr"].copy()

    # A side that lies beyond the end of the DM range is taken to be like the other side.
    was_searched = rings["trials"] > 0
    fill = np.where(was_searched, rings["fill"], rings["fill"][::-1])
    event_snr = np.where(was_searched, rings["snr"], rings["snr"][::-1])
    # The level is the mean S/N in a ring, if each trial with no event lies a little under the threshold.
    level = fill * event_snr + (1 - fill) * (shapes.threshold - 1)

    # Smearing keeps the fluence, which says how much of its S/N a broadband pulse has left in each ring's boxcar.
    boxcar = np.exp2(rings["growth"])
    smeared_width = np.sqrt(1 + rings["distance"] ** 2)
    kept_share = np.sqrt(boxcar) / np.maximum(smeared_width, boxcar)
    excess = (rings["snr"] - snr * kept_share) * rings["fill"]

    # A broadband pulse stands still in aligned time, and a narrow-band signal moves along a slope.
    weight = rings["fill"] / np.maximum(rings["fill"].sum(axis=0), 1e-6)
    lag_below, lag_above = weight * rings["lag"] / np.maximum(rings["distance"], 0.5)

    # Each measure comes with the largest radius at which it is a feature.
    by_radius = {
        "fill": (fill.min(axis=0), 4),
        "level_min": (level.min(axis=0) / snr, 16),
        "level_max": (level.max(axis=0) / snr, 16),
        "drop": (snr - level.mean(axis=0), 4),
        "tilt": ((level[0] - level[1]) / snr, 4),
        "excess": (excess.max(axis=0), 16),
        "growth": ((weight * rings["growth"]).sum(axis=0), 16),
        "slope": (abs(lag_above - lag_below), 4),
        "bend": (lag_above + lag_below, 2),
    }
    columns = {}
    for name, (values, largest_radius) in by_radius.items():
        for ring, radius in enumerate(RADII[largest_radius >= RADII]):
            columns[f"{name}_{radius:g}"] = values[ring]

    # A peak with something brighter beside it is probably on that signal's flank.
    is_inner = RADII < 4
    columns["top_near"] = rings["top_snr"][:, is_inner].max(axis=(0, 1)) / snr
    columns["top_below"] = rings["top_snr"][0, ~is_inner].max(axis=0) / snr
    columns["top_above"] = rings["top_snr"][1, ~is_inner].max(axis=0) / snr
    return columns


def _track_features(shapes: Shapes) -> dict[str, Array]:
    """Features of the two strongest narrow-band signals whose tracks run through the peak."""
    tracks, snr = shapes.tracks, shapes.pulses["snr"]
    # A side with no trials has a fill of -1, and is taken to be like the other side.
    low, high = tracks["fill_low"], tracks["fill_high"]
    fill_by_side = np.maximum([np.where(low < 0, high, low), np.where(high < 0, low, high)], 0)
    fill = fill_by_side.mean(axis=0)
    # A track that is seen in few trials lies mostly under the threshold, so it adds less than its events suggest.
    added_snr = tracks["share"] * np.sqrt(np.minimum(2 * fill, 1))
    return {
        "track_fill_min": fill_by_side[:, :, 0].min(axis=0),
        "track_fill_max": fill_by_side[:, :, 0].max(axis=0),
        "track_slope": abs(tracks["slope"][:, 0]),
        "track_snr": tracks["snr"][:, 0] / snr,
        "track_share": added_snr[:, 0] / snr,
        "second_track_fill": fill[:, 1],
        "second_track_snr": tracks["snr"][:, 1] / snr,
        "over_track": snr - added_snr[:, 0],
        "over_tracks": snr - added_snr.sum(axis=1),
        "tracks_share": added_snr.sum(axis=1) / snr,
    }


def _neighbour_features(shapes: Shapes) -> dict[str, Array]:
    """Features of the other peaks that are near in time and DM."""
    neighbours, snr = shapes.neighbours, shapes.pulses["snr"]
    in_line, by_chance = neighbours["in_line"], neighbours["by_chance"]
    return {
        "wings": neighbours["wings"] / snr,
        "over_wings": snr - neighbours["wings"],
        "wing": neighbours["strongest_wing"] / snr,
        "wing_peak": neighbours["snr"] / snr,
        "wing_growth": neighbours["growth"],
        "wing_slope": abs(neighbours["slope"]),
        "rivals": neighbours["rivals"],
        "repeats": neighbours["repeats"],
        "in_line": in_line,
        "in_line_weaker_side": neighbours["in_line_weaker_side"],
        "in_line_by_chance": by_chance,
        "in_line_excess": (in_line - by_chance) / np.sqrt(by_chance + 0.1),
        "in_line_slope": abs(neighbours["line_slope"]),
    }


def _ridge_features(shapes: Shapes) -> dict[str, Array]:
    """The features of the ridges. They are all 0 for a pulse that is too faint to have a ridge."""
    bright = shapes.pulses.compress(shapes.has_ridge)
    columns = ridge_features(shapes.ridges, bright, shapes.threshold, shapes.dm_range)
    values = np.zeros((len(columns), len(shapes.pulses)), np.float32)
    values[:, shapes.has_ridge] = list(columns.values())
    return dict(zip(columns, values, strict=True))
