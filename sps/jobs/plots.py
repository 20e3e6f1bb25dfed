"""Keep the plots and review pages of an output folder true to its tables.

A sheet in a survey bears the survey's number for its candidate, and that number changes as the survey grows. The
ledger of each pointing has a fingerprint of what each of its plots showed when it was drawn.
"""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sps.base.names import OVERVIEW_NAME, STORE_NAME, gallery_name, sheet_name
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.base.tables import Record
from sps.confirm.opening import has_lost_raw_data
from sps.detect.channels import Injector
from sps.errors import InputError, SpsError
from sps.io.files.atomic import keep, recorded
from sps.io.results import store
from sps.io.results.folder import locked, plots_in, remove
from sps.io.results.loading import load_survey
from sps.jobs.ledger import Ledger, Plot, digest, read_ledger, write_ledger
from sps.jobs.survey_folders import survey_above
from sps.notices import Notice, collecting, log, merged, pass_on, warn
from sps.report.page import Member, part_of, write_page, write_survey_page
from sps.report.sheets.drawing import chosen, draw_plots, forgiven
from sps.workers import run_all

_DRAWING = threading.Lock()  # Matplotlib is not safe in threads, and an executor may use them.


@dataclass(frozen=True)
class PlotRequest:
    """Which plots a command wants. By default they are the best candidates' sheets and the overviews, if missing."""

    settings: Settings  # with the limits on sheets, their format, and whether to draw at all
    executor: Any = None
    sheets: Mapping[Path, Collection[int]] | None = None  # in place of the best: by pointing's folder, its own ids
    redraw: bool = False  # Draw them even if they are up to date, and also any sheet that had to be removed.
    injectors: Mapping[str, Injector] = field(default_factory=dict)  # as in `Result`; no store holds them
    spectra: Mapping[str, Any] = field(default_factory=dict)  # likewise


@dataclass
class Drawn:
    """The plots that were saved, how many could not be drawn, and what was warned of."""

    saved: list[Path] = field(default_factory=list)
    n_failed: int = 0
    notices: list[Notice] = field(default_factory=list)


class _Drawing(NamedTuple):
    """The plots to draw for one pointing."""

    folder: Path
    member: Member | None
    is_held: bool  # This run has its folder's lock already.
    stems: set[str]


