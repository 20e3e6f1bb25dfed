"""Random receivers from 30 MHz to 8 GHz, and what their digitisers make of the power."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sps.base.spectra import Header, Samples
from sps.base.tables import Array, Floats, Mask
from sps.physics import Band
from sps.simulate.draws import Rng, log_uniform, pick

# Channels and spectra. Each file has a few million samples, so that it is made and searched in about a second.
_SIZES = {(32, 32768): 1, (64, 32768): 2, (96, 32768): 2, (192, 20480): 3, (336, 12288): 3, (768, 8192): 1}
# By the number of bits: the share of a faint signal's S/N that survives digitising, and the most sigma in one sample.
_EFFICIENCY = {1: 0.80, 2: 0.94, 4: 0.99, 8: 1.0, 32: 1.0}
_HEADROOM = {1: 1.0, 2: 1.5, 4: 3.0, 8: 20.0, 32: 1e6}


class Receiver(NamedTuple):
    """A band and its sampling."""

    header: Header
    bits: int
    highest_dm: float  # of the sources that it looks for
    blanked: Mask  # the channels that the backend sets to zero
    loud: Mask  # the channels that transmitters fill all the time

    @property
    def level(self) -> float:
        """The system's own power in units of one sample's noise, by the radiometer equation."""
        return math.sqrt(2e6 * self.header.channel_width * self.header.sample_time)

    @property
    def efficiency(self) -> float:
        return _EFFICIENCY[self.bits]

    def response(self, power: Floats) -> Floats:
        """About how many sigma of the digitised data a signal of so many sigma comes to."""
        return np.asarray(_HEADROOM[self.bits] * np.tanh(self.efficiency * power / _HEADROOM[self.bits]))


def random_receiver(rng: Rng, path: Path) -> Receiver:
    """Draw a band, the DMs that are seen in it, and samples so long that their sweeps fit well in a small file."""
    ratio = log_uniform(rng, 2.2, 6) if rng.random() < 0.12 else log_uniform(rng, 1.15, 2.2)
    low = log_uniform(rng, 30, 8000 / ratio) if rng.random() < 0.65 else log_uniform(rng, 700, 1300)
    band = Band(low, low * ratio)
    n_channels, n_samples = pick(rng, _SIZES)
    highest_dm = min(20 * (low / 30) ** 1.3, 3000) * log_uniform(rng, 0.15, 1)
    is_slow = rng.random() < 0.15  # as images are, in which a sweep takes only a few samples
    sweep_samples = log_uniform(rng, 15, 150) if is_slow else log_uniform(rng, 200, 1500)
    sample_time = round(float(np.clip(highest_dm * band.sweep / sweep_samples, 4e-5, 0.5)), 6)
    highest_dm = min(sweep_samples * sample_time / band.sweep, 4000)
    header = Header(path, np.linspace(band.high, band.low, n_channels), sample_time, n_samples)
    bits = pick(rng, {8: 1, 32: 3} if is_slow else {1: 1, 2: 2, 4: 0.5, 8: 6, 32: 1})
    return Receiver(header, bits, highest_dm, _some_bands(rng, n_channels, 0.25), _some_bands(rng, n_channels, 0.45))


def _some_bands(rng: Rng, n_channels: int, chance: float) -> Mask:
    """With this chance, mark a few runs of channels."""
    marked = np.zeros(n_channels, bool)
    for _ in range(rng.integers(1, 7) if rng.random() < chance else 0):
        first = rng.integers(n_channels)
        marked[first : first + math.ceil(n_channels * log_uniform(rng, 0.005, 0.09))] = True
    return marked


def digitised(power: Samples, receiver: Receiver, rng: Rng) -> Array:
    """Turn power, by channel and time and in sigma, into the numbers of a file, by time and channel.

    Minus infinity stands for lost data, which read zero, and plus infinity for a saturated receiver. `power` is spoilt.
    """
    power[receiver.blanked] = -np.inf
    if receiver.bits < 8:
        # So few levels are set from each channel's own first samples, which takes the bandpass out.
        start = np.nan_to_num(power[:, :4096:2], posinf=0, neginf=0)
        power -= start.mean(axis=1, keepdims=True)
        power *= {1: 1, 2: 1, 4: 2.5}[receiver.bits] / np.maximum(start.std(axis=1, keepdims=True), 0.5)
        power += 2 ** (receiver.bits - 1)
    else:
        place = np.linspace(0.01, 0.99, len(power), dtype=np.float32)[:, None]
        bandpass = np.sin(np.pi * place) ** rng.uniform(0, 0.4) * np.exp(-rng.uniform(0, 0.5) * place)
        bandpass *= 1 + 0.08 * np.sin(rng.uniform(10, 60) * place)
        levels_per_sigma = log_uniform(rng, 4, 16)
        power += max(receiver.level, 6) if receiver.bits == 32 else rng.uniform(90, 140) / levels_per_sigma
        power *= levels_per_sigma * bandpass
    if receiver.bits == 32:
        return np.ascontiguousarray(np.nan_to_num(power, posinf=32 * (receiver.level + 30), neginf=0).T)
    return np.ascontiguousarray(power.clip(0, 2**receiver.bits - 1).astype(np.uint8).T)
