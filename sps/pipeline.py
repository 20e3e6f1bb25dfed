"""A search, stage by stage."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from sps.classify.shipped import search_model
from sps.errors import SpsWarning
from sps.events import Columns
from sps.io.catalogue import read_catalogue
from sps.io.config import settings_from
from sps.io.folder import write_results
from sps.raw.check import check_raw
from sps.report.page import write_page
from sps.report.plots import replace_plots
from sps.result import Result
from sps.run import start_run
from sps.settings import Settings
from sps.sift.pointing import sift_beams
from sps.sift.sources import add_names, add_periods
from sps.spool import Outcome
from sps.survey import Survey
from sps.tables import Table
from sps.tasks import find_work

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
