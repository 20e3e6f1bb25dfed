"""The diagnostic sheet of a candidate or a pulse: which panels have data, and how they share the page.

docs/sheets.md describes the panels by their letters.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from sps.base.result import BeamResult
from sps.base.tables import Record
from sps.errors import SpsError
from sps.notices import warn
from sps.report.sheets import event_panels, raw_panels, text
from sps.report.sheets.beam_map import draw_beams
from sps.report.sheets.event_panels import BeamPanels
from sps.report.sheets.raw_panels import Profile, PulseImages, images_of, profile_in
from sps.report.sheets.scales import CloseUp
from sps.report.sheets.style import new_figure
from sps.report.sheets.subject import Subject
from sps.report.view import AS_FOUND, View

Drawer = Callable[[SubplotSpec], None]  # draws a panel in the place that it is given

# The page has a column of facts and one of panels. Their widths are shares, and the heights are in inches.
_FACTS_WIDTH = 2.55
_PANELS_WIDTH = 9.2
_HEADING_HEIGHT = 0.46
_FOOTNOTE_HEIGHT = 0.27
_FIRST_ROW_HEIGHT = 2.88  # It must hold the longest list of a candidate's facts.
_ROW_HEIGHT = 2.7
_GAP = 0.06

_BOW_TIE_UNITS = 12  # A pulse whose events mislead is shown over this many natural units of DM to each side.

_NO_RAW = "Panels f, g, i, j and m need raw data: sps plot DIR --raw FILE"
_LOST_RAW = (
    "No panels f, g, i, j and m: the raw data cannot be read, or are now of another observation."
    " If they have moved: sps plot DIR --raw FILE"
)
_OUTSIDE_RAW = "No panels f, g, i, j and m: this pulse lies outside the raw data, or where they are masked."
_NO_BAND = "The band is unknown, so the sweep is a guess: search with --band LO HI"


def pages(subject: Subject, n_pages: int, view: View = AS_FOUND) -> Iterator[Figure]:
    """Yield a sheet for each of a subject's brightest pulses."""
    beam = subject.read(subject.beam_index)
    for rank in range(min(n_pages, len(subject.pulses))):
        try:
            data = _data_of(subject, beam, rank, view)
        except SpsError as error:
            if view != AS_FOUND:  # The raw data are what was asked for.
                raise
            warn(f"{error}; the sheets go without it")
            data = _PulseData(notes=(_LOST_RAW,))
        yield _lay_out(subject, beam, rank, data)


class _PulseData(NamedTuple):
    """What there is of a pulse besides its events, and footnotes on what is missing or was filtered."""

    images: PulseImages | None = None  # from raw data
    profile: Profile | None = None  # from PRESTO's time series, if there are no images
    notes: tuple[str, ...] = ()


def _data_of(subject: Subject, beam: BeamResult, rank: int, view: View) -> _PulseData:
    """Cut a pulse from the raw data, or else from PRESTO's time series."""
    pulse = subject.pulses[rank]
    if subject.raw and math.isfinite(pulse["raw_time"]):
        dm, width, snr = subject.as_shown(pulse)
        measured = beam.pulses[subject.rows[rank]]
        if subject.was_smeared(pulse):
            measured = _sharpened(measured, width, beam.events.sweep)
        close_up = CloseUp.of(measured, beam.events.sweep)
        if images := images_of(subject.raw, float(pulse["raw_time"]), dm, width, snr, close_up, view):
            return _PulseData(images, notes=("Raw panels: zero-DM filter applied.",) if images.is_filtered else ())
    if view != AS_FOUND:
        raise SpsError(f"{view.flags()} needs raw data that hold the pulse: give them with --raw")

    if subject.raw:
        note = _OUTSIDE_RAW
    elif subject.raw_lost:
        note = _LOST_RAW
    else:
        note = _NO_RAW
    series = subject.series[rank]
    if series and (profile := profile_in(series, float(pulse["time"]), float(pulse["width"]))):
        # Panel g is then drawn, so the note must not list it.
        return _PulseData(profile=profile, notes=(f"The profile is from {series.path.name}.", note.replace(" g,", "")))
    return _PulseData(notes=(note,))


