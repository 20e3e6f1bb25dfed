"""From raw spectra to rows of white noise and bursts, an interval at a time."""

import math
from typing import NamedTuple

import numpy as np

from sps._core import _clean
from sps.base.spectra import Header, RawData
from sps.base.tables import Array, Floats
from sps.detect.channels import CELL, Channels, Injector, Interval, median_of
from sps.detect.crew import Crew
from sps.detect.plan import Plan, widest_impulse
from sps.detect.tree import COUNTS, split
from sps.detect.undispersed import find_dips, find_impulses, own_drifts, quiet_levels, slow_drift
from sps.physics import dispersion_delay

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill 0 to 1 as evenly as any can


class Cleaned(NamedTuple):
    """What cleaning found in one interval."""

    n_live: Floats  # by subband: the channels that have any data
    baseline: Array  # by channel, in the data's units
    masked: Array  # by channel: the share of the interval


class _Summed(NamedTuple):
    interval: Interval
    sums: Array  # by subband and time
    n_live: Array  # by subband and cell


def subband_edges(header: Header) -> list[int]:
    """The channels at which the subbands begin, and their number. The quarters of the band begin at some of them."""
    return split(header.n_channels, 16 if header.n_channels >= 16 else 4)


class Cleaner:
    """Cleans intervals in rising order. Each comes out the same, wherever the work began."""

    def __init__(self, spectra: RawData, plan: Plan, inject: Injector | None, vectors: bool, crew: Crew) -> None:
        header = plan.header
        self.channels = channels = Channels(spectra, plan, inject, vectors, crew)
        self.edges = np.array(subband_edges(header))
        self.subband = np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))
        delays = dispersion_delay(1.0, header.frequencies, header.band.high) / header.band.sweep
        self.delays = np.add.reduceat(delays, self.edges[:-1]) / np.diff(self.edges) - delays.mean()
        self.longest_drift = int(plan.widest_boxcar / header.sample_time / CELL)
        self.widest_impulse = widest_impulse(header) / header.sample_time
        # Data of few bits would round the same way every time, and wide boxcars would add up the error.
        self.dither = (np.arange(channels.length + 4096) * _GOLDEN % 1).astype(np.float32)
        self.dither_starts = np.arange(header.n_channels) ** 2 * 40503 // 7 % 4096
        self._summed: dict[int, _Summed] = {}
        self._shared: dict[int, Floats] = {}  # by cell: each subband's level, and last the level that most have
        self._rises: dict[int, float] = {}  # of the usual channel's baseline over an interval, in standard deviations

    def clean(self, index: int, outputs: list[Array]) -> Cleaned:
        """Write an interval to the first of some arrays, and to each further one downsampled by two again.

        They are int16, by channel and time: of zero mean, with COUNTS to a standard deviation, and 0 where masked.
        """
        channels, length = self.channels, self.channels.length
        window = range(max(index - 3 * channels.reach // 2, 0), min(index + channels.reach // 2 + 1, channels.count))
        for other in window:
            if other not in self._shared:
                self._sum(other)
                if other < index - 1:
                    del self._summed[other]
        self._summed.pop(index - 2, None)
        self._shared.pop(window.start - 1, None)
        self._rises.pop(window.start - 1, None)
        interval, sums, n_live = self._summed[index]
        most_live = n_live.max(axis=1).astype(np.float64)

        # A median has a quarter more noise than a mean.
        sigma = 1.25 / math.sqrt(CELL * max(most_live.sum(), 1))
        levels = np.concatenate([self._shared[other] for other in window], axis=1)
        wander = np.ptp(np.cumsum([0, *(self._rises[other] for other in window)]))
        sigmas = 1 / np.sqrt(CELL * np.maximum(most_live, 1))
        offsets = np.zeros(levels.shape)
        if channels.count < 2 * channels.reach:  # The data are too short for a whole baseline.
            n_cells = min(-(-channels.header.n_samples // CELL) - window.start * length // CELL, levels.shape[1])
            offsets[:, :n_cells] = quiet_levels(levels[:, :n_cells], np.append(sigmas, sigma))[:, None]
        drift = offsets[:-1] + slow_drift(levels[-1] - offsets[-1], sigma, self.longest_drift, wander)
        drift += own_drifts(levels[:-1] - drift, sigmas, self.longest_drift)
        drifts = drift.astype(np.float32).reshape(len(sums), len(window), -1)
        dips = find_dips(levels[:-1] - drift, sigmas).reshape(drifts.shape)
        around = np.zeros((len(sums), 3, length // CELL, CELL), np.float32)
        for other in range(max(index - 1, 0), min(index + 2, channels.count)):
            summed = self._summed[other]
            excess = drifts[:, other - window.start] * summed.n_live
            np.subtract(summed.sums.reshape(len(sums), -1, CELL), excess[:, :, None], out=around[:, other - index + 1])
            around[:, other - index + 1][dips[:, other - window.start]] = 0

        common = np.repeat(drifts[:, index - window.start], CELL, axis=1)
        counts = np.full(length, COUNTS, np.float32)
        bad = dips[:, index - window.start]
        if impulses := find_impulses(around.reshape(len(sums), -1), most_live, self.delays, self.widest_impulse):
            common += impulses.common
            counts[impulses.blank] = 0
            bad |= impulses.masked.reshape(len(sums), -1, CELL).any(axis=2)
        n_real = min(channels.header.n_samples - index * length, length)
        counts[n_real:] = 0

        live = (interval.live & ~bad.T[:, self.subband] if bad.any() else interval.live).view(np.uint8)
        _clean.quantise_rows(
            interval.rows,
            live,
            interval.scales,
            self.subband,
            common,
            counts,
            self.dither,
            self.dither_starts,
            outputs,
            channels.vectors,
        )
        searched = np.count_nonzero(counts.reshape(-1, CELL), axis=1).astype(np.uint16)
        masked = 1 - np.einsum("i,ij->j", searched, live) / np.float32(n_real)
        n_channels = np.add.reduceat(masked < 1, self.edges[:-1], dtype=np.float64)
        return Cleaned(n_channels, interval.scales[0], masked)

    def _sum(self, index: int) -> None:
        interval = self.channels.judge(index)
        sums = np.zeros((len(self.edges) - 1, self.channels.length), np.float32)
        live = interval.live.view(np.uint8)
        _clean.sum_subbands(interval.rows, live, interval.scales, self.subband, sums, self.channels.vectors)
        n_live = np.add.reduceat(live, self.edges[:-1], axis=1, dtype=np.uint16).T.astype(np.float32)
        means = np.einsum("ijk->ij", sums.reshape(len(sums), -1, CELL)) / np.where(n_live > 0, CELL * n_live, np.nan)
        # A dispersed burst is in few subbands at a time, so it hardly moves their median.
        shared = np.vstack([means, median_of(means)], dtype=np.float64)
        shared[np.isnan(shared)] = 0
        _, slopes, gains = interval.scales
        self._rises[index] = len(live) * float(np.nan_to_num(median_of((slopes * gains)[:, None])[0]))
        self._summed[index], self._shared[index] = _Summed(interval, sums, n_live), shared
