"""The noise of the dedispersed series, for each width of boxcar.

Cleaning gives every channel the same variance, so white noise follows exactly from the number of live channels. That is
the estimate, unless a few probe trials show significantly more. They go by how far the lowest tenth of the boxcars lie
below their flanks, which neither a burst nor a pulsar moves, nor a few steps and dips.
"""

import math
from collections import deque

import numpy as np

from sps._core import _probes, _tree
from sps.base.tables import Array, Floats
from sps.detect.bands import subband_edges
from sps.detect.channels import COUNTS, interval_length
from sps.detect.plan import Plan, Step
from sps.detect.tree import Tree
from sps.physics import dispersion_delay

_EVEN_PROBES = 5
_PERIOD = 4  # widest boxcars whose measurements are pooled
_N_PERIODS = 6  # over which the noise is measured
_N_DEPTHS = 20  # to which troughs are counted, each a root of two deeper
_ROUNDING = 1.006  # what rounding within the tree adds to the variance
_FEWEST_LIVE = 16  # channels whose noise a band has at least, or a spike in one would pass for a burst
# In white noise this share of the troughs is so many standard deviations deep. One sample tells that with this error.
_SHARE, _DEPTH, _ERROR = 0.1, 1.31, 1.4
_DOUBTFUL, _CERTAIN = 2.0, 3.5  # standard errors between which a measured excess comes to count in full


def history_samples(plan: Plan, block: int) -> int:
    """The most raw samples that the noise of a block depends on before it, if no block has more than `block`."""
    period = max(math.ceil(_PERIOD * plan.widest_boxcar / plan.header.sample_time), block)
    return (_N_PERIODS + 1) * period


class Noise:
    """Follows the noise of one step of a plan from block to block."""

    def __init__(self, plan: Plan, step: Step, tree: Tree) -> None:
        header = plan.header
        self.tree = tree
        self.probes = _probe_trials(step, header.band.sweep / header.sample_time / step.downsampling, tree.block)
        self.places = np.interp(np.arange(step.n_trials), self.probes, np.arange(len(self.probes)))
        shape = len(self.probes), len(tree.bands), plan.n_levels(step) + 2  # the last is by octave of width
        self.tails = np.zeros((*shape, _tree.TAIL_LENGTH), np.int16)
        self.block = tree.block * step.downsampling
        self.interval_length = interval_length(plan)
        self.period = max(int(_PERIOD * plan.widest_boxcar / (self.block * header.sample_time)), 1)  # blocks
        self.counts = np.zeros((*shape, 1 + _N_DEPTHS), np.int32)  # of troughs, in all the periods that are kept
        self.periods = deque([self.counts.copy()])

        # The raw samples, from a block's start, that each probe's boxcars take from each subband.
        edges = subband_edges(header)
        delays = dispersion_delay(step.dms[self.probes, None], header.frequencies, header.band.high)
        delays = delays / header.sample_time - step.downsampling * tree.delays[self.probes, None]
        self.earliest, self.latest = delays[:, edges[:-1]], delays[:, edges[1:] - 1] + self.block
        # A boxcar waits for its flank, so the wider it is, the older are its samples.
        self.waits = step.downsampling * 9 << np.maximum(np.arange(shape[2]), 2)
        parts = np.arange(len(edges) - 1) * tree.bands.max() // (len(edges) - 1)
        self.members = (tree.bands[:, :1] <= parts) & (parts < tree.bands[:, 1:])  # by band and subband
        # The parts are rounded, and so is every halving.
        self.rounding = (np.diff(tree.bands) + np.arange(shape[2])) / 12

    def update(self, trials: _tree.Trials | None, index: int, n_live: Array) -> Array:
        """Measure block `index` unless it is empty, and return its standard deviation by probe, band and octave.

        `n_live` holds the live channels by interval and subband, with a row of zeros before and after the data.
        """
        live = self._most_live(index, n_live)
        counts = np.zeros_like(self.counts)
        if trials:
            _probes.count_troughs(trials, self.probes, self.tails, _DEPTH * self._white(live), counts)
        if index % self.period == 0:
            self.periods.append(np.zeros_like(counts))
            if len(self.periods) > _N_PERIODS + 1:
                self.counts -= self.periods.popleft()
        self.periods[-1] += counts
        self.counts += counts
        # A block shows a storm as soon as it begins. Longer times show weaker noise, and at greater widths.
        # The widest boxcars have too few samples to show red noise, but they have at least that of narrower ones.
        excess = np.maximum.accumulate(_excess(np.array([counts, self.counts])).max(axis=0), axis=2)
        # A trial between two probes may meet data that one of them misses, at a gap or at an end of the data.
        around = live.copy()
        np.maximum(around[1:], live[:-1], out=around[1:])
        np.maximum(around[:-1], live[1:], out=around[:-1])
        return np.asarray(self._white(around) * excess, np.float32)

    def _most_live(self, index: int, n_live: Array) -> Array:
        """By probe, subband and octave, the most channels that are live in a block. So a mask never raises a S/N."""
        last = (index * self.block + self.latest) // self.interval_length
        n_back = last[..., None] - (index * self.block + self.earliest[..., None] - self.waits) // self.interval_length
        intervals = (last[..., None] + 1 - np.arange(n_back.max() + 1)).clip(0, len(n_live) - 1).astype(np.int64)
        most = np.maximum.accumulate(n_live[intervals, np.arange(last.shape[1])[:, None]], axis=2)
        return np.take_along_axis(most, n_back.astype(np.int64), axis=2)

    def _white(self, live: Array) -> Array:
        """By probe, band and octave, the standard deviation that so many live channels of white noise add up to."""
        in_band = np.maximum(self.members @ live.astype(np.float64), min(_FEWEST_LIVE, self.tree.n_channels / 4))
        return np.asarray(np.sqrt(in_band * _ROUNDING * (COUNTS * self.tree.gain) ** 2 + self.rounding), np.float32)


