"""The Gaussian-Hellinger Very Fast Decision Tree of Lyon et al. (2014), on scikit-multiflow's Hoeffding tree.

The base class decides when a leaf splits, and grows the tree. The leaves here choose the feature and the threshold,
and learn from many rows at a time. Users' pickles name these classes and their attributes, so those keep their names.
"""

import importlib
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps.base.tables import Floats
from sps.classify.model import LEAF, MAX_DEPTH, FlatTree, probability
from sps.classify.validation import Labels, as_features, as_labels, as_weights, require_both_classes
from sps.errors import SpsError
from sps.train.gaussians import ClassGaussians, bayes_log_odds

try:
    from sps._vendor.skmultiflow.trees.attribute_split_suggestion import AttributeSplitSuggestion
    from sps._vendor.skmultiflow.trees.attribute_test import NumericAttributeBinaryTest
    from sps._vendor.skmultiflow.trees.hoeffding_tree import HoeffdingTreeClassifier
    from sps._vendor.skmultiflow.trees.nodes import ActiveLearningNode
except ModuleNotFoundError as error:
    if not (error.name or "").startswith("sps._vendor"):
        raise
    raise SpsError(
        "training needs scikit-multiflow, which could not be fetched when sps was built: install sps again online, "
        "or with SPS_MULTIFLOW_WHEEL set to the path of its 0.5.3 wheel (see docs/training.md)"
    ) from None

_BATCH = 1024  # a size: the most rows that a leaf learns at a time


class GaussianLeaf(ActiveLearningNode):  # type: ignore[misc]
    """A leaf whose class counts start from its parent's estimate, and whose Gaussians start empty."""

    def __init__(self, counts: dict[int, float], n_features: int) -> None:
        super().__init__({label: counts.get(label, 0.0) for label in (0, 1)})
        self.statistics = ClassGaussians(n_features)
        self.place = 1  # the root is 1, and the children of n are 2n and 2n + 1
        self._bayes_lead = 0.0  # the weight that naive Bayes got right, less that which the majority class did

    def learn_from_instance(self, X: Floats, y: int, weight: float, ht: "GaussianHellingerTree") -> None:
        """Add one row, as the base class does."""
        self.learn(np.array([X], np.float64), np.array([y], np.bool_), np.array([weight], np.float64), ht)

    def learn(self, rows: Floats, labels: Labels, weights: Floats, tree: "GaussianHellingerTree") -> None:
        """Add a batch of rows, and keep score of naive Bayes against the majority class."""
        counts = self._running_counts(labels, weights)
        self.set_observed_class_distribution(dict(enumerate(counts[-1].tolist())))
        if not tree.naive_bayes:
            self.statistics.add(rows, labels, weights)
            return
        # Each row is judged by what the leaf knew just before it, as if the rows had come one by one.
        seen, gaussians = self.statistics.add_and_recall(rows, labels, weights)
        majority = _prior(counts[:-1])
        bayes = np.where(seen.min(axis=1) > 1, bayes_log_odds(rows, gaussians, majority), majority)
        gains = weights * ((bayes > 0) == labels) - weights * ((majority > 0) == labels)
        self._bayes_lead = float(np.cumsum(np.concatenate([[self._bayes_lead], gains]))[-1])

    def rows_until_due(self, labels: Labels, weights: Floats, grace_period: float) -> int | None:
        """Count the rows after which the next attempt to split is due. Return None if these are too few."""
        seen = self._running_counts(labels, weights)[1:].sum(axis=1)
        due = seen - self.get_weight_seen_at_last_split_evaluation() >= grace_period
        return int(due.argmax()) + 1 if due[-1] else None

    def get_best_split_suggestions(self, criterion: object, ht: "GaussianHellingerTree") -> list[Any]:
        """Give the best feature's split, and the merit of the next best. The Hoeffding test looks at no more."""
        if self.statistics.weight.min() <= 1 or self.place.bit_length() > ht.max_depth:
            return []
        merits = self.statistics.hellinger()
        ranked = np.argsort(-merits, kind="stable")
        if ht.feature_fraction < 1:
            # The features are drawn by the leaf's place, so they do not depend on the order in which leaves were made.
            lots = np.random.default_rng([ht.seed, self.place]).permutation(len(merits))
            ranked = ranked[lots[ranked] < math.ceil(ht.feature_fraction * len(merits))]
        for rank, feature in enumerate(ranked):
            cut = self.statistics.best_threshold(feature) if merits[feature] > 0 else None
            if cut:
                threshold, below = cut
                branches = [dict(enumerate((self.statistics.weight * part).tolist())) for part in (below, 1 - below)]
                test = NumericAttributeBinaryTest(int(feature), threshold, equal_passes_test=True)
                runner_up = merits[ranked[rank + 1 :]].max(initial=0)
                return [
                    AttributeSplitSuggestion(None, [], runner_up),
                    AttributeSplitSuggestion(test, branches, merits[feature]),
                ]
        return []

    def get_class_votes(self, X: Floats, ht: "GaussianHellingerTree") -> dict[int, float]:
        """Give each class's probability for one row, as the base class asks."""
        source = float(probability(self.log_odds(np.array([X], np.float64), ht))[0])
        return {0: 1 - source, 1: source}

    def log_odds(self, rows: Floats, tree: "GaussianHellingerTree") -> Floats:
        """Give each row's log-odds of being a source."""
        if self.uses_bayes(tree):
            return bayes_log_odds(rows, self.statistics.gaussians(), self.prior())
        return np.full(len(rows), self.prior())

    def uses_bayes(self, tree: "GaussianHellingerTree") -> bool:
        """Tell if this leaf answers by naive Bayes, and not by its class counts."""
        return bool(tree.naive_bayes and self._bayes_lead >= 0 and self.statistics.weight.min() > 1)

    def prior(self) -> float:
        """Give the log-odds of a source from the class counts alone."""
        return float(_prior(self._counts()))

    def _counts(self) -> Floats:
        return np.array(list(self.get_observed_class_distribution().values()))

    def _running_counts(self, labels: Labels, weights: Floats) -> Floats:
        """Give the two classes' counts before each of these rows, and after the last."""
        steps = np.column_stack([weights * ~labels, weights * labels])
        return np.cumsum(np.vstack([self._counts(), steps]), axis=0)


