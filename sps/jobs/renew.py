"""A survey's finished pointings follow a new catalogue and new raw data, with no beam searched again."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base.result import Result
from sps.confirm.check import check_raw, clock_warnings
from sps.confirm.match_files import RawFinder
from sps.confirm.opening import open_unchecked
from sps.errors import InputError, SpsError
from sps.io.catalogue import SOURCE, find_catalogue, read_catalogue
from sps.io.files.atomic import together
from sps.io.results import store
from sps.io.results.folder import locked, write_tables
from sps.jobs.fingerprint import digest, files_key
from sps.jobs.finished import Recipe, read_recipe, write_recipe
from sps.jobs.run import Run
from sps.notices import Notice, collecting, merged, warn
from sps.pipeline.annotate import add_names
from sps.report.plot_stamps import outdate, read_stamps
from sps.workers import run_all


def with_one_catalogue(run: Run) -> Run:
    """Read an installed catalogue once for all of a survey's pointings, and fingerprint whichever is used."""
    if run.catalogue is None and (path := find_catalogue()):
        try:
            settings = replace(run.settings, catalogue=str(path.absolute()))
            run = replace(run, settings=settings, catalogue=read_catalogue(path), catalogue_is_installed=True)
        except InputError as error:  # nobody asked for this file, so it must not cost the search
            warn(f"known sources are not named: {error}")
            return replace(run, catalogue=np.zeros(0, SOURCE))
    return run if run.catalogue is None else replace(run, catalogue_key=digest(run.catalogue.tolist()))


def with_catalogue(recipe: Recipe, run: Run) -> Recipe:
    """Note that a pointing has the names of this run's catalogue."""
    return replace(recipe, catalogue=run.catalogue_key, catalogue_is_installed=run.catalogue_is_installed)


def with_raw_files(recipe: Recipe, result: Result) -> Recipe:
    """Note which files of --raw a pointing has been checked against, and what was said of those that it lacks."""
    paths = result.settings.raw
    with collecting() as notices:
        if paths and not set(result.candidates["beam"].tolist()) <= set(result.raw_files):
            open_unchecked(result, paths)
    return replace(recipe, raw=_raw_keys(result, paths), raw_warnings=[notice.text for notice in notices])


def renew_pointings(folders: Mapping[str, Path], given: Collection[str], run: Run) -> None:
    """Bring up to date the pointings that were not searched tonight. Only those that were `given` look in --raw."""
    tasks = []
    for name, folder in folders.items():
        recipe = read_recipe(folder)
        needs_names = bool(run.catalogue_key) and not (recipe and recipe.catalogue == run.catalogue_key)
        if needs_names or (name in given and run.settings.raw):
            own = replace(run, executor=None, catalogue=run.catalogue if needs_names else None)
            tasks.append((name, folder, name in given, own))
    run_all(_renew, tasks, run.settings.jobs, "Renewing names and raw checks", run.executor)


def _renew(name: str, folder: Path, is_given: bool, run: Run) -> None:
    try:
        result = stored = store.load(folder)
        recipe = earlier = read_recipe(folder)
        expected = store.search_id(folder)
    except InputError:  # which the survey's tables report
        return
    if run.catalogue is not None and (is_given or _may_take_catalogue(stored, recipe, run)):
        result = _named(result, run, is_recent=recipe is not None)
        recipe = recipe and with_catalogue(recipe, run)
    if is_given and recipe and not set(_raw_keys(stored, run.settings.raw)) <= set(recipe.raw):
        result = _checked(result, run, recipe.raw_warnings)
        recipe = with_raw_files(recipe, result)
    if result is stored and recipe == earlier:
        return
    try:
        with locked(folder), together():
            if store.search_id(folder) != expected:  # a batch job has searched it again meanwhile
                return
            if result is not stored:
                _write(result, folder)
            if recipe:
                write_recipe(folder, recipe)
    except SpsError as error:
        warn(f"{error}; {name} keeps its earlier names and raw checks")


def _may_take_catalogue(stored: Result, recipe: Recipe | None, run: Run) -> bool:
    """A catalogue that was found unasked does not take the place of one that the user named."""
    own = stored.settings.catalogue
    if own is None or not run.catalogue_is_installed or (recipe and recipe.catalogue_is_installed):
        return True
    return Path(own).resolve() == Path(run.settings.catalogue or "").resolve()


def _named(stored: Result, run: Run, is_recent: bool) -> Result:
    """The result with tonight's matches, or the very same if none changes. Unless `is_recent`, only names count."""
    with collecting() as notices:
        named = add_names(stored, run.catalogue)
    old, new = (each.candidates if is_recent else each.candidates["known_source"] for each in (stored, named))
    has_first_catalogue = is_recent and len(old) > 0 and stored.settings.catalogue is None
    if repr(old.tolist()) == repr(new.tolist()) and not has_first_catalogue:  # as text, one NaN equals another
        return stored
    settings = replace(stored.settings, catalogue=run.settings.catalogue)
    return replace(named, settings=settings, notices=_joined(stored.notices, notices))


def _checked(stored: Result, run: Run, outdated: Collection[str]) -> Result:
    """Check a result in tonight's raw data. As in `sps plot`, its ids stay, since labels may refer to them."""
    settings = replace(stored.settings, raw=run.settings.raw, jobs=run.settings.jobs)
    with collecting() as notices:
        checked = check_raw(replace(stored, settings=settings), settings.raw, rank=False)
    settled = {*outdated, *clock_warnings(stored)} - set(clock_warnings(checked))
    standing = [notice for notice in stored.notices if notice.text not in settled]
    return replace(checked, notices=_joined(standing, notices))


def _joined(earlier: Collection[Notice], later: list[Notice]) -> tuple[Notice, ...]:
    return (*earlier, *(notice for notice in merged(later) if notice not in earlier))


def _raw_keys(result: Result, paths: Collection[str]) -> list[str]:
    """A fingerprint of the files among some paths for each beam with candidates that has any."""
    if not paths or not len(result.candidates):
        return []
    with collecting():  # the check says what is wrong
        finder = RawFinder([summary.beam for summary in result.store.summaries], paths)
        beams = [result.store.summary(name).beam for name in dict.fromkeys(result.candidates["beam"].tolist())]
        return [files_key(map(str, files.paths)) for files in map(finder.find_given, beams) if files]


def _write(result: Result, folder: Path) -> None:
    if not read_stamps(folder):  # stamped sheets go out of date with their store, but older ones would stay
        outdate(result, folder)
    write_tables(result, folder)
    store.update_store(result, folder)
