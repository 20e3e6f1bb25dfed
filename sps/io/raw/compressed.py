"""Compressed raw files, read at any place.

A compressed file can be read only from its start, so it is unpacked once, into a temporary file. That file has no
name, so the system frees its space even if the process is killed. Workers that are forked later share it.
"""

import io
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sps.errors import InputError, cause_of
from sps.io.files.stream import CHUNK, open_stream
from sps.io.raw.packing import opened, size_of

_MAGIC = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ\0")  # the first bytes of gzip, bzip2 and xz
# Copies that no observation holds are kept up to these sizes, since a file is often opened again at once.
_IDLE_BYTES, _IDLE_FILES = 1 << 30, 32


class UnpackedCopy:
    """The unpacked content of one path. It is made when it is first read, and lasts as long as this object."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0
        self._file: IO[bytes] | None = None
        self._stamp: tuple[int, ...] = ()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return copy_of, (self.path,)

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def content(self, status: os.stat_result) -> IO[bytes]:
        """Return the unpacked file. It is made anew if the compressed one, which has this status, has changed."""
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        with self._lock:
            if self._file is None or stamp != self._stamp:
                if self._file:
                    self._file.close()
                    self._file = None
                self._file, self._stamp = _unpack(self.path), stamp
                self.size = self._file.tell()
                _keep_idle(self)
            return self._file


_copies: "weakref.WeakValueDictionary[Path, UnpackedCopy]" = weakref.WeakValueDictionary()
_latest: list[UnpackedCopy] = []


@contextmanager
def unpacked(path: Path) -> Iterator[io.BufferedReader]:
    """Open a raw file's content, whether or not the file is compressed."""
    with opened(path) as file:
        if not is_compressed(file.peek(6)):
            yield file
            return
        copy = copy_of(path)
        reader = _Reader(copy.content(os.fstat(file.fileno())), path)
        content: io.BufferedReader = io.BufferedReader(reader)
        with content:
            yield content


def is_compressed(opening: bytes) -> bool:
    """Tell by a file's first bytes if it is compressed in a way that can be undone."""
    return opening.startswith(_MAGIC)


def copy_of(path: Path) -> UnpackedCopy:
    """Return this process's copy of a file. Whoever holds it keeps the file from being unpacked a second time."""
    path = path.absolute()
    return _copies.setdefault(path, UnpackedCopy(path))


def _unpack(path: Path) -> IO[bytes]:
    buffer = memoryview(bytearray(CHUNK))
    try:
        with tempfile.TemporaryFile() as file, open_stream(str(path)) as stream:
            while count := stream.readinto(buffer):
                file.write(buffer[:count])
            file.flush()
            # A second descriptor keeps the file alive, while the block closes the first whatever happens.
            return os.fdopen(os.dup(file.fileno()), "rb", buffering=0)
    except OSError as error:
        cause = f"it cannot be unpacked in a temporary folder: {cause_of(error)}; set TMPDIR to one with more space"
        raise InputError(path, cause) from None


def _keep_idle(copy: UnpackedCopy) -> None:
    """Hold on to the latest copy, and to those before it as far as the limits allow."""
    kept = [other for other in _latest if other is not copy] + [copy]
    while len(kept) > _IDLE_FILES or (len(kept) > 1 and sum(other.size for other in kept) > _IDLE_BYTES):
        del kept[0]
    _latest[:] = kept


class _Reader(io.RawIOBase):
    """Reads a shared file from a position of its own, so that threads and forked workers do not move each other's."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self.name = str(path)
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: size_of(self)}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self.fileno(), [buffer], self._position)
        self._position += count
        return count
