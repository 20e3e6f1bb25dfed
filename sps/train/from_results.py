"""Examples from searched beams: by a person's labels, by a known pulsar or injected bursts, or as holding no source."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from sps.base.result import BeamResult, Result
from sps.base.tables import CandidateTable, Floats, Kind, Mask, PulseTable, Rejection, Rows, Table
from sps.errors import InputError, SpsError
from sps.io.files.delimited import escape_formula
from sps.io.results.injections import INJECTIONS_NAME, read_injections, round_folder
from sps.io.results.loading import load
from sps.notices import warn
from sps.physics import bow_tie_reach
from sps.simulate import Instrument
from sps.simulate.boxcar import DEFAULT_WIDEST
from sps.simulate.population import at_burst, could_make, is_dispersed, near_burst, on_track
from sps.train.examples import Examples

_CUTS = (Rejection.FEW_EVENTS, Rejection.LOW_SNR, Rejection.LOW_DM, Rejection.RIVAL, Rejection.OUT_OF_RANGE)

# These are sizes.
_MOST_RFI = 30_000  # pulses from one pointing of source-free beams
_MOST_RFI_OF_A_BEAM = 2000  # pulses from one beam with injected bursts
_MOST_PERIODS = 4001  # trial periods for a known pulsar
_MOST_NAMED = 5  # candidates in one warning

# A known pulsar's pulses are picked by their DM and their phase.
_PERIOD_SLACK = 2e-4  # Physics: the period may be off by twice the Earth's Doppler shift.
_PHASE_SLACK = 0.001  # of a turn, as in the paper. The pulses' width is added to it.
# The rest are tuned. Looser limits give more examples, and more of them wrongly labelled.
_AT_DM = 2.0  # natural units, within which a pulse may be the pulsar's
_OFF_DM = 8.0  # natural units, beyond which it is not
_SLACK_FACTORS = (1, 3, 9)  # Each is tried, since single pulses wander over a profile that may be many of them wide.
_WIDEST_SLACK = 0.2  # of a turn
_FEWEST_ON_TIME = 3  # pulses
_MOST_CHANCE = 0.01  # that pulses with no such period pass for the pulsar's


def examples_from_labels(names: Sequence[str], labelled: Iterable[tuple[Result, Rows, Mask]]) -> Examples:
    """Measure the labelled pulses of several pointings. Those of clustered lists are left out, unless that is all."""
    parts = []
    n_clustered = 0
    for result, ids, is_source in labelled:
        has_shape = np.ones(len(ids), bool)
        for summary in result.store.summaries:
            if summary.beam.clustered:
                has_shape &= (ids < summary.first_pulse) | (ids >= summary.first_pulse + summary.n_pulses)
        n_clustered += int((~has_shape).sum())
        if has_shape.any():
            parts.append(_measure_by_id(names, result, ids[has_shape], is_source[has_shape]))
    if n_clustered and not parts:
        raise SpsError("the labelled pulses came already clustered, so they have no shape to learn from")
    if n_clustered:
        warn(f"labelled pulses that came already clustered have no shape to learn from. Left out: {n_clustered:,}")
    return Examples.join(parts, len(names))


def interference_examples(names: Sequence[str], result: Result, rng: np.random.Generator) -> Examples:
    """Take as RFI every pulse that passes the cuts, or a random sample if there are a great many."""
    looks_real = np.isfinite(result.candidates["period"]) | (result.candidates["known_source"] != "")
    doubtful = result.candidates[looks_real]
    _warn_of(doubtful, "taken as RFI, though periodic or in the catalogue", "leave out any real one")
    parts = []
    for searched, rows in _beams_with_cuts(result):
        rows = np.sort(rng.permutation(rows)[: _MOST_RFI // len(result.beams) + 1])
        parts.append(Examples.measure(names, searched.events, searched.pulses, rows, np.zeros(len(rows), bool)))
    return Examples.join(parts, len(names))


def pulsar_examples(names: Sequence[str], results: Sequence[Result], dm: float, period: float) -> Examples:
    """Label as a source's the pulses at a pulsar's DM and phase, and as RFI those clear of every candidate."""
    parts = [part for result in results for part in _pulsar_beams(names, result, dm, period)]
    if not parts:
        raise SpsError(
            f"no beam has {_FEWEST_ON_TIME} pulses at DM {dm:g} that keep to a period of {period:g} s: "
            f"it must be right to 1 part in {1 / _PERIOD_SLACK:.0f}, or else use --labels"
        )
    return Examples.join(parts, len(names))


def injection_examples(names: Sequence[str], folder: Path, rng: np.random.Generator) -> Examples:
    """Take a folder of `sps inject`. Its bursts are sources; the rest is RFI, unless it may be a real candidate's."""
    injections = read_injections(folder)
    parts = []
    for number in np.unique(injections["round"]).tolist():
        unseen = injections[injections["round"] == number]
        for result in load(round_folder(folder, number)).pointings.values():
            for summary in result.store.summaries:
                in_beam = unseen["beam"] == escape_formula(summary.beam.name)
                bursts, unseen = unseen[in_beam], unseen[~in_beam]
                if len(bursts):
                    beam = result.read_beam(summary.beam.name)
                    listed = result.pulses[(result.pulses["beam"] == beam.beam.name) & (result.pulses["candidate"] > 0)]
                    spared = _may_be_real(beam, bursts, listed["id"] - summary.first_pulse)
                    parts.append(burst_examples(names, beam, bursts, rng, spared))
        if len(unseen):
            raise InputError(folder / INJECTIONS_NAME, f"the search beside it has no beam {unseen['beam'][0]}")
    return Examples.join(parts, len(names))


