"""A stream as lines of text, in bounded memory, however the file was saved."""

import codecs
from collections.abc import Callable, Iterator

import numpy as np

from sps.errors import InputError
from sps.io.files.limits import MAX_LINE
from sps.io.files.stream import CHUNK, Stream
from sps.io.files.text import decode, wide_encoding

HEAD = 2**12  # bytes by which a file is recognised


def narrowed(stream: Stream) -> Stream:
    """Convert text to one byte for an ASCII character, and a newline after each line."""
    if encoding := wide_encoding(stream.peek(HEAD)):
        decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        stream = _converted(stream, lambda data: decoder.decode(data).encode(errors="replace"))
    head = stream.peek(HEAD)
    if head.count(b"\r") > 2 * head.count(b"\n"):
        return _converted(stream, lambda data: data.replace(b"\r", b"\n"))
    return stream


def blocks(stream: Stream) -> Iterator[memoryview]:
    """Yield whole lines, many at a time, each block good until the next. A last line without a newline comes alone."""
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
