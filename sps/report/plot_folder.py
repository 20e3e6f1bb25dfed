"""The folder of plots: which are drawn, in parallel, and which are removed. No fault here may cost a search."""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from sps.base.output_names import PAGE_NAME, PLOTS_NAME, sheet_name
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.tables import CandidateTable
from sps.errors import SpsError
from sps.io.results.folder import plots_in, remove
from sps.io.results.store import cleaning_tables, pulse_chunks
from sps.notices import warn
from sps.workers import run_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PDF_PAGES = 5
Drawing: TypeAlias = Callable[[], Iterator["Figure"]]  # yields pages


def replace_plots(result: Result, folder: Path, executor: Executor | None = None) -> None:
    """Draw the plots of a new search, in place of any earlier one's."""
    # The earlier page goes too: if drawing is cut short, it must not show new sheets beside its old table.
    remove([*plots_in(folder), folder / PAGE_NAME])
    if result.settings.plots:
        draw_plots(result, folder, chosen(result.candidates, result.settings), executor)


def chosen(candidates: CandidateTable, settings: Settings) -> CandidateTable:
    """The best candidates, within the limits for a beam and for all."""
    so_far: Counter[str] = Counter()
    rows = []
    for row, beam in enumerate(candidates["beam"].tolist()):
        so_far[beam] += 1
        if so_far[beam] <= settings.max_beam_sheets:
            rows.append(row)
    return np.asarray(candidates[np.array(rows[: settings.max_sheets], int)])


def draw_plots(
    result: Result, folder: Path, candidates: CandidateTable, executor: Executor | None = None
) -> list[Path]:
    """The overview, and the sheets of some candidates, from the store in a folder. Returns the PNGs."""
    pdf = result.settings.plot_format == "pdf"
    plots = folder.absolute() / PLOTS_NAME
    n_pages = PDF_PAGES if pdf else 1
    # Imported before the workers fork, matplotlib is loaded only once.
    from sps.report import cleaning_panels, overview, sheet, sheet_data

    tasks: list[tuple[Drawing, Path, bool]] = []
    with _forgiven("the overview"):
        cleaning = cleaning_panels.mean_cleaning(cleaning_tables(folder))
        counts = overview.overview_of(result, partial(pulse_chunks, folder), cleaning)
        tasks.append((partial(overview.pages, counts), plots / "overview", pdf))
    with _forgiven("the sheets"):
        for subject in sheet_data.subjects_of(result, candidates, n_pages):
            stem = plots / sheet_name(int(subject.candidate["id"]))
            tasks.append((partial(sheet.pages, subject, n_pages), stem, pdf))
    with _forgiven("the plots"):
        plots.mkdir(exist_ok=True)
        return [path for path in run_all(_save, tasks, result.settings.jobs, "Drawing", executor) if path]
    return []


def _save(drawing: Drawing, stem: Path, pdf: bool) -> Path | None:
    """Draw and save one plot. The review page shows PNG, so there is one beside each PDF."""
    from sps.report.style import save_pdf, save_png

    with _forgiven(stem.name):
        figures = drawing()
        first = next(figures)
        save_png(first, stem.with_suffix(".png"))
        if pdf:
            save_pdf(chain([first], figures), stem.with_suffix(".pdf"))
        return stem.with_suffix(".png")
    return None


@contextmanager
def _forgiven(what: str) -> Iterator[None]:
    try:
        yield
    except (SpsError, OSError) as error:
        warn(f"{what} could not be drawn: {error}")
    except Exception as error:
        warn(f"{what} could not be drawn: {type(error).__name__}: {error}")
