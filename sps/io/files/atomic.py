"""Files that appear whole or not at all, and never at the cost of one that is the user's.

A manifest has a line for each file that was written: its name, its size and its CRC-32. Lines are only ever added,
so workers need no lock, and the last line for a name counts. If a line is lost, a file is needlessly renamed.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path

from isal.isal_zlib import crc32

from sps.base.names import CHECKPOINT
from sps.errors import SpsError, cause_of
from sps.notices import warn

MANIFEST_NAME = ".sps-files"
KEPT = "was changed, or not written by this sps, so it is kept as"
_KEPT_NAME = re.compile(r".*\.kept-[0-9]+(\.[^.]*)?")
_BLOCK = 1 << 20  # bytes

# Within `together`, this holds the files that are written but not yet in place.
_held_back: ContextVar[ExitStack | None] = ContextVar("held_back", default=None)


def checksum(path: Path) -> str:
    """A file's size and CRC-32. Even for a store of gigabytes they take only a fraction of a second."""
    size = crc = 0
    with path.open("rb", buffering=0) as file:
        while block := file.read(_BLOCK):
            size += len(block)
            crc = crc32(block, crc)
    return f"{size} {crc:08x}"


def recorded(path: Path) -> str | None:
    """The checksum of what sps last wrote under this name."""
    for manifest, name in _manifests_of(path):
        with suppress(OSError):
            _, found, rest = manifest.read_bytes().rpartition(name)
            if found:
                return rest.partition(b"\n")[0].decode(errors="replace")
    return None


def listed_in(folder: Path) -> dict[str, str]:
    """By name, the checksum of each file that sps wrote directly in a folder."""
    folder = Path(os.path.abspath(folder))  # noqa: PTH100 (a folder that is a link keeps its name)
    checksums = {}
    # The folder's manifest is read last, since it overrules its parent's.
    for home, prefix in ((folder.parent, f"{folder.name}/"), (folder, "")):
        start = re.escape(json.dumps(prefix).removesuffix('"'))
        with suppress(OSError):
            lines = (home / MANIFEST_NAME).read_text("ascii", errors="replace")
            for name, written in re.findall(rf'\n{start}([^/\n]*)" ([0-9]+ [0-9a-f]{{8}})', lines):
                with suppress(ValueError):
                    checksums[json.loads(f'"{name}"')] = written
    return checksums


def record(path: Path, written: str) -> None:
    """Note that sps wrote a file with this checksum."""
    if recorded(path) != written:
        manifests = _manifests_of(path)
        manifest, name = next((each for each in manifests if each[0].is_file()), manifests[0])
        _append(manifest, name + written.encode())


def start_manifest(folder: Path) -> None:
    """Give a folder a manifest, which then also serves the folders directly in it."""
    with suppress(OSError):  # Writing the first file there will raise a clear error.
        folder.mkdir(parents=True, exist_ok=True)
    _append(folder / MANIFEST_NAME, b"")


def is_untouched(path: Path) -> bool:
    """Tell whether a file is as sps wrote it. A link never is."""
    written = recorded(path)
    return written is not None and _has_checksum(path, written)


def make_way(path: Path, written: str) -> None:
    """Before a file with the checksum `written` takes a name, rename any file of the user's that has that name."""
    if os.path.lexists(path) and not is_untouched(path) and not _has_checksum(path, written):
        keep(path)


def discard(path: Path) -> None:
    """Free a name: delete the file if it is as sps wrote it, and otherwise rename it."""
    if is_untouched(path):
        path.unlink(missing_ok=True)
    elif os.path.lexists(path):
        keep(path)


def keep(path: Path, reason: str = KEPT) -> None:
    """Rename `a.csv` to `a.kept-1.csv`, or to the next number that is free, and say so."""
    names = (path.with_stem(f"{path.stem}.kept-{number}") for number in count(1))
    free = next(name for name in names if not os.path.lexists(name))
    path.rename(free)
    warn(f"{path} {reason} {free.name}")


