"""Files that appear whole or not at all, and never at the cost of one that is the user's."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from sps.base.output_names import CHECKPOINT
from sps.errors import SpsError, cause_of
from sps.io.files.manifest import checksum, make_way, record

_held_back: ContextVar[ExitStack | None] = ContextVar("held_back", default=None)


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
        scratch = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")  # process ids repeat across a cluster
        try:
            yield scratch
            if is_output:
                _put_in_place(scratch, path)
            else:
                scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise SpsError(f"{path}: cannot be written: {cause_of(error)}") from None


def _put_in_place(scratch: Path, path: Path) -> None:
    written = checksum(scratch)
    make_way(path, written)
    scratch.replace(path)
    record(path, written)
