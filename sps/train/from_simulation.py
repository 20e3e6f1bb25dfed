"""Examples from the simulator, grouped and measured just as a search would. The shipped models learn from these."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.result import BeamResult
from sps.base.settings import Settings
from sps.base.tables import Array, EventTable, Floats, Mask, PulseTable, Rejection, Rows, Table, lit_band_units
from sps.classify.filters import apply_cuts, outspans_search
from sps.group.friends import group_events
from sps.group.prepare import arrange
from sps.group.pulse_table import Measured, measure_pulses, summarise
from sps.simulate import LOTAAS, Cutout, Instrument, random_instrument, simulate_cutout
from sps.simulate.boxcar import DEFAULT_WIDEST
from sps.simulate.cutout import Focus
from sps.simulate.draws import log_uniform, pick
from sps.simulate.filterbanks import Recording
from sps.simulate.signals import Trait
from sps.train.examples import Examples
from sps.train.from_results import scored_rows

# Every number here is tuned: the shares and limits were chosen on simulations.

# A series of cut-outs goes round this list of hard cases. None is a part of the DM range at random.
_FOCI: tuple[Focus | None, ...] = (
    *(None, "narrow", "zero", "deep", None, "bright", "zero", None, "narrow", "wide"),
    *(None, "narrow", "zero", "deep", None, "bright", "zero", None, "deep", "wide"),
)
# For each case, how often a cut-out holds pulses, RFI, or both.
_PULSES, _BOTH, _RFI = (True, False), (True, True), (False, True)
_CONTENTS: dict[Focus | None, dict[tuple[bool, bool], float]] = {
    None: {_PULSES: 20, _BOTH: 35, _RFI: 45},
    "deep": {_BOTH: 1},
    "zero": {_PULSES: 15, _BOTH: 10, _RFI: 75},
    "wide": {_PULSES: 40, _BOTH: 40, _RFI: 20},
    "narrow": {_PULSES: 45, _BOTH: 35, _RFI: 20},
    "bright": {_PULSES: 55, _BOTH: 10, _RFI: 35},
}
_LOTAAS_SHARE = 0.2  # of the cut-outs. The rest have random instruments.
_CROPPED_SHARE = 0.5  # of the cut-outs, which are seen a second time through a narrow range of DM
_MOST_PER_BOUT = 12  # A long carrier makes hundreds of pulses, all alike, which would swamp the other RFI.
_SAME_DM = 3.0  # natural units, within which a pulse was found at its true DM

# A pulse is taught as a source only if it can be told from RFI. Lower limits would let more RFI pass.
_LEAST_SIGMAS_FROM_ZERO = 3.0  # by which DM 0 must fit it worse than its true DM does
_NEAREST_ZERO_SPOILT = 10  # natural units. Any nearer, a hollowed, clipped or filtered pulse is like such a spark.
_NEAREST_ZERO_NARROW = 3  # natural units. Any nearer, a narrow-band signal is far more often a transmitter.

# The paper's five features cannot tell the hard cases from interference, so its model learns only the plain ones.
_PAPER_FOCI: tuple[Focus | None, ...] = (None, "deep", None, "zero", None, "deep")
# Nor do they show a pulse's surroundings, so that model leans on how common each kind is. Faint RFI is some four fifths
# of what passes the cuts in a whole beam, and far less in a cut-out, so it is given more weight.
_FAINT_SNR, _FAINT_WEIGHT = 8.0, 40.0


class LabelledPulses(NamedTuple):
    """A cut-out's events and pulses, the rows of the pulses to learn from, and those rows' labels."""

    events: Events
    pulses: PulseTable
    rows: Rows
    is_source: Mask


def cutout_examples(
    names: Sequence[str], settings: Settings, seed: int, numbers: range, instrument: Instrument | None = None
) -> Examples:
    """Simulate the cut-outs of these numbers, and measure their pulses. With no instrument, each draws one."""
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


def recording_examples(names: Sequence[str], recording: Recording, beam: BeamResult) -> Examples:
    """Label the pulses of a simulated filterbank that has been searched."""
    rows = scored_rows(beam.pulses)
    rows = rows[np.argsort(-beam.pulses["snr"][rows], kind="stable")]
    causes, is_real = recording.causes(beam.pulses[rows])
    signals = recording.signals[causes]
    is_source = is_real & (_rank_within(np.where(is_real, causes, -1)) == 0)
    # A burst's further components are not taught as RFI, and nor is the best that was made of it, at whatever DM.
    is_wing = ~is_real & (_rank_within(causes) > 0)
    is_rfi = (causes < 0) | (signals["source"] == 0) | is_wing
    known = is_source | is_rfi
    examples = Examples.measure(names, beam.events, beam.pulses, rows[known], is_source[known])
    # The pulses of one pulsar or one transmitter are much alike, so each counts for less.
    origins = np.where(is_source, signals["source"].astype(str), np.where(causes < 0, "", signals["name"]))
    _, origin_of, counts = np.unique(origins[known], return_inverse=True, return_counts=True)
    return replace(examples, weights=np.asarray(counts[origin_of] ** -0.5))


def numbered_cutout(seed: int, number: int, instrument: Instrument | None, for_paper: bool = False) -> Cutout:
    """Simulate one cut-out of a series."""
    rng = np.random.default_rng([seed, number])
    if instrument is None:
        instrument = LOTAAS if rng.random() < _LOTAAS_SHARE else random_instrument(rng)
    foci = _PAPER_FOCI if for_paper else _FOCI
    focus = foci[number % len(foci)]
    if focus == "wide" and rng.random() < 0.6:
        instrument = replace(instrument, widest=np.minimum(instrument.widest, DEFAULT_WIDEST))
    pulses, interference = pick(rng, _CONTENTS[focus])
    # The paper's grouping and features count DM trials, so they need every trial of the survey's grid.
    return simulate_cutout(instrument, rng, pulses, interference, focus, thin=not for_paper)


def views_of(cutout: Cutout, settings: Settings, rng: np.random.Generator) -> Iterator[LabelledPulses]:
    """Label the whole cut-out and, now and then, what a search of a narrow range of DM would have seen of it."""
    settings = replace(settings, dm_range=None, time_range=None, mpi_block=None, time_reference="top")
    whole = _label(cutout, settings)
    yield whole
    if settings.auto and len(whole.rows) and rng.random() < _CROPPED_SHARE:
        centre = whole.pulses[rng.choice(whole.rows)]
        unit = lit_band_units(centre)
        low = centre["dm"] - unit * log_uniform(rng, 0.7, 12)
        high = centre["dm"] + unit * log_uniform(rng, 0.7, 12)
        cropped = _label(cutout, replace(settings, dm_range=(low, high)))
        kept = ~outspans_search(cropped.pulses[cropped.rows], cropped.events)
        yield cropped._replace(rows=cropped.rows[kept], is_source=cropped.is_source[kept])


def _label(cutout: Cutout, settings: Settings) -> LabelledPulses:
    """Group a cut-out's events into pulses, and choose and label those to learn from."""
    # No DM plan is given, as with most event files, so only the events tell which DMs were searched.
    events = arrange(cutout.events, cutout.band.sweep, settings, None, None)
    groups = group_events(events, settings)
    pulses = measure_pulses(events, groups)
    rows = np.flatnonzero(apply_cuts(Measured.of(pulses), settings) == Rejection.ACCEPTED)
    rows = rows[np.argsort(-pulses["snr"][rows], kind="stable")]
    peaks = _rows_in(cutout.events, events.table[summarise(events, groups)["peak"][rows]])
    injected = cutout.pulse_of[peaks]  # the row of the truth that made each pulse, or -1
    is_injected = injected >= 0

    # Of the groups that an injected pulse made, the brightest is the source and the rest are its wings.
    is_source = is_injected & (_rank_within(injected) == 0)
    place_in_bout = _rank_within(cutout.interference_of[peaks], np.random.default_rng(0))
    usable = is_injected | (place_in_bout < _MOST_PER_BOUT)
    if len(cutout.truth):
        truth = cutout.truth[injected]
        lit_sweep = np.where(truth["traits"] & Trait.NARROW_BAND, truth["lit_sweep"], events.sweep)
        unit = truth["width"] / lit_sweep
        at_its_dm = abs(pulses["dm"][rows] - truth["dm"]) < _SAME_DM * unit
        hollowed = (truth["traits"] & Trait.HOLLOWED) > 0
        # A source must be where it was injected, or be a horn of a hollowed pulse. A wing must be neither: a second
        # component, or the other horn, is as real as the first, so it is not taught as RFI.
        looks_real = at_its_dm | hollowed
        usable &= ~is_injected | (is_source == looks_real)
        usable &= ~is_source | _is_distinct(pulses[rows], truth, unit, events)
    return LabelledPulses(events, pulses, rows[usable], is_source[usable])


