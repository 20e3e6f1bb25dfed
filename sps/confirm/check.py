"""The stage that looks for each candidate in the raw data."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.result import Result
from sps.base.tables import (
    BARYCENTRIC,
    TOPOCENTRIC,
    AcceptedTable,
    CandidateTable,
    Kind,
    Record,
    Rows,
    as_printed,
    with_columns,
)
from sps.confirm.clock import Clock, at_site, clock_of, may_be_of_first_lotaas_pipeline, mjd_warning, reported
from sps.confirm.clock_hypotheses import ClockHypothesis, difference
from sps.confirm.looking import Target, is_hidden_by_mask, look, settle_reading
from sps.confirm.opening import open_beam, open_unchecked, with_checked_files
from sps.confirm.readings import bands_disagree, reading_used
from sps.confirm.sites import check_site
from sps.confirm.verdict import NARROW_BAND, SEEN, UNKNOWN, is_certain, is_narrow, is_seen, verdict_on
from sps.errors import InputError, escape_controls
from sps.group.triggers import fits_of
from sps.io.raw.observation import Observation
from sps.notices import collecting, warn
from sps.physics import SECONDS_PER_DAY
from sps.sift.sources.ranking import rank_candidates
from sps.workers import run_all

# The columns that are filled only for a pulse that is seen, and the measurement that each takes.
_REFINED = {
    "raw_time": "time",
    "raw_dm": "dm",
    "raw_width": "width",
    "modulation": "modulation",
    "band_share": "band_share",
}
_LABELS = np.array([kind.label for kind in Kind])


def check_raw(result: Result, paths: Iterable[str] = (), executor: Executor | None = None, rank: bool = True) -> Result:
    """Check the candidates in the raw data at `paths`, or else beside their events. Trouble becomes a warning.

    The candidates are ranked again, which renumbers them, unless `rank` is false. A beam that was already checked
    keeps its files unless `paths` has others for it, and stays as it is unless they, its mask or its channels change.
    """
    check_site(result.settings.site)
    result = _timed_at_site(result)
    raws, unsure = open_unchecked(result, paths)
    result, fitted = _with_own_fits(result, {name: raw for name, raw in raws.items() if name not in unsure})
    raws = {name: raw for name, raw in raws.items() if name not in fitted}
    if fitted and not raws:
        return rank_candidates(result, renumber=rank)
    if not raws:
        return result
    raws, measured = _measure_candidates(result, raws, executor)

    pulses = with_columns(result.pulses, kind=result.pulses["kind"].astype(_LABELS.dtype))
    verdicts = dict(enumerate(result.candidates["raw_check"].tolist()))
    used_raws: dict[str, Observation] = {}
    used: dict[int, ClockHypothesis] = {}
    for name, raw in raws.items():
        hypotheses = {row: best for row, best in measured.items() if result.candidates["beam"][row] == name}
        beam_verdicts = {row: _verdict(result, raw, best) for row, best in hypotheses.items()}
        if name in unsure and not any(
            best.is_clear.any() or beam_verdicts[row] == SEEN for row, best in hypotheses.items()
        ):
            warn(f"{raw.header.path}: not used, as it shows no pulse of {name}, and may be of another beam or time")
        elif hypotheses:
            _fill_beam(pulses, result, name, raw, hypotheses)
            _warn_of_reading(_beam(result, name), raw)
            verdicts.update(beam_verdicts)
            used |= hypotheses
            used_raws[name] = raw

    frames = result.candidates["period_frame"].tolist()
    for row, best in used.items():
        if np.isfinite(result.candidates["period"][row]) and best.is_clear.any():
            frames[row] = BARYCENTRIC if best.clock.barycentred or best.clock.recorded_at_barycentre else TOPOCENTRIC
    candidates = with_columns(result.candidates, raw_check=list(verdicts.values()), period_frame=frames)
    for row, best in used.items():
        _fill_candidate(candidates[row], pulses[result.rows_of(candidates[row])], best, raws[candidates["beam"][row]])
    checked = with_checked_files(replace(result, pulses=pulses, candidates=candidates), used_raws)
    return rank_candidates(checked, renumber=rank)


def reopen_raw(result: Result, candidates: CandidateTable, consequence: str = "") -> dict[str, Observation]:
    """Open these candidates' raw data as the check read them. `consequence` ends the warning if any fail."""
    raws = {}
    for name in dict.fromkeys(candidates["beam"].tolist()):
        if name in result.raw_files:
            try:
                with collecting():  # the check has said it all
                    raw = open_beam(result, name, result.raw_files[name])
                raws[name] = reading_used(raw, _beam(result, name), result.pulses[result.pulses["beam"] == name])
            except InputError as error:
                warn(f"{error}{consequence}")
    return raws


