"""Spectra as filterbank and PSRFITS files store them: [time][polarisation][channel], in 1 to 32 bits."""

import functools
import os
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader, IOBase
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sps._core import _unpack
from sps.base.spectra import MAX_CHANNELS, RawFile, Samples, blank
from sps.errors import InputError, cause_of
from sps.io.raw import mapped

_DEPTHS = (1, 2, 4, 8, 16, 32)  # bits in a sample
_MAX_POLARISATIONS = 8  # a limit on size
_DITHER_STARTS = 4096  # a size: each spectrum takes its dither from one of so many places in a table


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
    """Read values at a byte offset."""
    values = np.empty(count, dtype)
    file.seek(offset)
    if file.readinto(values.view("u1").data) < values.nbytes:
        raise InputError(file.name, mapped.TOO_SHORT)
    return values


def check_shape(path: Path, n_channels: int, n_polarisations: int, bits: int) -> None:
    """Refuse spectra of a size or depth that cannot be read."""
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise InputError(path, f"it claims {n_channels} channels; 1 to {MAX_CHANNELS} can be read")
    if not 1 <= n_polarisations <= _MAX_POLARISATIONS:
        raise InputError(path, f"it claims {n_polarisations} polarisations; 1 to {_MAX_POLARISATIONS} can be read")
    if bits not in _DEPTHS:
        raise InputError(path, f"it claims {bits} bits a sample; 1, 2, 4, 8, 16 and 32 can be read")


class Factors(NamedTuple):
    """What turns stored samples into total intensity."""

    values: Samples  # by channel: a row of scales for each summed polarisation, then the offsets, NaN where dead
    is_exact: bool  # total intensity is the plain sum of the stored samples, and fits in a byte


class Run(NamedTuple):
    """Spectra that follow one another in a file, and have the same factors."""

    start: int  # the file's sample at which they begin
    length: int
    bit: int  # how far into the file they begin
    factors: Factors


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
    def sign(self) -> int:
        """The value of a sample's sign bit, or 0 if it has none."""
        return 1 << (self.bits - 1) if "i" in self.dtype else 0

    def holds_bytes(self, n_summed: int) -> bool:
        """Tell if the sum of so many stored samples always fits in a byte."""
        return self.dtype == "u1" and n_summed << self.bits <= 256

    def unscaled(self, n_summed: int) -> Factors:
        """Return the factors that only add up the leading polarisations."""
        return Factors(_ones_and_zeros(n_summed, len(self.order)), self.holds_bytes(n_summed))


