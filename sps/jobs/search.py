"""`sps.search`: find the inputs, search their beams, and finish one pointing or many."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from sps.base.events import Columns
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.classify.classifier import search_model, with_model_for
from sps.confirm.sites import check_site
from sps.errors import NoEventsError, SpsError
from sps.io.config import settings_from
from sps.io.events.inputs import find_inputs
from sps.io.results import store
from sps.io.results.loading import load_survey
from sps.io.results.scratch import Temporary
from sps.jobs.cores import share_cores
from sps.jobs.outputs import finish_pointing, write_pointing
from sps.jobs.raw_search import RawInput, raw_inputs
from sps.jobs.renew import renew_pointings, with_one_catalogue
from sps.jobs.run import Run, start_run
from sps.jobs.scheduler import Pointing, find_pointings, search_inputs, search_pointings
from sps.jobs.survey_folders import folders_for, held_pointings, is_survey, move_down, settled_names
from sps.jobs.survey_report import keeping_report_current, renew_pages, report_survey
from sps.jobs.survey_tables import is_outdated, update_survey, write_survey
from sps.jobs.tasks import Input, inputs_in_memory, paths_in
from sps.notices import Notice, collecting, merged, pass_on

PathLike: TypeAlias = str | os.PathLike[str]


def search(
    inputs: PathLike | Iterable[PathLike] | Columns | Mapping[str, Columns],
    out: PathLike | None = None,
    *,
    config: PathLike | Settings | None = None,
    executor: Any = None,
    **options: Any,
) -> Result | Survey:
    """Take the events of a single-pulse search, or raw data, to ranked candidates.

    Parameters
    ----------
    inputs : path, list of paths, table, or dict of tables
        Files, folders, tarballs or globs. If they hold filterbank or PSRFITS files and no events, those are searched.
        Or events in memory: a structured array, a dict or a data frame with the columns `time` (s), `dm` (pc cm^-3),
        `snr` and `width` (s). Or a dict of these by beam name.
    out : path, optional
        The folder for the tables, the store, the plots and the review page. Without it nothing is written or drawn.
    config : path or Settings, optional
        A TOML file of settings, or the settings themselves.
    executor : Dask client or concurrent.futures.Executor, optional
        Who searches the beams. By default, local processes do.
    **options
        Any field of `Settings`, such as `band=(119, 151)` in MHz or `min_snr=7`. These win over `config`.

    Returns
    -------
    Result or Survey
        A `Survey` if the inputs hold several pointings, or if `out` already holds a survey, which they then join.
        Its warnings and failures are also issued as `SpsWarning`.

    Raises
    ------
    SpsError
        If a setting is bad, no input is usable, or the output cannot be written.
    """
    result = run_search(inputs, out, settings_from(config, options), executor)
    pass_on(result.notices)
    return result


def run_search(given: Any, out: PathLike | None, settings: Settings, executor: Any = None) -> Result | Survey:
    """As `search`, but notices are only in the result."""
    paths = paths_in(given)
    if paths is None and settings.search_raw:
        raise SpsError("search_raw needs the paths of raw data, and these are events")
    no_events = None
    if not settings.search_raw:
        try:
            with collecting() as notices:
                events = inputs_in_memory(given) if paths is None else find_inputs(paths)
            return search_found(events, out, settings, executor, notices)
        except NoEventsError as error:
            no_events = error
    with collecting() as notices:
        raw = raw_inputs(paths or [], no_events)
    return search_found(raw, out, settings, executor, notices)


def search_found(
    inputs: Sequence[Input],
    out: PathLike | None,
    settings: Settings,
    executor: Any = None,
    earlier: Sequence[Notice] = (),
) -> Result | Survey:
    """As `run_search`, for inputs that are already found. `earlier` is what the finding warned of."""
    max_workers = None
    if raw := [item for item in inputs if isinstance(item, RawInput)]:
        max_workers, threads = share_cores(raw, settings, is_local=executor is None and not settings.scheduler)
        inputs = [replace(item, threads=threads) if isinstance(item, RawInput) else item for item in inputs]
    if settings.classifier == "model":
        search_model(with_model_for(bool(raw), settings))  # a bad file is one error now, not one for every beam
    check_site(settings.site)
    temporary = Temporary(settings.scratch) if out is None else None
    folder = temporary.path if temporary else Path(out or "")
    with (
        collecting() as late,
        keeping_report_current(folder, settings, executor),
        start_run(folder, settings, executor, is_temporary=out is None) as run,
    ):
        result = _search(inputs, list(earlier), replace(run, max_workers=max_workers), folder, temporary)
    return replace(result, notices=merged([*result.notices, *late]))


def _search(
    inputs: Sequence[Input], notices: list[Notice], run: Run, folder: Path, temporary: Temporary | None
) -> Result | Survey:
    pointings, failures = find_pointings(inputs, run, folder)
    notices += failures
    if len(pointings) > 1 or (pointings and is_survey(folder)):
        return _search_survey(pointings, notices, with_one_catalogue(run), folder, temporary)
    pointing = pointings[0] if pointings else Pointing("")
    beams, failures = search_inputs(pointing.inputs, run)
    notices += failures
    if not pointing.beams and not beams:
        raise _nothing_usable(notices)
    result = finish_pointing(pointing.beams + beams, notices, run)
    return _unsaved(result, temporary) if temporary else write_pointing(result, folder, run)


def _search_survey(
    pointings: Sequence[Pointing], notices: list[Notice], run: Run, out: Path, temporary: Temporary | None
) -> Survey:
    """Search tonight's pointings, and make the tables at the top from them and from all that it held before."""
    settings = run.settings
    top = out.absolute()
    if moved := move_down(top):
        write_survey(top, held_pointings(top) | moved, settings, [])
    held = held_pointings(top)
    tonight = {each.name: each.known_beams for each in pointings}
    read = {kept.folder.absolute(): kept.beams for each in pointings for kept in each.kept}
    names = settled_names(tonight, held, read)
    pointings = [replace(pointing, name=name) for pointing, name in zip(pointings, names, strict=True)]
    try:
        statuses = search_pointings(pointings, folders_for(names, held, top), run)
    except BaseException:
        # The tables must not go on showing what a finished pointing no longer has.
        with suppress(SpsError):
            if is_outdated(top):
                update_survey(top)
            renew_pages(top)
        raise
    for status in statuses.values():
        notices += status.notices
    folders = {name: status.folder for name, status in statuses.items() if status.folder}
    if not folders:
        raise _nothing_usable(notices)
    kept = {name: folder for name, folder in held.items() if name not in statuses or statuses[name].reused}
    renew_pointings(kept, statuses, run)
    write_survey(top, held | folders, settings, notices, tonight=folders)
    if temporary:
        return replace(load_survey(out, partial(_load_unsaved, temporary)), folder=None)
    report_survey(top, settings, run.executor)
    return replace(load_survey(out), n_reused=sum(status.reused for status in statuses.values()))


def _unsaved(result: Result, temporary: Temporary) -> Result:
    """A result with no folder of its own, which keeps the temporary one of its events alive."""
    return replace(result, folder=None, store=replace(result.store, temporary=temporary))


def _load_unsaved(temporary: Temporary, folder: Path, expected: str) -> Result:
    return _unsaved(store.load(folder, expected), temporary)


def _nothing_usable(notices: Sequence[Notice]) -> SpsError:
    failures = [notice.text for notice in notices if notice.is_failure]
    if len(failures) > 1:
        return SpsError(f"{failures[0]} (and none of the other {len(failures) - 1} inputs could be read)")
    return SpsError(failures[0]) if failures else NoEventsError("the input holds no beam")
