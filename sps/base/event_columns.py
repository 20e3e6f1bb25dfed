"""The headings of a table of events, and what they say of its units. Files and tables in memory share them."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from sps.base.headings import column_names, normal_name
from sps.base.tables import Floats
from sps.base.units import DAYS, DEGREES, MEGAHERTZ, SAMPLES, SECONDS, unit_of

_MJDS = (40_000, 80_000)  # 1968 to 2077; as seconds, eleven hours into an observation
_JD_OF_MJD_ZERO = 2_400_000.5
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
# A "td" is seldom a time in days.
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
OF_ORIGIN = ("beam", "pointing", "ra", "dec", "low", "high")


def column_units(headings: Sequence[str]) -> dict[str, str]:
    """Map each column's name to the unit in its heading, in the order of the file. One in brackets counts most."""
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
        self.in_samples = counted and "sampling" not in units
        self.by_sampling = counted and not self.in_samples
        self.is_prestos = self.width == "downfact" and "sample" in units  # whose rows are events, never pulses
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
        if in_days or not (self.units["time"] or {"sample", "mjd"} & set(self.units)):
            given = times / self._time_unit
            kind = "JDs" if given.min() > _JD_OF_MJD_ZERO else "MJDs"
            given = given - _JD_OF_MJD_ZERO * (kind == "JDs")
            if _MJDS[0] < given.min() and given.max() < _MJDS[1] and np.ptp(given) < _MJDS[0] / 4:
                fault = "are in days" if in_days else "have no unit"
                raise ValueError(f"the times {fault}, and look like {kind}: give a column 'mjd' or 'time (s)'")

    def _expect(self, column: str, plural: str, known: Collection[str], advice: str) -> None:
        unit = self.units.get(column, "")
        if unit and unit not in known:
            raise ValueError(f"{plural} in {unit!r} cannot be used: give {advice}")
