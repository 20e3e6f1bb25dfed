"""Searched beams wait on disk: memory does not grow with their number, no event crosses a pipe, and a run can resume.

A checkpoint file holds one input's arrays, then an index in JSON, then the index's length. Each beam's events and
pulses are already packed, by its worker, as the store will hold them.
"""

import json
import mmap
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sps.base.events import Events
from sps.base.result import BeamResult, BeamSummary
from sps.base.tables import Array, Floats, PulseTable, Rejection, Rows, Table, copied
from sps.detect.channels import Injector
from sps.errors import SpsError, cause_of
from sps.io.raw.arrays import Spectra
from sps.io.results.hdf5_types import beam_details, beam_from
from sps.io.results.packed_beam import LazyBeam, PackedBeam, Shape
from sps.io.results.packing import pack_beam
from sps.notices import Notice

_WORD = 8  # bytes
# Up to so many bytes are read and not mapped. A map holds its file open, and thousands of short lists are open at once.
_SMALL = 2**18
Extent = tuple[str, int, int]  # an array's type, as JSON; its length; its offset


@dataclass(frozen=True)
class SavedBeam:
    """A searched beam in a checkpoint. Only the little that later stages need of all beams at once is in memory."""

    summary: BeamSummary
    rejections: tuple[int, ...]  # a count for each Rejection
    notices: tuple[Notice, ...]
    path: Path
    extents: tuple[Extent, ...]
    bulk: tuple[tuple[str, int], ...]  # the type, as JSON, and the length of each table that is packed
    converted_from: str = ""  # as in `Events`
    inject: Injector | None = None  # what was added to its raw data
    spectra: Spectra | None = None  # its raw data, if they are in memory

    def open(self) -> BeamResult:
        """Map the beam into memory. Its tables are unpacked when they are asked for."""
        return LazyBeam.of(self.summary.beam, *self._packed())

    def events(self, dm_ranges: Floats | None = None) -> Events:
        """Unpack the events of the trials within some ranges of DM, or all of them."""
        if dm_ranges is None:
            return self.open().events
        packed, _, _, *fits = self._packed()
        return replace(packed.events_within(dm_ranges), fits=fits[0] if fits else None)

    def accepted(self) -> tuple[PulseTable, Rows]:
        """Read the pulses that the classifier accepted, and their rows among all the beam's pulses."""
        pulses, rows = self._map(self.extents[-2:])
        return copied(pulses), rows.copy()

    def _packed(self) -> tuple[PackedBeam, Table, Table, *tuple[Table, ...]]:
        """Map the packed tables, the two that tell how the raw data were cleaned, and any fits."""
        data, reasons, channels, masked, *fits = self._map(self.extents[:-2])
        kinds, (n_events, n_trials, n_pulses, n_features) = zip(*self.bulk, strict=True)
        shape = Shape(n_events, n_trials, n_pulses, n_features, self.summary.sweep, tuple(map(_type_from, kinds)))
        return PackedBeam(data, reasons, shape), channels, masked, *fits

    def _map(self, extents: tuple[Extent, ...]) -> list[Array]:
        kind, length, last = extents[-1]
        start = extents[0][2]
        stop = last + length * _type_from(kind).itemsize
        data: bytes | mmap.mmap
        try:
            with self.path.open("rb", buffering=0) as file:
                if stop - start > _SMALL:
                    data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                    start = 0
                else:
                    data = os.pread(file.fileno(), stop - start, start)
            return [np.frombuffer(data, _type_from(kind), length, offset - start) for kind, length, offset in extents]
        except (OSError, ValueError) as error:
            raise SpsError(f"{self.path}: cannot be read back: {cause_of(error)}") from None


def save_beam(beam: BeamResult, notices: Iterable[Notice], file: BinaryIO, path: Path) -> SavedBeam:
    """Add a beam to the open file that will become `path`."""
    packed = pack_beam(beam)
    rows = np.flatnonzero(packed.reasons == Rejection.ACCEPTED.value)
    extents = []
    fits = [] if beam.events.fits is None else [beam.events.fits]
    for array in (packed.data, packed.reasons, beam.channels, beam.masked, *fits, beam.pulses.take(rows), rows):
        extents.append((_type_as_text(array.dtype), len(array), file.tell()))
        file.write(np.ascontiguousarray(array).view(np.uint8).data)
        file.write(bytes(-array.nbytes % _WORD))
    summary = BeamSummary(beam.beam, beam.events.sweep, len(beam.events.table), len(beam.pulses))
    counts = tuple(np.bincount(packed.reasons, minlength=len(Rejection)).tolist())
    tables = beam.events.table, beam.events.trials, beam.pulses, beam.features
    bulk = tuple((_type_as_text(table.dtype), len(table)) for table in tables)
    return SavedBeam(summary, counts, tuple(notices), path, tuple(extents), bulk, beam.events.converted_from)


def write_index(beams: Iterable[SavedBeam], file: BinaryIO) -> None:
    """End a checkpoint with its index. Without one, it serves this run but cannot be resumed from."""
    entries = []
    for beam in beams:
        summary = vars(beam.summary) | {"beam": beam_details(beam.summary.beam)}
        entries.append((summary, beam.rejections, beam.notices, beam.extents, beam.bulk, beam.converted_from))
    text = json.dumps({"start": file.tell(), "beams": entries}).encode()
    file.write(text + len(text).to_bytes(_WORD, "little"))


def read_index(path: Path) -> list[SavedBeam] | None:
    """List the beams that an earlier run finished. None if the file is missing or not whole."""
    try:
        with path.open("rb") as file:
            end = file.seek(-_WORD, os.SEEK_END)
            start = file.seek(end - int.from_bytes(file.read(), "little"))
            index = json.loads(file.read(end - start))
        return [_saved_beam(path, *entry) for entry in index["beams"]] if index["start"] == start else None
    except (OSError, ValueError, KeyError, TypeError, OverflowError):
        return None


def _saved_beam(
    path: Path, summary: Any, rejections: Any, notices: Any, extents: Any, bulk: Any, converted_from: str
) -> SavedBeam:
    summary = BeamSummary(**summary | {"beam": beam_from(summary["beam"])})
    notices = tuple(Notice(*fields) for fields in notices)
    extents, bulk = tuple(map(tuple, extents)), tuple(map(tuple, bulk))
    return SavedBeam(summary, tuple(rejections), notices, path, extents, bulk, converted_from)


@cache
def _type_as_text(dtype: np.dtype[Any]) -> str:
    return json.dumps(dtype.descr if dtype.names else dtype.str)


@cache
def _type_from(text: str) -> np.dtype[Any]:
    kind = json.loads(text)
    return np.dtype(kind if isinstance(kind, str) else list(map(tuple, kind)))
