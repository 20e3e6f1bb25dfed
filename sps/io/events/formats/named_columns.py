"""Events or pulses in a table whose header names the columns."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sps.base.settings import LOWEST_FREQUENCY
from sps.base.sky import Position
from sps.base.units import DEGREES, MEGAHERTZ, SAMPLES, SECONDS
from sps.errors import InputError
from sps.io.events.columns import COLUMNS, OF_ORIGIN, REQUIRED, column_units
from sps.io.events.format import Format, Head
from sps.io.events.headerless import is_mjd
from sps.io.events.parts import Numbers, Origin, Part, by_origin, check_row, cut_short, parts_of
from sps.io.files.delimited import Row, read_rows
from sps.io.files.lines import Lines
from sps.io.files.sniff import is_number
from sps.physics import SECONDS_PER_DAY, Band

_MJDS = (40_000, 80_000)  # 1968 to 2077; as seconds, eleven hours into an observation


def _recognise(head: Head) -> bool:
    return head.header is not None and bool({"time", "mjd"} & set(column_units(head.header.headings)))


def _read(head: Head) -> list[Part]:
    assert head.header
    layout = _ColumnLayout(head.path, head.header.headings)
    notes: list[str] = []
    beams = by_origin(head.path, _rows(head, layout, notes))
    if beams:
        notes += layout.check_bare_units([row for rows in beams.values() for row in rows])
    if len({origin.position for origin in beams}) > 1 and not any(origin.beam or origin.pointing for origin in beams):
        beams = {origin._replace(beam=_place_name(origin.position)): rows for origin, rows in beams.items()}
    parts = parts_of(head.path, beams, notes, layout.in_samples, layout.dated)
    for part in parts:
        part.may_be_clustered = not (layout.width == "downfact" and "sample" in layout.units)  # as PRESTO's events have
    return parts


def _rows(head: Head, layout: "_ColumnLayout", notes: list[str]) -> Iterator[tuple[Origin, Numbers]]:
    lines = Lines(head.text)
    for row in read_rows(lines, head.path, COLUMNS, REQUIRED):
        try:
            if numbers := layout.numbers(row):
                yield layout.origin(row, numbers.time), numbers
        except (InputError, ValueError) as error:
            if lines.unfinished and row.line == lines.count:
                notes.append(cut_short(head.path, row.line))
            elif isinstance(error, InputError):
                raise
            else:
                raise row.error(str(error)) from None


def _place_name(position: Position | None) -> str:
    return "J" + "".join(position.sexagesimal()).replace(":", "") if position else ""


class _ColumnLayout:
    """Which columns hold the time and the width, and in what units."""

    def __init__(self, path: str, headings: Sequence[str]) -> None:
        self.path = path
        self.units = column_units(headings)
        self.time = "time" if "time" in self.units else "mjd"
        self.dated = self.time == "mjd" or self.units["time"] == "mjd"
        self.may_be_dated = not (self.dated or self.units["time"] in SECONDS or {"sample", "mjd"} & set(self.units))
        self.width = "downfact" if "downfact" in self.units and self.units.get("width") not in SECONDS else "width"
        if self.width not in self.units:
            raise InputError(path, "no column gives the width: name one 'width (s)', 'width (ms)' or 'downfact'")
        if self.time == "time" and not self.dated and self.units["time"] not in ("", "time", *SECONDS):
            raise InputError(path, f"times in {self.units['time']!r} cannot be used: give seconds, or an MJD")
        counted = self.width == "downfact" or self.units["width"] in SAMPLES
        self.in_samples = counted and "sampling" not in self.units
        self.by_sampling = counted and not self.in_samples
        self.width_unit = 1.0 if counted else SECONDS.get(self.units["width"])
        self._origins: dict[tuple[str, ...], Origin] = {}

    def numbers(self, row: Row) -> Numbers | None:
        """Read a row's numbers, or None for the placeholder of a trial without events."""
        dm, snr, width = row.number("dm"), row.number("snr"), row.number(self.width)
        if snr == 0 and width == 0:
            return None
        time = row.number(self.time) * SECONDS.get(self.units[self.time], 1)
        width *= self.width_unit or 1
        if self.by_sampling:
            width *= row.number("sampling") * SECONDS.get(self.units["sampling"], 1)
        sample = row.number("sample") if self.in_samples and "sample" in self.units and not self.dated else 0.0
        check_row(time, dm, width, sample)
        if not sample.is_integer():
            raise ValueError(f"the sample should be a whole number, not {sample:g}")
        if self.dated and not is_mjd(time):
            raise ValueError(f"{time:g} is not an MJD")
        return Numbers(time, dm, snr, width, sample)

    def origin(self, row: Row, time: float) -> Origin:
        cells = tuple(row.text(column) for column in OF_ORIGIN)
        if cells not in self._origins:
            beam, pointing, ra, dec = cells[:4]
            position = Position.parse(self._angle("ra", ra), self._angle("dec", dec)) if ra and dec else None
            low, high = sorted(row.number(end) * MEGAHERTZ.get(self.units.get(end, ""), 1) for end in ("low", "high"))
            if high < LOWEST_FREQUENCY and low > 0:
                raise ValueError(f"the band {low:g}-{high:g} is not in MHz: name the columns 'f_lo (GHz)' and so on")
            epoch = math.nan if self.dated else row.number("mjd") - time / SECONDS_PER_DAY
            # An MJD with few decimals is the observation's date, and says nothing of the row.
            exact = is_mjd(epoch) and len(row.text("mjd")) > 12
            band = Band(low, high) if 1 <= low < high < 1e6 else None
            self._origins[cells] = Origin(beam, pointing, position, band, epoch=epoch if exact else None)
        return self._origins[cells]

    def _angle(self, column: str, cell: str) -> str | float:
        """Turn a plain number to degrees by its heading's unit. Sexagesimal text tells its own."""
        text = cell.replace(",", ".")
        return float(text) * DEGREES.get(self.units[column], 1) if is_number(text) else text

    def check_bare_units(self, rows: list[Numbers]) -> list[str]:
        """Refuse widths and times without a unit, unless seconds are believable. Return the warnings."""
        widths = [row.width for row in rows]
        # Searches do not try boxcars of many seconds.
        if self.width_unit is None and not (np.median(widths) < 0.2 and max(widths) < 10):
            advice = "name the column 'width (s)', 'width (ms)' or 'downfact'"
            raise InputError(self.path, f"the widths have no unit: {advice}")
        if self.may_be_dated and all(_MJDS[0] < row.time < _MJDS[1] for row in rows):
            advice = "name the column 'mjd' or 'time (s)'"
            raise InputError(self.path, f"the times have no unit, and look like MJDs: {advice}")
        return [] if self.width_unit else [f"{self.path}: the widths have no unit, and were taken to be in seconds"]


FORMAT = Format("table", _recognise, _read)
