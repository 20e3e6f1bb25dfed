import numpy as np

from sps.base.tables import Array, Floats, Indices, Rows, Table

FORK: np.dtype[np.void]
BATCH_SIZE: int
NO_LIMIT: int

def as_keys(values: Floats) -> Array: ...
def find_leaves(rows: Floats, forks: Table, limits: Array, leaves: Indices) -> None: ...
def add_log_odds(
    rows: Floats,
    chosen: Rows,
    roots: Rows,
    depths: Rows,
    forks: Table,
    limits: Array,
    value: Floats,
    bayes: Indices,
    gaussians: Floats,
    limit: float,
    total: Floats,
) -> None: ...
