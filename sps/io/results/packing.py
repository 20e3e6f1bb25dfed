"""Pack a beam into the bytes that `packed_beam` reads.

Each choice made here, such as of the anchors and the ticks, is stored with the beam. So a later version may choose
otherwise, and a poor choice costs only space.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sps._core import _guesses
from sps.base.result import BeamResult
from sps.base.tables import Array, EventTable, Indices, PulseTable, Table, copied
from sps.io.results.packed_beam import (
    HEAD,
    OF_EVENTS,
    OF_PULSES,
    OF_TRIALS,
    PACKED,
    PLAIN,
    TAIL,
    PackedBeam,
    Shape,
    Writer,
    guessed_anchors,
    values_checksum,
)

_PADDING = np.zeros(8, np.uint8)  # the kernel loads eight bytes at once, wherever a number starts
_FEWEST_BYTES = 8192  # a size: a smaller beam is not worth the time to pack, and a list can hold thousands
_FITTING = 0.85  # the share of the rows that a rule must fit to be used: each of the rest costs 8 bytes
_DM_SCALES = (1e2, 1e3, 1e6)  # DMs are printed with two decimals, as by PRESTO, or with three or six
_MICROSECOND = 1e-6  # the tick for times that are not whole samples
_LARGEST = 1e9  # s per unit of DM: no real sweep comes near this, and with a larger one a guess could overflow


def pack_beam(beam: BeamResult) -> PackedBeam:
    """Pack a beam's bulk, with nothing lost. Rows that are few, or that no search could have made, stay as they are."""
    tables = beam.events.table, beam.events.trials, beam.pulses, beam.features
    events, trials, pulses, features = map(np.ascontiguousarray, tables)
    groups = np.ascontiguousarray(beam.groups, np.int32)
    n_events, n_trials, n_pulses, n_features = map(len, tables)
    types = tuple(table.dtype for table in tables)
    shape = Shape(n_events, n_trials, n_pulses, n_features, float(beam.events.sweep), types)
    writer = _packed(events, trials, groups, pulses, features, shape.sweep)
    if writer is None:
        writer = Writer()
        for array in (np.array([PLAIN], np.uint8), trials, events, groups, pulses, features):
            writer.plain(array)
    return PackedBeam(np.concatenate(writer.pieces), np.ascontiguousarray(pulses["rejection"]), shape)


class _Anchors(NamedTuple):
    """The trials from which the others are guessed: those with events, and those at which the DM plan changes."""

    table: Table
    spans: Array  # how many trials each stands for: itself, and the empty ones up to the next
    counts: Array  # how many events each has
    rate: float  # the seconds by which times are shifted for each unit of DM


def _packed(
    events: EventTable, trials: Table, groups: Indices, pulses: PulseTable, features: Table, sweep: float
) -> Writer | None:
    """Give None for a beam that must stay plain: no guess may be a NaN, whose bits depend on the processor."""
    n_bytes = events.nbytes + trials.nbytes + pulses.nbytes + features.nbytes
    if n_bytes < _FEWEST_BYTES or not len(trials) or not 0 <= sweep < _LARGEST:
        return None
    if (events.dtype, trials.dtype) != (_guesses.EVENT, _guesses.TRIAL):
        return None
    if not (_has_plain_columns(pulses.dtype) and _has_plain_columns(features.dtype)):
        return None
    anchors = _anchors_of(trials, sweep)
    guessed_pulses = np.empty(len(pulses), _guesses.PULSE)
    if not len(anchors.table) or not _guesses.guess_pulses(events, trials, groups, sweep, guessed_pulses):
        return None
    writer = Writer()
    writer.plain(np.array([PACKED], np.uint8))
    _write_events(writer, events, trials, anchors)
    writer.numbers(groups.view(np.uint32))
    writer.table(pulses, guessed_pulses, OF_PULSES, omit="rejection")
    writer.table(features)
    checksums = values_checksum(trials, events), values_checksum(groups, _without_reasons(pulses))
    writer.plain(np.array([checksums], TAIL))
    return writer


@cache
def _has_plain_columns(dtype: np.dtype[Any]) -> bool:
    """Tell whether every column holds one number that the kernel can pack, with no gaps between them."""
    columns = [dtype[name] for name in dtype.names or ()]
    are_numbers = all(column.kind in "biuf" and column.itemsize in (1, 2, 4, 8) for column in columns)
    return are_numbers and sum(column.itemsize for column in columns) == dtype.itemsize


def _without_reasons(pulses: PulseTable) -> PulseTable:
    """Give the pulses as they will be unpacked, before they get their `rejection` back."""
    unpacked = copied(pulses)
    unpacked["rejection"] = 0
    return unpacked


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
    """Find the shift for each unit of DM. It is half the sweep if times refer to the highest frequency."""
    dm, shift = float(trials["dm"][-1]), float(trials["shift"][-1])
    if shift != sweep / 2 * dm and abs(shift) < _LARGEST * abs(dm):
        # The division may miss the true rate by one bit, so its two neighbours are tried too.
        for rate in np.nextafter(shift / dm, [shift / dm, -np.inf, np.inf]):
            with np.errstate(all="ignore"):
                if (rate * trials["dm"] == trials["shift"]).all():
                    return float(rate)
    return sweep / 2


def _dm_rises(anchors: Table) -> tuple[float, Array]:
    """Find a power of ten that makes most DMs whole numbers, and the rise from each of those to the next."""
    rises = np.empty(len(anchors), np.uint64)
    for scale in _DM_SCALES:
        if _guesses.find_rises(anchors, scale, rises) >= _FITTING * len(anchors):
            return scale, rises
    return 1.0, np.zeros_like(rises)


def _coded(events: EventTable, anchors: _Anchors) -> tuple[Writer, Array, Array, EventTable]:
    """Turn each event into whole numbers: its time in ticks, and its places in a list of S/N and a list of widths.

    Returns those numbers packed, the two lists, and the events that a reader will guess from them. The anchors get the
    first tick that fits the times: their sample time, a microsecond, or else 0.
    """
    ticks = np.empty(len(events), np.uint64)
    codes = np.empty((2, len(events)), np.uint16)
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
    snrs, widths = lists[0, :n_snrs], lists[1, :n_widths]
    if n_right == len(events) and max(n_snrs, n_widths) < _guesses.MOST_LISTED:
        return coded, snrs, widths, events  # every guess will be right
    guess = np.empty(len(events), _guesses.EVENT)
    data = np.concatenate([*coded.pieces, _PADDING])
    _guesses.guess_events(data, anchors.table, anchors.counts, snrs, widths, guess)
    return coded, snrs, widths, guess
