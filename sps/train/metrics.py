"""How well a classifier does, and how much each feature tells it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps.base.tables import Floats
from sps.classify.model import Model
from sps.classify.validation import Labels, as_features, as_labels, require_both_classes
from sps.errors import SpsError
from sps.workers import run_all


@dataclass(frozen=True)
class Confusion:
    """Sources accepted (tp) and rejected (fn); interference accepted (fp) and rejected (tn)."""

    tp: int
    fn: int
    fp: int
    tn: int

    @classmethod
    def of(cls, labels: ArrayLike, accepted: ArrayLike) -> Self:
        """Count the four outcomes from the true labels and a classifier's answers."""
        truth = as_labels(labels, np.size(labels))
        tn, fp, fn, tp = np.bincount(2 * truth + as_labels(accepted, len(truth)), minlength=4).tolist()
        return cls(tp, fn, fp, tn)

    def metrics(self) -> dict[str, float]:
        """Give the metrics of Table 3 of Michilli et al. (2018), in its order. A ratio of nothing to nothing is NaN."""
        recall = _ratio(self.tp, self.tp + self.fn)
        precision = _ratio(self.tp, self.tp + self.fp)
        return {
            "FNR": _ratio(self.fn, self.tp + self.fn),
            "FPR": _ratio(self.fp, self.fp + self.tn),
            "TPR": recall,
            "ACC": _ratio(self.tp + self.tn, self.tp + self.fn + self.fp + self.tn),
            "PPV": precision,
            "G-M": math.sqrt(recall * precision),
            "F-M": _ratio(2 * self.tp, 2 * self.tp + self.fn + self.fp),
        }


def stratified_folds(labels: ArrayLike, folds: int = 10, seed: int = 0) -> NDArray[np.intp]:
    """Draw each row's fold, so that each class is shared evenly among the folds."""
    is_source = as_labels(labels, np.size(labels))
    require_both_classes(is_source)
    if folds < 2:
        raise SpsError("cross-validation needs at least 2 folds")
    rarest = min(is_source.sum(), (~is_source).sum())
    if rarest < folds:
        raise SpsError(f"{folds} folds need {folds} examples of each class, and one class has {rarest}")
    order = np.lexsort([np.random.default_rng(seed).random(len(is_source)), is_source])
    return np.argsort(order) % folds


def cross_validate(
    features: ArrayLike,
    labels: ArrayLike,
    fit: Callable[[Floats, Labels], Model],
    folds: int = 10,
    seed: int = 0,
    jobs: int | None = 1,
) -> Confusion:
    """Judge every row by a model that `fit` made without that row's fold. `jobs` folds are fitted at a time."""
    rows = as_features(features)
    is_source = as_labels(labels, len(rows))
    fold_of = stratified_folds(is_source, folds, seed)
    tests = [fold_of == fold for fold in range(folds)]
    models = run_all(fit, [(rows[~test], is_source[~test]) for test in tests], jobs, "Cross-validating")
    accepted = np.empty(len(rows), np.bool_)
    for test, model in zip(tests, models, strict=True):
        accepted[test] = model.score(rows[test]) >= model.threshold
    return Confusion.of(is_source, accepted)


def information_gain(features: ArrayLike, labels: ArrayLike) -> Floats:
    """Give each feature's information about the class, in bits, as WEKA's InfoGainAttributeEval gives it."""
    rows = as_features(features)
    is_source = as_labels(labels, len(rows))
    require_both_classes(is_source)
    return np.array([_bits_gained(column, is_source) / len(rows) for column in rows.T])


def _bits_gained(values: Floats, labels: Labels) -> float:
    """Count the bits of the labels that one feature saves, after Fayyad & Irani.

    The feature's range is cut in two again and again, while a cut saves more bits than it takes to describe.
    """
    _, place = np.unique(values, return_inverse=True)
    by_value = np.column_stack([np.bincount(place, labels == label) for label in (0, 1)])
    parts: list[Floats] = [by_value.astype(float)]  # each with the two classes' counts at each of its values
    gained = 0.0
    while parts:
        counts = parts.pop()
        if len(counts) < 2:
            continue
        whole = counts.sum(axis=0)
        below = np.cumsum(counts[:-1], axis=0)
        savings = _bits(whole) - _bits(below) - _bits(whole - below)
        cut = int(savings.argmax())
        # To describe a cut takes its place, and the class frequencies of its two sides instead of the whole's.
        sides = np.array([whole, below[cut], whole - below[cut]])
        n_classes = np.count_nonzero(sides, axis=1)
        frequency_bits = n_classes * _bits(sides) / sides.sum(axis=1)
        cost = math.log2(len(below)) + math.log2(3 ** n_classes[0] - 2)
        cost -= frequency_bits[0] - frequency_bits[1] - frequency_bits[2]
        if savings[cut] > max(cost, 0):
            gained += float(savings[cut])
            parts += [counts[: cut + 1], counts[cut + 1 :]]
    return gained


def _bits(counts: Floats) -> Floats:
    """Give the entropy of the class counts along the last axis, times their sum, in bits."""
    return np.asarray((counts * np.log2(counts.sum(axis=-1, keepdims=True) / np.maximum(counts, 1))).sum(axis=-1))


def _ratio(part: int, whole: int) -> float:
    return part / whole if whole else math.nan
