import numpy as np
from numpy.typing import NDArray

from sps.base.tables import Indices, Table

SPAN: np.dtype[np.void]

def scale_spans(
    events: Table, trials: Table, sweep: float, widths: float, spans: Table, snr: NDArray[np.float32]
) -> None: ...
def link_friends(spans: Table, by_start: Indices, n_trials: int, reach: int, links: Indices) -> None: ...
