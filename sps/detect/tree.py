"""The layout of the tree of subbands that dedisperses one step of a plan.

`sps.detect.levels` says what its nodes, rows and terms are. From the top:

- A trial is the sum of the parts of the band. Neither is stored: both are made when they are searched.
- The children of the parts are branches. Their rows are rings, which hold as much of the sweep as is still to come.
- The rows within a branch pass through scratch memory that stays in the cache, and keep only a short history.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sps._core._tree import ROW, TERM
from sps.base.spectra import Header
from sps.base.tables import Array, Floats, Table, table_of
from sps.detect.bands import bands_of, part_edges
from sps.detect.channels import COUNTS
from sps.detect.levels import Level, aligned, divided, even_edges, top_level, twin_terms, twins_of
from sps.detect.plan import Step
from sps.physics import dispersion_delay

_RADIX = 9  # children of a node at most. Fewer mean more levels, each of which rounds the delays again.
_TOLERANCE = 0.75  # DMs share a row if they differ across it by less than this share of a step across the whole band
_PART_GAIN = 0.7  # leaves room in 16 bits for a sample of S/N 2,900, if there are four parts
_RUN = 128  # samples that the kernel sums at a time


@dataclass(frozen=True, eq=False)
class Tree:
    """What the kernel needs to dedisperse a step. Times and sizes are in the step's samples."""

    block: int
    n_channels: int
    rows: Table  # ROW rows: each branch depth first, then the parts. Twins with shared terms are summed as one.
    terms: Table  # TERM rows: what the rows sum
    branches: list[tuple[int, int]]  # ranges of rows that do not depend on each other
    part_rows: Array  # by trial and part
    part_lags: Array
    bands: Array  # the first part of each that is searched, and the end of its last
    delays: Floats  # by trial: sample n holds what reached the top channel at n - delay
    gain: float  # from a channel to a trial
    n_kept: int
    n_scratch: int