class GaussianHellingerTree(HoeffdingTreeClassifier):  # type: ignore[misc]
    """A streaming tree for two classes, 0 and 1, that is not swayed by how rare one of them is.

    This is the Gaussian-Hellinger Very Fast Decision Tree of Lyon et al. (2014). A leaf ranks the features by the
    Hellinger distance between the two classes' Gaussians, and splits on the best once its lead is significant.

    Parameters
    ----------
    grace_period : float
        The rows, counted by weight, that a leaf takes between attempts to split.
    split_confidence : float
        The chance of splitting on the wrong feature that the Hoeffding bound allows.
    tie_threshold : float
        A leaf splits even without a clear lead once the bound is below this.
    naive_bayes : bool
        Whether a leaf answers by naive Bayes where that has done as well as its majority class. If not, it always
        answers with its class counts.
    feature_fraction : float
        The share of the features, drawn at random, that each leaf considers.
    max_depth : int
        The most splits from the root to a leaf.
    seed : int
        Sets the order of the rows in `fit`, and each leaf's features.

    Attributes
    ----------
    classes_ : ndarray
        Always ``[0, 1]``.
    """

    _tree_root: Any

    def __init__(
        self,
        grace_period: float = 200,
        split_confidence: float = 1e-7,
        tie_threshold: float = 0.05,
        naive_bayes: bool = True,
        feature_fraction: float = 1.0,
        max_depth: int = MAX_DEPTH,
        seed: int = 0,
    ) -> None:
        if not (0 < split_confidence <= 1 and 0 < feature_fraction <= 1):
            raise SpsError("split_confidence and feature_fraction must be above 0 and at most 1")
        if not (grace_period > 0 and tie_threshold >= 0 and 0 < max_depth <= MAX_DEPTH):
            raise SpsError(f"grace_period must be positive, tie_threshold not negative, and max_depth 1 to {MAX_DEPTH}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise SpsError("seed must be a whole number, 0 or more")
        # The base class would now and then switch leaves off to save memory, which these small ones do not need.
        super().__init__(
            grace_period=grace_period,
            split_confidence=split_confidence,
            tie_threshold=tie_threshold,
            memory_estimate_period=math.inf,
        )
        self.naive_bayes = naive_bayes
        self.feature_fraction = feature_fraction
        self.max_depth = max_depth
        self.seed = seed
        self.classes = [0, 1]
        self.classes_ = np.array(self.classes)  # as scikit-learn names them
        self._n_features = 0

    def __sklearn_is_fitted__(self) -> bool:
        return self._tree_root is not None

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that this is a classifier, for its pipelines and its cross-validation."""
        utils = importlib.import_module("sklearn.utils")
        return utils.Tags(
            "classifier", utils.TargetTags(required=True), classifier_tags=utils.ClassifierTags(multi_class=False)
        )

    def fit(self, X: ArrayLike, y: ArrayLike, classes: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Learn afresh, from the rows in a seeded random order: a stream sorted by class would ruin the tree.

        Parameters
        ----------
        X : array_like, shape (n_rows, n_features)
            Finite features.
        y : array_like, shape (n_rows,)
            1 for a source and 0 for RFI. Both must occur.
        classes : object, optional
            Ignored; scikit-multiflow passes it.
        sample_weight : array_like, shape (n_rows,), optional
            How many rows each counts for. By default 1.

        Returns
        -------
        GaussianHellingerTree
            This tree.
        """
        rows = as_features(X)
        labels = as_labels(y, len(rows))
        weights = as_weights(sample_weight, len(rows))
        require_both_classes(labels[weights > 0])
        order = np.random.default_rng(self.seed).permutation(len(rows))
        self.reset()
        return self.partial_fit(rows[order], labels[order], sample_weight=weights[order])

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, classes: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Go on learning, in the order given. The tree is the one that the base class would grow row by row.

        Parameters
        ----------
        X : array_like, shape (n_rows, n_features)
            Finite features, as many as in earlier batches.
        y : array_like, shape (n_rows,)
            1 for a source and 0 for RFI.
        classes : object, optional
            Ignored; scikit-multiflow passes it.
        sample_weight : array_like, shape (n_rows,), optional
            How many rows each counts for. By default 1.

        Returns
        -------
        GaussianHellingerTree
            This tree.
        """
        rows = as_features(X) if self._tree_root is None else self._known_features(X)
        labels = as_labels(y, len(rows))
        weights = as_weights(sample_weight, len(rows))
        if self._tree_root is None:
            self._n_features = rows.shape[1]
            self._tree_root = self._new_learning_node()
            self._active_leaf_node_cnt = 1
        self._train_weight_seen_by_model += weights.sum()
        # Leaves learn independently, so each may take all of its rows before the next takes any.
        work = list(_route(rows, np.flatnonzero(weights), self._tree_root, None, -1))
        while work:
            queue, leaf, parent, branch = work.pop()
            while len(queue) and self._child(parent, branch) is leaf:  # until the leaf has split
                due = leaf.rows_until_due(labels[queue[:_BATCH]], weights[queue[:_BATCH]], self.grace_period)
                size = due or _BATCH
                batch, queue = queue[:size], queue[size:]
                leaf.learn(rows[batch], labels[batch], weights[batch], self)
                if due:
                    self._attempt_to_split(leaf, parent, branch)
                    leaf.set_weight_seen_at_last_split_evaluation(leaf.get_weight_seen())
            work += _route(rows, queue, self._child(parent, branch), parent, branch)
        return self

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Give the probability of each class.

        Parameters
        ----------
        X : array_like, shape (n_rows, n_features)
            Finite features.

        Returns
        -------
        ndarray, shape (n_rows, 2)
            The probabilities of class 0 and class 1.
        """
        rows = self._known_features(X)
        source = np.empty(len(rows))
        for arrived, leaf, _, _ in _route(rows, np.arange(len(rows)), self._tree_root, None, -1):
            source[arrived] = probability(leaf.log_odds(rows[arrived], self))
        return np.column_stack([1 - source, source])

    def predict(self, X: ArrayLike) -> NDArray[np.intp]:
        """Give the likelier class.

        Parameters
        ----------
        X : array_like, shape (n_rows, n_features)
            Finite features.

        Returns
        -------
        ndarray of int, shape (n_rows,)
            1 for a source and 0 for RFI.
        """
        return np.asarray(self.predict_proba(X).argmax(axis=1))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Measure the accuracy on labelled rows. Unlike the base class's method, it needs no scikit-learn.

        Parameters
        ----------
        X : array_like, shape (n_rows, n_features)
            Finite features.
        y : array_like, shape (n_rows,)
            The true classes.
        sample_weight : array_like, shape (n_rows,), optional
            How many rows each counts for. By default 1.

        Returns
        -------
        float
            The share of the weight that is classified rightly.
        """
        answers = self.predict(X)
        right = answers == as_labels(y, len(answers))
        return float(np.average(right, weights=as_weights(sample_weight, len(answers))))

    def flatten(self) -> FlatTree:
        """Give the tree as the arrays that a model's file stores.

        Returns
        -------
        sps.classify.model.FlatTree
            Its nodes breadth first: the `feature` tested (-1 at a leaf), the `value` (a threshold or log-odds), and in
            `bayes` the Gaussians of the leaves that answer by naive Bayes.
        """
        nodes = [self._tree_root]
        features, values = [], []
        bayes = {}
        for index, node in enumerate(nodes):
            if node.is_leaf():
                feature, value = LEAF, node.prior()
                if node.uses_bayes(self):
                    bayes[index] = node.statistics.gaussians()
            else:
                feature, value = _split_of(node)
                nodes += [node.get_child(0), node.get_child(1)]
            features.append(feature)
            values.append(value)
        return FlatTree(np.array(features), np.array(values), bayes)

    def _new_learning_node(self, initial_class_observations: dict[int, float] | None = None) -> GaussianLeaf:
        return GaussianLeaf(initial_class_observations or {}, self._n_features)

    def _attempt_to_split(self, node: GaussianLeaf, parent: Any, parent_idx: int) -> None:
        super()._attempt_to_split(node, parent, parent_idx)
        split = self._child(parent, parent_idx)
        if split is not node:
            for branch in (0, 1):
                split.get_child(branch).place = 2 * node.place + branch

    def _child(self, parent: Any, branch: int) -> Any:
        return self._tree_root if parent is None else parent.get_child(branch)

    def _known_features(self, features: ArrayLike) -> Floats:
        if self._tree_root is None:
            raise SpsError("the tree has not learnt anything yet")
        return as_features(features, [str(column) for column in range(self._n_features)])


def _route(
    rows: Floats, chosen: NDArray[np.intp], node: Any, parent: Any, branch: int
) -> Iterator[tuple[NDArray[np.intp], GaussianLeaf, Any, int]]:
    """Share the chosen rows, in order, among the leaves under a node. Each comes with its parent and branch."""
    if not len(chosen):
        return
    if node.is_leaf():
        yield chosen, node, parent, branch
        return
    feature, threshold = _split_of(node)
    above = rows[chosen, feature] > threshold
    for side in (0, 1):
        yield from _route(rows, chosen[above == side], node.get_child(side), node, side)


def _split_of(split: Any) -> tuple[int, float]:
    test = split.get_split_test()
    return test.get_atts_test_depends_on()[0], test.get_split_value()


def _prior(counts: Floats) -> Floats:
    """Give the log-odds of class 1 by Laplace's rule, which never claims certainty."""
    return np.asarray(np.log((counts[..., 1] + 1) / (counts[..., 0] + 1)))
