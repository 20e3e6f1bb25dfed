"""PRESTO's `.singlepulse`: DM, Sigma, Time, Sample, Downfact and, from LOFAR's version, the sample time."""

import re
from typing import NamedTuple

import numpy as np

from sps._core._text import parse_events
from sps.base.columns import OF_ORIGIN, column_units
from sps.base.events import MAX_EVENTS
from sps.base.tables import EVENT, Table
from sps.errors import InputError
from sps.io.events.format import RUN, TOP_LINES, Format, Head, Part, check_row, cut_short
from sps.io.files.delimited import (
    LINES_ABOVE_HEADER,
    SPREADSHEET_ERROR,
    cells_of,
    data_lines,
    delimiter_of,
    is_number,
    is_prose,
)
from sps.io.files.limits import MAX_LINE
from sps.io.files.stream import Stream
from sps.io.files.text import blocks, decode

# "Stock" headers and rows are those of PRESTO itself, byte for byte.
_HEADER = b"# DM      Sigma      Time (s)     Sample    Downfact"
_STOCK_HEADERS = (_HEADER + b"\n ", _HEADER + b"   Sampling (s)\n ")
_COLUMNS = ("DM", "Sigma", "Time", "Sample", "Downfact")
_STOCK_WIDTH = 48  # characters in a row
_STOCK_ROW = re.compile(rb"[ \d]{4}\.\d\d [ \d]{4}\.\d\d [ \d]{6}\.\d{6} [ \d]{10} {5}")
_LINE = re.compile(rb"[^\n]*\n")
# Some spreadsheets put a space between thousands.
_BLANK_IN_NUMBER = re.compile(rb"(?<=\d)(?: |\xc2?\xa0|\xe2\x80\xaf)(?=\d)")
_MAX_ODD_LINES = 1_000_000  # a size: the lines that the kernel may leave to Python, which is far slower


class _Dialect(NamedTuple):
    """How a file's rows are written, which differs once it has been through a spreadsheet or a script."""

    delimiter: bytes = b""  # empty for blanks
    decimal_comma: bool = False
    sixth_is_sample_time: bool = True
    header_line: int = 0  # whatever stands above it is a title
    forked: bool = False  # it has the extra columns of a modified PRESTO


def _dialect(head: Head) -> _Dialect | None:
    """Tell how the rows are written. None if they are not PRESTO's, or can only be read by their headings."""
    if head.start.startswith(_STOCK_HEADERS) and b"," not in head.start:
        return _Dialect()
    if head.header is None:
        starts_with_event = head.data and _is_row(cells_of(head.data[0]))
        return _dialect_of_rows(head.data) if starts_with_event else None
    data = data_lines(head.lines[head.header.row + 1 : TOP_LINES])
    units = column_units(head.header.headings)
    columns = list(units)
    is_for_kernel = (
        columns[:5] == ["dm", "snr", "time", "sample", "downfact"]
        and head.header.delimiter != "|"
        and not {"mjd", *OF_ORIGIN} & set(columns)
        and "sampling" not in columns[6:]
        and {units["time"], units.get("sampling", "")} <= {"", "s"}
        and not any('"' in line for line in data)
    )
    if not is_for_kernel:
        return None
    return _dialect_of_rows(data)._replace(
        header_line=head.header.row,
        sixth_is_sample_time=columns[5:6] in ([], ["sampling"]),  # a five-column header may stand above rows of six
        forked={"block", "rms"} <= set(columns),
    )


def _dialect_of_rows(data: list[str]) -> _Dialect:
    delimiter = delimiter_of(data)
    if delimiter in ";,":
        return _Dialect(delimiter.encode(), decimal_comma=delimiter == ";")
    # Two tabs in a row mean an empty cell, unless tabs are also used to align the columns.
    tabbed = delimiter == "\t" and data[0].strip().count("\t") == len(cells_of(data[0])) - 1
    return _Dialect(b"\t" if tabbed else b"", decimal_comma=any("," in line for line in data))


def _is_row(cells: list[str]) -> bool:
    if len(cells) not in (5, 6) or not all(map(is_number, cells[:5])):
        return False
    _, snr, time, sample, downfact = map(float, cells[:5])
    # A sample is under a second long. Time and Sample are both negative before the start of the data.
    is_timed = 0 <= time <= sample or sample <= time < 0
    has_counts = sample.is_integer() and downfact.is_integer() and downfact >= 1
    return is_timed and has_counts and not snr < 2  # Blank data give an S/N of NaN.


def _read(head: Head) -> list[Part]:
    dialect = _dialect(head) or _Dialect()
    reader = _PrestoReader(head.text, dialect)
    for block in blocks(head.text):
        if block[-1] == ord("\n"):
            reader.take(block)
        else:
            reader.take_unfinished(bytes(block))
    if dialect.forked:
        reader.notes.append(f"{head.path}: this version of PRESTO may count Sample in other bins than Downfact")
    return [Part(head.path, reader.events[: reader.n_events], reader.runs[: reader.n_runs], notes=reader.notes)]


