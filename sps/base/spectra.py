"""The interface behind which every kind of raw data is read."""

import math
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

MAX_CHANNELS = 1 << 17
ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Header:
    """What raw data say of themselves. Sample i covers the time from i to i + 1 times `sample_time`."""

    path: Path
    frequencies: Floats  # channel centres, highest first
    sample_time: float
    n_samples: int
    start: float | None = None  # MJD, UTC
    position: Position | None = None
    telescope: str = ""
    target: str = ""
    row_length: int | None = None  # spectra in a PSRFITS row
    ascending: bool = False  # the file's own first channel is its lowest
    coherent_dm: float = 0.0  # the DM whose smearing the recorder removed within each channel
    reference_dm: float = 0.0  # the DM whose delays the recorder removed between the channels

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
        """The mean spacing of the channels."""
        return (self.band.high - self.band.low) / max(self.n_channels - 1, 1)

    @property
    def duration(self) -> float:
        return self.n_samples * self.sample_time

    def seconds_to(self, mjd: float | None) -> float:
        """The time of an MJD from the start of the data; zero if either is unknown."""
        return 0.0 if mjd is None or self.start is None else (mjd - self.start) * SECONDS_PER_DAY

    def has_setup_of(self, other: "Header") -> bool:
        """Whether both have the same channels and sample time, to the precision of a 32-bit float."""
        return (
            self.n_channels == other.n_channels
            and math.isclose(self.sample_time, other.sample_time, rel_tol=1e-6)
            and np.allclose(self.frequencies, other.frequencies, rtol=1e-6, atol=0)
        )


class Spectra(Protocol):
    """Total intensity against time and frequency. Holds no open file, so it can be sent to another process."""

    @property
    def header(self) -> Header: ...

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        """A new (count, channel) array, highest frequency first: NaN outside the data, in gaps and where masked."""


class Bytes(NamedTuple):
    """Samples of up to 8 bits, as a file holds them."""

    values: NDArray[np.uint8]  # (time, channel), highest frequency first; perhaps some columns of a wider array
    masked: NDArray[np.bool_]  # the channels whose values do not count


def bytes_of(spectra: Spectra, first: int, count: int, channels: slice = ALL) -> Bytes | None:
    """What `read` gives, several times faster; or None unless the spectra have a `read_bytes` that can hold it."""
    return spectra.read_bytes(first, count, channels) if hasattr(spectra, "read_bytes") else None


def blank(header: Header, count: int, channels: slice) -> Samples:
    """Make a (count, channel) array of NaN, to be filled with data."""
    return np.full((count, len(header.frequencies[channels])), np.nan, np.float32)


def plausible_mjd(mjd: float | None) -> float | None:
    """Return an MJD if it can be a real date. Writers that know none put 0, or nothing."""
    return mjd if mjd is not None and 15_000 < mjd < 100_000 else None


def plausible_dm(dm: float | None) -> float:
    """Return a header's DM, or 0 where it cannot be one. Writers that know none put 0, -1 or nothing."""
    return dm if dm is not None and 0 < dm < 100_000 else 0.0