def _is_distinct(pulses: PulseTable, truth: Table, unit: Floats, events: Events) -> Mask:
    """Tell which injected pulses could be told from interference at all. To teach the rest would only let RFI in.

    `unit` is each one's natural unit of DM, for the part of the band that it lights.
    """
    from_zero = np.minimum(truth["dm"] / unit, pulses["dm"] / np.fmax(unit, pulses["dm_unit"]))
    is_dispersed = _sigmas_lost(pulses["snr"], from_zero) > _LEAST_SIGMAS_FROM_ZERO

    # A signal at one frequency has the same S/N at every DM, so the search must reach far enough to see it fall.
    lowest_dm, highest_dm = events.trials["dm"][[0, -1]]
    to_far_end = np.maximum(truth["dm"] - lowest_dm, highest_dm - truth["dm"]) / unit
    falls = (to_far_end > 2) | (_sigmas_lost(pulses["snr"], to_far_end) > 2 * _LEAST_SIGMAS_FROM_ZERO)

    is_narrow = (truth["traits"] & Trait.NARROW_BAND) > 0
    is_spoilt = (truth["traits"] & (Trait.HOLLOWED | Trait.ZERO_DM_FILTERED | Trait.CLIPPED)) > 0
    too_near_zero = is_narrow & (from_zero <= _NEAREST_ZERO_NARROW)
    too_near_zero |= is_spoilt & (from_zero <= _NEAREST_ZERO_SPOILT)
    return np.asarray(is_dispersed & falls & ~too_near_zero)


def _sigmas_lost(snr: Array, distance: Floats) -> Floats:
    """Estimate by how many sigma a pulse fits worse at this many natural units from its DM."""
    widening = np.hypot(1, 0.8 * distance)  # The square of its S/N falls by this factor.
    return np.asarray(snr * np.sqrt(1 - 1 / widening))


def _rows_in(events: EventTable, some: EventTable) -> Rows:
    """Find some events in a table that is sorted by DM and time."""
    # Complex numbers sort by their real part and then by their imaginary part.
    return np.asarray(np.searchsorted(events["dm"] + 1j * events["time"], some["dm"] + 1j * some["time"]))


def _rank_within(keys: Rows, rng: np.random.Generator | None = None) -> Rows:
    """Count the rows with the same key that come before each, in the order given or in a random one."""
    tiebreak = rng.random(len(keys)) if rng else np.arange(len(keys))
    order = np.lexsort([tiebreak, keys])
    rank = np.empty(len(keys), np.int64)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return rank
