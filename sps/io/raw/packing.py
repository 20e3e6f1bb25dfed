"""Spectra as filterbank and PSRFITS files store them: [time][polarisation][channel], in 1 to 32 bits."""

import functools
import os
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader, IOBase
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import MAX_CHANNELS, RawFile, Samples
from sps.errors import InputError, cause_of

_DEPTHS = (1, 2, 4, 8, 16, 32)  # bits in a sample
_MAX_POLARISATIONS = 8  # a limit on size
_READ_BYTES = 1 << 22  # the size of one read, which bounds the memory for channels that are not wanted


class NoSpectraError(InputError):
    """A sound file of a known format that holds something else than total intensity against time and frequency."""


@contextmanager
def opened(path: Path) -> Iterator[BufferedReader]:
    """Open a file for reading. Whatever the system refuses becomes an InputError."""
    try:
        # Opening a pipe would wait for ever.
        if path.exists() and not path.is_file():
            raise InputError(path, "not a regular file")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(path, cause_of(error)) from None


def size_of(file: IOBase) -> int:
    """Return the size of an open file in bytes."""
    return os.fstat(file.fileno()).st_size


def read_array(file: BufferedReader, offset: int, count: int, dtype: str) -> NDArray[np.generic]:
    """Read values at a byte offset.

    The file is not mapped: its pages would count as the process's memory, and a file that shrank would crash it.
    """
    values = np.empty(count, dtype)
    file.seek(offset)
    if file.readinto(values.view("u1").data) < values.nbytes:
        raise InputError(file.name, "it is shorter than its header says")
    return values


def check_shape(path: Path, n_channels: int, n_polarisations: int, bits: int) -> None:
    """Refuse spectra of a size or depth that cannot be read."""
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise InputError(path, f"it claims {n_channels} channels; 1 to {MAX_CHANNELS} can be read")
    if not 1 <= n_polarisations <= _MAX_POLARISATIONS:
        raise InputError(path, f"it claims {n_polarisations} polarisations; 1 to {_MAX_POLARISATIONS} can be read")
    if bits not in _DEPTHS:
        raise InputError(path, f"it claims {bits} bits a sample; 1, 2, 4, 8, 16 and 32 can be read")


@dataclass(frozen=True, eq=False)
class Packing:
    """How a file lays out the samples of a spectrum."""

    order: NDArray[np.intp]  # the file's channels, from the highest frequency down
    n_polarisations: int
    bits: int
    dtype: str  # NumPy's name for a sample's type; below 8 bits it is "u1" or "i1"
    low_bits_first: bool

    @property
    def spectrum_bits(self) -> int:
        return len(self.order) * self.n_polarisations * self.bits

    @property
    def fits_bytes(self) -> bool:
        """Whether `read_bytes` can read these spectra."""
        return self.dtype == "u1" and self.n_polarisations == 1 and self.spectrum_bits % 8 == 0

    def read(self, file: BufferedReader, offset: int, first: int, count: int, channels: slice, n_used: int) -> Samples:
        """Read (time, polarisation, channel), for the first `n_used` polarisations of data that begin at `offset`."""
        wanted = self.order[channels]
        values = np.empty((count, n_used, len(wanted)), np.float32)
        if len(wanted):
            low, high = int(wanted.min()), int(wanted.max()) + 1
            step = max(1, 8 * _READ_BYTES // self.spectrum_bits)
            picks = _as_slice(wanted - low)
            for done in range(0, count, step):
                block = self._read_range(file, offset, first + done, min(step, count - done), low, high, n_used)
                with np.errstate(invalid="ignore"):
                    values[done : done + step] = block[:, :, picks]
        return values

    def read_bytes(
        self, file: BufferedReader, offset: int, first: int, count: int, channels: slice
    ) -> NDArray[np.uint8]:
        """Read (time, channel) without making floats. The result may be some columns of a wider array."""
        wanted = self.order[channels]
        size = self.spectrum_bits // 8
        per_byte = 8 // self.bits
        low, high = int(wanted.min()), int(wanted.max()) + 1
        values = read_array(file, offset + first * size, count * size, "u1").view(np.uint8).reshape(count, size)
        values = values[:, low // per_byte : -(-high // per_byte)]
        if per_byte > 1:
            # Each byte's samples are looked up as one wide integer.
            table = _byte_table(self.bits, self.low_bits_first, signed=False).astype(np.uint8).view(f"u{per_byte}")
            values = table[:, 0].take(values).view(np.uint8)
        values = values[:, low % per_byte :][:, : high - low][:, _as_slice(wanted - low)]
        return values if values.strides[1] == 1 else np.ascontiguousarray(values)

    def _read_range(
        self, file: BufferedReader, offset: int, first: int, count: int, low: int, high: int, n_used: int
    ) -> NDArray[np.generic]:
        """Read the channels from `low` up to `high`, counted and ordered as the file has them."""
        shape = count, self.n_polarisations, len(self.order)
        size = count * self.n_polarisations * len(self.order)
        skipped, spare_bits = divmod(first * self.spectrum_bits, 8)
        if self.bits >= 8:
            return read_array(file, offset + skipped, size, self.dtype).reshape(shape)[:, :n_used, low:high]
        per_byte = 8 // self.bits
        spare = spare_bits // self.bits
        packed = read_array(file, offset + skipped, -(-(spare + size) // per_byte), "u1").view(np.uint8)
        table = _byte_table(self.bits, self.low_bits_first, signed=self.dtype == "i1")
        if len(self.order) % per_byte:
            # Spectra begin in the middle of bytes, so all is unpacked before it is cut into spectra.
            return table.take(packed, axis=0).ravel()[spare : spare + size].reshape(shape)[:, :n_used, low:high]
        # Spectra begin on a byte, so the channels that are not wanted need not be unpacked.
        packed = packed.reshape(*shape[:2], -1)[:, :n_used, low // per_byte : -(-high // per_byte)]
        return table.take(packed, axis=0).reshape(count, n_used, -1)[:, :, low % per_byte :][:, :, : high - low]


@dataclass(frozen=True, eq=False)
class PackedFile(RawFile):
    """A file of bare samples, whose header may be wrong about how they are to be read."""

    data_path: Path  # the header's path, unless the header is kept in a file of its own
    packing: Packing
    n_summed: int  # the leading polarisations that add up to total intensity

    @property
    def bits(self) -> int:
        return self.packing.bits

    @abstractmethod
    def stored(self, first: int, count: int) -> Samples:
        """Read up to `count` spectra of the first polarisation from near `first`, with no scale or offset applied."""


def _as_slice(picks: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Turn consecutive indices into a slice, which is many times faster to index with."""
    steps = picks[1:] - picks[:-1]
    for step in (1, -1):
        if (steps == step).all():
            return slice(None, None, step)
    return picks


@functools.cache
def _byte_table(bits: int, low_bits_first: bool, signed: bool) -> Samples:
    """Tabulate the samples that each of the 256 values of a byte stands for."""
    shifts = np.arange(0, 8, bits)[:: 1 if low_bits_first else -1]
    table = (np.arange(256)[:, None] >> shifts) % 2**bits
    if signed:
        table[table >= 2 ** (bits - 1)] -= 2**bits
    return np.asarray(table, np.float32)
