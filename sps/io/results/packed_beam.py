"""One beam's events, trials, pulses and features as the bytes that a store of format 2 holds.

docs/store.md gives their order. Most of a row can be guessed from the rows before it, so only the values that differ
from the guess are written. Users' files depend on this module, so what it decodes may never change by a bit.
`packing` writes the bytes.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from sps._core import _guesses, _packing
from sps.base.beam import Beam
from sps.base.events import Events, of_trials, trials_within
from sps.base.result import BeamResult
from sps.base.tables import CHANNEL, EVENT, MASKED, PULSE, TRIAL, Array, Floats, Indices, PulseTable, Table
from sps.errors import InputError
from sps.io.results.hdf5_types import from_stored

PLAIN, PACKED = 0, 1  # a beam's first byte
HEAD = np.dtype([(name, "u4") for name in ("n_anchors", "n_snrs", "n_widths")] + [("dm_scale", "f8"), ("rate", "f8")])
# A packed beam ends with the checksums of its values. Before version 0.3 both were zero.
TAIL = np.dtype([("events", "u4"), ("pulses", "u4")])

# The columns of each table that have a guess.
OF_TRIALS = _guesses.TRIAL.names or ()
OF_EVENTS = _guesses.EVENT.names or ()
OF_PULSES = _guesses.PULSE.names or ()

_TABLES = ("events", "groups", "pulses", "features")  # the fields of a BeamResult that are packed
_OTHER_ROUNDING = (
    "a beam does not unpack to the values that were stored: this sps, or the one that wrote the file, was compiled "
    "with a flag that changes rounding, such as -ffast-math in CFLAGS. Install it again without that flag"
)


def values_checksum(*tables: Array) -> int:
    """Give the CRC-32 of the bytes of some contiguous arrays, one after another."""
    checksum = 0
    for table in tables:
        checksum = crc32(table.view(np.uint8).data, checksum)
    return checksum


class Writer:
    """Collects the bytes of one beam."""

    def __init__(self) -> None:
        self.pieces: list[Array] = []

    def plain(self, array: Array) -> None:
        """Add an array as it is."""
        self.pieces.append(np.ascontiguousarray(array).view(np.uint8))

    def numbers(self, numbers: Array) -> None:
        """Add unsigned whole numbers."""
        self.pieces.append(_packing.pack_numbers(numbers))

    def table(self, table: Table, guess: Table | None = None, guessed: tuple[str, ...] = (), omit: str = "") -> None:
        """Add a table. Of the `guessed` columns, only the values that differ from those in `guess` take space."""
        if len(table):
            guess = table if guess is None else guess
            columns = _columns(table.dtype, guess.dtype, guessed, omit)
            self.pieces.append(_packing.pack_columns(_bytes_of(table), _bytes_of(guess), columns))


class Reader:
    """Takes back what a `Writer` was given, in the same order. Bytes that are not sound raise a ValueError."""

    def __init__(self, data: Array) -> None:
        self._data = data
        self._position = 0

    @property
    def rest(self) -> Array:
        """The bytes that are still to be read."""
        return self._data[self._position :]

    def skip(self, size: int) -> None:
        """Pass over some bytes."""
        self._position += size

    def plain(self, length: int, dtype: Any) -> Array:
        """Read an array that was added as it was."""
        start = self._position
        self._position += length * np.dtype(dtype).itemsize
        if self._position > len(self._data):
            raise ValueError("a packed beam is cut short")
        return np.frombuffer(self._data[start : self._position].copy(), dtype)

    def numbers(self, length: int, dtype: Any) -> Array:
        """Read unsigned whole numbers."""
        numbers = np.empty(length, dtype)
        self._position = _packing.unpack_numbers(self._data, self._position, numbers)
        return numbers

    def table(self, out: Table, guess: Table | None = None, guessed: tuple[str, ...] = (), omit: str = "") -> Table:
        """Read a table into `out`, which holds the guesses itself unless there is a `guess`."""
        if len(out):
            guess = out if guess is None else guess
            columns = _columns(out.dtype, guess.dtype, guessed, omit)
            self._position = _packing.unpack_columns(
                self._data, self._position, _bytes_of(out), _bytes_of(guess), columns
            )
        return out


def _bytes_of(table: Table) -> Array:
    return np.ascontiguousarray(table).view(np.uint8).reshape(len(table), table.itemsize)


@cache
def _columns(dtype: np.dtype[Any], guess: np.dtype[Any], guessed: tuple[str, ...], omit: str) -> Array:
    """Describe a table to the kernel: each column's offset and size, and the offset of its guess."""
    fields, guesses = dict(dtype.fields or {}), dict(guess.fields or {})
    columns = []
    for name in dtype.names or ():
        kind, offset = fields[name][:2]
        source = _packing.USUAL
        if name in guessed:
            if guesses[name][0] != kind:
                raise ValueError(f"the column {name} is not of the type that format 2 gives it")
            source = guesses[name][1]
        if name != omit:
            columns.append((offset, kind.itemsize, source))
    return np.array(columns, np.int64).reshape(-1, 3)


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
    """A beam's bytes. The reasons for which its pulses were rejected are kept apart, since later stages change them."""

    data: Array
    reasons: Array
    shape: Shape
    origin: str = "a checkpoint"  # the file that errors name

    def events(self) -> Events:
        """Unpack only the trials and the events."""
        return _in_todays_types(_Unpacking(self).read_events())

    def events_within(self, dm_ranges: Floats) -> Events:
        """Unpack only the trials that lie in some ranges of DM, each a row of two, and their events.

        A part cannot be compared with the checksum of the whole, so this is for beams that this run has packed.
        """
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
    """A beam that is unpacked when it is first looked at. Many callers want only its events, which saves time."""

    packed: PackedBeam | None = None  # None in a copy made by `replace`, which may have changed the tables
    fits: Table | None = None  # for its events

    @classmethod
    def of(cls, beam: Beam, packed: PackedBeam, *cleaning: Table) -> "LazyBeam":
        """Wrap a packed beam. `cleaning` is its `channels` and `masked` if it has them, and then any FIT rows."""
        channels, masked, *fits = cleaning or (np.zeros(0, CHANNEL), np.zeros(0, MASKED))
        lazy = cls.__new__(cls)
        vars(lazy).update(beam=beam, packed=packed, channels=channels, masked=masked, fits=fits[0] if fits else None)
        return lazy

    def __getattr__(self, name: str) -> Any:
        if name not in _TABLES or self.packed is None:
            raise AttributeError(f"a BeamResult has no attribute {name!r}")
        # The caller may have changed events that it was given earlier, so the pulses are guessed from a fresh copy.
        try:
            events, *others = (self.packed.events(),) if name == "events" else self.packed.tables()
        except ValueError as error:
            raise InputError(self.packed.origin, f"damaged: {error}") from None
        tables = replace(events, from_raw=self.beam.from_raw, fits=self.fits), *others
        for field, table in zip(_TABLES, tables, strict=False):
            vars(self).setdefault(field, table)
        return vars(self)[name]


