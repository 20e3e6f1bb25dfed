"""Events or pulses in a table whose header names the columns."""

import warnings
from collections.abc import Iterator

import numpy as np

from sps.base.columns import COLUMNS, OF_ORIGIN, REQUIRED, ColumnLayout, MemoryTable, column_units
from sps.base.units import DAYS
from sps.errors import InputError
from sps.io.events.columns import named_by_place, origin_of, parts_of_table
from sps.io.events.format import Format, Head, Numbers, Origin, Part, by_origin, check_row, cut_short, is_mjd, parts_of
from sps.io.files.delimited import Row, TableHeader, find_header, is_ecsv, read_rows
from sps.io.files.text import Lines

# An ECSV header with any of these has dates, coordinates, masks or rare units, which are left to astropy.
_ASTROPY_MARKS = ["astropy.time.", "astropy.coordinates.sky_coordinate.", "MaskedColumn"]
_ASTROPY_MARKS += ["unit: min", "unit: h,", "unit: d,", "unit: k"]


def _header(head: Head) -> TableHeader | None:
    return find_header(head.lines, COLUMNS, REQUIRED) if is_ecsv(head.lines) else head.header


def _recognise(head: Head) -> bool:
    header = _header(head)
    if header is None:
        return False
    columns = column_units(header.headings)
    return "time" in columns or "mjd" in columns or _needs_astropy(head)


def _needs_astropy(head: Head) -> bool:
    if not is_ecsv(head.lines):
        return False
    return any(mark in line for line in head.lines if line.startswith("#") for mark in _ASTROPY_MARKS)


def _read(head: Head) -> list[Part]:
    try:
        layout, parts = _read_by_astropy(head) if _needs_astropy(head) else _read_rows(head)
        if layout.has_bare_widths and len(parts[0].events):
            parts[0].notes.append(_check_bare_widths(head.path, parts))
    except ValueError as error:
        raise InputError(head.path, str(error)) from None
    for part in parts:
        part.may_be_clustered = not layout.is_prestos
    return parts


def _read_by_astropy(head: Head) -> tuple[ColumnLayout, list[Part]]:
    from astropy.table import QTable

    lines = list(Lines(head.text))
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = QTable.read(lines, format="ascii.ecsv")
    except Exception as error:  # YAML and each column's class raise errors of many kinds.
        raise ValueError(f"not valid ECSV: {error!s:.200}") from None
    table = MemoryTable(stored)
    return table.layout, parts_of_table(head.path, table)


def _read_rows(head: Head) -> tuple[ColumnLayout, list[Part]]:
    header = _header(head)
    assert header
    layout = ColumnLayout(header.headings)
    notes: list[str] = []
    beams = by_origin(head.path, _rows(head, layout, notes))
    layout.refuse_hidden_dates(np.array([row.time for rows in beams.values() for row in rows]))
    parts = parts_of(head.path, beams, notes, layout.in_samples, layout.dated)
    for part, origin in zip(parts, named_by_place([part.origin for part in parts]), strict=True):
        part.origin = origin
    return layout, parts


def _rows(head: Head, layout: ColumnLayout, notes: list[str]) -> Iterator[tuple[Origin, Numbers]]:
    lines = Lines(head.text)
    origins: dict[tuple[str, ...], Origin] = {}
    for row in read_rows(lines, head.path, COLUMNS, REQUIRED):
        try:
            if numbers := _numbers(row, layout):
                cells = tuple(row.text(column) for column in OF_ORIGIN)
                if cells not in origins:
                    origins[cells] = origin_of(row, layout, numbers.time)
                yield origins[cells], numbers
        except (InputError, ValueError) as error:
            if lines.unfinished and row.line == lines.count:
                notes.append(cut_short(head.path, row.line))
            elif isinstance(error, InputError):
                raise
            else:
                raise row.error(str(error)) from None


def _numbers(row: Row, layout: ColumnLayout) -> Numbers | None:
    """Read a row's numbers, or None for the placeholder of a trial without events."""
    dm, snr = row.number("dm"), row.number("snr")
    if snr == 0 and row.number(layout.width) == 0:
        return None
    time, width = layout.time_and_width(row.number)
    sample = row.number("sample") if layout.in_samples and "sample" in layout.units and not layout.dated else 0.0
    if layout.units[layout.time] in DAYS:
        layout.refuse_hidden_dates(np.array([time]))
    check_row(time, dm, width, sample)
    if not sample.is_integer():
        raise ValueError(f"the sample should be a whole number, not {sample:g}")
    if layout.dated and not is_mjd(time):
        raise ValueError(f"{time:g} is not an MJD")
    return Numbers(time, dm, snr, width, sample)


def _check_bare_widths(path: str, parts: list[Part]) -> str:
    """Refuse widths without a unit, unless seconds are believable. Return the warning."""
    widths = np.concatenate([part.events["width"] for part in parts])
    # Searches do not try boxcars of many seconds.
    if not (np.median(widths) < 0.2 and widths.max() < 10):
        raise ValueError("the widths have no unit: name the column 'width (s)', 'width (ms)' or 'downfact'")
    return f"{path}: the widths have no unit, and were taken to be in seconds"


FORMAT = Format("table", _recognise, _read)
