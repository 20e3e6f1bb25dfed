import numpy as np
from numpy.typing import NDArray

from sps.base.tables import Floats, Table

def brightest_within(events: Table, trials: Table, windows: Floats, out: NDArray[np.float32]) -> None: ...
