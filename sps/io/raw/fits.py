"""The headers and table layout of a FITS file.

Astropy parses the cards. The units are walked here, with limits, so that a damaged file is not read whole.
"""

import math
import re
import warnings
from collections.abc import Iterator
from io import BufferedReader
from pathlib import Path
from typing import NamedTuple

from sps.errors import InputError

_BLOCK, _CARD = 2880, 80
_MOST_BLOCKS, _MOST_UNITS = 100, 64
_BITS = {
    "X": 1,
    "L": 8,
    "B": 8,
    "A": 8,
    "I": 16,
    "J": 32,
    "E": 32,
    "K": 64,
    "D": 64,
    "C": 64,
    "P": 64,
    "M": 128,
    "Q": 128,
}
_DTYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}


class Column(NamedTuple):
    offset: int  # bytes into a row
    size: int  # bytes
    length: int  # values
    dtype: str | None  # None unless it holds plain numbers
    zero: float  # to be added to what is stored


class Unit:
    """One header, read from where the file stands. A card that is unset (`*`) or invalid counts as absent."""

    def __init__(self, file: BufferedReader, path: Path) -> None:
        from astropy.io.fits import Card

        self.path = path
        self._values: dict[str, object] = {}
        with warnings.catch_warnings(action="ignore"):
            for image in _card_images(file, path):
                if image[8] == "=":
                    try:
                        value = Card.fromstring(image).value
                    except Exception:  # Astropy raises several kinds, and one bad card need not spoil a file.
                        continue
                    self._values.setdefault(image[:8].strip().upper(), value)
        self.data_offset = file.tell()

    def text(self, key: str) -> str:
        value = self._values.get(key)
        return value.strip() if isinstance(value, str) and value.strip() != "*" else ""

    def number(self, key: str) -> float | None:
        value = self._values.get(key)
        try:
            number = float(value) if isinstance(value, str | int | float) else math.nan
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def count(self, key: str, default: int | None = None) -> int:
        if (number := self.number(key)) is None:
            if default is None:
                raise InputError(self.path, f"its header lacks {key}")
            return default
        if not (0 <= number < 2**53 and number.is_integer()):
            raise InputError(self.path, f"its {key} is {number:g}, which is not a count")
        return int(number)

    def end(self) -> int:
        """Where the next unit begins."""
        axes = [self.count(f"NAXIS{axis + 1}") for axis in range(self.count("NAXIS", 0))]
        size = int(abs(self.number("BITPIX") or 8)) // 8 * (math.prod(axes) + self.count("PCOUNT", 0)) if axes else 0
        return self.data_offset + -(-size // _BLOCK) * _BLOCK

    def columns(self) -> dict[str, Column]:
        """The columns of a binary table, by name."""
        columns, offset = {}, 0
        for field in range(1, self.count("TFIELDS") + 1):
            form = re.match(r"(\d{0,15})([A-Z])", self.text(f"TFORM{field}").upper())
            if not form or form[2] not in _BITS:
                raise InputError(self.path, f"column {field} of its table has no valid format")
            length = int(form[1] or 1)
            size = -(-length * _BITS[form[2]] // 8)
            zero = self.number(f"TZERO{field}") or 0.0
            columns[self.text(f"TTYPE{field}").upper()] = Column(offset, size, length, _DTYPES.get(form[2]), zero)
            offset += size
        if offset > self.count("NAXIS1"):
            raise InputError(self.path, "the columns of its table are wider than its rows")
        return columns


def primary_unit(file: BufferedReader, path: Path) -> Unit:
    if not file.peek(6).startswith(b"SIMPLE"):
        raise InputError(path, "not a FITS file: it does not begin with SIMPLE")
    return Unit(file, path)


def find_extension(file: BufferedReader, primary: Unit, name: str) -> Unit:
    unit, size = primary, primary.path.stat().st_size
    for _ in range(_MOST_UNITS):
        if unit.end() >= size:
            break
        file.seek(unit.end())
        unit = Unit(file, primary.path)
        if unit.text("EXTNAME").upper() == name:
            return unit
    raise InputError(primary.path, f"it has no {name} table")


def _card_images(file: BufferedReader, path: Path) -> Iterator[str]:
    for _ in range(_MOST_BLOCKS):
        if len(block := file.read(_BLOCK)) < _BLOCK:
            raise InputError(path, "it ends inside a header")
        for start in range(0, _BLOCK, _CARD):
            image = block[start : start + _CARD].decode("latin-1")
            if image[:8].rstrip("\0 ") == "END":
                return
            yield image
    raise InputError(path, "a header of it does not end")
