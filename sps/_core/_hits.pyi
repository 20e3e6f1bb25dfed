import numpy as np

from sps._core._tree import Trials
from sps.base.tables import Array, Table

HIT: np.dtype[np.void]
DELAY: int

def search(
    trials: Trials,
    first: int,
    stop: int,
    depths: Array,
    slots: Array,
    tails: Array,
    ends: Array,
    noise: Array,
    places: Array,
    threshold: float,
) -> Table: ...
