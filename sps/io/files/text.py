"""Bytes to text and to lines, in bounded memory, however the file was saved."""

import codecs
import os
from collections.abc import Callable, Iterator

import numpy as np

from sps.errors import InputError
from sps.io.files.limits import MAX_LINE, MAX_TEXT_FILE
from sps.io.files.stream import CHUNK, Stream, open_stream

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

HEAD = 2**12  # a size: the bytes by which a file is recognised


def wide_encoding(start: bytes) -> str | None:
    """Tell from a file's first bytes whether it is in UTF-16 or UTF-32, and name that encoding."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a byte-order mark, UTF-16 shows by the zero that goes with each ASCII character.
    even, odd = start[0:8:2], start[1:8:2]
    if len(odd) == 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32, else Latin-1, and make every line ending a newline."""
    if encoding := wide_encoding(data):
        text = data.decode(encoding, errors="replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], limit: int = MAX_TEXT_FILE) -> str:
    """Read a whole file of at most `limit` bytes, which may be compressed."""
    with open_stream(os.fspath(path)) as stream:
        return decode(stream.read_all(limit))


def narrowed(stream: Stream) -> Stream:
    """Convert UTF-16 and UTF-32 to UTF-8, and the line endings of old Macs to newlines, as the text is read."""
    if encoding := wide_encoding(stream.peek(HEAD)):
        decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        stream = _converted(stream, lambda data: decoder.decode(data).encode(errors="replace"))
    head = stream.peek(HEAD)
    if head.count(b"\r") > 2 * head.count(b"\n"):
        return _converted(stream, lambda data: data.replace(b"\r", b"\n"))
    return stream


def blocks(stream: Stream) -> Iterator[memoryview]:
    """Yield blocks of whole lines, each of which overwrites the last. A last line without a newline comes alone."""
    buffer = np.empty(min(stream.size, CHUNK) + 2 * MAX_LINE, np.uint8).data
    kept = 0
    while count := stream.readinto(buffer[kept:]):
        filled = kept + count
        end = _after_last_newline(buffer[:filled])
        if filled - end > MAX_LINE:
            raise InputError(stream.name, f"has a line of over {MAX_LINE:,} bytes, so it is no list of events")
        if end:
            yield buffer[:end]
        kept = filled - end
        buffer[:kept] = buffer[end:filled]
    if kept:
        yield buffer[:kept]


class Lines:
    """A stream's decoded lines. `unfinished` turns true at a last line that lacks its newline."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.count = 0
        self.unfinished = False

    def __iter__(self) -> Iterator[str]:
        for block in blocks(self.stream):
            self.unfinished = block[-1] != ord("\n")
            for line in decode(bytes(block)).removesuffix("\n").split("\n"):
                self.count += 1
                yield line


def _after_last_newline(data: memoryview) -> int:
    """Find where the last whole line ends. That is nearly always close to the end, so little is copied at first."""
    for size in (2**8, MAX_LINE + 1):
        start = max(len(data) - size, 0)
        if (place := bytes(data[start:]).rfind(b"\n")) >= 0:
            return start + place + 1
    return 0


def _converted(stream: Stream, convert: Callable[[bytes], bytes]) -> Stream:
    ready = memoryview(b"")

    def fill(buffer: memoryview) -> int:
        nonlocal ready
        while not ready and (data := stream.read(2**16)):
            ready = memoryview(convert(data))
        count = min(len(ready), len(buffer))
        buffer[:count] = ready[:count]
        ready = ready[count:]
        return count

    return Stream(stream.name, fill, stream.size, stream)
