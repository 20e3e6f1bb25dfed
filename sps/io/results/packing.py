"""Pack a beam into the bytes that `packed_beam` reads.

What is chosen here, such as the anchors and the ticks, may change, since it is stored too.
"""

from typing import NamedTuple

import numpy as np

from sps._core import _guesses
from sps.base.result import BeamResult
from sps.base.tables import Array, EventTable, Indices, PulseTable, Table
from sps.io.results.packed_beam import (
    HEAD,
    OF_EVENTS,
    OF_PULSES,
    OF_TRIALS,
    PACKED,
    PLAIN,
    PackedBeam,
    Shape,
    Writer,
    can_pack,
    guessed_anchors,
)

_END = np.zeros(8, np.uint8)  # so that a whole word can be loaded wherever a number lies
_SMALL = 8192  # bytes of rows that are not worth the time to pack: a list can hold thousands of such beams
_FITTING = 0.85  # the share of the rows that a rule must fit, since each of the rest costs 8 bytes
_DM_SCALES = (1e2, 1e3, 1e6)  # PRESTO prints two decimals
_MICROSECOND = 1e-6  # the tick of times that are no whole samples
_LARGEST = 1e9  # of a sweep or a rate that is guessed from
_ORDINARY = 1e-7, 1e7  # of S/N, and of a natural unit


def pack_beam(beam: BeamResult, as_measured: bool = False) -> PackedBeam:
    """Pack a beam's bulk, with nothing lost. Rows that are few, or that no search could have made, stay as they are.

    `as_measured` says that `measure_groups` has just made the pulses of these events, as a reader will make them again.
    """
    tables = beam.events.table, beam.events.trials, beam.pulses, beam.features
    events, trials, pulses, features = map(np.ascontiguousarray, tables)
    groups = np.ascontiguousarray(beam.groups, np.int32)
    n_events, n_trials, n_pulses, n_features = map(len, tables)
    types = tuple(table.dtype for table in tables)
    shape = Shape(n_events, n_trials, n_pulses, n_features, float(beam.events.sweep), types)
    writer = _packed(events, trials, groups, pulses, features, shape.sweep, as_measured)
    if writer is None:
        writer = Writer()
        for array in (np.array([PLAIN], np.uint8), trials, events, groups, pulses, features):
            writer.plain(array)
    return PackedBeam(np.concatenate(writer.pieces), np.ascontiguousarray(pulses["rejection"]), shape)


class _Anchors(NamedTuple):
    """The trials from which the others follow."""

    table: Table
    spans: Array  # how many trials each stands for
    counts: Array  # of its events
    rate: float  # the shift for each unit of DM


def _packed(
    events: EventTable,
    trials: Table,
    groups: Indices,
    pulses: PulseTable,
    features: Table,
    sweep: float,
    as_measured: bool,
) -> Writer | None:
    """None for a beam that must stay plain. No guess may be a NaN, whose bits depend on the processor."""
    if events.nbytes + trials.nbytes + pulses.nbytes + features.nbytes < _SMALL or not 0 <= sweep < _LARGEST:
        return None
    if (events.dtype, trials.dtype) != (_guesses.EVENT, _guesses.TRIAL) or not len(trials):
        return None
    if not (can_pack(pulses.dtype) and can_pack(features.dtype)):
        return None
    anchors = _anchors_of(trials, sweep)
    is_own_guess = as_measured and _are_ordinary(events, pulses)
    guess = pulses if is_own_guess else _guessed_pulses(events, trials, groups, sweep, len(pulses))
    if not len(anchors.table) or guess is None:
        return None
    writer = Writer()
    writer.plain(np.array([PACKED], np.uint8))
    _write_events(writer, events, trials, anchors)
    writer.numbers(groups.view(np.uint32))
    writer.table(pulses, guess, OF_PULSES, omit="rejection")
    writer.table(features)
    writer.plain(_END)
    return writer


def _are_ordinary(events: EventTable, pulses: PulseTable) -> bool:
    """Whether they are far from the limits of `measure_groups` and `guess_pulses`, where alone the two differ."""
    sizes = np.concatenate([pulses[name] for name in ("snr_low", "snr", "dm_unit")])
    is_within = len(pulses) > 0 and _ORDINARY[0] < sizes.min() and sizes.max() < _ORDINARY[1]
    return bool(is_within and events["width"].min() > 0)


