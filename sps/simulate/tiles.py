"""Signals, as lists of evenly bright parallelograms in the dynamic spectrum.

A tile is a row of six numbers: the lags of its top and bottom edge (their delays behind the top channel, per unit of
DM), the times at which those edges start, its duration, and its fluence. A fluence F within a boxcar of W seconds has
a S/N of F / sqrt(W). Tiles are dedispersed exactly, so the sweep within one is never lost.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sps._core import _simulate
from sps.base.spectra import Samples
from sps.base.tables import Floats
from sps.physics import dispersion_delay
from sps.simulate.boxcar import WIDTHS
from sps.simulate.instrument import Instrument

# The columns of a tile. Each pair is for its top edge, at the higher frequency, and then for its bottom edge.
LAGS, TIMES, DURATION, FLUENCE = slice(0, 2), slice(2, 4), 4, 5
NO_TILES = np.empty((0, 6))
FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations

# A profile is cut into tiles at these quantiles. The next two lines give where they fall in a Gaussian and in an
# exponential, each of mean 0 and variance 1.
_QUANTILES = np.array([0.001, 0.025, 0.12, 0.3, 0.55, 0.77, 0.91, 0.975, 0.998])
_GAUSSIAN = np.array([-3.090, -1.960, -1.175, -0.524, 0.126, 0.739, 1.341, 1.960, 2.878])
_EXPONENTIAL = -np.log1p(-_QUANTILES) - 1
_SHARES = np.diff(_QUANTILES) / np.ptp(_QUANTILES)  # of the fluence, in each tile

# Sizes: the boxcars, in bins, with which a signal's width is measured, and the most bins of it that are looked at.
_MATCHED_WIDTHS = np.unique(np.geomspace(1, 2000, 40).round().astype(np.int64))
_MOST_BINS = 50_000


class BestBoxcar(NamedTuple):
    """The centre and width of the boxcar that fits a signal best, and the S/N in the best of those searched."""

    time: float
    width: float
    snr: float


def boxes(
    lag_top: ArrayLike,
    lag_bottom: ArrayLike,
    time_top: ArrayLike,
    time_bottom: ArrayLike,
    duration: ArrayLike,
    fluence: ArrayLike,
) -> Floats:
    """Make tiles from their columns, which are broadcast. Those without fluence are left out."""
    columns = lag_top, lag_bottom, time_top, time_bottom, duration, fluence
    tiles = np.empty((*np.broadcast(*columns).shape, 6))
    for index, column in enumerate(columns):
        tiles[..., index] = column
    tiles = tiles.reshape(-1, 6)
    return np.asarray(tiles[tiles[:, FLUENCE] != 0])


def peaks(lags: Floats, times: Floats, fluences: Floats, width: ArrayLike, tail: ArrayLike = 0.0) -> Floats:
    """Make a Gaussian of FWHM `width`, with an exponential `tail`, in each slice of the band.

    `lags` and `times` are those of the slices' edges. `width` and `tail` may differ from slice to slice.
    """
    sigma = np.reshape(np.asarray(width) / FWHM, (-1, 1))
    decay = np.reshape(tail, (-1, 1))
    # This is exact for either shape alone. A mixture gets the right mean and very nearly the right variance.
    edges = decay + (sigma**2 * _GAUSSIAN + decay**2 * _EXPONENTIAL) / np.hypot(sigma, decay)
    starts = edges[:, :-1]
    top, bottom = times[:-1, None] + starts, times[1:, None] + starts
    return boxes(lags[:-1, None], lags[1:, None], top, bottom, np.diff(edges), fluences[:, None] * _SHARES)


def moved(tiles: Floats, delay: ArrayLike = 0.0, gain: ArrayLike = 1.0) -> Floats:
    """Make a copy of the tiles for each delay, in seconds, and each gain."""
    delays, gains = np.broadcast_arrays(np.atleast_1d(delay), gain)
    copies = np.repeat(tiles[None], len(delays), axis=0)
    copies[:, :, TIMES] += delays[:, None, None]
    copies[:, :, FLUENCE] *= gains[:, None]
    return copies.reshape(-1, 6)


def zero_dm_filtered(tiles: Floats, lags: Floats) -> Floats:
    """Take each spectrum's mean off a signal. `lags` are the edges of equal parts of the band."""
    start = tiles[:, TIMES].min(axis=1)[:, None]
    sweep = np.ptp(tiles[:, TIMES], axis=1)
    # At DM 0 a tile is a trapezoid in time. It is replaced by the box of the same centre and variance.
    duration = np.hypot(sweep, tiles[:, DURATION])[:, None]
    start = start + ((sweep + tiles[:, DURATION])[:, None] - duration) / 2
    means = boxes(lags[:-1], lags[1:], start, start, duration, -tiles[:, FLUENCE, None] / (len(lags) - 1))
    return np.concatenate([tiles, means])


