import numpy as np

from sps.base.tables import Floats, Indices, Rows, Table

NODE: np.dtype[np.void]

def find_leaves(rows: Floats, nodes: Table, leaves: Indices) -> None: ...
def add_log_odds(
    rows: Floats,
    chosen: Rows,
    roots: Rows,
    depths: Rows,
    nodes: Table,
    value: Floats,
    bayes: Indices,
    gaussians: Floats,
    limit: float,
    total: Floats,
) -> None: ...
