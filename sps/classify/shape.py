"""The surroundings of pulses' peaks, from which their features are made."""

from dataclasses import dataclass

import numpy as np

from sps._core import _company, _rings, _windows
from sps.base.events import Events
from sps.base.tables import Table
from sps.group.pulse_table import peaks_of

RADII = np.array([0.5, 1, 2, 4, 8, 16])  # natural units: the DM error that smears a pulse by its own width

_TRACKS = 2


@dataclass(frozen=True)
class Shapes:
    pulses: Table  # PULSE rows
    rings: Table  # RING rows by pulse, side (lower DM first) and radius
    tracks: Table  # TRACK rows by pulse, the strongest first
    company: Table  # COMPANY rows
    at_zero: Table  # the highest S/N in each pulse's bow tie at DM 0, if that was searched and is near
    threshold: float  # the S/N below which the search reported nothing
    dm_range: tuple[float, float]


def broadband_response(distance: Table, growth: Table) -> Table:
    """The share of its S/N that a pulse keeps so many natural units out, in a boxcar 2^growth times its width."""
    boxcar = np.exp2(growth)
    return np.asarray(np.sqrt(boxcar) / np.maximum(np.sqrt(1 + distance**2), boxcar))


def measure_shapes(events: Events, pulses: Table, rows: Table) -> Shapes:
    """For some rows of all a beam's pulses."""
    peaks = peaks_of(pulses)
    rings, tracks = np.zeros((len(rows), 2, len(RADII)), _rings.RING), np.zeros((len(rows), _TRACKS), _rings.TRACK)
    _rings.sample_rings(events.table, events.trials, events.sweep, peaks.take(rows), RADII, rings, tracks)

    order = np.argsort(pulses["aligned"], kind="stable")
    place = np.empty(len(pulses), np.int64)
    place[order] = np.arange(len(order))
    company = np.zeros(len(rows), _company.COMPANY)
    _company.survey_company(peaks.take(order), place[rows], events.sweep, company)

    threshold = float(pulses["snr_low"].min()) if len(pulses) else 0.0
    dms, chosen = events.trials["dm"], pulses.take(rows)
    dm_range = dms.min(initial=np.inf), dms.max(initial=0)
    return Shapes(chosen, rings, tracks, company, _snr_at_zero(events, chosen), threshold, dm_range)


def _snr_at_zero(events: Events, pulses: Table) -> Table:
    near = pulses["dm"] < RADII[-1] * pulses["dm_unit"]
    half_dm, time = pulses["dm_unit"][near] / 4, pulses["aligned"][near]
    half_time = events.sweep / 2 * abs(pulses["dm"][near]) + pulses["width"][near]
    windows = np.column_stack([-half_dm, half_dm, time - half_time, time + half_time])
    found, snr = np.zeros(len(windows), np.float32), np.zeros(len(pulses), np.float32)
    _windows.brightest_within(events.table, events.trials, windows, found)
    snr[near] = found
    return snr
