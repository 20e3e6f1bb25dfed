"""Say what a file is that sps cannot search, and what its owner can do about it.

A file is known by its first bytes where its format has a signature, and otherwise by its suffix.
"""

import re
import struct
from pathlib import Path
from typing import NamedTuple

from sps.errors import InputError, cause_of
from sps.io.files.stream import Stream, open_stream
from sps.io.files.text import wide_encoding

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
UNPACK = "unpack it first, since only tar, gzip, bzip2 and xz are read in place"

_LOOK = 2**15  # a size: the bytes that are looked at, enough for a FITS header or for two VDIF frames
_IN_PYTHON = "give `sps.search` its spectra as `sps.Spectra(data, freqs, sample_time)`, or its events as a table"
_FROM_VOLTAGES = "make a filterbank or PSRFITS file of it, as DSPSR's digifil and digifits do, and search that"
_GIVE_SEARCH_MODE = "give the search-mode data from which it was made"
_GIVE_SINGLEPULSE = "give the .singlepulse files that single_pulse_search.py makes, or the raw data"


class FileKind(NamedTuple):
    """What a file is, and what to do."""

    name: str
    advice: str
    may_hold_pulses: bool = False  # it may be the only record of an observation, so must not be passed over in silence

    def __str__(self) -> str:
        return f"{self.name}: {self.advice}"


RAW_DATA = FileKind("raw data", "to have it searched, give it as a file, and not inside a tarball", True)
STORE = FileKind("a result of sps", "name it, unpacked, to search its events again")
SURVEY_STORE = FileKind("the sps.h5 of a survey", "its events are in the sps.h5 of each of its pointings")
_TIME_SERIES = FileKind("a dedispersed time series from SIGPROC", "give the filterbank from which it was made")
_VDIF = FileKind("a VDIF recording of voltages", _FROM_VOLTAGES, True)
_MARK5 = FileKind("a Mark 5 recording of voltages", _FROM_VOLTAGES, True)
_DADA = FileKind("a DADA recording, usually of voltages", _FROM_VOLTAGES, True)

# The first pattern that matches at the start of a file tells what it is.
_SIGNATURES = [
    (rb"(?s)\x0c\0\0\0HEADER_START.{0,999}?data_type\x02\0\0\0", _TIME_SERIES),
    (rb"(?s)\x0c\0\0\0HEADER_START.{0,999}?nchans\x01\0\0\0", _TIME_SERIES),
    (rb"\x0c\0\0\0HEADER_START|\0\0\0\x0cHEADER_START", RAW_DATA),
    (rb"(?:[ -~]{80}){0,400}?BLOCSIZE=", FileKind("a GUPPI raw file of voltages", _FROM_VOLTAGES, True)),
    (rb"(?:[\t\r -~]*\n){0,200}?HDR_(?:SIZE|VERSION)[ \t]+\d", _DADA),
    (rb"\xed\xde\xad\xab", _MARK5),
    (rb"\x93NUMPY", FileKind("a NumPy array", f"load it, and {_IN_PYTHON}", True)),
    (rb"(?s)PK\x03\x04.{26}[^\0]{0,200}?\.npy", FileKind("a NumPy archive", f"load it, and {_IN_PYTHON}", True)),
    (
        rb"(?s)PK\x03\x04.{26}(?:\[Content_Types]|_rels/|docProps/|xl/|mimetype)",
        FileKind("a spreadsheet or a document", "save a table of events as CSV"),
    ),
    (rb"PK\x03\x04|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a", FileKind("a packed file", UNPACK, True)),
    (rb"PAR1|ARROW1|SQLite format 3", FileKind("a table in a binary format", "save it as CSV", True)),
    (rb"\x89PNG|\xff\xd8\xff|%PDF-|%!PS", FileKind("a picture", "give the events or the raw data that it shows")),
    (rb'\s*\{\s*"format"\s*:\s*"sps-model"', FileKind("a model of sps", "give it after --model")),
    (rb"(?i)(?:%.*\n|\s)*@relation\s", FileKind("a table of features", "give it to `sps train --table`")),
    (rb"(?:(?:C |#).*\n)*FORMAT 1\s", FileKind("a list of arrival times", "give the events or the raw data")),
    (rb"\s*Data file name without suffix", FileKind("a PRESTO .inf", "give it beside its events, or after --inf")),
]

# Binary files that have no signature.
_SUFFIXES = [
    ("vdif|vdf", _VDIF),
    ("m5a|m5b|mk5|mk4|mark4|mark5b?", _MARK5),
    ("dada", _DADA),
    ("raw", FileKind("bare samples", f"give the .h5 that describes them if they are LOFAR's, or {_IN_PYTHON}")),
    ("ar|rf|cf|zap", FileKind("a PSRCHIVE archive of folded profiles", _GIVE_SEARCH_MODE)),
    ("dat", FileKind("a dedispersed time series from PRESTO", _GIVE_SINGLEPULSE)),
    ("tim", _TIME_SERIES),
    ("fft", FileKind("a Fourier spectrum from PRESTO", _GIVE_SINGLEPULSE)),
    ("pfd", FileKind("a folded candidate from PRESTO's prepfold", _GIVE_SINGLEPULSE)),
    ("spd", FileKind("the plot data of one pulse, from PRESTO's make_spd.py", _GIVE_SINGLEPULSE)),
    ("mask", FileKind("a mask from PRESTO's rfifind", "give it after --mask, with the raw data")),
    ("stats|rfi|bytemask", FileKind("a by-product of PRESTO's rfifind", "give its .mask after --mask")),
    ("pkl|pickle", FileKind("a Python pickle", f"if you trust it, load it and {_IN_PYTHON}")),
]


