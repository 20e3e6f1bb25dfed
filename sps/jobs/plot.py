"""Plots of a finished search, with the raw data that have arrived since."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.names import PLOTS_NAME, STORE_NAME, pulse_sheet_name, sheet_name
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.confirm.check import check_raw, clock_warnings
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import together
from sps.io.results import store
from sps.io.results.folder import locked, plots_in, remove, write_tables
from sps.io.results.loading import listed_pointings, load, load_survey
from sps.io.results.store import store_of
from sps.jobs.run import RAW_SETTINGS, with_absolute_paths
from sps.jobs.survey_folders import held_pointings, survey_above
from sps.jobs.survey_report import (
    Drawn,
    best_of,
    draw_survey,
    members_of,
    membership,
    renew_pages,
    renew_pages_when_free,
)
from sps.jobs.survey_tables import is_outdated, keeping_survey_current, update_survey
from sps.notices import Notice, collecting, merged, pass_on
from sps.report.explain.selection import holders_of
from sps.report.page import write_page
from sps.report.plot_folder import chosen, draw_plots
from sps.report.plot_stamps import forget, stem_of
from sps.report.sheets import sheet
from sps.report.sheets.style import save_pdf, save_png
from sps.report.sheets.subject import Subject, subjects_of_pulses
from sps.workers import run_all


def redraw(path: Path, ids: Collection[int], options: Mapping[str, Any]) -> Drawn:
    """Draw some candidates, or with no `ids` the best. `options` are settings, over those of the search."""
    stored = load(path)  # so that a folder which holds no result is refused untouched
    folder = store.store_of(path).parent
    if isinstance(stored, Survey):
        with locked(folder):
            return _redraw_survey(load_survey(path), folder, ids, options)
    if store.store_of(path).name != STORE_NAME:
        raise InputError(path, f"to be drawn it must be called {STORE_NAME}: put it in a folder of its own")
    if top := survey_above(folder):
        return _redraw_member(folder, top, ids, options)
    with locked(folder):
        return _redraw_alone(folder, ids, options)


def check_again(stored: Result, options: Mapping[str, Any]) -> Result:
    """Check a stored result in the raw data that its search was given, or in those that `options` name.

    It is not ranked again: ids never change, since labels and notes may refer to them.
    """
    result = with_options(stored, options)
    return check_raw(result, result.settings.raw, rank=False)


def with_options(stored: Result, options: Mapping[str, Any]) -> Result:
    """A stored result with some settings over those of its search."""
    # The search's --jobs may have suited another machine, and its raw data may since have been archived.
    at_hand = tuple(path for path in stored.settings.raw if Path(path).exists())
    settings = replace(replace(stored.settings, jobs=None, raw=at_hand), **options)
    return replace(stored, settings=with_absolute_paths(settings, RAW_SETTINGS))


def _redraw_alone(folder: Path, ids: Collection[int], options: Mapping[str, Any]) -> Drawn:
    """A pointing that is in no survey."""
    stored = store.load(folder)
    _require_ids(stored, folder, ids)
    before = plots_in(folder)
    result, _ = _check_pointing(stored, folder, options)
    forget(folder)  # it may have been copied out of one
    lost, settings = _lost_sheets(before, result.settings)
    wanted = [*(ids or chosen(result.candidates, settings)["id"]), *lost.get(folder, ())]
    candidates = result.candidates[np.isin(result.candidates["id"], wanted)]
    with collecting() as notices:
        saved = draw_plots(replace(result, settings=settings), folder, candidates)
    pass_on(notices)
    write_page(replace(result, notices=merged([*result.notices, *notices])), folder)
    return Drawn(saved, len(candidates) + 1 - len(saved))


def _redraw_member(folder: Path, top: Path, ids: Collection[int], options: Mapping[str, Any]) -> Drawn:
    """One pointing of a survey. The ids are its own, and the sheets bear the survey's."""
    before = _plots_of(top)
    with keeping_survey_current(folder), locked(folder):
        stored = store.load(folder)
        _require_ids(stored, folder, ids)
        result, changed = _check_pointing(stored, folder, options)
    if membership(folder) is None:  # a run was killed before it came to the top
        with locked(top):
            update_survey(top)
        changed = True
    if changed:
        renew_pages_when_free(top)
    listed = membership(folder)
    if listed is None:
        raise SpsError(f"{folder}: has changed meanwhile: try again")
    survey, member = listed
    wanted = {member.name: list(ids or chosen(result.candidates, result.settings)["id"].tolist())}
    drawn = _draw_with_lost(survey, wanted, before, result.settings)
    renew_pages_when_free(top, drawn.notices)
    return drawn


def _redraw_survey(survey: Survey, top: Path, ids: Collection[int], options: Mapping[str, Any]) -> Drawn:
    """The ids are those of the survey's table. Each sheet goes to its pointing's folder, named by its id there."""
    _require_ids(survey, top, ids)
    before = _plots_of(top)
    wanted: dict[str, list[int]] = {}
    for name, own in survey.candidates[np.isin(survey.candidates["id"], list(ids))][["pointing", "local_id"]].tolist():
        wanted.setdefault(name, []).append(own)
    unreadable = _check_survey(survey, top, wanted, options)
    survey = load_survey(top)
    settings = replace(replace(survey.settings, jobs=None), **options)
    wanted = {name: own for name, own in (wanted or best_of(survey, settings)).items() if name not in unreadable}
    drawn = _draw_with_lost(survey, wanted, before, settings)
    renew_pages(top, drawn.notices)
    return replace(drawn, n_failed=drawn.n_failed + len(unreadable))


