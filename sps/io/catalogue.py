"""Known sources, from psrcat.db, an ATNF export such as PRESTO's psr_catalog.txt, or a user's own table."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sps.base.sky import Position
from sps.base.tables import Table
from sps.base.units import DEGREES, SECONDS, unit_of
from sps.errors import InputError, escape_controls
from sps.io.files.delimited import ECSV_HEADER_LINES, TableHeader, column_names, find_header, is_number, read_rows
from sps.io.files.text import read_text
from sps.notices import warn

# Degrees, seconds, MJD and mJy. What the catalogue does not give is NaN.
_NUMBERS = "ra dec position_error dm dm_error period period_error period_derivative epoch s400 s1400"
SOURCE = np.dtype([("name", "O"), *((name, "f8") for name in _NUMBERS.split()), ("binary", "?")])

_COLUMNS = {
    "name": ("psr", "psrb", "psrj", "bname", "jname", "pulsar", "source", "sourcename", "object", "tnsname"),
    "raj": ("ra", "rajd", "radeg", "raj2000", "rahms", "rah", "rahours", "rarad", "rightascension"),
    "decj": ("dec", "decjd", "decdeg", "decj2000", "dej2000", "decdms", "decrad", "decl", "declination"),
    "position_error": tuple(
        f"{name}{unit}" for name in ("positionerror", "poserr") for unit in ("", "deg", "arcmin", "arcsec")
    ),
    "dm": ("dispersionmeasure",),
    "dm_error": ("dmerr", "edm"),
    "p0": tuple(f"{name}{unit}" for name in ("p", "p0", "period") for unit in ("", "s", "sec", "ms", "msec", "us")),
    "period_error": tuple(
        f"{name}{unit}" for name in ("perioderror", "perioderr", "p0err") for unit in ("", "s", "ms")
    ),
    "p1": ("pdot",),
}
_UNITS = {"raj": DEGREES, "decj": DEGREES, "position_error": DEGREES, "p0": SECONDS, "period_error": SECONDS}
_UNITS |= {"f0": {"hz": 1.0, "khz": 1e3, "1 / s": 1.0, "1/s": 1.0, "s^-1": 1.0, "s-1": 1.0}}
_LONGEST_NOTE = 50  # lines
_QUANTITIES = ("raj", "decj", "elong", "elat", "dm", "p0", "p1", "f0", "f1", "pepoch", "s400", "s1400", "binary")
_KEYS = frozenset(("psrb", "psrj", *_QUANTITIES))
_MISSING = frozenset(("", "*", "-", "--", "?", "nan", "n/a", "na", "none", "null"))
_PSRCAT_NAME = re.compile(r"^[ \t]*PSRJ[ \t]+\S", re.MULTILINE | re.IGNORECASE)
_ERROR = re.compile(r"\d+\.?\d*(?:[eE][-+]?\d+)?")  # else a reference stands there
_OWN_ERROR = re.compile(rf"(.*\d) ?(?:\((\d+)\)|(?:\N{{PLUS-MINUS SIGN}}|\+/?-) ?({_ERROR.pattern}))")
_ANGLE_FIELD = re.compile(r"[\d.]+")
_OBLIQUITY = math.radians(23.4392911)  # of the ecliptic at J2000


class _Value(NamedTuple):
    text: str
    line: int
    error: float = 0.0  # in the unit of the text's last field; 0 if none is stated
    unit: float = 1.0  # of a plain number


def find_catalogue() -> Path | None:
    """The catalogue of an installed psrcat or PRESTO."""
    for variable, inside in (("PSRCAT_FILE", ""), ("PRESTO", "lib/psr_catalog.txt")):
        if os.environ.get(variable) and os.path.isfile(path := Path(os.environ[variable], inside)):  # noqa: PTH113
            return path
    return None


def read_catalogue(path: str | os.PathLike[str]) -> Table:
    """Read a file into SOURCE rows. The format is told from the content."""
    return parse_catalogue(read_text(path), os.fspath(path))


def parse_catalogue(text: str, path: str) -> Table:
    """Read a catalogue's decoded text into SOURCE rows; `path` is for messages. A bad line costs only its source."""
    lines = text.split("\n")
    bad_lines: list[InputError] = []
    if header := find_header(lines[:ECSV_HEADER_LINES], _COLUMNS, ("name", "dm")):
        records = _table_rows(_without_open_quotes(lines, header, path, bad_lines), path, header, bad_lines)
    elif _PSRCAT_NAME.search(text):
        records = _psrcat_records(lines, path, bad_lines)
    else:
        raise InputError(path, "not a catalogue: neither psrcat.db nor a table with the columns name and dm")
    sources = []
    for values in records:
        try:
            sources.append(_CatalogueEntry(values, path).source())
        except InputError as error:
            bad_lines.append(error)
    bad_lines.sort(key=lambda error: error.line or 0)
    if not sources:
        raise bad_lines[0] if bad_lines else InputError(path, "the catalogue lists no source")
    if bad_lines:
        others = f", as were those of {len(bad_lines) - 1:,} more bad lines" if len(bad_lines) > 1 else ""
        warn(f"{bad_lines[0]}; that source was left out of the catalogue{others}")
    return np.array(sources, SOURCE)


