"""Examples from searched beams: by a person's labels, by a known pulsar, or because a beam holds no source."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sps.base.result import BeamResult, Result
from sps.base.tables import Floats, Mask, Rejection, Table
from sps.errors import SpsError
from sps.notices import warn
from sps.simulate import Instrument
from sps.train.examples import Examples

_CUTS = (Rejection.FEW_EVENTS, Rejection.LOW_SNR, Rejection.LOW_DM)
_MOST_RFI = 30_000
_AT_DM, _OFF_DM = 2.0, 8.0  # natural units
_PERIOD_SLACK = 2e-4  # twice the Earth's Doppler shift
_MOST_PERIODS = 4001
_PHASE_SLACK = 0.001  # of a turn, as in the paper, on top of the pulses' widths
_PROFILES = (1, 3, 9)  # times that slack: single pulses wander over a profile that may be many of them wide
_WIDEST_SLACK = 0.2
_FEWEST_ON_TIME = 3
_MOST_CHANCE = 0.01  # that pulses with no such period pass for the pulsar's
_MOST_NAMED = 5


def labelled_examples(names: Sequence[str], result: Result, ids: Table, is_source: Mask) -> Examples:
    """`ids` are those of pulses, accepted or not."""
    parts = []
    for summary in result.store.summaries:
        rows = ids - summary.first_pulse
        if (own := (rows >= 0) & (rows < summary.n_pulses)).any():
            found = _with_curves(result, summary.beam.name)
            parts.append(Examples.measure(names, found.events, found.pulses, rows[own], is_source[own]))
    return Examples.join(parts, len(names))


def interference_examples(names: Sequence[str], result: Result, rng: np.random.Generator) -> Examples:
    """Every pulse that passes the cuts, or a fair sample of a great many."""
    telling = np.isfinite(result.candidates["period"]) | (result.candidates["known_source"] != "")
    _warn_of(result.candidates[telling], "taken as RFI, though periodic or in the catalogue", "leave out any real one")
    parts = []
    for found, rows in _measurable(result):
        rows = np.sort(rng.permutation(rows)[: _MOST_RFI // len(result.beams) + 1])
        parts.append(Examples.measure(names, found.events, found.pulses, rows, np.zeros(len(rows), bool)))
    return Examples.join(parts, len(names))


def pulsar_examples(names: Sequence[str], results: Sequence[Result], dm: float, period: float) -> Examples:
    """Pulses at the pulsar's DM and phase are sources; those clear of it and of other candidates are interference."""
    parts = [part for result in results for part in _pulsar_beams(names, result, dm, period)]
    if not parts:
        raise SpsError(
            f"no beam has {_FEWEST_ON_TIME} pulses at DM {dm:g} that keep to a period of {period:g} s: "
            f"it must be right to 1 part in {1 / _PERIOD_SLACK:.0f}, or else use --labels"
        )
    return Examples.join(parts, len(names))


def instrument_of(result: Result) -> Instrument:
    """The search that made the beam with the most events, as far as they show it."""
    found = _with_curves(result, max(result.store.summaries, key=lambda summary: summary.n_events).beam.name)
    events, band = found.events, found.beam.inf.band
    if band is None or len(events.trials) < 2:
        raise SpsError(f"{found.beam.name}: to simulate its pulses takes events and a band: give --band LO HI")
    sample_times = np.nan_to_num(events.trials["sample_time"], nan=events.table["width"].min())
    plateaus, plateau = np.unique(np.round(np.log2(sample_times), 1), return_inverse=True)
    widest = np.zeros(len(plateaus))
    np.maximum.at(widest, events.spread(plateau), events.table["width"])
    searched = events.trials["dm"] >= 0
    return Instrument.from_trials(
        band,
        events.trials["dm"][searched],
        sample_times[searched],
        np.maximum(widest[plateau], 30 * sample_times)[searched],
        found.beam.inf.n_channels,
        threshold=float(np.clip(np.floor(10 * events.table["snr"].min()) / 10, 4, 20)),
    )


def _measurable(result: Result) -> Iterator[tuple[BeamResult, Table]]:
    for name in result.beams:
        found = _with_curves(result, name)
        yield found, np.flatnonzero(~np.isin(found.pulses["rejection"], _CUTS))


def _with_curves(result: Result, name: str) -> BeamResult:
    found = result.read_beam(name)
    if found.beam.clustered:
        raise SpsError(f"beam {name}: its rows came already clustered, so they have no shape to learn from")
    return found


