import numpy as np
from numpy.typing import NDArray

from sps.base.tables import Floats

def sum_channels(
    channels: NDArray[np.int16], shifts: NDArray[np.int64], scale: float, series: NDArray[np.float32]
) -> None: ...
def add_tiles(
    tiles: Floats, dms: Floats, start: float, sample_time: float, bends: Floats, series: NDArray[np.float32]
) -> None: ...
def respond(tiles: Floats, dms: Floats, starts: Floats, widths: Floats, snrs: Floats) -> None: ...
