import numpy as np

from sps.base.tables import Indices, Table

SUMMARY: np.dtype[np.void]

def summarise(events: Table, trials: Table, groups: Indices, out: Table) -> None: ...
def measure_groups(events: Table, trials: Table, groups: Indices, sweep: float, out: Table, peaks: Table) -> float: ...
