"""The stage that looks for each candidate in the raw data."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from sps.base.result import Result
from sps.base.tables import AcceptedTable, CandidateTable, Rows, Table, with_columns
from sps.confirm.clock import Clock, clock_of, mjd_warning, reported
from sps.confirm.clock_hypotheses import ClockHypothesis, best_hypothesis, difference
from sps.confirm.match_files import RawFinder
from sps.confirm.verdict import ABSENT, NARROW_BAND, SEEN, is_seen, verdict_on
from sps.errors import InputError, SpsError, escape_controls
from sps.io.raw.observation import Observation, open_raw
from sps.notices import warn
from sps.workers import run_all

# The columns that are filled only for a pulse that is seen, and the measurement that each takes.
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
    raws, unsure = _open_beams(result, paths)
    if not raws:
        return result
    measured = _measure_candidates(result, raws, executor)

    pulses = result.pulses.copy()
    verdicts = dict(enumerate(result.candidates["raw_check"].tolist()))
    raw_files = dict(result.raw_files)
    for name, raw in raws.items():
        hypotheses = {row: best for row, best in measured.items() if result.candidates["beam"][row] == name}
        beam_verdicts = {row: verdict_on(best.measured, best.pulses) for row, best in hypotheses.items()}
        if name in unsure and {SEEN, NARROW_BAND}.isdisjoint(beam_verdicts.values()):
            warn(f"{raw.header.path}: not used, as it shows no pulse of {name}; name it with --raw to insist")
        elif hypotheses:
            _fill_beam(pulses, result, name, raw, hypotheses)
            verdicts.update(beam_verdicts)
            raw_files[name] = tuple(map(str, raw.paths))

    candidates = with_columns(_with_mjds(result, pulses), raw_check=list(verdicts.values()))
    checked = replace(result, pulses=pulses, candidates=candidates, raw_files=raw_files)
    return _ranked(checked) if rank else checked


def reopen_raw(result: Result, candidates: CandidateTable, consequence: str = "") -> dict[str, Observation]:
    """Open the raw data in which these candidates' beams were checked. `consequence` ends the warning if any fail."""
    raws = {}
    for name in dict.fromkeys(candidates["beam"].tolist()):
        if name in result.raw_files:
            try:
                raws[name] = open_raw(result.raw_files[name])
            except InputError as error:
                warn(f"{error}{consequence}")
    return raws


def clock_warnings(result: Result) -> list[str]:
    """Say why `mjd` may be off, for each beam that has no raw data to settle it."""
    unchecked = [summary.beam for summary in result.store.summaries if summary.beam.name not in result.raw_files]
    return [escape_controls(text) for text in map(mjd_warning, unchecked) if text]


def _open_beams(result: Result, paths: Iterable[str]) -> tuple[dict[str, Observation], set[str]]:
    """Open the new raw data of each beam that has candidates. Also name the beams whose data may be another's."""
    finder = RawFinder([summary.beam for summary in result.store.summaries], paths)
    raws = {}
    unsure = set()
    unmatched = []
    for name in dict.fromkeys(result.candidates["beam"].tolist()):
        files = finder.find(result.store.summary(name).beam)
        if files is None and name not in result.raw_files:
            unmatched.append(name)
        elif files and tuple(map(str, files.paths)) != result.raw_files.get(name):
            try:
                raws[name] = open_raw(files.paths)
            except InputError as error:
                warn(f"{error}; going on without it")
            if not files.sure:
                unsure.add(name)
    if unmatched and finder.has_files:
        others = f", nor of {len(unmatched) - 1} more with candidates" if len(unmatched) > 1 else ""
        warn(f"no file of --raw is known to be of beam {unmatched[0]}{others}")
    return raws, unsure


