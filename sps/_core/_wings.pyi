import numpy as np
from numpy.typing import NDArray

from sps.base.tables import Indices, Table

def find_wings(peaks: Table, sweep: float, slack: float, parent: Indices, wing_snr: NDArray[np.float32]) -> None: ...
def number_pulses(
    peaks: Table, parent: Indices, wing_snr: NDArray[np.float32], margin: float, noise: float, numbers: Indices
) -> None: ...
