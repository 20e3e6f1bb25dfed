import numpy as np
from numpy.typing import NDArray

def detrend(blocks: NDArray[np.float32], noise: NDArray[np.float64]) -> None: ...
def find_crossings(
    series: NDArray[np.float32],
    gains: NDArray[np.float32],
    n_searched: int,
    widths: NDArray[np.int32],
    threshold: float,
    places: NDArray[np.int64],
    snrs: NDArray[np.float64],
) -> int: ...
def prune(places: NDArray[np.int64], snrs: NDArray[np.float64], reach: int, marked: NDArray[np.uint8]) -> None: ...
