"""The columns of a user's table of events: their headings, their units, and their values if it is in memory."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sps.base.tables import Array, Floats
from sps.base.units import DAYS, DEGREES, DM_UNIT, MEGAHERTZ, SAMPLES, SECONDS, has_unit, in_unit, unit_of

Aliases = Mapping[str, Collection[str]]  # a column's name, and what else people call it, as `normal_name` gives them

_NEEDS = "events need the columns time, dm, snr and width (in seconds), all of one length"
_EVENT_COLUMNS = ("time", "dm", "snr", "width")
# The unit to which an astropy quantity is converted, by column.
_OUR_UNITS = {"dm": DM_UNIT, "snr": "", "mjd": "d", "ra": "deg", "dec": "deg", "low": "MHz", "high": "MHz"}
_OUR_UNITS |= dict.fromkeys(("time", "width", "sampling", "downfact"), "s")

# Times in this range look like the dates 1968 to 2077. As seconds, they would start eleven hours into an observation.
_MJDS = (40_000, 80_000)
_MJD_ZERO = np.datetime64("1858-11-17")
_JD_OF_MJD_ZERO = 2_400_000.5
_LONGEST_TIME = 1e9  # seconds, or 32 years: a time in days that is longer is a date
_OTHER_DM_UNIT = re.compile(r"[km]pc|^(1 ?/ ?)?c?m\W*2|index")
_TIME_SCALES = ("mjd", "utc")

# The names of each column that has a unit, and the units that may follow them.
_MEASURED: dict[str, tuple[str, Collection[str]]] = {
    "time": ("time t tcand stime toa arrivaltime", SECONDS),
    "width": ("width duration pulsewidth boxcarwidth", (*SECONDS, *SAMPLES)),
    "downfact": ("downfact boxcar", (*SECONDS, *SAMPLES)),
    "sampling": ("sampling dt tsamp sampletime samplingtime", SECONDS),
    "ra": ("ra raj raj2000", DEGREES),
    "dec": ("dec decj decj2000 dej2000", DEGREES),
    "low": ("low flo flow fmin freqlo freqlow", MEGAHERTZ),
    "high": ("high fhi fhigh fmax freqhi freqhigh", MEGAHERTZ),
}
# For each column, the unit that each heading implies, as "widthms" does. But "td" is seldom a time in days.
_UNIT_IN_NAME = {
    column: {
        name + unit: unit for name in names.split() for unit in ("", *units) if name != "t" or SECONDS.get(unit, 1) <= 1
    }
    for column, (names, units) in _MEASURED.items()
}
COLUMNS = {
    "dm": {"trialdm", "dispersionmeasure", "dmpccm3"},
    "snr": {"sigma", "sn", "signaltonoise", "significance"},
    "mjd": {"timemjd", "toamjd"},
    "sample": {"samp", "bin", "sampleindex", "samplenumber"},
    "beam": {"beamid", "ibeam", "beamname", "beamnumber"},
    "pointing": {"observation", "obsid"},
} | {column: set(names) for column, names in _UNIT_IN_NAME.items()}
REQUIRED = ("dm", "snr")
OF_ORIGIN = ("beam", "pointing", "ra", "dec", "low", "high")  # the columns that describe a row's beam


@lru_cache(maxsize=1024)  # Many lines of a file are tried as its header, each against all our columns.
def normal_name(heading: str) -> str:
    """Put a heading in lower case, without brackets, spaces or punctuation: "S/N" becomes "sn"."""
    text = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", heading.lower())
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", text)


def column_names(headings: Sequence[str], columns: Aliases) -> list[str]:
    """Name the column that each heading stands for. If two could be one column, the second gets a number."""
    known = {alias: name for name, aliases in columns.items() for alias in (normal_name(name), *aliases)}
    names: list[str] = []
    for heading in map(normal_name, headings):
        name = known.get(heading, heading)
        names.append(f"{name} {len(names)}" if name in names else name)
    return names


def column_units(headings: Sequence[str]) -> dict[str, str]:
    """Map each column's name to the unit in its heading, in the order of the file. A unit in brackets wins."""
    units = {}
    for name, heading in zip(column_names(headings, COLUMNS), headings, strict=True):
        in_name = _UNIT_IN_NAME.get(name, {}).get(normal_name(heading), "")
        in_brackets = unit_of(heading) if heading.rstrip().endswith((")", "]")) else ""
        units[name] = in_brackets or in_name
    return units


