"""A survey's sheets and review pages. They bear its numbers, so they are made after its pointings are linked."""

import json
import threading
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.names import STORE_NAME, sheet_name
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.errors import InputError, SpsError
from sps.io.results import store
from sps.io.results.folder import locked, plots_in, remove
from sps.io.results.loading import load_survey
from sps.jobs.survey_folders import survey_above
from sps.jobs.survey_tables import keeping_survey_current
from sps.notices import Notice, collecting, log, merged, pass_on, warn
from sps.report.page import part_of, write_page, write_survey_page
from sps.report.plot_folder import chosen, draw_plots, forgiven
from sps.report.plot_stamps import OVERVIEW, Member, irreplaceable, remove_outdated, stamp
from sps.workers import run_all

_PATIENCE = 20.0  # seconds to wait for the top. A run that holds it for longer renews the pages when it ends.
_DRAWING = threading.Lock()  # matplotlib is not safe in threads, and an executor may use them


@dataclass
class Drawn:
    """The plots that were saved, how many could not be drawn, and what was warned of."""

    saved: list[Path] = field(default_factory=list)
    n_failed: int = 0
    notices: list[Notice] = field(default_factory=list)


def report_survey(top: Path, settings: Settings, executor: Any = None) -> None:
    """After the tables of a locked top are written: renew the pages, and draw the plots that are missing."""
    renew_pages(top)  # first, so that no page is behind the tables if drawing is cut short
    drawn = _draw_missing(top, settings, executor)
    if drawn.saved or drawn.notices:
        renew_pages(top, drawn.notices)


@contextmanager
def keeping_report_current(folder: Path, settings: Settings, executor: Any = None) -> Iterator[None]:
    """Around a search into one folder: if that is a survey's pointing, renew the survey's tables, pages and plots."""
    top = survey_above(folder)
    try:
        with keeping_survey_current(folder):
            yield
    finally:
        is_renewed = top is not None and renew_pages_when_free(top)
    if top and is_renewed:
        drawn = _draw_missing(top, settings, executor)  # with the top free: other batch jobs may be waiting for it
        if drawn.saved or drawn.notices:
            renew_pages_when_free(top, drawn.notices)


def renew_pages(top: Path, notices: Sequence[Notice] = ()) -> None:
    """Make the pages of a locked top and of its pointings agree with its tables, and delete the plots that do not."""
    survey = load_survey(top)
    log.info("Writing the review pages")
    # The top's own plots are of single pulses, and are named by ids that may since have changed.
    renumbered = store.renumbered_at(top)
    remove(path for path in plots_in(top) if path.lstat().st_mtime < renumbered)
    parts = {}
    for name, member in members_of(survey).items():
        try:
            result = survey.pointings[name]
        except InputError:  # which the next search reports
            continue
        # A pointing that is read-only keeps its page. One that another run holds is renewed by that run.
        with suppress(SpsError), locked(member.folder):
            remove_outdated(member, result)
            own = [notice for notice in notices if notice.text.startswith(f"{name}: ")]
            write_page(replace(result, notices=merged([*result.notices, *own])), member.folder, member)
        parts[name] = part_of(result, member)
    with forgiven("the survey's page"):
        write_survey_page(replace(survey, notices=merged([*survey.notices, *notices])), top, parts)


def renew_pages_when_free(top: Path, notices: Sequence[Notice] = ()) -> bool:
    """As `renew_pages`, for a top that another run may hold. Returns whether it was done."""
    try:
        with locked(top, patience=_PATIENCE):
            renew_pages(top, notices)
    except SpsError as error:
        warn(f"{error}; its page and sheets are out of date until `sps plot` or a search is run there")
        return False
    return True


def members_of(survey: Survey) -> dict[str, Member]:
    """Each pointing by name, with the survey's row for each of its candidates."""
    top = Path(survey.folder or "").absolute()
    with store.reading(top / STORE_NAME, store.SURVEY_FORMAT) as file:
        numbers = iter(file["sources"][()].tolist())
        search_ids = json.loads(file["run"][()]).get("search_ids", {})
    rows = dict(zip(survey.candidates["id"].tolist(), survey.candidates, strict=True))
    members = {}
    for name, folder, count in survey.totals[["name", "folder", "n_candidates"]].tolist():
        sources = {own: rows[next(numbers)] for own in range(1, count + 1)}
        members[name] = Member(name, top / folder, search_ids.get(folder, ""), sources)
    return members