def lit_band(tiles: Floats) -> tuple[float, float]:
    """Give a signal's mean lag, and the sweep of an evenly lit band that a wrong DM would smear as much."""
    bright = tiles[tiles[:, FLUENCE] > 0]
    lags = bright[:, LAGS].mean(axis=1)
    middle = np.average(lags, weights=bright[:, FLUENCE])
    # An evenly lit band has a variance of its sweep squared over 12.
    spreads = 12 * (lags - middle) ** 2 + np.ptp(bright[:, LAGS], axis=1) ** 2
    return float(middle), math.sqrt(np.average(spreads, weights=bright[:, FLUENCE]))


def dedispersed(tiles: Floats, dm: float, start: float, sample_time: float, n_bins: int) -> Floats:
    """Give the tiles' time series at one DM from `start` seconds on, in units of its noise."""
    series = np.zeros((1, n_bins), np.float32)
    _simulate.add_tiles(tiles, np.array([dm], np.float64), start, sample_time, np.zeros(n_bins + 2), series)
    return np.asarray(series[0], np.float64)


def in_channels(tiles: Floats, instrument: Instrument, n_bins: int) -> Samples:
    """Share the tiles among an instrument's channels, top first. Return their dynamic spectrum by channel and time.

    The unit is the noise of the channels' sum. Multiply by the root of their number for that of one channel.
    """
    edges = channel_lags(instrument, np.arange(-0.5, instrument.n_channels))
    power = np.empty((instrument.n_channels, n_bins), np.float32)
    for channel, (top, bottom) in enumerate(itertools.pairwise(edges)):
        power[channel] = dedispersed(_between_lags(tiles, top, bottom), 0.0, 0.0, instrument.sample_time, n_bins)
    return power


def channel_lags(instrument: Instrument, channels: ArrayLike) -> Floats:
    """Give the lags at some channel numbers, counted from the top. A channel's edges are half a number to each side."""
    frequencies = instrument.band.high - np.asarray(channels) * instrument.channel_width
    return dispersion_delay(1.0, frequencies, instrument.band.high)


def best_boxcar(tiles: Floats, dm: float, instrument: Instrument) -> BestBoxcar:
    """Search the tiles without noise, at one DM."""
    sample_time = instrument.bin_at(dm)
    widest = instrument.widest[instrument.trial_at(dm)]
    starts = tiles[:, TIMES] - dm * tiles[:, LAGS]
    bright = tiles[:, FLUENCE] > 0
    first = starts[bright].min()
    last = (starts + tiles[:, DURATION, None])[bright].max()
    start = sample_time * math.floor(first / sample_time)
    n_bins = min(int((last - first) / sample_time) + 3, _MOST_BINS)
    sums = np.concatenate([[0], dedispersed(tiles, dm, start, sample_time, n_bins).cumsum()])

    def best(width: int) -> tuple[float, int, int]:
        """Give the highest S/N in a boxcar of this many bins, the bin at which it starts, and the width."""
        totals = sums[width:] - sums[:-width] if width <= n_bins else sums[-1:]
        at = int(totals.argmax())
        return totals[at] / math.sqrt(width), at, width

    _, at, width = max(best(width) for width in _MATCHED_WIDTHS.tolist() if width <= n_bins)
    snr = max(best(width)[0] for width in WIDTHS.tolist() if width <= min(widest, 2 * n_bins))
    return BestBoxcar(start + (at + width / 2) * sample_time, width * sample_time, float(snr))


def _between_lags(tiles: Floats, top: float, bottom: float) -> Floats:
    """Cut out the parts of the tiles that lie between two lags. Their lags are not cut, so they serve only at DM 0."""
    part = tiles[(tiles[:, 0] < bottom) & (tiles[:, 1] >= top)]
    lags, times = part[:, LAGS], part[:, TIMES]
    spans = np.diff(lags)
    shares = np.tile([0.0, 1.0], (len(part), 1))  # how far down each tile its part starts and ends
    np.divide(lags.clip(top, bottom) - lags[:, :1], spans, out=shares, where=spans > 0)
    part[:, TIMES] = times[:, :1] + shares * np.diff(times)
    part[:, FLUENCE] *= shares[:, 1] - shares[:, 0]
    return np.asarray(part)
