"""`sps.export`: hand a result to other tools."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from sps.base.names import EXPORT_NAMES, WHOLE_BEAM_EXPORTS
from sps.base.result import Result
from sps.base.settings import Settings, known_keys
from sps.base.survey import Survey
from sps.base.tables import Record
from sps.errors import SpsError
from sps.io.raw.observation import check_mask
from sps.io.results.loading import load
from sps.jobs.update import check_again
from sps.notices import Notice, handled_by, merged, pass_on
from sps.report.explain.selection import id_of
from sps.report.export.cutouts import write_cutout, write_fetch
from sps.report.export.ephemeris import export_par
from sps.report.export.pieces import write_filterbank, write_fitburst
from sps.report.export.selection import Selection, raw_pulses, warn_of_old_ids
from sps.report.export.singlepulse import export_singlepulse
from sps.report.export.tables import export_arff, export_your
from sps.report.export.tim import export_tim
from sps.workers import run_all

_OPTIONS = ("raw", "mask", "ignore_channels", "site", "jobs")
_PULSE_WRITERS = {
    "cutouts": write_cutout,
    "fetch": write_fetch,
    "filterbank": write_filterbank,
    "fitburst": write_fitburst,
}
_NAMED_BY_ID = {
    "tim": "candidate_*.tim",
    "par": "candidate_*.par",
    "cutouts": "pulse_*.h5",
    "filterbank": "pulse_*.fil",
    "fitburst": "pulse_*.npz",
}


def export(
    result: Result | Survey | str | os.PathLike[str],
    to: str,
    out: str | os.PathLike[str] | None = None,
    *,
    candidates: Iterable[int | Record] = (),
    pulses: int | None = None,
    joined: bool = False,
    **options: Any,
) -> int:
    """Write a result in another program's format, as `sps export` does.

    Parameters
    ----------
    result : Result, Survey or path
        As `search` or `load` returned it, or its folder.
    to : str
        One of tim, par, filterbank, fitburst, cutouts, fetch, your, arff and singlepulse.
    out : path, optional
        The folder to write, or for your and arff the file. By default it lies in the result's folder.
    candidates : ids or rows of `candidates`, optional
        By default, all.
    pulses : int, optional
        Take so many of each candidate's brightest pulses. By default all, or for fetch and your one.
    joined : bool
        For singlepulse: write one file for each beam, and not for each DM trial.
    **options
        The settings `raw`, `mask`, `ignore_channels`, `site` and `jobs`, over those of the search.

    Returns
    -------
    int
        How many pulses were written; for par how many ephemerides, and for singlepulse how many events.

    Raises
    ------
    SpsError
        If nothing can be written, as for want of raw data. What is only left out is an `SpsWarning`.
    """
    ids = [id_of(each) for each in (candidates if isinstance(candidates, Iterable) else [candidates])]
    options = {name: value for name, value in known_keys(options).items() if value is not None}
    _check_request(to, ids, pulses, joined, options)
    settings = Settings(**options)
    check_mask(settings.mask)
    notices: list[Notice] = []
    try:
        with handled_by(notices.append):  # A warning that holds for every pointing of a survey is given once.
            found = result if isinstance(result, Result | Survey) else load(result)
            if out is None and found.folder is None:
                raise SpsError("this result has no folder, so `out` must say where to write")
            path = Path(found.folder or "", EXPORT_NAMES[to]) if out is None else Path(out)
            selection = Selection(ids, partial(check_again, options=options))
            count = _write(found, to, path, selection, pulses, joined, settings.jobs)
            if to in _NAMED_BY_ID:
                warn_of_old_ids(found, path, _NAMED_BY_ID[to])
    finally:
        pass_on(merged(notices))
    return count


def _check_request(to: str, ids: list[int], pulses: int | None, joined: bool, options: Iterable[str]) -> None:
    if not isinstance(to, str) or to not in EXPORT_NAMES:
        raise SpsError(f"--to {to!r:.40}: should be one of {', '.join(EXPORT_NAMES)}")
    if pulses is not None and not (hasattr(pulses, "__index__") and pulses >= 1):
        raise SpsError("--pulses must be 1 or more: it is how many to take of each candidate")
    if ids and to in WHOLE_BEAM_EXPORTS:
        raise SpsError(f"--to {to} writes whole beams, so it takes no --candidates")
    if joined and to != "singlepulse":
        raise SpsError("--joined is only for --to singlepulse")
    if others := sorted(set(options) - set(_OPTIONS)):
        raise SpsError(f"an export cannot change {others[0]}: it takes only the settings {', '.join(_OPTIONS)}")


def _write(
    found: Result | Survey, to: str, path: Path, chosen: Selection, pulses: int | None, joined: bool, jobs: int | None
) -> int:
    match to:
        case "tim":
            return export_tim(found, path, pulses, chosen)
        case "par":
            return export_par(found, path, chosen)
        case "your":
            return export_your(found, path, pulses or 1, chosen)
        case "arff":
            return export_arff(found, path)
        case "singlepulse":
            return export_singlepulse(found, path, joined)
    tasks = [(path, pulse) for pulse in raw_pulses(found, chosen, pulses or (1 if to == "fetch" else None))]
    if isinstance(found, Result) and found.spectra:  # To reach another process, they would have to be copied whole.
        jobs = 1
    return len(run_all(_PULSE_WRITERS[to], tasks, jobs, "Cutting out"))