def _check_survey(survey: Survey, top: Path, names: Collection[str], options: Mapping[str, Any]) -> list[str]:
    """Check some pointings again, or with no `names` all, and renew the top. Returns those that cannot be read."""
    changed = is_outdated(top)
    held = held_pointings(top)
    unreadable = []
    try:
        for name in names or held:
            try:
                if name not in held:
                    raise InputError(top, f"no longer holds the pointing {name}")
                with locked(held[name]):
                    # An id that the user gave means nothing in a pointing that was searched again since.
                    stored = survey.pointings[name] if names else store.load(held[name])
                    changed |= _check_pointing(stored, held[name], options)[1]
            except InputError as error:
                pass_on([Notice(str(error), is_failure=True)])
                unreadable.append(name)
    except BaseException:
        changed = True  # perhaps, in the pointing that was cut short
        raise
    finally:
        if changed:
            update_survey(top)
            renew_pages(top)
    return unreadable


def _draw_with_lost(survey: Survey, wanted: Mapping[str, list[int]], before: list[Path], settings: Settings) -> Drawn:
    """Draw what is wanted, and the sheets that were there `before` and have had to go."""
    lost, settings = _lost_sheets(before, settings)
    wanted = dict(wanted)
    for name, member in members_of(survey).items():
        if own := [each for each in lost.get(member.folder, ()) if each in member.sources]:
            wanted[name] = [*wanted.get(name, ()), *own]
    return draw_survey(survey, wanted, settings)


def _plots_of(top: Path) -> list[Path]:
    return [path for folder in listed_pointings(top.absolute()).values() for path in plots_in(folder)]


def _lost_sheets(before: list[Path], settings: Settings) -> tuple[dict[Path, list[int]], Settings]:
    """By folder, the ids of the sheets that are gone; and settings that draw them in the format that they had."""
    lost: dict[Path, list[int]] = {}
    for path in before:
        number = path.stem.rpartition("_")[2]
        if number.isdecimal() and path.stem == sheet_name(int(number)) and not path.exists():
            lost.setdefault(path.parents[1], []).append(int(number))
            if path.suffix == ".pdf":
                settings = replace(settings, plot_format="pdf")
    return lost, settings


def _require_ids(stored: Result | Survey, folder: Path, ids: Collection[int]) -> None:
    if unknown := sorted(set(ids) - set(stored.candidates["id"].tolist())):
        raise SpsError(f"{folder}: there is no candidate {unknown[0]} among its {len(stored.candidates):,}")


def _check_pointing(stored: Result, folder: Path, options: Mapping[str, Any]) -> tuple[Result, bool]:
    """Store what new raw data say, and delete the sheets that this outdates. Also returns whether any did."""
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

    outdated = set(map(sheet_name, result.candidates["id"][np.isin(result.candidates["beam"], changed)]))
    remove(path for path in plots_in(folder) if stem_of(path) in outdated)
    return result, bool(changed)


def _changed_beams(before: Result, after: Result) -> list[str]:
    """The beams that were checked in other raw data, or whose pulses a new site has given other MJDs."""
    retimed = ~np.isclose(before.pulses["mjd"], after.pulses["mjd"], rtol=0, atol=0, equal_nan=True)
    changed = set(after.pulses["beam"][retimed].tolist())
    for name, files in after.raw_files.items():
        if (files, after.raw_sizes.get(name)) != (before.raw_files.get(name), before.raw_sizes.get(name)):
            changed.add(name)
    return sorted(changed)


def draw_pulses(path: Path, ids: Collection[int], options: Mapping[str, Any]) -> list[Path]:
    """Draw pulses into the `plots` beside a store. `options` are settings, over the search's. Returns the PNGs."""
    next(holders_of(load(path), ids))  # so that a wrong folder or id is refused with nothing touched
    if store_of(path).name != STORE_NAME:
        raise InputError(path, f"to be drawn it must be called {STORE_NAME}: put it in a folder of its own")
    plots = store_of(path).parent / PLOTS_NAME
    saved: list[Path] = []
    with locked(plots.parent):
        try:
            plots.mkdir(exist_ok=True)
        except OSError as error:
            raise SpsError(f"{plots}: cannot be written: {cause_of(error)}") from None
        for pointing, local_ids in holders_of(load(path), ids):
            result = with_options(pointing.result, options)
            subjects = subjects_of_pulses(replace(pointing, result=result), local_ids)
            if survey_above(plots.parent):
                subjects = [_with_local_ids(subject) for subject in subjects]
            stems = [plots.absolute() / pulse_sheet_name(pointing.first_id + own) for own in local_ids]
            pdf = result.settings.plot_format == "pdf"
            tasks = [(subject, stem, pdf) for subject, stem in zip(subjects, stems, strict=True)]
            saved += run_all(_save, tasks, result.settings.jobs, "Drawing")
    return saved


def _with_local_ids(subject: Subject) -> Subject:
    return replace(subject, fate=subject.fate and subject.fate._replace(has_local_ids=True))


def _save(subject: Subject, stem: Path, pdf: bool) -> Path:
    figure = next(sheet.pages(subject, 1))
    save_png(figure, stem.with_suffix(".png"))
    if pdf:
        save_pdf([figure], stem.with_suffix(".pdf"))
    return stem.with_suffix(".png")
