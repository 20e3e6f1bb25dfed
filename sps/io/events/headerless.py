"""What the formats without named columns share: reading lines, checking cells, and sorting rows into beams."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from sps.errors import InputError
from sps.io.events.format import Head
from sps.io.events.parts import Numbers, Origin, Part, by_origin, check_row, cut_short, parts_of
from sps.io.files.lines import Lines
from sps.io.files.sniff import LINES_ABOVE_HEADER, cells_of, is_prose
from sps.io.files.stream import Stream

T = TypeVar("T")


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
    """Yield what `read_row` makes of each line's cells, and add any warnings to `notes`."""
    lines = Lines(stream)
    titles = set()
    n_cells = 0
    for line in lines:
        cells = cells_of(line)
        if not cells or line.lstrip().startswith("#"):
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
    """Whether a number is a date between the years 1900 and 2269."""
    return 15_000 < value < 150_000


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
