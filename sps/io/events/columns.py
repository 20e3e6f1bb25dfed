"""What the rows of a table tell of their beam, alike in a file and in memory."""

import math

from sps.base.event_columns import COLUMNS, OF_ORIGIN, REQUIRED, ColumnLayout, column_units
from sps.base.kinds import LOWEST_FREQUENCY
from sps.base.sky import Position
from sps.base.units import DEGREES, MEGAHERTZ
from sps.io.events.parts import Origin
from sps.io.files.delimited import Row
from sps.io.files.sniff import is_number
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
