import numpy as np
from numpy.typing import NDArray

def sum_spectra(spectra: NDArray[np.uint8], sums: NDArray[np.uint16]) -> None: ...
def blank(rows: NDArray[np.float32], firsts: NDArray[np.float64], stops: NDArray[np.float64]) -> None: ...
def standardise(
    rows: NDArray[np.float32],
    firsts: NDArray[np.float64],
    stops: NDArray[np.float64],
    quiet: NDArray[np.float32],
    figures: NDArray[np.float32],
) -> None: ...
def add_channels(
    rows: NDArray[np.float32],
    row_weights: NDArray[np.float32],
    subbands: NDArray[np.int64],
    totals: NDArray[np.float32],
    weights: NDArray[np.float32],
) -> None: ...
