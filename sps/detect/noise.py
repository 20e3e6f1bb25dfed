"""The noise of the dedispersed series, for each width of boxcar.

Cleaning gives every channel unit variance, so white noise follows exactly from the number of live channels. That is
the estimate, unless a few probe trials show significantly more. They count no more than what falls below the baseline
implies, and no burst goes there, so a burst does not lower its own S/N.
"""

import math
from collections import deque

import numpy as np

from sps._core import _probes, _tree
from sps.base.tables import Array, Floats, Table
from sps.detect.clean import subband_edges
from sps.detect.plan import Plan, Step
from sps.detect.tree import BANDS, COUNTS, Tree
from sps.physics import dispersion_delay

TAIL = 8  # samples that the kernel keeps of each level of a series

_EVEN_PROBES = 5
_PERIOD = 4  # widest boxcars whose measurements are pooled
N_PERIODS = 8  # over which the noise is measured
_ROUNDING = 1.006  # what rounding within the tree adds to the variance
_LEAST_VARIANCE = 2.0  # in counts: with less, the samples are too coarse to be normal
_SCATTER = math.sqrt(5)  # of twice the square of a normal sample's negative part
_DOUBTFUL, _CERTAIN = 2.0, 3.5  # standard errors between which a measured excess comes to count in full


def period_samples(plan: Plan, block: int) -> int:
    """The most raw samples in a period, if no block has more than `block`."""
    return max(math.ceil(_PERIOD * plan.widest_boxcar / plan.header.sample_time), block)


class Noise:
    """Follows the noise of one step of a plan from block to block."""

    def __init__(self, plan: Plan, step: Step, tree: Tree, interval_length: int) -> None:
        header = plan.header
        self.tree = tree
        self.probes = _probe_trials(step, header.band.sweep / header.sample_time / step.downsampling, tree.block)
        self.places = np.interp(np.arange(step.n_trials), self.probes, np.arange(len(self.probes)))
        self.n_octaves = plan.n_levels(step) + 2
        self.tails = np.zeros((len(self.probes), len(BANDS), self.n_octaves, TAIL), np.int16)
        self.block = tree.block * step.downsampling
        self.interval_length = interval_length
        self.period = max(int(_PERIOD * plan.widest_boxcar / (self.block * header.sample_time)), 1)  # blocks
        # The sums that `_excess` takes: of the latest block and of the present period; and of earlier periods.
        self.present = np.zeros((3, 2, len(self.probes), len(BANDS), self.n_octaves))
        self.history: deque[Floats] = deque(maxlen=N_PERIODS)
        self.lasting = np.ones(self.present.shape[2:])
        # The variance over that of white noise: as the latest block was searched, and as its period has shown so far.
        self.applied = self.hindsight = self.lasting

        # The raw samples, from a block's start, that each probe's boxcars take from each subband.
        edges = np.array(subband_edges(header))
        delays = dispersion_delay(step.dms[self.probes, None], header.frequencies, header.band.high)
        delays = delays / header.sample_time - step.downsampling * tree.delays[self.probes, None]
        self.earliest = delays[:, edges[:-1]] - plan.widest_boxcar / header.sample_time
        self.latest = delays[:, edges[1:] - 1] + self.block
        self.steps = np.arange(int((self.latest - self.earliest).max() / interval_length) + 2)[:, None, None]
        self.subbands = np.arange(len(edges) - 1)
        quarter = 4 * self.subbands // len(self.subbands)
        self.members = np.array([(low <= quarter) & (quarter < high) for low, high in BANDS])
        # The quarters are rounded, and so is every halving.
        self.rounding = (np.array([high - low for low, high in BANDS])[:, None] + np.arange(self.n_octaves)) / 12

    def update(self, trials: _tree.Trials, index: int, n_live: Array) -> Array:
        """Measure block `index`, and return its standard deviation by probe, band and octave of width.

        `n_live` holds the live channels by interval and subband, with a row of zeros before and after the data.
        """
        live = self._most_live(index, n_live)
        white = self._white_variance(live)
        power, counts = np.zeros(white.shape), np.zeros(self.n_octaves)
        _probes.measure(trials, self.probes, self.tails, power, counts)
        expected = white * counts
        self.present += np.array([power, expected, expected * white])[:, None]
        # A block shows a storm as soon as it begins. Longer times show weaker noise, and at greater widths.
        # The widest boxcars have too few samples to show red noise, but they have at least that of narrower ones.
        measured = np.maximum(_excess(self.present, is_first=index < self.period), self.lasting)
        in_block, self.hindsight = np.maximum.accumulate(measured, axis=3)
        self.applied = np.maximum(in_block, self.hindsight)
        self.present[:, 0] = 0
        if (index + 1) % self.period == 0:
            self.history.append(self.present[:, 1].copy())
            self.present[:, 1] = 0
            self.lasting = _excess(_pooled(np.array(self.history)))
        # A trial between two probes may meet data that one of them misses, at a gap or at an end of the data.
        beside = np.pad(live, ((1, 1), (0, 0)))
        around = np.maximum.reduce([beside[:-2], live, beside[2:]])
        return np.asarray(np.sqrt(self._white_variance(around) * self.applied), np.float32)

    def underrated(self, hits: Table, applied: Floats) -> Floats:
        """By what factor the noise of some HIT rows has turned out greater than the excess that was `applied`."""
        factors = np.sqrt(np.maximum(self.hindsight / applied, 1))
        octave = np.ceil(np.log2(hits["width"]) - 1e-9).astype(np.int64)
        place = self.places[hits["trial"]]
        below, above = (factors[probe.astype(np.int64), hits["band"], octave] for probe in (place, np.ceil(place)))
        return np.asarray(below + place % 1 * (above - below))

    def _most_live(self, index: int, n_live: Array) -> Array:
        """By probe and subband, the most channels that are live in a block, so that a mask never raises a S/N."""
        first = (index * self.block + self.earliest) // self.interval_length
        last = (index * self.block + self.latest) // self.interval_length
        intervals = (np.minimum(first + self.steps, last) + 1).clip(0, len(n_live) - 1).astype(np.int64)
        return np.asarray(n_live[intervals, self.subbands].max(axis=0))

    def _white_variance(self, live: Array) -> Floats:
        """By probe, band and octave, the variance that so many live channels of white noise add up to."""
        in_band = (live[:, None, :] * self.members).sum(axis=2, dtype=np.float64)
        variance = in_band[:, :, None] * _ROUNDING * (COUNTS * self.tree.gain) ** 2 + self.rounding
        return np.asarray(np.maximum(variance, _LEAST_VARIANCE))


