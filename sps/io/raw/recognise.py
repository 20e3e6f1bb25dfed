"""Which files are raw data, and of which format. A new format is a module and a line in `FORMATS`."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sps.base.names import EXPORT_MARK
from sps.base.spectra import RawFile
from sps.errors import InputError
from sps.io.files.stream import open_stream
from sps.io.raw.breakthrough import is_breakthrough, open_breakthrough
from sps.io.raw.filterbank import is_filterbank, open_filterbank
from sps.io.raw.lofar import description_of, is_lofar, open_lofar
from sps.io.raw.packing import PackedFile
from sps.io.raw.psrfits import is_fits, open_psrfits
from sps.notices import collecting


class RawFormat(NamedTuple):
    """One format of raw data."""

    name: str
    endings: tuple[str, ...]  # a file with such a name is taken for raw data, so it is an error if it is none
    recognises: Callable[[Path, bytes], bool]  # from a file's path and its first bytes, once they are unpacked
    open: Callable[[Path], RawFile]


FORMATS = (
    RawFormat("a SIGPROC filterbank", (".fil",), is_filterbank, open_filterbank),
    RawFormat("PSRFITS", (".fits", ".sf", ".fit"), is_fits, open_psrfits),
    RawFormat("LOFAR's HDF5", ("_bf.h5", "_bf.raw"), is_lofar, open_lofar),
    RawFormat("Breakthrough Listen's HDF5", (".fbh5",), is_breakthrough, open_breakthrough),
)

_OPENING = 16  # bytes, by which a format is told
_ENDINGS = tuple(ending for each in FORMATS for ending in each.endings)
_COMPRESSION = re.compile(r"(?<=.)(\.(gz|bz2|xz|zst|zstd|lz4|lz|lzma|z|zip|7z|fz))+$", re.IGNORECASE)
_OTHER_COMPRESSION = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\x03\x04": "zip",
    b"7z\xbc\xaf": "7z",
}
_PIECE = re.compile(r"pulse_\d+\.fil$")
_MARKED = 128  # bytes, within which such a piece has its mark
_DEPTH = re.compile(r"_\d{1,2}bit$")
_PART = re.compile(r"[._-]\d{4,5}$")


def open_file(path: Path) -> RawFile:
    """Open a raw file of any format, which is told by its content. Raises InputError if it is of none."""
    if description_of(path) != path and not os.path.lexists(description_of(path)):
        raise InputError(path, f"its header is in {description_of(path).name}, which is not beside it")
    path = description_of(path)
    opening = _opening_of(str(path))
    for each in FORMATS:
        if each.recognises(path, opening):
            return each.open(path)
    if not opening:
        raise InputError(path, "it is empty")
    if method := _OTHER_COMPRESSION.get(opening[:4]):
        raise InputError(path, f"it is compressed with {method}: unpack it, or use gzip, bzip2 or xz")
    *others, last = (each.name for each in FORMATS)
    raise InputError(path, f"neither {', '.join(others)} nor {last}")


def samples_path(path: Path) -> Path:
    """Return the file that holds a raw file's samples, and grows with them. That is another file only for LOFAR."""
    with collecting():
        file = open_file(path)
    return file.data_path if isinstance(file, PackedFile) else path


def is_raw_name(name: str) -> bool:
    """Tell if a file's name alone says that it is raw data, compressed or not."""
    return _COMPRESSION.sub("", name).lower().endswith(_ENDINGS) and name[0] != "."


def is_raw_file(path: str) -> bool:
    """Tell if a file's content is raw data, whatever its name. A pipe is left unread."""
    try:
        opening = _opening_of(path)
        return any(each.recognises(Path(path), opening) for each in FORMATS)
    except InputError:
        return False


def is_exported_piece(path: str) -> bool:
    """Tell a piece that `sps export` cut from a recording. It has that one's date and position, but is not it."""
    with suppress(InputError):
        return bool(_PIECE.search(path)) and EXPORT_MARK.encode() in _opening_of(path, _MARKED)
    return False


def stem_of(path: Path) -> str:
    """Return a file's name without its suffix, and without that of any compression."""
    return Path(_COMPRESSION.sub("", path.name)).stem


def without_depth(path: Path) -> str:
    """Return a file's stem without any depth, such as `_2bit`, at its end."""
    return _DEPTH.sub("", stem_of(path))


def stems_of(path: Path) -> list[str]:
    """List the names that a raw file's products may bear: its stem, without a depth, and without a part number too."""
    plain = without_depth(path)
    return list(dict.fromkeys([stem_of(path), plain, _PART.sub("", plain)]))


def _opening_of(path: str, size: int = _OPENING) -> bytes:
    with open_stream(path) as stream:
        return stream.read(size)
