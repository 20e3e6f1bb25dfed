"""What is particular to the LOFAR Tied-Array All-sky Survey: names, beam grids and the DM plan."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from sps.physics import Band

BAND = Band(119.43359375, 151.06201172)
N_CHANNELS = 2592
SAMPLE_TIME = 491.52e-6  # seconds
GRID_SPACING = 0.245  # degrees, between the survey's neighbouring beams
BEAM_DIAMETER = 0.4  # degrees, of a coherent beam
INCOHERENT_DIAMETER = 3.6  # degrees: three such beams cover 30 square degrees
TARBALL_WORD = "singlepulse"  # a beam's events are in NAME_singlepulse.tgz
READ_BLOCK = 512  # samples that the first pipeline's mpiprepsubband read at a time


class Call(NamedTuple):
    """One run of the dedisperser."""

    first_dm: float
    step: float
    n_trials: int
    downsampling: int

    @property
    def end_dm(self) -> float:
        return self.first_dm + self.n_trials * self.step


def _calls(first_dm: float, step: float, n_calls: int, n_trials: int, downsampling: int) -> list[Call]:
    """Make consecutive calls of `n_trials` each, all with one step in DM."""
    return [
        Call(round(first_dm + index * n_trials * step, 2), step, n_trials, downsampling) for index in range(n_calls)
    ]


DM_PLAN = (*_calls(0.0, 0.01, 16, 253, 1), *_calls(40.52, 0.05, 4, 506, 2), *_calls(141.77, 0.1, 4, 1012, 4))
CALL_ENDS = tuple(call.end_dm for call in DM_PLAN)

_NAME = re.compile(r"(?<![a-z0-9])L(\d{5,7})_SAP(\d{1,3})_(?:BEAM|B)(\d{1,3})(?!\d)", re.IGNORECASE)


class Name(NamedTuple):
    """A beam's observation, sub-array pointing and number."""

    observation: int
    sap: int
    beam: int

    def __str__(self) -> str:
        return f"L{self.observation}_SAP{self.sap}_BEAM{self.beam}"

    @property
    def pointing(self) -> str:
        """The name of the observation, whose beams are searched together."""
        return f"L{self.observation}"


@lru_cache(maxsize=2**10)
def parse_name(text: str) -> Name | None:
    """Find the beam that a file name stands for, with or without padded numbers."""
    match = _NAME.search(text)
    return Name(*map(int, match.groups())) if match else None


@lru_cache(maxsize=2**10)
def unpadded(text: str) -> str:
    """Give a beam's name its one spelling, without leading zeros. Any other text is returned as it is."""
    return str(parse_name(text)) if _NAME.fullmatch(text) else text


def raw_folders(name: Name) -> list[str]:
    """List where a beam's raw data may be, relative to the folder that holds its observation's events."""
    return [f"L{name.observation}_red/{kind}/SAP{name.sap}/BEAM{name.beam}" for kind in ("stokes", "incoherentstokes")]


@dataclass(frozen=True)
class Numbering:
    """The numbering of one sub-array pointing's beams."""

    incoherent: int  # the number of the incoherent beam
    grid: range  # the numbers of the coherent beams in the hexagonal grid, from its centre outwards

    def offset(self, beam: int) -> tuple[float, float] | None:
        """Give a beam's `grid_offset`, or None if it is not in the grid and so can point anywhere."""
        return grid_offset(beam - self.grid.start) if beam in self.grid else None


SURVEY = Numbering(incoherent=12, grid=range(13, 74))
EARLY_SURVEY = Numbering(incoherent=6, grid=range(7, 68))
CONFIRMATION = Numbering(incoherent=0, grid=range(1, 128))


def numbering_of(names: Collection[Name], in_confirmations: bool = False) -> Numbering:
    """Tell how an observation's beams are numbered, from those that are at hand."""
    highest = max(name.beam for name in names)
    if in_confirmations or highest >= SURVEY.grid.stop:
        return CONFIRMATION
    # Early observations end at beam 67. One sub-array pointing may end there for lack of files, but not several.
    ending_early = {name.sap for name in names if name.beam == EARLY_SURVEY.grid[-1]}
    return EARLY_SURVEY if highest == EARLY_SURVEY.grid[-1] and len(ending_early) > 1 else SURVEY


def grid_offset(index: int) -> tuple[float, float]:
    """Give a place in the hexagonal grid, in beam spacings east and north of index 0. Each ring starts due north."""
    if index == 0:
        return 0.0, 0.0
    # Ring r has 6r beams, so 3r(r + 1) beams lie in the rings up to it.
    ring = math.ceil((math.sqrt(12 * index + 9) - 3) / 6)
    side, step = divmod(index - 3 * ring * (ring - 1) - 1, ring)
    corner = math.radians(60 * side)
    next_corner = math.radians(60 * side + 60)
    return (
        (ring - step) * math.sin(corner) + step * math.sin(next_corner),
        (ring - step) * math.cos(corner) + step * math.cos(next_corner),
    )