class _PrestoReader:
    """Gives the text to the kernel, and deals with each odd line at which the kernel stops."""

    def __init__(self, stream: Stream, dialect: _Dialect) -> None:
        self.path = stream.name
        self.dialect = dialect
        self.events = np.empty(min(stream.size // _STOCK_WIDTH + 16, 2**24), EVENT)
        self.runs = np.empty(min(len(self.events), 2**14), RUN)
        self.notes: list[str] = []
        self.n_events = self.n_runs = self.n_lines = self.n_odd_lines = 0

    def take(self, block: memoryview) -> None:
        """Take whole lines."""
        if self.dialect.delimiter or self.dialect.decimal_comma:
            block = memoryview(_with_blanks(bytes(block), self.dialect))
        while block := block[self._parse(block) :]:
            line = _LINE.match(block[:MAX_LINE])
            self.n_odd_lines += 1
            if line is None or self.n_odd_lines > _MAX_ODD_LINES:
                raise InputError(self.path, "this is no list of events", self.n_lines + 1)
            self._take_odd(bytes(line[0]))
            block = block[line.end() :]

    def take_unfinished(self, line: bytes) -> None:
        """Take a last line that has no newline, unless the writer stopped inside it."""
        number = self.n_lines + 1
        if not line.strip(b"\0\x1a \t\r"):
            if line.count(0) >= _STOCK_WIDTH:
                self.notes.append(f"{self.path}, line {number}: it ends in zeros, so its last rows may be lost")
            return
        if not self._looks_cut(line):
            try:
                self.take(memoryview(line + b"\n"))
                return
            except InputError:
                if number == 1:
                    raise
        self.notes.append(cut_short(self.path, number))

    def _looks_cut(self, line: bytes) -> bool:
        """Tell whether a last line lacks some of Downfact, or some of the sample time that earlier rows have."""
        if _STOCK_ROW.match(line) and len(line) < _STOCK_WIDTH:
            return True
        cells = cells_of(decode(line))
        sample_times = self.runs["sample_time"][: self.n_runs]
        if not (self.n_runs and sample_times[-1] and all(map(is_number, cells))):
            return False
        if len(cells) != 6:
            return len(cells) < 6
        _, _, time, sample, _, sample_time = map(float, cells)
        return not (sample_time in sample_times or abs(sample * sample_time - time) <= 1e-5 * time + 1e-6)

    def _parse(self, text: memoryview) -> int:
        """Take lines until the kernel meets an odd one, and return how many bytes they were."""
        done = 0
        while True:
            if self.n_events == len(self.events):
                if self.n_events >= MAX_EVENTS:
                    raise InputError(self.path, f"holds more than {MAX_EVENTS:,} events")
                self.events = _doubled(self.events)
            if self.n_runs == len(self.runs):
                self.runs = _doubled(self.runs)
            size, n_lines, n_events, n_runs = parse_events(
                text[done:], self.events[self.n_events :], self.runs[self.n_runs :], self.dialect.sixth_is_sample_time
            )
            done += size
            self.n_lines += n_lines
            self.n_events += n_events
            self.n_runs += n_runs
            if done == len(text) or (self.n_events < len(self.events) and self.n_runs < len(self.runs)):
                return done

    def _take_odd(self, line: bytes) -> None:
        """Skip a title, a header or an empty row, or tidy a row for the kernel. Anything else is an error."""
        # Joining files that lack their last newline puts a header behind a row.
        cells = cells_of(decode(line).partition("#")[0].strip())
        on_top = self.n_events == 0 and self.n_lines < LINES_ABOVE_HEADER and b"\0" not in line
        above_header = self.n_lines < self.dialect.header_line
        is_empty = set(cells) <= {"nan"}
        if is_empty or above_header or (is_prose(cells) and (on_top or cells[0].lower() == "dm")):
            self.n_lines += 1
        elif "" in cells[:5] or not self._parse(memoryview(" ".join(cells).encode(errors="replace") + b"\n")):
            raise InputError(self.path, _fault(cells), self.n_lines + 1)


def _doubled(table: Table) -> Table:
    """Copy the rows into a table of twice the length."""
    larger = np.empty(2 * len(table), table.dtype)
    larger[: len(table)].view(np.uint8)[:] = table.view(np.uint8)
    return larger


def _with_blanks(text: bytes, dialect: _Dialect) -> bytes:
    """Rewrite a spreadsheet's rows as the kernel reads them. An empty cell must keep its place."""
    if mark := dialect.delimiter:
        if b"#" in text:
            # A cell such as #N/A loses its mark, or the kernel would skip its row as a comment.
            text = re.sub(SPREADSHEET_ERROR.encode(), lambda error: error[0][1:], text)
        if mark != b"\t":
            if b" " in text or not text.isascii():
                text = _BLANK_IN_NUMBER.sub(b"'", text)  # It must not pass for two numbers.
            text = text.replace(b" " + mark, mark)
            text = (b"\n" + text).replace(b"\n" + mark, b"\nnan" + mark)[1:]
        for _ in range(2):  # Neighbouring empty cells share a delimiter, so one pass fills every other.
            text = text.replace(2 * mark, mark + b"nan" + mark)
        text = text.replace(mark, b" ")
    return text.replace(b",", b".").replace(b'"', b" ")


def _fault(cells: list[str]) -> str:
    """Say why the kernel refused a row."""
    for name, cell in zip(_COLUMNS, cells, strict=False):
        if not is_number(cell):
            return f"{name} is {cell[:30]!r}, which is not a number"
    if len(cells) < len(_COLUMNS):
        return f"{len(cells)} columns, where an event has {', '.join(_COLUMNS)}"
    dm, _, time, sample, downfact = map(float, cells[:5])
    try:
        check_row(time, dm, downfact, sample)
    except ValueError as error:
        return str(error)
    if not (sample.is_integer() and downfact.is_integer()):
        return f"Sample and Downfact should be whole numbers, not {cells[3][:30]} and {cells[4][:30]}"
    return f"{' '.join(cells)[:80]!r} is not an event"


FORMAT = Format("PRESTO", lambda head: _dialect(head) is not None, _read, ("singlepulse",))
