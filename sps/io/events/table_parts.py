"""From whole columns to a part for each beam."""

from typing import Any

import numpy as np

from sps.base.events import usable_events
from sps.base.memory_table import MemoryTable
from sps.base.tables import Array, Rows
from sps.io.events.columns import MJDS, OF_ORIGIN, named_by_place, origin_of
from sps.io.events.parts import RUN, Origin, Part
from sps.io.files.delimited import Row
from sps.io.files.limits import MAX_BEAMS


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
