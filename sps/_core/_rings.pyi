import numpy as np

from sps.base.tables import Floats, Rows, Table

RING: np.dtype[np.void]
TRACK: np.dtype[np.void]

def sample_rings(
    events: Table, trials: Table, sweep: float, peaks: Table, order: Rows, radii: Floats, rings: Table, tracks: Table
) -> None: ...
