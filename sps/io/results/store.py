"""`sps.h5`, which holds everything that a search knew, or in a survey's folder lists its pointings.

docs/store.md gives the layout. Only this package knows the file's datasets.
"""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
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
from sps.base.settings import OPTIONS, Settings, stored_values
from sps.base.tables import (
    ACCEPTED,
    CANDIDATE,
    FIT,
    POINTING,
    PULSE,
    SURVEY_CANDIDATE,
    AcceptedTable,
    PulseTable,
    Rejection,
    Rows,
    Table,
)
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import replacing
from sps.io.results.bulk import BulkWriter, beam_rows, bulk_of, summaries_from
from sps.io.results.hdf5_types import fixed_text, from_stored, has_checksum, read_checked, write_checked
from sps.io.results.packed_beam import fits_held
from sps.notices import Notice, from_lines, lines_of

FORMAT = "sps-results"
SURVEY_FORMAT = "sps-survey"
VERSION = 2

_CHUNK_EVENTS = 1_000_000  # a size: about how many events are unpacked at once when all pulses are read
_PLACE = np.dtype([(name, PULSE[name]) for name in ("time", "dm", "rejection")])
_MOST_HELD = 5_000_000  # a size: so many rows of _PLACE take 85 MB
_RAW_FIELDS = ("raw_files", "raw_sizes", "raw_digests")  # of a Result and of /run: each is a tuple for each beam
_SURVEY_RUN = {"settings", "removed", "warnings", "failures", "notices", "search_ids", "own_notices"}
_HDF5_VERSIONS = ("v108", "latest")  # from 1.8 on, HDF5 gives its headers checksums
_DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError)  # as h5py and json report it
_REPLACED = "now holds a later search: load the folder again, or run `sps plot` on its survey's folder"

# All that version 0.1 wrote.
_FIRST_ATTRIBUTES = {"format", "format_version", "sps_version"}
_FIRST_DATASETS = {
    FORMAT: {"beams", "events", "event_pulse", "trials", "pulses", "features", "accepted", "candidates", "run"},
    SURVEY_FORMAT: {"candidates", "pointings", "sources", "run"},
}


class ReplacedError(InputError):
    """A store that is sound, but no longer the one that was opened or listed."""


@dataclass(frozen=True)
class SurveyStore:
    """What a survey's `sps.h5` holds."""

    candidates: Table  # SURVEY_CANDIDATE rows
    pointings: Table  # POINTING rows
    sources: Rows  # the survey's id of each candidate of each pointing in turn
    settings: Settings
    removed: dict[Rejection, int]
    notices: tuple[Notice, ...]  # the pointings' too
    # Version 0.1 stored neither of these.
    search_ids: dict[str, str] | None = None  # by the name of a pointing's folder
    survey_notices: tuple[Notice, ...] | None = None  # those that no pointing's store holds
    more: dict[str, Any] = field(default_factory=dict)  # the further entries of /run, as JSON holds them


# Writing


def write_store(result: Result, folder: Path) -> None:
    """Write a pointing's `sps.h5`."""
    bulk = BulkWriter(result)
    with replacing(folder / STORE_NAME) as scratch:
        with _creating(scratch, FORMAT) as file:
            bulk.lay_out(file)
            _write_cleaning(file, result)
            for name, values in _findings(result).items():
                write_checked(file, name, values)
        checksums = bulk.fill(scratch)
        names = json.dumps(result.beams).encode()
        with _writing(scratch, "r+") as file:
            bulk.finish(file)
            _stamp(file, folder, names + checksums + result.pulses["candidate"].tobytes())


def update_store(result: Result, folder: Path) -> None:
    """Replace the candidates, accepted pulses, settings and warnings, and keep the rest byte for byte.

    The result was loaded from this store. What had no checksum there gets none now, since it may be damaged already.
    """
    store, findings = folder / STORE_NAME, _findings(result)
    with _reading(store) as file:
        identity = _identity(file, store)
        is_checked = all(has_checksum(file, name) for name in findings)
    with replacing(store) as scratch:
        shutil.copyfile(store, scratch)
        with _writing(scratch, "r+") as file:
            if "search_id" not in file.attrs:
                file.attrs["search_id"] = identity
            for name, values in findings.items():
                write_checked(file, name, values, with_checksum=is_checked)


