"""`sps.h5`, which holds everything that a search knew. docs/outputs.md gives the layout."""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal.isal_zlib import crc32

from sps._version import __version__
from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.output_names import RESULT_FILES, STORE_NAME
from sps.base.result import BeamResult, BeamStore, Result
from sps.base.settings import OPTIONS, Settings
from sps.base.tables import (
    ACCEPTED,
    CANDIDATE,
    EVENT,
    PULSE,
    TRIAL,
    AcceptedTable,
    Array,
    PulseTable,
    Record,
    Rejection,
    Table,
)
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import replacing
from sps.io.results.hdf5_types import BEAM, beam_record, from_stored, summary_from, to_stored
from sps.notices import Notice, from_lines, lines_of
from sps.workers import in_threads

FORMAT = "sps-results"
SURVEY_FORMAT = "sps-survey"
VERSION = 1
_CHUNK_ROWS = 100_000

# The datasets that hold one beam after another, and the word for their rows in /beams.
_BULK = {"events": "event", "event_pulse": "event", "trials": "trial", "pulses": "pulse", "features": "feature"}
_REPLACED = "now holds a later search: load the folder again, or run `sps plot` on the top of its survey"


class ReplacedError(InputError):
    """A store that is sound, but no longer the one that was opened or listed."""


def write_store(result: Result, folder: Path) -> None:
    """Write `sps.h5`. HDF5 lays the file out, and the bulk is then written in place, a beam to a thread."""
    first = _parts(result.store.read(0))
    sizes = np.array([[len(part) for part in _parts(result.store.read(index))] for index in range(len(result.beams))])
    starts = np.cumsum(sizes, axis=0) - sizes
    beams = np.array([beam_record(summary) for summary in result.store.summaries], BEAM)
    with replacing(folder / STORE_NAME) as scratch:
        with creating(scratch, FORMAT) as file:
            offsets = []
            for column, (part, (name, row)) in enumerate(zip(first, _BULK.items(), strict=True)):
                beams[f"first_{row}"], beams[f"n_{row}s"] = starts[:, column], sizes[:, column]
                offsets.append(_reserve(file, name, sizes[:, column].sum(), _with_reasons(part.dtype)))
            file["beams"] = beams
            _write_cleaning(file, result)
            _write_findings(file, result)

        checksums = np.zeros(len(beams), np.uint32)

        def write_beam(index: int) -> None:
            with scratch.open("r+b") as raw:
                parts = _parts(result.read_beam(result.store.summaries[index].beam.name))
                for offset, start, part in zip(offsets, starts[index], parts, strict=True):
                    raw.seek(offset + start * part.itemsize)
                    data = np.ascontiguousarray(part).view(np.uint8).data
                    raw.write(data)
                    checksums[index] = crc32(data, int(checksums[index]))

        in_threads(write_beam, range(len(beams)), result.settings.jobs)
        names = json.dumps(result.beams).encode()
        with _writing(scratch, "r+") as file:
            stamp(file, folder, names + checksums.tobytes() + result.pulses["candidate"].tobytes())


def stamp(file: h5py.File, folder: Path, content: bytes) -> None:
    """Mark a store that is about to replace a folder's with what its ids mean, and with when that last changed."""
    file.attrs["search_id"] = hashlib.blake2b(content, digest_size=12).hexdigest()
    if not any((folder / name).exists() for name in RESULT_FILES):
        return
    changed = time.time()
    with suppress(OSError), h5py.File(folder / STORE_NAME, locking=False) as earlier:
        if earlier.attrs.get("search_id") == file.attrs["search_id"]:
            changed = earlier.attrs.get("renumbered", 0.0)
    if changed:
        file.attrs["renumbered"] = changed


def renumbered_at(folder: Path) -> float:
    """The Unix time at which a search last gave the ids in a folder another meaning; 0 if none has."""
    with suppress(OSError), h5py.File(folder / STORE_NAME, locking=False) as file:
        return float(file.attrs.get("renumbered", 0.0))
    return 0.0


def search_id(folder: Path) -> str:
    """What tells a folder's search from any other. Empty for a store from before there were such marks."""
    with reading(folder / STORE_NAME) as file:
        return str(file.attrs.get("search_id", ""))


def update_store(result: Result, folder: Path) -> None:
    """Replace the candidates, accepted pulses, settings and warnings, and keep the rest."""
    with replacing(folder / STORE_NAME) as scratch:
        shutil.copyfile(folder / STORE_NAME, scratch)
        with _writing(scratch, "r+") as file:
            file.attrs["search_id"] = _identity(file, folder / STORE_NAME)
            _write_findings(file, result)


