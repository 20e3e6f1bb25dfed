"""The kinds of value that settings take, and how each is checked."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from sps.base.units import DM_UNIT, MEGAHERTZ, has_unit, in_unit

Check = Callable[[Any], Any]  # A check returns the value in its one canonical form, or raises ValueError.

LOWEST_FREQUENCY = 10.0  # MHz, about where the ionosphere closes. A band that ends below it was given in GHz.
FEWEST_FLAGS = 4  # With fewer entries than a search needs channels, 0 and 1 are channel numbers and not flags.

_CHANNEL_END = r"(\d+\.?\d*(?:e[-+]?\d+)?)([kmg]?hz)?"
_CHANNELS_WANTED = (
    "should be channel numbers, ranges such as 0:15 or 1200:1210MHz, a file, or a 0 or 1 for each channel"
)


class ValueType(NamedTuple):
    """The kind of value that a setting takes."""

    check: Check
    labels: tuple[str, ...]  # --help shows one of these for each value that follows the flag
    unit: str = ""
    is_list: bool = False  # the flag takes any number of values, under one label
    is_path: bool = False
    is_switch: bool = False


def _number(low: float = 0, high: float = math.inf, *, above: bool = False) -> Check:
    """Make the check of a number from `low` to `high`. If `above` is true, `low` itself is refused."""

    def check(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            raise ValueError("should be a number")
        try:
            number = float(value)
        except (ValueError, OverflowError):
            raise ValueError("should be a number") from None
        too_low = number <= low if above else number < low
        if too_low or not number <= high:  # NaN fails the second test
            limit = f"above {low:g}" if above else f"{low:g} or more"
            if high < math.inf:
                limit += f", and at most {high:g}"
            raise ValueError(f"should be {limit}")
        return number

    return check


def count(low: int = 0, label: str = "N") -> ValueType:
    """Make the kind that takes a whole number of at least `low`."""

    def check(value: Any) -> int:
        number = _number(low, 1e9)(value)
        if not number.is_integer():
            raise ValueError("should be a whole number")
        return int(number)

    return ValueType(check, (label,))


def choice(*names: str, **spellings: str) -> ValueType:
    """Make the kind that takes one of some names. Each keyword is another spelling of one of them."""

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


def _snr(value: Any) -> float:
    """A limit on S/N is compared with 32-bit floats, so one that they cannot hold is made infinite."""
    snr: float = _number()(value)
    return snr if snr < 1e38 else math.inf


def _band(value: Any) -> tuple[float, ...]:
    low, high = _range(_number(above=True))(value)
    if not (low >= 1 and LOWEST_FREQUENCY <= high <= 1e6):
        raise ValueError("should be in MHz")
    return low, high


def _position(value: Any) -> tuple[float, float]:
    from sps.base.sky import Position

    if hasattr(value, "transform_to"):  # This is a SkyCoord, in any frame.
        if not (getattr(value, "isscalar", False) and hasattr(value, "icrs")):
            raise ValueError("should be a SkyCoord of one position")
        value = value.icrs.ra.deg, value.icrs.dec.deg
    elif isinstance(value, str):  # One string holds both angles, as astropy and catalogues print them.
        words = value.replace(",", " ").split()
        if len(words) in (2, 4, 6):
            value = " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])
    angles = _list_of(_angle)(value)
    if len(angles) != 2:
        raise ValueError("should be an RA and a Dec")
    ra, dec = Position.given(*angles)
    return ra, dec


def _angle(value: Any) -> str | float:
    return value if isinstance(value, str) else _number(-360, 720)(value)


def _site(value: Any) -> str:
    if hasattr(value, "geodetic"):  # This is an EarthLocation.
        value = value.lat, value.lon, value.height
    if isinstance(value, list | tuple) and len(value) == 3:
        place = zip(value, ("degrees", "degrees", "m"), strict=True)
        return ",".join(repr(_SIGNED(in_unit(part, unit))) for part, unit in place)
    if not isinstance(value, str):
        raise ValueError("should be a name, or a latitude, a longitude and a height")
    return value


def without_units(value: Any, unit: str) -> Any:
    """Convert a quantity, or several, to plain numbers in the unit of a setting."""
    if isinstance(value, list | tuple):
        return [in_unit(item, unit) for item in value]
    return in_unit(value, unit)


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("should be a path")
    return str(os.fspath(value))


def _channels(value: Any) -> tuple[str, ...]:
    """Check the channels to ignore: numbers, ranges, frequencies, files of these, or a flag for each channel."""
    items = _list_of(lambda item: item)(value)
    if 0 < len(items) < FEWEST_FLAGS and any(str(item) in ("True", "False") for item in items):
        raise ValueError("should have a flag for each channel")
    return tuple(map(_channel_item, items))


def _channel_item(item: Any) -> str:
    if has_unit(item) or isinstance(item, list | tuple):
        ends = _list_of(lambda end: end)(item if getattr(item, "shape", True) else [item])
        if len(ends) > 2 or not all(map(has_unit, ends)):
            raise ValueError(_CHANNELS_WANTED)
        return channel_entry(":".join(f"{in_unit(end, 'MHz'):f}" for end in ends) + "MHz")
    if isinstance(item, os.PathLike):
        return str(os.path.abspath(item))  # noqa: PTH100 (so that a name such as "12" is not taken for a channel)
    if isinstance(item, str) and names_channel_file(item):
        return item
    return ",".join(map(channel_entry, str(item).split(",")))


def names_channel_file(text: str) -> bool:
    """Tell a file's name from channels. Those are made of numbers, and have no letters but a unit's."""
    return bool(re.search(r"[^\d\s.,:+-]", re.sub(r"(?i)[kmg]?hz|(?<=\d)e[-+]?\d|true|false", "", text)))


def channel_entry(text: str) -> str:
    """Spell a channel, or a range of channels or of frequencies, in one way: as 7, 0:15 or 1200:1210.5MHz."""
    text = re.sub(r"\s*([:-]|[kmg]?hz)\s*", r"\1", text.strip().lower())
    text = {"true": "1", "false": "0"}.get(text, text)
    match = re.fullmatch(rf"{_CHANNEL_END}(?:[:-]{_CHANNEL_END})?", text, re.ASCII)
    if not match:
        raise ValueError(_CHANNELS_WANTED)
    first, first_unit, last, last_unit = match.groups()
    ends = [
        (float(end), unit or first_unit or last_unit) for end, unit in ((first, first_unit), (last, last_unit)) if end
    ]
    if not all(end * MEGAHERTZ.get(unit, 1) < 1e7 for end, unit in ends):
        raise ValueError(_CHANNELS_WANTED)
    if first_unit or last_unit:
        return ":".join(f"{end * MEGAHERTZ[unit]:f}".rstrip("0").rstrip(".") for end, unit in ends) + "MHz"
    if not all(end.is_integer() for end, _ in ends):
        raise ValueError(_CHANNELS_WANTED)
    return ":".join(str(int(end)) for end, _ in ends)


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("should be true or false")
    return bool(value)


_POSITIVE = _number(0, 1e9, above=True)
_SIGNED = _number(-math.inf)
SWITCH = ValueType(_switch, (), is_switch=True)
FILE = ValueType(_path, ("FILE",), is_path=True)
PATHS = ValueType(_list_of(_path), ("PATH",), is_list=True, is_path=True)
SNR = ValueType(_snr, ("SNR",))
THRESHOLD = ValueType(_number(3, 1e9), ("SNR",))  # Below S/N 3, noise alone would fill the memory with events.
LOSS = ValueType(_number(0, 0.9, above=True), ("SHARE",))
CHANCE = ValueType(_number(0, 1, above=True), ("P",))
SCORE = ValueType(_number(0, 1), ("P",))
RATIO = ValueType(_number(), ("RATIO",))
DM = ValueType(_SIGNED, ("DM",), DM_UNIT)
RECORDED_DM = ValueType(_number(0, 1e5), ("DM",), DM_UNIT)
DM_SPAN = ValueType(_POSITIVE, ("DM",), DM_UNIT)
DMS = ValueType(_list_of(_POSITIVE), ("DM",), DM_UNIT, is_list=True)
DM_RANGE = ValueType(_range(_SIGNED), ("LO", "HI"), DM_UNIT)
TIME_RANGE = ValueType(_range(_SIGNED), ("LO", "HI"), "s")
SECONDS = ValueType(_POSITIVE, ("SECONDS",), "s")
DEGREES = ValueType(_number(0, 180, above=True), ("DEGREES",), "degrees")
BAND = ValueType(_band, ("LO", "HI"), "MHz")
MASK = ValueType(_path, ("FILE|none",), is_path=True)
CHANNELS = ValueType(_channels, ("RANGE",), is_list=True)
REFERENCE = choice("auto", "top", "centre", "bottom", "infinite", center="centre", inf="infinite", infinity="infinite")
SITE = ValueType(_site, ("SITE",))
POSITION = ValueType(_position, ("RA", "DEC"), "degrees")
WIDTHS = ValueType(_POSITIVE, ("N",))
ADDRESS = ValueType(_path, ("ADDRESS",))
FOLDER = ValueType(_path, ("DIR",), is_path=True)