class Plotter:
    """Writes the pages and draws the plots of a survey, or else of the lone pointing in the folder that is `held`."""

    def __init__(self, survey_folder: Path | None, held: Path, request: PlotRequest) -> None:
        self.survey_folder = survey_folder
        self.held = held
        self._request = request
        self._removed: list[Path] = []
        self._current: dict[Path, set[str]] = {}  # by pointing's folder, the stems of the plots that need no drawing

    def write_pages(self, notices: Sequence[Notice] = ()) -> None:
        """Remove the plots that are out of date, and write the pages. The caller has locked any survey's folder."""
        if self.survey_folder is None:
            self._write_page(self.held, store.load(self.held), None, notices)
            return
        survey = load_survey(self.survey_folder)
        log.info("Writing the review pages")
        # The plots in the survey's own folder are of single pulses, named by ids that may since have changed.
        renumbered = store.renumbered_at(self.survey_folder)
        remove(path for path in plots_in(self.survey_folder) if path.lstat().st_mtime < renumbered)
        parts = {}
        for name, member in members_of(survey).items():
            try:
                result = survey.pointings[name]
            except InputError:  # The survey's tables report it.
                continue
            # A read-only pointing keeps its page. One that another run holds gets its page from that run.
            with suppress(SpsError), locked(member.folder, is_held=self._holds(member.folder)):
                about_it = [notice for notice in notices if notice.text.startswith(f"{name}: ")]
                self._write_page(member.folder, result, member, about_it)
            parts[name] = part_of(result, member, _sheet_numbers(read_ledger(member.folder)))
        with forgiven("the survey's page"):
            write_survey_page(replace(survey, notices=merged([*survey.notices, *notices])), self.survey_folder, parts)

    def draw(self) -> Drawn:
        """Draw the plots that were asked for. No fault here may cost a search."""
        request = self._request
        if not request.settings.plots:
            return Drawn()
        if request.redraw and any(path.suffix == ".pdf" for path in self._removed):
            request = replace(request, settings=replace(request.settings, plot_format="pdf"))
        drawings = sorted(self._drawings(), key=lambda drawing: -len(drawing.stems))  # The longest starts first.
        total = Drawn(n_failed=sum(len(drawing.stems) for drawing in drawings))
        with collecting() as total.notices, forgiven("the plots"):
            parts = _draw_all(drawings, request)
            total.saved = [path for part in parts for path in part.saved]
            total.n_failed = sum(part.n_failed for part in parts)
        pass_on(total.notices)
        return total

    def _holds(self, folder: Path) -> bool:
        return folder.resolve() == self.held.resolve()

    def _write_page(self, folder: Path, result: Result, member: Member | None, notices: Sequence[Notice]) -> None:
        ledger = read_ledger(folder)
        plots = plots_of(folder, result, ledger)
        shown = _fingerprints(folder, result, member)
        outdated = {stem for stem, plot in plots.items() if plot.fingerprint != shown.get(stem)}
        if member and outdated:
            as_released = _released_fingerprints(member)
            outdated = {stem for stem in outdated if plots[stem].fingerprint != as_released.get(stem)}
        # A new number is not worth the waterfall of a burst whose raw data are gone.
        spared = _irreplaceable(outdated, result, plots)
        paths = [path for path in plots_in(folder) if _stem_of(path) in outdated - spared]
        remove(paths)
        self._removed += paths

        present = {path.name for path in plots_in(folder)}
        suffixes = {"png", self._request.settings.plot_format}
        self._current[folder] = {stem for stem in plots if all(f"{stem}.{end}" in present for end in suffixes)} | spared
        write_page(replace(result, notices=merged([*result.notices, *notices])), folder, member, _sheet_numbers(ledger))

    def _drawings(self) -> list[_Drawing]:
        request = self._request
        members: dict[Path, Member | None]
        if self.survey_folder is None:
            members = {self.held: None}
            best = {self.held: chosen(store.load(self.held).candidates, request.settings)["id"].tolist()}
        else:
            survey = load_survey(self.survey_folder)
            members = {member.folder: member for member in members_of(survey).values()}
            best = _best_in_survey(survey, request.settings)
        sheets = best if request.sheets is None else request.sheets
        wanted = {folder.resolve(): {OVERVIEW_NAME, *map(sheet_name, ids)} for folder, ids in sheets.items()}
        if request.redraw:
            for path in self._removed:
                wanted.setdefault(path.parents[1].resolve(), set()).add(_stem_of(path))

        drawings = []
        for folder, member in members.items():
            stems = wanted.get(folder.resolve(), set())
            if not request.redraw:
                stems -= self._current.get(folder, set())
            if stems:
                drawings.append(_Drawing(folder, member, self._holds(folder), stems))
        return drawings


def members_of(survey: Survey) -> dict[str, Member]:
    """Describe each pointing, by name, with the survey's row for each of its candidates."""
    survey_folder = Path(survey.folder or "").absolute()
    stored = store.read_survey_store(survey_folder)
    numbers = iter(stored.sources.tolist())
    rows = dict(zip(survey.candidates["id"].tolist(), survey.candidates, strict=True))
    members = {}
    for name, folder, n_candidates in survey.totals[["name", "folder", "n_candidates"]].tolist():
        sources = {local_id: rows[next(numbers)] for local_id in range(1, n_candidates + 1)}
        members[name] = Member(name, survey_folder / folder, (stored.search_ids or {}).get(folder, ""), sources)
    return members


def membership(folder: Path) -> tuple[Survey, Member] | None:
    """Find the survey above a pointing's folder, if its tables are of the search that the folder holds now."""
    with suppress(InputError):
        if survey_folder := survey_above(folder):
            survey = load_survey(survey_folder)
            for name, member in members_of(survey).items():
                if member.folder.resolve() == folder.resolve() and survey.pointings[name].beams:
                    return survey, member
    return None


