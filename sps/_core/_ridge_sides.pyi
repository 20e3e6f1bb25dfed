import numpy as np

from sps.base.tables import Array, Table

LIT_RADII: tuple[int, ...]
SIDE: np.dtype[np.void]

def describe_sides(steps: Table, fits: Table, snr: Array, threshold: float, sides: Table) -> None: ...
