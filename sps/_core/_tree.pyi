from typing import Any

import numpy as np

from sps.base.tables import Array

TAIL_LENGTH: int
ROW: np.dtype[np.void]
TERM: np.dtype[np.void]

def has_vectors() -> bool: ...

class Stream:
    def __init__(self, tree: Any, vectors: bool) -> None: ...
    def advance(self, channels: Array, index: int, first: int, stop: int) -> None: ...

class Trials:
    def __init__(self, stream: Stream, index: int) -> None: ...
    def series(self, trial: int, band: int) -> Array: ...