def _measure_candidates(
    result: Result, raws: dict[str, Observation], executor: Executor | None
) -> dict[int, ClockHypothesis]:
    """Measure each candidate's brightest pulses, in parallel. The keys are rows of the candidates."""
    tasks = {}
    for name, raw in raws.items():
        summary = result.store.summary(name)
        clock = clock_of(summary.beam).completed_by(raw.header)
        lotaas_plan, end_dm = _possible_mpi_calls(result, name)
        for row in np.flatnonzero(result.candidates["beam"] == name).tolist():
            brightest = result.rows_of(result.candidates[row])[: result.settings.raw_pulses]
            tasks[row] = (raw, clock, reported(result.pulses[brightest], summary.sweep), lotaas_plan, end_dm)
    outcomes = run_all(_measure, list(tasks.values()), result.settings.jobs, "Reading raw data", executor)
    return {row: best for row, best in zip(tasks, outcomes, strict=True) if best}


def _possible_mpi_calls(result: Result, name: str) -> tuple[bool, float]:
    """Tell in which calls mpiprepsubband may have dropped a beam's start, as `best_hypothesis` takes them."""
    beam = result.store.summary(name).beam
    if beam.clustered or result.settings.mpi_block:
        return False, 0.0
    if beam.lotaas_name is not None:
        return True, 0.0
    last = result.store.read(result.store.index(name)).events.trials[-1]
    return False, float(last["dm"] + last["step"])


def _measure(raw: Observation, clock: Clock, pulses: Table, lotaas_plan: bool, end_dm: float) -> ClockHypothesis | None:
    try:
        return best_hypothesis(raw, clock, pulses, lotaas_plan, end_dm)
    except SpsError as error:
        warn(f"{error}; going on without it")
        return None


def _fill_beam(
    pulses: AcceptedTable, result: Result, name: str, raw: Observation, hypotheses: dict[int, ClockHypothesis]
) -> None:
    """Write the times of all a beam's pulses, and the measurements of those that were checked."""
    summary = result.store.summary(name)
    stated = clock_of(summary.beam).completed_by(raw.header)

    def set_times(rows: Rows, clock: Clock) -> None:
        given = reported(pulses[rows], summary.sweep)
        for column in (*_REFINED, "raw_snr"):
            pulses[column][rows] = np.nan
        pulses["mjd"][rows] = clock.mjd(given)
        pulses["raw_time"][rows] = clock.raw_time(raw.header, given)

    # Pulses that tell nothing themselves follow the best-seen candidate, but its delay holds only near its DM.
    best_seen = max(hypotheses.values(), key=lambda best: best.is_clear.sum())
    set_times(np.flatnonzero(pulses["beam"] == name), replace(best_seen.clock, delay=0.0))
    for row, best in hypotheses.items():
        rows = result.rows_of(result.candidates[row])
        if best.is_clear.any():
            set_times(rows, best.clock)
        if best.clock != stated:
            warn(f"{name}: the raw data show that the times {difference(stated, best.clock)}")
        checked = rows[: len(best.pulses)]
        seen = is_seen(best.measured, best.pulses)
        pulses["raw_snr"][checked] = best.measured["snr"].round(2)
        for column, measure in _REFINED.items():
            pulses[column][checked[seen]] = best.measured[measure][seen]
    if all(np.isnan(best.measured["snr"]).all() for best in hypotheses.values()):
        warn(f"{raw.header.path}: the candidates of {name} lie outside these data, or where they are masked")


def _with_mjds(result: Result, pulses: AcceptedTable) -> CandidateTable:
    """Give each candidate the new MJD of the pulse whose time it bears."""
    candidates = result.candidates.copy()
    for row, candidate in enumerate(result.candidates):
        own = pulses[result.rows_of(candidate)]
        candidates["mjd"][row] = own["mjd"][np.argmax(own["time"] == candidate["time"])]
    return candidates


def _ranked(result: Result) -> Result:
    """Put the candidates that failed the check last, and number them all again."""
    candidates = result.candidates
    order = np.lexsort((-candidates["score"], np.isin(candidates["raw_check"], [ABSENT, NARROW_BAND])))
    new_ids = np.zeros(candidates["id"].max() + 1, np.int64)
    new_ids[candidates["id"][order]] = np.arange(1, len(order) + 1)
    return replace(
        result,
        candidates=with_columns(candidates[order], id=new_ids[candidates["id"][order]]),
        pulses=with_columns(result.pulses, candidate=new_ids[result.pulses["candidate"]]),
    )
