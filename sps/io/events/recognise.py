"""Tell a file's format by its content."""

from sps.errors import InputError
from sps.io.events.file_names import format_by_suffix
from sps.io.events.format import Format, Head
from sps.io.events.formats import FORMATS, named_columns, presto
from sps.io.files.delimited import cells_of, data_lines, is_prose, normal_name

UNPACK = "unpack it first, since only tar, gzip, bzip2 and xz are read in place"
_OTHER_PACKINGS = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"7z\xbc\xaf")  # zip, zstd, lz4, 7z
# Tables that only look like events are known by columns that no list has, whatever they have been renamed to.
_RESULT_COLUMNS = ({"peaksnr", "npulses", "periodfap"}, {"candidate", "nevents", "rawtime"}, {"foundsnr", "lostat"})
_YOUR_COLUMNS = {"file", "stime", "width", "chanmaskpath"}


def recognise(head: Head) -> Format | None:
    """Find a file's format. One that is expected to hold events gets the likeliest, whose reader names the fault."""
    for file_format in FORMATS:
        if file_format.recognise(head):
            return None if file_format is named_columns.FORMAT and _is_made_from_events(head) else file_format
    if not head.expected:
        return None
    start = head.text.peek(64)
    if start.startswith(_OTHER_PACKINGS):
        raise InputError(head.path, UNPACK)
    if b"\0" in start:
        raise InputError(head.path, "binary data, not a list of events")
    by_suffix = format_by_suffix(head.path)
    if head.header and not by_suffix:
        raise InputError(head.path, "no column gives the time: name one 'time (s)', 'time (ms)' or 'mjd'")
    lines = [cells_of(line) for line in head.lines if not line.lstrip().startswith("#")]
    filled = [cells for cells in lines if cells]
    if filled and (all(map(is_prose, filled)) or not (by_suffix or data_lines(head.lines))):
        raise InputError(head.path, "not a list of events in any format that sps knows")
    return by_suffix or presto.FORMAT


def _is_made_from_events(head: Head) -> bool:
    """Whether a table is a result or an export. A result that the user names is searched like any other table."""
    columns = set(map(normal_name, head.header.headings if head.header else ()))
    if head.expected and columns >= _YOUR_COLUMNS:
        raise InputError(head.path, "a table for your_candmaker.py, whose widths are powers of 2 of unknown samples")
    return not head.expected and any(columns >= own for own in (*_RESULT_COLUMNS, _YOUR_COLUMNS))
