"""Sheets as figures, for notebooks and scripts."""

import io
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import Record
from sps.errors import SpsError
from sps.report.explain.selection import holders_of, id_of
from sps.report.sheets import overview, sheet
from sps.report.sheets.subject import Subject, subjects_of, subjects_of_pulses
from sps.report.view import AS_FOUND, View


def plot(
    result: Result | Survey,
    candidate: int | Record | None = None,
    *,
    pulse: int | Record | None = None,
    dm: float | None = None,
    span: float | None = None,
    bin_time: float | None = None,
    subbands: int | None = None,
) -> Figure:
    """Draw a diagnostic sheet.

    Parameters
    ----------
    result : Result or Survey
        As `search` or `load` returned it.
    candidate : int or row of `candidates`, optional
        Whose sheet to draw.
    pulse : int or row of `pulses`, optional
        The `id` of any pulse, rejected or not, to draw in place of a candidate.
    dm, span, bin_time, subbands : optional
        How to draw the sheet's waterfall, as for `Result.waterfall`. By default they suit the pulse's S/N and width.

    Returns
    -------
    matplotlib.figure.Figure
        With neither argument, the overview of a `Result`. A notebook shows it, and its `savefig` writes it. It is
        not known to pyplot, so it need not be closed.

    Raises
    ------
    SpsError
        If there is no such candidate or pulse.
    """
    figure = figure_of(result, candidate, pulse, View(dm, span, bin_time, subbands))
    # A notebook learns to show figures only once pyplot has made one, so this one has to show itself.
    figure._repr_png_ = partial(_as_png, figure)  # type: ignore[attr-defined]
    return figure


def figure_of(
    result: Result | Survey,
    candidate: int | Record | None = None,
    pulse: int | Record | None = None,
    view: View = AS_FOUND,
) -> Figure:
    """Draw the sheet of a candidate or of any pulse, each given as an id or a row. With neither, draw the overview."""
    if candidate is not None and pulse is not None:
        raise SpsError("a sheet is of a candidate or of a pulse: give only one")
    if pulse is not None:
        ((pointing, ids),) = holders_of(result, [id_of(pulse)])
        (subject,) = subjects_of_pulses(replace(pointing, result=_detached(pointing.result)), ids)
    elif candidate is not None:
        subject = _subject_of(result, id_of(candidate))
    elif view != AS_FOUND:
        raise SpsError("the overview has no waterfall: give a candidate or a pulse")
    elif isinstance(result, Survey):
        raise SpsError("an overview is of one pointing: take it from the survey's `pointings`")
    else:
        return _overview_of(result)
    return next(sheet.pages(subject, 1, view))


def _detached(result: Result) -> Result:
    """Have a result read only through its store, since the `sps.h5` in its folder may since have been replaced."""
    return replace(result, folder=None)


def _subject_of(result: Result | Survey, number: int) -> Subject:
    rows = result.candidates[result.candidates["id"] == number]
    if not len(rows):
        raise SpsError(f"there is no candidate {number} among the {len(result.candidates):,}")
    if isinstance(result, Result):
        return subjects_of(_detached(result), rows, 1)[0]
    pointing = result.pointings[str(rows["pointing"][0])]
    local_rows = pointing.candidates[pointing.candidates["id"] == rows["local_id"][0]]
    return subjects_of(_detached(pointing), local_rows, 1, in_survey=rows)[0]


def _overview_of(result: Result) -> Figure:
    searched = (result.read_beam(each.beam.name) for each in result.store.summaries if each.beam.from_raw)
    tables = ((beam.beam, beam.channels, beam.masked) for beam in searched if len(beam.channels))
    cleaning = overview.mean_cleaning(tables)
    with_pulses = [summary.beam.name for summary in result.store.summaries if summary.n_pulses]
    counts = overview.overview_of(result, lambda: (result.read_beam(name).pulses for name in with_pulses), cleaning)
    return next(overview.pages(counts))


def _as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()
