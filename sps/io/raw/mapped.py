"""Windows on raw files, through which a few channels can be read without copying the rest of each spectrum."""

import functools
import mmap
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from io import BufferedReader
from pathlib import Path
from typing import TypeAlias

from sps.errors import InputError, cause_of

Opener: TypeAlias = Callable[[Path], AbstractContextManager[BufferedReader]]

# Mapped pages count as the process's memory, so only a few windows are kept. Each is two steps long.
STEP = 1 << 23  # bytes
_MOST_WINDOWS = 4
TOO_SHORT = "it is shorter than its header says"


def window(path: Path, opener: Opener, offset: int, size: int) -> memoryview:
    """Return up to `STEP` bytes of a file. Only the kernel `_unpack` may read them: it survives a file's shrinking."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(path, cause_of(error)) from None
    stamp = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns
    index, skipped = divmod(offset, STEP)
    content = _mapped(path, opener, stamp, index)[skipped : skipped + size]
    if len(content) < size:
        raise InputError(path, TOO_SHORT)
    return content


@functools.lru_cache(_MOST_WINDOWS)
def _mapped(path: Path, opener: Opener, stamp: tuple[int, ...], index: int) -> memoryview:
    """Map a window. The stamp is only part of the cache's key, so that a file that has changed is opened again."""
    with opener(path) as file:
        size = min(os.fstat(file.fileno()).st_size - index * STEP, 2 * STEP)
        if size <= 0:
            raise InputError(path, TOO_SHORT)
        try:
            return memoryview(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=index * STEP))
        except (OSError, ValueError):
            # Some file systems cannot be mapped.
            file.seek(index * STEP)
            return memoryview(file.read(size))
