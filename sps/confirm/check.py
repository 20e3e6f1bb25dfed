"""The stage that looks for each candidate in the raw data."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from sps.base.result import Result
from sps.base.tables import Table, with_columns
from sps.confirm.clock import Clock, clock_of, doubt_about, reported
from sps.confirm.clock_trials import Doubts, Reading, difference, is_clear, read_with, settle
from sps.confirm.match_files import RawFinder
from sps.confirm.verdict import ABSENT, NARROW_BAND, SEEN, is_seen, verdict_on
from sps.errors import InputError, SpsError, escape_controls
from sps.io.raw.observation import Observation, open_raw
from sps.notices import warn
from sps.workers import run_all

_REFINED = {
    "raw_time": "time",
    "raw_dm": "dm",
    "raw_width": "width",
    "modulation": "modulation",
    "band_share": "band_share",
}


def check_raw(result: Result, paths: Iterable[str] = (), executor: Executor | None = None, rank: bool = True) -> Result:
    """Check the candidates in the raw data at `paths`, or else beside their events. Trouble becomes a warning.

    Candidates that fail go last, which renumbers them, unless `rank` is false. A beam that was already checked in
    the same files, or for which there are none now, stays as it is.
    """
    opened = _open_beams(result, tuple(paths))
    tasks = {row: task for name, (raw, _) in opened.items() for row, task in _tasks(result, name, raw).items()}
    looks = run_all(_look, list(tasks.values()), result.settings.jobs, "Reading raw data", executor)
    outcomes = dict(zip(tasks, looks, strict=True))

    pulses, verdicts = result.pulses.copy() if opened else result.pulses, result.candidates["raw_check"].tolist()
    files = dict(result.raw_files)
    for name, (raw, sure) in opened.items():
        own = {row: outcome for row, outcome in outcomes.items() if result.candidates["beam"][row] == name}
        readings = {row: outcome for row, outcome in own.items() if isinstance(outcome, Reading)}
        judged = {row: verdict_on(each.measured, each.pulses) for row, each in readings.items()}
        if not sure and not {SEEN, NARROW_BAND} & set(judged.values()):
            warn(f"{raw.header.path}: not used, as it shows no pulse of {name}; name it with --raw to insist")
        elif readings:
            files[name] = tuple(map(str, raw.paths))
            _fill_beam(pulses, result, name, raw, readings)
            verdicts = [judged.get(row, verdict) for row, verdict in enumerate(verdicts)]
    checked = replace(result, pulses=pulses, candidates=_updated(result, pulses, verdicts), raw_files=files)
    return _ranked(checked) if rank and opened else checked


def open_beam(result: Result, name: str) -> Observation | None:
    """The raw data in which a beam was checked, if any. Raises InputError if they have gone since."""
    return open_raw(result.raw_files[name]) if name in result.raw_files else None


def clock_warnings(result: Result) -> list[str]:
    """Why `mjd` may be off. This holds only for as long as a beam has no raw data."""
    unchecked = [summary.beam for summary in result.store.summaries if summary.beam.name not in result.raw_files]
    return [escape_controls(text) for beam in unchecked if (text := doubt_about(beam))]


def _open_beams(result: Result, paths: tuple[str, ...]) -> dict[str, tuple[Observation, bool]]:
    """The raw data of the beams that have candidates, and whether they are surely theirs."""
    finder = RawFinder([summary.beam for summary in result.store.summaries], paths)
    opened, without = {}, []
    for name in dict.fromkeys(result.candidates["beam"].tolist()):
        if (match := finder.find(result.store.summary(name).beam)) is None:
            without += [] if name in result.raw_files else [name]
        elif tuple(map(str, match.paths)) != result.raw_files.get(name):
            try:
                opened[name] = open_raw(match.paths), match.sure
            except InputError as error:
                warn(f"{error}; going on without it")
    if without and finder.has_files:
        others = f", nor of {len(without) - 1} more with candidates" * (len(without) > 1)
        warn(f"no file of --raw is known to be of beam {without[0]}{others}")
    return opened


def _brightest(result: Result, candidate: Table) -> Table:
    return result.rows_of(candidate)[: result.settings.raw_pulses]


def _tasks(result: Result, name: str, raw: Observation) -> dict[int, tuple[Observation, Clock, Table, Doubts]]:
    """The arguments of `_look` for each candidate of a beam, by its row."""
    summary = result.store.summary(name)
    beam = summary.beam
    may_lack_start = not (beam.clustered or result.settings.mpi_block)
    by_plan = may_lack_start and beam.lotaas_name is not None
    end_dm = 0.0
    if may_lack_start and not by_plan:
        last = result.store.read(result.store.index(name)).events.trials[-1]
        end_dm = float(last["dm"] + last["step"])
    clock = clock_of(beam).completed_by(raw.header)
    return {
        row: (
            raw,
            clock,
            reported(result.pulses[_brightest(result, candidate)], summary.sweep),
            Doubts(by_plan, end_dm),
        )
        for row, candidate in enumerate(result.candidates)
        if candidate["beam"] == name
    }


def _look(raw: Observation, clock: Clock, pulses: Table, doubts: Doubts) -> Reading | None:
    try:
        return settle(raw, read_with(raw, clock, pulses), doubts)
    except SpsError as error:
        warn(f"{error}; going on without it")
        return None


def _fill_beam(pulses: Table, result: Result, name: str, raw: Observation, readings: dict[int, Reading]) -> None:
    """Write the times of all a beam's pulses, and the measurements of those that were checked."""
    summary = result.store.summary(name)
    stated = clock_of(summary.beam).completed_by(raw.header)

    def place(rows: Table, clock: Clock) -> None:
        given = reported(pulses[rows], summary.sweep)
        for column in (*_REFINED, "raw_snr"):
            pulses[column][rows] = np.nan
        pulses["mjd"][rows], pulses["raw_time"][rows] = clock.mjd(given), clock.raw_time(raw.header, given)

    # Pulses that tell nothing themselves follow the best-seen candidate, but its delay holds only near its DM.
    leader = max(readings.values(), key=lambda reading: is_clear(reading).sum())
    place(np.flatnonzero(pulses["beam"] == name), replace(leader.clock, delay=0.0))
    for row, reading in readings.items():
        candidate = result.candidates[row]
        if is_clear(reading).any():
            place(result.rows_of(candidate), reading.clock)
        if reading.clock != stated:
            warn(f"{name}: the raw data show that the times {difference(stated, reading.clock)}")
        rows, seen = _brightest(result, candidate), is_seen(reading.measured, reading.pulses)
        pulses["raw_snr"][rows] = reading.measured["snr"].round(2)
        for column, measure in _REFINED.items():
            pulses[column][rows[seen]] = reading.measured[measure][seen]
    if all(np.isnan(reading.measured["snr"]).all() for reading in readings.values()):
        warn(f"{raw.header.path}: the candidates of {name} lie outside these data, or where they are masked")


def _updated(result: Result, pulses: Table, verdicts: list[str]) -> Table:
    mjd = result.candidates["mjd"].copy()
    if pulses is not result.pulses:
        for row, candidate in enumerate(result.candidates):
            rows = result.rows_of(candidate)
            mjd[row] = pulses["mjd"][rows[np.argmax(pulses["time"][rows] == candidate["time"])]]
    return with_columns(result.candidates, mjd=mjd, raw_check=verdicts)


def _ranked(result: Result) -> Result:
    candidates = result.candidates
    order = np.lexsort((-candidates["score"], np.isin(candidates["raw_check"], [ABSENT, NARROW_BAND])))
    new_ids = np.zeros(candidates["id"].max() + 1, np.int64)
    new_ids[candidates["id"][order]] = np.arange(1, len(order) + 1)
    return replace(
        result,
        candidates=with_columns(candidates[order], id=new_ids[candidates["id"][order]]),
        pulses=with_columns(result.pulses, candidate=new_ids[result.pulses["candidate"]]),
    )
