"""The bulk of `sps.h5`: each beam's events, trials, pulses and features, and its row of /beams, which says where.

Format 1 has plain tables, and format 2 packs them. Beams are read one at a time, so each has checksums to itself.
"""

import json
import struct
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal.isal_zlib import crc32

from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.result import BeamResult, BeamSummary, Result
from sps.base.tables import EVENT, PULSE, TRIAL, Array, PulseTable, Record, Rejection, Table
from sps.io.results.hdf5_types import beam_details, beam_from, from_stored
from sps.io.results.packed_beam import LazyBeam, PackedBeam, Shape
from sps.io.results.packing import pack_beam
from sps.workers import in_threads

_ROWS = ("event", "trial", "pulse", "feature")  # what /beams counts, in the order of a `Shape`
_RANGES = [name for row in _ROWS for name in (f"first_{row}", f"n_{row}s")]
_TEXTS = ("name", "details", "more_details")
_BEAM = np.dtype(
    [("name", "O"), ("ra", "f8"), ("dec", "f8"), ("sweep", "f8")]
    + [(name, "i8") for name in _RANGES]
    + [("details", "O")]
    + [("first_byte", "i8"), ("n_bytes", "i8"), ("crc32", "u4")]  # since format 2
    + [("more_details", "O"), ("rejection_crc32", "u4"), ("row_crc32", "u4")]  # since version 0.3
)
_CHECKED_NUMBERS = [name for name in _BEAM.names or () if name not in (*_TEXTS, "row_crc32")]

# Earlier versions refuse `details` with any field of a Beam or an Inf but these, so the rest go to `more_details`.
_FIRST_FIELDS = {"name", "inf", "files", "pointing", "incoherent", "clustered", "from_raw", "injected", "band_from_raw"}
_FIRST_INF_FIELDS = {"name", "telescope", "target", "position", "epoch", "barycentred", "n_samples", "sample_time"}
_FIRST_INF_FIELDS |= {"on_bins", "beam_diameter", "dm", "band", "n_channels"}
_MOST_PADDING = 16 << 20  # a size: the bytes that may be spent on giving every text of a column the longest's length

# As an HDF5 enumeration, a rejection explains itself in any viewer.
_REASONS = h5py.enum_dtype({reason.name.lower(): reason.value for reason in Rejection}, "u1")


class BulkWriter:
    """Writes format 2. HDF5 lays the file out, and the bytes that the workers packed are then copied into place."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._accepted = np.sort(result.pulses["id"])
        self._beams = _new_rows(result.store.summaries)
        self._packed_at = self._reasons_at = 0  # where /packed and /rejection start in the file

    def lay_out(self, file: h5py.File) -> None:
        """Reserve space in an open file for every beam."""
        sizes, shapes = [], []
        for packed in map(self._packed, range(len(self._beams))):
            sizes.append((*packed.shape[: len(_ROWS)], len(packed.data)))
            shapes.append(packed.shape)
        for row, counts in zip((*_ROWS, "byte"), np.array(sizes).T, strict=True):
            self._beams[f"n_{row}s"] = counts
            self._beams[f"first_{row}"] = np.cumsum(counts) - counts
        for place, row in enumerate(_ROWS):
            file[f"types/{row}s"] = _common_type(shapes, place)
        self._packed_at = _reserve(file, "packed", self._beams["n_bytes"].sum(), np.dtype(np.uint8))
        self._reasons_at = _reserve(file, "rejection", self._beams["n_pulses"].sum(), _REASONS)

    def fill(self, path: Path) -> bytes:
        """Write every beam into the closed file. Returns their checksums, which stand for all that was written."""

        def write_beam(index: int) -> None:
            record, packed = self._beams[index], self._packed(index)
            reasons = self._final_reasons(packed.reasons, int(record["first_pulse"]))
            # The checksum comes first because it brings a mapped checkpoint into memory faster than a write does.
            record["crc32"] = crc32(packed.data.data)
            record["rejection_crc32"] = crc32(reasons.data)
            with path.open("r+b") as file:
                file.seek(self._packed_at + record["first_byte"])
                file.write(packed.data.data)
                file.seek(self._reasons_at + record["first_pulse"])
                file.write(reasons.data)

        in_threads(write_beam, range(len(self._beams)), self._result.settings.jobs)
        return self._beams["crc32"].tobytes() + self._beams["rejection_crc32"].tobytes()

    def finish(self, file: h5py.File) -> None:
        """Write /beams, once the file is filled and open again."""
        self._beams["row_crc32"] = _row_checksums(self._beams)
        types = {name: _BEAM[name] for name in _BEAM.names or ()}
        types |= {name: _text_type(self._beams[name]) for name in _TEXTS}
        file["beams"] = self._beams.astype(list(types.items()))

    def _packed(self, index: int) -> PackedBeam:
        beam = self._result.store.read(index)
        if isinstance(beam, LazyBeam) and beam.packed:
            return beam.packed
        return pack_beam(beam)

    def _final_reasons(self, first_reasons: Array, first_pulse: int) -> Array:
        """The comparison of beams rejects some pulses that a beam's search accepted, and sifting brings others back."""
        reasons = np.where(first_reasons == Rejection.ACCEPTED, np.uint8(Rejection.MANY_BEAMS), first_reasons)
        first, stop = self._accepted.searchsorted([first_pulse, first_pulse + len(reasons)])
        reasons[self._accepted[first:stop] - first_pulse] = Rejection.ACCEPTED
        return reasons


