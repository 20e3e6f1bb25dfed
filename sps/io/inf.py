"""PRESTO's `.inf`: what was observed, and how one time series was made."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

from sps.base.beam import Inf
from sps.base.sky import Position
from sps.errors import InputError
from sps.io.files.limits import MAX_CHANNELS, MAX_SMALL_FILE
from sps.io.files.text import read_text
from sps.notices import warn
from sps.physics import Band

T = TypeVar("T")
_ENTRY = re.compile(r"((?:[^=(]|\([^()]*\))++)=")  # Old labels hold a "=" in brackets, and values may hold one too.


def read_inf(path: str) -> Inf:
    """Read an `.inf` file, which may be compressed."""
    return parse_inf(read_text(path, MAX_SMALL_FILE), path)


def parse_inf(text: str, path: str) -> Inf:
    """Read the decoded text of an `.inf`; `path` is for error messages."""
    entries = _Entries(text, path)
    n_channels = entries.get("number of channels", _channels)
    band = _band(entries, n_channels or 0)
    ra = entries.get("j2000 right ascension", str)
    diameter = entries.get("beam diameter", _number)  # in arcseconds
    return Inf(
        name=entries.get("data file name", str) or "",
        telescope=entries.get("telescope", str) or "",
        target=entries.get("object being observed", str) or "",
        position=entries.get("j2000 declination", lambda dec: Position.parse(ra, dec)) if ra else None,
        epoch=entries.get("epoch of observation", _number),
        barycentred=bool(entries.get("barycent", _count)),
        n_samples=entries.get("number of bins", _count),
        sample_time=entries.get("width of each time series bin", _positive),
        on_bins=tuple(entries.every("on/off bin pair", _pair)),
        beam_diameter=diameter / 3600 if diameter else None,
        dm=entries.get("dispersion measure", _number),
        band=band,
        n_channels=n_channels,
    )


def _band(entries: "_Entries", n_channels: int) -> Band | None:
    """Find the centres of the lowest and the highest channel, in MHz."""
    low = entries.get("central freq", _frequency)
    step = entries.get("channel bandwidth", _bandwidth)
    total = entries.get("total bandwidth", _bandwidth)
    if n_channels < 2:
        return None
    if total and not step:
        step = total / n_channels
    elif total and step and math.isclose(step, total, rel_tol=1e-3):
        step = total / n_channels
        warn(f"the .inf gives the whole band of {total:g} MHz as one channel's, which was taken to be {step:g} MHz", 1)
    return Band(low, low + (n_channels - 1) * step) if low and step else None


class _Entries:
    """The labelled lines, looked up by the start of their label."""

    def __init__(self, text: str, path: str) -> None:
        self.path = path
        self.lines: list[tuple[int, str, str]] = []
        for number, line in enumerate(text.split("\n"), 1):
            if line.strip().lower().startswith("any additional notes"):
                break
            if entry := _ENTRY.match(line):
                self.lines.append((number, " ".join(entry[1].lower().split()), line[entry.end() :].strip()))
        if not any(label.startswith(("data file name", "width of each", "central freq")) for _, label, _ in self.lines):
            raise InputError(path, "not a PRESTO .inf file: none of its labels is here")

    def every(self, prefix: str, convert: Callable[[str], T]) -> list[T]:
        """Convert the value of each line whose label starts so. A bad value is an error that names its line."""
        values = []
        for number, label, value in self.lines:
            if label.startswith(prefix) and value:
                try:
                    values.append(convert(value))
                except ValueError as error:
                    raise InputError(self.path, str(error), number) from None
        return values

    def get(self, prefix: str, convert: Callable[[str], T]) -> T | None:
        return next(iter(self.every(prefix, convert)), None)


def _number(text: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e15:
        raise ValueError(f"{text[:40]!r} is not a number")
    return value


def _positive(text: str) -> float:
    if (value := _number(text)) <= 1e-12:
        raise ValueError(f"{text} should be above zero")
    return value


def _count(text: str) -> int:
    if (value := _number(text)) < 0 or not value.is_integer():
        raise ValueError(f"{text} is not a count")
    return int(value)


def _frequency(text: str) -> float:
    """Read a frequency in MHz. PRESTO writes 0 for one that it does not know."""
    if (value := _number(text)) and not 1 <= value < 1e6:
        raise ValueError(f"{text} is not a radio frequency in MHz")
    return value


def _bandwidth(text: str) -> float:
    if (value := abs(_number(text))) and not 1e-9 < value < 1e6:
        raise ValueError(f"{text} is not a bandwidth in MHz")
    return value


def _channels(text: str) -> int:
    if (value := _count(text)) > MAX_CHANNELS:
        raise ValueError(f"{text} channels are more than the limit of {MAX_CHANNELS:,}")
    return value


def _pair(text: str) -> tuple[int, int]:
    first, _, last = text.partition(",")
    return _count(first.strip()), _count(last.strip())
