"""The surroundings of pulses' peaks, from which their features are made."""

from dataclasses import dataclass

import numpy as np

from sps._core import _neighbours, _rings, _windows
from sps._core._ring_features import RADII
from sps.base.events import Events, dm_range_of
from sps.base.tables import Array, EventTable, PulseTable, Rows, Table
from sps.group.pulse_table import Measured
from sps.group.ridges import Ridges, has_ridge, trace_ridges

_TRACKS = 2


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
    neighbours = _neighbouring_peaks(all_peaks, rows, events.sweep)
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


def _neighbouring_peaks(peaks: EventTable, rows: Rows, sweep: float) -> Table:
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
