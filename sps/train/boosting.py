"""Fit a model of boosted Gaussian-Hellinger trees, or add trees to one."""

import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sps.base.tables import Floats
from sps.classify.model import LEAF, MAX_DEPTH, FlatTree, Forest, Model, probability
from sps.classify.validation import Labels, as_features, as_labels, as_weights, require_both_classes
from sps.errors import SpsError

if TYPE_CHECKING:
    from sps.train.tree import GaussianHellingerTree

# These three are tuned, on simulations, as are the recipes below.
_LARGEST_STEP = 4.0  # in log-odds. Newton's method overshoots where the model is sure and wrong.
_REMEMBERED_WEIGHT = 0.3  # against 1 for a new row, so that where the two disagree, the user is right
_SHORTEST_STREAM = 10  # grace periods, so that a tree can grow on however small a table

_N_BINS = 256  # a size: how many ranks a feature's values are sorted into


@dataclass(frozen=True)
class Recipe:
    """The learner's settings. docs/classifier.md describes the method."""

    boosted: bool = True  # if not, the model is one tree, whose leaves answer by naive Bayes
    trees: int = 250
    rate: float = 0.25  # the share of its Newton step that each tree takes
    stream: int = 20_000  # the most rows on which one tree grows
    smoothing: float = 5.0  # shrinks the answer of a leaf that few rows reach
    # The next five are passed to each `GaussianHellingerTree`.
    grace_period: int = 200
    split_confidence: float = 1e-7
    tie_threshold: float = 0.2
    feature_fraction: float = 0.3
    max_depth: int = 12
    remembered: int = 1250  # the rows of each class that the model keeps for later updates

    def __post_init__(self) -> None:
        for name in ("trees", "stream", "smoothing", "grace_period", "tie_threshold", "max_depth"):
            if not 0 < getattr(self, name) < math.inf:
                raise SpsError(f"{name} must be positive")
        for name in ("rate", "split_confidence", "feature_fraction"):
            if not 0 < getattr(self, name) <= 1:
                raise SpsError(f"{name} must be above 0 and at most 1")
        if self.remembered < 0 or self.max_depth > MAX_DEPTH:
            raise SpsError(f"remembered must not be negative, nor max_depth above {MAX_DEPTH}")
        if not self.boosted and self.trees != 1:
            raise SpsError("a recipe that is not boosted has one tree")


BOOSTED = Recipe()
# The single tree has the grace period and the limits of Lyon et al.'s code.
SINGLE_TREE = Recipe(boosted=False, trees=1, tie_threshold=0.05, feature_fraction=1.0, max_depth=MAX_DEPTH)
UPDATE = Recipe(
    trees=80, rate=0.3, stream=3000, smoothing=0.05, grace_period=100, tie_threshold=0.25, feature_fraction=0.15
)


def fit_model(
    features: ArrayLike,
    labels: ArrayLike,
    feature_names: Sequence[str],
    recipe: Recipe = BOOSTED,
    *,
    weights: ArrayLike | None = None,
    threshold: float = 0.5,
    seed: int = 0,
    progress: Callable[[], object] = lambda: None,
) -> Model:
    """Learn from rows labelled 1 (a source) or 0, in any order. `progress` is called after each tree."""
    if len(set(feature_names)) != len(feature_names) or not 0 <= threshold <= 1:
        raise SpsError("each feature needs a name of its own, and the threshold must be from 0 to 1")
    rows, is_source, weight = _checked_rows(features, labels, feature_names, weights)
    require_both_classes(is_source)
    rng = np.random.default_rng(seed)
    if recipe.boosted:
        trees = tuple(_boost(rows, is_source.astype(np.float64), weight, np.zeros(len(rows)), recipe, rng, progress))
    else:
        trees = (_new_tree(recipe, seed).fit(rows, is_source, sample_weight=weight).flatten(),)
        progress()
    memory = _rows_to_remember(rows, is_source, weight, recipe.remembered, rng) if recipe.remembered else None
    return Model(tuple(feature_names), trees, threshold, _record_of_training(recipe, seed, is_source), memory)