def burst_examples(
    names: Sequence[str], beam: BeamResult, bursts: Table, rng: np.random.Generator, spared: Mask | None = None
) -> Examples:
    """Label a beam's pulses: each burst's brightest is a source, and what is near no burst, nor `spared`, is not."""
    band = beam.beam.inf.band
    assert band
    rows = scored_rows(beam.pulses)
    pulses = beam.pulses[rows]
    is_source = np.zeros(len(rows), bool)
    is_rfi = np.ones(len(rows), bool) if spared is None else ~spared[rows]
    for burst in bursts:
        is_rfi &= ~near_burst(burst, pulses, band, pulses["dm_step"])
        matches = np.flatnonzero(at_burst(burst, pulses, band, pulses["dm_step"]) & could_make(burst, pulses))
        # To teach a burst that looks like a spark would only let sparks in.
        if len(matches) and is_dispersed(burst, band):
            is_source[matches[pulses["snr"][matches].argmax()]] = True
    surplus = rng.permutation(np.flatnonzero(is_rfi))[_MOST_RFI_OF_A_BEAM:]
    is_rfi[surplus] = False
    known = is_source | is_rfi
    return Examples.measure(names, beam.events, beam.pulses, rows[known], is_source[known])


def scored_rows(pulses: PulseTable) -> Rows:
    """Find the pulses that a model gets to see: those that pass the cuts, and that no fit has explained away."""
    kind = Kind.BURST if pulses["kind"].any() else Kind.NONE
    return np.flatnonzero(~np.isin(pulses["rejection"], _CUTS) & (pulses["kind"] == kind))