@dataclass(frozen=True, eq=False)
class PackedFile(RawFile):
    """A file of bare samples, whose header may be wrong about how they are to be read."""

    data_path: Path  # the header's path, unless the header is kept in a file of its own
    packing: Packing
    n_summed: int  # the leading polarisations that add up to total intensity

    @property
    def bits(self) -> int:
        return self.packing.bits

    @property
    @abstractmethod
    def opener(self) -> mapped.Opener:
        """The function that opens `data_path`."""

    @abstractmethod
    def runs(self, first: int, count: int) -> list[Run]:
        """List the runs that hold some spectra inside the file. They leave out any that the recorder dropped."""

    @abstractmethod
    def stored(self, first: int, count: int) -> Samples:
        """Read up to `count` spectra of the first polarisation from near `first`, with no scale or offset applied."""

    def read_inside(self, first: int, count: int, channels: slice) -> Samples:
        runs = self.runs(first, count)
        if sum(run.length for run in runs) < count:
            values = blank(self.header, count, channels)
        else:
            values = np.empty((count, len(self.packing.order[channels])), np.float32)
        for run in runs:
            self.unpack(run, channels, run.factors.values[:, channels], values[run.start - first :][: run.length])
        return values

    def read_stored(self, bit: int, count: int, channels: slice, polarisation: int = 0) -> Samples:
        """Read one polarisation of the spectra that begin so far into the file, with no scale or offset applied."""
        packing = self.packing
        run = Run(0, count, bit + polarisation * len(packing.order) * packing.bits, packing.unscaled(1))
        values = np.empty((count, len(packing.order[channels])), np.float32)
        self.unpack(run, channels, run.factors.values[:, channels], values)
        return values

    def unpack(self, run: Run, channels: slice, factors: Samples | None, out: Samples | NDArray[np.uint8]) -> None:
        """Fill (time, channel) from a run, by some factors for those channels. Without them, bytes are only copied."""
        packing = self.packing
        picks = np.ascontiguousarray(packing.order[channels])
        if factors is not None:
            factors = np.ascontiguousarray(factors)
        n_used = 1 if factors is None else len(factors) - 1
        step = 8 * (mapped.STEP - 1) // packing.spectrum_bits
        for done in range(0, run.length if len(picks) else 0, step):
            part = out[done : done + step]
            offset, spare = divmod(run.bit + done * packing.spectrum_bits, 8)
            n_bits = spare + (len(part) - 1) * packing.spectrum_bits + n_used * len(packing.order) * packing.bits
            source = mapped.window(self.data_path, self.opener, offset, -(-n_bits // 8))
            if packing.bits > 8 and factors is not None:
                is_whole = _unpack_wide(packing, source, picks, factors, part)
            else:
                n_channels, table = len(packing.order), _byte_table(packing.bits, packing.low_bits_first)
                layout = spare // packing.bits, n_channels * packing.n_polarisations, n_channels, picks, table
                dither = _dither(n_channels)
                is_whole = _unpack.unpack(source, *layout, packing.sign, factors, dither, run.start + done, part)
            if not is_whole:
                raise InputError(self.data_path, f"{mapped.TOO_SHORT}, or its disk has failed")


def _unpack_wide(
    packing: Packing, source: memoryview, picks: NDArray[np.intp], factors: Samples, out: Samples | NDArray[np.uint8]
) -> bool:
    """Do as the kernel does, for samples of 16 or 32 bits. It only copies their bytes."""
    size, low = packing.bits // 8, int(picks.min())
    wanted = np.arange(low * size, (int(picks.max()) + 1) * size)
    copied = np.empty((len(out), len(wanted)), np.uint8)
    for polarisation, scales in enumerate(factors[:-1]):
        layout = polarisation * len(packing.order) * size, packing.spectrum_bits // 8, 0, wanted, _byte_table(8, True)
        if not _unpack.unpack(source, *layout, 0, None, None, 0, copied):
            return False
        stored = copied.view(packing.dtype)[:, _as_slice(picks - low)]
        with np.errstate(over="ignore", invalid="ignore"):
            if polarisation:
                np.add(out, np.multiply(stored, scales, dtype=np.float32), out=out)
            else:
                np.multiply(stored, scales, out=out, dtype=np.float32)
                np.add(out, factors[-1], out=out)
    return True


def _as_slice(picks: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Turn consecutive indices into a slice, which is many times faster to index with."""
    steps = picks[1:] - picks[:-1]
    for step in (1, -1):
        if (steps == step).all():
            return slice(None, None, step)
    return picks


@functools.cache
def _byte_table(bits: int, low_bits_first: bool) -> NDArray[np.uint8]:
    """Tabulate the samples that each of the 256 values of a byte stands for."""
    shifts = np.arange(0, 8, bits)[:: 1 if low_bits_first else -1]
    return np.asarray((np.arange(256)[:, None] >> shifts) % 2**bits, np.uint8)


@functools.lru_cache(8)
def _ones_and_zeros(n_summed: int, n_channels: int) -> Samples:
    return np.vstack([np.ones((n_summed, n_channels), np.float32), np.zeros(n_channels, np.float32)])


@functools.lru_cache(8)
def _dither(n_channels: int) -> Samples:
    """Make the numbers that are added before rounding down. They stay clear of 0 and 1, so whole values are kept."""
    steps = np.random.default_rng(0).integers(256, size=n_channels + _DITHER_STARTS)
    return np.asarray((steps + 0.5) / 256, np.float32)
