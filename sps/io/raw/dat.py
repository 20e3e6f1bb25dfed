"""PRESTO's `.dat`: one dedispersed time series, described by the `.inf` beside it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sps.base.beam import Inf
from sps.base.spectra import Samples
from sps.errors import InputError
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.text import decode
from sps.io.inf import parse_inf
from sps.io.raw.packing import opened, read_array


@dataclass(frozen=True)
class TimeSeries:
    """A dedispersed time series. It keeps the time that the search reported, so a reported time needs no conversion."""

    path: Path
    inf: Inf
    sample_time: float
    n_samples: int

    def read(self, first: int, count: int) -> Samples:
        """Read `count` bins, with NaN outside the series and in its padding."""
        values = np.full(count, np.nan, np.float32)
        with opened(self.path) as file:
            for on, off in self.inf.on_bins or [(0, self.n_samples - 1)]:
                begin, end = max(first, on), min(first + count, off + 1, self.n_samples)
                # A pair of equal bins only marks the end of the padding.
                if begin < end and on < off:
                    values[begin - first : end - first] = read_array(file, 4 * begin, end - begin, "<f4")
        return values


def open_dat(path: Path) -> TimeSeries:
    """Open a `.dat` file, with the `.inf` of the same name."""
    inf_path = path.with_suffix(".inf")
    with opened(path) as file:
        n_samples = file.seek(0, 2) // 4
    with opened(inf_path) as file:
        inf = parse_inf(decode(file.read(MAX_SMALL_FILE)), str(inf_path))
    if inf.sample_time is None:
        raise InputError(inf_path, "it gives no sample time")
    if n_samples == 0:
        raise InputError(path, "it is empty")
    return TimeSeries(path, inf, inf.sample_time, min(n_samples, inf.n_samples or n_samples))