def _without_open_quotes(lines: list[str], header: TableHeader, path: str, bad_lines: list[InputError]) -> list[str]:
    """Blank each line whose open quotation mark would swallow the rows below it. A note of several lines stays."""
    kept = list(lines)
    mark = re.escape(header.delimiter)
    opening = re.compile(rf'(?:^|{mark}) *"(?:[^"]|"")*+$')
    closing = re.compile(rf'(?:[^"]|"")*+"(?:{mark}|\s*$)')
    index = header.row + 1
    while index < len(lines):
        if lines[index].count('"') % 2 and opening.search(lines[index]):
            below = range(index + 1, min(index + _LONGEST_NOTE, len(lines)))
            end = next((later for later in below if '"' in lines[later]), None)
            if end is not None and closing.match(lines[end]):
                index = end
            else:
                bad_lines.append(InputError(path, "a quotation mark is not closed", index + 1))
                kept[index] = ""
        index += 1
    return kept


def _psrcat_records(lines: list[str], path: str, bad_lines: list[InputError]) -> Iterator[dict[str, _Value]]:
    record: dict[str, _Value] = {}
    for number, line in enumerate([*lines, "@"], 1):
        key, value, error, *_ = *line.split(maxsplit=3), "", "", ""
        key = key.lower()
        # A second name also starts a record, should the line between two have been lost.
        if record and (key.startswith("@") or (key in ("psrb", "psrj") and key in record)):
            if name := record.get("psrb") or record.get("psrj"):
                yield record | {"name": name}
            else:
                bad_lines.append(InputError(path, "the record that ends here has no PSRJ", number))
            record = {}
        if key in _KEYS and value.lower() not in _MISSING:
            digits = float(error) if error.isascii() and error.isdigit() else 0.0
            unit = DEGREES["hours"] if key == "raj" else 1.0
            record[key] = _Value(value, number, digits * _last_digit(value) if digits else 0.0, unit)


def _table_rows(
    lines: list[str], path: str, header: TableHeader, bad_lines: list[InputError]
) -> Iterator[dict[str, _Value]]:
    headings = header.headings
    names = column_names(headings, _COLUMNS)
    if not ({"raj", "decj"} <= set(names) or {"elong", "elat"} <= set(names) or {"p0", "f0"} & set(names)):
        raise InputError(path, "a catalogue needs the columns ra and dec, or period", header.row + 1)
    wanted = [name for name in names if name != "name" and (name in _COLUMNS or name in _QUANTITIES)]
    labels = [name for name in names if name.partition(" ")[0] == "name"]
    units = {name: _unit(name, headings[names.index(name)], path) for name in wanted}
    # ATNF puts a value's error in the unnamed column after it.
    errors = {name: after for name, after, heading in zip(names, names[1:], headings[1:], strict=False) if not heading}
    for row in read_rows(lines, path, _COLUMNS, ("name", "dm"), bad_lines):
        # A pulsar with no B name has a J name in another column.
        label = next((row.text(name) for name in labels if row.text(name).lower() not in _MISSING), "")
        record = {}
        for name in wanted:
            if (cell := row.cells.get(name, "")).lower() not in _MISSING:
                cell = cell.lstrip("'")
                error = row.cells.get(errors.get(name, "*"), "")
                if row.decimal_comma:
                    cell, error = cell.replace(",", "."), error.replace(",", ".")
                cell, stated = _with_error(cell, error)
                record[name] = _Value(cell, row.line, stated, units[name])
        in_brackets = all(value.text.startswith(("(", "[")) for value in record.values())
        if in_brackets and row.text("name")[:1] in ("", "(", "["):  # a line of units
            units |= {name: _unit(name, value.text, path) for name, value in record.items()}
        elif label:
            yield record | {"name": _Value(" ".join(label.split()), row.line)}
        else:
            bad_lines.append(row.error("this source has no name"))


def _with_error(cell: str, next_cell: str) -> tuple[str, float]:
    """A value and its error, which papers print as 56.77(2) or 56.77 +/- 0.02."""
    if match := _OWN_ERROR.fullmatch(cell):
        value, digits, error = match.groups()
        return value, float(error) if error else float(digits) * _last_digit(value)
    return cell, float(next_cell) if _ERROR.fullmatch(next_cell) else 0.0