def _new_rows(summaries: Sequence[BeamSummary]) -> Table:
    """Start the rows of /beams, with their ranges and checksums still zero."""
    rows = np.zeros(len(summaries), _BEAM)
    beams = [summary.beam for summary in summaries]
    rows["name"] = [beam.name.encode(errors="replace").replace(b"\0", b"?") for beam in beams]
    rows["ra"], rows["dec"] = np.transpose([beam.inf.position or (np.nan, np.nan) for beam in beams])
    rows["sweep"] = [summary.sweep for summary in summaries]
    rows["details"], rows["more_details"] = zip(*map(_details_of, beams), strict=True)
    return rows


def _details_of(beam: Beam) -> tuple[bytes, bytes]:
    """Give the JSON of a beam's `details` and of its `more_details`."""
    details = beam_details(beam)
    inf = dict(details["inf"])
    more = {name: details.pop(name) for name in sorted(details.keys() - _FIRST_FIELDS)}
    more["inf"] = {name: inf.pop(name) for name in sorted(inf.keys() - _FIRST_INF_FIELDS)}
    return json.dumps(details | {"inf": inf}).encode(), json.dumps(more).encode()


def _text_type(texts: Array) -> Any:
    """Choose a fixed length, which is safer against damage, unless one text is so long that the padding would tell."""
    lengths = np.array([len(text) for text in texts])
    if (lengths.max() - lengths).sum() > max(_MOST_PADDING, lengths.sum()):
        return h5py.string_dtype()
    return h5py.string_dtype(length=max(int(lengths.max()), 1))


def _row_checksums(rows: Table) -> list[int]:
    """Give the CRC-32 of each row's texts, followed by its numbers as doubles."""
    as_doubles = struct.Struct(f"<{len(_CHECKED_NUMBERS)}d").pack
    pairs = zip(rows[list(_TEXTS)].tolist(), rows[_CHECKED_NUMBERS].tolist(), strict=True)
    return [crc32(b"".join(texts) + as_doubles(*numbers)) for texts, numbers in pairs]


def _common_type(shapes: Sequence[Shape], place: int) -> np.dtype[Any]:
    """Find the type of one table's rows. Beams in which that table is empty have no say."""
    types = {shape.types[place] for shape in shapes if shape[place]}
    if len(types) > 1:
        raise TypeError(f"the beams of one store must have the same columns for each {_ROWS[place]}")
    return types.pop() if types else shapes[0].types[place]


def _reserve(file: h5py.File, name: str, length: int, dtype: np.dtype[Any]) -> int:
    """Make a contiguous dataset without writing to it, and return where its bytes start."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return int(file.create_dataset(name, (length,), dtype, dcpl=properties).id.get_offset() or 0)


def beam_rows(file: h5py.File, indices: Sequence[int] | None = None) -> Table:
    """Read some rows of /beams, or all. Raises a ValueError if one of them fails its checksum."""
    dataset = file["beams"]
    if indices is None:
        rows = dataset[()]
    elif len(indices) == 1:
        rows = np.array([dataset[indices[0]]])
    else:
        rows = dataset[()][list(indices)]
    if "row_crc32" in rows.dtype.names and rows["row_crc32"].tolist() != _row_checksums(rows):
        raise ValueError("/beams fails its checksum")
    return rows  # type: ignore[no-any-return]


def summaries_from(rows: Table) -> tuple[BeamSummary, ...]:
    """Make the summaries of rows of /beams. A list can have many thousands, so they are read a column at a time."""
    details = _json_column(rows["details"])
    if "more_details" in (rows.dtype.names or ()):
        pairs = zip(details, _json_column(rows["more_details"]), strict=True)
        details = [first | more | {"inf": first["inf"] | more["inf"]} for first, more in pairs]
    numbers = (rows[name].tolist() for name in ("sweep", "n_events", "n_pulses", "first_pulse"))
    return tuple(BeamSummary(*row) for row in zip(map(beam_from, details), *numbers, strict=True))


def _json_column(texts: Array) -> Any:
    return json.loads(b"[" + b",".join(texts.tolist()) + b"]")


class _PackedBulk:
    """Reads the beams of an open store of format 2, each by its row of /beams."""

    def __init__(self, file: h5py.File) -> None:
        self._path = file.filename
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
            _, _, unpacked, _ = beams[index].tables(with_features=False)
            place = pulses[starts[index] : starts[index] + len(unpacked)]
            place.view(np.uint8)[:] = unpacked.view(np.uint8)  # NumPy copies bytes much faster than it copies rows

        in_threads(unpack, range(len(records)), None)
        return pulses

    def _read(self, record: Record) -> PackedBeam:
        data = self._packed[_span(record, "byte")]
        reasons = self._reasons[_span(record, "pulse")].view(np.uint8)
        is_sound = crc32(data.data) == record["crc32"] and len(reasons) == record["n_pulses"]
        if "rejection_crc32" in (record.dtype.names or ()):
            is_sound = is_sound and crc32(reasons.data) == record["rejection_crc32"]
        if not is_sound:
            raise ValueError(f"the bytes of beam {record['name'].decode(errors='replace')} fail their checksum")
        n_events, n_trials, n_pulses, n_features = (int(record[f"n_{row}s"]) for row in _ROWS)
        shape = Shape(n_events, n_trials, n_pulses, n_features, float(record["sweep"]), self._types)
        return PackedBeam(data, reasons, shape, self._path)


class _PlainBulk:
    """Reads the beams of an open store of format 1, which has no checksums."""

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
    """Get the reader of an open store. It reads one `beam`, only its `events`, or the `pulses` of consecutive beams."""
    return _PlainBulk(file) if file.attrs["format_version"] == 1 else _PackedBulk(file)


def _span(record: Record, row: str) -> slice:
    """Give a beam's rows in one of the bulk datasets."""
    return slice(record[f"first_{row}"], record[f"first_{row}"] + record[f"n_{row}s"])