def update_model(
    model: Model,
    features: ArrayLike,
    labels: ArrayLike,
    recipe: Recipe = UPDATE,
    *,
    weights: ArrayLike | None = None,
    seed: int = 0,
    progress: Callable[[], object] = lambda: None,
) -> Model:
    """Add trees that mend the model's answers for these rows, which may be few and all of one class.

    The rows that the model remembers are held to their present scores, which keeps the change from spreading.
    """
    new, is_source, weight = _checked_rows(features, labels, model.features, weights)
    if not len(new):
        raise SpsError("there are no labelled examples to learn from")
    if model.memory is None:
        require_both_classes(is_source)
    old_rfi, old_sources = model.memory or (new[:0], new[:0])
    rows = np.vstack([new, old_rfi, old_sources])
    # The odds are counted from the model's threshold, since that is what a labelled row has to cross.
    threshold = np.clip(model.threshold, 0.01, 0.99)
    start = model.log_odds(rows) - math.log(threshold / (1 - threshold))
    targets = np.concatenate([is_source.astype(np.float64), probability(start[len(new) :])])
    all_weights = np.concatenate([weight, np.full(len(rows) - len(new), _REMEMBERED_WEIGHT)])
    rng = np.random.default_rng(seed)
    trees = tuple(_boost(rows, targets, all_weights, start, recipe, rng, progress))
    new_rfi, new_sources = _rows_to_remember(new, is_source, weight, recipe.remembered, rng)
    memory = np.vstack([old_rfi, new_rfi]), np.vstack([old_sources, new_sources])
    earlier = model.recipe.get("updates")
    if not isinstance(earlier, list):
        earlier = []
    updates = [*earlier, _record_of_training(recipe, seed, is_source)]
    return replace(model, trees=model.trees + trees, recipe={**model.recipe, "updates": updates}, memory=memory)


def require_learner() -> None:
    """Refuse at once, and say why, if this build has no scikit-multiflow."""
    importlib.import_module("sps.train.tree")


def _boost(
    rows: Floats,
    targets: Floats,
    weights: Floats,
    log_odds: Floats,
    recipe: Recipe,
    rng: np.random.Generator,
    progress: Callable[[], object],
) -> Iterator[FlatTree]:
    """Grow trees that move the rows' scores from `log_odds` towards `targets`, which are probabilities.

    Each tree grows on a stream in which a row turns up in proportion to the error of the trees before it.
    """
    ranks = Ranks(rows)
    rows = np.asfortranarray(rows)
    length = min(recipe.stream, max(len(rows), _SHORTEST_STREAM * recipe.grace_period))
    for _ in range(recipe.trees):
        score = probability(log_odds)
        error = weights * (targets - score)
        cumulative = np.cumsum(np.abs(error))
        stream = np.searchsorted(cumulative, rng.random(length) * cumulative[-1])
        grown = _new_tree(recipe, int(rng.integers(2**32))).partial_fit(ranks.table[stream], error[stream] > 0)
        tree = ranks.in_feature_units(grown.flatten())
        # The stream chose the splits. A leaf's answer is a Newton step on the log loss of all the rows that reach it.
        leaves = Forest([tree], rows.shape[1]).leaves(rows)
        slope = np.bincount(leaves, error, len(tree.value))
        curvature = np.bincount(leaves, weights * score * (1 - score), len(tree.value)) + recipe.smoothing
        step = np.round(recipe.rate * np.clip(slope / curvature, -_LARGEST_STEP, _LARGEST_STEP), 4)
        log_odds = log_odds + step[leaves]
        yield FlatTree(tree.feature, np.where(tree.feature == LEAF, step, tree.value))
        progress()


def _new_tree(recipe: Recipe, seed: int) -> "GaussianHellingerTree":
    # Imported here, so that a build without scikit-multiflow refuses only when it is asked to learn.
    from sps.train.tree import GaussianHellingerTree

    return GaussianHellingerTree(
        grace_period=recipe.grace_period,
        split_confidence=recipe.split_confidence,
        tie_threshold=recipe.tie_threshold,
        naive_bayes=not recipe.boosted,
        feature_fraction=recipe.feature_fraction,
        max_depth=recipe.max_depth,
        seed=seed,
    )


