import json
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sps.classify.model import LEAF, FlatTree, Model, load_model, save_model
from sps.errors import InputError, SpsError

FIXTURE = Path(__file__).parents[1] / "fixtures/model_format1.json"


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def changed(folder, path, value):
    document = parent = json.loads(FIXTURE.read_text())
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    (folder / "model.json").write_text(json.dumps(document))
    return folder / "model.json"


def test_a_format_1_file_means_what_the_docs_say():
    model = load_model(FIXTURE)
    assert (model.features, model.threshold) == (("rise", "fall"), 0.6)
    np.testing.assert_array_equal(model.memory, [[[1, 0]], [[2, 3]]])
    bayes = 0.25 + (2**2 - 1**2) / 2 - math.log(2) + (2**2 - 0) / 2
    expected = np.array([-2, 0.5, 3, 3 + bayes])
    np.testing.assert_allclose(model.score([[1.5, 0], [2, 0.25], [2, 1], [2, 13]]), 1 / (1 + np.exp(-expected)))
    assert model.score(np.empty((0, 2))).shape == (0,)


def test_a_model_can_be_sent_to_a_worker():
    model = load_model(FIXTURE)
    assert pickle.loads(pickle.dumps(model)).score([[2, 13]]) == model.score([[2, 13]])


@pytest.mark.parametrize("rows", [[[1, np.nan]], [[1, 2, 3]], [1, 2]])
def test_rows_that_would_get_a_meaningless_score_are_refused(rows):
    with pytest.raises(SpsError, match="feature"):
        load_model(FIXTURE).score(rows)


def test_a_row_goes_right_only_if_it_is_over_the_limit_whatever_the_signs():
    values = [-1e100, -2.5, -5e-324, -0.0, 0.0, 5e-324, 1.0, np.nextafter(1, 2), 1e100]
    for limit in values:
        model = Model(("x",), (FlatTree(np.array([0, LEAF, LEAF]), np.array([limit, -1, 1])),))
        assert model.log_odds(np.transpose([values])).tolist() == [1 if value > limit else -1 for value in values]


def test_a_very_deep_tree_is_walked():
    depth = 200_000
    feature = np.array([0, *[LEAF, 0] * (depth - 1), LEAF, LEAF])
    value = np.zeros(len(feature))
    value[-1] = 2
    assert Model(("a",), (FlatTree(feature, value),)).log_odds([[1], [0]]).tolist() == [2, 0]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 2, "format 2.*upgrade"),
        (["format"], "other", "not an sps model"),
        (["features"], ["a", "a"], "same name"),
        (["threshold"], math.nan, "threshold"),
        (["threshold"], 10**400, "too large"),
        (["recipe", "note"], json.loads("[" * 99 + "]" * 99), "nested"),
        (["trees"], [], "must be trees"),
        (["trees", 0, "feature"], [-1, 0, 1, -1, -1], "do not form a tree"),  # node 1 would be its own child
        (["trees", 0, "feature"], [0, 0, 1, -1, -1], "do not form a tree"),  # children beyond the end
        (["trees", 0, "feature", 0], 2, "does not have"),
        (["trees", 0, "feature", 0], 2**32, "does not have"),
        (["trees", 0, "feature", 0], True, "whole numbers"),
        (["trees", 0, "value", 0], math.nan, "out of range"),
        (["trees", 0, "value", 0], "1", "only numbers"),
        (["trees", 1, "bayes", 0, "node"], 0, "not a leaf"),
        (["trees", 1, "bayes", 0, "deviation", 0, 0], 0, "positive deviation"),
        (["memory", "rfi"], "AACAPw==", "damaged"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, path, value, message):
    with pytest.raises(InputError, match=message):
        load_model(changed(tmp_path, path, value))


@pytest.mark.parametrize(
    "data", [b"", b"[" * 10**6, b"9" * 10**5, pickle.dumps({}), FIXTURE.read_bytes()[:99]], ids=len
)
def test_other_files_are_refused(tmp_path, data):
    (tmp_path / "model.json").write_bytes(data)
    with pytest.raises(InputError, match="not an sps model"):
        load_model(tmp_path / "model.json")


SCALARS = st.integers(-2, 5) | st.integers() | st.floats() | st.none() | st.booleans() | st.text(max_size=12)


@settings(max_examples=500)
@given(
    path=st.sampled_from(list(places(json.loads(FIXTURE.read_text())))[1:]),
    value=SCALARS | st.lists(SCALARS | st.lists(SCALARS, max_size=2), max_size=5) | st.just({}),
)
def test_a_mutated_model_is_refused_or_gives_probabilities(tmp_path_factory, path, value):
    file = changed(tmp_path_factory.getbasetemp(), path, value)
    try:
        model = load_model(file)
    except InputError:
        return
    score = model.score(np.random.default_rng(0).choice([-1e100, 0, 1, 2, 12, 1e100], (99, len(model.features))))
    assert ((score >= 0) & (score <= 1)).all()
    save_model(model, file.with_name("saved again.json"))


def test_without_scikit_multiflow_only_training_refuses():
    code = f"""import sys; sys.modules["sps._vendor"] = None
from sps.classify import model
from sps.train import boosting as ensemble, metrics
print(model.load_model({str(FIXTURE)!r}).log_odds([[0, 0]]))
ensemble.fit_model([[0], [1]], [0, 1], ["a"])"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.stdout == "[-2.]\n"
    assert "SpsError: training needs scikit-multiflow" in done.stderr