def _sharpened(pulse: Record, width: float, sweep: float) -> Record:
    """Copy a PULSE row, and give it the width that the raw data show and an extent in DM to match."""
    sharp = pulse.copy()
    sharp["width"], sharp["dm_step"] = width, 0
    sharp["dm_low"], sharp["dm_high"] = sharp["dm"] + _BOW_TIE_UNITS * width / sweep * np.array([-1, 1])
    return sharp


class _PulsePanels(NamedTuple):
    """The panels that show one pulse. One that has nothing to show is None."""

    close_up: Drawer  # e
    curves: Drawer | None  # h
    beams: Drawer | None  # k
    plane: Drawer | None = None  # f
    profile: Drawer | None = None  # g, if it stands alone
    dedispersed: Drawer | None = None  # g, i and m
    dispersed: Drawer | None = None  # j


def _lay_out(subject: Subject, beam: BeamResult, rank: int, data: _PulseData) -> Figure:
    """Draw the sheet of a subject's pulse of this rank. The first row is the candidate's, the second the pulse's."""
    notes = list(data.notes)
    if subject.summary.beam.inf.band is None:
        notes.append(_NO_BAND)
    notes += text.dm_notes(subject)
    answers = text.answer_lines(subject)
    top = _HEADING_HEIGHT + text.height_of(answers)
    bottom = _FOOTNOTE_HEIGHT if notes else 0.05
    second_row_height = 2 * _ROW_HEIGHT if data.images else _ROW_HEIGHT + 0.4
    heights = [_GAP, _FIRST_ROW_HEIGHT, 2 * _GAP, second_row_height]
    figure = new_figure(top + sum(heights) + bottom, top, bottom)
    grid = figure.add_gridspec(4, 2, width_ratios=[_FACTS_WIDTH, _PANELS_WIDTH], height_ratios=heights)

    text.write_heading(figure, subject)
    if answers:
        text.write_block(figure, _HEADING_HEIGHT, "", answers)
    _write_facts(figure, subject, rank, top)
    text.write_footnote(figure, notes)

    in_beam = BeamPanels(figure, subject, beam)
    panels = _pulse_panels(figure, subject, beam, rank, data)
    first_row, second_row, both_rows = grid[1, 1], grid[3, 1], grid[1:, 1]
    if subject.is_lone and data.images:
        _lone_with_raw_data(both_rows, partial(in_beam.pulses, rank=rank, is_narrow=True), panels)
        _under_facts(grid[3, 0], panels.beams)
    elif subject.is_lone:
        _lone_without_raw_data(both_rows, partial(in_beam.pulses, rank=rank), panels)
    else:
        _candidate_row(first_row, in_beam, rank, is_periodic=math.isfinite(subject.candidate["period"]))
        if data.images:
            _under_facts(grid[3, 0], panels.beams or panels.curves)
            _row_with_raw_data(second_row, panels if panels.beams else panels._replace(curves=None))
        else:
            _side_by_side(second_row, [panels.close_up, panels.profile, panels.curves, panels.beams])
    return figure


def _write_facts(figure: Figure, subject: Subject, rank: int, top: float) -> None:
    """Write the candidate's facts and then the pulse's, starting `top` inches down the page."""
    facts = text.beam_facts(subject)
    if not subject.fate:
        facts = text.candidate_facts(subject) + facts
    text.write_block(figure, top, text.first_title(subject), facts)
    # The panels of a lone pulse fill both rows, so its facts need not wait for the second row to begin.
    first_height = text.height_of(facts) + 0.27 if subject.is_lone else _FIRST_ROW_HEIGHT + 2 * _GAP
    title = text.pulse_title(subject, rank)
    text.write_block(figure, top + first_height, title, text.pulse_facts(subject, rank), is_narrow=subject.is_lone)


