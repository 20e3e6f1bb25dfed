"""What a model may know of a pulse. A stored model names its features, so a name keeps its meaning for good."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from sps._core import _neighbours, _ridge_features, _ring_features, _rings, _windows
from sps._core._ring_features import RADII
from sps.base.events import Events, dm_range_of
from sps.base.tables import EVENT, PULSE, TRIAL, Array, EventTable, Floats, PulseTable, Rows, Table, columns_of
from sps.errors import SpsError
from sps.group.pulse_table import Measured
from sps.group.ridges import Ridges, has_ridge, trace_ridges

_TRACKS = 2

# The five of Michilli et al. 2018, which are columns of every pulse.
PAPER_FEATURES = ("width", "mean_dm", "width_kurtosis", "snr_kurtosis", "snr")

_FAR = 64  # natural units. Distances stop here, so that no feature tells one high DM from another.
_ROOM = 8  # natural units, beyond which the end of the DM range does not matter
_LARGEST = 1e6


@dataclass(frozen=True)
class Shapes:
    """What was measured around the peaks of some pulses."""

    pulses: PulseTable
    rings: Table  # RING rows by pulse, side (lower DM first) and radius
    tracks: Table  # TRACK rows by pulse, the strongest first
    neighbours: Table  # NEIGHBOURS rows: the other peaks near each pulse in time and DM
    at_zero: Array  # the highest S/N in each pulse's bow tie at DM 0, if that was searched and is near
    ridges: Ridges  # of those that are bright enough to have one, and perhaps of others
    ridge_of: Rows  # each pulse's row in them, or -1
    threshold: float  # the S/N below which the search reported nothing
    dm_range: tuple[float, float]


def measure_shapes(events: Events, measured: Measured, rows: Rows) -> Shapes:
    """Measure the surroundings of some `rows` of the pulses, which must be all the beam's."""
    pulses, all_peaks, threshold, ridges = measured
    chosen = pulses.take(rows)
    peaks = all_peaks.take(rows)
    rings, tracks = _rings_and_tracks(events, peaks)
    neighbours = _measure_neighbours(all_peaks, rows, events.sweep)
    at_zero = _snr_at_zero(events, chosen)

    is_traced = has_ridge(peaks, threshold)
    if ridges is None:
        ridges = trace_ridges(events, peaks[is_traced], threshold)
        places = is_traced.cumsum() - 1
    else:
        places = np.flatnonzero(has_ridge(all_peaks, threshold)).searchsorted(rows)
    ridge_of = np.where(is_traced, places, -1)
    return Shapes(chosen, rings, tracks, neighbours, at_zero, ridges, ridge_of, threshold, dm_range_of(events))


def _rings_and_tracks(events: Events, peaks: EventTable) -> tuple[Table, Table]:
    order = np.argsort(peaks["dm"])  # neighbours in DM look at the same trials, which then stay in the cache
    rings = np.zeros((len(peaks), 2, len(RADII)), _rings.RING)
    tracks = np.zeros((len(peaks), _TRACKS), _rings.TRACK)
    _rings.sample_rings(events.table, events.trials, events.sweep, peaks, order, RADII, rings, tracks)
    return rings, tracks


def _measure_neighbours(peaks: EventTable, rows: Rows, sweep: float) -> Table:
    if not (peaks["time"][1:] >= peaks["time"][:-1]).all():  # only groups that we made are sure to be in order
        order = np.argsort(peaks["time"], kind="stable")
        peaks, rows = peaks.take(order), np.argsort(order)[rows]
    neighbours = np.zeros(len(rows), _neighbours.NEIGHBOURS)
    _neighbours.measure_neighbours(peaks, np.ascontiguousarray(rows, np.int64), sweep, neighbours)
    return neighbours


def _snr_at_zero(events: Events, pulses: PulseTable) -> Array:
    near = pulses["dm"] < RADII[-1] * pulses["dm_unit"]
    time = pulses["aligned"][near]
    half_dm = pulses["dm_unit"][near] / 4
    half_time = events.sweep / 2 * abs(pulses["dm"][near]) + pulses["width"][near]
    windows = np.column_stack([-half_dm, half_dm, time - half_time, time + half_time])
    brightest = np.zeros(len(windows), np.float32)
    _windows.brightest_within(events.table, events.trials, windows, brightest)
    snr = np.zeros(len(pulses), np.float32)
    snr[near] = brightest
    return snr


def shape_features(shapes: Shapes) -> Table:
    """A structured array of dimensionless numbers, a row for each pulse."""
    pulses, ridges, threshold = shapes.pulses, shapes.ridges, shapes.threshold
    with np.errstate(all="ignore"):  # absurd input may overflow, and is brought back into range here
        whole, neighbours = _whole(shapes), _neighbouring_peaks(shapes)
        blocks = [
            np.array(list(whole.values()), np.float32).T,
            _ring_features.ring_features(shapes.rings, shapes.tracks, pulses["snr"], threshold),
            np.array(list(neighbours.values()), np.float32).T,
            _ridge_features.ridge_features(
                pulses, shapes.ridge_of, ridges.fits, ridges.sides, threshold, shapes.dm_range
            ),
        ]
    names = *whole, *_ring_features.NAMES, *neighbours, *_ridge_features.NAMES
    values = np.concatenate(blocks, axis=1, out=np.empty((len(pulses), len(names)), np.float32))
    values.clip(-_LARGEST, _LARGEST, out=values)
    values[np.isnan(values)] = 0
    return np.asarray(values.view(_row_type(names))[:, 0])


@cache
def shape_names() -> tuple[str, ...]:
    """The names of the shape features in order, learnt by measuring an empty beam."""
    nothing = Events(np.zeros(0, EVENT), np.zeros(0, TRIAL), 1.0)
    shapes = measure_shapes(nothing, Measured.of(np.zeros(0, PULSE)), np.zeros(0, int))
    return shape_features(shapes).dtype.names or ()


def feature_matrix(names: Sequence[str], pulses: PulseTable, features: Table) -> Floats:
    """The named columns, from PULSE rows and their shape features."""
    if features.dtype == _row_type(tuple(names)):  # as for the shipped models
        return features[:, None].view(np.float32).astype(np.float64)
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
