import numpy as np
from numpy.typing import NDArray

def find_leaves(
    rows: NDArray[np.float64],
    column: NDArray[np.int32],
    value: NDArray[np.float64],
    left: NDArray[np.int32],
    leaves: NDArray[np.int32],
) -> None: ...
def add_log_odds(
    rows: NDArray[np.float64],
    roots: NDArray[np.int32],
    column: NDArray[np.int32],
    value: NDArray[np.float64],
    left: NDArray[np.int32],
    bayes: NDArray[np.int32],
    gaussians: NDArray[np.float64],
    limit: float,
    total: NDArray[np.float64],
) -> None: ...
