import numpy as np
from numpy.typing import NDArray

def bin_channels(
    block: NDArray[np.float32 | np.uint8], starts: NDArray[np.int64], decimation: int, out: NDArray[np.float32]
) -> None: ...
def shift_and_add(rows: NDArray[np.float32], shifts: NDArray[np.int64], out: NDArray[np.float32]) -> None: ...
