"""What a reader makes of one file, before files are joined into beams."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sps.base.sky import Position
from sps.base.tables import EVENT, Table
from sps.physics import Band

# Consecutive events of one trial. `time` and `sample` are the last one's. Where `sample_time` is 0 the file does
# not state it, and the events' widths are still in samples.
RUN = np.dtype([("dm", "f8"), ("time", "f8"), ("sample", "f8"), ("sample_time", "f8"), ("size", "i8")])

Numbers = tuple[float, float, float, float, float]  # time, DM, S/N, width, sample


class Origin(NamedTuple):
    """What rows tell of their beam."""

    beam: str = ""
    pointing: str = ""
    position: Position | None = None
    band: Band | None = None
    incoherent: bool = False
    epoch: float | None = None


@dataclass
class Part:
    """One file's events from one beam."""

    path: str
    searcher: str
    events: Table = field(default_factory=lambda: np.empty(0, EVENT))
    runs: Table = field(default_factory=lambda: np.empty(0, RUN))  # empty if all widths are in seconds
    origin: Origin = field(default_factory=Origin)
    dated: bool = False  # times are MJDs
    notes: list[str] = field(default_factory=list)


def check_row(time: float, dm: float, width: float, sample: float = 0) -> None:
    """The text kernel's limits, for rows that Python reads. An S/N that is not finite is dealt with later."""
    for name, value, sound in [
        ("time", time, abs(time) < 1e9),
        ("DM", dm, abs(dm) < 1e6),
        ("width", width, 1e-12 < width < 1e8),
        ("sample", sample, 0 <= sample < 1e15),
    ]:
        if not sound:
            raise ValueError(f"the {name} cannot be {value:g}")


def part_of(path: str, searcher: str, rows: Table | list[Numbers], origin: Origin, in_samples: bool) -> Part:
    time, dm, snr, width, sample = np.asarray(rows, float).reshape(-1, 5).T
    events, runs = np.empty(len(time), EVENT), np.zeros(len(time) if in_samples else 0, RUN)
    with np.errstate(over="ignore"):
        events["time"], events["dm"], events["snr"], events["width"] = time, dm, snr, width
    if in_samples:
        runs["dm"], runs["time"], runs["sample"], runs["size"] = dm, time, sample, 1
    return Part(path, searcher, events, runs, origin)


def joined(tables: Iterable[Table], dtype: np.dtype[np.void]) -> Table:
    """Concatenate as bytes, which is many times faster than field by field. A single table is not copied."""
    filled = [table for table in tables if len(table)]
    if len(filled) < 2:
        return filled[0] if filled else np.empty(0, dtype)
    return np.concatenate([table.view(np.uint8) for table in filled]).view(dtype)


def cut_short(path: str, line: int) -> str:
    return f"{path}, line {line}: the last line is cut short, and was left out"
