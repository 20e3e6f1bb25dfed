"""Bursts of known S/N, added to raw spectra as they are read."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sps.base.spectra import Header, Samples, Spectra
from sps.base.tables import Array, Floats, Record, Table
from sps.detect.channels import median_of
from sps.physics import DISPERSION_CONSTANT, dispersion_delay
from sps.simulate.tiles import FWHM

# `time` is the peak's before scattering, at the top channel. `width` is the Gaussian's own FWHM, `scattering` the
# tail's 1/e time in the middle of the band, and `seen_width` what both come to with the smearing and the sampling.
# `freq_low` and `freq_high` are the centres of the outermost channels that are lit.
BURST = np.dtype(
    [(name, "f8") for name in ("time", "dm", "width", "snr", "band_share", "scattering")]
    + [(name, "f8") for name in ("seen_width", "freq_low", "freq_high")]
)

_SCATTERING_INDEX = -4.0
_SIGMAS, _TAILS = 5.0, 10.0  # at which a profile is cut off
_ALIKE = 0.01  # channels within this share of their frequency have one profile
_GRID = 2048  # points in a profile
_RESOLVED = 200  # samples, beyond which it does not matter where in one a profile begins
_PIECES, _PIECE, _BLOCK = 4, 512, 128  # noise is measured in pieces of so many spectra, block by block


class _Profile(NamedTuple):
    """A burst in some adjacent channels. Times are in samples."""

    channels: Array
    starts: Floats  # in each channel
    times: Floats  # from the start
    arrived: Floats  # the share of the fluence by then

    def sampled(self, starts: Floats, first: Array, count: int) -> Floats:
        """By channel, the share of the fluence in each of `count` samples from that channel's `first`."""
        edges = (first - starts)[:, None] + np.arange(count + 1)
        return np.diff(np.interp(edges, self.times, self.arrived))


class Injection:
    """Adds bursts to the spectra of one observation. It is an `Injector`, and can be sent to another process.

    A burst is equally bright in all its channels, in units of each one's noise. Its `snr` is the root of the sum of
    its squared samples in those units, which is what a perfect matched filter finds. Channels without noise, which
    are dead or masked, get nothing and do not count.
    """

    def __init__(self, spectra: Spectra, bursts: Table) -> None:
        self.header, self.bursts = spectra.header, bursts
        self.fluences = np.zeros((len(bursts), self.header.n_channels), np.float32)  # in the data's own units
        self.spans = np.zeros((len(bursts), 2))  # in samples
        for row, burst in enumerate(bursts):
            profiles = _profiles(self.header, burst.item())
            first = min(profile.starts[0] for profile in profiles)
            last = max(profile.starts[-1] + profile.times[-1] for profile in profiles)
            self.spans[row] = first, last
            sigma = measure_noise(spectra, first, last)
            power = sum(_power(profile)[sigma[profile.channels] > 0].sum() for profile in profiles)
            if power:
                for profile in profiles:
                    self.fluences[row, profile.channels] = sigma[profile.channels] * burst["snr"] / math.sqrt(power)

    def __call__(self, first: int, spectra: Samples) -> None:
        """Add the bursts to (time, channel) spectra that begin at sample `first`."""
        stop = first + len(spectra)
        for row in np.flatnonzero((self.spans[:, 0] < stop) & (self.spans[:, 1] > first)):
            for profile in _profiles(self.header, self.bursts[row].item()):
                here = (profile.starts < stop) & (profile.starts + profile.times[-1] > first)
                if here.any():
                    lit, starts = profile.channels[here], profile.starts[here]
                    count = min(math.ceil(profile.times[-1]) + 1, len(spectra))
                    begin = np.floor(starts).clip(first, stop - count).astype(np.int64)
                    signal = profile.sampled(starts, begin, count) * self.fluences[row, lit, None]
                    spectra[begin[:, None] - first + np.arange(count), lit[:, None]] += signal