def _checked_rows(
    features: ArrayLike, labels: ArrayLike, names: Sequence[str], weights: ArrayLike | None
) -> tuple[Floats, Labels, Floats]:
    """Check the input, drop the rows of no weight, and scale the weights to a mean of one."""
    rows = as_features(features, names)
    is_source = as_labels(labels, len(rows))
    weight = as_weights(weights, len(rows))
    kept = weight > 0
    if kept.any():
        weight = weight / weight[kept].mean()
    return rows[kept], is_source[kept], weight[kept]


def _rows_to_remember(
    rows: Floats, is_source: Labels, weights: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw up to `count` rows of RFI and as many of sources, in the single precision of a model's file."""
    # To sort by log weight plus Gumbel noise is to draw by weight, without replacement.
    order = np.argsort(np.log(weights) + rng.gumbel(size=len(rows)))[::-1]
    largest = float(np.finfo(np.float32).max)
    drawn = np.clip(rows[order], -largest, largest).astype(np.float32)
    rfi, sources = drawn[~is_source[order]], drawn[is_source[order]]
    return rfi[:count].astype(np.float64), sources[:count].astype(np.float64)


def _record_of_training(recipe: Recipe, seed: int, is_source: Labels) -> dict[str, object]:
    """Say how a model or an update was made, for the model's file."""
    return {"learner": asdict(recipe), "seed": seed, "sources": int(is_source.sum()), "rfi": int((~is_source).sum())}


class Ranks:
    """Features turned into ranks from 0 to 1, since a tree's Gaussians fit long tails badly.

    Each feature's values are sorted into bins. A value's rank is the fraction of its column that lies below the middle
    of its bin. `table` holds the ranks of the rows that were given.
    """

    def __init__(self, features: Floats) -> None:
        self._edges = [_bin_edges(column) for column in features.T]
        self._ranks = []  # by feature and bin
        for column, edges in zip(features.T, self._edges, strict=True):
            counts = np.bincount(np.searchsorted(edges, column))
            self._ranks.append((np.cumsum(counts) - counts / 2) / len(column))
        self.table = self.of(features)

    def of(self, features: Floats) -> Floats:
        """Give the ranks of any rows, among those that were given."""
        table = np.empty(features.shape)
        for column, edges in enumerate(self._edges):
            table[:, column] = self._ranks[column][np.searchsorted(edges, features[:, column])]
        return table

    def in_feature_units(self, tree: FlatTree) -> FlatTree:
        """Turn a tree's thresholds from ranks into the features' values, so that scoring has no ranks to compute."""
        value = tree.value.copy()
        for node in np.flatnonzero(tree.feature != LEAF):
            column = tree.feature[node]
            bins_below = np.searchsorted(self._ranks[column][1:-1], value[node], side="right")
            value[node] = self._edges[column][bins_below]
        return FlatTree(tree.feature, value)


def _bin_edges(column: Floats) -> Floats:
    """Find the edges that part a column's values into bins of about equal counts."""
    values, counts = np.unique(column, return_counts=True)
    gaps = np.arange(len(values) - 1)  # gap n lies between value n and the next
    if len(values) > _N_BINS:
        quantiles = np.searchsorted(np.cumsum(counts), np.arange(1, _N_BINS) * len(column) / _N_BINS)
        # A much repeated value, such as a zero that stands for "none", gets an edge on both sides.
        repeated = quantiles[counts[quantiles] * _N_BINS > len(column)]
        gaps = np.intersect1d(gaps, np.concatenate([quantiles, repeated - 1]))
    return np.array([_round_number_between(float(values[gap]), float(values[gap + 1])) for gap in gaps])


def _round_number_between(low: float, high: float) -> float:
    """Choose a number near the middle that has few digits, which keeps a model's file small."""
    middle = round((low + high) / 2, 1 - math.floor(math.log10(high - low)))
    return middle if low <= middle < high else low
