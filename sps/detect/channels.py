"""Each channel's baseline and noise, and which of its samples are bad.

Data are taken in intervals, which are cut into cells of 32 samples. What is decided of an interval depends only on the
intervals within a fixed reach, so a search may begin anywhere.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from sps._core import _clean
from sps.base.spectra import RawData, Samples, scaled_bytes_of
from sps.base.tables import Array, Mask
from sps.detect.crew import Crew
from sps.detect.plan import Plan

# Adds signal, in place and in the data's own units, to the (time, channel) spectra that begin at a sample.
Injector: TypeAlias = Callable[[int, Samples], object]

CELL = 32
COUNTS = 8  # steps of the 16-bit samples in one standard deviation: rounding costs 0.1% of S/N

_BASELINE_REACH = 4  # widest boxcars on each side. The baseline then costs the widest 3% of its S/N.
_MOST_HELD = 1 << 28  # bytes of samples that wait for their baseline. Beyond this, they are read again.
_PEAK_CELLS = (1, 4, 16)
_OUTLIER = 6.0  # standard deviations, which noise reaches in one interval of a channel in ten million
_OVER_NEIGHBOURS = 2.0
_TAMED = 4.0  # standard deviations, to which a flare is turned down
_LASTING_SPANS = 4  # what lasts for hundreds of samples may be so many times wider, and still be interference
_UNEVEN = 3.0  # times the usual variance, which a cell has only with a pulse or with dropped samples
_LASTING_OUTLIER = 5.0
_NOISY_BAND = 3.0  # times the slow variance of the usual channel
_SHARED_BY = 4  # intervals that share one estimate of the noise
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill 0 to 1 as evenly as any can
_FEWEST_INTERVALS = 4  # whose median a burst does not move, so that its channels do not pass for lasting interference


def interval_length(plan: Plan) -> int:
    """Samples in an interval: about half a second's, or fewer in data that would otherwise have too few intervals."""
    half_second = 2 ** round(math.log2(0.5 / plan.header.sample_time))
    fitting = 2 ** int(math.log2(plan.header.n_samples / _FEWEST_INTERVALS))
    return int(np.clip(min(half_second, fitting), 256, 4096))


def baseline_reach(plan: Plan) -> int:
    """The intervals on each side from which a baseline is taken."""
    seconds = interval_length(plan) * plan.header.sample_time
    return max(math.ceil(_BASELINE_REACH * plan.widest_boxcar / seconds - 1e-9), 8)


def held_bytes(plan: Plan) -> int:
    """The most memory that the samples take while they wait."""
    size = 5 * interval_length(plan) * plan.header.n_channels
    reach = baseline_reach(plan)
    return min(size * (reach + _SHARED_BY), _MOST_HELD) + size * _SHARED_BY + 64 * reach * plan.header.n_channels


class Levels(NamedTuple):
    """Statistics of one interval, by channel. They are NaN where it has no data."""

    mean: Array
    variance: Array  # within cells
    slow_variance: Array  # between cells, as a multiple of what white noise has
    peaks: Array  # the highest mean of each of _PEAK_CELLS, and of the whole interval
    peak_variance: Array


class Cells(NamedTuple):
    """The samples of one interval."""

    rows: Array  # by channel and time
    means: Array  # by cell and channel
    variances: Array
    offsets: Array  # a sample is its value in `rows` x step + offset, by channel
    steps: Array


class Cleaned(NamedTuple):
    """What cleaning found in one interval, by channel."""

    baseline: Array  # in the data's units
    masked: Array  # the share of the interval's weight


@dataclass(frozen=True)
class _Noise:
    sigma: Array  # NaN for a dead channel
    bad: Mask


