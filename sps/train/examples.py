"""Pulses whose class is known, with their features."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sps.base.events import Events
from sps.base.tables import Floats, Mask, Table
from sps.classify.features import feature_matrix, shape_features
from sps.classify.shape import measure_shapes


@dataclass(frozen=True, eq=False)
class Examples:
    features: Floats
    is_source: Mask

    @classmethod
    def measure(cls, names: Sequence[str], events: Events, pulses: Table, rows: Table, is_source: Mask) -> "Examples":
        """From some rows of all a beam's pulses."""
        shapes = measure_shapes(events, pulses, rows)
        return cls(feature_matrix(names, shapes.pulses, shape_features(shapes)), is_source)

    @classmethod
    def join(cls, parts: Iterable["Examples"], n_features: int) -> "Examples":
        every = [cls(np.zeros((0, n_features)), np.zeros(0, bool)), *parts]
        return cls(
            np.concatenate([part.features for part in every]), np.concatenate([part.is_source for part in every])
        )

    def __len__(self) -> int:
        return len(self.is_source)

    def take(self, rows: Table) -> "Examples":
        return Examples(self.features[rows], self.is_source[rows])