def split(count: int, n_runs: int) -> list[int]:
    """The edges of nearly equal runs of so many items."""
    return [count * run // n_runs for run in range(n_runs + 1)]


def build_tree(header: Header, step: Step, block: int, with_parts: bool = True) -> Tree:
    """Lay out the tree of a step, for blocks of so many samples. Without parts, only the whole band is searched."""
    sample_time = header.sample_time * step.downsampling
    per_dm = dispersion_delay(1.0, header.frequencies, header.band.high) / sample_time
    edges = part_edges(header)
    depth = max(math.ceil(math.log(np.diff(edges).max(), _RADIX) - 1e-9), 1)
    # Every channel passes through the same gains, so that all weigh the same.
    gain = _fair_gain(np.diff(edges).mean() ** (-0.5 / depth))
    part_gain = _fair_gain(gain / 2**15 * _PART_GAIN)
    tolerance = _TOLERANCE * min(step.dm_step * per_dm[-1], 4)

    levels = [top_level(header.n_channels, step.dms)]
    levels.append(divided(levels[0], edges, per_dm, tolerance))
    for n_left in range(depth, 0, -1):  # the nodes of the last level are single channels
        n_children = np.ceil(np.diff(levels[-1].edges) ** (1 / n_left) - 1e-9).astype(np.int64)
        levels.append(divided(levels[-1], even_edges(levels[-1], n_children), per_dm, tolerance))

    lags: list[Array] = []  # of each level's terms, from the parts down
    delays = np.zeros(header.n_channels)
    for above, level in reversed(list(pairwise(levels))):
        level_lags, delays = aligned(above, level, delays, per_dm)
        lags.insert(0, level_lags)

    # The rings hold the lag that all trials of a part's row share. Only the rest needs a margin.
    parts, branches = levels[1:3]
    shared = np.full(len(parts.dms), np.iinfo(np.int64).max)
    np.minimum.at(shared, parts.picks, lags[0])
    twins = twins_of(parts)
    shared = np.minimum(shared, shared[twins])
    part_lags = lags[0] - shared[parts.picks]
    margins = _longest(parts, part_lags)
    lags[1] += shared[branches.users]

    layout = _Layout(block)
    layout.add_parts(_rounded_up(np.maximum(margins, margins[twins]), 16), part_gain)
    for (above, level), level_lags in zip(pairwise(levels[1:]), lags[1:], strict=True):
        layout.add_level(above, level, level_lags, gain, in_rings=level is branches)
    rows, spans = layout.in_order(levels[2:])
    return Tree(
        block,
        header.n_channels,
        rows,
        np.concatenate(layout.terms),
        spans,
        (parts.picks + len(rows) - len(parts.dms)).reshape(step.n_trials, -1),
        part_lags.reshape(step.n_trials, -1),
        bands_of(header)[: None if with_parts else 1],
        delays=delays + step.dms * per_dm.mean(),
        gain=(gain / 2**15) ** (depth - 1) * part_gain / 2**15,
        n_kept=layout.n_kept,
        n_scratch=layout.n_scratch,
    )


def _fair_gain(wanted: float) -> int:
    """A gain for the kernel, within 2% of what is wanted, whose rounding neither stretches nor shrinks the noise.

    A gain of just over a half, for one, would round every odd sample away from zero.
    """
    gains = (2**15 * min(wanted, 0.97) * np.linspace(0.98, 1.02, 41)).astype(np.int64) | 1
    samples = np.arange(1, 100)
    exact = gains[:, None] * samples / 2**15
    stretch = ((np.rint(exact) - exact) * exact * np.exp(-0.5 * (exact / COUNTS) ** 2)).sum(axis=1)
    return int(gains[abs(stretch).argmin()])


def _longest(level: Level, lags: Array) -> Array:
    """The longest lag at which each row is read."""
    longest = np.zeros(len(level.dms), np.int64)
    np.maximum.at(longest, level.picks, lags)
    return longest


def _rounded_up(sizes: Array, unit: int) -> Array:
    return np.asarray(-(-sizes // unit) * unit)


class _Layout:
    """Gives each row its place in memory, a level at a time from the parts down, and makes the kernel's tables."""

    def __init__(self, block: int) -> None:
        self.block = block
        self.rows: list[Table] = []
        self.terms: list[Table] = []
        self.n_kept = self.n_scratch = 0

    def add_parts(self, margins: Array, gain: int) -> None:
        self.rows.append(table_of(ROW, len(margins), gain=gain, history=margins))

    def add_level(self, upper: Level, level: Level, lags: Array, gain: int, in_rings: bool) -> None:
        """Add a level's rows, and the terms by which the level above sums them."""
        above = self.rows[-1]
        rows = table_of(ROW, len(level.dms), channel=level.edges[level.nodes], gain=gain)
        if in_rings:
            history = _longest(level, lags + above["history"][level.users])
            rows["ring"] = _rounded_up(history, _RUN) + self.block
            rows["place"] = self._keep(rows["ring"] + _RUN)
        else:
            rows["history"] = _longest(level, lags)
            rows["place"] = self._borrow(rows["history"], level.parents[level.nodes])
            rows["saved"] = self._keep(rows["history"])
        above["n_terms"] = np.bincount(level.users)
        above["first_term"] = sum(map(len, self.terms)) + np.cumsum(above["n_terms"]) - above["n_terms"]
        others, own = twin_terms(upper, level), np.arange(len(lags))
        is_shared = (level.picks == level.picks[others]) & (lags == lags[others]) & (others != own)
        above["n_shared"] = np.bincount(level.users, is_shared)
        above["is_second"] = (above["n_shared"] > 0) & (twins_of(upper) < np.arange(len(above)))
        order = np.argsort(2 * level.users - is_shared, kind="stable")  # shared terms come first
        places, rings = (rows[name][level.picks[order]] for name in ("place", "ring"))
        self.terms.append(table_of(TERM, len(lags), place=places, ring=rings, lag=lags[order]))
        self.rows.append(rows)

    def in_order(self, levels: list[Level]) -> tuple[Table, list[tuple[int, int]]]:
        """All rows, each node's straight after its children's and the parts' last. Also the span of each branch."""
        ends = np.concatenate([level.edges[level.nodes + 1] for level in reversed(levels)])
        order = np.argsort(ends, kind="stable")
        rows = np.concatenate([np.concatenate(self.rows[:0:-1]).take(order), self.rows[0]])
        return rows, list(pairwise(np.searchsorted(ends[order], levels[0].edges, "right").tolist()))

    def _borrow(self, history: Array, parents: Array) -> Array:
        """Where in the scratch memory a level's blocks start, each after its history and on a whole vector.

        Only the children of one node are needed at a time, so those of the next take the same memory.
        """
        sizes = (history // 32 + 1) * 32 + self.block
        ends = np.cumsum(sizes)
        ends += self.n_scratch - (ends - sizes)[np.searchsorted(parents, parents)]
        self.n_scratch = int(ends.max())
        return np.asarray(ends - self.block)

    def _keep(self, sizes: Array) -> Array:
        """Reserve memory that lasts from block to block."""
        sizes = _rounded_up(sizes, 32)
        ends = self.n_kept + np.cumsum(sizes)
        self.n_kept = int(ends[-1])
        return np.asarray(ends - sizes)
