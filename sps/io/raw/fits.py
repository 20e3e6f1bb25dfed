"""The headers and table layout of a FITS file.

Astropy reads the headers and the columns' formats. `astropy.io.fits.open` is not used: it has no limit on the length
of a header or on the sizes that one claims, so a damaged file would be read whole.
"""

import math
import warnings
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import NamedTuple

from sps.errors import InputError

_BLOCK = 2880  # bytes
_LONGEST_HEADER = 100 * _BLOCK
_MOST_UNITS = 64
_NUMBER_FORMATS = "BIJKED"


class Column(NamedTuple):
    """Where a column lies in each row of a binary table."""

    offset: int  # bytes into a row
    size: int  # bytes
    length: int  # values
    dtype: str | None  # None unless it holds plain numbers
    zero: float  # to be added to what is stored


class Unit:
    """One header, read from where the file stands. A card that is unset (`*`) or invalid counts as absent."""

    def __init__(self, file: BufferedReader, path: Path) -> None:
        from astropy.io import fits

        self.path = path
        start = file.tell()
        content = file.read(_LONGEST_HEADER)
        stream = BytesIO(content)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._header = fits.Header.fromfile(stream)
        except Exception:  # Astropy raises several kinds.
            cause = "it ends inside a header" if len(content) < _LONGEST_HEADER else "a header of it does not end"
            raise InputError(path, cause) from None
        self.data_offset = start + stream.tell()

    def _value(self, key: str) -> object:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._header.get(key)
        except Exception:  # One bad card need not spoil a file.
            return None

    def text(self, key: str) -> str:
        """Return a card's text, or an empty one."""
        value = self._value(key)
        return value.strip() if isinstance(value, str) and value.strip() != "*" else ""

    def number(self, key: str) -> float | None:
        """Return a card's value if it is a finite number, even one in quotes."""
        value = self._value(key)
        try:
            number = float(value) if isinstance(value, str | int | float) else math.nan
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def count(self, key: str, default: int | None = None) -> int:
        """Return a card's whole number. Without a default, the card is required."""
        number = self.number(key)
        if number is None:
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
        from astropy.io import fits

        columns = {}
        offset = 0
        for field in range(1, self.count("TFIELDS") + 1):
            try:
                column = fits.Column("cell", self.text(f"TFORM{field}").upper(), ascii=False)
                cell = column.dtype.newbyteorder(">")
            except Exception:
                raise InputError(self.path, f"column {field} of its table has no valid format") from None
            dtype = cell.base.str if column.format.format in _NUMBER_FORMATS else None
            zero = self.number(f"TZERO{field}") or 0.0
            name = self.text(f"TTYPE{field}").upper()
            columns[name] = Column(offset, cell.itemsize, math.prod(cell.shape), dtype, zero)
            offset += cell.itemsize
        if offset > self.count("NAXIS1"):
            raise InputError(self.path, "the columns of its table are wider than its rows")
        return columns


def primary_unit(file: BufferedReader, path: Path) -> Unit:
    """Read the first header of a file."""
    if not file.peek(6).startswith(b"SIMPLE"):
        raise InputError(path, "not a FITS file: it does not begin with SIMPLE")
    return Unit(file, path)


def find_extension(file: BufferedReader, primary: Unit, name: str) -> Unit:
    """Read the header of the extension that has this EXTNAME."""
    unit = primary
    for _ in range(_MOST_UNITS):
        if unit.end() >= primary.path.stat().st_size:
            break
        file.seek(unit.end())
        unit = Unit(file, primary.path)
        if unit.text("EXTNAME").upper() == name:
            return unit
    raise InputError(primary.path, f"it has no {name} table")
