"""Bytes read once, from start to end, through any layers of compression."""

import bz2
import gzip
import lzma
import os
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from isal import isal_zlib
from isal.igzip_lib import IsalError

from sps.errors import InputError, cause_of
from sps.io.files.limits import FREE_UNPACKED, MAX_DEPTH, MAX_INFLATION

CHUNK = 2**18  # small enough to be parsed while it is still in the processor's cache
_FIRST_LOOK = 2**12  # one read serves every test of a file's kind, and all of a small file


def _gzip_reader(stream: Any) -> Any:
    """Use isal's inner reader, which saves its file class's copy. It is private, so a later isal may lack it."""
    if hasattr(isal_zlib, "_GzipReader"):
        return isal_zlib._GzipReader(stream, 2 * CHUNK)
    return gzip.GzipFile(fileobj=stream, mode="rb")


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": _gzip_reader,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ\0": lzma.LZMAFile,
}


@dataclass
class _Allowance:
    """What one file on disk may still unpack to, over all of its layers."""

    left: int


class Stream:
    """Bytes read once. Every failure is an InputError that names the file, and each later read raises it again."""

    def __init__(self, name: str, fill: Callable[[memoryview], int], size: int, outer: "Stream | None" = None) -> None:
        self.name = name
        self.size = size  # only a guess, for sizing arrays
        self._fill = fill
        self._ahead = memoryview(b"")
        self._ended = False
        self._failure: InputError | None = None
        self._depth: int = outer._depth + 1 if outer else 0
        self._allowance: _Allowance = outer._allowance if outer else _Allowance(FREE_UNPACKED + MAX_INFLATION * size)
        if self._depth > MAX_DEPTH:
            raise InputError(name, f"packed more than {MAX_DEPTH} layers deep")

    def readinto(self, buffer: memoryview) -> int:
        """Fill the start of `buffer`, and return how much: 0 only at the end."""
        if count := min(len(self._ahead), len(buffer)):
            buffer[:count] = self._ahead[:count]
            self._ahead = self._ahead[count:]
            return count
        if self._ended or not buffer:
            return 0
        if self._failure is None:
            try:
                count = self._fill(buffer)
                self._ended = not count
                return count
            except InputError as error:
                self._failure = error
            except EOFError:
                self._failure = InputError(self.name, "cut short: the compressed data end too early")
            except (OSError, OverflowError, IsalError, zlib.error, lzma.LZMAError) as error:  # type: ignore[misc]
                damage = "" if getattr(error, "errno", None) else "damaged: "
                self._failure = InputError(self.name, damage + cause_of(error))
        raise self._failure

    def read(self, size: int) -> bytes:
        """Read `size` bytes, or fewer at the end."""
        buffer = memoryview(bytearray(size))
        filled = 0
        while filled < size and (count := self.readinto(buffer[filled:])):
            filled += count
        return bytes(buffer[:filled])

    def peek(self, size: int) -> bytes:
        """Return the next bytes without using them up."""
        if len(self._ahead) < size and not self._ended:
            self._ahead = memoryview(self.read(max(size, _FIRST_LOOK)))
        return bytes(self._ahead[:size])

    def read_all(self, limit: int) -> bytes:
        """Read to the end, or refuse a file of more than `limit` bytes."""
        data = bytearray()
        while chunk := self.read(min(self.size + len(data) + 1, CHUNK)):
            data += chunk
            if len(data) > limit:
                raise InputError(self.name, f"larger than {limit >> 20} MB, the limit for a file of its kind")
        return bytes(data)

    def drain(self) -> None:
        """Go to the end, where a compressed file's checksum is tested."""
        buffer = memoryview(bytearray(2**9))
        while self.readinto(buffer):
            if len(buffer) < CHUNK:
                buffer = memoryview(bytearray(8 * len(buffer)))

    def decompressed(self) -> "Stream":
        """Undo every layer of compression, which is known by content and not by suffix."""
        start = self.peek(6)
        opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), None)
        if opener is None:
            return self
        reader = opener(self)

        def fill(buffer: memoryview) -> int:
            count: int = reader.readinto(buffer)
            self._allowance.left -= count
            if self._allowance.left < 0:
                raise InputError(self.name, f"unpacks to over {MAX_INFLATION} times its size, which events never do")
            return count

        return Stream(self.name, fill, 6 * self.size, self).decompressed()


@contextmanager
def open_stream(path: str) -> Iterator[Stream]:
    """Open a file's bytes, decompressed."""
    try:
        status = os.stat(path)  # noqa: PTH116 (pathlib is slow for 10,000 files)
        if not stat.S_ISREG(status.st_mode):
            raise InputError(path, "not a regular file")
        file = open(path, "rb", buffering=0)  # noqa: PTH123, SIM115
    except (OSError, ValueError) as error:
        raise InputError(path, cause_of(error)) from None
    with file:
        yield Stream(path, file.readinto, status.st_size).decompressed()
