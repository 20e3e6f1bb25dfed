"""Examples from searched beams: by a person's labels, by a known pulsar, or because a beam holds no source."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from sps.beam_search import BeamResult
from sps.errors import SpsError, printable
from sps.result import Result
from sps.simulate import Instrument
from sps.tables import Mask, Rejection, Table
from sps.train.examples import Examples

_CUTS = (Rejection.FEW_EVENTS, Rejection.LOW_SNR, Rejection.LOW_DM)
_MOST_RFI = 30_000
_AT_DM, _OFF_DM = 2.0, 8.0  # natural units
_PERIOD_SLACK = 2e-4  # twice the Earth's Doppler shift
_MOST_PERIODS = 4001
_PHASE_SLACK = 0.001  # of a turn, as in the paper, on top of the pulses' widths
_FEWEST_ON_TIME = 3


def labelled_examples(names: Sequence[str], result: Result, ids: Table, is_source: Mask) -> Examples:
    """`ids` are those of pulses, accepted or not."""
    parts = []
    for summary in result._beams:
        rows = ids - summary.first_pulse
        if (own := (rows >= 0) & (rows < summary.n_pulses)).any():
            found = _with_curves(result, summary.beam.name)
            parts.append(Examples.measure(names, found.events, found.pulses, rows[own], is_source[own]))
    return Examples.join(parts, len(names))


def interference_examples(names: Sequence[str], result: Result, rng: np.random.Generator) -> Examples:
    """Every pulse that passes the cuts, or a fair sample of a great many."""
    parts = []
    for found, rows in _measurable(result):
        rows = np.sort(rng.permutation(rows)[: _MOST_RFI // len(result.beams) + 1])
        parts.append(Examples.measure(names, found.events, found.pulses, rows, np.zeros(len(rows), bool)))
    return Examples.join(parts, len(names))


def pulsar_examples(names: Sequence[str], results: Sequence[Result], dm: float, period: float) -> Examples:
    """Pulses at the pulsar's DM and phase are sources; those clear of its DM and of its wings are interference."""
    parts = []
    for found, rows in itertools.chain(*map(_measurable, results)):
        pulses, sweep = found.pulses[rows], found.events.sweep
        distance = (abs(pulses["dm"] - dm) - pulses["dm_step"]) / pulses["dm_unit"]
        is_source = distance < _AT_DM
        is_source[is_source] = _on_time(pulses[is_source], period)
        if is_source.sum() >= _FEWEST_ON_TIME:
            times = np.sort(pulses["aligned"][is_source])
            reach = sweep * abs(pulses["dm"] - dm) / 2 + pulses["width"]
            # Far enough away, the wings of successive pulses overlap, and are too faint to matter.
            winged = np.diff(np.searchsorted(times, [pulses["aligned"] - reach, pulses["aligned"] + reach]), axis=0)[0]
            known = is_source | ((distance > _OFF_DM) & ((winged == 0) | (reach > period / 2)))
            parts.append(Examples.measure(names, found.events, found.pulses, rows[known], is_source[known]))
    if not parts:
        raise SpsError(f"no beam has {_FEWEST_ON_TIME} pulses at DM {dm:g} that keep to a period of {period:g} s")
    return Examples.join(parts, len(names))


def instrument_of(result: Result) -> Instrument:
    """The search that made the beam with the most events, as far as they show it."""
    found = _with_curves(result, max(result._beams, key=lambda summary: summary.n_events).beam.name)
    events, band = found.events, found.beam.inf.band
    if band is None or len(events.trials) < 2:
        raise SpsError(
            printable(f"{found.beam.name}: to simulate its pulses takes events and a band: give --band LO HI")
        )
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
        raise SpsError(printable(f"{name}: its rows came already clustered, so they have no shape to learn from"))
    return found


def _on_time(pulses: Table, period: float) -> Mask:
    """The largest set of pulses that share a phase, for a period within the Doppler shift of the one given."""
    if len(pulses) < _FEWEST_ON_TIME:
        return np.zeros(len(pulses), bool)
    times = pulses["aligned"] - pulses["aligned"].mean()
    slack = min(_PHASE_SLACK + 1.5 * float(np.median(pulses["width"])) / period, 0.2)
    n_periods = min(int(4 * _PERIOD_SLACK * np.ptp(times) / period / slack) | 1, _MOST_PERIODS)
    shifts = (np.arange(n_periods) - n_periods // 2) * 2 * _PERIOD_SLACK / n_periods
    best = np.zeros(len(times), bool)
    for shift in shifts[np.argsort(abs(shifts), kind="stable")]:
        phases = times / (period * (1 + shift)) % 1
        ordered = np.sort(phases)
        counts = np.searchsorted(np.append(ordered, ordered + 1), ordered + 2 * slack) - np.arange(len(times))
        if counts.max() > best.sum():
            best = (phases - ordered[counts.argmax()]) % 1 < 2 * slack
    # Among many pulses some share a phase by chance.
    expected = 2 * slack * len(times)
    return best if best.sum() >= min(expected + 4 * expected**0.5 + 2, 0.9 * len(times)) else np.zeros_like(best)
