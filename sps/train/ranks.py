"""Features as ranks. Gaussians describe those far better than they do heavy tails, and a cut means the same in both."""

import math

import numpy as np

from sps.base.tables import Floats
from sps.classify.forest import LEAF, FlatTree

_BINS = 256


class Ranks:
    """`table` gives, for each value, the fraction of its column that lies below the middle of its bin."""

    def __init__(self, features: Floats) -> None:
        self.table = np.empty(features.shape)
        self._edges = [_edges(column) for column in features.T]
        self._levels = []
        for column, edges in enumerate(self._edges):
            bins = np.searchsorted(edges, features[:, column])
            counts = np.bincount(bins)
            self._levels.append((np.cumsum(counts) - counts / 2) / len(bins))
            self.table[:, column] = self._levels[-1][bins]

    def in_feature_units(self, tree: FlatTree) -> FlatTree:
        """A tree that treats features as this one treats their ranks, so that scoring has no ranks to compute."""
        value = tree.value.copy()
        for node in np.flatnonzero(tree.feature != LEAF):
            column = tree.feature[node]
            bins_below = np.searchsorted(self._levels[column][1:-1], value[node], side="right")
            value[node] = self._edges[column][bins_below]
        return FlatTree(tree.feature, value)


def _edges(column: Floats) -> Floats:
    """The edges that part a column's values into bins of about equal counts."""
    values, counts = np.unique(column, return_counts=True)
    gaps = np.arange(len(values) - 1)
    if len(values) > _BINS:
        at = np.searchsorted(np.cumsum(counts), np.arange(1, _BINS) * len(column) / _BINS)
        # A much repeated value, such as a zero that stands for "none", gets an edge on both sides.
        gaps = np.intersect1d(gaps, np.concatenate([at, at[counts[at] * _BINS > len(column)] - 1]))
    return np.array([_between(float(values[gap]), float(values[gap + 1])) for gap in gaps])


def _between(low: float, high: float) -> float:
    """A number near the middle, with few digits to write."""
    middle = round((low + high) / 2, 1 - math.floor(math.log10(high - low)))
    return middle if low <= middle < high else low
