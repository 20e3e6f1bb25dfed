"""The bulk of `sps.h5`: every beam's events, trials, pulses and features. Format 1 has plain tables; 2 packs them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal.isal_zlib import crc32

from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.result import BeamResult, Result
from sps.base.tables import EVENT, PULSE, TRIAL, Array, PulseTable, Record, Rejection, Table
from sps.io.results.hdf5_types import BEAM, beam_record, from_stored
from sps.io.results.packed_beam import LazyBeam, PackedBeam, Shape
from sps.io.results.packing import pack_beam
from sps.workers import in_threads

_ROWS = ("event", "trial", "pulse", "feature")  # as /beams counts them, in the order of a `Shape`
# As an HDF5 enumeration, a rejection explains itself in any viewer.
_REASONS = h5py.enum_dtype({reason.name.lower(): reason.value for reason in Rejection}, "u1")


class BulkWriter:
    """Writes format 2. HDF5 lays the file out, and the bytes that the workers packed are then copied into place."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._accepted = np.sort(result.pulses["id"])
        self._offsets: list[int] = []
        self.beams = np.array([beam_record(summary) for summary in result.store.summaries], BEAM)

    def lay_out(self, file: h5py.File) -> None:
        """Make room in an open file for every beam."""
        sizes, shapes = [], []
        for packed in map(self._packed, range(len(self.beams))):
            sizes.append((*packed.shape[: len(_ROWS)], len(packed.data)))
            shapes.append(packed.shape)
        for row, counts in zip((*_ROWS, "byte"), np.array(sizes).T, strict=True):
            self.beams[f"n_{row}s"] = counts
            self.beams[f"first_{row}"] = np.cumsum(counts) - counts
        for place, row in enumerate(_ROWS):
            file[f"types/{row}s"] = _common_type(shapes, place)
        self._offsets = [
            _reserve(file, "packed", self.beams["n_bytes"].sum(), np.dtype(np.uint8)),
            _reserve(file, "rejection", self.beams["n_pulses"].sum(), _REASONS),
        ]

    def fill(self, path: Path) -> bytes:
        """Write every beam into the closed file, and note its checksum in `beams`. Returns checksums of all of it."""
        checksums = np.zeros(len(self.beams), np.uint32)

        def write_beam(index: int) -> None:
            record, packed = self.beams[index], self._packed(index)
            reasons = self._final_reasons(packed.reasons, int(record["first_pulse"]))
            record["crc32"] = crc32(packed.data.data)  # first, since a write is slow to bring in pages that are mapped
            with path.open("r+b") as raw:
                raw.seek(self._offsets[0] + record["first_byte"])
                raw.write(packed.data.data)
                raw.seek(self._offsets[1] + record["first_pulse"])
                raw.write(reasons.data)
            checksums[index] = crc32(reasons.data, int(record["crc32"]))

        in_threads(write_beam, range(len(self.beams)), self._result.settings.jobs)
        return checksums.tobytes()

    def _packed(self, index: int) -> PackedBeam:
        beam = self._result.store.read(index)
        return beam.packed if isinstance(beam, LazyBeam) and beam.packed else pack_beam(beam)

    def _final_reasons(self, own: Array, first_pulse: int) -> Array:
        """Stages after a beam's own search reject pulses and bring others back."""
        reasons = np.where(own == Rejection.ACCEPTED, np.uint8(Rejection.MANY_BEAMS), own)
        first, stop = self._accepted.searchsorted([first_pulse, first_pulse + len(own)])
        reasons[self._accepted[first:stop] - first_pulse] = Rejection.ACCEPTED
        return reasons


def _common_type(shapes: Sequence[Shape], place: int) -> np.dtype[Any]:
    """The type of one table's rows. That of a beam which has none does not matter."""
    types = {shape.types[place] for shape in shapes if shape[place]}
    if len(types) > 1:
        raise TypeError(f"the beams of one store must have the same columns for each {_ROWS[place]}")
    return types.pop() if types else shapes[0].types[place]


def _reserve(file: h5py.File, name: str, length: int, dtype: np.dtype[Any]) -> int:
    """Make a contiguous dataset without writing to it, and return where its bytes start."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return int(file.create_dataset(name, (length,), dtype, dcpl=properties).id.get_offset() or 0)


class _PackedBulk:
    """Reads the beams of an open store of format 2, each by its row of /beams."""

    def __init__(self, file: h5py.File) -> None:
        self._packed, self._reasons = file["packed"], file["rejection"]
        self._types = tuple(file[f"types/{row}s"].dtype for row in _ROWS)

    def beam(self, record: Record, beam: Beam, cleaning: Sequence[Table]) -> BeamResult:
        return LazyBeam.of(beam, self._read(record), *cleaning)

    def events(self, record: Record) -> Events:
        return self._read(record).events()

    def pulses(self, records: Table) -> PulseTable:
        beams = [self._read(record) for record in records]
        pulses = np.empty(records["n_pulses"].sum(), PULSE)
        starts = records["first_pulse"] - records["first_pulse"][0]

        def unpack(index: int) -> None:
            own = beams[index].tables(with_features=False)[2]
            pulses[starts[index] : starts[index] + len(own)].view(np.uint8)[:] = own.view(np.uint8)

        in_threads(unpack, range(len(records)), None)
        return pulses

    def _read(self, record: Record) -> PackedBeam:
        data = self._packed[_span(record, "byte")]
        reasons = self._reasons[_span(record, "pulse")].view(np.uint8)
        if crc32(data.data) != record["crc32"] or len(reasons) != record["n_pulses"]:
            raise ValueError(f"the bytes of beam {record['name'].decode(errors='replace')} fail their checksum")
        n_events, n_trials, n_pulses, n_features = (int(record[f"n_{row}s"]) for row in _ROWS)
        shape = Shape(n_events, n_trials, n_pulses, n_features, float(record["sweep"]), self._types)
        return PackedBeam(data, reasons, shape)


class _PlainBulk:
    """The same for format 1."""

    def __init__(self, file: h5py.File) -> None:
        self._datasets = {name: file[name] for name in ("events", "event_pulse", "trials", "pulses", "features")}

    def beam(self, record: Record, beam: Beam, cleaning: Sequence[Table]) -> BeamResult:
        groups = self._datasets["event_pulse"][_span(record, "event")]
        features = self._datasets["features"][_span(record, "feature")]
        events = replace(self.events(record), from_raw=beam.from_raw)
        return BeamResult(beam, events, groups, self.pulses(np.array([record])), features, *cleaning)

    def events(self, record: Record) -> Events:
        table = from_stored(self._datasets["events"][_span(record, "event")], EVENT)
        trials = from_stored(self._datasets["trials"][_span(record, "trial")], TRIAL)
        return Events(table, trials, float(record["sweep"]))

    def pulses(self, records: Table) -> PulseTable:
        rows = slice(records[0]["first_pulse"], _span(records[-1], "pulse").stop)
        return from_stored(self._datasets["pulses"][rows], PULSE)


def bulk_of(file: h5py.File) -> _PackedBulk | _PlainBulk:
    """The reader of an open store: of one `beam`, of only its `events`, or of the `pulses` of consecutive beams."""
    return _PlainBulk(file) if file.attrs["format_version"] == 1 else _PackedBulk(file)


def _span(record: Record, row: str) -> slice:
    """A beam's rows in one of the bulk datasets."""
    return slice(record[f"first_{row}"], record[f"first_{row}"] + record[f"n_{row}s"])
