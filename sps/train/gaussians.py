"""What a leaf knows: one Gaussian for each class and feature, and the Hellinger distances between them."""

import math

import numpy as np

from sps.base.tables import Floats
from sps.classify.model import MAX_LOG_ODDS
from sps.classify.validation import Labels

_TRIAL_CUTS = np.arange(1, 33) / 33  # a size: the thresholds to try, as fractions of a feature's range
_SMALLEST_BRANCH = 0.01  # A split must send this share of the rows each way, or it is no use.
_erf = np.vectorize(math.erf, otypes=[np.float64])


class ClassGaussians:
    """Running weight, mean, deviation, minimum and maximum, indexed by class and then by feature.

    Sums are taken row after row, so they do not depend on how the rows are batched, and about each class's first row,
    so a large mean costs no precision.
    """

    def __init__(self, n_features: int) -> None:
        self.weight = np.zeros(2)
        self.low = np.full((2, n_features), np.inf)
        self.high = np.full((2, n_features), -np.inf)
        self._origin = np.zeros((2, n_features))
        self._sums = np.zeros((2, 2, n_features))  # of the offsets and of their squares, by class and feature

    def add(self, rows: Floats, labels: Labels, weights: Floats) -> None:
        """Add weighted rows to their classes' statistics."""
        for label in (0, 1):
            self._add_class(label, rows[labels == label], weights[labels == label])

    def add_and_recall(self, rows: Floats, labels: Labels, weights: Floats) -> tuple[Floats, Floats]:
        """Add rows, and give the weights [row, class] and the Gaussians as they stood just before each one."""
        seen = np.empty((len(rows), 2))
        sums = np.empty((len(rows), *self._sums.shape))
        for label in (0, 1):
            in_class = labels == label
            running_weight, running_sums = self._add_class(label, rows[in_class], weights[in_class])
            earlier = np.cumsum(in_class) - in_class
            seen[:, label] = running_weight[earlier]
            sums[:, :, label] = running_sums[earlier]
        return seen, _gaussians(seen, sums, self._origin)

    def gaussians(self) -> Floats:
        """Give the means and standard deviations, indexed by [mean or deviation, class, feature]."""
        return _gaussians(self.weight, self._sums, self._origin)

    def hellinger(self) -> Floats:
        """Give each feature's Hellinger distance between the two classes' Gaussians."""
        (m0, m1), (s0, s1) = self.gaussians()
        spread = s0**2 + s1**2
        overlap = np.sqrt(2 * s0 * s1 / spread) * np.exp(-((m0 - m1) ** 2) / (4 * spread))
        return np.asarray(np.sqrt(np.maximum(1 - overlap, 0)))

    def best_threshold(self, feature: int) -> tuple[float, Floats] | None:
        """Find the cut whose branch fractions differ most between the classes, and each class's fraction below it."""
        mean, deviation = self.gaussians()[:, :, feature, None]
        low, high = self.low[:, feature, None], self.high[:, feature, None]
        cuts = low.min() + (high.max() - low.min()) * _TRIAL_CUTS
        below = (1 + _erf((cuts - mean) / (deviation * math.sqrt(2)))) / 2
        below[cuts < low] = 0
        below[cuts >= high] = 1
        share = self.weight @ below / self.weight.sum()
        usable = np.minimum(share, 1 - share) >= _SMALLEST_BRANCH
        if not usable.any():
            return None
        # The Hellinger distance between the classes' branch fractions is largest where this overlap is least.
        overlap = np.sqrt(below.prod(axis=0)) + np.sqrt((1 - below).prod(axis=0))
        overlap[~usable] = np.inf
        ties = np.flatnonzero(overlap == overlap.min())
        best = ties[len(ties) // 2]  # the middle of a gap between the classes
        return float(cuts[best]), below[:, best]

    def _add_class(self, label: int, rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Add rows to one class. Return its weight and its sums before each row, and after the last."""
        if len(rows) and not self.weight[label]:
            self._origin[label] = rows[0]
        offsets = rows - self._origin[label]
        sums = np.empty((len(rows) + 1, 2, rows.shape[1]))
        sums[0] = self._sums[:, label]
        np.multiply(offsets, weights[:, None], out=sums[1:, 0])
        np.multiply(offsets, sums[1:, 0], out=sums[1:, 1])
        np.cumsum(sums, axis=0, out=sums)
        weight = np.cumsum(np.concatenate([self.weight[label, None], weights]))
        self.weight[label] = weight[-1]
        self._sums[:, label] = sums[-1]
        self.low[label] = np.minimum(self.low[label], rows.min(axis=0, initial=np.inf))
        self.high[label] = np.maximum(self.high[label], rows.max(axis=0, initial=-np.inf))
        return weight, sums


def bayes_log_odds(rows: Floats, gaussians: Floats, prior: Floats | float) -> Floats:
    """Give each row's log-odds of class 1 by naive Bayes, from one set of Gaussians or one for each row."""
    mean, deviation = gaussians[..., 0, :, :], gaussians[..., 1, :, :]
    with np.errstate(over="ignore"):
        surprise = np.minimum(((rows[:, None] - mean) / deviation) ** 2, 1e300) / 2
    evidence = (surprise[:, 0] - surprise[:, 1]) + np.log(deviation[..., 0, :] / deviation[..., 1, :])
    return np.asarray(np.clip(prior + evidence.sum(axis=1), -MAX_LOG_ODDS, MAX_LOG_ODDS))


def _gaussians(weight: Floats, sums: Floats, origin: Floats) -> Floats:
    """Turn the classes' weights, and their sums about `origin`, into means and standard deviations."""
    weight = np.where(weight > 0, weight, 1)[..., None]
    shift = sums[..., 0, :, :] / weight
    variance = np.maximum(sums[..., 1, :, :] - shift * sums[..., 0, :, :], 0) / np.maximum(weight - 1, 1)
    mean = origin + shift
    # A class in which a feature has not yet varied must not seem infinitely sharp.
    scale = variance.sum(axis=-2, keepdims=True) + np.diff(mean, axis=-2) ** 2
    least_variance = np.maximum(1e-6 * scale, 1e-200)
    return np.stack([mean, np.sqrt(np.maximum(variance, least_variance))], axis=-3)
