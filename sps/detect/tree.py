"""The layout of the tree of subbands that dedisperses one step of a plan.

A node is a range of channels. It has a row for each DM that its own span can tell apart, and a row is the sum of one
row of each child, each delayed by a lag. From the top:

- A trial is the sum of four quarters of the band. Neither is stored: both are made when they are searched.
- The children of the quarters are branches. Their rows are rings, which hold as much of the sweep as is still to come.
- The rows within a branch pass through scratch memory that stays in the cache, and keep only a short history.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sps._core._tree import ROW, TERM
from sps.base.spectra import Header
from sps.base.tables import Array, Floats, Table, table_of
from sps.detect.plan import Step
from sps.physics import dispersion_delay

# The quarters that each searched band covers, from the top: the whole, the halves, and the quarters themselves.
BANDS = ((0, 4), (0, 2), (2, 4), (0, 1), (1, 2), (2, 3), (3, 4))
COUNTS = 8  # steps of the 16-bit samples in one standard deviation: rounding costs 0.1% of S/N

_RADIX = 9  # children of a node at most. Fewer mean more levels, each of which rounds the delays again.
_TOLERANCE = 0.5  # DMs share a row if they differ across it by less than this share of a trial's step across the band
_QUARTER_GAIN = 0.7  # leaves room in 16 bits for a sample of S/N 2,900
_RUN = 128  # samples that the kernel sums at a time


@dataclass(frozen=True, eq=False)
class Tree:
    """What the kernel needs to dedisperse a step. Times and sizes are in the step's samples."""

    block: int
    n_channels: int
    rows: Table  # ROW rows: each branch depth first, and then the quarters
    terms: Table  # TERM rows: what the rows sum
    branches: list[tuple[int, int]]  # ranges of rows that do not depend on each other
    quarter_rows: Array  # by trial and quarter
    quarter_lags: Array
    delays: Floats  # by trial: sample n holds what reached the top channel at n - delay
    gain: float  # from a channel to a trial
    n_kept: int
    n_scratch: int


class _Node(NamedTuple):
    channels: range
    dms: Floats
    delays: Floats  # by row: sample n holds what reached the middle of the node's sweep at n - delay
    children: list["_Node"]
    picks: Array  # by row and child: the child's row
    lags: Array


