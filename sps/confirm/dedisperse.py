"""Stream a window of raw data into binned channels of unit noise, and add those up along sweeps."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps._core._baseline import measure_noise, scale_rows, subtract_baseline
from sps._core._dedisperse import bin_channels, shift_and_add
from sps.base.spectra import Header, RawData, Samples, bytes_of
from sps.physics import dispersion_delay

Integers: TypeAlias = NDArray[np.int64]

_CHUNK_CELLS = 1 << 20  # samples read at a time: few enough to stay in the processor's cache
_SLAB_CELLS = 1 << 23  # binned samples held at a time
_FAR = 2**53
_SHORTEST_BASELINE, _MOST_BENDS = 192, 8  # bins between bends; a shorter baseline would add noise of its own


class Noise(NamedTuple):
    """The noise of some rows, as columns with a value for each."""

    level: Samples  # outliers apart
    deviation: Samples  # outliers apart
    rms: Samples  # outliers included


def noise_of(rows: Samples, skip_from: ArrayLike, n_skipped: int) -> Noise:
    """The noise of each row, leaving out `n_skipped` bins where the pulse is."""
    figures = np.empty((len(rows), 3))
    measure_noise(rows, np.full(len(rows), skip_from, np.int64), n_skipped, figures)
    with np.errstate(over="ignore"):
        return Noise(*figures.T[:, :, None].astype(np.float32))


def remove_baseline(rows: Samples, skip_from: ArrayLike, n_skipped: int, span: int) -> Samples:
    """Subtract from each row, in place, the best line that bends about every `span` bins. Returns the former levels.

    Outliers, NaN and the `n_skipped` bins where the pulse is do not count.
    """
    levels = np.empty(len(rows), np.float32)
    n_pieces = max(rows.shape[1] // span, 1)
    subtract_baseline(rows, np.full(len(rows), skip_from, np.int64), n_skipped, n_pieces, levels)
    return levels[:, None]


def standardise(rows: Samples, levels: Samples, scales: Samples) -> Samples:
    """Take each row's level off and divide by its scale, in place. Returns 1 where a value counts; the others are 0."""
    counts = np.empty_like(rows)
    scale_rows(rows, levels.ravel(), scales.ravel(), counts)
    return counts


class Sums(NamedTuple):
    """Sums of normalised samples, and how many went into each."""

    total: Samples
    n_added: Samples

    @classmethod
    def empty(cls, n_rows: int, n_bins: int) -> "Sums":
        """Make sums to which nothing has been added."""
        return cls(np.zeros((n_rows, n_bins), np.float32), np.zeros((n_rows, n_bins), np.float32))

    def significance(self) -> Samples:
        """The sums in standard deviations of white noise; NaN where there was nothing to add."""
        return np.asarray(self.total / np.sqrt(np.where(self.n_added > 0, self.n_added, np.nan)), np.float32)

    def add_along(self, rows: "Sums", shifts: Integers) -> None:
        """Add all of `rows` to each row here, advanced by shifts[row here, row there]."""
        for addend, target in zip(rows, self, strict=True):
            shift_and_add(addend, np.ascontiguousarray(shifts), target)


def whole(values: ArrayLike) -> Integers:
    """The nearest integers, kept from overflowing."""
    return np.asarray(np.rint(np.clip(values, -_FAR, _FAR))).astype(np.int64)


def channel_delays(header: Header, dm: float) -> Integers:
    """Whole samples by which each channel lags the top one, rounded as PRESTO rounds them."""
    return whole(dispersion_delay(dm, header.frequencies, header.band.high) / header.sample_time)


def slabs(n_channels: int, n_bins: int) -> Iterator[slice]:
    """Runs of channels, each small enough to hold."""
    step = max(1, _SLAB_CELLS // n_bins)
    return (slice(first, min(first + step, n_channels)) for first in range(0, n_channels, step))


def read_binned(raw: RawData, channels: slice, starts: Integers, decimation: int, n_bins: int) -> Samples:
    """(channel, bin): sums of `decimation` samples, from each channel's start. A bin that lacks any is NaN.

    `starts` must be in order, as delays are: a chunk of time is then wanted by one run of channels alone.
    """
    header = raw.header
    binned = np.zeros((len(starts), n_bins), np.float32)
    chunk = max(_CHUNK_CELLS // header.n_channels, 64)
    ends = starts + decimation * n_bins
    first, last = 0, min(int(ends.max()), header.n_samples)
    while first < last:
        first = max(first, int(starts[ends > first].min()))
        count = min(chunk, last - first)
        if count <= 0:
            break
        wanted = np.flatnonzero((starts < first + count) & (ends > first))
        low, high = int(wanted[0]), int(wanted[-1]) + 1
        read = slice(channels.start + low, channels.start + high)
        held = bytes_of(raw, first, count, read)
        block = held.values if held else np.ascontiguousarray(raw.read(first, count, read))
        bin_channels(block, starts[low:high] - first, decimation, binned[low:high])
        if held and held.masked.any():
            masked = low + np.flatnonzero(held.masked)
            edges = starts[masked, None] + decimation * np.arange(n_bins + 1)
            binned[masked] += np.where((edges[:, 1:] > first) & (edges[:, :-1] < first + count), np.nan, 0)
        first += count
    if starts.min() < 0 or ends.max() > header.n_samples:
        bins = np.arange(n_bins)
        starts = starts[:, None]
        binned[(bins < -(starts // decimation)) | (bins >= (header.n_samples - starts) // decimation)] = np.nan
    return binned


def normalise(binned: Samples, pulse_from: ArrayLike, pulse_bins: int) -> Sums:
    """Bring each channel to zero baseline and unit rms off the pulse, in place. Dead channels count for nothing.

    The rms includes outliers, so that a channel with bursts of interference is turned down by them.
    """
    span = max(_SHORTEST_BASELINE, 4 * pulse_bins, binned.shape[1] // _MOST_BENDS)
    level = remove_baseline(binned, pulse_from, pulse_bins, span)
    noise = noise_of(binned, pulse_from, pulse_bins)
    # Rounding alone makes a constant channel vary by a few parts in ten million.
    alive = noise.deviation > 1e-6 * np.abs(level)
    return Sums(binned, standardise(binned, noise.level, np.where(alive, noise.rms, np.float32("nan"))))


def subband_edges(n_channels: int, n_subbands: int) -> Integers:
    """The first channel of each subband, and the end of the last. There are no more subbands than channels."""
    return whole(np.linspace(0, n_channels, min(n_subbands, n_channels) + 1))


def read_subbands(
    raw: RawData,
    edges: Integers,
    starts: Integers,
    decimation: int,
    n_bins: int,
    pulse_from: ArrayLike,
    pulse_bins: int,
) -> Sums:
    """(subband, bin) from each channel's start. The pulse, from its bin in each channel, is kept out of the noise."""
    subbands = Sums.empty(len(edges) - 1, n_bins)
    pulse_from = np.broadcast_to(pulse_from, len(starts))
    for slab in slabs(len(starts), n_bins):
        channels = normalise(read_binned(raw, slab, starts[slab], decimation, n_bins), pulse_from[slab], pulse_bins)
        within = np.clip(edges, slab.start, slab.stop) - slab.start
        for subband in np.flatnonzero(np.diff(within)):
            for addend, target in zip(channels, subbands, strict=True):
                target[subband] += addend[within[subband] : within[subband + 1]].sum(axis=0)
    return subbands
