"""SIGPROC filterbank files."""

import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sps.base.sky import Position
from sps.base.spectra import ALL, MAX_CHANNELS, Header, Samples, plausible_dm, plausible_mjd
from sps.errors import InputError
from sps.io.raw.compressed import unpacked
from sps.io.raw.encoding import SIGN, count_summed, has_other_sign
from sps.io.raw.mapped import Opener
from sps.io.raw.packing import NoSpectraError, PackedFile, Packing, Run, check_shape, opened, size_of
from sps.notices import warn

_TEXTS = {"source_name", "rawdatafile"}
_INTEGERS = ["telescope_id", "machine_id", "data_type", "nchans", "nbits", "nifs", "nbeams", "ibeam", "nbins"]
_REALS = ["tstart", "tsamp", "fch1", "foff", "src_raj", "src_dej", "az_start", "za_start", "refdm", "period"]
_NUMBER_CODES = {
    **dict.fromkeys([*_INTEGERS, "barycentric", "pulsarcentric", "nsamples"], "i"),
    **dict.fromkeys(_REALS, "d"),
    "signed": "b",
}
_KEYWORD = re.compile(rb"[A-Za-z_][\w .:/-]*")
# A longer keyword or text, in bytes, is taken for damage.
_LONGEST_KEYWORD = 80
_LONGEST_TEXT = 4096
# The telescopes by their `telescope_id`. Programs disagree about 9 and 10, so those are left out.
TELESCOPES = {
    **dict(enumerate(["Arecibo", "Ooty", "Nancay", "Parkes", "Jodrell", "GBT", "GMRT", "Effelsberg"], 1)),
    11: "LOFAR",
    12: "VLA",
    20: "CHIME",
    21: "FAST",
    30: "MWA",
    64: "MeerKAT",
    65: "KAT-7",
}


@dataclass(frozen=True, eq=False)
class Filterbank(PackedFile):
    """Spectra that follow one another in a file, with nothing between them."""

    data_offset: int  # bytes

    @property
    def opener(self) -> Opener:
        # A file of nothing but samples may begin as a compressed one does, by chance.
        return unpacked if self.data_path == self.header.path else opened

    def runs(self, first: int, count: int) -> list[Run]:
        return [Run(first, count, self._bit_of(first), self.packing.unscaled(self.n_summed))]

    def stored(self, first: int, count: int) -> Samples:
        return self.read_stored(self._bit_of(first), count, ALL)

    def read_ifs(self, first: int, count: int, channels: slice, n_ifs: int) -> Samples:
        """Read (time, IF, channel) of the leading IFs, which is SIGPROC's word for polarisations."""
        return np.stack([self.read_stored(self._bit_of(first), count, channels, each) for each in range(n_ifs)], 1)

    def _bit_of(self, sample: int) -> int:
        return 8 * self.data_offset + sample * self.packing.spectrum_bits


def is_filterbank(path: Path, opening: bytes) -> bool:
    """Tell a filterbank by its first keyword."""
    return opening[4:16] == b"HEADER_START"


def open_filterbank(path: Path) -> PackedFile:
    """Read a file's header, and enough spectra to settle what the header leaves open."""
    with unpacked(path) as file:
        parser = _HeaderReader(file, path)
        keys = parser.keywords()
        offset = file.tell()
        n_bytes = size_of(file) - offset
    n_channels, n_ifs, bits = shape_of(keys, path)
    n_samples = 8 * n_bytes // (n_channels * n_ifs * bits)
    position = position_of(keys.get("src_raj", 0.0), keys.get("src_dej", 0.0))
    header, order = header_of(keys, path, n_samples, position)

    dtype = {16: parser.endian + "u2", 32: parser.endian + "f4"}.get(bits, "u1")
    packing = Packing(order, n_ifs, bits, dtype, low_bits_first=True)
    filterbank = Filterbank(header, path, packing, n_summed=1, data_offset=offset)
    # `signed` = 1 means unsigned to SIGPROC and signed to PRESTO, so the samples decide.
    sign = keys.get("signed", 0)
    if bits in (8, 16) and (sign < 0 or (sign > 0 and has_other_sign(filterbank))):
        filterbank = replace(filterbank, packing=SIGN.change(filterbank).packing)
    return replace(filterbank, n_summed=count_summed(n_ifs, header.n_samples, filterbank.read_ifs))


