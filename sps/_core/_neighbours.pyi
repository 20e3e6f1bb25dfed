import numpy as np

from sps.base.tables import Rows, Table

NEIGHBOURS: np.dtype[np.void]

def measure_neighbours(peaks: Table, rows: Rows, sweep: float, out: Table) -> None: ...