def split(n_channels: int, n_parts: int) -> list[int]:
    """The edges of nearly equal ranges of channels."""
    return [n_channels * part // n_parts for part in range(n_parts + 1)]


def build_tree(header: Header, step: Step, block: int) -> Tree:
    """Lay out the tree of a step, for blocks of so many samples."""
    sample_time = header.sample_time * step.downsampling
    per_dm = dispersion_delay(1.0, header.frequencies, header.band.high) / sample_time
    in_quarter = math.ceil(header.n_channels / 4)
    depth = max(math.ceil(math.log(in_quarter, _RADIX) - 1e-9), 1)
    # Every channel passes through the same gains, so that all weigh the same.
    gain = _fair_gain(in_quarter ** (-0.5 / depth))
    quarter_gain = _fair_gain(gain / 2**15 * _QUARTER_GAIN)
    tolerance = _TOLERANCE * min(step.dm_step * per_dm[-1], 4)
    root = _grow(range(header.n_channels), step.dms, depth + 1, per_dm, tolerance, n_children=4)

    layout = _Layout(block, gain)
    quarter_rows, quarter_lags = root.picks.copy(), root.lags.copy()
    waiting = []
    for q, quarter in enumerate(root.children):
        # The rings hold the lag that all trials of a row share. Only the rest needs a margin.
        shared = np.full(len(quarter.dms), np.iinfo(np.int64).max)
        np.minimum.at(shared, root.picks[:, q], root.lags[:, q])
        quarter_lags[:, q] -= shared[root.picks[:, q]]
        margin = -(-_longest(len(quarter.dms), root.picks[:, q], quarter_lags[:, q]) // 16) * 16
        waiting.append((layout.add_branches(quarter, quarter.lags + shared[:, None], margin), margin))
    for q, (terms, margin) in enumerate(waiting):
        quarter_rows[:, q] += layout.n_rows
        layout.add_rows(terms, gain=quarter_gain, history=margin)
    return Tree(
        block,
        header.n_channels,
        np.concatenate([rows.view(np.int64) for rows in layout.rows]).view(ROW),
        np.concatenate([terms.ravel() for terms in layout.terms]).view(TERM),
        layout.branches,
        quarter_rows,
        quarter_lags,
        delays=root.delays + step.dms * per_dm.mean(),
        gain=(gain / 2**15) ** (depth - 1) * quarter_gain / 2**15,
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


def _grow(channels: range, dms: Floats, depth: int, per_dm: Floats, tolerance: float, n_children: int = 0) -> _Node:
    """Make a node that has a row for each of `dms`, and all the nodes below it."""
    n_children = n_children or math.ceil(len(channels) ** (1 / depth) - 1e-9)
    edges = np.array(split(len(channels), n_children))
    own = per_dm[channels.start : channels.stop]
    middles = np.add.reduceat(own, edges[:-1]) / np.diff(edges)
    arrivals = dms[:, None] * (middles - own.mean())
    picks = np.zeros(arrivals.shape, np.int64)
    children = []
    if depth > 1:  # otherwise the children are single channels
        for k, (first, stop) in enumerate(pairwise(edges.tolist())):
            child_dms, picks[:, k] = _merged(dms, own[stop - 1] - own[first], tolerance)
            children.append(_grow(channels[first:stop], child_dms, depth - 1, per_dm, tolerance))
            arrivals[:, k] += children[k].delays[picks[:, k]]
    # A row's own delay need not be whole. Its fraction is chosen so that the lags need the least rounding.
    turns = (2 * np.pi * (arrivals % 1)).astype(np.float32)
    fraction = np.arctan2(np.sin(turns).sum(axis=1), np.cos(turns).sum(axis=1)).round(2) / (2 * np.pi)
    lags = np.rint(fraction[:, None] - arrivals).astype(np.int64)
    lags -= lags.min(axis=1, keepdims=True)
    delays = ((arrivals + lags) * np.diff(edges)).sum(axis=1) / len(channels)
    return _Node(channels, dms, delays, children, picks, lags)


def _merged(dms: Floats, span: float, tolerance: float) -> tuple[Floats, Array]:
    """Merge the DMs that a span of so many samples per DM cannot tell apart. Also return where each has gone."""
    spacing = (dms[-1] - dms[0]) / max(len(dms) - 1, 1)
    size = int(min(tolerance / max(span * spacing, 1e-12), len(dms))) + 1
    firsts = np.arange(0, len(dms), size)
    lasts = np.minimum(firsts + size, len(dms)) - 1
    return (dms[firsts] + dms[lasts]) / 2, np.arange(len(dms)) // size


def _longest(n_rows: int, picks: Array, lags: Array) -> Array:
    """The longest lag at which each row is read."""
    longest = np.zeros(n_rows, np.int64)
    np.maximum.at(longest, picks, lags)
    return longest


class _Layout:
    """Gives each row its place in memory, and collects the kernel's tables. Terms are (row, child, TERM's fields)."""

    def __init__(self, block: int, gain: int) -> None:
        self.block, self.gain = block, gain
        self.rows: list[Table] = []
        self.terms: list[Array] = []
        self.branches: list[tuple[int, int]] = []
        self.n_rows = self.n_terms = self.n_kept = self.n_scratch = 0

    def add_rows(self, terms: Array, **columns: Array | int) -> None:
        count, n_terms = terms.shape[:2]
        first_terms = self.n_terms + n_terms * np.arange(count)
        self.rows.append(table_of(ROW, count, first_term=first_terms, n_terms=n_terms, **columns))
        self.terms.append(terms)
        self.n_rows += count
        self.n_terms += count * n_terms

    def add_branches(self, quarter: _Node, lags: Array, margin: Array) -> Array:
        """Lay out all that is below a quarter, and return the quarter's terms."""
        terms = np.zeros((*lags.shape, 3), np.int64)
        for k, picks in enumerate(quarter.picks.T):
            first_row = self.n_rows
            below = self._add_children(quarter.children[k], 0) if quarter.children else np.zeros((1, 0, 3), np.int64)
            history = _longest(len(below), picks, lags[:, k] + margin)
            rings = (-(-history // self.block) + 1) * self.block
            places = self._keep(rings + _RUN)
            self.add_rows(below, channel=quarter.channels[k], gain=self.gain, place=places, ring=rings)
            self.branches.append((first_row, self.n_rows))
            terms[:, k] = np.column_stack([places[picks], rings[picks], lags[:, k]])
        return terms

    def _add_children(self, node: _Node, free: int) -> Array:
        """Lay out all that is below a node, in the scratch memory from `free` on, and return the node's terms."""
        terms = np.zeros((*node.lags.shape, 3), np.int64)
        terms[:, :, 2] = node.lags
        if not node.children:
            history = node.lags.max(axis=0)
            places = self._borrow(history, free)
            no_terms = np.zeros((len(places), 0, 3), np.int64)
            self.add_rows(
                no_terms, channel=np.array(node.channels), place=places, history=history, saved=self._keep(history)
            )
            terms[:, :, 0] = places
        for k, child in enumerate(node.children):
            history = _longest(len(child.dms), node.picks[:, k], node.lags[:, k])
            places = self._borrow(history, free)
            free = int(places[-1]) + self.block
            below = self._add_children(child, free)
            self.add_rows(below, gain=self.gain, place=places, history=history, saved=self._keep(history))
            terms[:, k, 0] = places[node.picks[:, k]]
        return terms

    def _borrow(self, history: Array, free: int) -> Array:
        """Where in the scratch memory some rows' blocks start, each after its history and on a whole vector."""
        ends = free + np.cumsum((history // 32 + 1) * 32 + self.block)
        self.n_scratch = max(self.n_scratch, int(ends[-1]))
        return np.asarray(ends - self.block)

    def _keep(self, sizes: Array) -> Array:
        """Reserve memory that lasts from block to block."""
        sizes = -(-sizes // 32) * 32
        ends = self.n_kept + np.cumsum(sizes)
        self.n_kept = int(ends[-1])
        return np.asarray(ends - sizes)
