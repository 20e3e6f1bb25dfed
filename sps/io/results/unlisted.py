"""Folders from before there were manifests. What can be shown to be as sps wrote it is entered in one."""

import json
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py

from sps.base.output_names import (
    CANDIDATES_NAME,
    DONE_NAME,
    FINGERPRINT,
    PAGE_NAME,
    PLOTS_NAME,
    PULSES_NAME,
    STORE_NAME,
)
from sps.base.tables import POINTING
from sps.errors import SpsError
from sps.io.files.manifest import checksum, record, recorded
from sps.io.results import store
from sps.io.results.csv_tables import holds_table
from sps.io.results.hdf5_types import from_stored
from sps.io.results.loading import pulses_by_pointing
from sps.notices import collecting

_ATTRIBUTES = {"format", "format_version", "sps_version"}
_DATASETS = {
    store.FORMAT: {"beams", "events", "event_pulse", "trials", "pulses", "features", "accepted", "candidates", "run"},
    store.SURVEY_FORMAT: {"candidates", "pointings", "sources", "run"},
}
_PAGE_DATA = re.compile(rb'(?<=<script id="data" type="application/json">).*?(?=</script>)')
_PAGE_TITLES = re.compile(rb"<title>[^<]*</title>|<h1 [^<]*</h1>")
_EMPTY_PAGE = 0x659311CB  # CRC-32 of the last review page that came with no manifest, less its data and its titles
_PNG_MAKER = b"Software\0sps "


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
