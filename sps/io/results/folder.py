"""The output folder: how a run claims and locks it, and how it tells the files of sps from the user's there."""

import fcntl
import json
import os
import re
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sps.base.names import (
    BURSTS_NAME,
    CANDIDATES_NAME,
    COMPONENTS_NAME,
    FINGERPRINT,
    LEDGER_NAME,
    PAGE_NAME,
    PLOTS_NAME,
    PULSES_NAME,
    RESULT_FILES,
    STORE_NAME,
)
from sps.base.result import Result
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import (
    MANIFEST_NAME,
    checksum,
    discard,
    keep,
    record,
    recorded,
    remove_parts,
    start_manifest,
)
from sps.io.results import store
from sps.io.results.csv_tables import holds_table, write_table
from sps.io.results.loading import pulses_by_pointing
from sps.io.results.store import is_store
from sps.notices import collecting, warn

_PLOT = re.compile(r"(overview|(?:candidate|gallery)_[1-9][0-9]*|(?:pulse|burst)_(?:0|[1-9][0-9]*))\.(png|pdf)")
_HEADERS = {CANDIDATES_NAME: b"id,beam,dm,snr,peak_snr,", PULSES_NAME: b"id,beam,candidate,time,mjd,"}
_LOCK_NAME = ".sps-lock"
_RETRY = 0.2  # seconds between tries of a lock

# Version 0.1 wrote no manifest. These tell whether its page and its plots are as it left them.
_PAGE_DATA = re.compile(rb'(?<=<script id="data" type="application/json">).*?(?=</script>)')
_PAGE_TITLES = re.compile(rb"<title>[^<]*</title>|<h1 [^<]*</h1>")
_EMPTY_PAGE = 0x659311CB  # CRC-32 of the last review page that came with no manifest, less its data and its titles
_PNG_MAKER = b"Software\0sps "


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
    """List the files that bear the names which sps gives its plots."""
    return sorted(path for path in (folder / PLOTS_NAME).glob("*") if _PLOT.fullmatch(path.name) and not path.is_dir())


@contextmanager
def locked(folder: Path, patience: float = 0, is_held: bool = False) -> Iterator[None]:
    """Keep other runs out, waiting `patience` seconds for one to leave. `is_held` says that this run does so already.

    The system lifts the lock when its holder dies, however it dies.
    """
    if is_held:
        yield
        return
    path = folder / _LOCK_NAME
    try:
        descriptor = _lock(path, time.monotonic() + patience)
    except BlockingIOError:
        raise SpsError(f"{folder}: another run of sps is writing here: wait for it to end") from None
    except OSError as error:
        raise SpsError(f"{folder}: cannot be written: {cause_of(error)}") from None
    try:
        start_manifest(folder)
        _adopt(folder)
        _remove_parts(folder)
        yield
    finally:
        _remove_parts(folder)  # A worker may have been killed while it wrote.
        with suppress(OSError):
            if not (folder / MANIFEST_NAME).lstat().st_size:
                (folder / MANIFEST_NAME).unlink()
        # Our lock file is empty, so one with content, or a link, is the user's.
        if not os.fstat(descriptor).st_size and not path.is_symlink():
            path.unlink(missing_ok=True)
        os.close(descriptor)


def write_tables(result: Result, folder: Path) -> None:
    """Write `pulses.csv` and `candidates.csv`."""
    write_table(folder / PULSES_NAME, result.pulses.dtype, [result.pulses])
    write_table(folder / CANDIDATES_NAME, result.candidates.dtype, [result.candidates])


def set_aside_fits(folder: Path) -> None:
    """Rename the tables of `sps fit` if a search has since changed what their ids mean. They may have taken hours."""
    for path in (folder / BURSTS_NAME, folder / COMPONENTS_NAME):
        with suppress(OSError):
            if recorded(path) and path.lstat().st_mtime < store.renumbered_at(folder):
                keep(path, "has the ids of an earlier search, so it is kept as")


