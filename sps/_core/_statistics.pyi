import numpy as np

from sps.base.tables import Floats, Indices, Table

SUMMARY: np.dtype[np.void]

def summarise(events: Table, aligned: Floats, groups: Indices, out: Table) -> None: ...
