"""`sps plot`: the plots of a finished search, with the raw data that have arrived since."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.names import PLOTS_NAME, STORE_NAME, pulse_sheet_name
from sps.base.survey import Survey
from sps.errors import InputError, SpsError, cause_of
from sps.io.raw.observation import check_mask
from sps.io.results.folder import locked
from sps.io.results.loading import load
from sps.io.results.store import store_of
from sps.jobs.plots import Drawn, PlotRequest
from sps.jobs.survey_folders import survey_above
from sps.jobs.update import Request, update, with_options
from sps.report.explain.selection import holders_of
from sps.report.sheets import sheet
from sps.report.sheets.drawing import chosen
from sps.report.sheets.style import save_pdf, save_png
from sps.report.sheets.subject import Subject, subjects_of_pulses
from sps.report.view import AS_FOUND, View
from sps.workers import run_all


def redraw(path: Path, ids: Collection[int], options: Mapping[str, Any]) -> Drawn:
    """Draw some candidates, or with no `ids` the best. `options` are settings, over those of the search."""
    load(path)  # A folder that holds no result is refused before it is touched.
    folder = _folder_of(path).absolute()
    check_mask(options.get("mask"))
    with locked(folder):
        stored = load(folder)
        if unknown := sorted(set(ids) - set(stored.candidates["id"].tolist())):
            raise SpsError(f"{path}: there is no candidate {unknown[0]} among its {len(stored.candidates):,}")
        settings = replace(replace(stored.settings, jobs=None, plots=True), **options)
        if isinstance(stored, Survey):
            sheets = _by_pointing(stored, folder, ids) if ids else None
        else:
            sheets = {folder: list(ids) or chosen(stored.candidates, settings)["id"].tolist()}
        plots = PlotRequest(settings, sheets=sheets, redraw=True)
        return update(folder, Request(plots, raw_options=options, look_nearby=True, given=sheets))


def brightest_pulses(path: Path, ids: Collection[int], options: Mapping[str, Any]) -> list[int]:
    """Find the id of the brightest pulse of each of some candidates, or with no `ids` of those that get a sheet."""
    found = load(path)
    ids = ids or chosen(found.candidates, replace(found.settings, **options))["id"].tolist()
    return [int(pulses["id"][pulses["snr"].argmax()]) for pulses in map(found.pulses_of, ids)]


def draw_pulses(path: Path, ids: Collection[int], options: Mapping[str, Any], view: View = AS_FOUND) -> list[Path]:
    """Draw pulses into the `plots` beside a store. `options` are settings, over the search's. Returns the PNGs."""
    next(holders_of(load(path), ids))  # A wrong folder or id is refused before anything is touched.
    plots = _folder_of(path) / PLOTS_NAME
    check_mask(options.get("mask"))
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
            stems = [plots.absolute() / pulse_sheet_name(pointing.first_id + number) for number in local_ids]
            pdf = result.settings.plot_format == "pdf"
            tasks = [(subject, stem, pdf, view) for subject, stem in zip(subjects, stems, strict=True)]
            saved += run_all(_save, tasks, result.settings.jobs, "Drawing")
    return saved


def _folder_of(path: Path) -> Path:
    """Find the folder of a store, beside which its plots go."""
    store = store_of(path)
    if store.name != STORE_NAME:
        raise InputError(path, f"to be drawn it must be called {STORE_NAME}: put it in a folder of its own")
    return store.parent


def _by_pointing(survey: Survey, survey_folder: Path, ids: Collection[int]) -> dict[Path, list[int]]:
    """Turn ids of a survey's table into the folders of their pointings, and the ids that they have there."""
    folders = dict(survey.totals[["name", "folder"]].tolist())
    candidates = survey.candidates[np.isin(survey.candidates["id"], list(ids))]
    sheets: dict[Path, list[int]] = {}
    for name, local_id in candidates[["pointing", "local_id"]].tolist():
        # This raises an error if the pointing was searched again since, so that the user's id means nothing there.
        survey.pointings[name]
        sheets.setdefault(survey_folder / folders[name], []).append(local_id)
    return sheets


def _with_local_ids(subject: Subject) -> Subject:
    return replace(subject, fate=subject.fate and subject.fate._replace(has_local_ids=True))


def _save(subject: Subject, stem: Path, pdf: bool, view: View) -> Path:
    figure = next(sheet.pages(subject, 1, view))
    save_png(figure, stem.with_suffix(".png"))
    if pdf:
        save_pdf([figure], stem.with_suffix(".pdf"))
    return stem.with_suffix(".png")