def clock_warnings(result: Result) -> list[str]:
    """Say why `mjd` may be off, for each beam that has no raw data to settle it."""
    unchecked = [_beam(result, name) for name in result.beams if name not in result.raw_files]
    texts = [escape_controls(text) for text in map(mjd_warning, unchecked) if text]
    # One beam speaks for the pointing, whose beams were all searched alike.
    names = set(result.candidates["beam"].tolist())
    beam = next((beam for beam in unchecked if beam.name in names and beam.lotaas_name), None)
    if beam and not result.settings.mpi_block:
        trials = result.store.read(result.store.index(beam.name)).events.trials
        if may_be_of_first_lotaas_pipeline(beam, trials):
            texts.append(
                "these are the DM trials of the first LOTAAS pipeline, whose times are up to 59 s early: "
                f"if it made them, search with --mpi-block {lotaas.READ_BLOCK}, or give --raw"
            )
    return texts


def _beam(result: Result, name: str) -> Beam:
    return at_site(result.store.summary(name).beam, result.settings.site)


def _timed_at_site(result: Result) -> Result:
    """Work out the MJDs again from the user's site, in the beams that no raw data have timed."""
    if not result.settings.site:
        return result
    pulses, candidates = result.pulses.copy(), result.candidates.copy()
    for name in set(pulses["beam"].tolist()) - set(result.raw_files):
        rows = pulses["beam"] == name
        pulses["mjd"][rows] = clock_of(_beam(result, name)).mjd(
            reported(pulses[rows], result.store.summary(name).sweep)
        )
    for candidate in candidates:
        if candidate["beam"] not in result.raw_files:
            candidate["mjd"] = _mjd_of(candidate, pulses[result.rows_of(candidate)])
    return replace(result, pulses=pulses, candidates=candidates)


def _with_own_fits(result: Result, raws: dict[str, Observation]) -> tuple[Result, set[str]]:
    """Fill the columns of the pulses that our own search fitted. Also name the beams that need no more than that."""
    is_new = (result.pulses["kind"] != "") & np.isnan(result.pulses["raw_snr"])
    names = [name for name in {*result.pulses["beam"][is_new].tolist(), *raws} if _beam(result, name).from_raw]
    if not names:
        return result, set()
    pulses, verdicts = result.pulses.copy(), result.candidates["raw_check"].tolist()
    done = set()
    for name in names:
        summary, beam = result.store.summary(name), result.store.read(result.store.index(name))
        if beam.events.fits is None or not len(beam.events.fits):
            continue
        rows = np.flatnonzero(pulses["beam"] == name)
        clock, given = clock_of(_beam(result, name)), reported(pulses[rows], summary.sweep)
        if name in raws:
            clock = clock.completed_by(raws[name].header)
            pulses["mjd"][rows] = clock.mjd(given)
        pulses["raw_time"][rows] = clock.raw_time(raws[name].header, given) if name in raws else given["time"]
        places = fits_of(beam.pulses[pulses["id"][rows] - summary.first_pulse], beam.events)
        fits = beam.events.fits[places]
        is_fitted = (places >= 0) & ~np.isin(fits["kind"], (Kind.WING, Kind.NOISE))
        rows, fits = rows[is_fitted], fits[is_fitted]
        pulses["raw_snr"][rows], pulses["raw_dm"][rows] = fits["snr"].astype(float).round(2), fits["dm"]
        for column in ("raw_width", "modulation", "band_share"):
            pulses[column][rows] = as_printed(fits[_REFINED[column]])
        own = np.flatnonzero(result.candidates["beam"] == name).tolist()
        brightest = [result.rows_of(result.candidates[row])[0] for row in own]
        if np.isin(brightest, rows).all():
            done.add(name)
            for row, first in zip(own, brightest, strict=True):
                verdicts[row] = NARROW_BAND if first in rows[is_narrow(fits)] else SEEN
    candidates = with_columns(result.candidates, raw_check=verdicts)
    for candidate in candidates:
        if candidate["beam"] in done:
            candidate["mjd"] = _mjd_of(candidate, pulses[result.rows_of(candidate)])
    result = replace(result, pulses=pulses, candidates=candidates)
    return with_checked_files(result, {name: raws[name] for name in done & raws.keys()}), done


def _measure_candidates(
    result: Result, raws: dict[str, Observation], executor: Executor | None
) -> tuple[dict[str, Observation], dict[int, ClockHypothesis]]:
    """Measure each candidate's brightest pulses, in parallel. Returns the data as read, and hypotheses by row."""
    targets = {name: _targets(result, name, raw) for name, raw in raws.items()}

    def run(names: Iterable[str]) -> dict[int, ClockHypothesis]:
        tasks = {row: (raws[name], target) for name in names for row, target in targets[name].items()}
        outcomes = run_all(look, list(tasks.values()), result.settings.jobs, "Reading raw data", executor)
        return {row: best for row, best in zip(tasks, outcomes, strict=True) if best}

    measured = run(raws)
    # Our own search found its pulses in the files as they are now read, so no other reading can be the right one.
    doubted = [name for name in raws if not _beam(result, name).from_raw]
    tasks = [
        (raws[name], _beam(result, name).inf, [measured[row] for row in targets[name] if row in measured])
        for name in doubted
    ]
    readings = run_all(settle_reading, tasks, result.settings.jobs, "Testing the raw headers", executor)
    changed = {name: reading for name, reading in zip(doubted, readings, strict=True) if reading}
    if changed:
        raws = raws | changed
        measured |= run(changed)
    return raws, measured