def instrument_of(result: Result) -> Instrument:
    """Infer the band, DM plan and boxcars of a search from its beam with the most events."""
    fullest = max(result.store.summaries, key=lambda summary: summary.n_events)
    searched = _read_unclustered(result, fullest.beam.name)
    events = searched.events
    band = searched.beam.inf.band
    if band is None or len(events.trials) < 2:
        raise SpsError(f"{searched.beam.name}: to simulate its pulses takes events and a band: give --band LO HI")
    sample_times = np.nan_to_num(events.trials["sample_time"], nan=events.table["width"].min())
    # Trials that share a sample time share their boxcars, of which the widest event shows the widest.
    samplings, sampling_of = np.unique(np.round(np.log2(sample_times), 1), return_inverse=True)
    widest = np.zeros(len(samplings))
    np.maximum.at(widest, events.spread(sampling_of), events.table["width"])
    widest = np.maximum(widest[sampling_of], DEFAULT_WIDEST * sample_times)
    # The faintest event lies just above the search's threshold.
    threshold = float(np.clip(np.floor(10 * events.table["snr"].min()) / 10, 4, 20))
    dms = events.trials["dm"]
    kept = dms >= 0
    n_channels = searched.beam.inf.n_channels
    return Instrument.from_trials(band, dms[kept], sample_times[kept], widest[kept], n_channels, threshold)


def _measure_by_id(names: Sequence[str], result: Result, ids: Rows, is_source: Mask) -> Examples:
    """Measure the pulses of these ids, whether they were accepted or not."""
    parts = []
    for summary in result.store.summaries:
        rows = ids - summary.first_pulse
        in_beam = (rows >= 0) & (rows < summary.n_pulses)
        if in_beam.any():
            searched = _read_unclustered(result, summary.beam.name)
            parts.append(Examples.measure(names, searched.events, searched.pulses, rows[in_beam], is_source[in_beam]))
    return Examples.join(parts, len(names))


def _beams_with_cuts(result: Result) -> Iterator[tuple[BeamResult, Rows]]:
    """Give each beam, and the rows of its pulses that pass the cuts."""
    for name in result.beams:
        searched = _read_unclustered(result, name)
        yield searched, scored_rows(searched.pulses)


def _read_unclustered(result: Result, name: str) -> BeamResult:
    searched = result.read_beam(name)
    if searched.beam.clustered:
        raise SpsError(f"beam {name}: its rows came already clustered, so they have no shape to learn from")
    return searched


def _pulsar_beams(names: Sequence[str], result: Result, dm: float, period: float) -> Iterator[Examples]:
    """Give the examples of each beam in which a known pulsar was seen."""
    spared: set[int] = set()  # the ids of the other candidates in those beams
    for searched, rows in _beams_with_cuts(result):
        pulses = searched.pulses[rows]
        sweep = searched.events.sweep
        at_dm = _units_from(pulses, dm) < _AT_DM
        is_source = at_dm.copy()
        is_source[at_dm] = _on_time(pulses[at_dm], period)
        if not is_source.any():
            continue
        is_rfi = _clear_of(pulses, dm, pulses["aligned"][at_dm], period, sweep)
        # Nobody has said that the beam's other candidates are false, and one real source would teach the loss of many.
        accepted = result.pulses[result.pulses["beam"] == searched.beam.name]
        for other in result.candidates[np.isin(result.candidates["id"], accepted["candidate"])]:
            times = accepted["aligned"][accepted["candidate"] == other["id"]]
            is_the_pulsar = np.isin(times, pulses["aligned"][is_source]).any()
            if not is_the_pulsar:
                spacing = np.ptp(pulses["aligned"]) / len(times)
                is_rfi &= _clear_of(pulses, other["dm"], times, spacing, sweep)
                spared.add(other["id"])
        known = is_source | is_rfi
        yield Examples.measure(names, searched.events, searched.pulses, rows[known], is_source[known])
    others = result.candidates[np.isin(result.candidates["id"], list(spared))]
    _warn_of(others, "not learnt from, as they may be other sources", "--labels can say what they are")


def _warn_of(candidates: CandidateTable, what: str, advice: str) -> None:
    if len(candidates):
        named = ", ".join(f"DM {dm:.1f} in {beam}" for dm, beam in candidates[["dm", "beam"]][:_MOST_NAMED].tolist())
        more = ", ..." if len(candidates) > _MOST_NAMED else ""
        warn(f"candidates {what} ({named}{more}): {advice}")


