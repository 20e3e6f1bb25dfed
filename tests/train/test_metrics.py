import math

import numpy as np
import pytest

from sps.classify.model import LEAF, FlatTree, Model
from sps.errors import SpsError
from sps.train.feature_table import read_feature_table
from sps.train.metrics import Confusion, cross_validate, information_gain, stratified_folds


def test_the_papers_confusion_matrix_gives_its_metrics():
    metrics = Confusion(tp=17754, fn=249, fp=355, tn=34708).metrics()
    published = {"FNR": 0.014, "FPR": 0.01, "TPR": 0.986, "ACC": 0.989, "PPV": 0.98, "G-M": 0.983, "F-M": 0.983}
    assert {name: round(value, 3) for name, value in metrics.items()} == published


def test_g_measure_is_the_geometric_mean_of_recall_and_precision():
    confusion = Confusion.of([1] * 4 + [0] * 12, [1, 1, 1, 0] + [1] * 7 + [0] * 5)
    assert confusion == Confusion(tp=3, fn=1, fp=7, tn=5)
    assert confusion.metrics()["G-M"] == pytest.approx(math.sqrt(0.75 * 0.3))


def test_accepting_nothing_leaves_precision_unknown():
    metrics = Confusion(tp=0, fn=3, fp=0, tn=5).metrics()
    assert math.isnan(metrics["PPV"])
    assert metrics["F-M"] == 0


def test_folds_share_each_class_evenly():
    labels = np.arange(1003) % 40 == 0
    folds = stratified_folds(labels)
    assert all(np.ptp(np.bincount(folds[own], minlength=10)) <= 1 for own in (labels, ~labels))
    with pytest.raises(SpsError, match="one class has 3"):
        stratified_folds(labels[:100])


def test_cross_validation_judges_each_row_by_a_model_that_never_saw_it():
    def fit(rows, _):
        """Accepts one row, the first that it was not shown."""
        unseen = np.setdiff1d(np.arange(40), rows)[0]
        tree = FlatTree(np.array([0, LEAF, 0, LEAF, LEAF]), np.array([unseen - 0.5, -5, unseen + 0.5, 5, -5]))
        return Model(("row",), (tree,))

    assert cross_validate(np.arange(40)[:, None], np.arange(40) < 20, fit, folds=4) == Confusion(4, 16, 0, 20)


def test_information_gain_is_the_class_entropy_for_a_perfect_feature_and_zero_for_noise():
    position = np.arange(800)
    labels = (position >= 300) & (position < 500)
    features = np.column_stack([position, np.random.default_rng(0).random(800), np.ones(800)])
    assert information_gain(features, labels) == pytest.approx([2 - 0.75 * math.log2(3), 0, 0])


def test_information_gain_on_htru2_is_what_weka_prints(shared):
    table = read_feature_table(shared / "real/htru2/HTRU_2.csv")
    weka = [0.278, 0.126, 0.326, 0.281, 0.164, 0.174, 0.162, 0.169]  # InfoGainAttributeEval of WEKA 3.6.14
    assert information_gain(table.features, table.labels) == pytest.approx(weka, abs=0.0005)
