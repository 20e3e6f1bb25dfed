"""The diagnostic sheet of a candidate or a pulse. The panels that have data share the page."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from sps.base.result import BeamResult
from sps.base.tables import Record
from sps.errors import SpsError
from sps.notices import warn
from sps.physics import Band
from sps.report.sheets import event_panels, raw_panels
from sps.report.sheets import text as facts
from sps.report.sheets.beam_map import draw_beams
from sps.report.sheets.event_panels import BeamPanels
from sps.report.sheets.raw_panels import Pictures, Profile, profile_in, take_pictures
from sps.report.sheets.scales import CloseUp
from sps.report.sheets.style import new_figure
from sps.report.sheets.subject import Subject

Drawer = Callable[[SubplotSpec], None]

_FACTS, _PANELS = 2.55, 9.2  # shares of the width
_TOP, _BOTTOM, _ROW, _GAP = 0.46, 0.27, 2.7, 0.06  # inches
_FIRST_ROW = 2.88  # inches, for the longest list of facts

_BOW_TIE = 12  # natural units of DM, to each side
_NO_RAW = "Panels f, g, i and j need raw data: sps plot DIR --raw FILE"
_LOST_RAW = "No panels f, g, i and j: the raw data cannot be read. If they have moved: sps plot DIR --raw FILE"
_OUTSIDE_RAW = "No panels f, g, i and j: this pulse lies outside the raw data, or where they are masked."
_NO_BAND = "The band is unknown, so the sweep is a guess: search with --band LO HI"


def lay_out(
    subject: Subject, beam: BeamResult, rank: int, pictures: Pictures | None, profile: Profile | None, notes: list[str]
) -> Figure:
    """Draw the sheet that shows a subject's pulse of this rank."""
    answers = facts.answer_lines(subject)
    top = _TOP + facts.room_for(answers)
    heights = [_GAP, _FIRST_ROW, 2 * _GAP, 2 * _ROW if pictures else _ROW + 0.4]
    bottom = _BOTTOM if notes else 0.05
    figure = new_figure(top + sum(heights) + bottom, top, bottom)
    grid = figure.add_gridspec(4, 2, width_ratios=[_FACTS, _PANELS], height_ratios=heights)
    facts.write_heading(figure, subject)
    if answers:
        facts.write_block(figure, _TOP, "", answers)
    first = facts.beam_facts(subject) if subject.fate else facts.candidate_facts(subject) + facts.beam_facts(subject)
    facts.write_block(figure, top, facts.first_title(subject), first)
    # Beside a lone pulse's panels, which fill both rows, the second block can follow on.
    depth = top + (facts.room_for(first) + 0.27 if subject.is_lone else _FIRST_ROW + 2 * _GAP)
    title, pulse_facts = facts.pulse_title(subject, rank), facts.pulse_facts(subject, rank)
    facts.write_block(figure, depth, title, pulse_facts, is_narrow=subject.is_lone)
    facts.write_footnote(figure, notes)

    in_beam = BeamPanels(figure, subject, beam)
    close_up, curves, beams = _search_panels(figure, subject, beam, rank, 1.14 if pictures else 1)
    series = profile and partial(raw_panels.draw_profile, figure, profile=profile, above_waterfall=False)
    lit = facts.lit_band(subject, rank)
    if subject.is_lone and pictures:
        all_pulses = partial(in_beam.pulses, rank=rank, is_narrow=True)
        _large_waterfall(figure, grid[1:, 1], all_pulses, close_up, curves, pictures, lit)
        if beams:
            beams(_corner(grid[3, 0]))
    elif subject.is_lone:
        _large_events(grid[1:, 1], partial(in_beam.pulses, rank=rank), close_up, series, [curves, beams])
    else:
        _beam_row(in_beam, grid[1, 1], rank, math.isfinite(subject.candidate["period"]))
        if pictures:
            if panel := beams or curves:
                panel(_corner(grid[3, 0]))
            _with_raw_data(figure, grid[3, 1], close_up, curves if beams else None, pictures, lit)
        else:
            _side_by_side(grid[3, 1], [close_up, series, curves, beams])
    return figure


def _corner(place: SubplotSpec) -> SubplotSpec:
    """The room under the facts."""
    return place.subgridspec(2, 1, height_ratios=[1.42, 1])[1]


