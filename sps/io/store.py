"""`sps.h5`, which holds everything that a search knew. docs/outputs.md gives the layout."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sps._version import __version__
from sps.beam_search import BeamResult
from sps.errors import InputError, SpsError, cause_of
from sps.events import Events
from sps.io.atomic import replacing
from sps.io.records import BEAM, beam_record, from_stored, summary_from, to_stored
from sps.result import Result
from sps.settings import OPTIONS, Settings
from sps.tables import ACCEPTED, CANDIDATE, EVENT, PULSE, TRIAL, Rejection, Table

STORE_NAME = "sps.h5"
FORMAT = "sps-results"
VERSION = 1

# The datasets that hold one beam after another, and the word for their rows in /beams.
_BULK = {"events": "event", "event_pulse": "event", "trials": "trial", "pulses": "pulse", "features": "feature"}


def write_store(result: Result, folder: Path) -> None:
    """One beam is in memory at a time."""
    sizes = np.array([[len(part) for part in _parts(result._read(index))] for index in range(len(result.beams))])
    starts = np.cumsum(sizes, axis=0) - sizes
    beams = np.array([beam_record(summary) for summary in result._beams], BEAM)
    with replacing(folder / STORE_NAME) as scratch, h5py.File(scratch, "w", locking=False) as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, sps_version=__version__)
        datasets = []
        for column, (part, (name, row)) in enumerate(zip(_parts(result._read(0)), _BULK.items(), strict=True)):
            beams[f"first_{row}"], beams[f"n_{row}s"] = starts[:, column], sizes[:, column]
            datasets.append(file.create_dataset(name, (sizes[:, column].sum(),), _with_reasons(part.dtype)))
        for index, name in enumerate(result.beams):
            for dataset, start, part in zip(datasets, starts[index], _parts(result.read_beam(name)), strict=True):
                if len(part):
                    dataset[start : start + len(part)] = part.view(dataset.dtype)
        file["beams"] = beams
        _write_findings(file, result)


def update_store(result: Result, folder: Path) -> None:
    """Replace the candidates, accepted pulses, settings and warnings, and keep the rest."""
    with replacing(folder / STORE_NAME) as scratch:
        shutil.copyfile(folder / STORE_NAME, scratch)
        with h5py.File(scratch, "r+", locking=False) as file:
            _write_findings(file, result)


def load(path: str | os.PathLike[str]) -> Result:
    """The result that a search wrote, from its folder or its `sps.h5`. Events are read only when asked for."""
    store = Path(path) / STORE_NAME if Path(path).is_dir() else Path(path)
    with _reading(store) as file:
        run = json.loads(file["run"][()])
        return Result(
            candidates=from_stored(file["candidates"][()], CANDIDATE),
            pulses=from_stored(file["accepted"][()], ACCEPTED),
            settings=Settings(**{name: value for name, value in run["settings"].items() if name in OPTIONS}),
            removed={Rejection[name.upper()]: count for name, count in run["removed"].items()},
            warnings=tuple(run["warnings"]),
            failures=tuple(run["failures"]),
            folder=store.parent,
            _beams=tuple(summary_from(record) for record in file["beams"][()]),
            _read=_reader(store),
            raw_files={beam: tuple(paths) for beam, paths in run.get("raw_files", {}).items()},
        )


def attach(result: Result, folder: Path) -> Result:
    """The same result, reading its beams from the store in a folder."""
    return replace(result, folder=folder, _read=_reader(folder / STORE_NAME))


def is_store(path: Path) -> bool:
    try:
        with h5py.File(path, locking=False) as file:
            return bool(file.attrs.get("format") == FORMAT)
    except OSError:
        return False


def _write_findings(file: h5py.File, result: Result) -> None:
    run = {
        "settings": asdict(result.settings),
        "removed": {reason.name.lower(): count for reason, count in result.removed.items()},
        "warnings": result.warnings,
        "failures": result.failures,
        "raw_files": result.raw_files,
    }
    findings = {
        "run": json.dumps(run),
        "accepted": to_stored(result.pulses),
        "candidates": to_stored(result.candidates),
    }
    for name, value in findings.items():
        file.pop(name, None)
        file[name] = value


def _parts(found: BeamResult) -> tuple[Table, ...]:
    return found.events.table, found.groups, found.events.trials, found.pulses, found.features


def _with_reasons(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """As an HDF5 enumeration, a rejection explains itself in any viewer."""
    if dtype != PULSE:
        return dtype
    reasons = h5py.enum_dtype({reason.name.lower(): reason.value for reason in Rejection}, "u1")
    return np.dtype([(name, reasons if name == "rejection" else PULSE[name]) for name in PULSE.names or ()])


def _reader(store: Path) -> "partial[BeamResult]":
    return partial(_read_beam, store.absolute())


def _read_beam(store: Path, index: int) -> BeamResult:
    with _reading(store) as file:
        record = file["beams"][index]
        events, groups, trials, pulses, features = (
            file[name][record[f"first_{row}"] : record[f"first_{row}"] + record[f"n_{row}s"]]
            for name, row in _BULK.items()
        )
        summary = summary_from(record)
        arranged = Events(from_stored(events, EVENT), from_stored(trials, TRIAL), summary.sweep)
        return BeamResult(summary.beam, arranged, groups, from_stored(pulses, PULSE), features)


@contextmanager
def _reading(store: Path) -> Iterator[h5py.File]:
    if not store.exists():
        raise InputError(store, "no such file: is this the output of a search?")
    try:
        with h5py.File(store, locking=False) as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(store, "not a result of sps")
            if (version := file.attrs["format_version"]) > VERSION:
                raise InputError(store, f"has format {version}, and this sps reads up to {VERSION}: upgrade sps")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, SpsError) as error:
        raise InputError(store, f"damaged, or not a result of sps: {cause_of(error)}") from None
