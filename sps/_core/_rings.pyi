import numpy as np

from sps.base.tables import Floats, Table

RING: np.dtype[np.void]
TRACK: np.dtype[np.void]

def sample_rings(
    events: Table, trials: Table, sweep: float, peaks: Table, radii: Floats, rings: Table, tracks: Table
) -> None: ...