def remove(paths: Iterable[Path]) -> None:
    """Delete files that are out of date, or rename those that the user changed. Warn of any that will not go."""
    for path in paths:
        try:
            if not path.is_dir():
                discard(path)
        except OSError as error:
            warn(f"{path}: is out of date, but cannot be removed: {cause_of(error)}")


def _foreign(folder: Path) -> list[Path]:
    """List the files that are in a search's way, if the folder shows no sign of an earlier search."""
    if recorded(folder / STORE_NAME) or is_store(folder / STORE_NAME):
        return []
    if any(_starts_with(folder / name, start) for name, start in _HEADERS.items()):
        return []
    return [path for name in (*RESULT_FILES, PAGE_NAME) if (path := folder / name).exists()] + plots_in(folder)


def _remove_parts(folder: Path) -> None:
    """Delete the half-written results and plots that a killed run left."""
    remove_parts(folder, "|".join(map(re.escape, (*RESULT_FILES, PAGE_NAME, LEDGER_NAME))))
    remove_parts(folder / PLOTS_NAME, _PLOT.pattern)


def _lock(path: Path, deadline: float) -> int:
    """Lock a file and return its descriptor, or raise BlockingIOError at a `time.monotonic` deadline."""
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
        except OSError:  # Some cluster file systems have no locks, which is no reason to refuse them.
            return descriptor
        with suppress(FileNotFoundError):  # The last holder may have removed the file meanwhile.
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _starts_with(path: Path, start: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(start)) == start


def _adopt(folder: Path) -> None:
    """Enter in the manifest those files of version 0.1 that can be shown to be as it wrote them."""
    if recorded(folder / STORE_NAME) is not None or not is_store(folder / STORE_NAME):
        return
    for untouched in (_untouched_store_and_tables, _untouched_page_and_plots):
        with suppress(OSError, ValueError, KeyError, TypeError, SpsError), collecting():
            for path in untouched(folder):
                record(path, checksum(path))


def _untouched_store_and_tables(folder: Path) -> Iterator[Path]:
    """Yield the store if nothing was added to it, and each CSV table that is just what the store's rows would give."""
    path, page, ledger = folder / STORE_NAME, folder / PAGE_NAME, folder / LEDGER_NAME
    if ledger.is_file() and re.fullmatch(FINGERPRINT.encode(), ledger.read_bytes()):
        yield ledger
    is_survey = store.format_of(path) == store.SURVEY_FORMAT
    # A pointing's page was always written after its store.
    was_edited = not is_survey and page.exists() and path.stat().st_mtime_ns > page.stat().st_mtime_ns
    if not was_edited and store.is_as_first_written(folder):
        yield path
    candidates = store.stored_table(folder, "candidates")
    if holds_table(folder / CANDIDATES_NAME, candidates.dtype.names or (), [candidates]):
        yield folder / CANDIDATES_NAME
    if is_survey:
        survey = store.read_survey_store(folder)
        first = store.stored_table(folder / survey.pointings["folder"][0], "accepted")
        names = (*(first.dtype.names or ()), "pointing", "local_id")
        pulses = pulses_by_pointing(folder, survey.pointings, survey.sources)
    else:
        accepted = store.stored_table(folder, "accepted")
        names, pulses = accepted.dtype.names or (), iter([accepted])
    if holds_table(folder / PULSES_NAME, names, pulses):
        yield folder / PULSES_NAME


def _untouched_page_and_plots(folder: Path) -> Iterator[Path]:
    """Yield the page if its text is as it was made, and each PNG that was last changed at the time that it notes."""
    text = (folder / PAGE_NAME).read_bytes()
    (data,) = _PAGE_DATA.findall(text)
    shown = json.loads(data)
    if zlib.crc32(_PAGE_TITLES.sub(b"", _PAGE_DATA.sub(b"", text))) == _EMPTY_PAGE:
        yield folder / PAGE_NAME
    links = {shown["overview"], *(candidate["sheet"] for candidate in shown["candidates"])}
    for path in (folder / PLOTS_NAME).glob("*.png"):
        if f"{PLOTS_NAME}/{path.name}?{path.stat().st_mtime_ns:x}" in links and _PNG_MAKER in path.read_bytes():
            yield path
