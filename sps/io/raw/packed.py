"""A short cut for the search: samples of up to 8 bits, as bytes, without turning them into floats."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import ALL, Header, Samples
from sps.io.raw.filterbank import Filterbank
from sps.io.raw.observation import Observation
from sps.io.raw.packing import opened, read_array


@dataclass(frozen=True)
class Packed:
    """The `Spectra` of an observation, which can also be read as bytes where that loses nothing."""

    observation: Observation

    @property
    def header(self) -> Header:
        return self.observation.header

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        return self.observation.read(first, count, channels)

    def read_bytes(self, first: int, count: int) -> NDArray[np.uint8] | None:
        """What `read` gives, with zeros in masked channels; or None if bytes cannot hold these spectra."""
        end = first + count
        parts = [
            part for part in self.observation.parts if part[0] < end and first < part[0] + part[1].header.n_samples
        ]
        if len(parts) != 1:
            return None
        start, file = parts[0]
        if not isinstance(file, Filterbank) or first < start or end > start + file.header.n_samples:
            return None
        masked = self._masked(first, end)
        values = None if masked is None else _unpacked(file, first - start, count)
        if values is None or masked is None:
            return None
        if self.observation.ignored is not None:
            masked = masked | self.observation.ignored
        if masked.any():
            values *= ~masked
        return values[:, ::-1].copy() if self.observation.is_flipped else values

    def _masked(self, first: int, end: int) -> NDArray[np.bool_] | None:
        """The channels that are masked from one sample to another, or None if they change."""
        mask = self.observation.mask
        if mask is None:
            return np.zeros(self.header.n_channels, bool)
        offset = round(self.header.seconds_to(mask.start) / self.header.sample_time)
        if first < offset:
            return None
        low, high = (min((at - offset) // mask.interval_length, len(mask.cells) - 1) for at in (first, end - 1))
        return mask.cells[low] if (mask.cells[low : high + 1] == mask.cells[low]).all() else None


def _unpacked(file: Filterbank, first: int, count: int) -> NDArray[np.uint8] | None:
    packing = file.packing
    if packing.bits > 8 or packing.dtype != "u1" or packing.n_polarisations > 1 or packing.spectrum_bits % 8:
        return None
    size = packing.spectrum_bits // 8
    with opened(file.header.path) as stream:
        values = read_array(stream, file.data_offset + first * size, count * size, "u1").view(np.uint8)
    if packing.bits < 8:
        # Each byte's samples are looked up as one wide integer.
        shifts = np.arange(0, 8, packing.bits)[:: 1 if packing.low_bits_first else -1]
        samples = (np.arange(256)[:, None] >> shifts) % 2**packing.bits
        values = samples.astype(np.uint8).view(f"u{8 // packing.bits}")[:, 0].take(values).view(np.uint8)
    values = values.reshape(count, -1)
    steps = np.diff(packing.order)
    if (steps == 1).all():
        return values
    return np.ascontiguousarray(values[:, ::-1] if (steps == -1).all() else values[:, packing.order])
