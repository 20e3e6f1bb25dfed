"""Spectra as filterbank and PSRFITS files store them: [time][polarisation][channel], in 1 to 32 bits."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import MAX_CHANNELS, Samples
from sps.errors import InputError, cause_of

DEPTHS = (1, 2, 4, 8, 16, 32)
MAX_POLARISATIONS = 8
_READ_BYTES = 1 << 22


@contextmanager
def opened(path: Path) -> Iterator[BufferedReader]:
    """Open a file for reading; whatever the system refuses becomes an InputError."""
    try:
        # Opening a pipe would wait for ever.
        if path.exists() and not path.is_file():
            raise InputError(path, "not a regular file")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(path, cause_of(error)) from None


def read_array(file: BufferedReader, offset: int, count: int, dtype: str) -> NDArray[np.generic]:
    """Read values at a byte offset. Mapped pages would count as memory, and kill the process if the file shrank."""
    values = np.empty(count, dtype)
    file.seek(offset)
    if file.readinto(values.view("u1").data) < values.nbytes:
        raise InputError(file.name, "it is shorter than its header says")
    return values


def check_shape(path: Path, n_channels: int, n_polarisations: int, bits: int) -> None:
    """Refuse spectra of a size or depth that cannot be read."""
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise InputError(path, f"it claims {n_channels} channels; 1 to {MAX_CHANNELS} can be read")
    if not 1 <= n_polarisations <= MAX_POLARISATIONS:
        raise InputError(path, f"it claims {n_polarisations} polarisations; 1 to {MAX_POLARISATIONS} can be read")
    if bits not in DEPTHS:
        raise InputError(path, f"it claims {bits} bits a sample; 1, 2, 4, 8, 16 and 32 can be read")


@dataclass(frozen=True, eq=False)
class Packing:
    """How a file lays out the samples of a spectrum."""

    order: NDArray[np.intp]  # the file's channels, from the highest frequency down
    n_polarisations: int
    bits: int
    dtype: str  # of a sample; below 8 bits, "u1" or "i1"
    low_bits_first: bool

    @property
    def spectrum_bits(self) -> int:
        return len(self.order) * self.n_polarisations * self.bits

    @property
    def fits_bytes(self) -> bool:
        """Whether `read_bytes` can read these spectra."""
        return self.dtype == "u1" and self.n_polarisations == 1 and self.spectrum_bits % 8 == 0

    def read(self, file: BufferedReader, offset: int, first: int, count: int, channels: slice, n_used: int) -> Samples:
        """(time, polarisation, channel), for the first `n_used` polarisations of the data that begin at `offset`."""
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
        """(time, channel), without turning the samples into floats. It may be some columns of a wider array."""
        wanted, size, per_byte = self.order[channels], self.spectrum_bits // 8, 8 // self.bits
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
            return table.take(packed, axis=0).ravel()[spare : spare + size].reshape(shape)[:, :n_used, low:high]
        # Spectra begin on a byte, so the channels that are not wanted need not be unpacked.
        packed = packed.reshape(*shape[:2], -1)[:, :n_used, low // per_byte : -(-high // per_byte)]
        return table.take(packed, axis=0).reshape(count, n_used, -1)[:, :, low % per_byte :][:, :, : high - low]


def _as_slice(picks: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Turn consecutive indices into a slice, which is many times faster to index with."""
    steps = picks[1:] - picks[:-1]
    for step in (1, -1):
        if (steps == step).all():
            return slice(None, None, step)
    return picks


@functools.cache
def _byte_table(bits: int, low_bits_first: bool, signed: bool) -> Samples:
    """The samples that each of the 256 bytes holds."""
    shifts = np.arange(0, 8, bits)[:: 1 if low_bits_first else -1]
    table = (np.arange(256)[:, None] >> shifts) % 2**bits
    if signed:
        table[table >= 2 ** (bits - 1)] -= 2**bits
    return np.asarray(table, np.float32)
