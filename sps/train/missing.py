"""Pulses whose table lacks some of a model's features, because an earlier version of sps exported it.

The table holds no events, so those features cannot be measured. They are NaN here. A new model does without them. A
model that needs them, to score such a pulse or to learn from it, borrows them from similar pulses that it remembers.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sps.base.tables import Floats, Mask, Rows
from sps.classify.model import Model
from sps.errors import SpsError
from sps.train.boosting import Ranks
from sps.train.examples import Examples

# Tuned: one neighbour makes the estimate noisy, and very many bring in pulses of other kinds. From 5 to 19 do alike.
_NEIGHBOURS = 9
_ROWS_AT_A_TIME = 1000  # a size, which bounds the table of distances


def complete_columns(features: Floats) -> Mask:
    """Tell which features every row has."""
    return np.asarray(~np.isnan(features).any(axis=0))


def without_missing(names: Sequence[str], examples: Examples) -> tuple[list[str], Examples]:
    """Leave out the features that any example lacks."""
    is_complete = complete_columns(examples.features)
    kept = [name for name, complete in zip(names, is_complete, strict=True) if complete]
    return kept, replace(examples, features=examples.features[:, is_complete])


def fill_missing(model: Model, features: Floats) -> Floats:
    """Give each row the features that it lacks, from a similar row in the model's memory.

    Each of a row's nearest neighbours would give it another score, and the one that gives the median is taken. No
    label is used, so the rows can still test the model.
    """
    is_complete = complete_columns(features)
    if is_complete.all():
        return features
    if model.memory is None or not sum(map(len, model.memory)):
        name = model.features[is_complete.argmin()]
        raise SpsError(f"a table lacks the feature {name}, and the model remembers no pulses to estimate it from")
    memory = np.vstack(model.memory)
    incomplete = np.flatnonzero(np.isnan(features).any(axis=1))
    # Features have unlike scales and long tails, so distances are measured between their ranks.
    ranks = Ranks(memory[:, is_complete])
    filled = features.copy()
    for first in range(0, len(incomplete), _ROWS_AT_A_TIME):
        rows = incomplete[first : first + _ROWS_AT_A_TIME]
        neighbours = _nearest(ranks.of(features[rows][:, is_complete]), ranks.table)
        given = features[rows, None]
        guesses = np.where(np.isnan(given), memory[neighbours], given)  # by row, neighbour and feature
        log_odds = model.log_odds(guesses.reshape(-1, len(model.features))).reshape(neighbours.shape)
        median = log_odds.argsort(axis=1, kind="stable")[:, neighbours.shape[1] // 2]
        filled[rows] = guesses[np.arange(len(rows)), median]
    return filled


def _nearest(points: Floats, others: Floats) -> Rows:
    """Find, for each point, the rows of `others` that are nearest to it."""
    # This is the squared distance less the point's squared length, which is the same for all the others.
    distances = (others**2).sum(axis=1) - 2 * points @ others.T
    return distances.argsort(axis=1, kind="stable")[:, :_NEIGHBOURS]