def _probe_trials(step: Step, sweep: float, block: int) -> Array:
    """Trials spread evenly, and more near DM 0, where what the channels share adds up. `sweep` is in samples."""
    sweeps = step.dms * sweep
    near_zero = np.searchsorted(sweeps, 3.0 ** np.arange(2, math.log(sweeps[-1] / _EVEN_PROBES + 1, 3)))
    # Neighbouring probes must sweep within a block of each other, or the trials between would see other data.
    n_even = min(max(_EVEN_PROBES, math.ceil(np.ptp(sweeps) / block) + 1), step.n_trials)
    even = np.linspace(0, step.n_trials - 1, n_even).astype(np.int64)
    return np.array(sorted({*near_zero.tolist(), *even.tolist()}), np.int64)


def _pooled(periods: Floats) -> Floats:
    """Sum some periods. One bad moment must not spoil them all, so none counts for over twice the second worst."""
    measured, expected = periods[:, 0], periods[:, 1]
    if len(periods) > 1:
        second = np.sort(measured / np.maximum(expected, 1e-9), axis=0)[-2]
        np.minimum(measured, 2 * np.maximum(second, 1) * expected, out=measured)
    return np.asarray(periods.sum(axis=0))


def _excess(sums: Floats, is_first: bool = False) -> Floats:
    """The measured variance over that of white noise, or 1 where chance could explain it.

    The first period has no others to fall back on, so an excess in it is taken at its upper standard error.
    """
    measured, expected, weighted = sums
    expected = np.maximum(expected, 1e-9)
    excess = measured / expected - 1
    n_samples = expected**2 / np.maximum(weighted, 1e-9)
    # The mean of few squares has a long tail, which its cube root has not.
    significance = 3 * (np.cbrt(1 + excess) - 1) * np.sqrt(n_samples) / _SCATTER
    if is_first:
        excess *= 1 + _SCATTER / np.sqrt(np.maximum(n_samples, 1))
    return np.asarray(1 + excess * np.clip((significance - _DOUBTFUL) / (_CERTAIN - _DOUBTFUL), 0, 1))
