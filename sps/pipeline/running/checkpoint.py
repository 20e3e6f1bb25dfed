"""Searched beams wait on disk: memory does not grow with their number, no event crosses a pipe, and a run can resume.

A spool file holds one input's arrays, then an index in JSON, then the index's length.
"""

import json
import mmap
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sps.base.events import Events
from sps.base.result import BeamResult, BeamSummary
from sps.base.tables import Rejection, Table, copied
from sps.errors import SpsError, cause_of, escape_controls
from sps.io.results.hdf5_types import beam_details, beam_from

_WORD = 8  # bytes
_SMALL = 2**18  # bytes that are read, not mapped: a map holds a file open, and short lists are all opened at once
Extent = tuple[str, int, int]  # an array's type, as JSON; its length; its offset


@dataclass(frozen=True)
class Searched:
    """The little that the later stages need of every beam at once, and where the rest is."""

    summary: BeamSummary
    rejections: tuple[int, ...]  # a count for each Rejection
    notes: tuple[str, ...]
    path: Path
    extents: tuple[Extent, ...]

    def open(self) -> BeamResult:
        """Mapped, not read: a look-up touches only the pages that it needs."""
        events, trials, groups, pulses, features = self._map(self.extents[:-2])
        return BeamResult(self.summary.beam, Events(events, trials, self.summary.sweep), groups, pulses, features)

    def accepted(self) -> tuple[Table, Table]:
        """The pulses that the beam's own search accepted, and their rows among all."""
        pulses, rows = self._map(self.extents[-2:])
        return copied(pulses), rows.copy()

    def _map(self, extents: tuple[Extent, ...]) -> list[Table]:
        kind, length, last = extents[-1]
        start, stop = extents[0][2], last + length * _type_from(kind).itemsize
        data: bytes | mmap.mmap
        try:
            with self.path.open("rb", buffering=0) as file:
                if stop - start > _SMALL:
                    data, start = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), 0
                else:
                    data = os.pread(file.fileno(), stop - start, start)
            return [np.frombuffer(data, _type_from(kind), length, offset - start) for kind, length, offset in extents]
        except (OSError, ValueError) as error:
            raise SpsError(escape_controls(f"{self.path}: cannot be read back: {cause_of(error)}")) from None


@dataclass
class Outcome:
    """What came of searching one input, or several."""

    beams: list[Searched] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # warnings that concern no one beam

    @classmethod
    def joined(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        whole = cls()
        for outcome in outcomes:
            whole.beams += outcome.beams
            whole.failures += outcome.failures
            whole.notes += outcome.notes
        return whole


def shelve(found: BeamResult, file: BinaryIO, path: Path) -> Searched:
    """Add a beam to the open file that will become `path`."""
    reasons = np.ascontiguousarray(found.pulses["rejection"])
    rows = np.flatnonzero(reasons == Rejection.ACCEPTED)
    extents = []
    bulk = found.events.table, found.events.trials, found.groups, found.pulses, found.features
    for array in (*bulk, found.pulses.take(rows), rows):
        extents.append((_type_as_text(array.dtype), len(array), file.tell()))
        file.write(np.ascontiguousarray(array).view(np.uint8).data)
        file.write(bytes(-array.nbytes % _WORD))
    summary = BeamSummary(found.beam, found.events.sweep, len(found.events.table), len(found.pulses))
    counts = tuple(np.bincount(reasons, minlength=len(Rejection)).tolist())
    return Searched(summary, counts, found.notes, path, tuple(extents))


def write_index(outcome: Outcome, file: BinaryIO) -> None:
    """An input with a failure gets an empty index, and is tried again: the cause may have passed."""
    beams = [
        (vars(beam.summary) | {"beam": beam_details(beam.summary.beam)}, beam.rejections, beam.notes, beam.extents)
        for beam in outcome.beams
    ]
    text = b"" if outcome.failures else json.dumps({"start": file.tell(), "beams": beams}).encode()
    file.write(text + len(text).to_bytes(_WORD, "little"))


def read_index(path: Path) -> Outcome | None:
    """What an earlier run finished. None if the file is missing or not whole."""
    try:
        with path.open("rb") as file:
            end = file.seek(-_WORD, os.SEEK_END)
            start = file.seek(end - int.from_bytes(file.read(), "little"))
            index = json.loads(file.read(end - start))
        return Outcome([_searched_from(path, *beam) for beam in index["beams"]]) if index["start"] == start else None
    except (OSError, ValueError, KeyError, TypeError, OverflowError):
        return None


def _searched_from(path: Path, summary: Any, rejections: Any, notes: Any, extents: Any) -> Searched:
    summary = BeamSummary(**summary | {"beam": beam_from(summary["beam"])})
    return Searched(summary, tuple(rejections), tuple(notes), path, tuple(map(tuple, extents)))


@cache
def _type_as_text(dtype: np.dtype[Any]) -> str:
    return json.dumps(dtype.descr if dtype.names else dtype.str)


@cache
def _type_from(text: str) -> np.dtype[Any]:
    kind = json.loads(text)
    return np.dtype(kind if isinstance(kind, str) else list(map(tuple, kind)))
