"""The surroundings of pulses' peaks, which the filters and the features both read."""

from dataclasses import dataclass

import numpy as np

from sps._core import _company, _rings
from sps.events import Events
from sps.pulses import peaks_of
from sps.tables import Table

RADII = np.array([0.5, 1, 2, 4, 8, 16, 32])  # natural units: the DM error that smears a pulse by its own width

_TRACKS = 2
_FEWEST_EVENTS = 3  # of a peak that counts as company: the rest are noise, whose rate says nothing


@dataclass(frozen=True)
class Shapes:
    pulses: Table  # PULSE rows
    rings: Table  # RING rows by pulse, side (lower DM first) and radius
    tracks: Table  # TRACK rows by pulse, the strongest first
    company: Table  # COMPANY rows
    threshold: float  # the S/N below which the search reported nothing
    dm_range: tuple[float, float]

    @property
    def expected_snr(self) -> Table:
        """What a broadband pulse would show in each ring, in the boxcars that were seen there. Fluence is kept."""
        boxcar = np.exp2(self.rings["growth"])
        smeared = np.sqrt(1 + self.rings["distance"] ** 2)
        return np.asarray(self.pulses["snr"][:, None, None] * np.sqrt(boxcar) / np.maximum(smeared, boxcar))


def measure_shapes(events: Events, pulses: Table, rows: Table) -> Shapes:
    """For some rows of all a beam's pulses."""
    peaks = peaks_of(pulses)
    rings, tracks = np.zeros((len(rows), 2, len(RADII)), _rings.RING), np.zeros((len(rows), _TRACKS), _rings.TRACK)
    _rings.sample_rings(events.table, events.trials, events.sweep, peaks[rows], RADII, rings, tracks)

    counts = pulses["n_events"] >= _FEWEST_EVENTS
    counts[rows] = True
    order = np.flatnonzero(counts)
    order = order[np.argsort(pulses["aligned"][order], kind="stable")]
    place = np.empty(len(pulses), np.int64)
    place[order] = np.arange(len(order))
    company = np.zeros(len(rows), _company.COMPANY)
    _company.survey_company(peaks[order], place[rows], events.sweep, company)

    threshold = float(pulses["snr_low"].min()) if len(pulses) else 0.0
    dms = events.trials["dm"]
    return Shapes(pulses[rows], rings, tracks, company, threshold, (dms.min(initial=np.inf), dms.max(initial=0)))
