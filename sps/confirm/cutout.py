"""Cut the spectra around a pulse out of raw data, with every channel at zero baseline and unit noise."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sps._core import _cutout
from sps._core._dedisperse import bin_channels
from sps.base.spectra import ALL, Header, RawData, Samples, bytes_of
from sps.base.tables import Array, Floats, Mask, Rows

# These are sizes.
BLOCK = 8  # bins: a cutout has a whole number of blocks
_CHUNK = 1 << 22  # samples that are read at a time
_FEWEST_CHANNELS = 64  # that are read together: as bytes they fill a line of the cache
_COARSE = 32  # samples in one of the coarse spectra from which wide bins are made
_TILE = 128  # coarse spectra that are made at a time
_MOST_CACHED = 1 << 26  # bytes of them
_FAR = 2**53  # samples

_NOISY = 2.0  # times the slow variance of the usual channel, which white noise reaches in one channel in a thousand
_BRIGHT = 5.0  # standard deviations, from which a rise in the whole band is taken for a pulse


class Span(NamedTuple):
    """When something is in each channel, in seconds from the start of the data. NaN where it never is."""

    first: Floats
    last: Floats


# Draws a smooth signal by channel and bin, from each channel's start in seconds, the seconds in a bin, and the bins.
Swell = Callable[[Floats, float, int], Floats]


class Subbands(NamedTuple):
    """Weighted sums of channels, by subband and bin. The noise of `totals` has the variance `weights`."""

    totals: Samples
    weights: Samples
    edges: Rows  # the first channel of each, and the end of the last

    def significance(self) -> Samples:
        """The sums in standard deviations; NaN where there are no data."""
        return np.asarray(self.totals / np.sqrt(np.where(self.weights > 0, self.weights, np.float32("nan"))))


@dataclass(frozen=True, eq=False)
class Cutout:
    """Channels by bins of time, highest frequency first. Each channel has its own start, so a track lies straight."""

    header: Header
    rows: Samples  # in standard deviations of a bin; NaN where there are no data
    starts: Floats  # the seconds at which each channel's first bin begins
    bin_time: float  # seconds
    levels: Samples  # each channel's baseline, in the data's units for one sample
    noise: Samples  # the standard deviation of the sum over a bin, in the data's units; NaN for a dead channel
    weights: Samples  # 1 for a good channel, and less for one with interference
    quiet: Mask  # by bin: whether the whole band shows no pulse there

    def subbands(self, edges: Rows) -> Subbands:
        """Add up runs of channels, as `subband_edges` gives them. They need not fill the band."""
        totals, weights = np.zeros((2, len(edges) - 1, self.rows.shape[1]), np.float32)
        subband = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        used = slice(edges[0], edges[-1])
        _cutout.add_channels(self.rows[used], self.weights[used], subband, totals, weights)
        return Subbands(totals, weights, edges)


def subband_edges(header: Header, count: int) -> Rows:
    """Divide the band into at most so many runs of channels, each an equal share of its frequency wide.

    Bursts light a share of their frequency, so the bottom of a wide receiver needs narrower subbands than its top.
    """
    if header.n_channels <= count:
        return np.arange(header.n_channels + 1)
    octaves = -np.log(header.frequencies)
    steps = np.minimum(np.diff(octaves), 1.5 * header.channel_width / header.frequencies[1:])  # Gaps do not count.
    places = np.append(0, np.cumsum(steps))
    starts = places.searchsorted(np.linspace(0, places[-1] + steps[-1], count + 1)[:-1] - steps.min() / 2)
    return np.unique(np.append(starts, header.n_channels))


class Cutter:
    """Makes cutouts of one observation. Wide ones are made from coarse spectra, which it keeps for the next."""

    def __init__(self, raw: RawData) -> None:
        self.raw, self.header = raw, raw.header

    def cut(
        self, middles: Floats, decimation: int, n_bins: int, pulse: Span, others: Iterable[Span | Swell] = ()
    ) -> Cutout:
        """Read the data around a time in each channel.

        Parameters
        ----------
        middles : ndarray
            For each channel, the seconds on which its bins are centred, to the nearest sample.
        decimation, n_bins : int
            The samples in a bin, and the bins in a channel, which must be a multiple of BLOCK.
        pulse : Span
            What to leave out of the baseline and the noise.
        others : iterable of Span or Swell
            What to blank, and what to subtract.
        """
        sample_time = self.header.sample_time
        bin_time = decimation * sample_time
        rows, firsts = self.binned(middles / sample_time - n_bins * decimation / 2, decimation, n_bins)
        starts = firsts * sample_time
        on_pulse = (pulse.first - starts) / bin_time, (pulse.last - starts) / bin_time
        for other in others:
            if isinstance(other, Span):
                _cutout.blank(rows, (other.first - starts) / bin_time, (other.last - starts) / bin_time)
            else:
                _subtract(rows, other(starts, bin_time, n_bins), on_pulse)
        levels, noise, weights = _standardise(rows, on_pulse, np.ones(n_bins, bool))
        levels /= decimation
        cutout = Cutout(self.header, rows, starts, bin_time, levels, noise, weights, np.ones(n_bins, bool))
        # Other pulses of the same source may be too faint in one channel to stand out, and yet add to its noise.
        quiet = _quiet_bins(cutout.subbands(np.array([0, len(rows)])).significance()[0])
        first, last = (np.nan_to_num(places[len(rows) // 2]) for places in on_pulse)
        if (quiet | (abs(np.arange(n_bins) - (first + last) / 2) < (last - first) / 2 + BLOCK)).all():
            return replace(cutout, quiet=quiet)
        shifts, factors, weights = _standardise(rows, on_pulse, quiet)
        levels += shifts * noise / decimation
        return Cutout(self.header, rows, starts, bin_time, levels, noise * factors, weights, quiet)

    def binned(self, firsts: Floats, decimation: int, n_bins: int) -> tuple[Samples, Floats]:
        """Sum samples as they are, from about a first one in each channel. Also returns the first that were taken."""
        # Coarse spectra are of the whole band, so they pay only if the cutout is about as long as its sweep.
        is_long = 2 * decimation * n_bins > np.ptp(firsts) and self.header.n_samples >= _COARSE * _TILE
        if is_long and decimation > _COARSE and decimation % _COARSE == 0:
            rows, taken = self._coarse.binned(firsts / _COARSE, decimation // _COARSE, n_bins)
            return rows, taken * _COARSE
        whole = np.rint(np.clip(firsts, -_FAR, _FAR))
        return _read_binned(self.raw, whole.astype(np.int64), decimation, n_bins), whole

    @cached_property
    def _coarse(self) -> "Cutter":
        return Cutter(_CoarseSpectra(self.raw))


class _CoarseSpectra:
    """The `RawData` of sums over many samples. Those that were last used are kept."""

    def __init__(self, raw: RawData) -> None:
        self._raw = raw
        self._tiles: dict[int, Samples] = {}
        fine = raw.header
        self.header = replace(fine, sample_time=fine.sample_time * _COARSE, n_samples=fine.n_samples // _COARSE)

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        tiles = range(first // _TILE, (first + count - 1) // _TILE + 1)
        return np.concatenate([self._tile(index)[:, channels] for index in tiles])[first % _TILE :][:count]

    def _tile(self, index: int) -> Samples:
        tile = self._tiles.pop(index, None)
        if tile is None:
            tile = self._summed(index * _TILE * _COARSE)
        if len(self._tiles) * tile.nbytes > _MOST_CACHED:
            del self._tiles[next(iter(self._tiles))]
        self._tiles[index] = tile
        return tile

    def _summed(self, first: int) -> Samples:
        held = bytes_of(self._raw, first, _TILE * _COARSE) if self.header.n_channels > 1 else None
        if held is None:
            firsts = np.full(self.header.n_channels, first)
            return np.ascontiguousarray(_read_binned(self._raw, firsts, _COARSE, _TILE).T)
        sums = np.empty((_TILE, self.header.n_channels), np.uint16)
        _cutout.sum_spectra(held.values, sums)
        return np.where(held.masked, np.float32("nan"), sums)


def _read_binned(raw: RawData, firsts: Array, decimation: int, n_bins: int) -> Samples:
    """Sum `decimation` samples at a time, from each channel's first. A bin that lacks any of them is NaN."""
    n_samples, length = raw.header.n_samples, decimation * n_bins
    rows = np.zeros((len(firsts), n_bins), np.float32)
    for channels in _runs_of_channels(firsts, length):
        starts, binned = firsts[channels], rows[channels]
        stop = min(int(starts.max()) + length, n_samples)
        chunk = max(_CHUNK // len(starts), 1)
        for first in range(max(int(starts.min()), 0), stop, chunk):
            count = min(chunk, stop - first)
            held = bytes_of(raw, first, count, channels)
            block = held.values if held else np.ascontiguousarray(raw.read(first, count, channels))
            bin_channels(block, starts - first, decimation, binned)
            if held and held.masked.any():
                begins = np.where(held.masked, (first - starts) / decimation, np.nan)
                _cutout.blank(binned, begins, begins + count / decimation)
    if firsts.min() < 0 or firsts.max() + length > n_samples:
        _cutout.blank(rows, np.full(len(firsts), -math.inf), -firsts / decimation)
        _cutout.blank(rows, (n_samples - firsts) / decimation, np.full(len(firsts), math.inf))
    return rows


def _runs_of_channels(firsts: Rows, length: int) -> Iterator[slice]:
    """Divide the band where the sweep has moved on by a cutout's length, so that little is read in vain."""
    travelled = np.cumsum(abs(np.diff(firsts[::_FEWEST_CHANNELS], prepend=firsts[0]))) // length
    starts = (_FEWEST_CHANNELS * np.flatnonzero(np.diff(travelled, prepend=-1))).tolist()
    return map(slice, starts, [*starts[1:], len(firsts)])


def _subtract(rows: Samples, profiles: Floats, on_pulse: tuple[Floats, Floats]) -> None:
    """Take from each row, in place, as much of its profile as it holds off the pulse."""
    bins = np.arange(rows.shape[1]) + 0.5
    used = np.isfinite(rows) & ~((bins > on_pulse[0][:, None]) & (bins < on_pulse[1][:, None]))
    means = (profiles * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
    centred = (profiles - means[:, None]) * used
    norms = (centred**2).sum(axis=1)
    # A profile that is nearly flat in the cutout cannot be told from the baseline, which takes it up.
    is_telling = norms > 0.1 * profiles.max(axis=1) ** 2
    heights = (centred * np.where(used, rows, 0)).sum(axis=1) / np.maximum(norms, 1e-30) * is_telling
    rows -= (heights[:, None] * profiles).astype(np.float32)


def _standardise(rows: Samples, on_pulse: tuple[Floats, Floats], quiet: Mask) -> tuple[Samples, Samples, Samples]:
    """Standardise rows in place. Returns their former levels and noise, and their weights.

    A weight is the inverse of a channel's variance on a pulse's time scale, where that clearly stands out.
    """
    figures = np.empty((3, len(rows)), np.float32)
    _cutout.standardise(rows, *on_pulse, quiet.astype(np.float32), figures)
    levels, noise, slow_variance = figures
    usual = np.fmax(middle_of(slow_variance), np.float32(1))
    return levels, noise, np.where(slow_variance > _NOISY * usual, usual / np.fmax(slow_variance, 1), np.float32(1))


def _quiet_bins(series: Samples) -> Mask:
    """Mark the bins that lie half a block or more from any pulse in a series of unit noise."""
    sums = np.convolve(np.where(np.isnan(series), 0, series), np.full(BLOCK // 2, (BLOCK // 2) ** -0.5), "same")
    sums[np.isnan(series)] = np.nan
    sums -= middle_of(sums)
    is_bright = sums > _BRIGHT * np.fmax(middle_of(abs(sums)) / 0.6745, 1)
    return np.asarray(np.convolve(is_bright, np.ones(BLOCK + 1), "same") == 0)


def middle_of(values: Array) -> float:
    """The median of the values that are not NaN, or NaN. It is many times quicker than `np.nanmedian`, and quiet."""
    ranked = np.sort(values)
    return float(ranked[ranked.searchsorted(np.nan) // 2]) if len(ranked) else math.nan