def shape_of(keys: Mapping[str, Any], path: Path) -> tuple[int, int, int]:
    """Return the numbers of channels, IFs and bits. Raises InputError unless the keywords describe spectra."""
    if keys.get("data_type") == 3:
        raise NoSpectraError(path, "it holds folded profiles, not spectra: give the filterbank that was folded")
    if keys.get("data_type") == 2 and keys.get("nchans", 1) == 1:
        raise NoSpectraError(path, "it holds a dedispersed time series, not spectra: give the filterbank it came from")
    listed = keys.get("fchannel", [])
    for needed in ["nchans", "nbits", "tsamp", *([] if listed else ["fch1", "foff"])]:
        if needed not in keys:
            raise InputError(path, f"its header lacks {needed}")
    shape = keys["nchans"], keys.get("nifs") or 1, keys["nbits"]
    check_shape(path, *shape)
    if len(listed) not in (0, keys["nchans"]):
        raise InputError(path, f"it lists {len(listed)} frequencies for {keys['nchans']} channels")
    return shape


def header_of(
    keys: Mapping[str, Any], path: Path, n_samples: int, position: Position | None
) -> tuple[Header, NDArray[np.intp]]:
    """Make a header of SIGPROC's keywords. Also returns the file's channels, from the highest frequency down."""
    frequencies = np.array(keys.get("fchannel") or [keys["fch1"] + i * keys["foff"] for i in range(keys["nchans"])])
    order = np.argsort(-frequencies)
    header = Header(
        path,
        frequencies[order],
        keys["tsamp"],
        n_samples,
        start=plausible_mjd(keys.get("tstart")),
        position=position,
        telescope=TELESCOPES.get(keys.get("telescope_id", 0), ""),
        target=keys.get("source_name", ""),
        ascending=bool(frequencies[0] < frequencies[-1]),
        reference_dm=plausible_dm(keys.get("refdm")),
        barycentred=keys.get("barycentric") == 1,
    )
    if header.barycentred and header.start and not position:
        warn(f"{path}: its times are barycentric and it gives no position, so mjd is left empty")
    elif header.barycentred and header.start and not header.telescope:
        warn(f"{path}: its times are barycentric and it names no telescope, so mjd may be off by 21 ms without --site")
    return header, order


def position_of(ra: float, dec: float) -> Position | None:
    """Convert angles that are written as the numbers hhmmss.s and ddmmss.s. Writers that know none put zeros."""

    def decimal(angle: float) -> float:
        size = abs(angle)
        return math.copysign(size // 10_000 + size % 10_000 // 100 / 60 + size % 100 / 3600, angle)

    try:
        return Position.wrapped(15 * decimal(ra), decimal(dec)) if ra or dec else None
    except ValueError:
        return None


class _HeaderReader:
    """Reads the keywords of a header. Each is a length and a text, and is followed by a value of no stated size."""

    def __init__(self, file: BufferedReader, path: Path) -> None:
        self.file, self.path = file, path
        opening = file.read(16)
        if opening not in (b"\x0c\0\0\0HEADER_START", b"\0\0\0\x0cHEADER_START"):
            raise InputError(path, "not a SIGPROC filterbank: it does not begin with HEADER_START")
        self.endian = "<" if opening[0] else ">"

    def keywords(self) -> dict[str, Any]:
        """Read up to HEADER_END. `fchannel` becomes the list of all its values."""
        keys: dict[str, Any] = {"fchannel": []}
        for _ in range(MAX_CHANNELS + 100):
            key = self._text(_LONGEST_KEYWORD)
            if key == "HEADER_END":
                return keys
            if key in _NUMBER_CODES:
                keys[key] = self._number(_NUMBER_CODES[key])
            elif key in _TEXTS:
                keys[key] = self._text(_LONGEST_TEXT).strip("\0 ")
            elif key == "fchannel":
                keys[key].append(self._number("d"))
            elif key not in ("FREQUENCY_START", "FREQUENCY_END"):
                self._skip_value(key)
        raise InputError(self.path, "its header does not end")

    def _skip_value(self, key: str) -> None:
        """Pass over a private keyword's value. Nothing gives its size, so look for the keyword after it."""
        start = self.file.tell()
        ahead = self.file.read(_LONGEST_TEXT + 2 * _LONGEST_KEYWORD)
        if _KEYWORD.fullmatch(key.encode("latin-1")):
            for size in range(len(ahead) - 4):
                (length,) = struct.unpack_from(self.endian + "i", ahead, size)
                if 0 < length <= _LONGEST_KEYWORD and _KEYWORD.fullmatch(ahead, size + 4, size + 4 + length):
                    self.file.seek(start + size)
                    return
        raise InputError(self.path, f"its header is damaged at the unknown keyword {key!r}")

    def _bytes(self, count: int) -> bytes:
        data = self.file.read(count)
        if len(data) < count:
            raise InputError(self.path, "it ends inside its header")
        return data

    def _number(self, code: str) -> Any:
        return struct.unpack(self.endian + code, self._bytes(struct.calcsize(code)))[0]

    def _text(self, longest: int) -> str:
        length = self._number("i")
        if not 0 <= length <= longest:
            raise InputError(self.path, f"its header is damaged at byte {self.file.tell() - 4}")
        return self._bytes(length).decode("latin-1")
