"""Read known sources: psrcat.db, an ATNF export, the RRATalog, a CHIME/FRB catalogue, or a user's table."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sps.base.sky import Position, from_ecliptic
from sps.base.tables import Table
from sps.base.units import DEGREES, SECONDS, unit_of
from sps.errors import InputError, escape_controls
from sps.io.files.delimited import ECSV_HEADER_LINES, TableHeader, column_names, find_header, is_number, read_rows
from sps.io.files.text import read_text
from sps.notices import warn

# Degrees, seconds, MJD and mJy. What the catalogue does not give is NaN. `ra_error` and `dec_error` are angles on the
# sky, and `position_error` is the larger of the two.
_NUMBERS = "ra dec position_error dm dm_error period period_error period_derivative epoch s400 s1400 ra_error dec_error"
SOURCE = np.dtype([("name", "O"), *((name, "f8") for name in _NUMBERS.split()), ("binary", "?")])


def _headings(names: str, endings: str = "") -> tuple[str, ...]:
    """List each name alone and with each ending, as `normal_name` would give such headings."""
    return tuple(name + ending for name in names.split() for ending in ("", *endings.split()))


def _error_headings(names: str, units: str = "") -> tuple[str, ...]:
    """List the headings of the errors of these columns, such as `ra_err`, `e_ra` and `RA uncertainty`."""
    spellings = []
    for name in names.split():
        spellings += [before + name for before in ("e", "err", "error", "sigma")]
        spellings += [name + after for after in ("err", "error", "unc", "uncertainty", "sigma")]
    return _headings(" ".join(spellings), units)


_ERROR_UNITS = "deg arcmin arcsec"
# Each column of a table, under psrcat's key where it has one, and what else its heading may be.
_COLUMNS = {
    "name": _headings("psr psrb psrj bname jname") + _headings("psr pulsar source object tns frb rrat", "name"),
    "repeater": _headings("repeatername rpname"),
    "raj": _headings("ra", "val jd deg j2000 hms h hours rad") + _headings("rightascension"),
    "decj": _headings("dec", "val jd deg j2000 dms rad l") + _headings("dej2000 declination"),
    "position_error": _error_headings("position pos", _ERROR_UNITS) + _headings("errorradius", _ERROR_UNITS),
    "ra_error": _error_headings("ra raj radeg rajd raj2000", _ERROR_UNITS + " s"),
    "dec_error": _error_headings("dec decj de decdeg decjd dej2000", _ERROR_UNITS),
    "dm": _headings("dispersionmeasure dmval dmfitb"),
    "bonsai_dm": (),  # CHIME's DM at detection, which is coarser than its fitted one
    "dm_error": _error_headings("dm dmfitb"),
    "p0": _headings("p p0 period", "val s sec ms msec us"),
    "period_error": _error_headings("period p0", "s ms"),
    "p1": _headings("pdot", "val"),
}
_HERTZ = {"hz": 1.0, "khz": 1e3, "1 / s": 1.0, "1/s": 1.0, "s^-1": 1.0, "s-1": 1.0}
_SPIN_UNITS = {"p0": SECONDS, "period_error": SECONDS, "f0": _HERTZ}
_ANGLES = DEGREES | {"'": 1 / 60, '"': 1 / 3600, "mas": 1 / 3.6e6}
_SECOND_OF_RA = DEGREES["hours"] / 3600
_ANGLE_UNITS = dict.fromkeys(("raj", "decj", "position_error", "dec_error"), _ANGLES)
_ANGLE_UNITS["ra_error"] = _ANGLES | {"s": _SECOND_OF_RA}

_QUANTITIES = ("raj", "decj", "elong", "elat", "dm", "p0", "p1", "f0", "f1", "pepoch", "s400", "s1400", "binary")
_PSRCAT_KEYS = frozenset(("psrb", "psrj", *_QUANTITIES))
_MISSING = re.compile(r"|[*?]|--?|nan?|n/a|none|null|-9999(\.0*)?", re.IGNORECASE)
_BEFORE_A_VALUE = "'~\N{PLUS-MINUS SIGN} "  # a spreadsheet's mark of text, and the signs of a rough value or an error
_LONGEST_NOTE = 50  # lines that one quoted cell may span
# No pulsar's period changes nearly this fast, so a larger derivative is in the customary unit.
_FASTEST_SPIN_DOWN, _SPIN_DOWN_UNIT = 1e-6, 1e-15

_PSRCAT_NAME = re.compile(r"^[ \t]*PSRJ[ \t]+\S", re.MULTILINE | re.IGNORECASE)
_PSRCAT_ERROR = re.compile(r"(raj|decj)[ _]?err(or)?", re.IGNORECASE)
_ERROR = re.compile(r"\d+\.?\d*(?:[eE][-+]?\d+)?")  # anything else in an error's place is a reference
_SEXAGESIMAL = re.compile(r"\d+(?::\d+){1,2}(?:\.\d*)?")
_WITH_ERROR = re.compile(
    rf"(.*\d) ?(?:\((\d+(?::\d+)*(?:\.\d+)?)\)|(?:\N{{PLUS-MINUS SIGN}}|\+/?-) ?({_ERROR.pattern}))"
)
_ANGLE_FIELD = re.compile(r"[\d.]+")


class _Value(NamedTuple):
    """One cell of a catalogue."""

    text: str
    line: int
    error: float = 0.0  # in the unit of the text's last field; 0 if none is stated
    unit: float = 1.0  # the size, in degrees or seconds, of the unit of a plain number


def find_catalogue() -> Path | None:
    """Find the catalogue of an installed psrcat or PRESTO."""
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
    """Yield the values of each source of a psrcat.db. A line is KEY VALUE ERROR, and a line of @ ends a source."""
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
        if key in _PSRCAT_KEYS and not _MISSING.fullmatch(value):
            digits = float(error) if error.isascii() and error.isdigit() else 0.0
            unit = DEGREES["hours"] if key == "raj" else 1.0
            stated = digits * _last_digit(value) if digits else 0.0
            record[key] = _Value(value, number, stated, unit)


def _table_rows(
    lines: list[str], path: str, header: TableHeader, bad_lines: list[InputError]
) -> Iterator[dict[str, _Value]]:
    """Yield the values of each source of a table."""
    headings = header.headings
    names = column_names(headings, _COLUMNS)
    if not ({"raj", "decj"} <= set(names) or {"elong", "elat"} <= set(names) or {"p0", "f0"} & set(names)):
        raise InputError(path, "a catalogue needs the columns ra and dec, or period", header.row + 1)
    wanted = [name for name in names if name not in ("name", "repeater") and (name in _COLUMNS or name in _QUANTITIES)]
    # A burst goes by its repeater's name if it has one. A pulsar with no B name has a J name in another column.
    labels = ["repeater", *(name for name in names if name.partition(" ")[0] == "name")]
    units = {name: _unit(name, headings[names.index(name)], path) for name in wanted}
    # ATNF puts a value's error in the unnamed column after it.
    errors = {name: after for name, after, heading in zip(names, names[1:], headings[1:], strict=False) if not heading}
    # RAJ_ERR and DECJ_ERR are errors of that kind too, and so count in the last field: in seconds, for 05:34:31.9.
    for name, heading in zip(names, headings, strict=True):
        if match := _PSRCAT_ERROR.fullmatch(heading):
            errors[match[1].lower()] = name
            wanted = [other for other in wanted if other != name]
    for row in read_rows(lines, path, _COLUMNS, ("name", "dm"), bad_lines):
        label = next((row.text(name) for name in labels if not _MISSING.fullmatch(row.text(name))), "")
        record = {}
        for name in wanted:
            if not _MISSING.fullmatch(cell := row.cells.get(name, "")):
                cell = cell.lstrip(_BEFORE_A_VALUE)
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
    """Part a value from its error, which papers print as 56.77(2), 56.77 +/- 0.02 or 14:33:30(01:53)."""
    match = _WITH_ERROR.fullmatch(cell)
    if not match:
        if _SEXAGESIMAL.fullmatch(next_cell):
            return cell, _sum_of_fields(next_cell) * 60 ** cell.count(":")
        return cell, float(next_cell) if _ERROR.fullmatch(next_cell) else 0.0
    value, in_brackets, after_sign = match.groups()
    if after_sign:
        return value, float(after_sign)
    if in_brackets.isdigit():
        return value, float(in_brackets) * _last_digit(value)
    return value, _sum_of_fields(in_brackets) * 60 ** in_brackets.count(":")


def _sum_of_fields(text: str) -> float:
    """Add up sexagesimal text in the unit of its first field. An error may have more than 60 in a field."""
    return sum(float(field) / 60**place for place, field in enumerate(text.split(":")))


def _unit(name: str, heading: str, path: str) -> float:
    """Find the size of the unit that a column's heading states, or 1."""
    if name in _ANGLE_UNITS:  # an angle's brackets may hold something else, such as "(hms)" or "(J2000)"
        return _ANGLE_UNITS[name].get(unit_of(heading, _ANGLE_UNITS[name]), 1.0)
    sizes = _SPIN_UNITS.get(name, {})
    unit = unit_of(heading, sizes)
    if sizes and unit and unit not in sizes and heading.endswith((")", "]")):
        raise InputError(path, f"{name.upper()} in {unit!r} cannot be used: give s or ms, and Hz for a frequency")
    return sizes.get(unit, 1.0)


