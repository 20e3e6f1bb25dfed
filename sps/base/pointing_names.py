"""Which beams make one pointing, and what it and its folder are called."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

import numpy as np

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.output_names import PAGE_NAME, PLOTS_NAME, RESULT_FILES
from sps.physics import SECONDS_PER_DAY

DATE_NAME = "%Y-%m-%d_%H%M%S"  # of a pointing that has only its start to go by
_SAME_START = 60 / SECONDS_PER_DAY  # barycentred epochs differ with direction and DM
_MJD_ZERO = datetime(1858, 11, 17)
_LAST_MJD = 2_900_000  # the calendar ends soon after
_LONGEST_FOLDER = 100  # characters
_OWN_NAMES = (*RESULT_FILES, PAGE_NAME, PLOTS_NAME)


def named_pointing(beam_name: str) -> str:
    """The pointing that a beam's name gives away before anything is read, or nothing."""
    name = lotaas.parse_name(beam_name)
    return name.pointing if name else ""


def pointing_names(beams: Sequence[Beam]) -> list[str]:
    """Each beam's pointing: its LOTAAS observation, or what its input says, or else its start and its band."""
    stated = [named_pointing(beam.name) or beam.pointing for beam in beams]
    keys = starts_and_bands([beam for beam, name in zip(beams, stated, strict=True) if not name])
    distinct = list(dict.fromkeys(keys))
    several_bands = len({band for _, band in distinct}) > 1
    labels = []
    for start, band in distinct:
        suffix = f"_{band[0]}-{band[1]}MHz" if band and several_bands else ""
        labels.append(date_name(start) + suffix)
    names = dict(zip(distinct, _unique(labels, taken=()), strict=True))
    derived = iter(keys)
    return [name or names[next(derived)] for name in stated]


def starts_and_bands(beams: Sequence[Beam]) -> list[tuple[float | None, tuple[int, int] | None]]:
    """Return each beam's start (MJD) and band (MHz), rounded so that beams that observed together agree."""
    epochs = np.unique([beam.inf.epoch for beam in beams if beam.inf.epoch is not None])
    starts = epochs[np.diff(epochs, prepend=-np.inf) > _SAME_START]
    keys = []
    for beam in beams:
        inf = beam.inf
        start = None if inf.epoch is None else float(starts[np.searchsorted(starts, inf.epoch, "right") - 1])
        band = (round(inf.band.low), round(inf.band.high)) if inf.band else None
        keys.append((start, band))
    return keys


def folder_names(pointings: Iterable[str]) -> list[str]:
    """Make safe, distinct folder names. A pointing's name comes from a file, so it may hold anything."""
    safe = [re.sub(r"^[.-]|[^\w.+-]", "_", name, flags=re.ASCII)[:_LONGEST_FOLDER] or "_" for name in pointings]
    return _unique(safe, _OWN_NAMES)


def _unique(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Number the names that repeat, even where letter case does not count."""
    used = set(taken)
    unique = []
    for name in names:
        free = name
        copy = 1
        while free.lower() in used:
            copy += 1
            free = f"{name}_{copy}"
        used.add(free.lower())
        unique.append(free)
    return unique


def date_name(mjd: float | None) -> str:
    """Name a pointing by its start, to the second."""
    if mjd is None or not 0 <= mjd < _LAST_MJD:
        return "undated"
    return (_MJD_ZERO + timedelta(seconds=round(mjd * SECONDS_PER_DAY))).strftime(DATE_NAME)
