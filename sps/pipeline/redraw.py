"""Plots of a finished search, with the raw data that have arrived since."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.output_names import sheet_name
from sps.base.result import Result
from sps.base.survey import Survey
from sps.confirm.check import check_raw, clock_warnings
from sps.errors import SpsError
from sps.io.files.atomic import together
from sps.io.results import store
from sps.io.results.folder import locked, plots_in, write_tables
from sps.io.results.loading import load
from sps.notices import Notice, collecting, merged, pass_on
from sps.pipeline.survey_tables import update_survey
from sps.report.page import write_page
from sps.report.plot_folder import chosen, draw_plots, remove_plots


@dataclass
class Redrawn:
    """The plots that were saved, and how many could not be drawn."""

    saved: list[Path] = field(default_factory=list)
    n_failed: int = 0


def redraw(path: Path, ids: Collection[int], options: Mapping[str, Any]) -> Redrawn:
    """Draw some candidates, or with no `ids` the best. `options` are settings that hold for this call alone."""
    stored = load(path)
    done = Redrawn()
    top = store.store_of(path).parent
    unknown = sorted(set(ids) - set(stored.candidates["id"].tolist()))
    if unknown:
        raise SpsError(f"{top}: there is no candidate {unknown[0]} among its {len(stored.candidates):,}")
    with locked(top):
        if isinstance(stored, Survey):
            _redraw_survey(stored, top, ids, options, done)
        else:
            _redraw_pointing(stored, top, ids, options, done)
    return done


def _redraw_survey(survey: Survey, top: Path, ids: Collection[int], options: Mapping[str, Any], done: Redrawn) -> None:
    """The ids are those of the survey's table. Each sheet goes to its pointing's folder, under its id there."""
    wanted = survey.candidates[np.isin(survey.candidates["id"], list(ids))]
    earlier_notices: list[Notice] = []
    changed = False
    for name, result in survey.pointings.items():
        earlier_notices += result.notices
        own = wanted["local_id"][wanted["pointing"] == name].tolist()
        if result.folder and (own or not ids):
            with locked(result.folder):
                changed |= _redraw_pointing(result, result.folder, own, options, done)
    if changed:
        update_survey(survey, top, earlier_notices)


def _redraw_pointing(
    stored: Result, folder: Path, ids: Collection[int], options: Mapping[str, Any], done: Redrawn
) -> bool:
    """Returns whether raw data changed the tables. Ids never change, since labels and notes may refer to them."""
    # The search's --jobs may have suited another machine.
    settings = replace(replace(stored.settings, jobs=None, raw=()), **options)
    with collecting() as notices:
        result = check_raw(replace(stored, settings=settings), settings.raw, rank=False)
    new = [notice for notice in merged(notices) if notice not in stored.notices]
    pass_on(new)
    settled = set(clock_warnings(stored)) - set(clock_warnings(result))
    standing = [notice for notice in stored.notices if notice.text not in settled]
    result = replace(result, notices=(*standing, *new))
    changed = [name for name, files in result.raw_files.items() if files != stored.raw_files.get(name)]
    if changed:
        with together():
            write_tables(result, folder)
            store.update_store(replace(result, settings=stored.settings), folder)

    candidates = result.candidates
    outdated = {sheet_name(row["id"]): row["id"] for row in candidates[np.isin(candidates["beam"], changed)]}
    stale = [path for path in plots_in(folder) if path.stem in outdated]
    if any(path.suffix == ".pdf" for path in stale):
        result = replace(result, settings=replace(settings, plot_format="pdf"))
    remove_plots(stale)
    wanted = [*(ids or chosen(candidates, settings)["id"]), *(outdated[path.stem] for path in stale)]
    candidates = candidates[np.isin(candidates["id"], wanted)]
    with collecting() as notices:
        saved = draw_plots(result, folder, candidates)
    pass_on(notices)
    write_page(replace(result, notices=merged([*result.notices, *notices])), folder)
    done.saved += saved
    done.n_failed += len(candidates) + 1 - len(saved)
    return bool(changed)
