"""Ten-fold cross-validation on HTRU2, beside scikit-learn's ensembles where that is installed.

Usage: python benchmarks/htru2.py HTRU_2.csv
"""

import sys
import time
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np

from sps.base.tables import Floats
from sps.classify.validation import Labels
from sps.train.boosting import BOOSTED, SINGLE_TREE, Recipe, fit_model
from sps.train.feature_table import FeatureTable, read_feature_table
from sps.train.metrics import Confusion, stratified_folds

Learner = Callable[[Floats, Labels], Callable[[Floats], Labels]]


def learners(table: FeatureTable) -> dict[str, Learner]:
    def ours(recipe: Recipe) -> Learner:
        def learn(rows: Floats, labels: Labels) -> Callable[[Floats], Labels]:
            model = fit_model(rows, labels, table.names, recipe)
            return lambda unseen: model.score(unseen) >= model.threshold

        return learn

    by_name = {"one tree": ours(SINGLE_TREE), "boosted trees": ours(BOOSTED)}
    if find_spec("sklearn"):
        from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier

        by_name["random forest"] = lambda *data: RandomForestClassifier(random_state=0).fit(*data).predict
        by_name["gradient boosting"] = lambda *data: HistGradientBoostingClassifier(random_state=0).fit(*data).predict
    return by_name


def main(path: str) -> None:
    table = read_feature_table(path)
    folds = stratified_folds(table.labels)
    print(f"{'':18} recall precision      F  CPU time / one tree's")
    unit = 0.0
    for name, learn in learners(table).items():
        start = time.process_time()
        accepted = np.zeros_like(table.labels)
        for fold in range(10):
            test = folds == fold
            accepted[test] = learn(table.features[~test], table.labels[~test])(table.features[test])
        spent = time.process_time() - start
        metrics = Confusion.of(table.labels, accepted).metrics()
        unit = unit or spent
        print(f"{name:18} {metrics['TPR']:6.3f} {metrics['PPV']:9.3f} {metrics['F-M']:6.3f} {spent / unit:6.0f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
