"""Random draws that the simulator's parts share."""

import math
from collections.abc import Mapping
from typing import TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")
Rng: TypeAlias = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform between those of `low` and `high`."""
    return low * math.pow(high / low, rng.random())


def pick(rng: Rng, weights: Mapping[T, float]) -> T:
    """Draw one of the keys, with a probability in proportion to its weight."""
    limits = np.cumsum(list(weights.values()))
    return list(weights)[int(np.searchsorted(limits, rng.random() * limits[-1], "right"))]
