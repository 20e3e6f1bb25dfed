"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

from sps.errors import SpsError, cause_of

_held_back: ContextVar[ExitStack | None] = ContextVar("held_back", default=None)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place if the block succeeds."""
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


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    scratch = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")  # process ids repeat across a cluster
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise SpsError(f"{path}: cannot be written: {cause_of(error)}") from None