def _pulse_panels(figure: Figure, subject: Subject, beam: BeamResult, rank: int, data: _PulseData) -> _PulsePanels:
    row = int(subject.rows[rank])
    sky = subject.sky
    close_up = partial(event_panels.draw_close_up, figure, beam=beam, row=row, other_beams=sky.rows if sky else None)
    curves: Drawer | None = None
    if beam.pulses["dm_low"][row] < beam.pulses["dm_high"][row] and not beam.beam.clustered:
        curves = partial(event_panels.draw_curves, figure, beam=beam, row=row)
    elif len(beam.pulses) + len(subject.elsewhere) > 1:
        curves = partial(event_panels.draw_neighbours, figure, beam=beam, row=row, subject=subject)
    beams: Drawer | None = None
    if sky:
        aspect = 1.14 if data.images else 1  # The place under the facts is taller than it is wide.
        beams = partial(draw_beams, figure, sky=sky, rank=rank, aspect=aspect, candidate=subject.candidate)

    panels = _PulsePanels(close_up, curves, beams)
    if images := data.images:
        lit, share = text.lit_band(subject, rank), 0.22 if subject.is_lone else 0.36
        return panels._replace(
            plane=partial(raw_panels.draw_plane, figure, images=images),
            dedispersed=partial(raw_panels.draw_dedispersed, figure, images=images, lit=lit, profile_share=share),
            dispersed=partial(raw_panels.draw_dispersed, figure, images=images),
        )
    if data.profile:
        return panels._replace(profile=partial(raw_panels.draw_profile, figure, profile=data.profile))
    return panels


def _candidate_row(place: SubplotSpec, panels: BeamPanels, rank: int, is_periodic: bool) -> None:
    widths = [4.2, 1, 1, 1, 2.1] if is_periodic else [4.6, 1, 1, 1]
    grid = place.subgridspec(1, len(widths), width_ratios=widths)
    panels.pulses(grid[0], rank)
    panels.counts(grid[1])
    panels.events(grid[2])
    panels.total_snr(grid[3])
    if is_periodic:
        panels.residuals(grid[4], rank)


def _row_with_raw_data(place: SubplotSpec, panels: _PulsePanels) -> None:
    columns = place.subgridspec(1, 3, width_ratios=[1, 1.25, 1])
    _stacked(columns[0], [panels.close_up, panels.plane])
    _stacked(columns[1], [panels.dedispersed])
    _stacked(columns[2], [panels.curves, panels.dispersed])


def _lone_with_raw_data(place: SubplotSpec, all_pulses: Drawer, panels: _PulsePanels) -> None:
    """A lone burst is judged by its dedispersed spectrum, so that panel gets most of the page."""
    columns = place.subgridspec(1, 3, width_ratios=[1, 1.7, 1])
    _stacked(columns[0], [all_pulses, panels.close_up, panels.plane])
    _stacked(columns[1], [panels.dedispersed])
    _stacked(columns[2], [panels.curves, panels.dispersed])


def _lone_without_raw_data(place: SubplotSpec, all_pulses: Drawer, panels: _PulsePanels) -> None:
    """The close-up of the events then gets the largest panel."""
    small = [panels.curves, panels.beams]
    columns = place.subgridspec(1, 2, width_ratios=[1, 1.65 if all(small) else 1])
    if panels.profile:
        _stacked(columns[0], [panels.close_up, panels.profile], heights=[2.5, 1])
    else:
        panels.close_up(columns[0])
    small_row = partial(_side_by_side, panels=small) if any(small) else None
    _stacked(columns[1], [all_pulses, small_row])


def _under_facts(place: SubplotSpec, panel: Drawer | None) -> None:
    """Draw a panel in the lower left corner, which the pulse's facts leave free."""
    if panel:
        panel(place.subgridspec(2, 1, height_ratios=[1.6, 1])[1])


def _side_by_side(place: SubplotSpec, panels: list[Drawer | None]) -> None:
    present = [panel for panel in panels if panel]
    places = place.subgridspec(1, len(present))
    for column, panel in enumerate(present):
        panel(places[column])


def _stacked(place: SubplotSpec, panels: list[Drawer | None], heights: list[float] | None = None) -> None:
    present = [panel for panel in panels if panel]
    places = place.subgridspec(len(present), 1, height_ratios=heights)
    for row, panel in enumerate(present):
        panel(places[row])