def plots_of(folder: Path, result: Result, ledger: Ledger) -> dict[str, Plot]:
    """Give the ledger's entries for the sheets and the overview that a pointing's folder holds, by stem.

    An earlier release made no entry outside a survey. Such a plot shows the result as it is, with its own ids.
    """
    stems = set(map(_stem_of, plots_in(folder)))
    plots = {stem: plot for stem, plot in ledger.plots.items() if stem in stems}
    if stems - plots.keys():
        numbers = _numbers(result, None)
        for stem, fingerprint in _fingerprints(folder, result, None).items():
            if stem in stems:
                plots.setdefault(stem, Plot(fingerprint, numbers.get(stem, 0), had_raw=True))
    return plots


def keep_irreplaceable(folder: Path, result: Result, stems: Iterable[str] | None = None) -> None:
    """Before some sheets are replaced, or all, rename those that show raw data which are gone."""
    plots = plots_of(folder, result, read_ledger(folder))
    spared = _irreplaceable(plots.keys() if stems is None else plots.keys() & set(stems), result, plots)
    paths = [path for path in plots_in(folder) if _stem_of(path) in spared]
    with collecting():  # One line serves for them all.
        for path in paths:
            keep(path)
    if paths:
        others = f", like {len(paths) - 1} more" if len(paths) > 1 else ""
        warn(f"{paths[0]} shows raw data that are gone, so it is kept with `.kept-` in its name{others}")


def _fingerprints(folder: Path, result: Result, member: Member | None) -> dict[str, str]:
    """Fingerprint what each of a pointing's plots would show if it were drawn now, by stem."""
    search_id = store.search_id(folder)
    # Only the overview of a lone pointing marks its candidates.
    shown = {OVERVIEW_NAME: digest(search_id, None if member else list(map(_as_shown, result.candidates)))}
    for candidate in result.candidates:
        local_id, beam = int(candidate["id"]), str(candidate["beam"])
        raw = result.raw_files.get(beam), result.raw_sizes.get(beam)
        in_survey = _as_shown(member.sources[local_id]) if member else None
        has_catalogue = result.settings.catalogue is not None
        shown[sheet_name(local_id)] = digest(search_id, _as_shown(candidate), raw, has_catalogue, in_survey)
    return shown


def _as_shown(candidate: Record) -> tuple[Any, ...]:
    """List a candidate's values. The newest columns count only if they are filled, so that older plots stay true."""
    values: tuple[Any, ...] = tuple(candidate.tolist())
    first_new = (candidate.dtype.names or ()).index("period_frame")
    is_filled = any(str(value) not in ("", "nan") for value in values[first_new:])
    return values if is_filled else values[:first_new]


def _released_fingerprints(member: Member) -> dict[str, str]:
    """Fingerprint a pointing's plots as the release before the ledger did, so that those which still hold can stay."""
    shown = {sheet_name(local_id): _as_shown(row) for local_id, row in member.sources.items()} | {OVERVIEW_NAME: ()}
    written = recorded(member.folder / STORE_NAME)
    return {stem: hashlib.sha256(ascii((written, row)).encode()).hexdigest()[:20] for stem, row in shown.items()}


def _numbers(result: Result, member: Member | None) -> dict[str, int]:
    """Give the number that each sheet would bear if it were drawn now, by stem."""
    if member:
        return {sheet_name(local_id): int(row["id"]) for local_id, row in member.sources.items()}
    return {sheet_name(local_id): local_id for local_id in result.candidates["id"].tolist()}


def _sheet_numbers(ledger: Ledger) -> dict[str, int]:
    return {stem: plot.number for stem, plot in ledger.plots.items()}


def _stem_of(path: Path) -> str:
    """Name the ledger's entry for a plot's file. A gallery comes and goes with its candidate's sheet."""
    number = path.stem.rpartition("_")[2]
    if number.isdecimal() and path.stem == gallery_name(int(number)):
        return sheet_name(int(number))
    return path.stem