def is_kept(name: str) -> bool:
    """Tell whether `keep` gave a file its name."""
    return _KEPT_NAME.fullmatch(name) is not None


def _has_checksum(path: Path, written: str) -> bool:
    try:
        if path.is_symlink() or not path.is_file() or not written.startswith(f"{path.stat().st_size} "):
            return False
        return checksum(path) == written
    except OSError:
        return False


def _manifests_of(path: Path) -> list[tuple[Path, bytes]]:
    """The manifests that may list a file (its folder's, then the parent's), and how its line starts in each."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a folder that is a link keeps its name)
    folders = path.parents[:2]
    return [(folder / MANIFEST_NAME, f"\n{json.dumps(str(path.relative_to(folder)))} ".encode()) for folder in folders]


def _append(manifest: Path, line: bytes) -> None:
    with suppress(OSError):
        descriptor = os.open(manifest, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            os.write(descriptor, line)
        finally:
            os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place if the block succeeds.

    A file there that sps did not write, or that has changed since, is kept under another name.
    """
    with ExitStack() as stack:
        yield stack.enter_context(_replacing(path))
        if (later := _held_back.get()) is not None:
            later.push(stack.pop_all())


@contextmanager
def together() -> Iterator[None]:
    """The files that are replaced within the block take their places only when all of them are written."""
    with ExitStack() as later:
        token = _held_back.set(later)
        try:
            yield
        finally:
            _held_back.reset(token)


def replace_family(folder: Path, pattern: str, contents: Iterable[tuple[str, bytes]]) -> None:
    """Write thousands of small files as `replacing` would, but read the manifest and list the folder only once.

    The names of the family match the regular expression `pattern`. Its earlier files that get no new content are
    discarded.
    """
    path = folder
    try:
        start_manifest(folder)
        remove_parts(folder, pattern)
        earlier = listed_in(folder)
        for name, content in contents:
            path = folder / name
            written = f"{len(content)} {crc32(content):08x}"
            was_written = earlier.pop(name, None)
            if was_written != written:  # The line comes first, so that a kill leaves no file that is not listed.
                _append(folder / MANIFEST_NAME, f"\n{json.dumps(name)} {written}".encode())
            if _has_checksum(path, written):
                continue
            if os.path.lexists(path) and not (was_written and _has_checksum(path, was_written)):
                keep(path)
            with _scratch_for(path) as scratch:
                scratch.write_bytes(content)
                scratch.replace(path)
        for name in filter(re.compile(pattern).fullmatch, earlier):
            path = folder / name
            if _has_checksum(path, earlier[name]):
                path.unlink()
            elif os.path.lexists(path):
                keep(path)
    except OSError as error:
        raise SpsError(f"{path}: cannot be written: {cause_of(error)}") from None


def remove_parts(folder: Path, pattern: str) -> None:
    """Delete what a killed run left half written, of the files whose names match a regular expression."""
    part = re.compile(rf"\.({pattern})\.[0-9a-f]{{8}}\.part")
    with suppress(OSError):
        for name in filter(part.fullmatch, os.listdir(folder)):  # noqa: PTH208 (faster, for a folder of thousands)
            (folder / name).unlink(missing_ok=True)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    is_output = not re.fullmatch(CHECKPOINT, path.name)
    try:
        if path.exists() and not path.is_file():
            raise SpsError(f"{path}: cannot be written: {'Is a directory' if path.is_dir() else 'not a plain file'}")
        path.parent.mkdir(parents=True, exist_ok=True)
        if is_output:
            remove_parts(path.parent, re.escape(path.name))
        with _scratch_for(path) as scratch:
            yield scratch
            if is_output:
                _put_in_place(scratch, path)
            else:
                scratch.replace(path)
    except OSError as error:
        raise SpsError(f"{path}: cannot be written: {cause_of(error)}") from None


@contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and delete whatever is left under it."""
    # The name is random, because process ids repeat across a cluster.
    scratch = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def _put_in_place(scratch: Path, path: Path) -> None:
    written = checksum(scratch)
    make_way(path, written)
    scratch.replace(path)
    record(path, written)