def _last_digit(text: str) -> float:
    """Say what 1 in the last place of a number, or of an angle's last field, is worth."""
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
        """Make its SOURCE row."""
        dm, dm_error = self._measured("dm" if "dm" in self.values else "bonsai_dm")
        period, period_error, derivative = self._spin()
        ra, dec, ra_error, dec_error = self._position()
        return (
            escape_controls(self.values["name"].text),
            *(ra, dec, max(ra_error, dec_error)),
            *(dm, self._number("dm_error", dm_error)),
            *(period, self._number("period_error", period_error), derivative),
            *(self._number("pepoch"), self._number("s400"), self._number("s1400")),
            *(ra_error, dec_error),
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
        """Return the period, its error and its derivative, from the period or from the frequency."""
        period, error = self._measured("p0")
        if not period > 1e-6:
            frequency, frequency_error = self._measured("f0")
            if not frequency > 1e-9:
                return math.nan, math.nan, math.nan
            period, error = 1 / frequency, frequency_error / frequency**2
            if not self.values["f0"].error > 0:
                error = _error_if_rounded(period, error)
        derivative = self._number("p1", -self._number("f1") * period**2)
        if "p1" in self.values and abs(derivative) > _FASTEST_SPIN_DOWN:
            derivative *= _SPIN_DOWN_UNIT
        return period, error, derivative

    def _position(self) -> tuple[float, float, float, float]:
        """Return RA and Dec, and the error of each as an angle on the sky."""
        is_equatorial = "raj" in self.values and "decj" in self.values
        keys = ("raj", "decj") if is_equatorial else ("elong", "elat")
        if not all(key in self.values for key in keys):
            return math.nan, math.nan, math.nan, math.nan
        longitude, latitude = (self.values[key] for key in keys)
        # A plain number is in its column's unit. Other text states its unit, or is sexagesimal.
        is_plain_longitude = len(_ANGLE_FIELD.findall(longitude.text)) == 1 and "h" not in longitude.text.lower()
        longitude_unit = longitude.unit if is_plain_longitude else DEGREES["hours"]
        latitude_unit = latitude.unit if is_number(latitude.text.replace("\N{MINUS SIGN}", "-")) else 1.0
        try:
            position = Position.given(
                self._number(keys[0]) if is_plain_longitude else longitude.text,
                self._number(keys[1]) if latitude_unit != 1 else latitude.text,
            )
        except ValueError as error:
            raise InputError(self.path, str(error)[:100], longitude.line) from None
        cos_latitude = math.cos(math.radians(position.dec))
        ra_error = _angle_error(longitude) * longitude_unit * cos_latitude
        dec_error = _angle_error(latitude) * latitude_unit
        if not is_equatorial:  # the errors lie along other axes, so the larger serves for both
            position = from_ecliptic(*position)
            ra_error = dec_error = max(ra_error, dec_error)
        ra_error = self._stated_error("ra_error", DEGREES["hours"], cos_latitude, ra_error)
        dec_error = self._stated_error("dec_error", 1.0, 1.0, dec_error)
        return *position, ra_error, dec_error

    def _stated_error(self, key: str, first_field: float, cos_latitude: float, default: float) -> float:
        """Read a column of errors in position. An angle is on the sky, as CHIME's are, but a time is along RA."""
        if key not in self.values:
            return abs(self._number("position_error", default))
        value = self.values[key]
        if _SEXAGESIMAL.fullmatch(value.text):
            return _sum_of_fields(value.text) * first_field * cos_latitude
        is_time = value.unit in (DEGREES["hours"], _SECOND_OF_RA)
        return abs(self._number(key)) * (cos_latitude if is_time else 1.0)


def _error_of(value: _Value) -> float:
    return min(value.error if value.error > 0 else _last_digit(value.text), 1e12)


def _angle_error(value: _Value) -> float:
    """Give an angle's error in the unit of its first field."""
    n_fields = min(max(len(_ANGLE_FIELD.findall(value.text)), 1), 3)
    return _error_of(value) / 60.0 ** (n_fields - 1)


def _error_if_rounded(period: float, error: float) -> float:
    """Widen the error of a period that is a round number. ATNF prints the inverse of 0.315 s with six decimals."""
    for decimals in range(9):
        if abs(round(period, decimals) - period) <= error < 10.0**-decimals:
            return 10.0**-decimals
    return error
