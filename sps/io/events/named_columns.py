"""Events or pulses in a table whose header names the columns."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sps.base.settings import LOWEST_FREQUENCY
from sps.base.sky import Position
from sps.base.tables import Floats
from sps.errors import InputError
from sps.io.events.parts import Numbers, Origin, Part, check_row, cut_short, part_of
from sps.io.files.delimited import Row, column_names, read_rows
from sps.io.files.limits import MAX_BEAMS
from sps.io.files.lines import Lines, is_number
from sps.io.files.stream import Stream
from sps.physics import SECONDS_PER_DAY, Band

_UNITS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "usec": 1e-6}
_MEGAHERTZ = {"hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3}
_HOURS = ("h", "hr", "hour", "hours")
_DEGREES = {"rad": math.degrees(1), "radians": math.degrees(1)}
_MJDS = (40_000, 80_000)  # 1968 to 2077; as seconds, eleven hours into an observation
_SAMPLES = ("samples", "samp", "bins")


def _with_units(*names: str, more: Sequence[str] = ()) -> set[str]:
    return {name + unit for name in names for unit in ("", *_UNITS, *more)}


COLUMNS = {
    "dm": {"trialdm", "dispersionmeasure", "dmpccm3"},
    "snr": {"sigma", "sn", "signaltonoise", "significance"},
    "time": _with_units("time", "t", "tcand", "stime", "toa", "arrivaltime"),
    "mjd": {"timemjd", "toamjd"},
    "sample": {"samp", "bin", "sampleindex", "samplenumber"},
    "downfact": {"boxcar"},
    "width": _with_units("width", "duration", "pulsewidth", "boxcarwidth", more=_SAMPLES),
    "sampling": _with_units("sampling", "dt", "tsamp", "sampletime", "samplingtime"),
    "beam": {"beamid", "ibeam", "beamname", "beamnumber"},
    "pointing": {"observation", "obsid"},
    "ra": {"raj", "radeg", *(f"ra{unit}" for unit in (*_HOURS, *_DEGREES))},
    "dec": {"decj", "decdeg", *(f"dec{unit}" for unit in _DEGREES)},
    "low": {name + unit for name in ("flo", "flow", "fmin", "freqlo", "freqlow") for unit in ("", *_MEGAHERTZ)},
    "high": {name + unit for name in ("fhi", "fhigh", "fmax", "freqhi", "freqhigh") for unit in ("", *_MEGAHERTZ)},
}
REQUIRED = ("dm", "snr")
OF_ORIGIN = ("beam", "pointing", "ra", "dec", "low", "high")


def unit_of(heading: str) -> str:
    """The last word of a heading that has several: "ms" of "Width (ms)" and of "width_ms"."""
    words = re.findall(r"[a-z]+", re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", heading).lower())
    return words[-1] if len(words) > 1 else ""


def read_table(stream: Stream, headings: Sequence[str]) -> list[Part]:
    layout, lines = _Layout(stream.name, headings), Lines(stream)
    beams: dict[Origin, list[Numbers]] = defaultdict(list)
    notes = []
    for row in read_rows(lines, stream.name, COLUMNS, REQUIRED):
        try:
            if (numbers := layout.numbers(row)) is not None:
                beams[layout.origin(row, numbers[0])].append(numbers)
        except (InputError, ValueError) as error:
            if not (lines.unfinished and row.line == lines.count):
                raise error if isinstance(error, InputError) else row.error(str(error)) from None
            notes.append(cut_short(stream.name, row.line))
        if len(beams) > MAX_BEAMS:
            raise row.error(f"more than {MAX_BEAMS:,} beams")
    if layout.width_unit is None and beams:
        notes += layout.settle_width_unit(np.array([row[3] for rows in beams.values() for row in rows]))
    if beams and layout.may_be_dated and all(_MJDS[0] < row[0] < _MJDS[1] for rows in beams.values() for row in rows):
        raise InputError(stream.name, "the times have no unit, and look like MJDs: name the column 'mjd' or 'time (s)'")
    if len({origin.position for origin in beams}) > 1 and not any(origin.beam or origin.pointing for origin in beams):
        beams = {origin._replace(beam=_place_name(origin.position)): rows for origin, rows in beams.items()}
    searcher = "PRESTO" if layout.width == "downfact" and "sample" in layout.units else "table"
    parts = [part_of(stream.name, searcher, rows, origin, layout.in_samples) for origin, rows in beams.items()]
    for part in parts:
        part.dated = layout.dated
    parts = parts or [Part(stream.name, searcher)]
    parts[0].notes = notes
    return parts


def _place_name(position: Position | None) -> str:
    return "J" + "".join(position.sexagesimal()).replace(":", "") if position else ""


class _Layout:
    """Which columns hold the time and the width, and in what units."""

    def __init__(self, path: str, headings: Sequence[str]) -> None:
        self.path = path
        self.units = dict(zip(column_names(headings, COLUMNS), map(unit_of, headings), strict=True))
        self.time = "time" if "time" in self.units else "mjd"
        self.dated = self.time == "mjd" or self.units["time"] == "mjd"
        self.may_be_dated = not (self.dated or self.units["time"] in _UNITS or {"sample", "mjd"} & set(self.units))
        self.width = "downfact" if "downfact" in self.units and self.units.get("width") not in _UNITS else "width"
        if self.width not in self.units:
            raise InputError(path, "no column gives the width: name one 'width (s)', 'width (ms)' or 'downfact'")
        if self.time == "time" and not self.dated and self.units["time"] not in ("", "time", *_UNITS):
            raise InputError(path, f"times in {self.units['time']!r} cannot be used: give seconds, or an MJD")
        counted = self.width == "downfact" or self.units["width"] in _SAMPLES
        self.in_samples = counted and "sampling" not in self.units
        self.by_sampling = counted and not self.in_samples
        self.width_unit = 1.0 if counted else _UNITS.get(self.units["width"])
        self._origins: dict[tuple[str, ...], Origin] = {}

    def numbers(self, row: Row) -> Numbers | None:
        """None for the placeholder of a trial without events."""
        dm, snr, width = row.number("dm"), row.number("snr"), row.number(self.width)
        if snr == 0 and width == 0:
            return None
        time = row.number(self.time) * _UNITS.get(self.units[self.time], 1)
        width *= self.width_unit or 1
        if self.by_sampling:
            width *= row.number("sampling") * _UNITS.get(self.units["sampling"], 1)
        sample = row.number("sample") if self.in_samples and "sample" in self.units and not self.dated else 0.0
        check_row(time, dm, width, sample)
        if not sample.is_integer():
            raise ValueError(f"the sample should be a whole number, not {sample:g}")
        if self.dated and not 15_000 < time < 150_000:
            raise ValueError(f"{time:g} is not an MJD")
        return time, dm, snr, width, sample

    def origin(self, row: Row, time: float) -> Origin:
        cells = tuple(row.text(column) for column in OF_ORIGIN)
        if cells not in self._origins:
            beam, pointing, ra, dec = cells[:4]
            position = Position.parse(self._angle("ra", ra), self._angle("dec", dec)) if ra and dec else None
            low, high = sorted(row.number(end) * _MEGAHERTZ.get(self.units.get(end, ""), 1) for end in ("low", "high"))
            if high < LOWEST_FREQUENCY and low > 0:
                raise ValueError(f"the band {low:g}-{high:g} is not in MHz: name the columns 'f_lo (GHz)' and so on")
            epoch = math.nan if self.dated else row.number("mjd") - time / SECONDS_PER_DAY
            # An MJD with few decimals is the observation's date, and says nothing of the row.
            exact = 15_000 < epoch < 150_000 and len(row.text("mjd")) > 12
            band = Band(low, high) if 1 <= low < high < 1e6 else None
            self._origins[cells] = Origin(beam, pointing, position, band, epoch=epoch if exact else None)
        return self._origins[cells]

    def _angle(self, column: str, cell: str) -> str | float:
        """A plain number in degrees, by its heading's unit. Sexagesimal text tells its own."""
        unit, text = self.units[column], cell.replace(",", ".")
        return float(text) * (15 if unit in _HOURS else _DEGREES.get(unit, 1)) if is_number(text) else text

    def settle_width_unit(self, widths: Floats) -> list[str]:
        """A bare "width" is in seconds where that is believable. Searches do not try boxcars of many seconds."""
        if np.median(widths) < 0.2 and widths.max() < 10:
            return [f"{self.path}: the widths have no unit, and were taken to be in seconds"]
        raise InputError(self.path, "the widths have no unit: name the column 'width (s)', 'width (ms)' or 'downfact'")
