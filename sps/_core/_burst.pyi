import numpy as np
from numpy.typing import NDArray

def place(
    shapes: NDArray[np.float64],
    terms: NDArray[np.float64],
    coherent_dm: float,
    bin_time: float,
    out: NDArray[np.float64],
) -> None: ...
def render(
    arrivals: NDArray[np.float64],
    sigmas: NDArray[np.float64],
    smears: NDArray[np.float64],
    tails: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None: ...
def correlate(
    totals: NDArray[np.float32],
    weights: NDArray[np.float32],
    shapes: NDArray[np.float64],
    out: NDArray[np.float64],
    scratch: NDArray[np.float64],
) -> None: ...