def _guessed_pulses(events: EventTable, trials: Table, groups: Indices, sweep: float, n_pulses: int) -> Table | None:
    guess = np.empty(n_pulses, _guesses.PULSE)
    return guess if _guesses.guess_pulses(events, trials, groups, sweep, guess) else None


def _write_events(writer: Writer, events: EventTable, trials: Table, anchors: _Anchors) -> None:
    """Write the head, the anchors, the trials and the events."""
    dm_scale, rises = _dm_rises(anchors.table)
    coded, snrs, widths, guessed_events = _coded(events, anchors)
    writer.plain(np.array([(len(rises), len(snrs), len(widths), dm_scale, anchors.rate)], HEAD))
    for numbers in (anchors.spans, anchors.counts, rises):
        writer.numbers(numbers)
    writer.table(anchors.table, guessed_anchors(rises, dm_scale), ("dm",))

    guessed_trials = np.empty(len(trials), _guesses.TRIAL)
    _guesses.guess_trials(*anchors, guessed_trials)
    writer.table(trials, guessed_trials, OF_TRIALS)

    for array in (snrs, widths, *coded.pieces):
        writer.plain(array)
    writer.table(events, guessed_events, OF_EVENTS)


def _anchors_of(trials: Table, sweep: float) -> _Anchors:
    rate = _rate_of(trials, sweep)
    table = np.empty(len(trials), _guesses.ANCHOR)
    spans, counts = np.empty((2, len(trials)), np.uint32)
    n_anchors = _guesses.find_anchors(trials, rate, table, spans, counts)
    return _Anchors(table[:n_anchors], spans[:n_anchors], counts[:n_anchors], rate)


def _rate_of(trials: Table, sweep: float) -> float:
    """The shift for each unit of DM: half the sweep, unless times refer to another frequency than the highest."""
    dm, shift = float(trials["dm"][-1]), float(trials["shift"][-1])
    if shift != sweep / 2 * dm and abs(shift) < _LARGEST * abs(dm):
        for rate in np.nextafter(shift / dm, [shift / dm, -np.inf, np.inf]):
            with np.errstate(all="ignore"):
                if (rate * trials["dm"] == trials["shift"]).all():
                    return float(rate)
    return sweep / 2


def _dm_rises(anchors: Table) -> tuple[float, Array]:
    """A power of ten that makes most DMs whole numbers, and the rise from each of those to the next."""
    rises = np.empty(len(anchors), np.uint64)
    for scale in _DM_SCALES:
        if _guesses.find_rises(anchors, scale, rises) >= _FITTING * len(anchors):
            return scale, rises
    return 1.0, np.zeros_like(rises)


def _coded(events: EventTable, anchors: _Anchors) -> tuple[Writer, Array, Array, EventTable]:
    """The events as packed numbers, the values of S/N and width that those pick from, and what a reader will guess.

    The anchors get the first tick that fits: their sample time, a microsecond, or else 0.
    """
    ticks, codes = np.empty(len(events), np.uint64), np.empty((2, len(events)), np.uint16)
    lists = np.empty((2, _guesses.MOST_LISTED), np.float32)
    for tick in (None, _MICROSECOND, 0.0):
        if tick is not None:
            anchors.table["tick"] = tick
        n_right, n_snrs, n_widths = _guesses.code_events(events, anchors.table, anchors.counts, ticks, codes, lists)
        if n_right >= _FITTING * len(events):
            break
    coded = Writer()
    for numbers in (ticks, *codes):
        coded.numbers(numbers)
    snrs, widths, guess = lists[0, :n_snrs], lists[1, :n_widths], events
    if n_right < len(events) or _guesses.MOST_LISTED in (n_snrs, n_widths):
        guess = np.empty(len(events), _guesses.EVENT)
        _guesses.guess_events(np.concatenate([*coded.pieces, _END]), anchors.table, anchors.counts, snrs, widths, guess)
    return coded, snrs, widths, guess
