"""What a format of events must provide, and what it is shown of a file."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from sps.base.beam import Beam, Inf
from sps.io.events.columns import COLUMNS, REQUIRED
from sps.io.events.parts import Part
from sps.io.files.lines import HEAD, narrowed
from sps.io.files.sniff import TableHeader, cells_of, data_lines, find_header, is_number
from sps.io.files.stream import Stream
from sps.io.files.text import decode

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
TOP_LINES = 100  # by which a format is recognised


class Head:
    """The start of a file, decoded only as far as a format asks."""

    def __init__(self, stream: Stream, expected: bool) -> None:
        self.stream = stream
        self.path = stream.name
        self.expected = expected  # the user, or the suffix, says that the file holds events
        self.start = stream.peek(HEAD)

    @cached_property
    def text(self) -> Stream:
        """The stream from which to read a text format, whatever the file's encoding."""
        return narrowed(self.stream)

    @cached_property
    def lines(self) -> list[str]:
        """The whole lines in the first 16 kB."""
        if self.start.startswith(HDF5_MAGIC):
            return []
        start = self.text.peek(4 * HEAD)
        lines = decode(start).split("\n")
        return lines[:-1] if len(start) == 4 * HEAD else lines

    @cached_property
    def data(self) -> list[str]:
        """The rows of numbers among the top lines."""
        return data_lines(self.lines[:TOP_LINES])

    @cached_property
    def header(self) -> TableHeader | None:
        """The line that names a DM and an S/N column, if there is one."""
        lines = self.lines[:TOP_LINES]
        header = find_header(lines, COLUMNS, REQUIRED)
        if header and header.delimiter == " ":
            # Prose can hold the same words, but has no numbers under them.
            below = [line for line in lines[header.row + 1 :] if line.strip(" \t,;") and line[0] != "#"]
            if below and not any(map(is_number, cells_of(below[0].replace(" ", ";")))):
                return None
        return header

    def starts_with_row(self, read_row: Callable[[list[str]], object]) -> bool:
        """Whether there is a first row of numbers, and `read_row` takes its cells without a ValueError."""
        if not self.data:
            return False
        try:
            read_row(cells_of(self.data[0]))
        except ValueError:
            return False
        return True


@dataclass(frozen=True, eq=False)
class Format:
    """One program's way of writing events."""

    name: str
    recognise: Callable[[Head], bool]
    read: Callable[[Head], list[Part]]  # at least one part, even of an empty file
    suffixes: tuple[str, ...] = ()  # in lower case, without the dot; a file with one must hold events
    clustered: bool = False  # each row is already a pulse
    # Sorts the parts of all of a run's files into beams. Without it, the files' names do.
    pool: Callable[[list[Part], Inf], Iterable[tuple[Beam, list[Part]]]] | None = None
    numbers_beams_per_file: bool = False  # so pooled beams need their file's name too
    file_per_gulp: bool = False  # a folder's files are one series, of which a beam lists only the first
    repeats: "Format | None" = None  # a file is passed over in a folder that has files of that format
