"""What a format of events is shown of a file, the parts of beams that it makes of that, and helpers that all share."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.columns import COLUMNS, REQUIRED
from sps.base.sky import Position
from sps.base.tables import EVENT, EventTable, Floats, Table
from sps.errors import InputError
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
from sps.io.files.limits import MAX_BEAMS
from sps.io.files.stream import Stream
from sps.io.files.text import HEAD, Lines, decode, narrowed
from sps.io.identify import HDF5_MAGIC, is_binary
from sps.physics import Band

DM_ROUNDING = 0.00501  # PRESTO prints DMs with two decimals

# A run is `size` consecutive events of one trial, with the `time` and `sample` of the last. Runs tell the sample time
# where a file does not state it. There `sample_time` is 0, and the events' widths are still in samples.
RUN = np.dtype([("dm", "f8"), ("time", "f8"), ("sample", "f8"), ("sample_time", "f8"), ("size", "i8")])

TOP_LINES = 100  # a size: the lines by which a format is recognised
_MJDS = (15_000, 150_000)  # the years 1900 to 2269

T = TypeVar("T")


class Numbers(NamedTuple):
    """The numbers of one row. Time and width are in seconds, unless the format gives MJDs, or widths in samples."""

    time: float
    dm: float
    snr: float
    width: float
    sample: float = 0


class Origin(NamedTuple):
    """What rows tell of their beam."""

    beam: str = ""
    pointing: str = ""
    position: Position | None = None
    band: Band | None = None
    incoherent: bool = False
    epoch: float | None = None


@dataclass(eq=False)
class Part:
    """One file's events from one beam."""

    path: str
    events: EventTable = field(default_factory=lambda: np.empty(0, EVENT))
    runs: Table = field(default_factory=lambda: np.empty(0, RUN))  # empty if all widths are in seconds
    origin: Origin = field(default_factory=Origin)
    dated: bool = False  # times are MJDs
    may_be_clustered: bool = False  # only the rows themselves can tell whether they are events or whole pulses
    lit: Band | None = None  # the frequencies at which any of the file's rows is bright: the band, or less
    stem: str = ""  # the file's name without DM and suffixes, which `BeamReader` fills in
    notes: list[str] = field(default_factory=list)  # warnings, which wait until the beam is known


def check_row(time: float, dm: float, width: float, sample: float = 0) -> None:
    """Raise a ValueError for numbers that no search gives. The kernel that reads PRESTO's rows has the same limits.

    A burst that began before the data did has a negative time, and only then may its sample be negative.
    """
    for name, value, sound in [
        ("time", time, abs(time) < 1e9),
        ("DM", dm, abs(dm) < 1e6),
        ("width", width, 1e-12 < width < 1e8),
        ("sample", sample, abs(sample) < 1e15 and (sample >= 0 or time < 0)),
    ]:
        if not sound:
            raise ValueError(f"the {name} cannot be {value:g}")


def part_of(path: str, rows: Floats | list[Numbers], origin: Origin, in_samples: bool, dated: bool = False) -> Part:
    """Make a part from rows of `Numbers`, whose widths may be `in_samples`, and whose times are MJDs if `dated`."""
    time, dm, snr, width, sample = np.asarray(rows, float).reshape(-1, 5).T
    events = np.empty(len(time), EVENT)
    runs = np.zeros(len(time) if in_samples else 0, RUN)
    with np.errstate(over="ignore"):
        events["time"], events["dm"], events["snr"], events["width"] = time, dm, snr, width
    if in_samples:
        runs["dm"], runs["time"], runs["sample"], runs["size"] = dm, time, sample, 1
    return Part(path, events, runs, origin, dated)


def by_origin(path: str, rows: Iterable[tuple[Origin, Numbers]]) -> dict[Origin, list[Numbers]]:
    """Sort a file's rows by what they tell of their beam."""
    beams: dict[Origin, list[Numbers]] = defaultdict(list)
    for origin, numbers in rows:
        beams[origin].append(numbers)
        if len(beams) > MAX_BEAMS:
            raise InputError(path, f"names more than {MAX_BEAMS:,} beams")
    return beams


def parts_of(
    path: str, beams: dict[Origin, list[Numbers]], notes: list[str], in_samples: bool = False, dated: bool = False
) -> list[Part]:
    """Make a part for each beam, or one empty part. The first carries the notes."""
    parts = [part_of(path, rows, origin, in_samples, dated) for origin, rows in beams.items()] or [Part(path)]
    parts[0].notes = notes
    return parts


def cut_short(path: str, line: int) -> str:
    """Word the warning about a last line that is not whole."""
    return f"{path}, line {line}: the last line is cut short, and was left out"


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