class Cleaner:
    """Reads and cleans intervals, in rising order. Each comes out the same, wherever the work began."""

    def __init__(self, spectra: RawData, plan: Plan, inject: Injector | None, vectors: bool, crew: Crew) -> None:
        self.spectra, self.inject, self.vectors, self.crew = spectra, inject, vectors, crew
        self.header = plan.header
        self.length = interval_length(plan)
        self.reach = baseline_reach(plan)
        self.count = -(-self.header.n_samples // self.length)
        # Interference is told from a burst by being narrower than this many channels.
        self.span = max(self.header.n_channels // 32, 3)
        crossing = 4 * plan.sweep * self.span / self.header.n_channels  # the sweep is slowest at the bottom
        self.crossing = min(math.ceil(crossing / (self.length * self.header.sample_time)) + 1, self.reach)
        # Data of few bits would round the same way every time, and wide boxcars would add up the error.
        self.dither = (np.arange(self.length + 4096) * _GOLDEN % 1).astype(np.float32)
        self.dither_starts = np.arange(self.header.n_channels) ** 2 * 40503 // 7 % 4096
        self._levels: dict[int, Levels] = {}
        self._cells: dict[int, Cells] = {}
        self._baselines: dict[int, Array] = {}
        self._noises: dict[int, _Noise] = {}

    def clean(self, index: int, outputs: list[Array]) -> Cleaned:
        """Write an interval to the first of some arrays, and to each further one downsampled by two again.

        They are int16, by channel and time: of zero mean, with COUNTS to a standard deviation, and 0 where masked.
        """
        before, after, noise = self._baseline(index), self._baseline(index + 1), self._noise(index // _SHARED_BY)
        cells = self._cells.pop(index, None) or self._read(index)[0]
        baseline = (before + after) / 2
        usable = np.isfinite(baseline) & np.isfinite(noise.sigma) & ~noise.bad
        weights = self._weights(index, baseline, np.where(usable, noise.sigma, np.nan))

        live = _live_cells(cells, usable, baseline, noise.sigma).view(np.uint8)
        slope = (after - before) / len(live)
        level, gain = before + slope / 2 - cells.offsets, COUNTS * weights / noise.sigma
        scales = np.array([level / cells.steps, slope / cells.steps, gain * cells.steps], np.float32)
        _clean.quantise_rows(cells.rows, live, scales, self.dither, self.dither_starts, outputs, self.vectors)
        self._forget(index)
        n_cells = min(-(-(self.header.n_samples - index * self.length) // CELL), len(live))
        return Cleaned(baseline, 1 - weights**2 * live.sum(axis=0, dtype=np.uint8) / np.float32(n_cells))

    def _forget(self, index: int) -> None:
        _drop_before(self._levels, index - self.reach - _SHARED_BY)
        _drop_before(self._cells, index)
        _drop_before(self._baselines, index)
        _drop_before(self._noises, index // _SHARED_BY)

    def _around(self, first: int, stop: int) -> list[Levels]:
        indices = range(max(first, 0), min(stop, self.count))
        unread = [index for index in indices if index not in self._levels]
        at_once = 1 if self.inject else min(self.crew.size, _SHARED_BY)
        for batch in (unread[start : start + at_once] for start in range(0, len(unread), at_once)):
            for index, (cells, levels) in zip(batch, self.crew.map(self._read, batch), strict=True):
                self._levels[index] = levels
                if len(self._cells) * cells.rows.nbytes < _MOST_HELD:
                    self._cells[index] = cells
        return [self._levels[index] for index in indices]

    def _baseline(self, index: int) -> Array:
        """The baseline at the start of an interval: the median of those around it."""
        if index not in self._baselines:
            around = self._around(index - self.reach, index + self.reach)
            self._baselines[index] = median_of([levels.mean for levels in around])
        return self._baselines[index]

    def _noise(self, group: int) -> _Noise:
        if group not in self._noises:
            middle = group * _SHARED_BY + _SHARED_BY // 2
            around = self._around(middle - self.reach, middle + self.reach)
            sigma = np.sqrt(median_of([levels.variance for levels in around]))
            slow = median_of([levels.slow_variance for levels in around])
            bad = _stand_out(slow, self.span, is_rough=len(around) < _FEWEST_INTERVALS)
            if len(around) >= 8:
                means = np.array([levels.mean for levels in around])
                wander = (means - median_of(means)) / sigma
                wander -= median_of(wander.T)[:, None]  # what all channels share is not any channel's fault
                bad |= _stand_out(median_of(wander**2), self.span, is_rough=True)
            self._noises[group] = _Noise(sigma, bad)
        return self._noises[group]

    def _weights(self, index: int, baseline: Array, sigma: Array) -> Array:
        """Turn down the channels that flare: that are far brighter than their neighbours ever are around that time.

        A broad burst lights the channels on one side at least, sooner or later, so it is spared however bright it is. A
        narrow one keeps enough to trigger a fit, which a carrier in a channel or two does not.
        """
        roots = np.sqrt(np.array([*(CELL * min(n, self.length // CELL) for n in _PEAK_CELLS), self.length], "f4"))

        def excess(peaks: Array, peak_variance: Array) -> Array:
            in_mean = ((peaks - baseline) * roots[:, None]).max(axis=0) / sigma
            # One high sample shows in its cell's variance, which noise alone takes to about twice the usual.
            in_variance = np.sqrt(np.maximum(peak_variance / sigma**2 - 2, 0) * CELL)
            return np.asarray(np.fmax(in_mean, in_variance))

        levels = self._levels[index]
        own = excess(levels.peaks, levels.peak_variance)
        flaring = np.zeros(len(own), bool)
        is_bright = own > _OUTLIER
        if is_bright.any():
            nearby = np.fmax.reduce([other.peaks for other in self._around(index - 1, index + 2)])
            is_lasting = ((nearby - baseline) * roots[:, None]).argmax(axis=0) >= len(_PEAK_CELLS) - 1
            for is_suspect, scale in ((is_bright, 1), (is_bright & is_lasting, _LASTING_SPANS)):
                suspects = np.flatnonzero(is_suspect & ~flaring)
                if len(suspects):
                    reach = min(scale * self.crossing, self.reach)
                    around = self._around(index - reach, index + reach + 1)
                    peaks = np.fmax.reduce([other.peaks for other in around])
                    ever = excess(peaks, np.fmax.reduce([other.peak_variance for other in around]))
                    neighbours = _brighter_side(ever, suspects, scale * self.span)
                    flaring[suspects] = own[suspects] > _OVER_NEIGHBOURS * neighbours
        return np.asarray(_TAMED / np.where(flaring, own, _TAMED), np.float32)

    def _read(self, index: int) -> tuple[Cells, Levels]:
        first = index * self.length
        held = None if self.inject else scaled_bytes_of(self.spectra, first, self.length, CELL)
        spectra: Array
        if held:
            spectra, offsets, steps = held.values, held.offsets, held.scales
        else:
            offsets, steps = np.zeros(1, np.float32), np.ones(1, np.float32)
            spectra = np.ascontiguousarray(self.spectra.read(first, self.length), np.float32)
            if self.inject is not None:
                self.inject(first, spectra)
        # Rows whose length is a power of two would all compete for the same lines of the cache.
        rows = np.empty((self.header.n_channels, self.length + 64), spectra.dtype)
        means, variances = np.empty((2, self.length // CELL, self.header.n_channels), np.float32)
        _clean.measure_cells(spectra, rows, means, variances, self.vectors)
        means *= steps
        means += offsets
        variances *= steps**2
        if held and held.masked.any():
            variances[held.masked] = np.nan
        whole = np.isfinite(variances)
        if not whole.all():
            if not held and _patch(spectra, whole):
                _clean.measure_cells(spectra, rows, means, variances, self.vectors)
            means[~np.isfinite(variances)] = np.nan
        return Cells(rows, means, variances, offsets, steps), _levels_of(means, variances, whole & (variances > 0))


def median_of(values: Array | list[Array]) -> Array:
    """The median along the first axis, without NaN: as `np.nanmedian`, but many times faster, and quiet."""
    ranked = np.ascontiguousarray(np.transpose(values))
    ranked = np.sort(ranked)
    count = np.full(len(ranked), ranked.shape[1])
    holed = np.isnan(ranked[:, -1])
    count[holed] -= np.isnan(ranked[holed]).sum(axis=1)
    rows = np.arange(len(ranked))
    return np.asarray((ranked[rows, (count - 1) // 2] + ranked[rows, count // 2]) / 2)


def _brighter_side(values: Array, channels: Array, span: int) -> Array:
    """For some channels, the higher of the medians of the `span` above and the `span` below."""
    padded = np.concatenate([np.full(span, np.nan), values, np.full(span, np.nan)])
    above = np.arange(span)[:, None] + channels
    return np.asarray(np.fmax(median_of(padded[above]), median_of(padded[above + span + 1])))


def _live_cells(cells: Cells, usable: Mask, baseline: Array, sigma: Array) -> Mask:
    """By cell and channel, which of the usable channels' cells have data.

    Dropped packets leave cells that are flat, or torn: uneven, far too low, and below a neighbour, as a burst is not.
    A cell that is merely low is kept, since a gain may step. A flat cell that is high may be a bright burst, unless
    nearly the whole band is saturated at once.
    """
    means = cells.means
    live = means > baseline - _OUTLIER / math.sqrt(CELL) * sigma
    if (usable & ~live).any():
        beside = np.concatenate([means[:1], means, means[-1:]])
        live |= (cells.variances < _UNEVEN * sigma**2) | (means >= np.fmax(beside[:-2], beside[2:]))
    live &= usable
    flat = cells.variances <= 0
    if flat.any():
        live &= ~flat | (means > baseline + sigma)
        is_lost = (flat & usable).sum(axis=1) > 0.9 * usable.sum()
        live[np.convolve(is_lost, np.ones(3), "same") > 0] = False  # It began and ended within the cells beside.
    return np.asarray(live)


def _drop_before(cache: "dict[int, Levels] | dict[int, Cells] | dict[int, Array] | dict[int, _Noise]", at: int) -> None:
    for key in [key for key in cache if key < at]:
        del cache[key]


def _patch(spectra: Array, whole: Mask) -> bool:
    """Fill the holes of the cells that have some data, so that those are searched. Return whether there were any."""
    cells = spectra.reshape(len(whole), CELL, -1)
    known = np.isfinite(cells)
    cell, channel = np.nonzero(~whole & known.any(axis=1))
    if len(cell):
        # The mean of all that the channel has here.
        means = np.sum(cells, axis=(0, 1), dtype=np.float64, where=known) / np.maximum(known.sum(axis=(0, 1)), 1)
        cells[cell, :, channel] = np.where(known[cell, :, channel], cells[cell, :, channel], means[channel, None])
    return len(cell) > 0


def _levels_of(means: Array, variances: Array, good: Mask) -> Levels:
    """Sum up an interval's cells. Only the `good` ones tell of the baseline and the noise."""
    is_all_good = good.all()

    def of_good(values: Array) -> Array:
        return values if is_all_good else np.where(good, values, 0)

    count = good.sum(axis=0, dtype=np.uint8).astype(np.float32)
    count[count < 2] = np.nan
    mean = (of_good(means).sum(axis=0, dtype=np.float64) / count).astype(np.float32)
    variances = of_good(variances)
    variance = variances.sum(axis=0) / count
    offsets = of_good(means - mean)
    slow_variance = CELL * np.einsum("ij,ij->j", offsets, offsets) / (count - 1) / variance
    # The cells that hold a bright pulsar's pulses are not noise.
    is_uneven = variances > _UNEVEN * variance
    variance = np.einsum("ij,ij->j", variances, ~is_uneven) / (count - is_uneven.sum(axis=0, dtype=np.uint8))
    peaks = []
    sums = offsets if is_all_good else np.fmax(means - mean, offsets)  # saturated cells count, and dropped ones do not
    size = 1
    for n_cells in _PEAK_CELLS:
        while size < n_cells and len(sums) > 1:
            sums, size = sums[::2] + sums[1::2], 2 * size
        peaks.append(mean + sums.max(axis=0) / size)
    return Levels(mean, variance, slow_variance, np.array([*peaks, mean]), variances.max(axis=0))


def _stand_out(variances: Array, span: int, is_rough: bool = False) -> Mask:
    """The channels whose variance is high for their part of the band, after IQRM (Morello et al. 2022).

    As there, the scatter comes from the interquartile range of the differences between channels. Each channel is
    compared with the median of its neighbours, in place of a vote among them. A whole noisy part of the band is marked
    too, unless the variances are so rough that a burst could be the cause.
    """
    known = np.flatnonzero(variances > 0)
    bad = np.zeros(len(variances), bool)
    if len(known) < 8:
        return bad
    values = np.cbrt(variances[known])  # which makes a variance's errors nearly normal
    n_parts = max(len(known) // (2 * span + 1), 1)
    size = len(known) // n_parts
    medians = median_of(values[: n_parts * size].reshape(n_parts, size).T)
    usual = np.interp(np.arange(len(known)), size * (np.arange(n_parts) + 0.5), medians)
    differences = np.sort(np.diff(values))
    scatter = (differences[3 * len(differences) // 4] - differences[len(differences) // 4]) / (1.349 * math.sqrt(2))
    bad[known] = values - usual > _LASTING_OUTLIER * scatter
    if not is_rough:
        bad[known] |= values > np.cbrt(_NOISY_BAND) * np.median(medians)
    return bad
