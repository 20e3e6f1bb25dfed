"""Pulses whose class is known, with their features."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sps.base.events import Events
from sps.base.tables import Floats, Mask, PulseTable, Rows
from sps.classify.features import feature_matrix, measure_shapes, shape_features
from sps.group.pulse_table import Measured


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
        """Measure the named features of some rows of a beam's whole pulse table."""
        shapes = measure_shapes(events, Measured.of(pulses), rows)
        return cls(feature_matrix(names, shapes.pulses, shape_features(shapes)), is_source)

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
