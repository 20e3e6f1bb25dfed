"""SIGPROC filterbank files."""

import math
import re
import struct
from dataclasses import dataclass, replace
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sps.base.sky import Position
from sps.base.spectra import ALL, MAX_CHANNELS, Header, Samples, blank, plausible_dm, plausible_mjd
from sps.errors import InputError
from sps.io.raw.packing import Packing, check_shape, opened

_TEXTS = {"source_name", "rawdatafile"}
_INTEGERS = ["telescope_id", "machine_id", "data_type", "nchans", "nbits", "nifs", "nbeams", "ibeam", "nbins"]
_REALS = ["tstart", "tsamp", "fch1", "foff", "src_raj", "src_dej", "az_start", "za_start", "refdm", "period"]
_CODES = {
    **dict.fromkeys([*_INTEGERS, "barycentric", "pulsarcentric", "nsamples"], "i"),
    **dict.fromkeys(_REALS, "d"),
    "signed": "b",
}
_LONGEST_KEYWORD = 80
_LONGEST_TEXT = 4096
_KEYWORD = re.compile(rb"[A-Za-z_][\w .:/-]*")
_FEWEST_SPECTRA = 64  # from which a bandpass is judged
# Programs disagree about 9 and 10.
_TELESCOPES = {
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
class Filterbank:
    """The `Spectra` of a filterbank file."""

    header: Header
    packing: Packing
    data_offset: int
    n_summed: int  # the leading IFs that add up to total intensity

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        begin, end = max(first, 0), min(first + count, self.header.n_samples)
        if begin >= end:
            return blank(self.header, count, channels)
        with opened(self.header.path) as file:
            ifs = self.packing.read(file, self.data_offset, begin, end - begin, channels, self.n_summed)
        with np.errstate(over="ignore", invalid="ignore"):
            values = ifs[:, 0] if self.n_summed == 1 else ifs[:, 0] + ifs[:, 1]
        if len(values) < count:
            return np.pad(values, ((begin - first, first + count - end), (0, 0)), constant_values=np.nan)
        return values

    def read_bytes(self, first: int, count: int, channels: slice = ALL) -> NDArray[np.uint8] | None:
        """What `read` gives, or None if bytes cannot hold it."""
        if not (self.packing.fits_bytes and 0 <= first < first + count <= self.header.n_samples):
            return None
        with opened(self.header.path) as file:
            return self.packing.read_bytes(file, self.data_offset, first, count, channels)


def open_filterbank(path: Path) -> Filterbank:
    """Read a file's header, and enough spectra to settle what the header leaves open."""
    with opened(path) as file:
        parser = _Parser(file, path)
        keys = parser.keywords()
        offset = file.tell()
        size = path.stat().st_size - offset
        n_channels, n_ifs, bits = _shape(keys, path)
        frequencies = np.array(keys["fchannel"] or [keys["fch1"] + i * keys["foff"] for i in range(n_channels)])
        order = np.argsort(-frequencies)
        dtype = {16: parser.endian + "u2", 32: parser.endian + "f4"}.get(bits, "u1")
        packing = Packing(order, n_ifs, bits, dtype, low_bits_first=True)
        header = Header(
            path,
            frequencies[order],
            keys["tsamp"],
            n_samples=8 * size // packing.spectrum_bits,
            start=plausible_mjd(keys.get("tstart")),
            position=_position(keys.get("src_raj", 0.0), keys.get("src_dej", 0.0)),
            telescope=_TELESCOPES.get(keys.get("telescope_id", 0), ""),
            target=keys.get("source_name", ""),
            ascending=bool(frequencies[0] < frequencies[-1]),
            reference_dm=plausible_dm(keys.get("refdm")),
        )

        def opening(trial: Packing) -> Samples:
            return trial.read(file, offset, 0, min(header.n_samples, 256), slice(4096), min(n_ifs, 3))

        if bits in (8, 16) and keys.get("signed"):
            signed = replace(packing, dtype=dtype.replace("u", "i"))
            # +1 means unsigned to SIGPROC and signed to PRESTO. The wrong reading wraps, and so varies more.
            if keys["signed"] < 0 or opening(signed).var(axis=0).sum() < opening(packing).var(axis=0).sum():
                packing = signed
        n_summed = 1 if n_ifs > 2 and _is_stokes(opening(packing)) else min(n_ifs, 2)
    return Filterbank(header, packing, offset, n_summed)


def _is_stokes(ifs: Samples) -> bool:
    """Tell from (time, IF, channel) if the second IF is Stokes Q, so that the first is already the total."""
    if (ifs[:, 1] < 0).any() and not (ifs[:, 0] < 0).any():
        return True
    if len(ifs) < _FEWEST_SPECTRA:
        return False
    # Stored with an offset, Q has the level of U. A second polarisation would have the bandpass of the first.
    with np.errstate(over="ignore", invalid="ignore"):
        first, second, third = ifs.mean(axis=0, dtype=float)
        noise = np.median(ifs[:, 0].std(axis=0, dtype=float))
        return bool(np.median(abs(second - first)) > max(noise, 5 * np.median(abs(second - third))))


def _shape(keys: dict[str, Any], path: Path) -> tuple[int, int, int]:
    """Channels, IFs and bits, once the header is known to describe spectra."""
    if keys.get("data_type") == 3:
        raise InputError(path, "it holds folded profiles, not spectra")
    if keys.get("data_type") == 2 and keys.get("nchans", 1) == 1:
        raise InputError(path, "it holds a dedispersed time series, not spectra")
    for needed in ["nchans", "nbits", "tsamp", *([] if keys["fchannel"] else ["fch1", "foff"])]:
        if needed not in keys:
            raise InputError(path, f"its header lacks {needed}")
    shape = keys["nchans"], keys.get("nifs") or 1, keys["nbits"]
    check_shape(path, *shape)
    if len(keys["fchannel"]) not in (0, keys["nchans"]):
        raise InputError(path, f"it lists {len(keys['fchannel'])} frequencies for {keys['nchans']} channels")
    return shape


def _position(ra: float, dec: float) -> Position | None:
    """Convert angles written as the number ddmmss.s. Writers that know no position put zeros."""

    def decimal(angle: float) -> float:
        size = abs(angle)
        return math.copysign(size // 10_000 + size % 10_000 // 100 / 60 + size % 100 / 3600, angle)

    try:
        return Position.wrapped(15 * decimal(ra), decimal(dec)) if ra or dec else None
    except ValueError:
        return None


class _Parser:
    def __init__(self, file: BufferedReader, path: Path) -> None:
        self.file, self.path = file, path
        opening = file.read(16)
        if opening not in (b"\x0c\0\0\0HEADER_START", b"\0\0\0\x0cHEADER_START"):
            raise InputError(path, "not a SIGPROC filterbank: it does not begin with HEADER_START")
        self.endian = "<" if opening[0] else ">"

    def keywords(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"fchannel": []}
        for _ in range(MAX_CHANNELS + 100):
            key = self._text(_LONGEST_KEYWORD)
            if key == "HEADER_END":
                return keys
            if key in _CODES:
                keys[key] = self._number(_CODES[key])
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