@contextmanager
def creating(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a new store of one of the two formats."""
    with _writing(path, "w") as file:
        file.attrs.update(format=kind, format_version=VERSION, sps_version=__version__)
        yield file


def load(path: str | os.PathLike[str], expected: str = "") -> Result:
    """One pointing's result, from its folder or its `sps.h5`. Events are read only when asked for."""
    store = store_of(path)
    with reading(store, expected=expected) as file:
        read = partial(_read_beam, store.absolute(), _identity(file, store))
        run = json.loads(file["run"][()])
        return Result(
            candidates=from_stored(file["candidates"][()], CANDIDATE),
            pulses=from_stored(file["accepted"][()], ACCEPTED),
            folder=store.parent,
            store=BeamStore(tuple(map(summary_from, file["beams"][()])), read),
            raw_files={beam: tuple(paths) for beam, paths in run.get("raw_files", {}).items()},
            raw_sizes={beam: tuple(sizes) for beam, sizes in run.get("raw_sizes", {}).items()},
            **run_fields(file),
        )


def read_accepted(folder: Path, expected: str = "") -> AcceptedTable:
    """Read only a pointing's accepted pulses."""
    with reading(folder / STORE_NAME, expected=expected) as file:
        return from_stored(file["accepted"][()], ACCEPTED)


def store_of(path: str | os.PathLike[str]) -> Path:
    """Find `sps.h5`, given it or its folder."""
    return Path(path) / STORE_NAME if Path(path).is_dir() else Path(path)


def attach(result: Result, folder: Path) -> Result:
    """The same result, reading its beams from the store in a folder."""
    read = partial(_read_beam, folder.absolute() / STORE_NAME, search_id(folder))
    return replace(result, folder=folder, store=BeamStore(result.store.summaries, read))


def pulse_chunks(folder: Path) -> Iterator[PulseTable]:
    """The PULSE rows of all beams, a few megabytes at a time."""
    with reading(folder / STORE_NAME) as file:
        for start in range(0, len(file["pulses"]), _CHUNK_ROWS):
            yield from_stored(file["pulses"][start : start + _CHUNK_ROWS], PULSE)


def beam_events(folder: Path, indices: Sequence[int]) -> Iterator[Events]:
    """Read some beams' events. Opening the datasets takes longer than reading a beam, so it is done once."""
    with reading(folder / STORE_NAME) as file:
        events, trials = file["events"], file["trials"]
        for record in file["beams"][()][list(indices)]:
            yield _events_of(record, events, trials)


def cleaning_tables(path: Path) -> Iterator[tuple[Beam, Table, Table]]:
    """Each beam whose raw data sps searched, with its CHANNEL and MASKED rows. `path` is a store or its folder."""
    with reading(store_of(path)) as file:
        for index in sorted(map(int, file.get("cleaning", ()))):
            channels, masked = _cleaning_of(file, index)
            yield summary_from(file["beams"][index]).beam, channels, masked


def is_store(path: Path) -> bool:
    """Tell whether sps wrote a file."""
    return format_of(path) in (FORMAT, SURVEY_FORMAT)


def format_of(path: Path) -> str:
    """Read a file's `format` attribute; empty if it is not HDF5."""
    try:
        with h5py.File(path, locking=False) as file:
            return str(file.attrs.get("format"))
    except OSError:
        return ""


def run_record(settings: Settings, removed: Mapping[Rejection, int], notices: Sequence[Notice], **more: Any) -> str:
    """The JSON in /run. `warnings` and `failures` are for people; `notices` is the same, in a form that adds up."""
    warnings, failures = lines_of(notices)
    record = {
        "settings": asdict(settings),
        "removed": {reason.name.lower(): count for reason, count in sorted(removed.items())},
        "warnings": warnings,
        "failures": failures,
        "notices": notices,
    }
    return json.dumps(record | more)


def run_fields(file: h5py.File) -> dict[str, Any]:
    """The reverse of `run_record`."""
    run = json.loads(file["run"][()])
    lines = from_lines(run["warnings"], run["failures"])
    return {
        "settings": Settings(**{name: value for name, value in run["settings"].items() if name in OPTIONS}),
        "removed": {Rejection[name.upper()]: count for name, count in run["removed"].items()},
        "notices": tuple(Notice(*fields) for fields in run.get("notices", lines)),  # which early files lack
    }


def _reserve(file: h5py.File, name: str, length: int, dtype: np.dtype[Any]) -> int:
    """Make a contiguous dataset without writing to it, and return where its bytes start."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return int(file.create_dataset(name, (length,), dtype, dcpl=properties).id.get_offset() or 0)


@contextmanager
def _writing(path: Path, mode: str) -> Iterator[h5py.File]:
    """Through a Python file, so that a full disk is an OSError like any other."""
    with path.open(mode[0] + "+b") as raw, h5py.File(raw, mode) as file:
        yield file


def _write_findings(file: h5py.File, result: Result) -> None:
    raw = {"raw_files": result.raw_files, "raw_sizes": result.raw_sizes}
    findings = {
        "run": run_record(result.settings, result.removed, result.notices, **raw),
        "accepted": to_stored(result.pulses),
        "candidates": to_stored(result.candidates),
    }
    for name, value in findings.items():
        file.pop(name, None)
        file[name] = value


def _write_cleaning(file: h5py.File, result: Result) -> None:
    for index, summary in enumerate(result.store.summaries):
        if summary.beam.from_raw and len((beam := result.store.read(index)).channels):
            file[f"cleaning/{index}/channels"] = beam.channels
            file[f"cleaning/{index}/masked"] = beam.masked


def _cleaning_of(file: h5py.File, index: int) -> tuple[Table, ...]:
    """A beam's CHANNEL and MASKED rows, or nothing if it has none."""
    group = file.get(f"cleaning/{index}")
    return () if group is None else (group["channels"][()], group["masked"][()])


def _parts(beam: BeamResult) -> tuple[Array, ...]:
    return beam.events.table, beam.groups, beam.events.trials, beam.pulses, beam.features


def _with_reasons(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """As an HDF5 enumeration, a rejection explains itself in any viewer."""
    if dtype != PULSE:
        return dtype
    reasons = h5py.enum_dtype({reason.name.lower(): reason.value for reason in Rejection}, "u1")
    return np.dtype([(name, reasons if name == "rejection" else PULSE[name]) for name in PULSE.names or ()])


def _identity(file: h5py.File, store: Path) -> str:
    """A store with no mark of its search is known by its size and its time."""
    if "search_id" in file.attrs:
        return str(file.attrs["search_id"])
    status = store.stat()
    return f"{status.st_size}-{status.st_mtime_ns}"


def _read_beam(store: Path, expected: str, index: int) -> BeamResult:
    with reading(store, expected=expected) as file:
        record = file["beams"][index]
        events = _events_of(record, file["events"], file["trials"])
        groups = file["event_pulse"][_span(record, "event")]
        pulses = from_stored(file["pulses"][_span(record, "pulse")], PULSE)
        features = file["features"][_span(record, "feature")]
        return BeamResult(summary_from(record).beam, events, groups, pulses, features, *_cleaning_of(file, index))


def _events_of(record: Record, events: h5py.Dataset, trials: h5py.Dataset) -> Events:
    table = from_stored(events[_span(record, "event")], EVENT)
    return Events(table, from_stored(trials[_span(record, "trial")], TRIAL), float(record["sweep"]))


def _span(record: Record, row: str) -> slice:
    """A beam's rows in one of the bulk datasets."""
    return slice(record[f"first_{row}"], record[f"first_{row}"] + record[f"n_{row}s"])


@contextmanager
def reading(store: Path, kind: str = FORMAT, expected: str = "") -> Iterator[h5py.File]:
    """Open a store, of the `expected` search if one is named. Damage that shows in the block is an `InputError`."""
    if not store.exists():
        raise InputError(store, "no such file: is this the output of a search?")
    try:
        with h5py.File(store, locking=False) as file:
            if expected and _identity(file, store) != expected:
                raise ReplacedError(store, _REPLACED)
            if kind == FORMAT and file.attrs.get("format") == SURVEY_FORMAT:
                raise InputError(store, "lists several pointings: name the folder of one")
            if file.attrs.get("format") != kind:
                raise InputError(store, "not a result of sps")
            version = file.attrs["format_version"]
            if version > VERSION:
                raise InputError(store, f"has format {version}, and this sps reads up to {VERSION}: upgrade sps")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, SpsError) as error:
        raise InputError(store, f"damaged, or not a result of sps: {cause_of(error)}") from None
