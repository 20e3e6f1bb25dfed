"""`sps.h5`, which holds everything that a search knew. docs/store.md gives the layout."""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sps._version import __version__
from sps.base.beam import Beam
from sps.base.events import Events, run_starts
from sps.base.names import RESULT_FILES, STORE_NAME
from sps.base.result import BeamResult, BeamStore, Result
from sps.base.settings import OPTIONS, Settings
from sps.base.tables import (
    ACCEPTED,
    CANDIDATE,
    PULSE,
    AcceptedTable,
    PulseTable,
    Record,
    Rejection,
    Table,
)
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import replacing
from sps.io.results.bulk import BulkWriter, bulk_of
from sps.io.results.hdf5_types import beam_from, from_stored, summaries_from, to_stored
from sps.notices import Notice, from_lines, lines_of

FORMAT = "sps-results"
SURVEY_FORMAT = "sps-survey"
VERSION = 2
_CHUNK_EVENTS = 1_000_000
_PLACE = np.dtype([(name, PULSE[name]) for name in ("time", "dm", "rejection")])
_MOST_HELD = 5_000_000  # such rows, which take 85 MB
_REPLACED = "now holds a later search: load the folder again, or run `sps plot` on the top of its survey"


class ReplacedError(InputError):
    """A store that is sound, but no longer the one that was opened or listed."""


def write_store(result: Result, folder: Path) -> None:
    """Write `sps.h5`."""
    bulk = BulkWriter(result)
    with replacing(folder / STORE_NAME) as scratch:
        with creating(scratch, FORMAT) as file:
            bulk.lay_out(file)
            _write_cleaning(file, result)
            _write_findings(file, result)
        checksums = bulk.fill(scratch)
        names = json.dumps(result.beams).encode()
        with _writing(scratch, "r+") as file:
            file["beams"] = bulk.beams
            stamp(file, folder, names + checksums + result.pulses["candidate"].tobytes())


def stamp(file: h5py.File, folder: Path, content: bytes) -> None:
    """Mark a store that is about to replace a folder's with what its ids mean, and with when that last changed."""
    file.attrs["search_id"] = hashlib.blake2b(content, digest_size=12).hexdigest()
    if not any((folder / name).exists() for name in RESULT_FILES):
        return
    changed = time.time()
    with suppress(OSError), _opened(folder / STORE_NAME) as earlier:
        if earlier.attrs.get("search_id") == file.attrs["search_id"]:
            changed = earlier.attrs.get("renumbered", 0.0)
    if changed:
        file.attrs["renumbered"] = changed


def renumbered_at(folder: Path) -> float:
    """The Unix time at which a search last gave the ids in a folder another meaning; 0 if none has."""
    with suppress(OSError), _opened(folder / STORE_NAME) as file:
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
    """Open a new store of one of the two kinds."""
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
            store=BeamStore(summaries_from(file["beams"][()]), read),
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
    """The PULSE rows of all beams, those of a few beams at a time. No chunk is empty."""
    with reading(folder / STORE_NAME) as file:
        bulk, beams = bulk_of(file), file["beams"][()]
        beams = beams[beams["n_pulses"] > 0]
        for chunk in np.split(beams, run_starts(beams["first_event"] // _CHUNK_EVENTS))[1:]:
            yield bulk.pulses(chunk)


def pulse_places(folder: Path) -> Callable[[], Iterator[Table]]:
    """As `pulse_chunks`, for a caller that needs only `time`, `dm` and `rejection`, but more than once.

    Unpacking pulses takes as long as unpacking their events, so those columns are held in memory if they are few.
    """
    with reading(folder / STORE_NAME) as file:
        n_pulses = file["beams"]["n_pulses"].sum()
    if n_pulses > _MOST_HELD:
        return partial(pulse_chunks, folder)
    return [chunk[list(_PLACE.names or ())].astype(_PLACE) for chunk in pulse_chunks(folder)].__iter__


def beam_events(folder: Path, indices: Sequence[int]) -> Iterator[Events]:
    """Read some beams' events. Opening the file can take longer than reading a beam, so it is done once."""
    with reading(folder / STORE_NAME) as file:
        yield from map(bulk_of(file).events, file["beams"][()][list(indices)])


def cleaning_tables(path: Path) -> Iterator[tuple[Beam, Table, Table]]:
    """Each beam whose raw data sps searched, with its CHANNEL and MASKED rows. `path` is a store or its folder."""
    with reading(store_of(path)) as file:
        for index in sorted(map(int, file.get("cleaning", ()))):
            channels, masked = _cleaning_of(file, index)
            yield _beam_of(file["beams"][index]), channels, masked


def is_store(path: Path) -> bool:
    """Tell whether sps wrote a file."""
    return format_of(path) in (FORMAT, SURVEY_FORMAT)


def format_of(path: Path) -> str:
    """Read a file's `format` attribute; empty if it is not HDF5."""
    try:
        with _opened(path) as file:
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


def _opened(path: Path) -> h5py.File:
    """With no lock, which some cluster file systems lack. A file that the caller has open must be opened as it was."""
    try:
        return h5py.File(path, locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path)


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


def _identity(file: h5py.File, store: Path) -> str:
    """A store with no mark of its search is known by its size and its time."""
    if "search_id" in file.attrs:
        return str(file.attrs["search_id"])
    status = store.stat()
    return f"{status.st_size}-{status.st_mtime_ns}"


def _beam_of(record: Record) -> Beam:
    return beam_from(json.loads(record["details"]))


def _read_beam(store: Path, expected: str, index: int) -> BeamResult:
    with reading(store, expected=expected) as file:
        record = file["beams"][index]
        return bulk_of(file).beam(record, _beam_of(record), _cleaning_of(file, index))


@contextmanager
def reading(store: Path, kind: str = FORMAT, expected: str = "") -> Iterator[h5py.File]:
    """Open a store, of the `expected` search if one is named. Damage that shows in the block is an `InputError`."""
    if not store.exists():
        raise InputError(store, "no such file: is this the output of a search?")
    try:
        with _opened(store) as file:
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
