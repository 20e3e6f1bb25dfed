import math
import subprocess
import sys

import numpy as np
import pytest

from sps.classify.model import Forest, probability
from sps.errors import SpsError
from sps.train.feature_table import read_feature_table
from sps.train.gaussians import ClassGaussians
from sps.train.metrics import Confusion, stratified_folds

try:
    from sps.train.tree import GaussianHellingerTree, HoeffdingTreeClassifier
except SpsError:
    pytest.skip("built without scikit-multiflow", allow_module_level=True)


def ring(count, seed=0):
    """Class 1 lies in a disc. The other columns are noise with a large mean, and a constant."""
    rows = np.random.default_rng(seed).normal(size=(count, 4)) * [1, 1, 1, 0] + [0, 0, 1e9, 7]
    return rows, np.hypot(rows[:, 0] - 0.5, rows[:, 1]) < 0.9


def test_leaf_statistics_and_merit_follow_their_definitions():
    rows, labels = ring(500)
    statistics = ClassGaussians(4)
    for part in np.array_split(np.arange(500), 7):
        statistics.add(rows[part], labels[part], np.ones(len(part)))
    (m0, s0), (m1, s1) = ((rows[own, :3].mean(0), rows[own, :3].std(0, ddof=1)) for own in (~labels, labels))
    np.testing.assert_allclose(statistics.gaussians()[..., :3], [[m0, m1], [s0, s1]])
    x = np.linspace(-10, 10, 20001)
    p, q = (np.exp(-(((x - m[0]) / s[0]) ** 2) / 2) / (s[0] * math.sqrt(2 * math.pi)) for m, s in ((m0, s0), (m1, s1)))
    assert statistics.hellinger()[0] == pytest.approx(math.sqrt(1 - np.trapezoid(np.sqrt(p * q), x)))
    assert statistics.hellinger()[3] == 0


@pytest.mark.parametrize("options", [{}, {"naive_bayes": False, "feature_fraction": 0.5}])
def test_batches_grow_the_tree_that_the_base_class_grows_row_by_row(options):
    rows, labels = ring(1500)
    weights = np.random.default_rng(1).choice([0, 0.3, 1, 2.7], len(rows))
    batched, single = (GaussianHellingerTree(grace_period=50, tie_threshold=0.2, **options) for _ in range(2))
    for part in np.array_split(np.arange(len(rows)), 3):
        batched.partial_fit(rows[part], labels[part], sample_weight=weights[part])
    single.partial_fit(rows[:0], labels[:0])
    HoeffdingTreeClassifier.partial_fit(single, rows, labels, sample_weight=weights)
    assert len(batched.flatten().value) > 10
    assert batched.get_model_description() == single.get_model_description()
    np.testing.assert_array_equal(batched.predict_proba(rows), single.predict_proba(rows))
    np.testing.assert_allclose(
        batched.predict_proba(rows[:99]), HoeffdingTreeClassifier.predict_proba(single, rows[:99])
    )


@pytest.mark.parametrize("naive_bayes", [True, False])
def test_the_kernel_answers_as_the_python_tree_does(naive_bayes):
    tree = GaussianHellingerTree(tie_threshold=0.15, naive_bayes=naive_bayes).fit(*ring(8000))
    flat = tree.flatten()
    assert bool(flat.bayes) == naive_bayes
    on_thresholds = np.repeat(flat.value[:, None], 4, axis=1)
    rows = np.vstack([ring(3000, seed=1)[0], on_thresholds, np.full((1, 4), 1e100)])
    np.testing.assert_allclose(probability(Forest([flat], 4).log_odds(rows)), tree.predict_proba(rows)[:, 1], atol=1e-9)


def test_rows_sorted_by_class_do_no_harm():
    rows, labels = ring(20000)
    order = np.argsort(labels)
    assert GaussianHellingerTree().fit(rows[order], labels[order]).score(*ring(2000, seed=1)) > 0.93


def test_a_leaf_waits_for_the_hoeffding_bound_when_two_features_tie():
    rows, labels = ring(3400)
    twins = rows[:, [0, 0]]
    tree = GaussianHellingerTree().partial_fit(twins[:3399], labels[:3399])  # the bound is 0.05 at 3224 rows
    assert tree.measure_tree_depth() == 0
    assert tree.partial_fit(twins[3399:], labels[3399:]).measure_tree_depth() == 1


@pytest.mark.parametrize(
    ("rows", "labels", "message"),
    [
        ([[1, 2], [3, np.nan]], [0, 1], "feature 1 of row 1 is nan"),
        ([[-np.inf, 2], [3, 4]], [0, 1], "feature 0 of row 0 is -inf"),
        ([[1], [2]], [1, 1], "both classes"),
        ([[1], [2]], [1, 2], "each label"),
        ([[1], [2]], [1], "2 labels"),
        ([1, 2], [0, 1], "a table"),
    ],
)
def test_unusable_rows_are_refused(rows, labels, message):
    with pytest.raises(SpsError, match=message):
        GaussianHellingerTree().fit(rows, labels)


def test_the_tree_needs_no_scikit_learn():
    code = """import sys; sys.modules["sklearn"] = sys.modules["scipy"] = None
from sps.train.tree import GaussianHellingerTree
rows, labels = [[0], [1], [8], [9]], [0, 0, 1, 1]
tree = GaussianHellingerTree().fit(rows, labels)
print(tree.score(rows, labels), tree)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).startswith("1.0 GaussianHellingerTree(")


def test_htru2_is_classified_with_f_of_082(shared):
    table = read_feature_table(shared / "real/htru2/HTRU_2.csv")
    folds, answers = stratified_folds(table.labels), np.zeros(len(table.labels), int)
    for test in (folds == fold for fold in range(10)):
        tree = GaussianHellingerTree().fit(table.features[~test], table.labels[~test])
        answers[test] = tree.predict(table.features[test])
    assert Confusion.of(table.labels, answers).metrics()["F-M"] >= 0.82


@pytest.mark.parametrize(
    "option",
    [
        {"split_confidence": 0},
        {"split_confidence": 2},
        {"feature_fraction": 0},
        {"grace_period": math.nan},
        {"tie_threshold": -1},
        {"max_depth": 0},
        {"seed": None},
    ],
)
def test_a_setting_that_could_grow_no_tree_is_named(option):
    with pytest.raises(SpsError, match=next(iter(option))):
        GaussianHellingerTree(**option)


def test_scikit_learn_can_cross_validate_the_tree_in_a_pipeline():
    pytest.importorskip("sklearn")
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    learner = make_pipeline(StandardScaler(), GaussianHellingerTree())
    assert cross_val_score(learner, *ring(2000), cv=2, scoring="roc_auc").min() > 0.9
