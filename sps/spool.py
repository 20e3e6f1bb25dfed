"""Searched beams wait on disk, so that memory does not grow with their number and events never cross a pipe."""

import mmap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sps.beam_search import BeamResult
from sps.events import Events
from sps.io.atomic import replacing
from sps.result import BeamSummary
from sps.tables import Rejection, Table

_ALIGNMENT = 8


@dataclass(frozen=True)
class SpoolFile:
    path: Path
    arrays: tuple[tuple[np.dtype[Any], int], ...]  # the type and length of each, in the file's order

    def open(self) -> list[Table]:
        """Mapped, not read: a look-up touches only the pages that it needs."""
        with self.path.open("rb") as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        arrays, offset = [], 0
        for dtype, length in self.arrays:
            arrays.append(np.frombuffer(data, dtype, length, offset))
            offset += arrays[-1].nbytes + _padding(arrays[-1])
        return arrays


@dataclass(frozen=True)
class Searched:
    """The little that the later stages need of every beam at once, and where the rest is."""

    summary: BeamSummary
    accepted_rows: Table
    accepted: Table  # PULSE rows
    rejections: Table  # a count for each Rejection
    notes: tuple[str, ...]
    bulk: BeamResult | SpoolFile

    def open(self) -> BeamResult:
        if isinstance(self.bulk, BeamResult):
            return self.bulk
        events, trials, groups, pulses, features = self.bulk.open()
        return BeamResult(self.summary.beam, Events(events, trials, self.summary.sweep), groups, pulses, features)


def shelve(found: BeamResult, path: Path | None) -> Searched:
    """With no path, the beam stays in memory."""
    rows = np.flatnonzero(found.pulses["rejection"] == Rejection.ACCEPTED)
    summary = BeamSummary(found.beam, found.events.sweep, len(found.events.table), len(found.pulses))
    counts = np.bincount(found.pulses["rejection"], minlength=len(Rejection))
    return Searched(summary, rows, found.pulses[rows], counts, found.notes, _write(found, path) if path else found)


def _write(found: BeamResult, path: Path) -> SpoolFile:
    arrays = found.events.table, found.events.trials, found.groups, found.pulses, found.features
    with replacing(path) as scratch, scratch.open("wb") as file:
        for array in arrays:
            file.write(np.ascontiguousarray(array).view(np.uint8).data)
            file.write(bytes(_padding(array)))
    return SpoolFile(path, tuple((array.dtype, len(array)) for array in arrays))


def _padding(array: Table) -> int:
    """Never 0, since an empty file cannot be mapped."""
    return _ALIGNMENT - array.nbytes % _ALIGNMENT
