"""What a format of events must provide, what it is shown of a file, and the helpers that the formats share."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.columns import COLUMNS, REQUIRED
from sps.base.tables import Floats
from sps.errors import InputError
from sps.io.events.parts import Numbers, Origin, Part, by_origin, check_row, cut_short, parts_of
from sps.io.files.delimited import (
    LINES_ABOVE_HEADER,
    TableHeader,
    cells_of,
    data_lines,
    find_header,
    is_comment,
    is_number,
    is_prose,
)
from sps.io.files.stream import Stream
from sps.io.files.text import HEAD, Lines, decode, narrowed
from sps.io.identify import HDF5_MAGIC, is_binary

TOP_LINES = 100  # a size: the lines by which a format is recognised
_MJDS = (15_000, 150_000)  # the years 1900 to 2269

T = TypeVar("T")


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
        if is_binary(self.start):
            return self.stream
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
        """Tell whether there is a first row of numbers, and `read_row` takes its cells without a ValueError."""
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
    # This sorts the parts of all of a run's files into beams. Without it, the files' names do.
    pool: Callable[[list[Part], Inf], Iterable[tuple[Beam, list[Part]]]] | None = None
    numbers_beams_per_file: bool = False  # each file counts its beams afresh, so their names need the file's too
    file_per_gulp: bool = False  # each stretch of time has a file, and a beam lists only the first of a folder's
    repeats: "Format | None" = None  # it holds a copy of that format's events, so is passed over beside such files


def read_list(
    head: Head, read_row: Callable[[list[str]], tuple[Origin, Numbers]], in_samples: bool = False, dated: bool = False
) -> list[Part]:
    """Read a file into a part for each beam. `read_row` takes a line's cells, and raises ValueError for a bad row.

    Widths are in seconds unless `in_samples`, and times are unless `dated`, which makes them MJDs.
    """
    notes: list[str] = []
    return parts_of(head.path, by_origin(head.path, read_lines(head.text, read_row, notes)), notes, in_samples, dated)


def read_lines(
    stream: Stream, read_row: Callable[[list[str]], tuple[T, Numbers]], notes: list[str]
) -> Iterator[tuple[T, Numbers]]:
    """Yield what `read_row` makes of each line's cells, and add any warnings to `notes`.

    Titles above the first row are skipped, as are their repeats where files were joined.
    """
    lines = Lines(stream)
    titles = set()
    n_cells = 0
    for line in lines:
        cells = cells_of(line)
        if not cells or is_comment(line.lstrip()):
            continue
        try:
            if lines.unfinished and len(cells) < n_cells:
                raise ValueError("too few columns")
            label, numbers = read_row(cells)
            check_row(numbers.time, numbers.dm, numbers.width, numbers.sample)
        except ValueError as error:
            on_top = n_cells == 0 and lines.count <= LINES_ABOVE_HEADER
            if is_prose(cells) and (on_top or line in titles):
                titles.add(line)
                if sum(map(is_number, cells)) >= 3:  # It may be a damaged row.
                    notes.append(f"{stream.name}, line {lines.count}: taken for a title, since as a row: {error}")
            elif lines.unfinished and lines.count > 1:
                notes.append(cut_short(stream.name, lines.count))
            else:
                raise InputError(stream.name, str(error), lines.count) from None
        else:
            n_cells = len(cells)
            yield label, numbers


def dated_numbers(cells: list[str]) -> Numbers:
    """Read the four cells MJD, DM, width in ms and S/N."""
    mjd, dm, width, snr = (number(cell or "nan") for cell in cells)
    if not is_mjd(mjd):
        raise ValueError(f"{mjd:g} is not an MJD")
    return Numbers(mjd, dm, snr, width / 1000)


def is_mjd(value: float) -> bool:
    """Tell whether a number can be the date of an observation."""
    return _MJDS[0] < value < _MJDS[1]


def expect(cells: list[str], sound: bool, expected: str) -> None:
    """Refuse a row whose number of columns is not `sound`."""
    if not sound:
        raise ValueError(f"{len(cells)} columns, where {expected}")


def number(cell: str) -> float:
    """Read a number, or raise a ValueError that is fit to show."""
    try:
        return float(cell)
    except ValueError:
        raise ValueError(f"{cell[:30]!r} is not a number") from None


def whole(cell: str) -> int:
    """Read a count or an index."""
    value = number(cell)
    if not (0 <= value < 1e15 and value.is_integer()):
        raise ValueError(f"{cell[:30]!r} is not a whole number")
    return int(value)


def roundest(low: float, high: float) -> float:
    """Pick the number with the fewest digits between two others, since sample times are round numbers."""
    middle = (low + high) / 2
    for digits in range(1, 16):
        value = float(f"{middle:.{digits}g}")
        if low <= value <= high:
            return value
    return middle


def six_digit_error(times: Floats) -> Floats:
    """Give the most by which positive times can be off, if C++ held them in single precision and printed six digits."""
    last_digit = 10 ** (np.floor(np.log10(times)) - 5)
    return np.asarray(last_digit / 2 + 2e-7 * times)
