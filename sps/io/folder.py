"""The output folder: whose it is, its scratch space, and its two tables."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sps.errors import InputError, SpsError, cause_of, printable
from sps.io.store import STORE_NAME, is_store
from sps.io.table import inert, write_csv
from sps.result import Result
from sps.tables import NO_CANDIDATE, Table

_HEADERS = {"candidates.csv": b"id,beam,dm,snr,peak_snr,", "pulses.csv": b"id,beam,candidate,time,mjd,"}
_FORMATS = {"mjd": ".10f", "time": ".6f", "aligned": ".6f", "raw_time": ".6f", "period": ".10g", "score": ".4g"}
_ROWS_AT_ONCE = 50_000


def claim(folder: Path) -> Path:
    """Make the folder, or make sure that a search would overwrite nothing in it but an earlier search."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        foreign = [name for name, start in _HEADERS.items() if not _is_absent_or_starts(folder / name, start)]
        if (folder / STORE_NAME).exists() and not is_store(folder / STORE_NAME):
            foreign.append(STORE_NAME)
        searched = any((folder / name).exists() for name in (STORE_NAME, *_HEADERS))
        if (folder / "index.html").exists() and not searched:
            foreign.append("index.html")
    except OSError as error:
        raise SpsError(printable(f"{folder}: cannot be the output folder: {cause_of(error)}")) from None
    if foreign:
        raise InputError(folder / foreign[0], "is not as sps writes it, and would be lost: move it, or change --out")
    return folder


@contextmanager
def work_folder(folder: Path | None, needed: bool) -> Iterator[tuple[Path | None, Callable[[object], None]]]:
    """Scratch space that goes with the block, unless the function yielded ties it to the life of an object."""
    if not needed:
        yield None, lambda _: None
        return
    try:
        work = Path(tempfile.mkdtemp(prefix=".sps-work-", dir=folder)).resolve()
    except OSError as error:
        raise SpsError(printable(f"{folder or tempfile.gettempdir()}: cannot be written: {cause_of(error)}")) from None
    owners = []
    try:
        yield work, lambda owner: owners.append(weakref.finalize(owner, shutil.rmtree, work, ignore_errors=True))
    finally:
        if not owners:
            shutil.rmtree(work, ignore_errors=True)


def write_tables(result: Result, folder: Path) -> None:
    write_table(folder / "pulses.csv", result.pulses)
    write_table(folder / "candidates.csv", result.candidates)


def write_table(path: Path, table: Table) -> None:
    names = table.dtype.names or ()
    parts = (table[start : start + _ROWS_AT_ONCE] for start in range(0, len(table), _ROWS_AT_ONCE))
    write_csv(
        path, names, (row for part in parts for row in zip(*(_cells(name, part[name]) for name in names), strict=True))
    )


def _cells(name: str, column: Table) -> list[str]:
    values = column.tolist()
    if column.dtype.kind == "U":
        return [inert(value) for value in values]
    if column.dtype.kind == "f":
        style = _FORMATS.get(name, ".7g")
        return ["" if math.isnan(value) else format(value, style) for value in values]
    return ["" if name == "candidate" and value == NO_CANDIDATE else str(int(value)) for value in values]


def _is_absent_or_starts(path: Path, start: bytes) -> bool:
    if not path.exists():
        return True
    with path.open("rb") as file:
        return file.read(len(start)) == start
