"""Bytes read once, from start to end, through any layers of compression and tar.

`tarfile` takes a damaged header for the end of the archive, which would lose beams in silence. It also copies
the data twice and keeps every header.
"""

import bz2
import gzip
import lzma
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from isal import isal_zlib
from isal.igzip_lib import IsalError

from sps.errors import InputError, cause_of
from sps.io.files.limits import FREE_UNPACKED, MAX_DEPTH, MAX_INFLATION, MAX_MEMBERS, MAX_SMALL_FILE
from sps.notices import warn

CHUNK = 2**18  # a size, in bytes: small enough to be parsed while it is still in the processor's cache
_FIRST_LOOK = 2**12  # a size, in bytes: one read serves to tell a file's format, and is all of a small file

TAR_BLOCK = 512
_SIZE, _CHECKSUM, _KIND = slice(124, 136), slice(148, 156), 156  # their places in a tar header
_FILE, _LINK, _LONG_NAME, _EXTENDED = b"\x0007S", b"12", b"L", b"xX"  # the letters of each kind of member
_PAX_RECORD = re.compile(rb"^\d+ (path|size)=(.*)$", re.MULTILINE)


def _gzip_reader(stream: Any) -> Any:
    """Use isal's inner reader, which spares a copy of the data. It is private, so a later isal may lack it."""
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
    """The bytes that one file on disk may still unpack to, over all of its layers."""

    left: int


class Stream:
    """Bytes read once. Every failure is an InputError that names the file, and each later read raises it again."""

    def __init__(self, name: str, fill: Callable[[memoryview], int], size: int, outer: "Stream | None" = None) -> None:
        self.name = name
        self.size = size  # only a guess, for sizing arrays
        self._fill = fill  # as `readinto`, from the layer below
        self._ahead = memoryview(b"")  # what `peek` has read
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


def is_tar(start: bytes) -> bool:
    """Tell whether these bytes begin with a tar header. Its checksum is their sum, with spaces in place of itself."""
    if len(start) < TAR_BLOCK:
        return False
    return _number(start[_CHECKSUM]) == sum(start[:TAR_BLOCK]) - sum(start[_CHECKSUM]) + 8 * ord(" ")


def tar_members(archive: Stream) -> Iterator[tuple[Stream, bool]]:
    """Yield each file, named `archive/member`, and whether it is only a link. It can be read until the next comes."""
    stated: dict[bytes, bytes] = {}  # the long name or the size that earlier headers gave for the next member
    for _ in range(MAX_MEMBERS):
        header = _next_header(archive)
        if header is None:
            return
        kind = header[_KIND]
        size = _number(stated[b"size"], 10) if b"size" in stated else _number(header[_SIZE])
        describes_next = kind in _LONG_NAME + _EXTENDED
        if size < 0 or (describes_next and size > MAX_SMALL_FILE):
            raise InputError(archive.name, "damaged: a tar header states an impossible size")
        member = _member(archive, stated.get(b"path") or _name(header), size)
        if describes_next:
            text = member.read(size)
            if kind in _LONG_NAME:
                stated[b"path"] = text.rstrip(b"\0")
            else:
                stated.update(_PAX_RECORD.findall(text))
        else:
            stated = {}
            if kind in _FILE + _LINK:
                yield member, kind in _LINK
        member.drain()
        archive.read(-size % TAR_BLOCK)
    raise InputError(archive.name, f"holds more than {MAX_MEMBERS:,} files")


def _next_header(archive: Stream) -> bytes | None:
    """Read a header, or None at the end. Blocks of zeros end an archive, but another may have been joined on."""
    block = archive.read(TAR_BLOCK)
    ended = False
    while block and block.count(0) == len(block):
        block = archive.read(TAR_BLOCK)
        ended = True
    if is_tar(block):
        return block
    if ended:
        if block:
            _pass_over_rest(archive)
        return None
    raise InputError(archive.name, "damaged: a tar header is corrupt" if len(block) == TAR_BLOCK else "cut short")


def _pass_over_rest(archive: Stream) -> None:
    """Other bytes follow the zeros. If there are more members among them, the zeros were damage and not the end."""
    while block := archive.read(TAR_BLOCK):
        if block.count(0) < TAR_BLOCK and is_tar(block):
            raise InputError(archive.name, "damaged: a tar header has been replaced by zeros")
    warn(f"{archive.name}: passed over the bytes that follow the end of the tarball; if it is damaged, files are lost")


def _member(archive: Stream, name: bytes, size: int) -> Stream:
    left = size
    parts = [part for part in name.decode(errors="replace").split("/") if part not in ("", ".", "..")]

    def fill(buffer: memoryview) -> int:
        nonlocal left
        count = archive.readinto(buffer[:left]) if left else 0
        if left and not count:
            raise InputError(archive.name, f"cut short inside {'/'.join(parts)[-200:]}")
        left -= count
        return count

    return Stream("/".join([archive.name, *parts]), fill, size, archive)


def _name(header: bytes) -> bytes:
    folder = header[345:500].partition(b"\0")[0] if header[257:263] == b"ustar\0" else b""
    return folder + b"/" + header[:100].partition(b"\0")[0]


def _number(field: bytes, base: int = 8) -> int:
    """Read a header's number, or -1 if it is none. Sizes from 8 GB are binary."""
    if field.startswith(b"\x80"):
        return int.from_bytes(field[1:], "big")
    try:
        return int(field.partition(b"\0")[0].strip() or b"0", base)
    except ValueError:
        return -1