def write_survey_store(survey: SurveyStore, folder: Path) -> None:
    """Write a survey's `sps.h5`."""
    more = {"search_ids": survey.search_ids, "own_notices": survey.survey_notices} | survey.more
    with replacing(folder / STORE_NAME) as scratch, _creating(scratch, SURVEY_FORMAT) as file:
        write_checked(file, "run", _run_record(survey.settings, survey.removed, survey.notices, **more))
        write_checked(file, "candidates", survey.candidates)
        write_checked(file, "pointings", survey.pointings)
        write_checked(file, "sources", survey.sources)
        _stamp(file, folder, json.dumps(survey.search_ids).encode() + survey.sources.tobytes())


@contextmanager
def _creating(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a new store, whose `kind` is FORMAT or SURVEY_FORMAT."""
    with _writing(path, "w") as file:
        file.attrs.update(format_version=VERSION, sps_version=__version__)
        _set_text(file, "format", kind)
        yield file


@contextmanager
def _writing(path: Path, mode: str) -> Iterator[h5py.File]:
    """Let HDF5 write through a Python file, so that a full disk is an OSError like any other."""
    with path.open(mode[0] + "+b") as raw, h5py.File(raw, mode, libver=_HDF5_VERSIONS) as file:
        yield file


def _stamp(file: h5py.File, folder: Path, content: bytes) -> None:
    """Give a new store its `search_id`, a digest of `content`, and note when the folder's ids last changed meaning."""
    digest = hashlib.blake2b(content, digest_size=12).hexdigest()
    _set_text(file, "search_id", digest)
    if not any((folder / name).exists() for name in RESULT_FILES):
        return
    renumbered = time.time()
    with suppress(*_DAMAGE), _opened(folder / STORE_NAME) as earlier:
        if _text(earlier, "search_id") == digest:
            renumbered = earlier.attrs.get("renumbered", 0.0)
    if renumbered:
        file.attrs["renumbered"] = renumbered


def _findings(result: Result) -> dict[str, Table | str]:
    """Give the datasets that can change while the beams stay as they are."""
    raw = {name: getattr(result, name) for name in _RAW_FIELDS}
    run = _run_record(result.settings, result.removed, result.notices, **raw)
    return {"run": run, "accepted": result.pulses, "candidates": result.candidates}


def _run_record(settings: Settings, removed: Mapping[Rejection, int], notices: Sequence[Notice], **more: Any) -> str:
    """Give the JSON of /run. Its `warnings` and `failures` are for people, and `notices` keeps their counts apart."""
    warnings, failures = lines_of(notices)
    record = {
        "settings": stored_values(settings),
        "removed": {reason.name.lower(): count for reason, count in sorted(removed.items())},
        "warnings": warnings,
        "failures": failures,
        "notices": notices,
    }
    return json.dumps(record | more)


def _write_cleaning(file: h5py.File, result: Result) -> None:
    for index, summary in enumerate(result.store.summaries):
        if not summary.beam.from_raw:
            continue
        beam = result.store.read(index)
        if len(beam.channels) or fits_held(beam) is not None:
            write_checked(file, f"cleaning/{index}/channels", beam.channels)
            write_checked(file, f"cleaning/{index}/masked", beam.masked)
        if (fits := fits_held(beam)) is not None:
            write_checked(file, f"cleaning/{index}/fits", fits)


def _set_text(file: h5py.File, name: str, text: str) -> None:
    """Write an attribute twice: as h5py's users expect a text, and with a fixed length, which HDF5 checks."""
    file.attrs[name] = text
    file.attrs[f"checked_{name}"] = fixed_text(text)


# Reading


def load(path: str | os.PathLike[str], expected: str = "") -> Result:
    """Open one pointing's result, given its folder or its `sps.h5`. Events are read only when they are asked for.

    If a `search_id` is `expected`, the store of any other search raises a `ReplacedError`.
    """
    store = store_of(path)
    with _reading(store, expected=expected) as file:
        read = partial(_read_beam, store.absolute(), _identity(file, store))
        run = json.loads(read_checked(file, "run"))
        raw: dict[str, Any] = {}
        for name in _RAW_FIELDS:
            raw[name] = {beam: tuple(values) for beam, values in run.get(name, {}).items()}
        return Result(
            candidates=from_stored(read_checked(file, "candidates"), CANDIDATE),
            pulses=from_stored(read_checked(file, "accepted"), ACCEPTED),
            folder=store.parent,
            store=BeamStore(summaries_from(beam_rows(file)), read),
            **raw,
            **_run_fields(run),
        )


def read_survey_store(path: str | os.PathLike[str]) -> SurveyStore:
    """Read a survey's `sps.h5`, given it or its folder."""
    with _reading(store_of(path), SURVEY_FORMAT) as file:
        run = json.loads(read_checked(file, "run"))
        survey_notices = run.get("own_notices")
        if survey_notices is not None:
            survey_notices = tuple(Notice(*fields) for fields in survey_notices)
        return SurveyStore(
            candidates=from_stored(read_checked(file, "candidates"), SURVEY_CANDIDATE),
            pointings=from_stored(read_checked(file, "pointings"), POINTING),
            sources=read_checked(file, "sources"),
            search_ids=run.get("search_ids"),
            survey_notices=survey_notices,
            more={name: value for name, value in run.items() if name not in _SURVEY_RUN},
            **_run_fields(run),
        )


def attach(result: Result, folder: Path) -> Result:
    """Give the same result, but reading its beams from the store in a folder."""
    read = partial(_read_beam, folder.absolute() / STORE_NAME, search_id(folder))
    return replace(result, folder=folder, store=BeamStore(result.store.summaries, read))


def read_accepted(folder: Path, expected: str = "") -> AcceptedTable:
    """Read only a pointing's accepted pulses. `expected` is as for `load`."""
    with _reading(folder / STORE_NAME, expected=expected) as file:
        return from_stored(read_checked(file, "accepted"), ACCEPTED)


def stored_table(folder: Path, name: str) -> Table:
    """Read a table of either kind of store with just the columns that it was written with, and its text as bytes."""
    store = folder / STORE_NAME
    kind = SURVEY_FORMAT if format_of(store) == SURVEY_FORMAT else FORMAT
    with _reading(store, kind) as file:
        table: Table = read_checked(file, name)
        return table


def pulse_chunks(folder: Path) -> Iterator[PulseTable]:
    """Read the PULSE rows of all beams, those of a few beams at a time. No chunk is empty."""
    with _reading(folder / STORE_NAME) as file:
        bulk, beams = bulk_of(file), beam_rows(file)
        beams = beams[beams["n_pulses"] > 0]
        starts = run_starts(beams["first_event"] // _CHUNK_EVENTS)
        for chunk in np.split(beams, starts)[1:]:
            yield bulk.pulses(chunk)


def pulse_places(folder: Path) -> Callable[[], Iterator[Table]]:
    """As `pulse_chunks`, for a caller that needs only `time`, `dm` and `rejection`, but more than once.

    Unpacking pulses takes as long as unpacking their events, so those columns are held in memory if they are few.
    """
    with _reading(folder / STORE_NAME) as file:
        n_pulses = beam_rows(file)["n_pulses"].sum()
    if n_pulses > _MOST_HELD:
        return partial(pulse_chunks, folder)
    columns = list(_PLACE.names or ())
    held = [chunk[columns].astype(_PLACE) for chunk in pulse_chunks(folder)]
    return held.__iter__


def beam_events(folder: Path, indices: Sequence[int]) -> Iterator[Events]:
    """Read some beams' events. Opening the file can take longer than reading a beam, so it is done once."""
    with _reading(folder / STORE_NAME) as file:
        yield from map(bulk_of(file).events, beam_rows(file, indices))


def cleaning_tables(path: Path) -> Iterator[tuple[Beam, Table, Table]]:
    """Read each beam whose raw data sps searched, with its CHANNEL and MASKED rows. `path` is a store or its folder."""
    with _reading(store_of(path)) as file:
        indices = sorted(map(int, file["cleaning"])) if "cleaning" in file else []
        for index, summary in zip(indices, summaries_from(beam_rows(file, indices)), strict=True):
            channels, masked, *_ = _cleaning_of(file, index)
            yield summary.beam, channels, masked


def _read_beam(store: Path, expected: str, index: int) -> BeamResult:
    """Pickled results name this function and its arguments, so they must stay as they are."""
    with _reading(store, expected=expected) as file:
        rows = beam_rows(file, [index])
        (summary,) = summaries_from(rows)
        return bulk_of(file).beam(rows[0], summary.beam, _cleaning_of(file, index))


def _cleaning_of(file: h5py.File, index: int) -> tuple[Table, ...]:
    """Read a beam's CHANNEL and MASKED rows and any FIT rows, or nothing if sps did not search its raw data."""
    group = f"cleaning/{index}"
    if group not in file:  # `file.get` would take a damaged group for one that is absent
        return ()
    fits = [from_stored(read_checked(file, f"{group}/fits"), FIT)] if "fits" in file[group] else []
    return read_checked(file, f"{group}/channels"), read_checked(file, f"{group}/masked"), *fits


def _run_fields(run: Mapping[str, Any]) -> dict[str, Any]:
    """Take the settings, the counts of rejections and the notices from the JSON of /run."""
    if "notices" in run:
        notices = tuple(Notice(*fields) for fields in run["notices"])
    else:  # version 0.1 stored only the lines
        notices = from_lines(run["warnings"], run["failures"])
    return {
        "settings": Settings(**{name: value for name, value in run["settings"].items() if name in OPTIONS}),
        "removed": {Rejection[name.upper()]: count for name, count in run["removed"].items()},
        "notices": notices,
    }


# Telling one store from another


def store_of(path: str | os.PathLike[str]) -> Path:
    """Find `sps.h5`, given it or its folder."""
    return Path(path) / STORE_NAME if Path(path).is_dir() else Path(path)


def is_store(path: Path) -> bool:
    """Tell whether a file is the store of a pointing or of a survey."""
    return format_of(path) in (FORMAT, SURVEY_FORMAT)


def format_of(path: Path) -> str:
    """Read a file's `format` attribute. Empty if it is not HDF5, or too damaged to tell."""
    try:
        with _opened(path) as file:
            return str(_text(file, "format"))
    except _DAMAGE:
        return ""


def search_id(folder: Path) -> str:
    """Read the digest that tells a pointing's search from any other. Empty for a store of version 0.1."""
    with _reading(folder / STORE_NAME) as file:
        return _text(file, "search_id") or ""


def renumbered_at(folder: Path) -> float:
    """Read the Unix time at which a search last gave the ids in a folder another meaning; 0 if none has."""
    with suppress(*_DAMAGE), _opened(folder / STORE_NAME) as file:
        return float(file.attrs.get("renumbered", 0.0))
    return 0.0


def is_as_first_written(folder: Path) -> bool:
    """Tell whether a store holds just the datasets and attributes that version 0.1 wrote, with none of a user's."""
    with suppress(*_DAMAGE), _opened(folder / STORE_NAME) as file:
        has_same_names = set(file) == _FIRST_DATASETS[file.attrs["format"]] and set(file.attrs) == _FIRST_ATTRIBUTES
        return has_same_names and not any(file[name].attrs for name in file)
    return False


def _identity(file: h5py.File, store: Path) -> str:
    """A store is known by its `search_id`, or if it has none by its size and its time."""
    if digest := _text(file, "search_id"):
        return digest
    status = store.stat()
    return f"{status.st_size}-{status.st_mtime_ns}"


def _text(file: h5py.File, name: str) -> str | None:
    """Read an attribute that is text, from its checked copy if it has one."""
    if name not in file.attrs:
        return None
    if f"checked_{name}" in file.attrs:
        return bytes(file.attrs[f"checked_{name}"]).decode()
    return str(file.attrs[name])


@contextmanager
def _reading(store: Path, kind: str = FORMAT, expected: str = "") -> Iterator[h5py.File]:
    """Open a store, of the `expected` search if one is named. Damage that shows in the block is an `InputError`."""
    if not store.exists():
        raise InputError(store, "no such file: is this the output of a search?")
    try:
        with _opened(store) as file:
            if expected and _identity(file, store) != expected:
                raise ReplacedError(store, _REPLACED)
            found = _text(file, "format")
            if kind == FORMAT and found == SURVEY_FORMAT:
                raise InputError(store, "lists several pointings: name the folder of one")
            if found != kind:
                raise InputError(store, "not a result of sps")
            version = file.attrs["format_version"]
            if version > VERSION:
                raise InputError(store, f"has format {version}, and this sps reads up to {VERSION}: upgrade sps")
            yield file
    except InputError:
        raise
    except (*_DAMAGE, SpsError) as error:
        raise InputError(store, f"damaged, or not a result of sps: {cause_of(error)}") from None


def _opened(path: Path) -> h5py.File:
    """Open a file with no lock, since some cluster file systems have none."""
    try:
        return h5py.File(path, locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path)  # the user's program has it open with a lock, and HDF5 insists that both agree
