"""From a table's columns to a part for each beam, alike in a file and in memory."""

import math
from typing import Any

import numpy as np

from sps.base.columns import COLUMNS, OF_ORIGIN, REQUIRED, ColumnLayout, MemoryTable, column_units
from sps.base.events import usable_events
from sps.base.kinds import LOWEST_FREQUENCY
from sps.base.sky import Position
from sps.base.tables import Array, Rows
from sps.base.units import DEGREES, MEGAHERTZ
from sps.io.events.parts import RUN, Origin, Part
from sps.io.files.delimited import Row, is_number
from sps.io.files.limits import MAX_BEAMS
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY, Band

__all__ = ["COLUMNS", "OF_ORIGIN", "REQUIRED", "column_units", "named_by_place", "origin_of"]

MJDS = (15_000, 150_000)  # the years 1900 to 2269


def origin_of(row: Row, layout: ColumnLayout, time: float) -> Origin:
    """Read the beam, position, band and epoch from a row whose time is known. Raises ValueError for a bad one."""
    beam, pointing, ra, dec = (row.text(column) for column in OF_ORIGIN[:4])
    position = _position(_angle(ra, layout.units["ra"]), _angle(dec, layout.units["dec"])) if ra and dec else None
    low, high = sorted(row.number(end) * MEGAHERTZ.get(layout.units.get(end, ""), 1) for end in ("low", "high"))
    if high < LOWEST_FREQUENCY and low > 0:
        raise ValueError(f"the band {low:g}-{high:g} is not in MHz: name the columns 'f_lo (GHz)' and so on")
    epoch = math.nan if layout.dated else row.number("mjd") - time / SECONDS_PER_DAY
    # An MJD with few decimals is the observation's date, and says nothing of the row.
    exact = MJDS[0] < epoch < MJDS[1] and len(row.text("mjd")) > 12
    band = Band(low, high) if 1 <= low < high < 1e6 else None
    return Origin(beam, pointing, position, band, epoch=epoch if exact else None)


def named_by_place(origins: list[Origin]) -> list[Origin]:
    """Where rows give several positions and no names, each position is a beam, and is named for it."""
    if len({origin.position for origin in origins}) < 2 or any(origin.beam or origin.pointing for origin in origins):
        return origins
    return [origin._replace(beam=_place_name(origin.position)) for origin in origins]


def _place_name(position: Position | None) -> str:
    return "J" + "".join(position.sexagesimal()).replace(":", "") if position else ""


def _position(ra: str | float, dec: str | float) -> Position:
    """A table may be copied from LOFAR's headers, whose angles run past the pole. That must not cost its events."""
    try:
        return Position.given(ra, dec)
    except ValueError as error:
        position = Position.parse(ra, dec)
        warn(f"{error}; it was wrapped to {' '.join(position.sexagesimal())}", n_beams=1)
        return position


def _angle(cell: str, unit: str) -> str | float:
    """Turn a plain number to degrees by its heading's unit. Sexagesimal text tells its own."""
    text = cell.replace(",", ".")
    if not is_number(text):
        return text
    if unit not in ("", "j2000", "icrs", "\N{DEGREE SIGN}", *DEGREES):
        raise ValueError(f"the angle {text} in {unit!r} cannot be used: give degrees, hours or radians")
    return float(text) * DEGREES.get(unit, 1)


def parts_of_table(path: str, table: MemoryTable) -> list[Part]:
    """Make a part for each beam, or one empty part. Raises ValueError for a row that is no event."""
    layout = table.layout
    events, kept = usable_events(table)
    if not len(events):
        return [Part(path)]
    if layout.dated and not (MJDS[0] < events["time"].min() and events["time"].max() < MJDS[1]):
        raise ValueError(f"times from {events['time'].min():g} to {events['time'].max():g} are not MJDs")
    runs = np.zeros(len(events) if layout.in_samples else 0, RUN)
    if layout.in_samples:
        runs["dm"], runs["time"], runs["size"] = events["dm"], events["time"], 1
        if "sample" in table.columns and not layout.dated:
            runs["sample"] = table.number("sample")[kept]
    groups = _rows_by_origin(table, kept)
    origins = named_by_place([_origin(path, table, int(kept[rows[0]]), events["time"][rows[0]]) for rows in groups])
    return [
        Part(path, events[rows], runs[rows] if len(runs) else runs, origin, layout.dated)
        for origin, rows in zip(origins, groups, strict=True)
    ]


def _rows_by_origin(table: MemoryTable, kept: Rows) -> list[Rows]:
    """Sort the places in `kept` by the cells that describe their beam."""
    group = np.zeros(len(kept), np.int64)
    for name in OF_ORIGIN:
        if name in table.columns:
            values, places = np.unique(_sortable(table.columns[name][kept]), return_inverse=True)
            _, group = np.unique(group * len(values) + places, return_inverse=True)
    if group.max() >= MAX_BEAMS:
        raise ValueError(f"names more than {MAX_BEAMS:,} beams")
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _sortable(column: Array) -> Array:
    return column.astype(str) if column.dtype == object else column


def _origin(path: str, table: MemoryTable, row: int, time: float) -> Origin:
    cells = {name: _text(table.columns[name][row]) for name in (*OF_ORIGIN, "mjd") if name in table.columns}
    if isinstance(table.columns.get("mjd", [""])[0], float):  # unlike text, a float has no trailing zeros to show
        is_per_row = len(np.unique(table.columns["mjd"][:100])) > 1
        cells["mjd"] = f"{table.columns['mjd'][row]:.12f}" if is_per_row else cells["mjd"]
    return origin_of(Row(path, row, cells, decimal_comma=False), table.layout, float(time))


def _text(value: Any) -> str:
    """A cell as a file would hold it. Beam 3 is the same, even where missing values have made floats of the column."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if text in ("nan", "None", "<NA>"):
        return ""
    return text.removesuffix(".0") if isinstance(value, float | np.floating) else text.strip()
