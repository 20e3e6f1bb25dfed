import numpy as np

from sps.base.tables import Array, EventTable, Floats, Rows, Table

QUERY: np.dtype[np.void]

def count_beams(
    rows: EventTable, beam: Rows, queries: Table, offsets: Floats, adjacent: float, sweep: float
) -> Rows: ...
def brightest_by_beam(
    rows: EventTable, beam: Rows, dm_ranges: Floats, first: Rows, stop: Rows, n_beams: int
) -> Array: ...
