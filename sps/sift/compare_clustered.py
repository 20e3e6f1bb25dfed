"""What the comparison between beams can add for clustered rows, where each beam reports its own best DM.

A pulse from the sky has one DM, so all the beams that see it agree. Interference has none: its best DM is set by
noise, and differs from beam to beam.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import Array, Floats, Mask, PulseTable, Record, Rows
from sps.sift.beam_layout import Layout

# The paper has no clustered lists. These sizes are choices, which the tests check on Parkes and MeerTRAP lists.
_DM_UNITS = 1.5  # how far from its source's DM a pulse may peak, in its natural units
_DM_RATIO = 4.0  # a burst is not blamed on interference whose DM is this many times lower or higher
_DURATIONS = np.array([1, 4, 16])  # times the usual window: interference often outlasts the widest boxcar
_SIGMAS = 4.0  # by which the beams that see something must outnumber those expected by chance
_SAMPLED = 2_000  # rows, enough to know their rate
_AGREEING = 0.8  # share of the beams
_CLEARLY_DISPERSED = 16  # natural units from DM 0: nearer, interference agrees on the search's lowest DM


@dataclass(frozen=True)
class _AllRows:
    """Every row of simultaneous beams, in order of aligned time."""

    beam: Rows
    time: Floats
    dm: Floats
    snr: Array
    sweep: float

    @classmethod
    def of(cls, beams: Sequence[Events]) -> "_AllRows":
        time = np.concatenate([events.aligned for events in beams])
        order = np.argsort(time, kind="stable")
        beam = np.repeat(np.arange(len(beams)), [len(events.table) for events in beams])
        dm, snr = (np.concatenate([events.table[name] for events in beams]) for name in ("dm", "snr"))
        return cls(beam[order], time[order], dm[order], snr[order], beams[0].sweep)

    def half_window(self, pulse: Record | PulseTable, dm: Floats, widths: float) -> Floats:
        """How far in time the pulse's signal can appear at another DM: it is smeared by the difference."""
        return np.asarray(self.sweep / 2 * abs(dm - pulse["dm"]) + widths / 2 * pulse["width"])

    def within(self, pulse: Record, rows: Rows, widths: float) -> Rows:
        """Keep the rows that come at the time of the pulse's signal."""
        lag = abs(self.time[rows] - pulse["aligned"])
        return np.asarray(rows[lag <= self.half_window(pulse, self.dm[rows], widths)])

    def comparable(self, pulse: Record, rows: Rows) -> Rows:
        """Keep the rows whose DM is of the same order as the pulse's."""
        return np.asarray(rows[(self.dm[rows] * _DM_RATIO >= pulse["dm"]) & (self.dm[rows] <= _DM_RATIO * pulse["dm"])])


def revise_rfi(
    is_rfi: Mask, pulses: PulseTable, home: Rows, beams: Sequence[Events], layout: Layout, settings: Settings
) -> Mask:
    """Add the pulses on whose DM distant beams disagree, and spare a bright source that fills the side lobes."""
    rows = _AllRows.of(beams)
    is_rfi = is_rfi.copy()
    longest = _DURATIONS[-1] * settings.compare_widths
    half = rows.half_window(pulses, _DM_RATIO * pulses["dm"], longest)
    first, stop = np.searchsorted(rows.time, [pulses["aligned"] - half, pulses["aligned"] + half + 1e-9])
    tolerance = _DM_UNITS * pulses["dm_unit"] + pulses["dm_step"]
    agreed, stands_out = np.zeros(len(pulses), bool), np.zeros(len(pulses), bool)
    for index in np.flatnonzero(stop - first > settings.max_beams).tolist():
        pulse = pulses[index]
        near = rows.comparable(pulse, rows.within(pulse, np.arange(first[index], stop[index]), longest))
        near = near[~layout.incoherent[rows.beam[near]]]
        if len(near) <= settings.max_beams:
            continue
        if not is_rfi[index]:
            others = near[abs(rows.dm[near] - pulse["dm"]) > tolerance[index]]
            distant = others[~layout.adjacent[home[index], rows.beam[others]]]
            is_rfi[index] = _in_storm(pulse, distant, rows, settings)
        near = rows.within(pulse, near, settings.compare_widths)
        alike = near[abs(rows.dm[near] - pulse["dm"]) <= tolerance[index]]
        best = np.zeros(len(beams))
        np.maximum.at(best, rows.beam[alike], rows.snr[alike])
        lit = best[best > 0]
        agreed[index] = len(lit) >= _AGREEING * len(np.unique(rows.beam[near]))
        stands_out[index] = len(lit) > settings.max_beams and np.median(lit) < settings.compare_snr * pulse["snr"]
    # A pulse that proves a bright source, an anchor, clears the others on whose DM the beams agree with it.
    dispersed = pulses["dm"] > _CLEARLY_DISPERSED * pulses["dm_unit"]
    anchors = np.flatnonzero(agreed & stands_out & dispersed)
    anchors = anchors[np.argsort(-tolerance[anchors], kind="stable")]
    _, first_at_dm = np.unique(pulses["dm"][anchors], return_index=True)  # a pulsar has thousands
    for index in anchors[first_at_dm].tolist():
        is_rfi &= ~(agreed & (abs(pulses["dm"] - pulses["dm"][index]) <= tolerance[index]))
    return is_rfi


def _in_storm(pulse: Record, others: Rows, rows: _AllRows, settings: Settings) -> bool:
    """Whether more beams have rows like the pulse, but at other DMs, than rows spread evenly in time would give."""
    faintest = settings.compare_snr * pulse["snr"]
    others = others[rows.snr[others] > faintest]
    if len(others) <= settings.max_beams:
        return False
    step = len(rows.time) // _SAMPLED + 1
    duration = max(rows.time[-1] - min(rows.time[0], 0), 1e-9)
    for widths in settings.compare_widths * _DURATIONS:
        count = len(np.unique(rows.beam[rows.within(pulse, others, widths)]))
        if count > settings.max_beams:
            usual = rows.comparable(pulse, step * np.flatnonzero(rows.snr[::step] > faintest))
            shares = 2 * rows.half_window(pulse, rows.dm[usual], widths) / duration
            expected = step * np.minimum(shares, 1).sum()
            if count > expected + _SIGMAS * np.sqrt(expected):
                return True
    return False
