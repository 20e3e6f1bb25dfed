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
from sps.io.raw.packing import size_of

_BLOCK = 2880  # bytes; FITS pads every header and table to whole blocks
_NUMBER_FORMATS = "BIJKED"  # the letters of TFORM for integers and floats
# These two limits on size lie far above any real file.
_LONGEST_HEADER = 100 * _BLOCK
_MOST_UNITS = 64


class Column(NamedTuple):
    """Where a column lies in each row of a binary table."""

    offset: int  # bytes into a row
    size: int  # bytes
    length: int  # values
    dtype: str | None  # None unless it holds plain numbers
    zero: float  # to be added to what is stored


class Unit:
    """One FITS header, read from the file's current position. An unset (`*`) or invalid card counts as absent."""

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
        """Return the offset in bytes at which the next header begins."""
        axes = [self.count(f"NAXIS{axis + 1}") for axis in range(self.count("NAXIS", 0))]
        if not axes:
            return self.data_offset
        value_size = int(abs(self.number("BITPIX") or 8)) // 8
        size = value_size * (math.prod(axes) + self.count("PCOUNT", 0))
        return self.data_offset + -(-size // _BLOCK) * _BLOCK

    def columns(self) -> dict[str, Column]:
        """Return the columns of a binary table, by name."""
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


def find_extension(file: BufferedReader, primary: Unit, name: str) -> Unit | None:
    """Read the header of the extension that has this EXTNAME, if there is one."""
    unit = primary
    for _ in range(_MOST_UNITS):
        if unit.end() >= size_of(file):
            break
        file.seek(unit.end())
        unit = Unit(file, primary.path)
        if unit.text("EXTNAME").upper() == name:
            return unit
    return None