def _side_by_side(place: SubplotSpec, panels: list[Drawer | None]) -> None:
    present = [panel for panel in panels if panel]
    places = place.subgridspec(1, len(present))
    for column, panel in enumerate(present):
        panel(places[column])


def _one_above_another(place: SubplotSpec, panels: list[Drawer | None]) -> None:
    present = [panel for panel in panels if panel]
    places = place.subgridspec(len(present), 1)
    for row, panel in enumerate(present):
        panel(places[row])


def _large_waterfall(
    figure: Figure,
    place: SubplotSpec,
    all_pulses: Drawer,
    close_up: Drawer,
    curves: Drawer | None,
    pictures: Pictures,
    lit: Band | None,
) -> None:
    columns = place.subgridspec(1, 3, width_ratios=[1, 1.7, 1])
    middle = columns[1].subgridspec(2, 1, height_ratios=[1, 4.5])
    _one_above_another(columns[0], [all_pulses, close_up, partial(raw_panels.draw_plane, figure, pictures=pictures)])
    raw_panels.draw_profile(figure, middle[0], pictures.profile, above_waterfall=True)
    raw_panels.draw_dedispersed(figure, middle[1], pictures, lit)
    _one_above_another(columns[2], [curves, partial(raw_panels.draw_dispersed, figure, pictures=pictures)])


def _large_events(
    place: SubplotSpec, all_pulses: Drawer, close_up: Drawer, series: Drawer | None, others: list[Drawer | None]
) -> None:
    columns = place.subgridspec(1, 2, width_ratios=[1, 1.65 if all(others) else 1])
    if series:
        left = columns[0].subgridspec(2, 1, height_ratios=[2.5, 1])
        close_up(left[0])
        series(left[1])
    else:
        close_up(columns[0])
    _one_above_another(columns[1], [all_pulses, partial(_side_by_side, panels=others) if any(others) else None])


def _search_panels(
    figure: Figure, subject: Subject, beam: BeamResult, rank: int, map_tallness: float
) -> tuple[Drawer, Drawer | None, Drawer | None]:
    """Panels e, h and k, which need only the events. None where there is nothing to show."""
    row = int(subject.rows[rank])
    sky = subject.sky
    close_up = partial(event_panels.draw_close_up, figure, beam=beam, row=row, other_beams=sky.rows if sky else None)
    beams = sky and partial(draw_beams, figure, sky=sky, rank=rank, tallness=map_tallness, candidate=subject.candidate)
    if beam.pulses["dm_low"][row] < beam.pulses["dm_high"][row] and not beam.beam.clustered:
        return close_up, partial(event_panels.draw_curves, figure, beam=beam, row=row), beams
    if len(beam.pulses) + len(subject.elsewhere) > 1:
        return close_up, partial(event_panels.draw_neighbours, figure, beam=beam, row=row, subject=subject), beams
    return close_up, None, beams


def _beam_row(panels: BeamPanels, place: SubplotSpec, rank: int, periodic: bool) -> None:
    grid = place.subgridspec(1, 4 + periodic, width_ratios=[4.2, 1, 1, 1, 2.1] if periodic else [4.6, 1, 1, 1])
    panels.pulses(grid[0], rank)
    panels.counts(grid[1])
    panels.events(grid[2])
    panels.total_snr(grid[3])
    if periodic:
        panels.residuals(grid[4], rank)


def _with_raw_data(
    figure: Figure, place: SubplotSpec, close_up: Drawer, curves: Drawer | None, pictures: Pictures, lit: Band | None
) -> None:
    columns = place.subgridspec(1, 3)
    left = columns[0].subgridspec(2, 1)
    middle = columns[1].subgridspec(2, 1, height_ratios=[1, 2.8])
    right = columns[2].subgridspec(2 if curves else 1, 1)
    close_up(left[0])
    raw_panels.draw_plane(figure, left[1], pictures)
    raw_panels.draw_profile(figure, middle[0], pictures.profile, above_waterfall=True)
    raw_panels.draw_dedispersed(figure, middle[1], pictures, lit)
    if curves:
        curves(right[0])
    raw_panels.draw_dispersed(figure, right[-1], pictures)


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
