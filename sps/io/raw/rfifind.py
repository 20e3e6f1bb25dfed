"""The mask that PRESTO's rfifind writes, and the data that it belongs to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import MAX_CHANNELS, Header
from sps.errors import InputError
from sps.io.raw.packing import opened, read_array
from sps.io.raw.recognise import is_raw_name, stem_of, stems_of
from sps.physics import SECONDS_PER_DAY

_MOST_CELLS = 1 << 28  # a limit on size
_SIZES_OFFSET = 48  # bytes; a mask begins with six doubles, and then gives its three sizes


@dataclass(frozen=True, eq=False)
class RfiMask:
    """Which channels are masked in each interval of time. The last interval holds to the end of the data."""

    path: Path
    start: float  # MJD
    interval_time: float  # seconds
    interval_length: int  # samples
    lowest_frequency: float  # MHz
    cells: NDArray[np.bool_]  # (interval, channel), highest frequency first; True where masked

    def misfit(self, header: Header) -> str | None:
        """Say why this mask cannot have been made from some data, or return None if it can."""
        name = header.path.name
        n_intervals, n_channels = self.cells.shape
        if n_channels != header.n_channels or abs(self.lowest_frequency - header.band.low) > header.channel_width:
            return f"its channels are not those of {name}"
        if abs(self.interval_time / self.interval_length / header.sample_time - 1) > 1e-4:
            return f"its sample time is not that of {name}"
        length = min(n_intervals * self.interval_time, SECONDS_PER_DAY)
        if not -length < header.seconds_to(self.start) < header.duration:
            return f"it does not cover the time of {name}"
        return None


def masks_beside(paths: Sequence[Path]) -> list[Path]:
    """List the rfifind masks that may belong to the files of one observation, the likeliest first."""
    folder = paths[0].parent
    masks = sorted(folder.glob("*.mask"))
    names = [stem + ending for stem in stems_of(paths[0]) for ending in ("_rfifind.mask", ".mask")]
    if named := [folder / name for name in names if folder / name in masks]:
        return named
    if len(masks) != 1:
        return []
    # Under another name, a mask is taken only where there are no other data that it could belong to.
    stems_here = {stem_of(path) for path in folder.iterdir() if is_raw_name(path.name)}
    return masks if stems_here <= set(map(stem_of, paths)) else []


def read_mask(path: Path) -> RfiMask:
    """Read a `.mask` file of either byte order."""
    with opened(path) as file:
        # Nothing names the byte order, but only one of the two gives a plausible channel count and frequency.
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
            """Read the next `count` integers, which must all be below `limit`."""
            if 4 * count > path.stat().st_size:
                raise InputError(path, "it is shorter than its header says")
            values = read_array(file, file.tell(), count, endian + "i4").astype(np.int32)
            if np.any((values < 0) | (values >= limit)):
                raise InputError(path, "it lists a channel or an interval that it does not have")
            return values

        # Three lists follow: channels masked throughout, intervals masked whole, and each interval's count of channels.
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
