"""A tarball's files, read in place. Nothing is written, so members' names can do no harm.

`tarfile` takes a damaged header for the end of the archive, which would lose beams in silence. It also copies
the data twice and keeps every header.
"""

import re
from collections.abc import Iterator

from sps.errors import InputError
from sps.io.files.limits import MAX_MEMBERS, MAX_SMALL_FILE
from sps.io.files.stream import Stream

BLOCK = 512
_CHECKSUM = slice(148, 156)
_FILE, _LINK, _LONG_NAME, _EXTENDED = b"\x0007", b"12", b"L", b"xX"
_PAX_RECORD = re.compile(rb"^\d+ (path|size)=(.*)$", re.MULTILINE)


def is_tar(start: bytes) -> bool:
    """Whether these bytes begin with a tar header, by its checksum."""
    return len(start) >= BLOCK and _number(start[_CHECKSUM]) == sum(start[:BLOCK]) - sum(start[_CHECKSUM]) + 8 * 32


def members(archive: Stream) -> Iterator[tuple[Stream, bool]]:
    """Yield each file, good until the next, and whether it is only a link. Its name is `archive/member`."""
    stated: dict[bytes, bytes] = {}
    for _ in range(MAX_MEMBERS):
        header = _next_header(archive)
        if header is None:
            return
        kind = header[156]
        size = _number(stated[b"size"], 10) if b"size" in stated else _number(header[124:136])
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
        archive.read(-size % BLOCK)
    raise InputError(archive.name, f"holds more than {MAX_MEMBERS:,} files")


def _next_header(archive: Stream) -> bytes | None:
    """Read a header, or None at the end. Blocks of zeros end an archive, but another may have been joined on."""
    block = archive.read(BLOCK)
    ended = False
    while block and block.count(0) == len(block):
        block = archive.read(BLOCK)
        ended = True
    if is_tar(block):
        return block
    if ended:
        archive.drain()
        return None
    raise InputError(archive.name, "damaged: a tar header is corrupt" if len(block) == BLOCK else "cut short")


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
