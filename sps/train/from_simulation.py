"""Examples from the simulator, grouped and measured just as a search would."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import Array, EventTable, Floats, Mask, PulseTable, Rejection, Rows, Table, own_units
from sps.classify.filters import apply_cuts, is_cramped
from sps.group.friends import group_events
from sps.group.prepare import arrange
from sps.group.pulse_table import Measured, measure_pulses, summarise
from sps.simulate import LOTAAS, Cutout, Instrument, random_instrument, simulate_cutout
from sps.simulate.cutout import Focus
from sps.simulate.draws import log_uniform, pick
from sps.simulate.signals import Trait
from sps.train.examples import Examples

# What the shipped models learn from. The shares and limits were chosen on simulations.
_LOTAAS_SHARE = 0.2
_PULSES, _BOTH, _RFI = (True, False), (True, True), (False, True)
_CONTENTS: dict[Focus | None, dict[tuple[bool, bool], float]] = {
    None: {_PULSES: 20, _BOTH: 35, _RFI: 45},
    "deep": {_BOTH: 1},
    "zero": {_PULSES: 15, _BOTH: 10, _RFI: 75},
    "wide": {_PULSES: 40, _BOTH: 40, _RFI: 20},
    "narrow": {_PULSES: 45, _BOTH: 35, _RFI: 20},
    "bright": {_PULSES: 55, _BOTH: 10, _RFI: 35},
}
_DEFAULT_WIDEST = 30  # bins, in PRESTO
_CROPPED_SHARE = 0.5
_ZERO_EXCLUDED = 3.0  # sigma, by which a pulse must differ from a spark to be taught as a pulse
_NEAREST_ZERO_SPOILT = 10  # own units. Any nearer, a hollowed, clipped or filtered pulse is like a spark treated so.
_NEAREST_ZERO_NARROW = 3  # what lights a part of the band, so near DM 0, is far more often a transmitter
_MOST_PER_BOUT = 12  # a long carrier makes hundreds of pulses, all alike
_SAME_DM = 3.0  # own units
# A series of cut-outs goes round this list.
_FOCI: tuple[Focus | None, ...] = (None, "narrow", "zero", "deep", None, "bright", "zero", None, "narrow", "wide")
_FOCI += (None, "narrow", "zero", "deep", None, "bright", "zero", None, "deep", "wide")
# The paper's five features cannot tell the hard cases from interference, so its model learns only the plain ones.
_PAPER_FOCI: tuple[Focus | None, ...] = (None, "deep", None, "zero", None, "deep")
# Nor do they show a pulse's surroundings, so that model leans on how common each kind is. Faint RFI is some four fifths
# of what passes the cuts in a whole beam, and far less in a cut-out.
_FAINT_SNR, _FAINT_WEIGHT = 8.0, 40.0


class LabelledPulses(NamedTuple):
    """A cut-out's events and pulses, the rows of the pulses to learn from, and those rows' labels."""

    events: Events
    pulses: PulseTable
    rows: Rows
    is_source: Mask


def simulated_examples(
    names: Sequence[str], settings: Settings, seed: int, numbers: range, instrument: Instrument | None = None
) -> Examples:
    """Simulate the cut-outs of these numbers, and measure their pulses. With no instrument, each draws its own."""
    parts = []
    for number in numbers:
        cutout = numbered_cutout(seed, number, instrument, for_paper=not settings.auto)
        for view in views_of(cutout, settings, np.random.default_rng([number, seed])):
            examples = Examples.measure(names, *view)
            if not settings.auto:
                is_faint_rfi = ~view.is_source & (view.pulses["snr"][view.rows] < _FAINT_SNR)
                examples = replace(examples, weights=np.where(is_faint_rfi, _FAINT_WEIGHT, 1.0))
            parts.append(examples)
    return Examples.join(parts, len(names))


def numbered_cutout(seed: int, number: int, instrument: Instrument | None, for_paper: bool = False) -> Cutout:
    """Simulate one cut-out of a series."""
    rng = np.random.default_rng([seed, number])
    if instrument is None:
        instrument = LOTAAS if rng.random() < _LOTAAS_SHARE else random_instrument(rng)
    foci = _PAPER_FOCI if for_paper else _FOCI
    focus = foci[number % len(foci)]
    if focus == "wide" and rng.random() < 0.6:
        instrument = replace(instrument, widest=np.minimum(instrument.widest, _DEFAULT_WIDEST))
    pulses, interference = pick(rng, _CONTENTS[focus])
    # The paper's grouping and features count DM trials, so they need the survey's own grid.
    return simulate_cutout(instrument, rng, pulses, interference, focus, thin=not for_paper)


def views_of(cutout: Cutout, settings: Settings, rng: np.random.Generator) -> Iterator[LabelledPulses]:
    """Label the whole cut-out and, now and then, what a search of a narrow range of DM would have seen of it."""
    settings = replace(settings, dm_range=None, time_range=None, mpi_block=None, time_reference="top")
    whole = _label(cutout, settings)
    yield whole
    if settings.auto and len(whole.rows) and rng.random() < _CROPPED_SHARE:
        centre = whole.pulses[rng.choice(whole.rows)]
        unit = own_units(centre)
        low = centre["dm"] - unit * log_uniform(rng, 0.7, 12)
        high = centre["dm"] + unit * log_uniform(rng, 0.7, 12)
        cropped = _label(cutout, replace(settings, dm_range=(low, high)))
        kept = ~is_cramped(cropped.pulses[cropped.rows], cropped.events)
        yield cropped._replace(rows=cropped.rows[kept], is_source=cropped.is_source[kept])


def _label(cutout: Cutout, settings: Settings) -> LabelledPulses:
    # With no plan, as from most event files: only the events tell which DMs were searched.
    events = arrange(cutout.events, cutout.band.sweep, settings, None, None)
    groups = group_events(events, settings)
    pulses = measure_pulses(events, groups)
    rows = np.flatnonzero(apply_cuts(Measured.of(pulses), settings) == Rejection.ACCEPTED)
    rows = rows[np.argsort(-pulses["snr"][rows], kind="stable")]
    peaks = _places(events.table[summarise(events, groups)["peak"][rows]], cutout.events)
    maker = cutout.pulse_of[peaks]
    bout = cutout.interference_of[peaks]

    # Of the groups that a pulse made, the brightest is the pulse and the rest are its wings.
    is_source = (maker >= 0) & (_rank_within(maker) == 0)
    usable = (maker >= 0) | (_rank_within(bout, np.random.default_rng(0)) < _MOST_PER_BOUT)
    if len(cutout.truth):
        truth = cutout.truth[maker]
        unit = truth["width"] / np.where(truth["traits"] & Trait.NARROW_BAND, truth["lit_sweep"], events.sweep)
        at_its_dm = abs(pulses["dm"][rows] - truth["dm"]) < _SAME_DM * unit
        hollowed = (truth["traits"] & Trait.HOLLOWED) > 0
        # A second component or the other horn of a hollowed pulse is as real as the first, so it teaches nothing.
        usable &= (maker < 0) | np.where(is_source, at_its_dm | hollowed, ~at_its_dm & ~hollowed)
        usable &= ~is_source | _is_distinct(pulses[rows], truth, unit, events)
    return LabelledPulses(events, pulses, rows[usable], is_source[usable])


def _is_distinct(pulses: PulseTable, truth: Table, unit: Floats, events: Events) -> Mask:
    """Which injected pulses could be told from interference at all. To teach the rest would only let RFI in."""
    from_zero = np.minimum(truth["dm"] / unit, pulses["dm"] / np.fmax(unit, pulses["dm_unit"]))
    is_spoilt = (truth["traits"] & (Trait.HOLLOWED | Trait.ZERO_DM_FILTERED | Trait.CLIPPED)) > 0
    # A signal at one frequency is flat in DM, so the pulse must fall somewhere within the search.
    room = np.maximum(truth["dm"] - events.trials["dm"][0], events.trials["dm"][-1] - truth["dm"]) / unit
    falls = _sigmas_lost(pulses["snr"], room) > 2 * _ZERO_EXCLUDED
    distinct = (_sigmas_lost(pulses["snr"], from_zero) > _ZERO_EXCLUDED) & (falls | (room > 2))
    distinct &= ((truth["traits"] & Trait.NARROW_BAND) == 0) | (from_zero > _NEAREST_ZERO_NARROW)
    return np.asarray(distinct & (~is_spoilt | (from_zero > _NEAREST_ZERO_SPOILT)))


def _sigmas_lost(snr: Array, distance: Floats) -> Floats:
    """How much worse a pulse fits so many of its own units from its DM."""
    return np.asarray(snr * np.sqrt(1 - 1 / np.hypot(1, 0.8 * distance)))


def _places(some: EventTable, events: EventTable) -> Rows:
    """Where some events are in a table that is sorted by DM and time."""
    return np.asarray(np.searchsorted(events["dm"] + 1j * events["time"], some["dm"] + 1j * some["time"]))


def _rank_within(keys: Rows, rng: np.random.Generator | None = None) -> Rows:
    """How many rows with the same key come before each, in their own order or in a random one."""
    tiebreak = rng.random(len(keys)) if rng else np.arange(len(keys))
    order = np.lexsort([tiebreak, keys])
    rank = np.empty(len(keys), np.int64)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return rank