def fits_held(beam: BeamResult) -> Table | None:
    """Give a beam's FIT rows, without unpacking its events."""
    return beam.fits if isinstance(beam, LazyBeam) and beam.packed else beam.events.fits


def _in_todays_types(events: Events) -> Events:
    return Events(from_stored(events.table, EVENT), from_stored(events.trials, TRIAL), events.sweep)


def guessed_anchors(rises: Array, dm_scale: float) -> Table:
    """Guess the anchors' DMs from the rise between each and the next, which is in units of 1 / `dm_scale`."""
    anchors = np.empty(len(rises), _guesses.ANCHOR)
    anchors["dm"] = np.cumsum(rises) / dm_scale
    return anchors


class _Unpacking:
    """Reads a beam from its start, as far as it is asked to: its trials, then its events, pulses and features."""

    def __init__(self, beam: PackedBeam) -> None:
        self._shape = shape = beam.shape
        self._origin = beam.origin
        self._event_type, trial_type, self._pulse_type, self._feature_type = shape.types
        self._reader = reader = Reader(beam.data)
        self._is_plain = reader.plain(1, np.uint8)[0] == PLAIN
        if self._is_plain:
            self._trials = reader.plain(shape.n_trials, trial_type)
            return
        self._checksums = Reader(beam.data[-TAIL.itemsize :]).plain(1, TAIL)[0]
        n_anchors, self._n_snrs, self._n_widths, dm_scale, rate = reader.plain(1, HEAD).item()
        if n_anchors > shape.n_trials:
            raise ValueError("a packed beam is garbled")
        self._spans, self._counts = reader.numbers(n_anchors, np.uint32), reader.numbers(n_anchors, np.uint32)
        rises = reader.numbers(n_anchors, np.uint64)
        self._anchors = reader.table(guessed_anchors(rises, dm_scale), guessed=("dm",))
        self._trials = np.empty(shape.n_trials, _guesses.TRIAL)
        _guesses.guess_trials(self._anchors, self._spans, self._counts, rate, self._trials)
        reader.table(self._trials, guessed=OF_TRIALS)

    def read_events(self, wanted_anchors: Array | None = None) -> Events:
        n_events = self._shape.n_events
        if self._is_plain:
            return Events(self._reader.plain(n_events, self._event_type), self._trials, self._shape.sweep)
        events = np.empty(n_events, _guesses.EVENT)
        snrs = self._reader.plain(self._n_snrs, np.float32)
        widths = self._reader.plain(self._n_widths, np.float32)
        coded = self._reader.rest
        n_bytes = _guesses.guess_events(coded, self._anchors, self._counts, snrs, widths, events, wanted_anchors)
        self._reader.skip(n_bytes)
        self._reader.table(events, guessed=OF_EVENTS)
        if wanted_anchors is None:
            self._check("events", self._trials, events)
        return Events(events, self._trials, self._shape.sweep)

    def read_events_within(self, dm_ranges: Floats) -> Events:
        wanted = trials_within(self._trials, dm_ranges)
        if self._is_plain:
            return of_trials(self.read_events(), wanted)
        anchor_rows = self._spans.cumsum(dtype=int) - self._spans
        return of_trials(self.read_events(wanted.take(anchor_rows).view(np.uint8)), wanted)

    def read_pulses(self, events: Events) -> tuple[Indices, PulseTable]:
        reader, shape = self._reader, self._shape
        if self._is_plain:
            return reader.plain(shape.n_events, np.int32), reader.plain(shape.n_pulses, self._pulse_type)
        groups = reader.numbers(shape.n_events, np.uint32).view(np.int32)
        guess = np.empty(shape.n_pulses, _guesses.PULSE)
        if not _guesses.guess_pulses(events.table, events.trials, groups, shape.sweep, guess):
            raise ValueError("the events of a packed beam do not make its pulses")
        pulses = reader.table(np.zeros(shape.n_pulses, self._pulse_type), guess, OF_PULSES, omit="rejection")
        self._check("pulses", groups, pulses)
        return groups, pulses

    def read_features(self, length: int) -> Table:
        if self._is_plain:
            return self._reader.plain(length, self._feature_type)
        return self._reader.table(np.zeros(length, self._feature_type))

    def _check(self, name: str, *tables: Array) -> None:
        """The guesses are floating-point arithmetic, so sound bytes give wrong values where rounding is otherwise."""
        stored = self._checksums[name]
        if stored and stored != values_checksum(*tables):
            raise InputError(self._origin, _OTHER_ROUNDING)
