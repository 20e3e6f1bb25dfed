"""The diagnostic sheet of a candidate or a pulse: the panels that have data, sharing the page."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral

import numpy as np
from matplotlib.figure import Figure

from sps.base.result import BeamResult, Result
from sps.base.survey import Survey
from sps.base.tables import Record
from sps.errors import SpsError
from sps.notices import warn
from sps.report import cleaning_panels, overview
from sps.report import sheet_text as facts
from sps.report.explain.pulse_ids import holders_of
from sps.report.pulse_sheets import subjects_of_pulses
from sps.report.raw_images import Pictures, Profile, profile_in, take_pictures
from sps.report.scales import CloseUp
from sps.report.sheet_data import Subject, subjects_of
from sps.report.sheet_layout import lay_out

_BOW_TIE = 12  # natural units of DM, to each side
_NO_RAW = "Panels f, g, i and j need raw data: sps plot DIR --raw FILE"
_LOST_RAW = "No panels f, g, i and j: the raw data cannot be read. If they have moved: sps plot DIR --raw FILE"
_OUTSIDE_RAW = "No panels f, g, i and j: this pulse lies outside the raw data, or where they are masked."
_NO_BAND = "The band is unknown, so the sweep is a guess: search with --band LO HI"


def figure_of(
    result: Result | Survey, candidate: int | Record | None = None, pulse: int | Record | None = None
) -> Figure:
    """Draw the sheet of a candidate or of any pulse, each given as an id or a row; or with neither, the overview."""
    if candidate is not None and pulse is not None:
        raise SpsError("a sheet is of a candidate or of a pulse: give only one")
    if pulse is not None:
        ((pointing, ids),) = holders_of(result, [_id_of(pulse)])
        (subject,) = subjects_of_pulses(replace(pointing, result=_detached(pointing.result)), ids)
    elif candidate is not None:
        subject = _subject_of(result, _id_of(candidate))
    elif isinstance(result, Survey):
        raise SpsError("an overview is of one pointing: take it from the survey's `pointings`")
    else:
        return _overview_of(result)
    return next(pages(subject, 1))


def _id_of(given: int | Record) -> int:
    if isinstance(given, np.void) and "id" in (given.dtype.names or ()):
        return int(given["id"])
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise SpsError(f"{given!r:.60} is neither an id nor a row of a table")
    return int(given)


def _detached(result: Result) -> Result:
    """The same result, read only through its store: the `sps.h5` in its folder may be another file."""
    return replace(result, folder=None)


def _subject_of(result: Result | Survey, number: int) -> Subject:
    rows = result.candidates[result.candidates["id"] == number]
    if not len(rows):
        raise SpsError(f"there is no candidate {number} among the {len(result.candidates):,}")
    if isinstance(result, Result):
        return subjects_of(_detached(result), rows, 1)[0]
    pointing = result.pointings[str(rows["pointing"][0])]
    own = pointing.candidates[pointing.candidates["id"] == rows["local_id"][0]]
    return subjects_of(_detached(pointing), own, 1, in_survey=rows)[0]


def _overview_of(result: Result) -> Figure:
    searched = (result.read_beam(each.beam.name) for each in result.store.summaries if each.beam.from_raw)
    cleaning = cleaning_panels.mean_cleaning(
        (beam.beam, beam.channels, beam.masked) for beam in searched if len(beam.channels)
    )
    filled = [summary.beam.name for summary in result.store.summaries if summary.n_pulses]
    counts = overview.overview_of(result, lambda: (result.read_beam(name).pulses for name in filled), cleaning)
    return next(overview.pages(counts))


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