class ColumnLayout:
    """Which columns hold the time and the width, and in what units. What cannot be used raises a ValueError."""

    def __init__(self, headings: Sequence[str]) -> None:
        self.units = units = column_units(headings)
        self.time = "time" if "time" in units else "mjd"
        self.dated = self.time == "mjd" or units["time"] in _TIME_SCALES
        self.width = "downfact" if "downfact" in units and units.get("width") not in SECONDS else "width"
        if _OTHER_DM_UNIT.search(units.get("dm", "")):
            raise ValueError(f"DMs in {units['dm']!r} cannot be used: give pc cm^-3")
        if self.width not in units:
            raise ValueError("no column gives the width: name one 'width (s)', 'width (ms)' or 'downfact'")
        width_unit = units[self.width]
        counted = width_unit in SAMPLES or (self.width == "downfact" and width_unit not in SECONDS)
        # A width that counts samples stays so, unless a column gives the sample time.
        self.in_samples = counted and "sampling" not in units
        self.by_sampling = counted and not self.in_samples
        self.is_prestos = self.width == "downfact" and "sample" in units  # so its rows are events, never pulses
        self.has_bare_widths = not counted and not width_unit
        if self.dated:
            self._expect(self.time, "times", (*_TIME_SCALES, *DAYS), "seconds, or an MJD in UTC")
        else:
            self._expect("time", "times", SECONDS, "seconds, or an MJD")
        if not counted:
            self._expect(self.width, "widths", SECONDS, "s, ms, us or samples")
        if self.by_sampling:
            self._expect("sampling", "sample times", SECONDS, "s, ms or us")
        for end in ("low", "high"):
            self._expect(end, "frequencies", MEGAHERTZ, "MHz or GHz")
        self._time_unit = 1.0 if self.dated else SECONDS.get(units["time"], 1.0)
        self._width_unit = 1.0 if counted else SECONDS.get(width_unit, 1.0)

    def time_and_width(self, number: Callable[[str], Any]) -> tuple[Any, Any]:
        """Convert one row's numbers, or whole columns. They are in seconds, unless `dated` or `in_samples`."""
        width = number(self.width) * self._width_unit
        if self.by_sampling:
            width = width * number("sampling") * SECONDS.get(self.units["sampling"], 1)
        return number(self.time) * self._time_unit, width

    def refuse_hidden_dates(self, times: Floats) -> None:
        """Raise ValueError if times that came as plain numbers, or as days, all look like MJDs or JDs."""
        if self.dated or not len(times):
            return
        in_days = self.units["time"] in DAYS
        is_explained = self.units["time"] or "sample" in self.units or "mjd" in self.units
        if is_explained and not in_days:
            return
        as_given, kind = times / self._time_unit, "MJDs"
        if as_given.min() > _JD_OF_MJD_ZERO:
            as_given, kind = as_given - _JD_OF_MJD_ZERO, "JDs"
        if _MJDS[0] < as_given.min() and as_given.max() < _MJDS[1] and np.ptp(as_given) < _MJDS[0] / 4:
            fault = "are in days" if in_days else "have no unit"
            raise ValueError(f"the times {fault}, and look like {kind}: give a column 'mjd' or 'time (s)'")

    def _expect(self, column: str, plural: str, known: Collection[str], advice: str) -> None:
        unit = self.units.get(column, "")
        if unit and unit not in known:
            raise ValueError(f"{plural} in {unit!r} cannot be used: give {advice}")


