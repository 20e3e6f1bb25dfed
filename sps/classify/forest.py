"""Trees as flat arrays, which is all that scoring needs of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sps._core import _forest
from sps.base.tables import Floats, Indices, Mask, Rows, table_of

LEAF = -1
MAX_DEPTH = 64
MAX_LOG_ODDS = 12.0  # naive Bayes counts correlated features many times over, and would claim far more
_STAGES = (25, 50, 100)  # trees after which hopeless rows are dropped


@dataclass(frozen=True, eq=False)
class FlatTree:
    """Nodes in breadth-first order, so that the children of the k-th split are nodes 2k + 1 and 2k + 2.

    A row goes to the first child if its `feature` is at most `value`. At a leaf, `feature` is LEAF and `value` is the
    log-odds of a source. A leaf in `bayes` adds to that what its Gaussians say: [mean or deviation, class, feature].
    """

    feature: NDArray[np.int64]
    value: Floats
    bayes: dict[int, Floats] = field(default_factory=dict)


class Forest:
    """Trees laid out for the kernel. The checks here are what keeps its walk in bounds and finite."""

    def __init__(self, trees: Sequence[FlatTree], n_features: int) -> None:
        sizes = np.array([len(tree.feature) for tree in trees])
        if not trees or not sizes.all() or any(tree.value.shape != tree.feature.shape for tree in trees):
            raise ValueError("there must be trees, each with as many values as nodes")
        feature = np.concatenate([tree.feature for tree in trees])
        value = np.concatenate([tree.value for tree in trees])
        if n_features < 1 or feature.min() < LEAF or feature.max() >= n_features:
            raise ValueError("a node tests a feature that the model does not have")
        is_split = feature != LEAF
        if not np.isfinite(value).all() or np.abs(value[~is_split]).max(initial=0) > 1e6:
            raise ValueError("a node's value is out of range")
        roots = np.cumsum(sizes) - sizes
        self._n_features = n_features
        first = _first_children(is_split, roots, sizes)
        place = np.maximum(feature, 0) * _forest.N_LANES
        limits = np.where(is_split, _forest.as_keys(value.astype(np.float64)), np.uint64(_forest.NO_LIMIT))
        self._nodes = table_of(_forest.FORK, len(value), place=place, first=first), limits
        self._roots, self._depths, self._values = roots, _depths(first, roots), value
        self._bayes = _gaussian_table(trees, roots, is_split, n_features)

    def log_odds(self, rows: Floats, hopeless: float | None = None) -> Floats:
        """The sum of the trees' answers for each row, or of the first few if that is below `hopeless`."""
        rows = self._checked(rows)
        total = np.zeros(len(rows))
        live = np.arange(len(rows))
        ends = [0, *(() if hopeless is None else _STAGES), len(self._roots)]
        for first, stop in pairwise(ends):
            trees = self._roots[first:stop], self._depths[first:stop]
            _forest.add_log_odds(rows, live, *trees, *self._nodes, self._values, *self._bayes, MAX_LOG_ODDS, total)
            if hopeless is not None:
                live = live[total[live] >= hopeless]
        return total

    def leaves(self, rows: Floats) -> Indices:
        """The leaf of the first tree that each row reaches."""
        leaves = np.empty(len(rows), np.int32)
        _forest.find_leaves(self._checked(rows), *self._nodes, leaves)
        return leaves

    def _checked(self, rows: Floats) -> Floats:
        if rows.ndim != 2 or rows.shape[1] != self._n_features:
            raise ValueError(f"expected rows of {self._n_features} features, not an array of shape {rows.shape}")
        return np.ascontiguousarray(rows, np.float64)


def probability(log_odds: Floats) -> Floats:
    """Turn log-odds into probabilities, without overflow."""
    return np.exp(-np.logaddexp(0.0, -log_odds))


def _first_children(is_split: Mask, roots: Rows, sizes: Rows) -> Rows:
    """Of each node; a leaf is its own."""
    node = np.arange(len(is_split))
    earlier_splits: NDArray[np.int64] = np.cumsum(is_split) - is_split
    left = np.repeat(roots - 2 * earlier_splits[roots], sizes) + 2 * earlier_splits + 1
    if (2 * np.add.reduceat(is_split, roots) + 1 != sizes).any() or (left <= node).any():
        raise ValueError("the nodes do not form a tree")
    return np.where(is_split, left, node)


def _depths(first: Rows, roots: Rows) -> Rows:
    """Of each tree. Every node looks twice as far up in each round, until all see their roots."""
    above = np.arange(len(first))
    splits = np.flatnonzero(first != above)
    above[first[splits]] = above[first[splits] + 1] = splits
    steps = (above != np.arange(len(first))).astype(np.int64)
    while (further := steps[above]).any():
        steps, above = steps + further, above[above]
    return np.maximum.reduceat(steps, roots)


def _gaussian_table(trees: Sequence[FlatTree], roots: Rows, is_split: Mask, n_features: int) -> tuple[Indices, Floats]:
    place = np.full(len(is_split), -1, np.int32)
    table: list[Floats] = []
    for root, tree in zip(roots, trees, strict=True):
        for node, gaussians in tree.bayes.items():
            if not 0 <= node < len(tree.feature) or is_split[root + node]:
                raise ValueError("Gaussians belong to a node that is not a leaf")
            if gaussians.shape != (2, 2, n_features) or not np.isfinite(gaussians).all() or gaussians[1].min() <= 0:
                raise ValueError("a leaf needs a finite mean and a positive deviation for each class and feature")
            place[root + node] = len(table)
            table.append(gaussians)
    return place, np.array(table, np.float64).reshape(-1, 2, 2, n_features)