def _unit(name: str, heading: str, path: str) -> float:
    sizes = _UNITS.get(name, {})
    unit = unit_of(heading, sizes)
    is_stated = heading.endswith((")", "]"))
    if is_stated and sizes and sizes is not DEGREES and unit and unit not in sizes:  # angles have "(hms)" or "(J2000)"
        raise InputError(path, f"{name.upper()} in {unit!r} cannot be used: give s or ms, and Hz for a frequency")
    return sizes.get(unit, 1.0)


def _last_digit(text: str) -> float:
    """What 1 in the last place of a number, or of an angle's last field, is worth."""
    digits, _, exponent = text.lower().rstrip("s\"'").partition("e")
    try:
        return float(f"1e{int(exponent or 0) - len(digits.partition('.')[2])}")
    except ValueError:  # the value is no number, which its reader will say
        return 1.0


@dataclass(frozen=True)
class _CatalogueEntry:
    """One source's values as the file spells them, under psrcat's keys."""

    values: dict[str, _Value]
    path: str

    def source(self) -> tuple[object, ...]:
        dm, dm_error = self._measured("dm")
        period, period_error, derivative = self._spin()
        ra, dec, position_error = self._position()
        return (
            escape_controls(self.values["name"].text),
            *(ra, dec, self._number("position_error", position_error)),
            *(dm, self._number("dm_error", dm_error)),
            *(period, self._number("period_error", period_error), derivative),
            *(self._number("pepoch"), self._number("s400"), self._number("s1400")),
            "binary" in self.values and self.values["binary"].text.lower() not in ("no", "false", "0"),
        )

    def _number(self, key: str, default: float = math.nan) -> float:
        if (value := self.values.get(key)) is None:
            return default
        try:
            number = float(value.text.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            number = math.nan
        if not abs(number) < 1e12:
            raise InputError(self.path, f"{key.upper()} is {value.text[:40]!r}, which is not a number", value.line)
        return number * value.unit

    def _measured(self, key: str) -> tuple[float, float]:
        """Return a value and its error. With no stated error, it is good to its last digit."""
        if (value := self.values.get(key)) is None:
            return math.nan, math.nan
        return self._number(key), _error_of(value) * value.unit

    def _spin(self) -> tuple[float, float, float]:
        period, error = self._measured("p0")
        if not period > 1e-6:
            frequency, frequency_error = self._measured("f0")
            if not frequency > 1e-9:
                return math.nan, math.nan, math.nan
            period, error = 1 / frequency, frequency_error / frequency**2
            if not self.values["f0"].error > 0:  # ATNF prints the inverse of "0.315" with six decimals
                error = next((10.0**-n for n in range(9) if abs(round(period, n) - period) <= error < 10.0**-n), error)
        return period, error, self._number("p1", -self._number("f1") * period**2)

    def _position(self) -> tuple[float, float, float]:
        keys = ("raj", "decj") if "raj" in self.values and "decj" in self.values else ("elong", "elat")
        if not all(key in self.values for key in keys):
            return math.nan, math.nan, math.nan
        along, up = (self.values[key] for key in keys)
        plain = len(_ANGLE_FIELD.findall(along.text)) == 1 and "h" not in along.text.lower()
        up_unit = up.unit if is_number(up.text.replace("\N{MINUS SIGN}", "-")) else 1.0
        try:
            longitude = self._number(keys[0]) if plain else along.text
            position = Position.given(longitude, self._number(keys[1]) if up_unit != 1 else up.text)
        except ValueError as error:
            raise InputError(self.path, str(error)[:100], along.line) from None
        along_error = _angle_error(along) * (along.unit if plain else 15.0) * math.cos(math.radians(position.dec))
        if keys[0] == "elong":
            position = _from_ecliptic(*position)
        return *position, max(along_error, _angle_error(up) * up_unit)


def _error_of(value: _Value) -> float:
    return min(value.error if value.error > 0 else _last_digit(value.text), 1e12)


def _angle_error(value: _Value) -> float:
    return _error_of(value) / 60.0 ** min(max(len(_ANGLE_FIELD.findall(value.text)) - 1, 0), 2)


def _from_ecliptic(longitude: float, latitude: float) -> Position:
    along, up = math.radians(longitude), math.radians(latitude)
    x, y, z = math.cos(up) * math.cos(along), math.cos(up) * math.sin(along), math.sin(up)
    y, z = y * math.cos(_OBLIQUITY) - z * math.sin(_OBLIQUITY), y * math.sin(_OBLIQUITY) + z * math.cos(_OBLIQUITY)
    return Position.wrapped(math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y))))
