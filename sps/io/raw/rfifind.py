"""The mask that PRESTO's rfifind writes."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import MAX_CHANNELS
from sps.errors import InputError
from sps.io.raw.packing import opened, read_array

_MOST_CELLS = 1 << 28
_SIZES_OFFSET = 48  # after six doubles


@dataclass(frozen=True, eq=False)
class RfiMask:
    """Which channels are masked in each interval of time."""

    path: Path
    start: float  # MJD
    interval_time: float
    interval_length: int  # samples
    lowest_frequency: float
    cells: NDArray[np.bool_]  # (interval, channel), highest frequency first; True where masked


def read_mask(path: Path) -> RfiMask:
    """Read a `.mask` file of either byte order."""
    with opened(path) as file:
        # Nothing names the byte order, but only one gives a channel count that is in range and a date that is.
        for endian in "<>":
            _, _, start, interval_time, lowest, _ = read_array(file, 0, 6, endian + "f8").tolist()
            n_channels, n_intervals, length = read_array(file, _SIZES_OFFSET, 3, endian + "i4").tolist()
            if 0 < n_channels <= MAX_CHANNELS and 1 <= lowest <= 1e7 and n_intervals > 0 and length > 0:
                break
        else:
            raise InputError(path, "not an rfifind mask")
        if not (math.isfinite(start) and 0 < interval_time < math.inf):
            raise InputError(path, "its start or its interval is not a time")
        if n_channels * n_intervals > _MOST_CELLS:
            raise InputError(path, f"it claims {n_intervals} intervals of {n_channels} channels, which is too many")

        def take(count: int, limit: int) -> NDArray[np.int32]:
            if 4 * count > path.stat().st_size:
                raise InputError(path, "it is shorter than its header says")
            values = read_array(file, file.tell(), count, endian + "i4").astype(np.int32)
            if np.any((values < 0) | (values >= limit)):
                raise InputError(path, "it lists a channel or an interval that it does not have")
            return values

        channels = take(int(take(1, 2**31 - 1)[0]), n_channels)
        intervals = take(int(take(1, 2**31 - 1)[0]), n_intervals)
        counts = take(n_intervals, n_channels + 1)
        cells = np.zeros((n_intervals, n_channels), bool)
        cells[:, channels] = True
        cells[intervals] = True
        cells[counts == n_channels] = True  # the file does not list the channels of these
        for interval in np.flatnonzero((counts > 0) & (counts < n_channels)):
            cells[interval, take(int(counts[interval]), n_channels)] = True
    return RfiMask(path, start, interval_time, length, lowest, cells[:, ::-1])
