"""Bring an output folder up to date. A search, a growing survey and `sps plot` all end here."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sps.base.result import Result
from sps.base.tables import Table
from sps.confirm.check import check_raw, clock_warnings
from sps.confirm.match_files import RawFinder
from sps.confirm.opening import open_unchecked
from sps.errors import InputError, SpsError
from sps.io.files.atomic import together
from sps.io.results import store
from sps.io.results.folder import locked, write_tables
from sps.jobs.ledger import NAMES, RAW_CHECK, Ledger, raw_fingerprint, read_ledger, unique_fingerprint, write_ledger
from sps.jobs.plots import Drawn, PlotRequest, Plotter, plots_of
from sps.jobs.run import RAW_SETTINGS, Catalogue, with_absolute_paths
from sps.jobs.survey_folders import held_pointings, is_survey, survey_above
from sps.jobs.survey_tables import SurveySearch, update_survey
from sps.notices import Notice, collecting, merged, pass_on, warn
from sps.pipeline.annotate import add_names
from sps.workers import run_all

_PATIENCE = 60.0  # seconds to wait for a survey's folder, since batch jobs may each redo one of its pointings


@dataclass(frozen=True)
class Request:
    """What a command brings to `update`, and what it asks of it."""

    plots: PlotRequest
    catalogue: Catalogue | None = None
    raw_options: Mapping[str, Any] = field(default_factory=dict)  # settings for the check, over each pointing's
    look_nearby: bool = False  # Raw data may have arrived beside the events, where no fingerprint would show them.
    given: Collection[Path] | None = None  # the folders of the pointings that the command is about; None for all
    searched: SurveySearch | None = None  # what a search has just added to the survey


class _Step(NamedTuple):
    """A step that can be repeated on a stored result, with no beam searched again."""

    name: str
    fingerprints: Callable[[Result, Request], list[str]]
    run: Callable[[Result, Request, Ledger], Result]


def update(folder: Path, request: Request) -> Drawn:
    """Repeat each step whose inputs have changed since it last ran, and make the tables and pages agree.

    `folder` holds a lone pointing, a survey, or one pointing of a survey. The caller has locked it.
    """
    folder = folder.absolute()
    survey_folder: Path | None
    if is_survey(folder):
        survey_folder, pointings = folder, list(held_pointings(folder).values())
    else:
        survey_folder, pointings = survey_above(folder), [folder]
    plotter = Plotter(survey_folder, folder, request.plots)

    try:
        n_unreadable = _revise_all(pointings, folder, request)
    finally:
        # Even if this run is cut short, no table or page may go on showing what a pointing no longer holds.
        _publish(plotter, request.searched)

    # Sheets bear the survey's numbers, so they come last. Other batch jobs need not wait for them.
    drawn = plotter.draw()
    if drawn.saved or drawn.notices:
        _publish(plotter, notices=drawn.notices)
    return replace(drawn, n_failed=drawn.n_failed + n_unreadable)


def enter_search(ledger: Ledger, result: Result, catalogue: Catalogue | None) -> None:
    """Note in a ledger that a search has also named its candidates and checked them in the raw data."""
    ledger.steps[RAW_CHECK] = _raw_fingerprints(result, result.settings.raw)
    ledger.raw_warnings = _missing_raw_warnings(result)
    if catalogue:
        ledger.steps[NAMES] = [catalogue.fingerprint]
        ledger.catalogue_was_found = catalogue.was_found


def check_again(stored: Result, options: Mapping[str, Any]) -> Result:
    """Check a stored result in the raw data that its search was given, or in those that `options` name.

    It is not ranked again: its ids never change, since labels and notes may refer to them.
    """
    result = with_options(stored, options)
    return check_raw(result, result.settings.raw, rank=False)


def with_options(stored: Result, options: Mapping[str, Any]) -> Result:
    """Put some settings over those of a stored result's search."""
    # The search's --jobs may have suited another machine, and its raw data may since have been archived.
    at_hand = tuple(path for path in stored.settings.raw if Path(path).exists())
    settings = replace(replace(stored.settings, jobs=None, raw=at_hand), **options)
    return replace(stored, settings=with_absolute_paths(settings, RAW_SETTINGS))


def _publish(plotter: Plotter, searched: SurveySearch | None = None, notices: Sequence[Notice] = ()) -> None:
    """Write a survey's tables if they are out of date, and then the review pages."""
    survey_folder = plotter.survey_folder
    if survey_folder is None:
        plotter.write_pages(notices)
        return
    is_held = survey_folder == plotter.held
    try:
        with locked(survey_folder, _PATIENCE, is_held):
            update_survey(survey_folder, searched)
            plotter.write_pages(notices)
    except SpsError as error:
        if is_held:
            raise
        warn(f"{error}; its tables and page are out of date until `sps plot` or a search is run there")


def _revise_all(pointings: Sequence[Path], held: Path, request: Request) -> int:
    """Revise the pointings that may need it, in parallel. Returns how many could not be read."""
    tasks = []
    for_workers = replace(request, plots=PlotRequest(request.plots.settings), given=None, searched=None)
    for folder in pointings:
        if request.given is None or folder in request.given:
            tailored = for_workers
        else:
            tailored = _for_absent_pointing(for_workers, folder)
        if tailored.catalogue and read_ledger(folder).has(NAMES, [tailored.catalogue.fingerprint]):
            tailored = replace(tailored, catalogue=None)
        if tailored.catalogue or tailored.raw_options or tailored.look_nearby:
            tasks.append((folder, folder == held, tailored))
    if len(tasks) == 1:  # Its raw check can then have all the workers.
        return not _revise(*tasks[0])
    jobs, executor = request.plots.settings.jobs, request.plots.executor
    return run_all(_revise, tasks, jobs, "Renewing names and raw checks", executor).count(False)


