"""Plots of a finished search, with the raw data that have arrived since."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.output_names import STORE_NAME, sheet_name
from sps.base.result import Result
from sps.base.survey import Survey
from sps.confirm.check import check_raw, clock_warnings
from sps.errors import InputError, SpsError
from sps.io.files.atomic import together
from sps.io.results import store
from sps.io.results.folder import locked, plots_in, remove, write_tables
from sps.io.results.loading import load
from sps.notices import Notice, collecting, merged, pass_on
from sps.pipeline.running.run import RAW_SETTINGS, with_absolute_paths
from sps.pipeline.survey_folders import held_pointings
from sps.pipeline.survey_tables import is_outdated, keeping_survey_current, update_survey
from sps.report.page import write_page
from sps.report.plot_folder import chosen, draw_plots


@dataclass
class Redrawn:
    """The plots that were saved, and how many could not be drawn."""

    saved: list[Path] = field(default_factory=list)
    n_failed: int = 0


def redraw(path: Path, ids: Collection[int], options: Mapping[str, Any]) -> Redrawn:
    """Draw some candidates, or with no `ids` the best. `options` are settings, over those of the search."""
    load(path)  # so that a folder which holds no result is refused untouched
    done = Redrawn()
    top = store.store_of(path).parent
    with keeping_survey_current(top), locked(top):
        stored = load(path)
        unknown = sorted(set(ids) - set(stored.candidates["id"].tolist()))
        if unknown:
            raise SpsError(f"{top}: there is no candidate {unknown[0]} among its {len(stored.candidates):,}")
        if isinstance(stored, Survey):
            _redraw_survey(stored, top, ids, options, done)
        elif store.store_of(path).name != STORE_NAME:
            raise InputError(path, f"to be drawn it must be called {STORE_NAME}: put it in a folder of its own")
        else:
            _redraw_pointing(stored, top, ids, options, done)
    return done


def check_again(stored: Result, options: Mapping[str, Any]) -> Result:
    """Check a stored result in the raw data that its search was given, or in those that `options` name.

    It is not ranked again: ids never change, since labels and notes may refer to them.
    """
    # The search's --jobs may have suited another machine, and its raw data may since have been archived.
    at_hand = tuple(path for path in stored.settings.raw if Path(path).exists())
    settings = with_absolute_paths(replace(replace(stored.settings, jobs=None, raw=at_hand), **options), RAW_SETTINGS)
    return check_raw(replace(stored, settings=settings), settings.raw, rank=False)


def _redraw_survey(survey: Survey, top: Path, ids: Collection[int], options: Mapping[str, Any], done: Redrawn) -> None:
    """The ids are those of the survey's table. Each sheet goes to its pointing's folder, under its id there."""
    changed = is_outdated(top)
    wanted = survey.candidates[np.isin(survey.candidates["id"], list(ids))]
    try:
        for name, folder in held_pointings(top).items():
            own = wanted["local_id"][wanted["pointing"] == name].tolist()
            if own or not ids:
                try:
                    with locked(folder):
                        stored = survey.pointings[name] if own else store.load(folder)
                        changed |= _redraw_pointing(stored, folder, own, options, done)
                except InputError as error:
                    pass_on([Notice(str(error), is_failure=True)])
                    done.n_failed += 1
    except BaseException:
        changed = True  # perhaps, in the pointing that was cut short
        raise
    finally:
        if changed:
            update_survey(top)


def _redraw_pointing(
    stored: Result, folder: Path, ids: Collection[int], options: Mapping[str, Any], done: Redrawn
) -> bool:
    """Returns whether raw data changed the tables."""
    with collecting() as notices:
        result = check_again(stored, options)
    settings = result.settings
    new = [notice for notice in merged(notices) if notice not in stored.notices]
    pass_on(new)
    settled = set(clock_warnings(stored)) - set(clock_warnings(result))
    standing = [notice for notice in stored.notices if notice.text not in settled]
    result = replace(result, notices=(*standing, *new))
    changed = _changed_beams(stored, result)
    if changed:
        # The settings that gave these verdicts are stored with them, for later plots and exports.
        lasting = {name: getattr(settings, name) for name in RAW_SETTINGS if name in options}
        with together():
            write_tables(result, folder)
            store.update_store(replace(result, settings=replace(stored.settings, **lasting)), folder)

    candidates = result.candidates
    outdated = {sheet_name(row["id"]): row["id"] for row in candidates[np.isin(candidates["beam"], changed)]}
    stale = [path for path in plots_in(folder) if path.stem in outdated]
    if any(path.suffix == ".pdf" for path in stale):
        result = replace(result, settings=replace(settings, plot_format="pdf"))
    remove(stale)
    wanted = [*(ids or chosen(candidates, settings)["id"]), *(outdated[path.stem] for path in stale)]
    candidates = candidates[np.isin(candidates["id"], wanted)]
    with collecting() as notices:
        saved = draw_plots(result, folder, candidates)
    pass_on(notices)
    write_page(replace(result, notices=merged([*result.notices, *notices])), folder)
    done.saved += saved
    done.n_failed += len(candidates) + 1 - len(saved)
    return bool(changed)


def _changed_beams(before: Result, after: Result) -> list[str]:
    """The beams that were checked in other raw data, or whose pulses a new site has given other MJDs."""
    retimed = ~np.isclose(before.pulses["mjd"], after.pulses["mjd"], rtol=0, atol=0, equal_nan=True)
    changed = set(after.pulses["beam"][retimed].tolist())
    for name, files in after.raw_files.items():
        if (files, after.raw_sizes.get(name)) != (before.raw_files.get(name), before.raw_sizes.get(name)):
            changed.add(name)
    return sorted(changed)
