"""`sps.search`: find the inputs, search their beams, and finish one pointing or many."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from sps.errors import InputError, NoEventsError, SpsError, escape_controls
from sps.io.config import settings_from
from sps.io.events.inputs import InputFiles
from sps.io.raw.arrays import Spectra
from sps.io.raw.observation import check_mask
from sps.io.raw.recordings import beam_of_spectra, find_recordings
from sps.io.results import store
from sps.io.results.loading import load_survey
from sps.jobs.cores import share_cores
from sps.jobs.inputs import choose_inputs
from sps.jobs.ledger import SEARCH
from sps.jobs.plots import PlotRequest
from sps.jobs.pointing import finish_pointing, write_pointing
from sps.jobs.raw_search import RawInput
from sps.jobs.run import Run, Temporary, start_run
from sps.jobs.scheduler import Pointing, find_pointings, search_inputs, search_pointings
from sps.jobs.survey_folders import (
    folders_for,
    held_pointings,
    is_injected,
    is_survey,
    move_down,
    refuse_to_mix,
    settled_names,
    survey_above,
)
from sps.jobs.survey_tables import SurveySearch, update_survey
from sps.jobs.tasks import Input, inputs_in_memory, paths_in
from sps.jobs.update import Request, update
from sps.notices import HEADLINE, Notice, collecting, log, merged, pass_on

PathLike: TypeAlias = str | os.PathLike[str]


def search(
    inputs: PathLike | Iterable[PathLike] | Columns | Mapping[str, Columns] | Spectra,
    out: PathLike | None = None,
    *,
    config: PathLike | Settings | None = None,
    executor: Any = None,
    **options: Any,
) -> Result | Survey:
    """Take the events of a single-pulse search, or raw data, to ranked candidates.

    Parameters
    ----------
    inputs : path, list of paths, table, dict of tables, or Spectra
        Files, folders, tarballs or globs. Raw data among them are searched, unless their events are given too.
        Or events in memory: a structured array, a dict or a data frame with the columns `time` (s), `dm` (pc cm^-3),
        `snr` and `width` (s). Or a dict of these by beam name. Or raw data in memory, as `Spectra`.
    out : path, optional
        The folder for the tables, the store, the plots and the review page. Without it nothing is written or drawn.
    config : path or Settings, optional
        A TOML file of settings, or the settings themselves.
    executor : Dask client or concurrent.futures.Executor, optional
        Who searches the beams. By default, local processes do. `Spectra` are always searched by this process's threads.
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
    """Do as `search` does, but leave the notices in the result and issue none."""
    if isinstance(given, Spectra):
        check_site(given.site)
        return search_found([RawInput(beam_of_spectra(given), spectra=given)], out, settings, executor)
    paths = paths_in(given)
    if paths is None:
        if settings.search_raw:
            raise SpsError("search_raw needs the paths of raw data, and these are events")
        with collecting() as notices:
            in_memory = inputs_in_memory(given)
        return search_found(in_memory, out, settings, executor, notices)
    with collecting() as notices:
        inputs = choose_inputs(paths, settings)
    result = search_found(inputs.to_search, out, settings, executor, notices)
    for line in inputs.passed_over:
        log.log(HEADLINE, "note: %s", escape_controls(line))
    return result


def search_found(
    inputs: Sequence[Input],
    out: PathLike | None,
    settings: Settings,
    executor: Any = None,
    earlier: Sequence[Notice] = (),
    show_plans: bool = True,
) -> Result | Survey:
    """Do as `run_search` does, for inputs that are already found. `earlier` is what the finding warned of."""
    raw = [item for item in inputs if isinstance(item, RawInput)]
    # A bad file or site is one error now, and not one for every beam.
    if settings.classifier == "model":
        search_model(with_model_for(bool(raw), settings))
    check_site(settings.site)
    check_mask(settings.mask, _recordings_of(raw, settings))
    if out is not None:
        refuse_to_mix(Path(out), any(is_injected(item.beam) for item in raw), is_survey(Path(out)))
    max_workers = None
    spectra = {item.name: item.spectra for item in raw if item.spectra}
    if spectra:  # To reach another process, they would have to be copied whole.
        settings, executor = replace(settings, scheduler=None), None
    if raw:
        is_local = executor is None and not settings.scheduler
        max_workers, threads = share_cores(raw, settings, is_local, show_plans)
        inputs = [replace(item, threads=threads) if isinstance(item, RawInput) else item for item in inputs]
    if spectra:
        settings = replace(settings, jobs=1)

    temporary = Temporary(settings.scratch) if out is None else None
    folder = temporary.path if temporary else Path(out or "")
    with collecting() as notices, start_run(folder, settings, executor, is_temporary=out is None) as run:
        run = replace(run, max_workers=max_workers, stores_read=_stores_among(inputs))
        pointings, failures = find_pointings(inputs, run, folder)
        so_far = [*earlier, *notices, *failures]
        notices.clear()
        result: Result | Survey
        if len(pointings) > 1 or (pointings and is_survey(folder)):
            result = _search_survey(pointings, so_far, run, folder, temporary)
        else:
            result = _search_alone(pointings[0] if pointings else Pointing(""), so_far, run, folder, temporary)
    late = [notice for notice in merged(notices) if notice not in result.notices]
    return replace(result, notices=(*result.notices, *late))


