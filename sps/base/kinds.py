"""The kinds of value that settings take, and how each is checked."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from sps.base.units import DM_UNIT, in_unit

Check = Callable[[Any], Any]  # returns the value in its one canonical form, or raises ValueError
LOWEST_FREQUENCY = 10.0  # MHz, about where the ionosphere closes: a band that ends below it was given in GHz


class ValueType(NamedTuple):
    """What a setting takes."""

    check: Check
    labels: tuple[str, ...]  # for --help, one for each value that follows the flag
    unit: str = ""
    is_list: bool = False  # any number of values, under one label
    is_path: bool = False
    is_switch: bool = False


def _number(low: float = 0, high: float = math.inf, *, above: bool = False) -> Check:
    def check(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            raise ValueError("should be a number")
        try:
            number = float(value)
        except (ValueError, OverflowError):
            raise ValueError("should be a number") from None
        too_low = number <= low if above else number < low
        if too_low or not number <= high:  # which NaN is not
            limit = f"above {low:g}" if above else f"{low:g} or more"
            if high < math.inf:
                limit += f", and at most {high:g}"
            raise ValueError(f"should be {limit}")
        return number

    return check


def count(low: int = 0, label: str = "N") -> ValueType:
    """A whole number of at least `low`."""

    def check(value: Any) -> int:
        number = _number(low, 1e9)(value)
        if not number.is_integer():
            raise ValueError("should be a whole number")
        return int(number)

    return ValueType(check, (label,))


def choice(*names: str, **spellings: str) -> ValueType:
    """One of some names, which may have other spellings."""

    def check(value: Any) -> str:
        name = spellings.get(str(value).lower(), str(value).lower())
        if name not in names:
            raise ValueError(f"should be one of {', '.join(names)}")
        return name

    return ValueType(check, ("|".join(names),))


def _list_of(item: Check) -> Check:
    def check(value: Any) -> tuple[Any, ...]:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        return tuple(map(item, value if several else [value]))

    return check


def _range(item: Check) -> Check:
    def check(value: Any) -> tuple[float, ...]:
        ends = sorted(_list_of(item)(value))
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError("should be two different numbers")
        return tuple(ends)

    return check


def _band(value: Any) -> tuple[float, ...]:
    low, high = _range(_number(above=True))(value)
    if not (low >= 1 and LOWEST_FREQUENCY <= high <= 1e6):
        raise ValueError("should be in MHz")
    return low, high


def _position(value: Any) -> tuple[float, float]:
    from sps.base.sky import Position

    if hasattr(value, "transform_to"):  # a SkyCoord, in any frame
        if not (getattr(value, "isscalar", False) and hasattr(value, "icrs")):
            raise ValueError("should be a SkyCoord of one position")
        value = value.icrs.ra.deg, value.icrs.dec.deg
    elif isinstance(value, str):  # both angles, as astropy and catalogues print them
        words = value.replace(",", " ").split()
        if len(words) in (2, 4, 6):
            value = " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])
    angles = _list_of(lambda angle: angle if isinstance(angle, str) else _number(-360, 720)(angle))(value)
    if len(angles) != 2:
        raise ValueError("should be an RA and a Dec")
    ra, dec = Position.given(*angles)
    return ra, dec


def _site(value: Any) -> str:
    if hasattr(value, "geodetic"):  # an EarthLocation
        value = value.lat, value.lon, value.height
    if isinstance(value, list | tuple) and len(value) == 3:
        place = zip(value, ("degrees", "degrees", "m"), strict=True)
        return ",".join(repr(_SIGNED(in_unit(part, unit))) for part, unit in place)
    if not isinstance(value, str):
        raise ValueError("should be a name, or a latitude, a longitude and a height")
    return value


def without_units(value: Any, unit: str) -> Any:
    """Convert a quantity, or several, to plain numbers in a setting's own unit."""
    if isinstance(value, list | tuple):
        return [in_unit(item, unit) for item in value]
    return in_unit(value, unit)


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("should be a path")
    return str(os.fspath(value))


def _channel_range(value: Any) -> str:
    """As PRESTO's -ignorechan takes them: numbers, and ranges that include both ends, with commas between."""
    text = str(value).strip()
    if not re.fullmatch(r"\d{1,7}([:-]\d{1,7})?(,\d{1,7}([:-]\d{1,7})?)*", text, re.ASCII):
        raise ValueError("should be channel numbers, or ranges such as 0:15")
    return text.replace("-", ":")


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("should be true or false")
    return bool(value)


_POSITIVE = _number(0, 1e9, above=True)
_SIGNED = _number(-math.inf)
SWITCH = ValueType(_switch, (), is_switch=True)
FILE = ValueType(_path, ("FILE",), is_path=True)
PATHS = ValueType(_list_of(_path), ("PATH",), is_list=True, is_path=True)
SNR = ValueType(_number(), ("SNR",))
THRESHOLD = ValueType(_number(3, 1e9), ("SNR",))  # any lower, and noise alone would fill the memory
LOSS = ValueType(_number(0, 0.9, above=True), ("SHARE",))
CHANCE = ValueType(_number(0, 1, above=True), ("P",))
SCORE = ValueType(_number(0, 1), ("P",))
RATIO = ValueType(_number(), ("RATIO",))
DM = ValueType(_SIGNED, ("DM",), DM_UNIT)
DM_SPAN = ValueType(_POSITIVE, ("DM",), DM_UNIT)
DMS = ValueType(_list_of(_POSITIVE), ("DM",), DM_UNIT, is_list=True)
DM_RANGE = ValueType(_range(_SIGNED), ("LO", "HI"), DM_UNIT)
TIME_RANGE = ValueType(_range(_SIGNED), ("LO", "HI"), "s")
SECONDS = ValueType(_POSITIVE, ("SECONDS",), "s")
DEGREES = ValueType(_number(0, 180, above=True), ("DEGREES",), "degrees")
BAND = ValueType(_band, ("LO", "HI"), "MHz")
MASK = ValueType(_path, ("FILE|none",), is_path=True)
CHANNELS = ValueType(_list_of(_channel_range), ("RANGE",), is_list=True)
REFERENCE = choice("auto", "top", "centre", "bottom", "infinite", center="centre", inf="infinite", infinity="infinite")
SITE = ValueType(_site, ("SITE",))
POSITION = ValueType(_position, ("RA", "DEC"), "degrees")
WIDTHS = ValueType(_POSITIVE, ("N",))
ADDRESS = ValueType(_path, ("ADDRESS",))
FOLDER = ValueType(_path, ("DIR",), is_path=True)
