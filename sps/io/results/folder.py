"""The output folder: whose it is, its scratch space, and what a search writes there."""

import fcntl
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator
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
from sps.io.files.atomic import together
from sps.io.results.csv_tables import write_table
from sps.io.results.store import attach, is_store, write_store

_PLOT = re.compile(r"(overview|candidate_[1-9][0-9]*)\.(png|pdf)")
_HEADERS = {CANDIDATES_NAME: b"id,beam,dm,snr,peak_snr,", PULSES_NAME: b"id,beam,candidate,time,mjd,"}
_LOCK_NAME, _WORK_NAME = ".sps-lock", ".sps-work"


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder and hold it, if a search would overwrite nothing in it but an earlier search."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        foreign = [name for name, start in _HEADERS.items() if not _is_absent_or_starts(folder / name, start)]
        if (folder / STORE_NAME).exists() and not is_store(folder / STORE_NAME):
            foreign.append(STORE_NAME)
        if not any((folder / name).exists() for name in RESULT_FILES):
            if (folder / PAGE_NAME).exists():
                foreign.append(PAGE_NAME)
            foreign += [f"{PLOTS_NAME}/{path.name}" for path in plots_in(folder)]
    except OSError as error:
        raise SpsError(f"{folder}: cannot be the output folder: {cause_of(error)}") from None
    if foreign:
        raise InputError(folder / foreign[0], "is not as sps writes it, and would be lost: move it, or change --out")
    with locked(folder):
        for name in RESULT_FILES:
            for left_by_a_kill in folder.glob(f".{name}.*.part"):
                left_by_a_kill.unlink(missing_ok=True)
        yield


def plots_in(folder: Path) -> list[Path]:
    """The files that bear the names which sps gives its plots."""
    return sorted(path for path in (folder / PLOTS_NAME).glob("*") if _PLOT.fullmatch(path.name) and not path.is_dir())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system lifts the lock when its holder dies, however it dies."""
    path = folder / _LOCK_NAME
    try:
        descriptor = _lock(path)
    except BlockingIOError:
        raise SpsError(f"{folder}: another run of sps is writing here: wait for it to end") from None
    except OSError as error:
        raise SpsError(f"{folder}: cannot be written: {cause_of(error)}") from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        os.close(descriptor)


@contextmanager
def work_folder(folder: Path, key: str) -> Iterator[Path]:
    """Scratch space in a claimed folder. If the block fails, what is finished there stays for a run of the same key."""
    work = (folder / _WORK_NAME).resolve()
    try:
        (work / key).mkdir(parents=True, exist_ok=True)
        for other in work.iterdir():
            if other.name != key:
                shutil.rmtree(other, ignore_errors=True)
    except OSError as error:
        raise SpsError(f"{folder}: cannot be written: {cause_of(error)}") from None
    try:
        yield work / key
    except BaseException:
        with suppress(OSError):
            for unfinished in (work / key).glob("*.*"):
                unfinished.unlink()
            (work / key).rmdir()
            work.rmdir()
        raise
    shutil.rmtree(work, ignore_errors=True)


class Temporary:
    """A folder that lasts as long as this object, for the events of a result that has no folder of its own."""

    def __init__(self) -> None:
        try:
            self.path = Path(tempfile.mkdtemp(prefix="sps-")).resolve()
        except OSError as error:
            raise SpsError(f"no temporary folder can be made: {cause_of(error)}") from None
        weakref.finalize(self, _remove, self.path, os.getpid())


def write_results(result: Result, folder: Path) -> Result:
    """Write the store and both tables, or on failure none of them. Returns the result, reading from its store."""
    with together():
        write_tables(result, folder)
        write_store(result, folder)
        (folder / DONE_NAME).unlink(missing_ok=True)
    return attach(result, folder)


def write_tables(result: Result, folder: Path) -> None:
    """Write `pulses.csv` and `candidates.csv`."""
    write_table(folder / PULSES_NAME, result.pulses.dtype, [result.pulses])
    write_table(folder / CANDIDATES_NAME, result.candidates.dtype, [result.candidates])


def _lock(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:  # some cluster file systems have no locks, which is no reason to refuse them
            return descriptor
        with suppress(FileNotFoundError):  # the last holder may have removed the file meanwhile
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked copy of it
        shutil.rmtree(path, ignore_errors=True)


def _is_absent_or_starts(path: Path, start: bytes) -> bool:
    if not path.exists():
        return True
    with path.open("rb") as file:
        return file.read(len(start)) == start
