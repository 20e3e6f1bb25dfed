"""The interface behind which every kind of raw data is read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sps.base.sky import Position
from sps.base.tables import Floats
from sps.errors import InputError
from sps.physics import SECONDS_PER_DAY, Band

Samples: TypeAlias = NDArray[np.float32]

MAX_CHANNELS = 1 << 17  # a limit on size, which keeps a damaged header from filling the memory
ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Header:
    """The channels, times and pointing of raw data. Sample i covers the time from i to i + 1 times `sample_time`."""

    path: Path
    frequencies: Floats  # channel centres in MHz, highest first
    sample_time: float  # seconds
    n_samples: int
    start: float | None = None  # MJD; UTC at the telescope, unless the data are barycentred
    position: Position | None = None
    telescope: str = ""
    target: str = ""
    row_length: int | None = None  # spectra in a PSRFITS row
    ascending: bool = False  # the file stores its lowest channel first
    coherent_dm: float = 0.0  # the DM whose smearing the recorder removed within each channel
    reference_dm: float = 0.0  # the DM whose delays the recorder removed between the channels
    barycentred: bool = False  # `start` and the samples keep the time of the Solar System's barycentre
    site: str = ""  # where the telescope stands, written as for the setting `site`
    beam_diameter: float | None = None  # degrees
    incoherent: bool = False  # the beam is the sum of the powers of an array's stations

    def __post_init__(self) -> None:
        # The limits are far outside radio astronomy. They keep a damaged header from overflowing the delays.
        if not np.all((self.frequencies >= 1) & (self.frequencies <= 1e7)):
            raise InputError(self.path, "its channel frequencies are not all between 1 MHz and 10 THz")
        if np.any(self.frequencies[1:] >= self.frequencies[:-1]):
            raise InputError(self.path, "two of its channels have the same frequency")
        if not 1e-10 <= self.sample_time <= 1e4:
            raise InputError(self.path, f"its sample time is {self.sample_time:g} s")
        if self.n_samples < 1:
            raise InputError(self.path, "it ends before its first whole spectrum")

    @property
    def n_channels(self) -> int:
        return len(self.frequencies)

    @property
    def band(self) -> Band:
        return Band(float(self.frequencies[-1]), float(self.frequencies[0]))

    @property
    def channel_width(self) -> float:
        """The mean spacing of the channels in MHz, without any gaps, such as LOFAR leaves between chosen subbands."""
        steps = -np.diff(self.frequencies)
        return float(steps[steps < 1.5 * np.median(steps)].mean()) if len(steps) else 0.0

    @property
    def duration(self) -> float:
        return self.n_samples * self.sample_time

    def seconds_to(self, mjd: float | None) -> float:
        """Return the seconds from the start of the data to an MJD, or zero if either is unknown."""
        return 0.0 if mjd is None or self.start is None else (mjd - self.start) * SECONDS_PER_DAY

    def has_setup_of(self, other: "Header") -> bool:
        """Tell if both have the same channels and sample time, to the precision of a 32-bit float."""
        return (
            self.n_channels == other.n_channels
            and math.isclose(self.sample_time, other.sample_time, rel_tol=1e-6)
            and np.allclose(self.frequencies, other.frequencies, rtol=1e-6, atol=0)
        )


class RawData(Protocol):
    """Total intensity against time and frequency. It holds no open file, so it can be sent to another process."""

    @property
    def header(self) -> Header: ...

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        """Return a new (count, channel) array, highest frequency first. Missing and masked samples are NaN."""


@dataclass(frozen=True, eq=False)
class RawFile(ABC):
    """The `RawData` of one file. Each format has a subclass, which needs to give only `read_inside`."""

    header: Header

    @abstractmethod
    def read_inside(self, first: int, count: int, channels: slice) -> Samples:
        """Do as `read` does, for one or more spectra that all lie inside the file."""

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        """Return a new (count, channel) array, highest frequency first, with NaN outside the file."""
        begin, end = max(first, 0), min(first + count, self.header.n_samples)
        if begin >= end:
            return blank(self.header, count, channels)
        values = self.read_inside(begin, end - begin, channels)
        if len(values) < count:
            return np.pad(values, ((begin - first, first + count - end), (0, 0)), constant_values=np.nan)
        return values

    def bytes_inside(self, first: int, count: int, channels: slice) -> NDArray[np.uint8] | None:
        """Do as `read_inside` does without making floats, if the samples are bare bytes that need no unpacking."""
        return None

    @property
    def bits(self) -> int:
        """The depth of a stored sample."""
        return 32

    @property
    def files(self) -> tuple["RawFile", ...]:
        """The files that these data lie in. There are several where the band is split."""
        return (self,)

    def with_each_file(self, change: Callable[["RawFile"], "RawFile"]) -> "RawFile":
        """Return these data with a change made to each of `files`."""
        return change(self)


class Bytes(NamedTuple):
    """Samples of up to 8 bits, as a file holds them."""

    values: NDArray[np.uint8]  # (time, channel), highest frequency first; it may be some columns of a wider array
    masked: NDArray[np.bool_]  # the channels whose values do not count


class ScaledBytes(NamedTuple):
    """Samples as bytes on a scale of each channel's own. A sample is value x scale + offset."""

    values: NDArray[np.uint8]  # (time, channel), highest frequency first
    scales: Samples  # by channel; they are positive
    offsets: Samples
    masked: NDArray[np.bool_]  # (cell, channel); the cells that hold any sample that does not count


def bytes_of(spectra: RawData, first: int, count: int, channels: slice = ALL) -> Bytes | None:
    """Read samples as bytes, which is several times faster than as floats. Returns None where that cannot be done."""
    return spectra.read_bytes(first, count, channels) if hasattr(spectra, "read_bytes") else None


def scaled_bytes_of(spectra: RawData, first: int, count: int, cell: int) -> ScaledBytes | None:
    """Read the whole band as bytes, with masks in cells of so many samples. Returns None where that cannot be done.

    What `bytes_of` can read comes as it is. Other samples of up to 8 bits, such as scaled ones and the sums of two
    polarisations, are rounded without bias or clipping. That adds at most a quarter of a squared step to the variance.
    """
    return spectra.read_scaled_bytes(first, count, cell) if hasattr(spectra, "read_scaled_bytes") else None


def blank(header: Header, count: int, channels: slice) -> Samples:
    """Make a (count, channel) array of NaN, to be filled with data."""
    return np.full((count, len(header.frequencies[channels])), np.nan, np.float32)


def plausible_mjd(mjd: float | None) -> float | None:
    """Return an MJD if it can be a real date. Writers that know none put 0, or nothing."""
    return mjd if mjd is not None and 15_000 < mjd < 100_000 else None


def plausible_dm(dm: float | None) -> float:
    """Return a header's DM, or 0 where it cannot be one. Writers that know none put 0, -1 or nothing."""
    return dm if dm is not None and 0 < dm < 100_000 else 0.0