def _search_alone(
    pointing: Pointing, notices: list[Notice], run: Run, out: Path, temporary: Temporary | None
) -> Result:
    """Search one pointing into a folder that holds no survey, though it may be one of a survey's pointings."""
    ledger = pointing.new_ledger(run, in_survey=survey_above(out) is not None)
    beams, failures = search_inputs(pointing.inputs, run)
    notices += failures
    if not pointing.beams and not beams:
        raise _nothing_usable(notices)
    result = finish_pointing(pointing.beams + beams, notices, run)
    if temporary:
        return _unsaved(result, temporary)
    if failures:  # If the folder becomes part of a survey, that tries again.
        del ledger.steps[SEARCH]
    result = write_pointing(result, out, run, ledger)
    update(out, Request(PlotRequest(run.settings, run.executor, injectors=result.injectors, spectra=result.spectra)))
    return result


def _search_survey(
    pointings: Sequence[Pointing], notices: list[Notice], run: Run, out: Path, temporary: Temporary | None
) -> Survey:
    """Search this run's pointings, and make the survey's tables from them and from all that its folder held before."""
    settings = run.settings
    survey_folder = out.absolute()
    given = {pointing.name: pointing.known_beams for pointing in pointings}
    kinds = {is_injected(beam) for beams in given.values() for beam in beams}
    if len(kinds) > 1:
        raise SpsError("some of the inputs are results of `sps inject`, whose bursts would pass for real ones")
    refuse_to_mix(out, any(kinds), joins_survey=True)
    if moved := move_down(survey_folder):
        update_survey(survey_folder, SurveySearch(moved, settings, []))
    held = held_pointings(survey_folder)
    read = {each.folder.absolute(): each.beams for pointing in pointings for each in pointing.finished}
    names = settled_names(given, held, read)
    pointings = [replace(pointing, name=name) for pointing, name in zip(pointings, names, strict=True)]
    try:
        statuses = search_pointings(pointings, folders_for(names, held, survey_folder), run)
    except BaseException:
        # The tables must not go on showing what a finished pointing no longer has.
        with suppress(SpsError):
            update(survey_folder, Request(PlotRequest(replace(settings, plots=False))))
        raise

    for status in statuses.values():
        notices += status.notices
    folders = {name: status.folder for name, status in statuses.items() if status.folder}
    if not folders:
        raise _nothing_usable(notices)
    searched = SurveySearch(folders, settings, notices)
    if temporary:
        update_survey(survey_folder, searched)
        return replace(load_survey(out, partial(_load_unsaved, temporary)), folder=None)

    reused = {status.folder for status in statuses.values() if status.reused and status.folder}
    raw = [item for pointing in pointings for item in pointing.inputs if isinstance(item, RawInput)]
    injectors = {item.name: item.inject for item in raw if item.inject}
    spectra = {item.name: item.spectra for item in raw if item.spectra}
    plots = PlotRequest(settings, run.executor, injectors=injectors, spectra=spectra)
    raw_options = {"raw": settings.raw, "jobs": settings.jobs} if settings.raw else {}
    update(survey_folder, Request(plots, run.catalogue, raw_options, given=reused, searched=searched))
    return replace(load_survey(out), n_reused=len(reused))


def _recordings_of(raw: Sequence[RawInput], settings: Settings) -> Iterator[tuple[str, ...]]:
    """Yield the files of each recording that is searched, and then of each that is given for the check."""
    yield from (item.beam.files for item in raw if item.beam.files)
    given = []
    with collecting(), suppress(InputError):  # The check itself says what is wrong with them.
        given = find_recordings(settings.raw)
    yield from (beam.files for beam in given)


def _stores_among(inputs: Iterable[Input]) -> frozenset[Path]:
    paths = [Path(path) for item in inputs if isinstance(item, InputFiles) for path in item.paths]
    return frozenset(path.resolve() for path in paths if path.suffix == ".h5")


def _unsaved(result: Result, temporary: Temporary) -> Result:
    """Make a result with no folder of its own, which keeps alive the temporary one that holds its events."""
    return replace(result, folder=None, store=replace(result.store, temporary=temporary))


def _load_unsaved(temporary: Temporary, folder: Path, expected: str) -> Result:
    return _unsaved(store.load(folder, expected), temporary)


def _nothing_usable(notices: Sequence[Notice]) -> SpsError:
    failures = [notice.text for notice in notices if notice.is_failure]
    if len(failures) > 1:
        return SpsError(f"{failures[0]} (and none of the other {len(failures) - 1} inputs could be read)")
    if failures:
        return SpsError(failures[0])
    return NoEventsError("; ".join(["the input holds no beam", *(notice.text for notice in notices[:1])]))
