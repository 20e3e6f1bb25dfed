"""The output folder: whose it is, and what a search writes there."""

import fcntl
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sps.base.output_names import (
    CANDIDATES_NAME,
    DONE_NAME,
    PAGE_NAME,
    PLOTS_NAME,
    PULSES_NAME,
    RESULT_FILES,
    STORE_NAME,
)
from sps.base.result import Result
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import remove_parts, together
from sps.io.files.manifest import MANIFEST_NAME, discard, recorded, start_manifest
from sps.io.results.csv_tables import write_table
from sps.io.results.store import attach, is_store, write_store
from sps.io.results.unlisted import adopt
from sps.notices import warn

_PLOT = re.compile(r"(overview|(?:candidate|gallery)_[1-9][0-9]*|pulse_(?:0|[1-9][0-9]*))\.(png|pdf)")
_HEADERS = {CANDIDATES_NAME: b"id,beam,dm,snr,peak_snr,", PULSES_NAME: b"id,beam,candidate,time,mjd,"}
_LOCK_NAME = ".sps-lock"
_RETRY = 0.2  # seconds


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder and hold it, unless another program's files bear the names of a result's."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        foreign = _foreign(folder)
    except OSError as error:
        raise SpsError(f"{folder}: cannot be the output folder: {cause_of(error)}") from None
    if foreign:
        raise InputError(foreign[0], "is not as sps writes it, and would be lost: move it, or change --out")
    with locked(folder):
        yield


def plots_in(folder: Path) -> list[Path]:
    """The files that bear the names which sps gives its plots."""
    return sorted(path for path in (folder / PLOTS_NAME).glob("*") if _PLOT.fullmatch(path.name) and not path.is_dir())


@contextmanager
def locked(folder: Path, patience: float = 0) -> Iterator[None]:
    """Keep other runs out. The system lifts the lock when its holder dies, however it dies."""
    path = folder / _LOCK_NAME
    try:
        descriptor = _lock(path, time.monotonic() + patience)
    except BlockingIOError:
        raise SpsError(f"{folder}: another run of sps is writing here: wait for it to end") from None
    except OSError as error:
        raise SpsError(f"{folder}: cannot be written: {cause_of(error)}") from None
    try:
        start_manifest(folder)
        adopt(folder)
        _remove_parts(folder)
        yield
    finally:
        _remove_parts(folder)  # of a worker that was killed
        with suppress(OSError):
            if not (folder / MANIFEST_NAME).lstat().st_size:
                (folder / MANIFEST_NAME).unlink()
        if not os.fstat(descriptor).st_size and not path.is_symlink():
            path.unlink(missing_ok=True)
        os.close(descriptor)


def write_results(result: Result, folder: Path) -> Result:
    """Write the store and both tables, or on failure none of them. Returns the result, reading from its store."""
    with together():
        write_tables(result, folder)
        write_store(result, folder)
        remove([folder / DONE_NAME])
    return attach(result, folder)


def write_tables(result: Result, folder: Path) -> None:
    """Write `pulses.csv` and `candidates.csv`."""
    write_table(folder / PULSES_NAME, result.pulses.dtype, [result.pulses])
    write_table(folder / CANDIDATES_NAME, result.candidates.dtype, [result.candidates])


def remove(paths: Iterable[Path]) -> None:
    """Delete files that are out of date, or rename those that the user changed. Warn of any that will not go."""
    for path in paths:
        try:
            if not path.is_dir():
                discard(path)
        except OSError as error:
            warn(f"{path}: is out of date, but cannot be removed: {cause_of(error)}")


def _foreign(folder: Path) -> list[Path]:
    """The files that are in a search's way, in a folder that shows no sign of an earlier one."""
    if recorded(folder / STORE_NAME) or is_store(folder / STORE_NAME):
        return []
    if any(_starts_with(folder / name, start) for name, start in _HEADERS.items()):
        return []
    return [path for name in (*RESULT_FILES, PAGE_NAME) if (path := folder / name).exists()] + plots_in(folder)


def _remove_parts(folder: Path) -> None:
    remove_parts(folder, "|".join(map(re.escape, (*RESULT_FILES, PAGE_NAME, DONE_NAME))))
    remove_parts(folder / PLOTS_NAME, _PLOT.pattern)


def _lock(path: Path, deadline: float) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            if time.monotonic() >= deadline:
                raise
            time.sleep(_RETRY)
            continue
        except OSError:  # some cluster file systems have no locks, which is no reason to refuse them
            return descriptor
        with suppress(FileNotFoundError):  # the last holder may have removed the file meanwhile
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _starts_with(path: Path, start: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(start)) == start