class MemoryTable:
    """The known columns of a data frame or the like, under our names. What cannot be used raises a ValueError."""

    def __init__(self, table: Any) -> None:
        given = dict(_headed_columns(table))
        names = column_names(list(given), COLUMNS)
        self.columns = dict(zip(names, given.values(), strict=True))
        has_time = "time" in names or "mjd" in names
        has_width = "width" in names or "downfact" in names
        if not (set(REQUIRED) <= set(names) and has_time and has_width):
            raise ValueError(_NEEDS)
        shape = self.columns["dm"].shape
        try:
            self.columns = {name: np.broadcast_to(column, shape) for name, column in self.columns.items()}
            (self.size,) = shape
        except ValueError:
            raise ValueError(_NEEDS) from None
        self.layout = ColumnLayout(list(given))

    def number(self, name: str) -> Floats:
        """Give a column as floats."""
        try:
            return np.asarray(self.columns[name], float)
        except (TypeError, ValueError):
            raise ValueError(f"the column {name} does not hold numbers: {_NEEDS}") from None


def _headed_columns(table: Any) -> Iterator[tuple[str, Array]]:
    """Yield each known column as a plain array, under a heading that states its unit as a file's would."""
    if hasattr(table, "reset_index") and hasattr(table, "columns"):  # A data frame's index may hold the beam.
        table = table.reset_index([name for name in table.index.names if name and name not in table.columns])
    for key in _keys(table):
        column = table[key]
        (name,) = column_names([str(key)], COLUMNS)
        if type(column).__name__ == "SkyCoord":
            yield "ra (deg)", np.asarray(column.icrs.ra.deg)
            yield "dec (deg)", np.asarray(column.icrs.dec.deg)
        elif name in COLUMNS:
            yield _plain(str(key), name, column)


def _keys(table: Any) -> list[Any]:
    """List a table's headings. If it has time, dm, snr and width, they win over others that could stand for them."""
    keys = getattr(getattr(table, "dtype", None), "names", None)
    for listing in ("column_names", "columns", "variables"):  # of Arrow, of most tables, and of xarray
        keys = getattr(table, listing, None) if keys is None else keys
    if keys is None:
        keys = table.keys() if hasattr(table, "keys") else ()
    keys = list(keys)
    if set(_EVENT_COLUMNS) <= set(keys):
        settled = (*_EVENT_COLUMNS, "downfact")
        others = [key for key in keys if column_names([str(key)], COLUMNS)[0] not in settled]
        return [*_EVENT_COLUMNS, *others]
    return keys


def _plain(heading: str, name: str, column: Any) -> tuple[str, Array]:
    """Give a heading and plain values for a column. A unit that the column carries wins over one in its heading."""
    if isinstance(column, list | tuple) and column and has_unit(column[0]):
        from astropy.units import Quantity

        column = Quantity(column)
    kind = type(column).__name__
    if kind == "Time":
        return "mjd", _filled(column.utc.mjd)
    if kind == "TimeDelta":
        return f"{name} (s)", _filled(column.sec)
    if type(column).__module__.startswith("pint"):
        raise ValueError(f"the column {heading} has a unit from pint: give plain numbers, or an astropy quantity")
    if has_unit(column) and name in _OUR_UNITS:
        if name in ("width", "downfact") and str(column.unit) in (*SAMPLES, "pix", "ct"):
            return f"{name} (samples)", _filled(column.value)
        try:
            values = _filled(in_unit(column, _OUR_UNITS[name]))
        except ValueError as error:
            raise ValueError(f"the column {heading} {error}") from None
        if name == "time" and str(column.unit) == "d" and (values > _LONGEST_TIME).all():
            return "mjd", _filled(column.value)
        if name == "downfact":  # With a unit of time, it is no count of samples.
            return "width (s)", values
        return f"{name} ({_OUR_UNITS[name]})", values
    if getattr(getattr(column, "dtype", None), "tz", None):
        column = column.dt.tz_convert(None)  # a data frame's dates, to UTC
    values = _filled(column)
    if values.dtype.kind == "M":
        return "mjd", (values - _MJD_ZERO) / np.timedelta64(1, "D")
    if values.dtype.kind == "m":
        return f"{name} (s)", values / np.timedelta64(1, "s")
    return heading, values


def _filled(column: Any) -> Array:
    """Make a plain array. A masked value becomes NaN, or empty text, and not whatever lies under the mask."""
    values = np.asarray(column)
    mask = getattr(column, "mask", None)
    if not isinstance(mask, np.ndarray) or not mask.any():
        return values
    return np.where(mask, "", values.astype(str)) if values.dtype.kind in "SU" else np.where(mask, np.nan, values)