def _without_raw_data(stems: Collection[str], result: Result) -> set[str]:
    """Pick the sheets whose beams were checked in raw data that are no longer there."""
    beams = {sheet_name(local_id): beam for local_id, beam in result.candidates[["id", "beam"]].tolist()}
    lost = {beam for beam in {beams[stem] for stem in stems if stem in beams} if has_lost_raw_data(result, beam)}
    return {stem for stem in stems if beams.get(stem) in lost}


def _irreplaceable(stems: Collection[str], result: Result, plots: Mapping[str, Plot]) -> set[str]:
    """Pick the sheets that show raw data which are gone."""
    return {stem for stem in _without_raw_data(stems, result) if plots[stem].had_raw}


def _best_in_survey(survey: Survey, settings: Settings) -> dict[Path, list[int]]:
    """For every pointing's folder, list its own ids of the candidates that are within the survey's limits on sheets."""
    best: dict[str, list[int]] = defaultdict(list)
    for name, local_id in chosen(survey.candidates, settings)[["pointing", "local_id"]].tolist():
        best[name].append(local_id)
    return {
        Path(survey.folder or "", folder): best[name] for name, folder in survey.totals[["name", "folder"]].tolist()
    }


def _draw_all(drawings: Sequence[_Drawing], request: PlotRequest) -> list[Drawn]:
    """Share the pointings among the workers or, if there is only one, its sheets."""
    if len(drawings) <= 1:
        return [_draw_pointing(drawing, request) for drawing in drawings]
    import sps.report.sheets.sheet  # noqa: F401 (imported before the workers fork, matplotlib is loaded only once)

    for_workers = replace(request, executor=None, sheets=None)
    tasks = [(drawing, for_workers) for drawing in drawings]
    return run_all(_draw_pointing, tasks, request.settings.jobs, "Drawing pointings", request.executor)


def _draw_pointing(drawing: _Drawing, request: PlotRequest) -> Drawn:
    folder, member, is_held, stems = drawing
    saved = []
    with collecting() as notices, forgiven("the plots"), locked(folder, is_held=is_held):
        stored = store.load(folder, member.search_id if member else "")
        settings = replace(stored.settings, plot_format=request.settings.plot_format, jobs=request.settings.jobs)
        injectors = {name: inject for name, inject in request.injectors.items() if name in stored.beams}
        result = replace(stored, settings=settings, injectors=injectors, spectra=dict(request.spectra))
        ledger = _enter_in_ledger(folder, result, member, stems)
        candidates = result.candidates[np.isin(list(map(sheet_name, result.candidates["id"])), list(stems))]
        in_survey = [member.sources[local_id] for local_id in candidates["id"].tolist()] if member else None
        with _DRAWING:
            saved = draw_plots(result, folder, candidates, request.executor, in_survey, OVERVIEW_NAME in stems)
        write_page(stored, folder, member, _sheet_numbers(ledger))
    if member:
        notices = [notice._replace(text=f"{member.name}: {notice.text}") for notice in notices]
    pass_on(notices)
    return Drawn(saved, len(stems) - len(saved))


def _enter_in_ledger(folder: Path, result: Result, member: Member | None, stems: set[str]) -> Ledger:
    """Note what some plots will show. This comes before they are drawn, so a run that is killed leaves none unknown."""
    keep_irreplaceable(folder, result, stems)
    ledger = read_ledger(folder)
    ledger.plots = plots_of(folder, result, ledger)
    shown, numbers = _fingerprints(folder, result, member), _numbers(result, member)
    outdated = {stem for stem, plot in ledger.plots.items() if plot.fingerprint != shown.get(stem)}
    remove(path for path in plots_in(folder) if _stem_of(path) in outdated & stems)
    lost = _without_raw_data(stems, result)
    for stem in stems & shown.keys():
        ledger.plots[stem] = Plot(shown[stem], numbers.get(stem, 0), had_raw=stem not in lost)
    write_ledger(folder, ledger)
    return ledger
