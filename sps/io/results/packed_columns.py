"""Numbers and tables to bytes and back, in the two encodings of format 2. docs/store.md describes them."""

from functools import cache
from typing import Any

import numpy as np

from sps._core import _packing
from sps.base.tables import Array, Table

_SIZES = (1, 2, 4, 8)  # of a value, in bytes


@cache
def can_pack(dtype: np.dtype[Any]) -> bool:
    """Tell whether every column of a table holds one plain number."""
    return all(dtype[name].kind in "biuf" and dtype[name].itemsize in _SIZES for name in dtype.names or ())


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
        """Add a table. Of the `guessed` columns, only the values that differ from those in `guess` take room."""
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
    """For the kernel: each column's offset and size, and where its guess is."""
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
