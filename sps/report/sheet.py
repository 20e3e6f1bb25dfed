"""The diagnostic sheet of a candidate or a pulse: the panels that have data, sharing the page."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from sps.base.result import BeamResult
from sps.base.tables import Record
from sps.errors import SpsError
from sps.notices import warn
from sps.report import sheet_text as facts
from sps.report.raw_images import Pictures, Profile, profile_in, take_pictures
from sps.report.scales import CloseUp
from sps.report.sheet_data import Subject
from sps.report.sheet_layout import lay_out

_BOW_TIE = 12  # natural units of DM, to each side
_NO_RAW = "Panels f, g, i and j need raw data: sps plot DIR --raw FILE"
_LOST_RAW = "No panels f, g, i and j: the raw data cannot be read. If they have moved: sps plot DIR --raw FILE"
_OUTSIDE_RAW = "No panels f, g, i and j: this pulse lies outside the raw data, or where they are masked."
_NO_BAND = "The band is unknown, so the sweep is a guess: search with --band LO HI"


def pages(subject: Subject, n_pages: int) -> Iterator[Figure]:
    """A sheet for each of the brightest pulses."""
    beam = subject.read(subject.beam_index)
    for rank in range(min(n_pages, len(subject.pulses))):
        try:
            pictures, profile, notes = _look_up(subject, beam, rank)
        except SpsError as error:
            warn(f"{error}; the sheets go without it")
            pictures, profile, notes = None, None, [_LOST_RAW]
        if subject.summary.beam.inf.band is None:
            notes.append(_NO_BAND)
        notes += facts.dm_notes(subject)
        yield lay_out(subject, beam, rank, pictures, profile, notes)


def _look_up(subject: Subject, beam: BeamResult, rank: int) -> tuple[Pictures | None, Profile | None, list[str]]:
    """The most that there is of a pulse's data, and a note of what is missing."""
    pulse = subject.pulses[rank]
    time, dm, width, snr = (float(pulse[name]) for name in ("raw_time", "raw_dm", "width", "snr"))
    if subject.raw and math.isfinite(time):
        view = CloseUp.of(beam.pulses[subject.rows[rank]], beam.events.sweep)
        # Only a pulse that was seen has a refined DM. Any other is shown where the search put it.
        dm = float(pulse["dm"]) if math.isnan(dm) else dm
        if subject.candidate["dm_flag"] and math.isfinite(pulse["raw_width"]):  # the search saw it only smeared
            width, snr = float(pulse["raw_width"]), float(pulse["raw_snr"])
            sweep = beam.events.sweep
            view = CloseUp.of(_sharpened(beam.pulses[subject.rows[rank]], width, sweep), sweep)
        if pictures := take_pictures(subject.raw, time, dm, width, snr, view):
            notes = [f"Raw panels: {pictures.cleaning}."] if pictures.cleaning else []
            return pictures, pictures.profile, notes
    note = _LOST_RAW if subject.raw_lost else _NO_RAW
    if subject.raw:
        note = _OUTSIDE_RAW
    series = subject.series[rank]
    profile = profile_in(series, float(pulse["time"]), width) if series else None
    if series and profile:
        return None, profile, [f"The profile is from {series.path.name}.", note.replace(" g,", "")]
    return None, None, [note]


def _sharpened(pulse: Record, width: float, sweep: float) -> Record:
    """A PULSE row with the width that the raw data show, and an extent in DM to match."""
    sharp = pulse.copy()
    sharp["width"], sharp["dm_step"] = width, 0
    sharp["dm_low"], sharp["dm_high"] = sharp["dm"] + _BOW_TIE * width / sweep * np.array([-1, 1])
    return sharp
