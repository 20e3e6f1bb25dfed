import numpy as np
from numpy.typing import NDArray

def measure_noise(
    rows: NDArray[np.float32], skip_from: NDArray[np.int64], n_skipped: int, out: NDArray[np.float64]
) -> None: ...
def subtract_baseline(
    rows: NDArray[np.float32], skip_from: NDArray[np.int64], n_skipped: int, n_pieces: int, levels: NDArray[np.float32]
) -> None: ...
def scale_rows(
    rows: NDArray[np.float32], levels: NDArray[np.float32], scales: NDArray[np.float32], counts: NDArray[np.float32]
) -> None: ...
def measure_shared(
    spectra: NDArray[np.float32],
    levels: NDArray[np.float32],
    scales: NDArray[np.float32],
    shares: NDArray[np.float32],
    shared: NDArray[np.float32],
) -> None: ...
