"""Which beams make one pointing, and what that pointing and its folder are called."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from sps.base import lotaas
from sps.base.beam import Beam, Inf
from sps.base.names import BURSTS_NAME, COMPONENTS_NAME, PAGE_NAME, PLOTS_NAME, RESULT_FILES
from sps.base.sky import separation
from sps.physics import DISPERSION_CONSTANT, SECONDS_PER_DAY

DATE_NAME = "%Y-%m-%d_%H%M%S"  # of a pointing that has only its start to go by
_CLOCK_LEEWAY = 10.0  # seconds by which the recorders of one pointing may start apart
_MOST_LEEWAY = 60.0  # the same for barycentred epochs, which also differ by direction and DM
_LIGHT_TIME = 499.0  # seconds from the Sun to the Earth
_MJD_ZERO = datetime(1858, 11, 17)
_LAST_MJD = 2_900_000  # Python's calendar ends soon after this.
_LONGEST_FOLDER = 100  # characters
_RESERVED = (*RESULT_FILES, BURSTS_NAME, COMPONENTS_NAME, PAGE_NAME, PLOTS_NAME)


def named_pointing(beam_name: str) -> str:
    """Tell a beam's pointing from its name alone. Only a LOTAAS name can, and for any other this is empty."""
    name = lotaas.parse_name(beam_name)
    return name.pointing if name else ""


def pointing_names(beams: Sequence[Beam]) -> list[str]:
    """Name each beam's pointing by its LOTAAS observation, or by what its input says, or by its start and its band."""
    stated = [named_pointing(beam.name) or beam.pointing for beam in beams]
    keys = starts_and_bands([beam for beam, name in zip(beams, stated, strict=True) if not name])
    distinct = list(dict.fromkeys(keys))
    several_bands = len({band for _, band in distinct}) > 1
    labels = []
    for start, band in distinct:
        suffix = f"_{band[0]}-{band[1]}MHz" if band and several_bands else ""
        labels.append(date_name(start) + suffix)
    names = dict(zip(distinct, unique(labels, taken=()), strict=True))
    derived = iter(keys)
    return [name or names[next(derived)] for name in stated]


def starts_and_bands(beams: Sequence[Beam]) -> list[tuple[float | None, tuple[int, int] | None]]:
    """Return each beam's start (MJD) and band (MHz), rounded so that beams that observed together agree."""
    starts: dict[int, float | None] = {}
    first = None
    dated = [(beam.inf.epoch, index) for index, beam in enumerate(beams) if beam.inf.epoch is not None]
    for epoch, index in sorted(dated):
        # Each is compared with the first of its set, so that short scans do not chain into one.
        if first is None or (epoch - first[0]) * SECONDS_PER_DAY > _leeway(first[1], beams[index].inf):
            first = epoch, beams[index].inf
        starts[index] = float(first[0])
    bands = [(round(band.low), round(band.high)) if (band := beam.inf.band) else None for beam in beams]
    return [(starts.get(index), band) for index, band in enumerate(bands)]


def _leeway(one: Inf, other: Inf) -> float:
    """Work out the seconds by which the stated starts of two beams that observed together can differ."""
    leeway = _CLOCK_LEEWAY
    for inf in (one, other):
        if inf.n_samples and inf.sample_time:  # A scan that starts when half of another is over is a new one.
            leeway = min(leeway, inf.n_samples * inf.sample_time / 2)
    if not (one.barycentred or other.barycentred):
        return leeway
    # A barycentred epoch depends on the direction, and on the DM of the trial whose header gave it.
    if not (one.barycentred and other.barycentred and one.position and other.position and one.band):
        return _MOST_LEEWAY
    leeway += _LIGHT_TIME * math.radians(separation(*one.position, *other.position))
    leeway += DISPERSION_CONSTANT * abs((one.dm or 0) - (other.dm or 0)) / one.band.high**2
    return min(leeway, _MOST_LEEWAY)


def folder_names(pointings: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Make safe, distinct folder names. A pointing's name comes from a file, so it may hold anything."""
    safe = [re.sub(r"^[.-]|[^\w.+-]", "_", name, flags=re.ASCII)[:_LONGEST_FOLDER] or "_" for name in pointings]
    return unique(safe, (*_RESERVED, *taken))


def unique(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Number the names that repeat, even where letter case does not count."""
    used = {name.lower() for name in taken}
    distinct = []
    for name in names:
        free = name
        copy = 1
        while free.lower() in used:
            copy += 1
            free = f"{name}_{copy}"
        used.add(free.lower())
        distinct.append(free)
    return distinct


def date_name(mjd: float | None) -> str:
    """Name a pointing by its start, to the second."""
    if mjd is None or not 0 <= mjd < _LAST_MJD:
        return "undated"
    return (_MJD_ZERO + timedelta(seconds=round(mjd * SECONDS_PER_DAY))).strftime(DATE_NAME)
