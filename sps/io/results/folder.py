"""The output folder: whose it is, and what a search writes there."""

import fcntl
import json
import os
import re
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from sps.base.names import (
    CANDIDATES_NAME,
    DONE_NAME,
    FINGERPRINT,
    PAGE_NAME,
    PLOTS_NAME,
    PULSES_NAME,
    RESULT_FILES,
    STORE_NAME,
)
from sps.base.result import Result
from sps.base.tables import POINTING
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import (
    MANIFEST_NAME,
    checksum,
    discard,
    record,
    recorded,
    remove_parts,
    start_manifest,
    together,
)
from sps.io.results import store
from sps.io.results.csv_tables import holds_table, write_table
from sps.io.results.hdf5_types import from_stored
from sps.io.results.loading import pulses_by_pointing
from sps.io.results.store import attach, is_store, write_store
from sps.notices import collecting, warn

_ATTRIBUTES = {"format", "format_version", "sps_version"}
_DATASETS = {
    store.FORMAT: {"beams", "events", "event_pulse", "trials", "pulses", "features", "accepted", "candidates", "run"},
    store.SURVEY_FORMAT: {"candidates", "pointings", "sources", "run"},
}
_PAGE_DATA = re.compile(rb'(?<=<script id="data" type="application/json">).*?(?=</script>)')
_PAGE_TITLES = re.compile(rb"<title>[^<]*</title>|<h1 [^<]*</h1>")
_EMPTY_PAGE = 0x659311CB  # CRC-32 of the last review page that came with no manifest, less its data and its titles
_PNG_MAKER = b"Software\0sps "

_PLOT = re.compile(r"(overview|(?:candidate|gallery)_[1-9][0-9]*|pulse_(?:0|[1-9][0-9]*))\.(png|pdf)")
_HEADERS = {CANDIDATES_NAME: b"id,beam,dm,snr,peak_snr,", PULSES_NAME: b"id,beam,candidate,time,mjd,"}
_LOCK_NAME = ".sps-lock"
_RETRY = 0.2  # seconds


def adopt(folder: Path) -> None:
    """Enter the untouched files of an earlier version in the folder's manifest."""
    if recorded(folder / STORE_NAME) is not None or not store.is_store(folder / STORE_NAME):
        return
    for untouched in (_store_and_tables, _page_and_plots):
        with suppress(OSError, ValueError, KeyError, TypeError, SpsError), collecting():
            for path in untouched(folder):
                record(path, checksum(path))


def _store_and_tables(folder: Path) -> Iterator[Path]:
    """The store tells what the tables were."""
    path, page, done = folder / STORE_NAME, folder / PAGE_NAME, folder / DONE_NAME
    if done.is_file() and re.fullmatch(FINGERPRINT.encode(), done.read_bytes()):
        yield done
    kind = store.format_of(path)
    with store.reading(path, kind) as file:
        # The page was always written after the store.
        edited = kind == store.FORMAT and page.exists() and path.stat().st_mtime_ns > page.stat().st_mtime_ns
        if not edited and _has_nothing_added(file, kind):
            yield path
        candidates = file["candidates"][()]
        if holds_table(folder / CANDIDATES_NAME, candidates.dtype.names, [candidates]):
            yield folder / CANDIDATES_NAME
        if kind == store.FORMAT:
            names, pulses = file["accepted"].dtype.names, iter([file["accepted"][()]])
        else:
            pointings = from_stored(file["pointings"][()], POINTING)
            with store.reading(folder / pointings["folder"][0] / STORE_NAME) as first:
                names = (*first["accepted"].dtype.names, "pointing", "local_id")
            pulses = pulses_by_pointing(folder, pointings, file["sources"][()])
        if holds_table(folder / PULSES_NAME, names, pulses):
            yield folder / PULSES_NAME


def _has_nothing_added(file: h5py.File, kind: str) -> bool:
    return set(file) == _DATASETS[kind] and set(file.attrs) == _ATTRIBUTES and not any(file[key].attrs for key in file)


def _page_and_plots(folder: Path) -> Iterator[Path]:
    """The page names each PNG with the time at which it was saved."""
    text = (folder / PAGE_NAME).read_bytes()
    (data,) = _PAGE_DATA.findall(text)
    shown = json.loads(data)
    if zlib.crc32(_PAGE_TITLES.sub(b"", _PAGE_DATA.sub(b"", text))) == _EMPTY_PAGE:
        yield folder / PAGE_NAME
    links = {shown["overview"], *(candidate["sheet"] for candidate in shown["candidates"])}
    for path in (folder / PLOTS_NAME).glob("*.png"):
        if f"{PLOTS_NAME}/{path.name}?{path.stat().st_mtime_ns:x}" in links and _PNG_MAKER in path.read_bytes():
            yield path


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
