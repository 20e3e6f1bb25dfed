"""A trained classifier, and its JSON file. Nothing here needs scikit-multiflow."""

import base64
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps._core import _forest
from sps.base.tables import Array, Floats, Indices, Mask, Rows, table_of
from sps.classify.validation import as_features
from sps.errors import InputError, cause_of
from sps.io.files.atomic import replacing
from sps.io.files.text import decode

FORMAT = "sps-model"
VERSION = 1
LEAF = -1  # A leaf has this in place of the number of a feature.

# Naive Bayes counts correlated features many times over, and would claim far higher odds. So a leaf is held to this.
MAX_LOG_ODDS = 12.0

# These are sizes.
MAX_DEPTH = 64
_STAGES = (25, 50, 100)  # After so many trees, the rows that are already hopeless are spared the rest.
_LARGEST_FILE = 256 << 20  # bytes
_BLOCK = 1 << 20  # A file is read so many bytes at a time.
_DEEPEST_RECIPE = 32  # A recipe may be nested so many levels deep.


@dataclass(frozen=True, eq=False)
class FlatTree:
    """Nodes in breadth-first order, so that the children of the k-th split are nodes 2k + 1 and 2k + 2.

    A row goes to the first child if its `feature` is at most `value`. At a leaf, `feature` is LEAF and `value` is the
    log-odds of a source. A leaf in `bayes` adds to that what naive Bayes says. Its Gaussians are an array with the
    axes [mean or deviation, class, feature].
    """

    feature: NDArray[np.int64]
    value: Floats
    bayes: dict[int, Floats] = field(default_factory=dict)


class Forest:
    """Trees laid out for the kernel. The kernel checks nothing, so these checks keep its walk in bounds and finite."""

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
        place = np.maximum(feature, 0) * _forest.BATCH_SIZE
        keys = _forest.as_keys(value.astype(np.float64))
        limits = np.where(is_split, keys, np.uint64(_forest.NO_LIMIT))
        self._nodes = table_of(_forest.FORK, len(value), place=place, first=first), limits
        self._roots = roots
        self._depths = _depths(first, roots)
        self._values = value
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
    """The first child of each node, among the nodes of all the trees. A leaf points at itself."""
    node = np.arange(len(is_split))
    earlier_splits: NDArray[np.int64] = np.cumsum(is_split) - is_split
    left = np.repeat(roots - 2 * earlier_splits[roots], sizes) + 2 * earlier_splits + 1
    if (2 * np.add.reduceat(is_split, roots) + 1 != sizes).any() or (left <= node).any():
        raise ValueError("the nodes do not form a tree")
    return np.where(is_split, left, node)


def _depths(first: Rows, roots: Rows) -> Rows:
    """The depth of each tree. In each round, every node's pointer jumps twice as far up, until it reaches the root."""
    above = np.arange(len(first))
    splits = np.flatnonzero(first != above)
    above[first[splits]] = above[first[splits] + 1] = splits
    steps = (above != np.arange(len(first))).astype(np.int64)
    while (further := steps[above]).any():
        steps, above = steps + further, above[above]
    return np.maximum.reduceat(steps, roots)


def _gaussian_table(trees: Sequence[FlatTree], roots: Rows, is_split: Mask, n_features: int) -> tuple[Indices, Floats]:
    """Return each node's place in one table of all the leaves' Gaussians, or -1, and that table."""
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


