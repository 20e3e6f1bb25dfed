"""Bytes to text, however the file was saved."""

import codecs
import os

from sps.io.files.limits import MAX_TEXT_FILE
from sps.io.files.stream import open_stream

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def wide_encoding(start: bytes) -> str | None:
    """The encoding of a file that begins so, if it spends more than a byte on an ASCII character."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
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
