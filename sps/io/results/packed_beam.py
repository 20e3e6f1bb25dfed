"""One beam's events, trials, pulses and features as the bytes that a store of format 2 holds.

docs/store.md gives their order. Most of a row follows from the rows before it, so only what does not is written.
What is chosen here, such as the anchors and the ticks, may change: it is stored too. How it is read may not.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sps._core import _guesses
from sps.base.beam import Beam
from sps.base.cleaning import CHANNEL, MASKED
from sps.base.events import Events, of_trials, trials_within
from sps.base.result import BeamResult
from sps.base.tables import EVENT, PULSE, TRIAL, Array, EventTable, Floats, Indices, PulseTable, Table
from sps.io.results.hdf5_types import from_stored
from sps.io.results.packed_columns import Reader, Writer, can_pack

_TABLES = ("events", "groups", "pulses", "features")
_PLAIN, _PACKED = 0, 1  # a beam's first byte
_HEAD = np.dtype([(name, "u4") for name in ("n_anchors", "n_snrs", "n_widths")] + [("dm_scale", "f8"), ("rate", "f8")])
_END = np.zeros(8, np.uint8)  # so that a whole word can be loaded wherever a number lies
_OF_TRIALS, _OF_EVENTS, _OF_PULSES = (dtype.names or () for dtype in (_guesses.TRIAL, _guesses.EVENT, _guesses.PULSE))

_SMALL = 8192  # bytes of rows that are not worth the time to pack: a list can hold thousands of such beams
_FITTING = 0.85  # the share of the rows that a rule must fit, since each of the rest costs 8 bytes
_DM_SCALES = (1e2, 1e3, 1e6)  # PRESTO prints two decimals
_MICROSECOND = 1e-6  # the tick of times that are no whole samples
_LARGEST = 1e9  # of a sweep or a rate that is guessed from
_ORDINARY = 1e-7, 1e7  # of S/N, of a width and of a natural unit


class Shape(NamedTuple):
    """What must be known of a beam to unpack it."""

    n_events: int
    n_trials: int
    n_pulses: int
    n_features: int
    sweep: float
    types: tuple[np.dtype[Any], ...]  # of a row of events, trials, pulses and features


@dataclass(frozen=True)
class PackedBeam:
    """A beam's bytes. Its pulses' reasons are kept apart, since later stages change them."""

    data: Array
    reasons: Array
    shape: Shape

    def events(self) -> Events:
        """Unpack only the trials and the events."""
        return _in_todays_types(_Unpacking(self).read_events())

    def events_within(self, dm_ranges: Floats) -> Events:
        """Unpack only the trials that lie in some ranges of DM, each a row of two, and their events."""
        return _in_todays_types(_Unpacking(self).read_events_within(dm_ranges))

    def tables(self, with_features: bool = True) -> tuple[Events, Indices, PulseTable, Table]:
        """Unpack the events, their groups, the pulses and the features."""
        unpacking = _Unpacking(self)
        events = unpacking.read_events()
        groups, pulses = unpacking.read_pulses(events)
        pulses["rejection"] = self.reasons
        features = unpacking.read_features(self.shape.n_features if with_features else 0)
        return _in_todays_types(events), groups, from_stored(pulses, PULSE), features


class LazyBeam(BeamResult):
    """A beam that is unpacked when it is first looked at. Many who read one want only its events."""

    packed: PackedBeam | None = None  # None in a copy by `replace`, whose tables may be others

    @classmethod
    def of(cls, beam: Beam, packed: PackedBeam, *cleaning: Table) -> "LazyBeam":
        """Make one. `cleaning` is its `channels` and `masked`, if it has them."""
        channels, masked = cleaning or (np.zeros(0, CHANNEL), np.zeros(0, MASKED))
        lazy = cls.__new__(cls)
        vars(lazy).update(beam=beam, packed=packed, channels=channels, masked=masked)
        return lazy

    def __getattr__(self, name: str) -> Any:
        if name not in _TABLES or self.packed is None:
            raise AttributeError(f"a BeamResult has no attribute {name!r}")
        # Pulses never follow from events that were handed out, since those may have been changed.
        events, *others = (self.packed.events(),) if name == "events" else self.packed.tables()
        tables = replace(events, from_raw=self.beam.from_raw), *others
        for key, table in zip(_TABLES, tables, strict=False):
            vars(self).setdefault(key, table)
        return vars(self)[name]


def _in_todays_types(events: Events) -> Events:
    return Events(from_stored(events.table, EVENT), from_stored(events.trials, TRIAL), events.sweep)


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
        for array in (np.array([_PLAIN], np.uint8), trials, events, groups, pulses, features):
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
    guess = pulses if as_measured and _are_ordinary(pulses) else _guessed_pulses(events, trials, groups, sweep, pulses)
    if not len(anchors.table) or guess is None:
        return None
    writer = Writer()
    writer.plain(np.array([_PACKED], np.uint8))
    _write_events(writer, events, trials, anchors)
    writer.numbers(groups.view(np.uint32))
    writer.table(pulses, guess, _OF_PULSES, omit="rejection")
    writer.table(features)
    writer.plain(_END)
    return writer


def _are_ordinary(pulses: PulseTable) -> bool:
    """Whether they are far from the limits of `measure_groups` and `guess_pulses`, where alone the two differ."""
    values = np.array([pulses[name] for name in ("snr_low", "snr", "dm_unit", "width")])
    return bool(len(pulses) and _ORDINARY[0] < values.min() and values.max() < _ORDINARY[1])


def _guessed_pulses(
    events: EventTable, trials: Table, groups: Indices, sweep: float, pulses: PulseTable
) -> Table | None:
    guess = np.empty(len(pulses), _guesses.PULSE)
    return guess if _guesses.guess_pulses(events, trials, groups, sweep, guess) else None


def _write_events(writer: Writer, events: EventTable, trials: Table, anchors: _Anchors) -> None:
    """Write the head, the anchors, the trials and the events."""
    dm_scale, rises = _dm_rises(anchors.table)
    coded, snrs, widths, guessed_events = _coded(events, anchors)
    writer.plain(np.array([(len(rises), len(snrs), len(widths), dm_scale, anchors.rate)], _HEAD))
    for numbers in (anchors.spans, anchors.counts, rises):
        writer.numbers(numbers)
    writer.table(anchors.table, _guessed_anchors(rises, dm_scale), ("dm",))

    guessed_trials = np.empty(len(trials), _guesses.TRIAL)
    _guesses.guess_trials(*anchors, guessed_trials)
    writer.table(trials, guessed_trials, _OF_TRIALS)

    for array in (snrs, widths, *coded.pieces):
        writer.plain(array)
    writer.table(events, guessed_events, _OF_EVENTS)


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


def _guessed_anchors(rises: Array, dm_scale: float) -> Table:
    anchors = np.empty(len(rises), _guesses.ANCHOR)
    anchors["dm"] = np.cumsum(rises) / dm_scale
    return anchors


class _Unpacking:
    """Reads a beam from its start, as far as it is asked to."""

    def __init__(self, beam: PackedBeam) -> None:
        self._shape = shape = beam.shape
        self._event_type, trial_type, self._pulse_type, self._feature_type = shape.types
        self._reader = reader = Reader(beam.data)
        self._is_plain = reader.plain(1, np.uint8)[0] == _PLAIN
        if self._is_plain:
            self._trials = reader.plain(shape.n_trials, trial_type)
            return
        n_anchors, self._n_snrs, self._n_widths, dm_scale, rate = reader.plain(1, _HEAD).item()
        if n_anchors > shape.n_trials:
            raise ValueError("a packed beam is garbled")
        self._spans, self._counts = reader.numbers(n_anchors, np.uint32), reader.numbers(n_anchors, np.uint32)
        rises = reader.numbers(n_anchors, np.uint64)
        self._anchors = reader.table(_guessed_anchors(rises, dm_scale), guessed=("dm",))
        self._trials = np.empty(shape.n_trials, _guesses.TRIAL)
        _guesses.guess_trials(self._anchors, self._spans, self._counts, rate, self._trials)
        reader.table(self._trials, guessed=_OF_TRIALS)

    def read_events(self, wanted_anchors: Array | None = None) -> Events:
        n_events = self._shape.n_events
        if self._is_plain:
            return Events(self._reader.plain(n_events, self._event_type), self._trials, self._shape.sweep)
        events = np.empty(n_events, _guesses.EVENT)
        snrs, widths = self._reader.plain(self._n_snrs, np.float32), self._reader.plain(self._n_widths, np.float32)
        coded = self._reader.rest
        self._reader.skip(
            _guesses.guess_events(coded, self._anchors, self._counts, snrs, widths, events, wanted_anchors)
        )
        return Events(self._reader.table(events, guessed=_OF_EVENTS), self._trials, self._shape.sweep)

    def read_events_within(self, dm_ranges: Floats) -> Events:
        wanted = trials_within(self._trials, dm_ranges)
        anchors = None if self._is_plain else wanted.take(self._spans.cumsum(dtype=int) - self._spans).view(np.uint8)
        return of_trials(self.read_events(anchors), wanted)

    def read_pulses(self, events: Events) -> tuple[Indices, PulseTable]:
        reader, shape = self._reader, self._shape
        if self._is_plain:
            return reader.plain(shape.n_events, np.int32), reader.plain(shape.n_pulses, self._pulse_type)
        groups = reader.numbers(shape.n_events, np.uint32).view(np.int32)
        guess = np.empty(shape.n_pulses, _guesses.PULSE)
        if not _guesses.guess_pulses(events.table, events.trials, groups, shape.sweep, guess):
            raise ValueError("the events of a packed beam do not make its pulses")
        return groups, reader.table(np.zeros(shape.n_pulses, self._pulse_type), guess, _OF_PULSES, omit="rejection")

    def read_features(self, length: int) -> Table:
        if self._is_plain:
            return self._reader.plain(length, self._feature_type)
        return self._reader.table(np.zeros(length, self._feature_type))
