import numpy as np

from sps.base.tables import Rows, Table

N_STEPS: int
STEP: np.dtype[np.void]
FIT: np.dtype[np.void]

def trace_ridges(
    events: Table, trials: Table, sweep: float, threshold: float, peaks: Table, order: Rows, steps: Table, fits: Table
) -> None: ...