def _probe_trials(step: Step, sweep: float, block: int) -> Array:
    """Trials spread evenly, and more near DM 0, where what the channels share adds up. `sweep` is in samples."""
    sweeps = step.dms * sweep
    near_zero = np.searchsorted(sweeps, 3.0 ** np.arange(2, math.log(sweeps[-1] / _EVEN_PROBES + 1, 3)))
    # Neighbouring probes must sweep within a block of each other, or the trials between would see other data.
    n_even = min(max(_EVEN_PROBES, math.ceil(np.ptp(sweeps) / block) + 1), step.n_trials)
    even = np.linspace(0, step.n_trials - 1, n_even).astype(np.int64)
    return np.array(sorted({*near_zero.tolist(), *even.tolist()}), np.int64)


def _excess(counts: Array) -> Floats:
    """The noise that some counts of troughs show over white noise, or 1 where chance could explain them."""
    excess = np.ones(counts.shape[:-1])
    is_high = counts[..., 1] > _SHARE * counts[..., 0]
    n_boxcars, troughs = counts[is_high, 0], counts[is_high, 1:]
    wanted, rows = _SHARE * n_boxcars, np.arange(len(troughs))
    beyond = (troughs[:, :-1] > wanted[:, None]).sum(axis=1)
    more, fewer = troughs[rows, beyond - 1], troughs[rows, beyond]
    depth = beyond - 1 + np.minimum((more - wanted) / np.maximum(more - fewer, 1), 1)
    ratio = 2 ** (depth / 2)
    significance = np.log(ratio) * np.sqrt(n_boxcars) / _ERROR
    excess[is_high] = 1 + (ratio - 1) * np.clip((significance - _DOUBTFUL) / (_CERTAIN - _DOUBTFUL), 0, 1)
    return excess