def _targets(result: Result, name: str, raw: Observation) -> dict[int, Target]:
    """What to look for in a beam, by row of the candidates."""
    searched = result.store.read(result.store.index(name))
    targets = {}
    for row in np.flatnonzero(result.candidates["beam"] == name).tolist():
        candidate = result.candidates[row]
        brightest = result.rows_of(candidate)[: result.settings.raw_pulses]
        pulses = reported(result.pulses[brightest], result.store.summary(name).sweep)
        for column in ("freq_low", "freq_high"):
            pulses[column][np.isnan(pulses[column])] = candidate[column]
        pulses["dm_flag"] = bool(candidate["dm_flag"])
        targets[row] = Target.of(searched, raw, pulses, result.settings)
    return targets


def _verdict(result: Result, raw: Observation, best: ClockHypothesis) -> str:
    """A mask that nobody asked for cannot count against a candidate: rfifind masks bright bursts too."""
    verdict = verdict_on(best.measured, best.pulses)
    if verdict != SEEN and raw.mask and not result.settings.mask and is_hidden_by_mask(raw, best):
        warn(f"{raw.mask.path}: hides a pulse at DM {best.pulses['dm'][0]:g}: try --mask none")
        return UNKNOWN
    return verdict


def _warn_of_reading(beam: Beam, raw: Observation) -> None:
    stated = raw.parts[0][1].header
    if beam.inf.band and bands_disagree(beam.inf, stated):
        own, events = (f"{band.low:g}-{band.high:g} MHz" for band in (stated.band, beam.inf.band))
        warn(f"{stated.path}: its band is {own}, but the events of {beam.name} were taken to have {events}")
    if raw.overruled and not beam.from_raw:  # whose search has said so
        warn(f"{stated.path}: the data show that it must be read with {' and '.join(raw.overruled)}")


def _fill_beam(
    pulses: AcceptedTable, result: Result, name: str, raw: Observation, hypotheses: dict[int, ClockHypothesis]
) -> None:
    """Write the times of all a beam's pulses, and the measurements of those that were checked."""
    summary = result.store.summary(name)
    stated = clock_of(_beam(result, name)).completed_by(raw.header)

    def set_times(rows: Rows, clock: Clock) -> None:
        given = reported(pulses[rows], summary.sweep)
        for column in (*_REFINED, "raw_snr"):
            pulses[column][rows] = np.nan
        if not summary.beam.from_raw:
            pulses["kind"][rows] = ""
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
        if not summary.beam.from_raw:  # whose search gave the kinds
            pulses["kind"][checked] = _LABELS[best.measured["kind"]]
        for column, measure in _REFINED.items():
            pulses[column][checked[seen]] = best.measured[measure][seen]
    if all(np.isnan(best.measured["snr"]).all() for best in hypotheses.values()):
        advice = f" (by {raw.mask.path.name}; see --mask)" if raw.mask else ""
        warn(f"{raw.header.path}: the candidates of {name} lie outside these data, or where they are masked{advice}")


def _mjd_of(candidate: Record, own: AcceptedTable) -> float:
    """The MJD of the pulse whose time a candidate bears."""
    return float(own["mjd"][np.argmax(own["time"] == candidate["time"])])


def _fill_candidate(candidate: Record, own: AcceptedTable, best: ClockHypothesis, raw: Observation) -> None:
    """Give a candidate its new MJD and, if its DM was in doubt, the DM that the raw data show."""
    candidate["mjd"] = _mjd_of(candidate, own)
    measured = best.measured
    usable = is_certain(measured) & np.isfinite(measured["dm_error"])
    if not (candidate["dm_flag"] and candidate["raw_check"] == SEEN and usable.any()):
        return
    brightest = measured[usable][measured["snr"][usable].argmax()]
    candidate["dm"] = round(brightest["dm"] / best.clock.raw_dm(np.ones(1))[0], 4)
    candidate["dm_error"] = float(f"{np.hypot(brightest['dm_error'], brightest['dm_bias']):.3g}")
    # The time in the top channel moves with the DM.
    row = int(np.argmax(own["time"] == candidate["time"]))
    if row < len(measured) and usable[row]:
        reported_time = best.clock.raw_time(raw.header, best.pulses)[row]
        candidate["mjd"] += (measured["time"][row] - reported_time) / SECONDS_PER_DAY
