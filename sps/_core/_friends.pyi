import numpy as np
from numpy.typing import NDArray

from sps.base.tables import Floats, Indices

def link_friends(
    start: Floats,
    end: Floats,
    trial: Indices,
    snr: NDArray[np.float32],
    by_start: Indices,
    n_trials: int,
    reach: int,
    links: Indices,
) -> None: ...
def join_all(links: Indices, snr: NDArray[np.float32], peak: Indices) -> None: ...
def climb(links: Indices, snr: NDArray[np.float32], peak: Indices, saddles: NDArray[np.uint64]) -> int: ...
def join_minor_peaks(
    links: Indices,
    snr: NDArray[np.float32],
    saddles: NDArray[np.uint64],
    prominence: float,
    share: float,
    peak: Indices,
) -> None: ...
