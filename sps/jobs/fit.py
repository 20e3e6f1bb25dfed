"""`sps fit`: fit the bursts of a finished search in their raw data, and write their tables and figures."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from sps.base.names import BURSTS_NAME, COMPONENTS_NAME, PLOTS_NAME, burst_sheet_name
from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, Rows, Table, table_of
from sps.bursts.columns import BURST, COMPONENT
from sps.bursts.fitting import fit_cluster
from sps.bursts.neighbours import clusters_of, tracks_of
from sps.confirm.check import reopen_raw
from sps.confirm.cutout import Cutter
from sps.confirm.opening import has_lost_raw_data
from sps.errors import SpsError
from sps.io.files.atomic import keep, remove_parts, together
from sps.io.raw.observation import Observation, check_mask
from sps.io.results.csv_tables import write_table
from sps.io.results.folder import locked, remove
from sps.io.results.loading import load
from sps.io.results.store import store_of
from sps.jobs.update import check_again
from sps.notices import Notice, pass_on, warn
from sps.report.export.selection import ChosenPointing, Selection
from sps.report.sheets.drawing import forgiven
from sps.workers import run_all

_MOST_TASKS = 200  # for one beam, since each takes along the beam's raw files and all its pulses
_FIGURES = r"burst_[0-9]+\.(png|pdf)"


class Fits(NamedTuple):
    """The rows of bursts.csv and components.csv."""

    bursts: Table
    components: Table
    is_whole: bool  # No candidate was left out because its raw data are gone.


class _Task(NamedTuple):
    """Some of the bursts of one beam."""

    raw: Observation
    tracks: Table
    clusters: list[Rows]
    names: dict[str, str]  # of the beam and the pointing


@overload
def fit(
    result: Result | Survey,
    sefd: float | None = None,
    *,
    candidates: Collection[int] = (),
    jobs: int | None = None,
    return_components: Literal[False] = False,
) -> Table: ...


@overload
def fit(
    result: Result | Survey,
    sefd: float | None = None,
    *,
    candidates: Collection[int] = (),
    jobs: int | None = None,
    return_components: Literal[True],
) -> tuple[Table, Table]: ...


def fit(
    result: Result | Survey,
    sefd: float | None = None,
    *,
    candidates: Collection[int] = (),
    jobs: int | None = None,
    return_components: bool = False,
) -> Table | tuple[Table, Table]:
    """Fit every burst of the candidates in the raw data. Nothing is written.

    Parameters
    ----------
    result : Result or Survey
        As `search` or `load` returned it.
    sefd : float, optional
        The system equivalent flux density in Jy. Without it, fluences and peak fluxes are NaN.
    candidates : ids, optional
        Whose bursts to fit. By default, those of all.
    jobs : int, optional
        How many processes to use. By default, one for each core.
    return_components : bool
        If true, also return the rows of components.csv.

    Returns
    -------
    structured ndarray
        The rows of bursts.csv, by candidate and time. What is unknown is NaN.

    Raises
    ------
    SpsError
        If there are candidates, but none has raw data.
    """
    if not isinstance(result, Result | Survey):
        raise SpsError(f"{result!r:.60} is not a result: give what `sps.search` or `sps.load` returns")
    _check_sefd(sefd)
    fits = _fit_all(result, Selection(list(candidates)), sefd, replace(result.settings, jobs=jobs).jobs)
    return (fits.bursts, fits.components) if return_components else fits.bursts


def fit_folder(path: Path, sefd: float | None, ids: Collection[int], options: Mapping[str, Any]) -> Fits:
    """Fit the result in a folder, and write beside it. `options` are settings, over those of the search."""
    _check_sefd(sefd)
    load(path)  # A folder that holds no result is refused before it is touched.
    check_mask(options.get("mask"))
    folder = store_of(path).parent.absolute()
    with locked(folder):
        found = load(path)
        suffixes = (
            {"png", options.get("plot_format", found.settings.plot_format)} if options.get("plots", True) else set()
        )
        remove_parts(folder / PLOTS_NAME, _FIGURES)
        earlier = _figures_in(folder)
        selection = Selection(ids, partial(check_again, options=options))
        fits = _fit_all(found, selection, sefd, options.get("jobs"), folder / PLOTS_NAME, suffixes)
        tables = {folder / BURSTS_NAME: fits.bursts, folder / COMPONENTS_NAME: fits.components}
        if fits.is_whole:
            remove(figure for figure, _ in earlier & _figures_in(folder))  # They show fits that the table lacks.
        else:
            for table in filter(Path.exists, tables):
                keep(table, "may have bursts whose raw data are gone, so it is kept as")
        with together():
            for table, rows in tables.items():
                write_table(table, rows.dtype, [rows])
    return fits


def _figures_in(folder: Path) -> set[tuple[Path, int]]:
    """List the figures of bursts, each with the time at which it was written."""
    paths = (folder / PLOTS_NAME).glob("*")
    return {(path, path.lstat().st_mtime_ns) for path in paths if re.fullmatch(_FIGURES, path.name)}


def _check_sefd(sefd: float | None) -> None:
    if sefd is not None and (isinstance(sefd, bool) or not isinstance(sefd, Real) or not 0 < sefd < math.inf):
        raise SpsError(f"the SEFD must be a positive number of Jy, not {sefd!r:.60}")


def _fit_all(
    found: Result | Survey,
    selection: Selection,
    sefd: float | None,
    jobs: int | None,
    plots: Path = Path(),
    suffixes: Collection[str] = (),
) -> Fits:
    tasks: list[_Task] = []
    is_whole = True
    for pointing in selection.pointings(found):
        tasks += _tasks_of(pointing)
        beams = set(pointing.candidates["beam"].tolist())
        is_whole &= not any(has_lost_raw_data(pointing.result, name) for name in beams)
        if pointing.result.spectra:  # To reach another process, they would have to be copied whole.
            jobs = 1
    n_wanted = len(set(selection.ids)) or len(found.candidates)
    n_without = n_wanted - len(
        {each for task in tasks for rows in task.clusters for each in task.tracks["candidate"][rows]}
    )
    if n_without and not tasks:
        raise SpsError("no candidate has raw data, which a fit needs: give them with --raw")
    if n_without and is_whole:
        warn(f"left out, for want of raw data: {n_without} of {n_wanted} candidates")
    elif not is_whole:
        pass_on(
            [Notice("some bursts are left out, since their raw data are gone: give them with --raw", is_failure=True)]
        )

    if suffixes:
        import sps.report.sheets.burst  # noqa: F401 (imported before the workers fork, matplotlib is loaded only once)
    done = run_all(_fit_some, [(task, sefd or math.nan, plots, suffixes) for task in tasks], jobs, "Fitting")
    pairs = sorted((pair for pairs in done for pair in pairs), key=lambda pair: _place_of(pair[0]))
    bursts, components = [burst for burst, _ in pairs], [each for _, components in pairs for each in components]
    return Fits(_table(BURST, bursts), _table(COMPONENT, components), is_whole)


def _tasks_of(pointing: ChosenPointing) -> Iterator[_Task]:
    """Share out the bursts of the chosen candidates, with the ids by which the user knows them."""
    result = pointing.result
    for beam, raw in reopen_raw(result, pointing.candidates, "; its bursts are left out").items():
        tracks = tracks_of(result.pulses[result.pulses["beam"] == beam], raw.header)
        # A candidate's pulses in other beams than its own are copies. They need only be blanked.
        tracks["candidate"][
            ~np.isin(tracks["candidate"], result.candidates["id"][result.candidates["beam"] == beam])
        ] = 0
        clusters = clusters_of(tracks)
        tracks["id"] += pointing.first_pulse
        tracks["candidate"] = [pointing.user_ids.get(number, NO_CANDIDATE) for number in tracks["candidate"].tolist()]
        clusters = [rows for rows in clusters if (tracks["candidate"][rows] != NO_CANDIDATE).any()]
        size = -(-len(clusters) // _MOST_TASKS)
        for first in range(0, len(clusters), max(size, 1)):
            yield _Task(raw, tracks, clusters[first : first + size], {"beam": beam, "pointing": pointing.name})


def _fit_some(
    task: _Task, sefd: float, plots: Path, suffixes: Collection[str]
) -> list[tuple[dict[str, Any], list[dict[str, Any]]]]:
    """Fit and draw some clusters. Returns each burst's row with those of its components."""
    cutter = Cutter(task.raw)
    pairs = []
    for rows in task.clusters:
        for burst in fit_cluster(cutter, task.tracks, rows, sefd):
            if burst.row["candidate"] == NO_CANDIDATE:  # It belongs to a candidate that was not chosen.
                continue
            burst.row.update(task.names)
            pairs.append((burst.row, burst.components))
            if suffixes and burst.fit:
                from sps.report.sheets.burst import save_burst

                with forgiven(f"the burst of pulse {burst.row['pulse']}"):
                    save_burst(burst, sefd, plots / burst_sheet_name(burst.row["pulse"]), "pdf" in suffixes)
    return pairs


def _place_of(row: Mapping[str, Any]) -> tuple[int, str, float]:
    return row["candidate"], row["pointing"], row["time"]


def _table(dtype: np.dtype[np.void], rows: list[dict[str, Any]]) -> Table:
    return table_of(dtype, len(rows), **{name: [row.get(name, math.nan) for row in rows] for name in dtype.names or ()})
