import numpy as np

from sps._core._tree import Trials
from sps.base.tables import Array, Table

HIT: np.dtype[np.void]

def search(
    trials: Trials, first: int, stop: int, slots: Array, tails: Array, noise: Array, places: Array, threshold: float
) -> Table: ...
def keep_best(series: Array, time: Array, width: Array, keep: Array) -> None: ...