def measure_noise(spectra: Spectra, first: float, last: float) -> Floats:
    """Each channel's standard deviation around some samples, whatever its baseline does; 0 if it has no noise."""
    n_samples = spectra.header.n_samples
    block = min(_BLOCK, n_samples)
    length = min(_PIECE, n_samples) // block * block
    starts = np.linspace(first - _PIECES * length / 2, last + (_PIECES / 2 - 1) * length, _PIECES)
    pieces = [spectra.read(start, length) for start in np.unique(starts.clip(0, n_samples - length).astype(int))]
    variances = np.concatenate(pieces).reshape(-1, block, spectra.header.n_channels).var(axis=1, dtype=np.float64)
    # The median passes over interference. For normal noise it lies a little under the mean.
    median = median_of(np.where(variances > 0, variances, np.nan))
    median[(variances > 0).mean(axis=0) < 0.2] = 0  # a dead channel's glitches are not its noise
    return np.asarray(np.nan_to_num(np.sqrt(median * block / (block - 5 / 3))))


def seen_widths(header: Header, bursts: Table) -> Floats:
    """Roughly how wide bursts are in the data, in the middle of the channels that they light."""
    smear, tail = _broadening(header, bursts, (bursts["freq_low"] + bursts["freq_high"]) / 2)
    return np.asarray(np.sqrt(bursts["width"] ** 2 + smear**2 + (1.5 * tail) ** 2 + header.sample_time**2))


def _broadening(header: Header, bursts: Table | Record, frequency: Floats | float) -> tuple[Floats, Floats]:
    """The sweep within a channel, and the scattering time, in seconds."""
    smear = 2 * DISPERSION_CONSTANT * bursts["dm"] * header.channel_width / frequency**3
    tail = bursts["scattering"] * (2 * frequency / (header.band.low + header.band.high)) ** _SCATTERING_INDEX
    return np.asarray(smear), np.asarray(tail)


@lru_cache(maxsize=32)
def _profiles(header: Header, values: tuple[float, ...]) -> tuple[_Profile, ...]:
    burst = np.array([values], BURST)[0]
    frequencies = header.frequencies
    arrivals = (burst["time"] + dispersion_delay(burst["dm"], frequencies, header.band.high)) / header.sample_time
    profiles = []
    for channels in _alike(frequencies, burst["freq_low"], burst["freq_high"]):
        smear, tail = (float(time) for time in _broadening(header, burst, frequencies[channels].mean()))
        lead = _SIGMAS * burst["width"] / FWHM + smear / 2
        length = 2 * lead + _TAILS * tail
        # A Gaussian, a boxcar and an exponential, convolved by multiplying their transforms. No Gaussian is
        # narrower than the grid, or it would ring.
        sigma = max(burst["width"] / FWHM, length / _GRID)
        lead, length = lead + _SIGMAS * length / _GRID, length * (1 + 2 * _SIGMAS / _GRID)
        turns = np.fft.rfftfreq(_GRID, length / _GRID)
        transform = np.exp(-2 * (np.pi * sigma * turns) ** 2 - 2j * np.pi * turns * (lead - length / _GRID / 2))
        transform *= np.sinc(smear * turns) / (1 + 2j * np.pi * tail * turns)
        arrived = np.concatenate([[0], np.fft.irfft(transform).clip(0).cumsum()])
        times = np.linspace(0, length / header.sample_time, _GRID + 1)
        starts = arrivals[channels] - lead / header.sample_time
        profiles.append(_Profile(channels, starts, times, arrived / arrived[-1]))
    return tuple(profiles)


def _alike(frequencies: Floats, low: float, high: float) -> Iterator[Array]:
    lit = np.flatnonzero((frequencies >= low) & (frequencies <= high))
    group = (np.log(high / frequencies[lit]) / (2 * _ALIKE)).astype(int)
    yield from np.split(lit, np.flatnonzero(np.diff(group)) + 1)


def _power(profile: _Profile) -> Floats:
    """By channel, the sum of the squared samples of a unit of fluence."""
    count = math.ceil(profile.times[-1]) + 1
    is_resolved = np.ptp(np.interp([0.25, 0.75], profile.arrived, profile.times)) > _RESOLVED
    starts = profile.starts[:1] if is_resolved else profile.starts
    power = np.square(profile.sampled(starts, np.floor(starts), count)).sum(axis=1)
    return np.broadcast_to(power, profile.starts.shape)