def _for_absent_pointing(request: Request, folder: Path) -> Request:
    """Trim a request for a pointing that the command was not given. It follows a new catalogue, and nothing else."""
    catalogue = request.catalogue
    if catalogue and catalogue.was_found and _has_users_catalogue(folder, catalogue):
        catalogue = None
    return Request(request.plots, catalogue)


def _has_users_catalogue(folder: Path, installed: Catalogue) -> bool:
    """Tell whether a pointing's names come from another file, which the user asked for and so prefers."""
    if read_ledger(folder).catalogue_was_found:
        return False
    try:
        path = store.load(folder).settings.catalogue
    except InputError:
        return False
    return path is not None and Path(path).resolve() != Path(installed.path).resolve()


def _revise(folder: Path, is_held: bool, request: Request) -> bool:
    """Repeat the steps of one pointing that are out of date. Returns whether its store could be read."""
    try:
        search_id = store.search_id(folder)
        result = stored = store.load(folder, search_id)
    except InputError as error:
        if request.look_nearby:  # After a search, it is the survey's tables that report this.
            pass_on([Notice(str(error), is_failure=True)])
        return False
    ledger = read_ledger(folder)
    ledger.plots = plots_of(folder, stored, ledger)
    earlier = deepcopy(ledger)

    for step in _STEPS:
        inputs = step.fingerprints(result, request)
        if not ledger.has(step.name, inputs):
            result = step.run(result, request, ledger)
    if result is stored and ledger == earlier:
        return True

    try:
        with locked(folder, is_held=is_held), together():
            if store.search_id(folder) != search_id:  # A batch job has searched it again meanwhile.
                return True
            write_ledger(folder, ledger)
            if result is not stored:
                write_tables(result, folder)
                store.update_store(result, folder)
    except SpsError as error:
        if is_held:
            raise
        warn(f"{error}; {folder.name} keeps its earlier names and raw checks")
    return True


def _catalogue_fingerprints(result: Result, request: Request) -> list[str]:
    return [request.catalogue.fingerprint] if request.catalogue else []


def _name_sources(stored: Result, request: Request, ledger: Ledger) -> Result:
    """Match the candidates to this run's catalogue. If nothing changes, the very same result is returned."""
    catalogue = request.catalogue
    assert catalogue
    ledger.steps[NAMES] = [catalogue.fingerprint]
    ledger.catalogue_was_found = catalogue.was_found
    with collecting() as notices:
        named = add_names(stored, catalogue.sources)
    is_first_catalogue = len(stored.candidates) > 0 and stored.settings.catalogue is None
    if _are_equal(stored.candidates, named.candidates) and not is_first_catalogue:
        return stored
    new = [notice for notice in merged(notices) if notice not in stored.notices]
    return replace(named, settings=replace(stored.settings, catalogue=catalogue.path), notices=(*stored.notices, *new))


def _check_fingerprints(result: Result, request: Request) -> list[str]:
    if request.look_nearby:
        return [unique_fingerprint()]
    return _raw_fingerprints(result, request.raw_options.get("raw", ()))


def _check_in_raw_data(stored: Result, request: Request, ledger: Ledger) -> Result:
    """Check the candidates in new or changed raw data. If there are none, the very same result is returned."""
    with collecting() as notices:
        checked = check_again(stored, request.raw_options)
    new = [notice for notice in merged(notices) if notice not in stored.notices]
    pass_on(new)
    if not request.look_nearby:
        ledger.steps[RAW_CHECK] = _raw_fingerprints(checked, checked.settings.raw)
    has_same_files = (checked.raw_files, checked.raw_sizes) == (stored.raw_files, stored.raw_sizes)
    if has_same_files and _are_equal(stored.pulses, checked.pulses):
        return stored

    # Warnings that the data were missing, or that only they could settle the clock, may no longer hold.
    still_missing = _missing_raw_warnings(checked)
    settled = {*ledger.raw_warnings, *clock_warnings(stored)} - {*still_missing, *clock_warnings(checked)}
    ledger.raw_warnings = still_missing
    standing = [notice for notice in stored.notices if notice.text not in settled]
    # The settings that gave these verdicts are stored with them, for later plots and exports.
    lasting = {name: getattr(checked.settings, name) for name in RAW_SETTINGS if name in request.raw_options}
    return replace(checked, settings=replace(stored.settings, **lasting), notices=(*standing, *new))


_STEPS = (
    _Step(NAMES, _catalogue_fingerprints, _name_sources),
    _Step(RAW_CHECK, _check_fingerprints, _check_in_raw_data),
)


def _raw_fingerprints(result: Result, paths: Collection[str]) -> list[str]:
    """Fingerprint the raw files, among some paths, of each beam that has candidates."""
    if not paths or not len(result.candidates):
        return []
    with collecting():  # The check itself says what is wrong.
        finder = RawFinder([summary.beam for summary in result.store.summaries], paths)
        beams = [result.store.summary(name).beam for name in dict.fromkeys(result.candidates["beam"].tolist())]
        return [raw_fingerprint(files.paths) for files in map(finder.find_given, beams) if files]


def _missing_raw_warnings(result: Result) -> list[str]:
    """List what a check says of the beams that it finds no data for among the files of --raw."""
    paths = result.settings.raw
    with collecting() as notices:
        if paths and not set(result.candidates["beam"].tolist()) <= set(result.raw_files):
            open_unchecked(result, paths)
    return [notice.text for notice in notices]


def _are_equal(one: Table, other: Table) -> bool:
    """Compare two tables column by column. What is unknown in both counts as equal."""
    names = one.dtype.names or ()
    return all(np.array_equal(one[name], other[name], equal_nan=one[name].dtype.kind == "f") for name in names)