@dataclass(frozen=True, eq=False)
class Model:
    """Trees whose answers add up to the log-odds that a pulse is from a source.

    A pulse is accepted if its score is at least `threshold`. `recipe` says how the model was made, in any terms that
    JSON can hold. `memory` is a sample of the training rows, of interference and of sources, that an update rehearses.
    """

    features: tuple[str, ...]
    trees: tuple[FlatTree, ...] = field(repr=False)
    threshold: float = 0.5
    recipe: Mapping[str, Any] = field(default_factory=dict)
    memory: tuple[Floats, Floats] | None = field(default=None, repr=False)
    _forest: Forest = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if len(set(self.features)) != len(self.features):
            raise ValueError("two features have the same name")
        if not 0 <= self.threshold <= 1:
            raise ValueError("the threshold must be from 0 to 1")
        for rows in self.memory or ():
            if rows.shape[1:] != (len(self.features),) or not np.isfinite(rows).all():
                raise ValueError("each remembered row needs a finite value for each feature")
        object.__setattr__(self, "_forest", Forest(self.trees, len(self.features)))

    def log_odds(self, features: ArrayLike, hopeless: float | None = None) -> Floats:
        """The log-odds of a source for each row. A row that the first trees put below `hopeless` skips the rest."""
        # Later trees only refine an answer, but those of an update are there to overturn it.
        hopeless = None if self.recipe.get("updates") else hopeless
        return self._forest.log_odds(as_features(features, self.features), hopeless)

    def score(self, features: ArrayLike) -> Floats:
        """The probability of a source for each row, whose columns are `self.features` in order."""
        return probability(self.log_odds(features))


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON. The file is replaced whole or not at all."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "features": model.features,
        "threshold": float(model.threshold),
        "recipe": dict(model.recipe),
        "trees": [_tree_document(tree) for tree in model.trees],
        "memory": model.memory and {"rfi": _packed(model.memory[0]), "source": _packed(model.memory[1])},
    }
    # Each key gets a line, so that `head` shows what a model is.
    lines = [f'"{key}":{json.dumps(value, separators=(",", ":"), allow_nan=False)}' for key, value in document.items()]
    with replacing(Path(path)) as scratch:
        scratch.write_text("{" + ",\n".join(lines) + "}\n", encoding="ascii")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model, and raise InputError if the file is damaged or is not one."""
    document = _read_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(path, "not an sps model")
    try:
        version = _member(document, "version", int)
        if version > VERSION:
            raise InputError(path, f"the model has format {version}, and this sps reads up to {VERSION}: upgrade sps")
        return _model(document)
    except (ValueError, OverflowError) as error:
        raise InputError(path, f"damaged model: {error}") from None


def _read_json(path: str | os.PathLike[str]) -> object:
    try:
        data = bytearray()
        with Path(path).open("rb") as file:
            while block := file.read(_BLOCK):  # One large read would set aside all the memory that it asks for.
                data += block
                if len(data) > _LARGEST_FILE:
                    raise InputError(path, "too large to be an sps model")
        return json.loads(decode(bytes(data)))
    except OSError as error:
        raise InputError(path, cause_of(error)) from None
    except json.JSONDecodeError as error:
        raise InputError(path, f"not an sps model, which is JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError(path, "not an sps model: nested too deeply, or a number is too long") from None


def _model(document: dict[str, Any]) -> Model:
    """Make a model of what its file holds. Raises ValueError if that is damaged."""
    if document["version"] < 1:
        raise ValueError("format versions start at 1")
    names = _member(document, "features", list)
    if not all(isinstance(name, str) for name in names):
        raise ValueError("the features must be names")
    recipe = _member(document, "recipe", dict)
    _check_recipe(recipe, _DEEPEST_RECIPE)
    memory = None
    if document.get("memory") is not None:
        rfi, source = (_unpacked(_member(document["memory"], key, str), len(names)) for key in ("rfi", "source"))
        memory = rfi, source
    trees = tuple(_tree(tree, len(names)) for tree in _member(document, "trees", list))
    return Model(tuple(names), trees, float(_member(document, "threshold", float, int)), recipe, memory)


def _tree_document(tree: FlatTree) -> dict[str, Any]:
    document: dict[str, Any] = {"feature": tree.feature.tolist(), "value": tree.value.tolist()}
    if tree.bayes:
        document["bayes"] = [
            {"node": node, "mean": mean.tolist(), "deviation": deviation.tolist()}
            for node, (mean, deviation) in tree.bayes.items()
        ]
    return document


def _tree(document: Any, n_features: int) -> FlatTree:
    feature = _numbers(_member(document, "feature", list), "feature", whole=True)
    value = _numbers(_member(document, "value", list), "value")
    bayes = {}
    for leaf in _member(document, "bayes", list) if "bayes" in document else ():
        tables = [_table(_member(leaf, key, list), key, n_features) for key in ("mean", "deviation")]
        bayes[_member(leaf, "node", int)] = np.stack(tables)
    return FlatTree(feature, value, bayes)


def _packed(rows: Floats) -> str:
    """Encode the remembered rows in base64. As JSON numbers they would take longer to load than all the trees."""
    return base64.b64encode(rows.astype("<f4").tobytes()).decode()


def _unpacked(text: str, width: int) -> Floats:
    values = np.frombuffer(base64.b64decode(text, validate=True), "<f4")
    if not np.isfinite(values).all():
        raise ValueError("a remembered value is not finite")
    return values.astype(np.float64).reshape(-1, width)


def _member(document: object, key: str, *kinds: type) -> Any:
    """The value of a key in a JSON object, which must be of one of these kinds."""
    if not isinstance(document, dict) or type(document.get(key)) not in kinds:
        raise ValueError(f'"{key}" is missing or of the wrong type')
    return document[key]


def _numbers(values: list[Any], key: str, whole: bool = False) -> Array:
    # NumPy alone would take true, null and "1" for numbers.
    kinds = set(map(type, values))
    if whole and not kinds <= {int}:
        raise ValueError(f'"{key}" must hold only whole numbers')
    if not kinds <= {int, float}:
        raise ValueError(f'"{key}" must hold only numbers')
    return np.array(values, np.int64 if whole else np.float64)


def _table(rows: list[Any], key: str, width: int) -> Floats:
    if not all(isinstance(row, list) and len(row) == width for row in rows):
        raise ValueError(f'"{key}" must hold rows of {width} numbers')
    return _numbers([cell for row in rows for cell in row], key).reshape(len(rows), width)


def _check_recipe(value: object, depth: int) -> None:
    """Refuse a recipe that could not be saved again."""
    if depth < 0 or (isinstance(value, float) and not np.isfinite(value)):
        raise ValueError("the recipe is nested too deeply, or holds a number that is not finite")
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _check_recipe(item, depth - 1)
