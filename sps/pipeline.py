"""A search, stage by stage."""

import os
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from sps.errors import SpsError, SpsWarning
from sps.events import Columns
from sps.io.catalogue import read_catalogue
from sps.io.config import settings_from
from sps.io.folder import claim, work_folder, write_tables
from sps.io.store import attach, write_store
from sps.raw.check import check_raw
from sps.report.page import write_page
from sps.result import Result
from sps.settings import Settings
from sps.sift.pointing import sift_beams
from sps.sift.sources import add_names, add_periods
from sps.tasks import find_work, search_work
from sps.workers import run_all

PathLike: TypeAlias = str | os.PathLike[str]


def search(
    inputs: PathLike | Iterable[PathLike] | Columns | Mapping[str, Columns],
    out: PathLike | None = None,
    *,
    config: PathLike | Settings | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Result:
    """Take events to ranked candidates, and write them to the folder `out` if there is one.

    `inputs` are files, folders, tarballs or globs; or events in memory, with the columns time, dm, snr and width
    (in seconds); or such events by beam name. The keywords are the command line's flags, and win over `config`.
    """
    result = run_search(inputs, out, settings_from(config, options), executor)
    for warning in (*result.failures, *result.warnings):
        warnings.warn(warning, SpsWarning, stacklevel=2)
    return result


def run_search(inputs: Any, out: PathLike | None, settings: Settings, executor: Executor | None = None) -> Result:
    work, notes = find_work(inputs)
    catalogue = read_catalogue(settings.catalogue) if settings.catalogue else None
    folder = None if out is None else claim(Path(out))
    with work_folder(folder, needed=len(work) > 1) as (spool, keep_for):
        tasks = [(item, settings, spool and spool / str(number)) for number, item in enumerate(work)]
        outcomes = run_all(search_work, tasks, settings.jobs, "Searching beams", executor)
        searched = [beam for outcome in outcomes for beam in outcome.beams]
        failures = tuple(failure for outcome in outcomes for failure in outcome.failures)
        if not searched:
            raise SpsError(_nothing_usable(failures))
        result = sift_beams(searched, settings, folder)
        result = add_names(add_periods(result), catalogue)
        result = replace(result, warnings=(*notes, *result.warnings), failures=failures)
        result = check_raw(result, settings.raw, executor)
        if folder is None:
            keep_for(result._read)
            return result
        write_store(result, folder)
    result = attach(result, folder)
    write_tables(result, folder)
    write_page(result, folder)
    return result


def _nothing_usable(failures: tuple[str, ...]) -> str:
    if not failures:
        return "the input holds no beam"
    return failures[0] + (f" (and none of the other {len(failures) - 1} inputs could be read)" * (len(failures) > 1))
