"""What a table with named columns holds, in a file or in memory: which beams, and whether events or whole pulses."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sps.base.columns import OF_ORIGIN, ColumnLayout, MemoryTable
from sps.base.events import usable_events
from sps.base.kinds import LOWEST_FREQUENCY
from sps.base.sky import Position
from sps.base.tables import EVENT, Array, EventTable, Rows, joined
from sps.base.units import DEGREES, MEGAHERTZ
from sps.io.events.format import RUN, Origin, Part, is_mjd
from sps.io.files.delimited import Row, is_number
from sps.io.files.limits import MAX_BEAMS
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY, Band

# These are tuned, and tell events from whole pulses. Each trades a list of pulses that is taken for events, and so is
# lost, against events that are taken for pulses, and so give many false candidates.
_N_FLASHES = 20  # how many of the brightest signals are looked at
_CLEAR = 2.5  # S/N above the faintest row: noise seldom gets there, and a pulse that does is seen in many trials
FEWEST_DMS = 5  # the trials in which such a pulse is seen, at the least
_TARGETED = 20  # the most trials of a search around a known DM
_SURE = 0.75  # the share of the signals that must agree, or the user is warned


def origin_of(row: Row, layout: ColumnLayout, time: float) -> Origin:
    """Read the beam, position, band and epoch from a row whose time is known. Raises ValueError for a bad one."""
    beam, pointing, ra, dec = (row.text(column) for column in OF_ORIGIN[:4])
    position = None
    if ra and dec:
        position = _position(_angle(ra, layout.units["ra"]), _angle(dec, layout.units["dec"]))
    low, high = sorted(row.number(end) * MEGAHERTZ.get(layout.units.get(end, ""), 1) for end in ("low", "high"))
    if high < LOWEST_FREQUENCY and low > 0:
        raise ValueError(f"the band {low:g}-{high:g} is not in MHz: name the columns 'f_lo (GHz)' and so on")
    epoch = math.nan if layout.dated else row.number("mjd") - time / SECONDS_PER_DAY
    # An MJD with few decimals is the observation's date, and says nothing of the row.
    is_exact = is_mjd(epoch) and len(row.text("mjd")) > 12
    band = Band(low, high) if 1 <= low < high < 1e6 else None
    return Origin(beam, pointing, position, band, epoch=epoch if is_exact else None)


def named_by_place(origins: list[Origin]) -> list[Origin]:
    """Where rows give several positions and no names, make each position a beam, named for its place."""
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
    """Turn a plain number to degrees by its heading's unit. Sexagesimal text is left as it is."""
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
    if layout.dated and not (is_mjd(events["time"].min()) and is_mjd(events["time"].max())):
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
    """Group the events by the cells that describe their beam. `kept` gives each event's row of the table."""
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
    """Read a row of a table in memory as if it were a line of a file."""
    cells = {name: _text(table.columns[name][row]) for name in (*OF_ORIGIN, "mjd") if name in table.columns}
    mjds = table.columns.get("mjd")
    # A float cannot show by its decimals whether it is the row's MJD or the observation's, so rows are compared.
    if mjds is not None and isinstance(mjds[0], float) and len(np.unique(mjds[:100])) > 1:
        cells["mjd"] = f"{mjds[row]:.12f}"
    return origin_of(Row(path, row, cells, decimal_comma=False), table.layout, float(time))


def _text(value: Any) -> str:
    """Give a cell as a file would hold it. Beam 3.0 is beam 3, since missing values make floats of a column."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if text in ("nan", "None", "<NA>"):
        return ""
    return text.removesuffix(".0") if isinstance(value, float | np.floating) else text.strip()


def looks_clustered(name: str, beams: Sequence[EventTable]) -> bool:
    """Tell whether each row of a table is a whole pulse. Among events, a bright flash is seen at many DMs at once.

    The answer is one for all the table's beams, since a quiet beam of events has only lone rows. In doubt it is yes,
    which costs false candidates, where a wrong no would cost every pulse.
    """
    rows = joined(beams, EVENT)
    if len(rows) == 0:
        return False
    beam_of_row = np.repeat(np.arange(len(beams)), [len(events) for events in beams])
    time, snr, width = rows["time"], rows["snr"], rows["width"]
    n_dms = len(np.unique(rows["dm"]))
    # In a search of a few trials around a known DM, no pulse can make many events.
    is_targeted = n_dms <= _TARGETED and len(rows) >= FEWEST_DMS * n_dms
    fewest_dms = 2 if is_targeted else FEWEST_DMS
    bright = np.flatnonzero(snr >= min(snr.min() + _CLEAR, snr.max()))
    is_lone: list[bool] = []
    while len(bright) and len(is_lone) < _N_FLASHES:
        peak = bright[np.argmax(snr[bright])]
        beam = beams[beam_of_row[peak]]
        at_once = abs(beam["time"] - time[peak]) <= 2 * width[peak]
        is_lone.append(len(np.unique(beam["dm"][at_once])) < fewest_dms)
        # A flash's wings are wider than its peak, and must not count as another flash.
        apart = abs(time[bright] - time[peak]) > 2 * (width[bright] + width[peak])
        bright = bright[apart | (beam_of_row[bright] != beam_of_row[peak])]
    lone_share = float(np.mean(is_lone))
    clustered = lone_share >= 0.5
    if 1 - _SURE < lone_share < _SURE:
        taken, other = ("whole pulses", "no") if clustered else ("events", "yes")
        warn(f"{name}: its rows were taken to be {taken}. If they are not, give --clustered {other}")
    return clustered
