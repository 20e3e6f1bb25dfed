"""The headings that people give to the columns of a table of events."""

from collections.abc import Sequence

from sps.base.units import MEGAHERTZ, SAMPLES, SECONDS, unit_of
from sps.io.files.sniff import column_names


def _with_units(*names: str, more: Sequence[str] = ()) -> set[str]:
    return {name + unit for name in names for unit in ("", *SECONDS, *more)}


COLUMNS = {
    "dm": {"trialdm", "dispersionmeasure", "dmpccm3"},
    "snr": {"sigma", "sn", "signaltonoise", "significance"},
    "time": _with_units("time", "t", "tcand", "stime", "toa", "arrivaltime"),
    "mjd": {"timemjd", "toamjd"},
    "sample": {"samp", "bin", "sampleindex", "samplenumber"},
    "downfact": {"boxcar"},
    "width": _with_units("width", "duration", "pulsewidth", "boxcarwidth", more=SAMPLES),
    "sampling": _with_units("sampling", "dt", "tsamp", "sampletime", "samplingtime"),
    "beam": {"beamid", "ibeam", "beamname", "beamnumber"},
    "pointing": {"observation", "obsid"},
    "ra": {"raj", "radeg", "rah", "rahr", "rahour", "rahours", "rarad", "raradians"},
    "dec": {"decj", "decdeg", "decrad", "decradians"},
    "low": {name + unit for name in ("flo", "flow", "fmin", "freqlo", "freqlow") for unit in ("", *MEGAHERTZ)},
    "high": {name + unit for name in ("fhi", "fhigh", "fmax", "freqhi", "freqhigh") for unit in ("", *MEGAHERTZ)},
}
REQUIRED = ("dm", "snr")
OF_ORIGIN = ("beam", "pointing", "ra", "dec", "low", "high")


def column_units(headings: Sequence[str]) -> dict[str, str]:
    """Map each column's name to the unit in its heading, in the order of the file."""
    return dict(zip(column_names(headings, COLUMNS), map(unit_of, headings), strict=True))
