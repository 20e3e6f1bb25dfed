"""Tell a file's format by its content, and hand it to the right reader."""

from collections.abc import Callable
from typing import NamedTuple

from sps.errors import InputError
from sps.io.events import file_names as names
from sps.io.events import headerless as lists
from sps.io.events import named_columns as event_table
from sps.io.events import presto, sps2018
from sps.io.events.parts import Part
from sps.io.files.delimited import column_names, find_header, normal_name
from sps.io.files.lines import HEAD, cells_of, is_number, is_prose, narrowed
from sps.io.files.stream import Stream
from sps.io.files.text import decode

DATABASE = "SpS 1.0"
_PRESTO_COLUMNS = ["dm", "snr", "time", "sample", "downfact"]
UNPACK = "unpack it first, since only tar, gzip, bzip2 and xz are read in place"
_OTHER_PACKINGS = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"7z\xbc\xaf")  # zip, zstd, lz4, 7z
_STOCK_HEADERS = (presto.HEADER + b"\n ", presto.HEADER + b"   Sampling (s)\n ")


class Format(NamedTuple):
    searcher: str
    dialect: presto.Dialect = presto.Dialect()
    headings: tuple[str, ...] = ()  # of a table that is read by its column names
    note: str = ""


def recognise(stream: Stream, expected: bool) -> tuple[Format | None, Stream]:
    """The format, if any, and the stream to read it from. A file that is `expected` to hold events gets the doubt."""
    start = stream.peek(HEAD)
    if start.startswith(_STOCK_HEADERS) and b"," not in start:
        return Format("PRESTO"), stream
    if start.startswith(sps2018.MAGIC):
        return Format(DATABASE) if expected or b"pandas_type" in stream.peek(16 * HEAD) else None, stream
    stream = narrowed(stream)
    start = stream.peek(4 * HEAD)
    lines = decode(start).split("\n")[: -1 if len(start) == 4 * HEAD else None]
    found = _by_content(lines)
    if found is None and expected:
        if start.startswith(_OTHER_PACKINGS):
            raise InputError(stream.name, UNPACK)
        if b"\0" in start[:64]:
            raise InputError(stream.name, "binary data, not a list of events")
        searcher = names.searcher_of(stream.name)
        texts = [cells for line in lines if not line.lstrip().startswith("#") and (cells := cells_of(line))]
        if texts and (all(map(is_prose, texts)) or not (searcher or _data(lines))):
            raise InputError(stream.name, "not a list of events in any format that sps knows")
        found = Format(searcher or "PRESTO")
    return found, stream


def read_parts(stream: Stream, found: Format) -> list[Part]:
    if found.headings:
        return event_table.read_table(stream, found.headings)
    if found.searcher == DATABASE:
        return [sps2018.read_database(stream)]
    if found.searcher != "PRESTO":
        return lists.read_list(stream, found.searcher)
    part = presto.read_presto(stream, found.dialect)
    if found.note:
        part.notes.append(f"{stream.name}: {found.note}")
    return [part]


def _by_content(lines: list[str]) -> Format | None:
    lines = lines[:100]
    data = _data(lines)
    cells = cells_of(data[0]) if data else []
    for searcher, read_row in lists.ROW_READERS.items():
        if cells and _accepts(read_row, cells):
            return Format(searcher)
    if any("batchid" in (text := normal_name(line)) and "integrationstep" in text for line in lines[:50]):
        return Format("AMBER")
    if header := find_header(lines, event_table.COLUMNS, event_table.REQUIRED):
        # Prose can hold the same words, but has no numbers under them.
        below = next((line for line in lines[header[0] + 1 :] if line.strip(" \t,;") and line[0] != "#"), None)
        if below is None or any(map(is_number, cells_of(below.replace(header[1], ";")))) or header[1] != " ":
            return _by_header(*header, lines)
    if cells and _accepts(lists.amber_row, cells):
        return Format("AMBER")
    return Format("PRESTO", _dialect(data)) if _is_presto_row(cells) else None


def _by_header(index: int, delimiter: str, headings: list[str], lines: list[str]) -> Format | None:
    data = _data(lines[index + 1 :])
    columns = column_names(headings, event_table.COLUMNS)
    if not {"time", "mjd"} & set(columns):
        return None
    units = dict(zip(columns, map(event_table.unit_of, headings), strict=True))
    plain = (
        columns[:5] == _PRESTO_COLUMNS
        and delimiter != "|"
        and not {"mjd", *event_table.OF_ORIGIN} & set(columns)
        and "sampling" not in columns[6:]
        and {units["time"], units.get("sampling", "")} <= {"", "s"}
        and not any('"' in line for line in data)
    )
    if not plain:
        return Format("table", headings=tuple(headings))
    # A header from a five-column file may stand above rows of six.
    dialect = _dialect(data)._replace(header_line=index, sixth_is_sample_time=columns[5:6] in ([], ["sampling"]))
    forked = {"block", "rms"} <= set(columns)
    return Format(
        "PRESTO", dialect, note="this version of PRESTO may count Sample in other bins than Downfact" * forked
    )


def _dialect(data: list[str]) -> presto.Dialect:
    if any(";" in line for line in data):
        return presto.Dialect(b";", decimal_comma=True)
    if any(len(line.split(",")) >= len(cells_of(line)) for line in data):
        return presto.Dialect(b",")
    # Tabs that only separate can mark an empty cell. Tabs that also align cannot.
    tabbed = bool(data) and data[0].strip().count("\t") == len(cells_of(data[0])) - 1
    return presto.Dialect(b"\t" if tabbed else b"", decimal_comma=any("," in line for line in data))


def _data(lines: list[str]) -> list[str]:
    return [line for line in lines if not line.lstrip().startswith("#") and _looks_numeric(cells_of(line))]


def _looks_numeric(cells: list[str]) -> bool:
    return sum(map(is_number, cells)) >= 3 and not is_prose(cells)


def _is_presto_row(cells: list[str]) -> bool:
    if len(cells) not in (5, 6) or not all(map(is_number, cells[:5])):
        return False
    _, snr, time, sample, downfact = map(float, cells[:5])
    return not snr < 2 and 0 <= time <= sample and sample.is_integer() and downfact.is_integer() and downfact >= 1


def _accepts(read_row: Callable[[list[str]], object], cells: list[str]) -> bool:
    try:
        read_row(cells)
    except ValueError:
        return False
    return True
