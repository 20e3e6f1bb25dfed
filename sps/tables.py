"""The structured arrays that flow through the pipeline."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Table: TypeAlias = NDArray[np.void]
Floats: TypeAlias = NDArray[np.float64]

# One threshold crossing. `time` is as the search reported it; `width` is the boxcar's, in seconds.
EVENT = np.dtype([("time", "f8"), ("dm", "f8"), ("snr", "f4"), ("width", "f4")])
