"""Bursts of known S/N, added to raw spectra as they are read."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sps.base.spectra import ALL, Header, RawData, Samples
from sps.base.tables import Array, Floats, Record, Table
from sps.detect.channels import median_of
from sps.physics import DISPERSION_CONSTANT, dispersion_delay
from sps.simulate.tiles import FWHM

# A burst is a Gaussian with an exponential tail. `time` is when its peak would reach the top channel without
# scattering. `width` is the Gaussian's intrinsic FWHM, and `scattering` is the tail's 1/e time in the middle of the
# band. `seen_width` is roughly what both come to after smearing and sampling. All these are in seconds.
# `freq_low` and `freq_high` are the centres of the outermost channels that are lit.
BURST = np.dtype(
    [(name, "f8") for name in ("time", "dm", "width", "snr", "band_share", "scattering")]
    + [(name, "f8") for name in ("seen_width", "freq_low", "freq_high")]
)

_SCATTERING_INDEX = -4.0  # A thin screen scatters for a time that goes as this power of the frequency.

# The rest are sizes, which trade time against the accuracy of a burst's shape and S/N.
_CUT_SIGMAS, _CUT_TAILS = 5.0, 10.0  # A profile ends after this many standard deviations, and scattering times.
_SAME_PROFILE = 0.01  # Channels within this share of one frequency are given one profile.
_PROFILE_POINTS = 2048
_RESOLVED_SAMPLES = 200  # A profile this wide has the same S/N wherever in a sample it begins.
_N_PIECES, _PIECE_SAMPLES, _BLOCK_SAMPLES = 4, 512, 128  # The noise is measured in pieces, each of several blocks.
_LEAST_LIVE = 0.2  # A channel that varies in a smaller share of the blocks is dead, and has only glitches.


class _Profile(NamedTuple):
    """The shape of a burst in some adjacent channels. Times are in samples."""

    channels: Array
    starts: Floats  # when the profile begins in each channel
    times: Floats  # counted from that start
    arrived: Floats  # the share of the fluence that has arrived by each of these times

    def sampled(self, starts: Floats, first: Array, count: int) -> Floats:
        """Return the share of the fluence by channel and sample, for `count` samples from each channel's `first`."""
        edges = (first - starts)[:, None] + np.arange(count + 1)
        return np.diff(np.interp(edges, self.times, self.arrived))


class Injection:
    """Adds bursts to the spectra of one observation. It is an `Injector`, and can be sent to another process.

    A burst is equally bright in all its channels, in units of each one's noise. Its `snr` is the root of the sum of
    its squared samples in those units, which is what a perfect matched filter finds. Channels without noise, which
    are dead or masked, get nothing and do not count.
    """

    def __init__(self, spectra: RawData, bursts: Table) -> None:
        self.header, self.bursts = spectra.header, bursts
        self.fluences = np.zeros((len(bursts), self.header.n_channels), np.float32)  # in the units of the data
        self.spans = np.zeros((len(bursts), 2))  # the first and the last sample that each burst touches
        for row, burst in enumerate(bursts):
            profiles = _profiles(self.header, burst.item())
            first = min(profile.starts[0] for profile in profiles)
            last = max(profile.starts[-1] + profile.times[-1] for profile in profiles)
            self.spans[row] = first, last
            sigma = measure_noise(spectra, first, last)
            squares = sum(_sum_of_squares(profile)[sigma[profile.channels] > 0].sum() for profile in profiles)
            if squares:
                for profile in profiles:
                    self.fluences[row, profile.channels] = sigma[profile.channels] * burst["snr"] / math.sqrt(squares)

    def __call__(self, first: int, spectra: Samples) -> None:
        """Add the bursts to (time, channel) spectra that begin at sample `first`."""
        self.add_to_channels(first, spectra, ALL)

    def add_to_channels(self, first: int, spectra: Samples, channels: slice) -> None:
        """Do the same to spectra that hold only some adjacent channels."""
        low, high, _ = channels.indices(self.header.n_channels)
        stop = first + len(spectra)
        for row in np.flatnonzero((self.spans[:, 0] < stop) & (self.spans[:, 1] > first)):
            for profile in _profiles(self.header, self.bursts[row].item()):
                is_passing = (profile.starts < stop) & (profile.starts + profile.times[-1] > first)
                is_passing &= (profile.channels >= low) & (profile.channels < high)
                if is_passing.any():
                    lit, starts = profile.channels[is_passing], profile.starts[is_passing]
                    count = min(math.ceil(profile.times[-1]) + 1, len(spectra))
                    begin = np.floor(starts).clip(first, stop - count).astype(np.int64)
                    signal = profile.sampled(starts, begin, count) * self.fluences[row, lit, None]
                    spectra[begin[:, None] - first + np.arange(count), lit[:, None] - low] += signal