def _pulsar_beams(names: Sequence[str], result: Result, dm: float, period: float) -> Iterator[Examples]:
    spared: set[int] = set()
    for found, rows in _measurable(result):
        pulses, sweep = found.pulses[rows], found.events.sweep
        at_dm = _distance(pulses, dm) < _AT_DM
        is_source = at_dm.copy()
        is_source[at_dm] = _on_time(pulses[at_dm], period)
        if not is_source.any():
            continue
        is_rfi = _clear_of(pulses, dm, pulses["aligned"][at_dm], period, sweep)
        # Nobody has said that the beam's other candidates are false, and one real source would teach the loss of many.
        accepted = result.pulses[result.pulses["beam"] == found.beam.name]
        for other in result.candidates[np.isin(result.candidates["id"], accepted["candidate"])]:
            own = accepted[accepted["candidate"] == other["id"]]
            if not np.isin(own["aligned"], pulses["aligned"][is_source]).any():
                is_rfi &= _clear_of(pulses, other["dm"], own["aligned"], np.ptp(pulses["aligned"]) / len(own), sweep)
                spared.add(other["id"])
        known = is_source | is_rfi
        yield Examples.measure(names, found.events, found.pulses, rows[known], is_source[known])
    others = result.candidates[np.isin(result.candidates["id"], list(spared))]
    _warn_of(others, "not learnt from, as they may be other sources", "--labels can say what they are")


def _warn_of(candidates: Table, what: str, advice: str) -> None:
    if len(candidates):
        named = ", ".join(f"DM {dm:.1f} in {beam}" for dm, beam in candidates[["dm", "beam"]][:_MOST_NAMED].tolist())
        more = ", ..." * (len(candidates) > _MOST_NAMED)
        warn(f"candidates {what} ({named}{more}): {advice}")


def _distance(pulses: Table, dm: float) -> Floats:
    return np.asarray((abs(pulses["dm"] - dm) - pulses["dm_step"]) / pulses["dm_unit"])


def _clear_of(pulses: Table, dm: float, times: Floats, spacing: float, sweep: float) -> Mask:
    """Which pulses are neither at a source's DM nor in the wings of its pulses at these times."""
    reach = sweep * abs(pulses["dm"] - dm) / 2 + pulses["width"]
    first, last = np.searchsorted(np.sort(times), [pulses["aligned"] - reach, pulses["aligned"] + reach])
    # Far enough away, the wings of successive pulses overlap, and are too faint to matter.
    return np.asarray((_distance(pulses, dm) > _OFF_DM) & ((first == last) | (reach > spacing / 2)))


def _on_time(pulses: Table, period: float) -> Mask:
    """The pulses that share a phase least by chance, for a period within the Doppler shift of the one given."""
    if len(pulses) < _FEWEST_ON_TIME:
        return np.zeros(len(pulses), bool)
    times = pulses["aligned"] - pulses["aligned"].mean()
    own = _PHASE_SLACK + 1.5 * float(np.median(pulses["width"])) / period
    slacks = sorted({min(own, _WIDEST_SLACK / 2), *(min(own * factor, _WIDEST_SLACK) for factor in _PROFILES)})
    log_chance, best = min((_fullest_window(times, period, slack) for slack in slacks), key=lambda found: found[0])
    return best & (best.sum() >= _FEWEST_ON_TIME and log_chance < math.log(_MOST_CHANCE / len(slacks)))


def _fullest_window(times: Floats, period: float, slack: float) -> tuple[float, Mask]:
    """The most times within `slack` turns of one phase, after the log of the chance of as many among random times."""
    n_periods = min(int(4 * _PERIOD_SLACK * np.ptp(times) / period / slack) | 1, _MOST_PERIODS)
    shifts = (np.arange(n_periods) - n_periods // 2) * 2 * _PERIOD_SLACK / n_periods
    best = np.zeros(len(times), bool)
    for shift in shifts[np.argsort(abs(shifts), kind="stable")]:
        phases = times / (period * (1 + shift)) % 1
        ordered = np.sort(phases)
        counts = np.searchsorted(np.append(ordered, ordered + 1), ordered + 2 * slack) - np.arange(len(times))
        if counts.max() > best.sum():
            best = (phases - ordered[counts.argmax()]) % 1 < 2 * slack
    # Any one time may open the window. Chernoff's bound is on how many of the rest fall in it.
    rest, inside = len(times) - 1, int(best.sum()) - 1
    shares = ((inside, 2 * slack), (rest - inside, 1 - 2 * slack))
    surprise = sum(count * math.log(count / (rest * share)) for count, share in shares if count)
    return math.log(n_periods * len(times)) - surprise * (inside > 2 * slack * rest), best
