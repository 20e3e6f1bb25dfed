"""Pulses whose class is known, with their features.

A table that an earlier version of sps exported lacks some features, and holds no events to measure them from. A new
model does without those. A model that needs them borrows them from similar pulses that it remembers.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sps.base.events import Events
from sps.base.tables import FIT_FEATURES, Floats, Mask, PulseTable, Rows
from sps.classify.features import feature_matrix, measure_shapes, shape_features
from sps.classify.fitted import with_fit_features
from sps.classify.model import Model
from sps.errors import SpsError
from sps.group.pulse_table import Measured
from sps.notices import warn
from sps.train.boosting import Ranks

# Tuned: one neighbour makes the estimate noisy, and very many bring in pulses of other kinds. From 5 to 19 do alike.
_NEIGHBOURS = 9
_ROWS_AT_A_TIME = 1000  # a size, which bounds the table of distances


@dataclass(frozen=True, eq=False)
class Examples:
    """Labelled feature rows. `is_source` is true for a pulse from the sky, and false for RFI.

    A feature is NaN where a table lacks it. `weights` make up, in learning, for a kind of row that is rarer here than
    in a search. None stands for all ones.
    """

    features: Floats
    is_source: Mask
    weights: Floats | None = None

    @classmethod
    def measure(cls, names: Sequence[str], events: Events, pulses: PulseTable, rows: Rows, is_source: Mask) -> Self:
        """Measure the named features of some rows of a beam's whole pulse table.

        If the features of a fit are among them, a pulse that has none is left out.
        """
        shapes = measure_shapes(events, Measured.of(pulses), rows)
        features = with_fit_features(shape_features(shapes), shapes.pulses, events)
        matrix = feature_matrix(names, shapes.pulses, features)
        is_fitted = np.isfinite(matrix[:, np.isin(names, FIT_FEATURES)]).all(axis=1)
        if not is_fitted.all():
            warn(f"pulses with no fit in raw data have no features for this model. Left out: {np.sum(~is_fitted):,}")
        return cls(matrix[is_fitted], is_source[is_fitted])

    @classmethod
    def join(cls, parts: Iterable["Examples"], n_features: int) -> Self:
        """Put examples end to end. There may be none."""
        every: list[Examples] = [cls(np.zeros((0, n_features)), np.zeros(0, bool)), *parts]
        features = np.vstack([part.features for part in every])
        is_source = np.hstack([part.is_source for part in every])
        weights = np.hstack([np.ones(len(part)) if part.weights is None else part.weights for part in every])
        return cls(features, is_source, weights)

    def __len__(self) -> int:
        return len(self.is_source)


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
    return np.asarray(distances.argsort(axis=1, kind="stable")[:, :_NEIGHBOURS])