def what_it_is(path: str) -> FileKind | None:
    """Tell what a file on disk is, if it is of a known kind that is no list of events. `str` gives the message."""
    try:
        with open_stream(path) as stream:
            return kind_of(stream)
    except InputError:
        return None


def kind_of(stream: Stream) -> FileKind | None:
    """As `what_it_is`, for a stream that is already decompressed. None of its bytes are used up."""
    start = stream.peek(_LOOK)
    if start.startswith(HDF5_MAGIC):
        return _kind_of_hdf5(stream.name)
    if start.startswith(b"SIMPLE  ="):
        return _kind_of_fits(start)
    if stream.name.lower().endswith(".spd"):  # which is a NumPy archive inside
        return _kind_by_suffix(stream.name)
    for signature, kind in _SIGNATURES:
        if re.match(signature, start):
            return kind
    if not is_binary(start):
        return None
    return _VDIF if _is_vdif(start) else _kind_by_suffix(stream.name)


def is_binary(start: bytes) -> bool:
    """Tell whether a file begins with control characters, which text lacks and which are common in samples."""
    return not wide_encoding(start) and re.search(rb"[\0-\x08\x0e-\x19]", start[:256]) is not None


def _kind_by_suffix(name: str) -> FileKind | None:
    for suffixes, kind in _SUFFIXES:
        if re.search(rf"(?i)\.(?:{suffixes})(?:\.(?:gz|bz2|xz))*$", name):
            return kind
    return None


def _is_vdif(start: bytes) -> bool:
    """VDIF has no signature, but a frame's header gives its length, and the next frame's header is much the same."""
    if len(start) < 32:
        return False
    second, counter, layout, thread = struct.unpack_from("<4I", start)
    frame_bytes = 8 * (layout & 0xFFFFFF)
    if not 32 <= frame_bytes <= len(start) - 16:
        return False
    next_second, next_counter, next_layout, next_thread = struct.unpack_from("<4I", start, frame_bytes)
    has_same_epoch = counter >> 24 == next_counter >> 24
    is_another_frame = (second, counter, thread) != (next_second, next_counter, next_thread)
    return layout == next_layout and has_same_epoch and abs(next_second - second) <= 1 and is_another_frame


def _kind_of_fits(start: bytes) -> FileKind:
    cards = dict(re.findall(rb"([A-Z][A-Z0-9_-]{2,7}) *= +'?([\w+]*)", start)[::-1])  # the first of a name counts
    if cards.get(b"OBS_MODE") == b"SEARCH":
        return RAW_DATA
    if cards.get(b"OBS_MODE") in (b"PSR", b"CAL", b"FOLD", b"LEVCAL", b"PCM"):
        return FileKind("fold-mode PSRFITS, which holds folded profiles", _GIVE_SEARCH_MODE)
    if cards.get(b"FITSTYPE") == b"PSRFITS":
        return RAW_DATA
    if cards.get(b"GROUPS") == b"T":
        return FileKind("visibilities in UVFITS", "form a beam or a dynamic spectrum from them first", True)
    if cards.get(b"NAXIS", b"0") != b"0" or cards.get(b"XTENSION") == b"IMAGE":
        return FileKind("a FITS image", f"if it is a dynamic spectrum, open it with astropy and {_IN_PYTHON}", True)
    return FileKind("a FITS table", f"open it with astropy, and {_IN_PYTHON}", True)


def _kind_of_hdf5(path: str) -> FileKind:
    """HDF5 cannot be read as a stream, so a file that is compressed, or in a tarball, is known only as HDF5."""
    import h5py

    from sps.io.results import store

    if not (Path(path).is_file() and h5py.is_hdf5(path)):
        return FileKind("a packed HDF5 file", "unpack it first", True)
    if store.is_store(Path(path)):
        return SURVEY_STORE if store.format_of(Path(path)) == store.SURVEY_FORMAT else STORE
    try:
        with h5py.File(path, locking=False) as file:
            names, attributes = list(file), set(file.attrs)
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        return FileKind("an HDF5 file that is damaged, or still being written", cause_of(error), True)
    if {"data", "frequency", "time", "shift"} <= set(names):
        return FileKind("a cutout of one pulse, from `sps export`", "give the raw data from which it was cut")
    if "data_freq_time" in names or "data_dm_time" in names:
        return FileKind("the images of one candidate for FETCH", "give the raw data from which they were cut")
    is_lofar = any(name.startswith("SUB_ARRAY_POINTING") for name in map(str, names))
    if is_lofar or ("CLASS" in attributes and "data" in names):  # the second is Breakthrough Listen's layout
        return RAW_DATA
    contents = ", ".join(map(str, names[:5])) + (", ..." if len(names) > 5 else "")
    name = f"an HDF5 file of a layout that sps does not know (it holds {contents[:100] or 'nothing'})"
    return FileKind(name, f"open it with h5py or pandas, and {_IN_PYTHON}", True)