def measure_noise(spectra: RawData, first: float, last: float) -> Floats:
    """Measure each channel's standard deviation between and around two samples. A dead channel gets 0.

    The variance is taken within short blocks, so that a drifting baseline does not add to it.
    """
    n_samples = spectra.header.n_samples
    block = min(_BLOCK_SAMPLES, n_samples)
    length = min(_PIECE_SAMPLES, n_samples) // block * block
    starts = np.linspace(first - _N_PIECES * length / 2, last + (_N_PIECES / 2 - 1) * length, _N_PIECES)
    starts = np.unique(starts.clip(0, n_samples - length).astype(int))
    pieces = [spectra.read(start, length) for start in starts]
    variances = np.concatenate(pieces).reshape(-1, block, spectra.header.n_channels).var(axis=1, dtype=np.float64)
    # The median passes over interference. For normal noise it lies a little under the mean, which the last line mends.
    median = median_of(np.where(variances > 0, variances, np.nan))
    median[(variances > 0).mean(axis=0) < _LEAST_LIVE] = 0
    return np.asarray(np.nan_to_num(np.sqrt(median * block / (block - 5 / 3))))


def seen_widths(header: Header, bursts: Table) -> Floats:
    """Estimate how many seconds wide bursts are in the data, in the middle of the channels that they light."""
    smear, tail = _broadening(header, bursts, (bursts["freq_low"] + bursts["freq_high"]) / 2)
    return np.asarray(np.sqrt(bursts["width"] ** 2 + smear**2 + (1.5 * tail) ** 2 + header.sample_time**2))


def _broadening(header: Header, bursts: Table | Record, frequency: Floats | float) -> tuple[Floats, Floats]:
    """Return the smearing within a channel and the scattering time, in seconds, at a frequency in MHz."""
    # Coherent dedispersion has taken the sweep of one DM out of each channel, so only the difference smears.
    residual_dm = abs(bursts["dm"] - header.coherent_dm)
    smear = 2 * DISPERSION_CONSTANT * residual_dm * header.channel_width / frequency**3
    tail = bursts["scattering"] * (2 * frequency / (header.band.low + header.band.high)) ** _SCATTERING_INDEX
    return np.asarray(smear), np.asarray(tail)


@lru_cache(maxsize=32)
def _profiles(header: Header, values: tuple[float, ...]) -> tuple[_Profile, ...]:
    """Make the profiles of a BURST row, which is given as a tuple so that it can be a key of the cache."""
    burst = np.array([values], BURST)[0]
    frequencies = header.frequencies
    arrivals = burst["time"] + dispersion_delay(burst["dm"], frequencies, header.band.high)
    profiles = []
    for channels in _groups_of_channels(frequencies, burst["freq_low"], burst["freq_high"]):
        smear, tail = _broadening(header, burst, frequencies[channels].mean())
        lead, times, arrived = _shape(float(burst["width"]) / FWHM, float(smear), float(tail))
        starts = (arrivals[channels] - lead) / header.sample_time
        profiles.append(_Profile(channels, starts, times / header.sample_time, arrived))
    return tuple(profiles)


def _shape(sigma: float, smear: float, tail: float) -> tuple[float, Floats, Floats]:
    """Convolve a Gaussian, a boxcar of smearing and a scattering tail. All times are in seconds.

    Returns how long before the Gaussian's peak the profile begins, a grid of times from then on, and the share of the
    fluence that has arrived by each.
    """
    lead = _CUT_SIGMAS * sigma + smear / 2
    length = 2 * lead + _CUT_TAILS * tail
    # A Gaussian that is narrower than the grid would ring, so it is widened, and given room for that.
    least_sigma = length / _PROFILE_POINTS
    sigma = max(sigma, least_sigma)
    lead += _CUT_SIGMAS * least_sigma
    length += 2 * _CUT_SIGMAS * least_sigma

    # A convolution is a product of Fourier transforms.
    spacing = length / _PROFILE_POINTS
    hertz = np.fft.rfftfreq(_PROFILE_POINTS, spacing)
    gaussian = np.exp(-2 * (np.pi * sigma * hertz) ** 2 - 2j * np.pi * hertz * (lead - spacing / 2))
    boxcar = np.sinc(smear * hertz)
    exponential = 1 / (1 + 2j * np.pi * tail * hertz)
    profile = np.fft.irfft(gaussian * boxcar * exponential).clip(0)
    arrived = np.append(0, profile.cumsum())
    return lead, np.linspace(0, length, _PROFILE_POINTS + 1), arrived / arrived[-1]


def _groups_of_channels(frequencies: Floats, low: float, high: float) -> list[Array]:
    """Split the channels between two frequencies into runs, in each of which a burst has nearly one shape."""
    lit = np.flatnonzero((frequencies >= low) & (frequencies <= high))
    group = (np.log(high / frequencies[lit]) / (2 * _SAME_PROFILE)).astype(int)
    return np.split(lit, np.flatnonzero(np.diff(group)) + 1)


def _sum_of_squares(profile: _Profile) -> Floats:
    """For each channel, add up the squared samples of a burst with a fluence of 1."""
    count = math.ceil(profile.times[-1]) + 1
    quartiles = np.interp([0.25, 0.75], profile.arrived, profile.times)
    # One channel speaks for all if the profile is wide.
    starts = profile.starts[:1] if np.ptp(quartiles) > _RESOLVED_SAMPLES else profile.starts
    squares = np.square(profile.sampled(starts, np.floor(starts), count)).sum(axis=1)
    return np.broadcast_to(squares, profile.starts.shape)
