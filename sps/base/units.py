"""Units as people spell them and as astropy carries them, and their sizes in ours: seconds, MHz and degrees."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any


def _spelt(size: float, spellings: str) -> dict[str, float]:
    return dict.fromkeys(spellings.split(), size)


DAYS = ("d", "day", "days")
SECONDS = _spelt(1.0, "s sec secs second seconds") | _spelt(1e-3, "ms msec millisecond milliseconds")
SECONDS |= _spelt(1e-6, "us usec microsecond microseconds") | _spelt(1e-9, "ns nsec")
SECONDS |= dict.fromkeys(DAYS, 86400.0)
# These are not accepted in headings, where "min" may be a minimum, and hours may be the time of day.
_LONG_TIMES = _spelt(60.0, "min minute minutes") | _spelt(3600.0, "h hr hour hours")
MEGAHERTZ = {"hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3}
DEGREES = _spelt(1.0, "deg degree degrees") | _spelt(math.degrees(1), "rad radian radians")
DEGREES |= {"arcmin": 1 / 60, "arcsec": 1 / 3600} | _spelt(15.0, "h hr hour hours hourangle")
SAMPLES = ("samples", "samp", "bins", "sample", "bin")
DM_UNIT = "pc cm^-3"
# By our unit, the size in it of each unit that a user may type after a number.
_SIZES: dict[str, Mapping[str, float]] = {"s": SECONDS | _LONG_TIMES, "MHz": MEGAHERTZ, "degrees": DEGREES}


def unit_of(heading: str, units: Collection[str] = ()) -> str:
    """Find the unit in a heading, spelt as in the tables above: "ms" in "Width (ms)", "width_ms" and "[ms]".

    A bare name has none, and gives "". Any of `units` is also found with no separator, as in "widthMs".
    """
    text = _plain(heading)
    if bracket := re.search(r"[(\[]([^()\[\]]*)[)\]]\W*$", text):
        return bracket[1].strip()
    words = re.findall(r"[a-z]+", text)
    if len(words) > 1:
        return str(words[-1])
    endings = [unit for unit in units if text.rstrip().endswith(unit) and unit != "d"]  # A "period" is not in days.
    return max(endings, key=len, default="")


def has_unit(value: Any) -> bool:
    """Tell whether a value is an astropy quantity, or a column with a unit. This does not import astropy."""
    return type(value).__module__.startswith("astropy") and bool(str(getattr(value, "unit", None) or ""))


def in_unit(value: Any, unit: str) -> Any:
    """Give a quantity, or text such as "1.2GHz", as a number in one of our units. Anything else is returned as it is.

    Raises ValueError if its unit is of another kind.
    """
    if isinstance(value, str):
        match = re.fullmatch(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z]+)\s*", _plain(value))
        if match and match[2] in _SIZES.get(unit, ()):
            return float(match[1]) * _SIZES[unit][match[2]]
    elif has_unit(value):
        try:
            return value.value * value.unit.to(unit.replace("degrees", "deg").replace("^", ""))
        except (TypeError, ValueError):
            raise ValueError(f"is in {value.unit}, which cannot be converted to {unit or 'a plain number'}") from None
    elif type(value).__module__.startswith("astropy.units"):
        return value.value
    return value


def _plain(text: str) -> str:
    return re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", text.lower())
