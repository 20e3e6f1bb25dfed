"""A search, stage by stage."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from sps.base.events import Columns
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.base.tables import Table
from sps.classify.model_choice import search_model
from sps.confirm.check import check_raw
from sps.errors import SpsWarning
from sps.io.catalogue import read_catalogue
from sps.io.config import settings_from
from sps.io.results.folder import write_results
from sps.pipeline.annotate import add_names, add_periods
from sps.pipeline.running.checkpoint import Outcome
from sps.pipeline.running.run import start_run
from sps.pipeline.running.tasks import find_work
from sps.pipeline.sifting import sift_beams
from sps.report.page import write_page
from sps.report.plot_folder import replace_plots

PathLike: TypeAlias = str | os.PathLike[str]


def search(
    inputs: PathLike | Iterable[PathLike] | Columns | Mapping[str, Columns],
    out: PathLike | None = None,
    *,
    config: PathLike | Settings | None = None,
    executor: Any = None,
    **options: Any,
) -> Result | Survey:
    """Take events to ranked candidates, and write them to the folder `out` if there is one.

    `inputs` are files, folders, tarballs or globs; or events in memory, with the columns time, dm, snr and width
    (in seconds); or such events by beam name. The keywords are the command line's flags, and win over `config`.
    `executor` is a Dask client or a `concurrent.futures` executor. Inputs of several pointings give a `Survey`.
    """
    result = run_search(inputs, out, settings_from(config, options), executor)
    for warning in (*result.failures, *result.warnings):
        warnings.warn(warning, SpsWarning, stacklevel=2)
    return result


def run_search(inputs: Any, out: PathLike | None, settings: Settings, executor: Any = None) -> Result | Survey:
    work, notes = find_work(inputs)
    if settings.classifier == "model":
        search_model(settings)  # a bad file is one error now, not one for every beam
    catalogue = read_catalogue(settings.catalogue) if settings.catalogue else None
    with start_run(None if out is None else Path(out), settings, executor) as run:
        return run.search(work, notes, partial(finish_pointing, catalogue))


def finish_pointing(
    catalogue: Table | None, searched: Outcome, settings: Settings, folder: Path | None, executor: Any
) -> Result:
    """All that follows the search of each beam (`beam_search.search_beam`). In a survey, a worker does this too."""
    result = sift_beams(searched.beams, settings, folder)
    result = add_names(add_periods(result), catalogue)
    result = replace(result, warnings=(*searched.notes, *result.warnings), failures=tuple(searched.failures))
    result = check_raw(result, settings.raw, executor)
    if folder is None:
        return result
    result = write_results(result, folder)
    result = replace_plots(result, folder, executor)
    write_page(result, folder)
    return result
