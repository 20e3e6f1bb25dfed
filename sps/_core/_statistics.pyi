import numpy as np

from sps.base.tables import Floats, Indices, Rows, Table

SUMMARY: np.dtype[np.void]

def summarise(events: Table, aligned: Floats, groups: Indices, out: Table) -> None: ...
def measure_groups(events: Table, aligned: Floats, groups: Indices, sweep: float, out: Table, peaks: Rows) -> None: ...
