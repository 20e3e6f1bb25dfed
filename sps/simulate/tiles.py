"""Signals, as lists of evenly bright parallelograms in the dynamic spectrum.

A tile is a row of six numbers: the lags of its top and bottom edge (their delays behind the top channel, per unit of
DM), the times at which those edges start, its duration, and its fluence. A fluence F within a boxcar of W seconds has
a S/N of F / sqrt(W). Tiles are dedispersed exactly, so the sweep within one is never lost.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sps._core import _simulate
from sps.base.tables import Floats
from sps.simulate.boxcar import WIDTHS
from sps.simulate.instrument import Instrument

LAGS, TIMES, DURATION, FLUENCE = slice(0, 2), slice(2, 4), 4, 5
NO_TILES = np.empty((0, 6))
FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations

# A profile is cut into tiles at these quantiles, given for a Gaussian and an exponential of mean 0 and variance 1.
_QUANTILES = np.array([0.001, 0.025, 0.12, 0.3, 0.55, 0.77, 0.91, 0.975, 0.998])
_GAUSSIAN = np.array([-3.090, -1.960, -1.175, -0.524, 0.126, 0.739, 1.341, 1.960, 2.878])
_EXPONENTIAL = -np.log1p(-_QUANTILES) - 1
_SHARES = np.diff(_QUANTILES) / np.ptp(_QUANTILES)
_MATCHED_WIDTHS = np.unique(np.geomspace(1, 2000, 40).round().astype(np.int64))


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
    """Tiles from their columns, broadcast. Those without fluence are left out."""
    columns = lag_top, lag_bottom, time_top, time_bottom, duration, fluence
    tiles = np.empty((*np.broadcast(*columns).shape, 6))
    for index, column in enumerate(columns):
        tiles[..., index] = column
    tiles = tiles.reshape(-1, 6)
    return np.asarray(tiles[tiles[:, FLUENCE] != 0])


def peaks(lags: Floats, times: Floats, fluences: Floats, width: ArrayLike, tail: ArrayLike = 0.0) -> Floats:
    """A Gaussian of FWHM `width`, with an exponential `tail`, in each slice of the band.

    `lags` and `times` are those of the slices' edges. `width` and `tail` may differ from slice to slice.
    """
    sigma = np.reshape(np.asarray(width) / FWHM, (-1, 1))
    decay = np.reshape(tail, (-1, 1))
    # Exact for either shape alone, and with the right mean and very nearly the right variance between them.
    edges = decay + (sigma**2 * _GAUSSIAN + decay**2 * _EXPONENTIAL) / np.hypot(sigma, decay)
    starts = edges[:, :-1]
    top, bottom = times[:-1, None] + starts, times[1:, None] + starts
    return boxes(lags[:-1, None], lags[1:, None], top, bottom, np.diff(edges), fluences[:, None] * _SHARES)


def moved(tiles: Floats, delay: ArrayLike = 0.0, gain: ArrayLike = 1.0) -> Floats:
    """A copy of the tiles for each delay and gain."""
    delays, gains = np.broadcast_arrays(np.atleast_1d(delay), gain)
    copies = np.repeat(tiles[None], len(delays), axis=0)
    copies[:, :, TIMES] += delays[:, None, None]
    copies[:, :, FLUENCE] *= gains[:, None]
    return copies.reshape(-1, 6)


def zero_dm_filtered(tiles: Floats, lags: Floats) -> Floats:
    """What is left when each spectrum's mean is taken off. `lags` bound equal parts of the band."""
    start = tiles[:, TIMES].min(axis=1)[:, None]
    span = np.ptp(tiles[:, TIMES], axis=1)
    duration = np.hypot(span, tiles[:, DURATION])[:, None]
    start = start + ((span + tiles[:, DURATION])[:, None] - duration) / 2
    means = boxes(lags[:-1], lags[1:], start, start, duration, -tiles[:, FLUENCE, None] / (len(lags) - 1))
    return np.concatenate([tiles, means])


def lit_band(tiles: Floats) -> tuple[float, float]:
    """The mean lag of a signal, and the sweep of the evenly lit band that would be smeared as much."""
    bright = tiles[tiles[:, FLUENCE] > 0]
    lags = bright[:, LAGS].mean(axis=1)
    middle = np.average(lags, weights=bright[:, FLUENCE])
    spreads = 12 * (lags - middle) ** 2 + np.ptp(bright[:, LAGS], axis=1) ** 2
    return float(middle), math.sqrt(np.average(spreads, weights=bright[:, FLUENCE]))


def dedispersed(tiles: Floats, dm: float, start: float, sample_time: float, n_bins: int) -> Floats:
    """The tiles' time series, in units of its noise."""
    series = np.zeros((1, n_bins), np.float32)
    _simulate.add_tiles(tiles, np.array([dm], np.float64), start, sample_time, np.zeros(n_bins + 2), series)
    return np.asarray(series[0], np.float64)


def best_boxcar(tiles: Floats, dm: float, instrument: Instrument) -> BestBoxcar:
    """Search the tiles without noise, at one DM."""
    sample_time = instrument.bin_at(dm)
    widest = instrument.widest[instrument.trial_at(dm)]
    starts = tiles[:, TIMES] - dm * tiles[:, LAGS]
    bright = tiles[:, FLUENCE] > 0
    first = starts[bright].min()
    last = (starts + tiles[:, DURATION, None])[bright].max()
    start = sample_time * math.floor(first / sample_time)
    n_bins = min(int((last - first) / sample_time) + 3, 50_000)
    sums = np.concatenate([[0], dedispersed(tiles, dm, start, sample_time, n_bins).cumsum()])

    def best(width: int) -> tuple[float, int, int]:
        totals = sums[width:] - sums[:-width] if width <= n_bins else sums[-1:]
        at = int(totals.argmax())
        return totals[at] / math.sqrt(width), at, width

    _, at, width = max(best(width) for width in _MATCHED_WIDTHS.tolist() if width <= n_bins)
    snr = max(best(width)[0] for width in WIDTHS.tolist() if width <= min(widest, 2 * n_bins))
    return BestBoxcar(start + (at + width / 2) * sample_time, width * sample_time, float(snr))
