"""Choose the candidates that get a sheet, and draw a pointing's plots in parallel. No fault here may cost a search."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from sps.base.names import OVERVIEW_NAME, PLOTS_NAME, gallery_name, sheet_name
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.tables import CandidateTable, Record
from sps.errors import SpsError
from sps.io.results.store import cleaning_tables, pulse_places
from sps.notices import warn
from sps.workers import run_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PDF_PAGES = 5  # A PDF has a page for each of so many of a candidate's brightest pulses.
_MOST_GALLERIES = 10  # in one call, since a gallery of raw data takes as long to draw as several sheets
Drawing: TypeAlias = Callable[[], Iterator["Figure"]]  # a function that yields a plot's pages


def chosen(candidates: CandidateTable, settings: Settings) -> CandidateTable:
    """Pick the best candidates of a pointing or a survey, within the limits for a beam and for all."""
    beam_columns: list[str] = [name for name in ("pointing", "beam") if name in (candidates.dtype.names or ())]
    n_in_beam: Counter[tuple[str, ...]] = Counter()
    rows = []
    for row, beam in enumerate(candidates[beam_columns].tolist()):
        n_in_beam[beam] += 1
        if n_in_beam[beam] <= settings.max_beam_sheets:
            rows.append(row)
    return np.asarray(candidates[np.array(rows[: settings.max_sheets], int)])


def draw_plots(
    result: Result,
    folder: Path,
    candidates: CandidateTable,
    executor: Executor | None = None,
    in_survey: Sequence[Record] | None = None,
    with_overview: bool = True,
) -> list[Path]:
    """Draw the overview, and the sheets of some candidates, from the store in a folder. Returns the PNGs.

    A repeater also gets a gallery, which is not among those returned.
    For a survey's pointing, `in_survey` has each candidate's SURVEY_CANDIDATE row.
    """
    pdf = result.settings.plot_format == "pdf"
    plots = folder.absolute() / PLOTS_NAME
    n_pages = PDF_PAGES if pdf else 1
    # A search without plots need not load matplotlib. It is loaded here, before the workers fork, and so only once.
    from sps.report.sheets import gallery, overview, sheet
    from sps.report.sheets.subject import subjects_of

    tasks: list[tuple[Drawing, Path, bool]] = []
    galleries: list[tuple[Drawing, Path, bool]] = []
    if with_overview:
        with forgiven("the overview"):
            cleaning = overview.mean_cleaning(cleaning_tables(folder))
            counts = overview.overview_of(result, pulse_places(folder), cleaning)
            if in_survey is not None:  # With numbers, an overview would be out of date whenever the survey grew.
                counts = replace(counts, named=counts.named[:0])
            tasks.append((partial(overview.pages, counts), plots / OVERVIEW_NAME, pdf))
    with forgiven("the sheets"):
        for subject in subjects_of(result, candidates, n_pages, in_survey):
            local_id = int(subject.candidate["id"])
            tasks.append((partial(sheet.pages, subject, n_pages), plots / sheet_name(local_id), pdf))
            if gallery.has_gallery(subject) and len(galleries) < _MOST_GALLERIES:
                galleries.append((partial(gallery.pages, subject), plots / gallery_name(local_id), pdf))
    with forgiven("the plots"):
        plots.mkdir(exist_ok=True)
        saved = run_all(_save, tasks + galleries, result.settings.jobs, "Drawing", executor)
        return [path for path in saved[: len(tasks)] if path]
    return []


def _save(drawing: Drawing, stem: Path, pdf: bool) -> Path | None:
    """Draw and save one plot. The review page shows PNG, so there is one beside each PDF."""
    from sps.report.sheets.style import save_pdf, save_png

    with forgiven(stem.name):
        figures = drawing()
        first = next(figures)
        save_png(first, stem.with_suffix(".png"))
        if pdf:
            save_pdf(chain([first], figures), stem.with_suffix(".pdf"))
        return stem.with_suffix(".png")
    return None


@contextmanager
def forgiven(what: str) -> Iterator[None]:
    """Turn any error in a block into a warning."""
    try:
        yield
    except (SpsError, OSError) as error:
        warn(f"{what} could not be drawn: {error}")
    except Exception as error:
        warn(f"{what} could not be drawn: {type(error).__name__}: {error}")
