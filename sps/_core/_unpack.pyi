import numpy as np
from numpy.typing import NDArray

def unpack(
    source: object,
    first: int,
    stride: int,
    n_channels: int,
    picks: NDArray[np.intp],
    table: NDArray[np.uint8],
    sign: int,
    factors: NDArray[np.float32] | None,
    dither: NDArray[np.float32] | None,
    time: int,
    out: NDArray[np.uint8] | NDArray[np.float32],
) -> bool: ...
