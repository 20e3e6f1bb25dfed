"""What a reader makes of one file, before files are joined into beams."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sps.base.sky import Position
from sps.base.tables import EVENT, EventTable, Floats, Table
from sps.errors import InputError
from sps.io.files.limits import MAX_BEAMS
from sps.physics import Band

DM_ROUNDING = 0.00501  # PRESTO prints DMs with two decimals

# A run is `size` consecutive events of one trial, with the `time` and `sample` of the last. Runs tell the sample time
# where a file does not state it. There `sample_time` is 0, and the events' widths are still in samples.
RUN = np.dtype([("dm", "f8"), ("time", "f8"), ("sample", "f8"), ("sample_time", "f8"), ("size", "i8")])


class Numbers(NamedTuple):
    """The numbers of one row. Time and width are in seconds, unless the format gives MJDs, or widths in samples."""

    time: float
    dm: float
    snr: float
    width: float
    sample: float = 0


class Origin(NamedTuple):
    """What rows tell of their beam."""

    beam: str = ""
    pointing: str = ""
    position: Position | None = None
    band: Band | None = None
    incoherent: bool = False
    epoch: float | None = None


@dataclass(eq=False)
class Part:
    """One file's events from one beam."""

    path: str
    events: EventTable = field(default_factory=lambda: np.empty(0, EVENT))
    runs: Table = field(default_factory=lambda: np.empty(0, RUN))  # empty if all widths are in seconds
    origin: Origin = field(default_factory=Origin)
    dated: bool = False  # times are MJDs
    may_be_clustered: bool = False  # only the rows themselves can tell whether they are events or whole pulses
    lit: Band | None = None  # the frequencies at which any of the file's rows is bright: the band, or less
    stem: str = ""  # the file's name without DM and suffixes, which `BeamReader` fills in
    notes: list[str] = field(default_factory=list)  # warnings, which wait until the beam is known


def check_row(time: float, dm: float, width: float, sample: float = 0) -> None:
    """Raise a ValueError for numbers that no search gives. The kernel that reads PRESTO's rows has the same limits.

    A burst that began before the data did has a negative time, and only then may its sample be negative.
    """
    for name, value, sound in [
        ("time", time, abs(time) < 1e9),
        ("DM", dm, abs(dm) < 1e6),
        ("width", width, 1e-12 < width < 1e8),
        ("sample", sample, abs(sample) < 1e15 and (sample >= 0 or time < 0)),
    ]:
        if not sound:
            raise ValueError(f"the {name} cannot be {value:g}")


def part_of(path: str, rows: Floats | list[Numbers], origin: Origin, in_samples: bool, dated: bool = False) -> Part:
    """Make a part from rows of `Numbers`, whose widths may be `in_samples`, and whose times are MJDs if `dated`."""
    time, dm, snr, width, sample = np.asarray(rows, float).reshape(-1, 5).T
    events = np.empty(len(time), EVENT)
    runs = np.zeros(len(time) if in_samples else 0, RUN)
    with np.errstate(over="ignore"):
        events["time"], events["dm"], events["snr"], events["width"] = time, dm, snr, width
    if in_samples:
        runs["dm"], runs["time"], runs["sample"], runs["size"] = dm, time, sample, 1
    return Part(path, events, runs, origin, dated)


def by_origin(path: str, rows: Iterable[tuple[Origin, Numbers]]) -> dict[Origin, list[Numbers]]:
    """Sort a file's rows by what they tell of their beam."""
    beams: dict[Origin, list[Numbers]] = defaultdict(list)
    for origin, numbers in rows:
        beams[origin].append(numbers)
        if len(beams) > MAX_BEAMS:
            raise InputError(path, f"names more than {MAX_BEAMS:,} beams")
    return beams


def parts_of(
    path: str, beams: dict[Origin, list[Numbers]], notes: list[str], in_samples: bool = False, dated: bool = False
) -> list[Part]:
    """Make a part for each beam, or one empty part. The first carries the notes."""
    parts = [part_of(path, rows, origin, in_samples, dated) for origin, rows in beams.items()] or [Part(path)]
    parts[0].notes = notes
    return parts


def cut_short(path: str, line: int) -> str:
    """Word the warning about a last line that is not whole."""
    return f"{path}, line {line}: the last line is cut short, and was left out"
