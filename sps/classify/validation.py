"""The checks that labelled rows pass before anything learns from them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps.base.tables import Floats
from sps.errors import SpsError

Labels = NDArray[np.bool_]  # True stands for a source, and False for interference.

LARGEST_FEATURE = 1e100  # This is a size: the squares of such numbers can still be summed.


def as_features(features: ArrayLike, names: Sequence[str] | None = None) -> Floats:
    """Check that the features are a table of usable numbers, with a column for each of `names`."""
    try:
        table = np.asarray(features, np.float64)
    except (TypeError, ValueError):
        raise SpsError("the features must be a table of numbers") from None
    if table.ndim != 2 or not table.shape[1] or (names is not None and table.shape[1] != len(names)):
        columns = "a column for each feature" if names is None else f"{len(names)} columns"
        raise SpsError(f"the features must be a table with {columns}, not an array of shape {table.shape}")
    if not -LARGEST_FEATURE <= table.min(initial=0) <= table.max(initial=0) <= LARGEST_FEATURE:
        row, column = np.argwhere(~(np.abs(table) <= LARGEST_FEATURE))[0]
        name = column if names is None else names[column]
        raise SpsError(f"feature {name} of row {row} is {table[row, column]}, which cannot be used")
    return table


def as_labels(labels: ArrayLike, count: int) -> Labels:
    """Check that there are `count` labels, each 0 or 1."""
    given = np.asarray(labels)
    if given.shape != (count,):
        raise SpsError(f"{count} rows need {count} labels, not an array of shape {given.shape}")
    if given.dtype.kind not in "biuf" or not np.isin(given, (0, 1)).all():
        raise SpsError("each label must be 1 (a source) or 0 (interference)")
    return given.astype(np.bool_)


def as_weights(weights: ArrayLike | None, count: int) -> Floats:
    """Check that there are `count` usable weights. None gives equal ones."""
    given = np.ones(count) if weights is None else np.asarray(weights, np.float64)
    if given.shape != (count,) or not ((given >= 0) & (given <= LARGEST_FEATURE)).all():
        raise SpsError(f"{count} rows need {count} weights, each finite and not negative")
    return given


def require_both_classes(labels: Labels) -> None:
    """Refuse labels that are all alike."""
    n_source = int(labels.sum())
    if n_source in (0, len(labels)):
        raise SpsError(
            f"both classes are needed, but there are {n_source} examples of a source "
            f"and {len(labels) - n_source} of interference"
        )