def membership(folder: Path) -> tuple[Survey, Member] | None:
    """The survey above a pointing's folder, if its tables are of the search that the folder holds now."""
    with suppress(InputError):
        if top := survey_above(folder):
            survey = load_survey(top)
            for name, member in members_of(survey).items():
                if member.folder.resolve() == folder.resolve() and survey.pointings[name].beams:
                    return survey, member
    return None


def best_of(survey: Survey, settings: Settings) -> dict[str, list[int]]:
    """For every pointing, its own ids of the candidates that are within the survey's limits on sheets."""
    best: dict[str, list[int]] = defaultdict(list)
    for name, own in chosen(survey.candidates, settings)[["pointing", "local_id"]].tolist():
        best[name].append(own)
    return {name: best[name] for name in survey.pointings}


def draw_survey(
    survey: Survey, wanted: Mapping[str, Collection[int]], settings: Settings, executor: Any = None, again: bool = True
) -> Drawn:
    """Draw some pointings' overviews, and the sheets of these ids of theirs. Unless `again`, only what is missing."""
    members = members_of(survey)
    tasks = []
    for name, ids in wanted.items():
        member = members[name]
        stems = {OVERVIEW, *map(sheet_name, ids)}
        if not again:
            stems -= member.current(".png") & member.current(f".{settings.plot_format}")
        if stems:
            tasks.append((member, stems, settings, again))
    tasks.sort(key=lambda task: -len(task[1]))  # the longest first
    total = Drawn(n_failed=sum(len(task[1]) for task in tasks))
    with collecting() as total.notices, forgiven("the plots"):
        if len(tasks) == 1:  # whose sheets can then be shared among the workers
            parts = [_draw_pointing(*tasks[0], executor)]
        else:
            parts = _draw_in_workers(tasks, settings, executor)
        total.saved = [path for part in parts for path in part.saved]
        total.n_failed = sum(part.n_failed for part in parts)
    pass_on(total.notices)
    return total


def _draw_missing(top: Path, settings: Settings, executor: Any) -> Drawn:
    if not settings.plots:
        return Drawn()
    survey = load_survey(top)
    return draw_survey(survey, best_of(survey, settings), settings, executor, again=False)


def _draw_in_workers(tasks: Sequence[tuple[Any, ...]], settings: Settings, executor: Any) -> list[Drawn]:
    if not tasks:
        return []
    import sps.report.sheets.sheet  # noqa: F401 (imported before the workers fork, matplotlib is loaded only once)

    return run_all(_draw_pointing, tasks, settings.jobs, "Drawing pointings", executor)


def _draw_pointing(member: Member, stems: set[str], settings: Settings, again: bool, executor: Any = None) -> Drawn:
    saved = []
    with collecting() as notices, forgiven("the plots"), locked(member.folder):
        stored = store.load(member.folder, member.search_id)
        if not again:
            stems = stems - irreplaceable(stored, member.folder)
        if stems:
            with _DRAWING:
                saved = _draw(stored, member, stems, settings, executor)
    pass_on(notice._replace(text=f"{member.name}: {notice.text}") for notice in notices)
    return Drawn(saved, len(stems) - len(saved))


def _draw(stored: Result, member: Member, stems: set[str], settings: Settings, executor: Any) -> list[Path]:
    result = replace(stored, settings=replace(stored.settings, plot_format=settings.plot_format, jobs=settings.jobs))
    candidates = result.candidates[np.isin([sheet_name(own) for own in result.candidates["id"]], list(stems))]
    stamp(member, result, stems)
    in_survey = [member.sources[own] for own in candidates["id"].tolist()]
    saved = draw_plots(result, member.folder, candidates, executor, in_survey, with_overview=OVERVIEW in stems)
    write_page(stored, member.folder, member)
    return saved