def _units_from(pulses: PulseTable, dm: float) -> Floats:
    """Measure how far each pulse is from a DM, less one trial, in its natural units."""
    return np.asarray((abs(pulses["dm"] - dm) - pulses["dm_step"]) / pulses["dm_unit"])


def _clear_of(pulses: PulseTable, dm: float, times: Floats, spacing: float, sweep: float) -> Mask:
    """Tell which pulses are neither at a source's DM nor in the wings of its pulses, some `spacing` seconds apart."""
    reach = bow_tie_reach(pulses["dm"] - dm, sweep, pulses["width"])
    first, last = np.searchsorted(np.sort(times), [pulses["aligned"] - reach, pulses["aligned"] + reach])
    # Far enough from the DM, the wings of successive pulses overlap, and are too faint to matter.
    in_wings = (first < last) & (reach <= spacing / 2)
    return np.asarray((_units_from(pulses, dm) > _OFF_DM) & ~in_wings)


def _on_time(pulses: PulseTable, period: float) -> Mask:
    """Tell which pulses share one phase beyond chance, at a period within the Doppler shift of this one."""
    if len(pulses) < _FEWEST_ON_TIME:
        return np.zeros(len(pulses), bool)
    times = pulses["aligned"] - pulses["aligned"].mean()
    least_slack = _PHASE_SLACK + 1.5 * float(np.median(pulses["width"])) / period
    slacks = {min(least_slack * factor, _WIDEST_SLACK) for factor in _SLACK_FACTORS}
    slacks.add(min(least_slack, _WIDEST_SLACK / 2))  # so that even wide pulses are tried in a narrow window
    windows = [_fullest_window(times, period, slack) for slack in sorted(slacks)]
    log_chance, best = min(windows, key=lambda window: window[0])
    significant = best.sum() >= _FEWEST_ON_TIME and log_chance < math.log(_MOST_CHANCE / len(slacks))
    return best & significant


def _fullest_window(times: Floats, period: float, slack: float) -> tuple[float, Mask]:
    """Find the most times within `slack` turns of one phase. Return the log of the chance of as many, and which."""
    # Trial periods are so close that phases drift by half the slack between them. An odd number has the given one.
    n_periods = min(int(4 * _PERIOD_SLACK * np.ptp(times) / period / slack) | 1, _MOST_PERIODS)
    shifts = (np.arange(n_periods) - n_periods // 2) * 2 * _PERIOD_SLACK / n_periods
    best = np.zeros(len(times), bool)
    for shift in shifts[np.argsort(abs(shifts), kind="stable")]:
        phases = times / (period * (1 + shift)) % 1
        ordered = np.sort(phases)
        counts = np.searchsorted(np.append(ordered, ordered + 1), ordered + 2 * slack) - np.arange(len(times))
        if counts.max() > best.sum():
            best = (phases - ordered[counts.argmax()]) % 1 < 2 * slack
    # Any of the times, at any of the periods, may open the window. Chernoff's bound gives the chance that so many of
    # the rest fall in it.
    rest = len(times) - 1
    inside = int(best.sum()) - 1
    log_chance = math.log(n_periods * len(times))
    if inside > 2 * slack * rest:
        shares = ((inside, 2 * slack), (rest - inside, 1 - 2 * slack))
        log_chance -= sum(count * math.log(count / (rest * share)) for count, share in shares if count)
    return log_chance, best


def _may_be_real(beam: BeamResult, bursts: Table, listed: Rows) -> Mask:
    """Tell which of a beam's pulses may be a real source's.

    `listed` are the rows of the pulses that are in candidates. Any of those that no injected burst explains may be
    real, and so may every pulse at its DM.
    """
    band = beam.beam.inf.band
    assert band
    others = beam.pulses[listed]
    for burst in bursts:
        others = others[~(on_track(burst, others, band) & could_make(burst, others))]
    spared = np.zeros(len(beam.pulses), bool)
    for other in others:
        spared |= abs(beam.pulses["dm"] - other["dm"]) <= 2 * (other["dm_unit"] + beam.pulses["dm_unit"])
    return spared
