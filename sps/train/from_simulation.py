"""Examples from the simulator, grouped and measured just as a search would."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import EventTable, Mask, PulseTable, Rejection, Rows
from sps.classify.cuts import apply_cuts
from sps.classify.filters import is_cramped
from sps.group.align import arrange
from sps.group.friends import group_events
from sps.group.pulse_table import measure_pulses, summarise
from sps.simulate import LOTAAS, Cutout, Instrument, random_instrument, simulate_cutout
from sps.simulate.draws import log_uniform, pick
from sps.simulate.signals import Trait
from sps.train.examples import Examples

# What the shipped models learn from. The shares and limits were chosen on simulations.
_LOTAAS_SHARE = 0.25
_CONTENTS = {(True, False): 20, (True, True): 35, (False, True): 45}  # pulses, interference: how often
_DEFAULT_WIDEST = 30  # bins, in PRESTO
_CROPPED_SHARE = 0.5
_NEAREST_ZERO = 1.6  # natural units. Any nearer, the sky has far fewer pulses than the ground has sparks.
_NEAREST_ZERO_HOLLOWED = 16  # and a spark that is hollowed out looks just like this, a way from DM 0
_MOST_PER_BOUT = 12  # a long carrier makes hundreds of pulses, all alike
_SAME_DM = 3.0  # natural units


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
        cutout = numbered_cutout(seed, number, instrument)
        for view in views_of(cutout, settings, np.random.default_rng([number, seed])):
            parts.append(Examples.measure(names, *view))
    return Examples.join(parts, len(names))


def numbered_cutout(seed: int, number: int, instrument: Instrument | None) -> Cutout:
    """Simulate one cut-out of a series. Of every twenty, four are deep, two near DM 0, and one has very wide pulses."""
    rng = np.random.default_rng([seed, number])
    if instrument is None:
        instrument = LOTAAS if rng.random() < _LOTAAS_SHARE else random_instrument(rng)
    if number % 5 == 4:
        return simulate_cutout(instrument, rng, focus="deep")
    if number % 10 == 3:
        return simulate_cutout(instrument, rng, pulses=False, focus="zero")
    if number % 20 == 7:
        narrow_boxcars = replace(instrument, widest=np.minimum(instrument.widest, _DEFAULT_WIDEST))
        return simulate_cutout(narrow_boxcars, rng, focus="wide")
    return simulate_cutout(instrument, rng, *pick(rng, _CONTENTS))


def views_of(cutout: Cutout, settings: Settings, rng: np.random.Generator) -> Iterator[LabelledPulses]:
    """Label the whole cut-out and, now and then, what a search of a narrow range of DM would have seen of it."""
    settings = replace(settings, dm_range=None, time_range=None, mpi_block=None)
    whole = _label(cutout, settings)
    yield whole
    if settings.auto and len(whole.rows) and rng.random() < _CROPPED_SHARE:
        centre = whole.pulses[rng.choice(whole.rows)]
        low = centre["dm"] - centre["dm_unit"] * log_uniform(rng, 0.7, 12)
        high = centre["dm"] + centre["dm_unit"] * log_uniform(rng, 0.7, 12)
        cropped = _label(cutout, replace(settings, dm_range=(low, high)))
        kept = ~is_cramped(cropped.pulses[cropped.rows], cropped.events)
        yield cropped._replace(rows=cropped.rows[kept], is_source=cropped.is_source[kept])


def _label(cutout: Cutout, settings: Settings) -> LabelledPulses:
    # With no plan, as from most event files: only the events tell which DMs were searched.
    events = arrange(cutout.events, cutout.band.sweep, settings, None, None)
    groups = group_events(events, settings)
    pulses = measure_pulses(events, groups)
    rows = np.flatnonzero(apply_cuts(pulses, settings) == Rejection.ACCEPTED)
    rows = rows[np.argsort(-pulses["snr"][rows], kind="stable")]
    peaks = _places(events.table[summarise(events, groups)["peak"][rows]], cutout.events)
    maker = cutout.pulse_of[peaks]
    bout = cutout.interference_of[peaks]

    # Of the groups that a pulse made, the brightest is the pulse and the rest are its wings.
    is_source = (maker >= 0) & (_rank_within(maker) == 0)
    usable = (maker >= 0) | (_rank_within(bout, np.random.default_rng(0)) < _MOST_PER_BOUT)
    if len(cutout.truth):
        truth = cutout.truth[maker]
        at_its_dm = abs(pulses["dm"][rows] - truth["dm"]) * events.sweep < _SAME_DM * truth["width"]
        hollowed = (truth["traits"] & Trait.HOLLOWED) > 0
        # A second component or the other horn of a hollowed pulse is as real as the first, so it teaches nothing.
        usable &= (maker < 0) | np.where(is_source, at_its_dm | hollowed, ~at_its_dm & ~hollowed)
        nearest = np.minimum(truth["dm"] * events.sweep / truth["width"], pulses["dm"][rows] / pulses["dm_unit"][rows])
        usable &= ~is_source | (nearest > np.where(hollowed, _NEAREST_ZERO_HOLLOWED, _NEAREST_ZERO))
    return LabelledPulses(events, pulses, rows[usable], is_source[usable])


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
