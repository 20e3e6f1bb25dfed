"""The sheets of any pulses of a finished search."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sps.base.output_names import PLOTS_NAME, STORE_NAME, pulse_sheet_name
from sps.errors import InputError, SpsError, cause_of
from sps.io.results.folder import locked
from sps.io.results.loading import load
from sps.io.results.store import store_of
from sps.pipeline.redraw import with_options
from sps.pipeline.survey_folders import survey_above
from sps.report import sheet
from sps.report.explain.pulse_ids import holders_of
from sps.report.pulse_sheets import subjects_of_pulses
from sps.report.sheet_data import Subject
from sps.report.style import save_pdf, save_png
from sps.workers import run_all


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
