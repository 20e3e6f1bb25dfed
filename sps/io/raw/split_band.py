"""A band that was recorded as several files, each with some of the channels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from sps.base.spectra import MAX_CHANNELS, Header, RawFile, Samples, blank
from sps.errors import InputError

Parts: TypeAlias = tuple[tuple[int, RawFile], ...]  # files in order of time, each after the sample at which it starts

_SAME_WIDTH = 0.01  # the share by which channel widths may differ, since headers round their frequencies


class _Tile(NamedTuple):
    """One file's place in the whole, in time and in frequency."""

    file: RawFile
    start: int  # the sample of the whole at which the file begins
    channels: range  # the channels of the whole that it fills
    first_used: int  # the file's channel that goes into the first of these


@dataclass(frozen=True, eq=False)
class SplitBand(RawFile):
    """The files of several subbands, read as one. Channels between the subbands are NaN."""

    tiles: tuple[_Tile, ...]

    def read_inside(self, first: int, count: int, channels: slice) -> Samples:
        wanted = range(self.header.n_channels)[channels]
        if wanted.step != 1:
            return self.read_inside(first, count, slice(None))[:, channels]
        values = blank(self.header, count, channels)
        for tile in self.tiles:
            begin, end = max(first, tile.start), min(first + count, tile.start + tile.file.header.n_samples)
            low, high = max(wanted.start, tile.channels.start), min(wanted.stop, tile.channels.stop)
            if begin < end and low < high:
                shift = tile.first_used - tile.channels.start
                block = tile.file.read(begin - tile.start, end - begin, slice(low + shift, high + shift))
                values[begin - first : end - first, low - wanted.start : high - wanted.start] = block
        return values

    @property
    def files(self) -> tuple[RawFile, ...]:
        return tuple(tile.file for tile in self.tiles)

    def with_each_file(self, change: Callable[[RawFile], RawFile]) -> RawFile:
        return replace(self, tiles=tuple(tile._replace(file=change(tile.file)) for tile in self.tiles))


def join_subbands(subbands: Sequence[tuple[Header, Parts]]) -> SplitBand:
    """Put subbands side by side, each given as its header and its files. Raises InputError unless they make one band.

    Where two overlap, each gives the half that is further from its edge, since a filter rolls off there.
    """
    subbands = sorted(subbands, key=lambda subband: -subband[0].band.high)
    headers = [header for header, _ in subbands]
    check_subbands(headers)
    earliest = min(headers, key=lambda header: header.start or 0.0)
    width = _spacing(headers[0])
    borders = [(upper.band.low + lower.band.high) / 2 for upper, lower in pairwise(headers)]

    frequencies: list[float] = []
    tiles = []
    for (header, parts), floor in zip(subbands, [*borders, 0.0], strict=True):
        ceiling = frequencies[-1] - width / 2 if frequencies else math.inf
        used = np.flatnonzero((header.frequencies < ceiling) & (header.frequencies >= floor))
        if not len(used):
            raise InputError(header.path, "its channels all lie within those of other files")
        # A gap is filled with empty channels, so that the channels stay evenly spaced.
        if frequencies:
            top = header.frequencies[used[0]]
            n_steps = round((frequencies[-1] - top) / width)
            frequencies += np.linspace(frequencies[-1], top, n_steps + 1)[1:-1].tolist()
        channels = range(len(frequencies), len(frequencies) + len(used))
        frequencies += header.frequencies[used].tolist()
        delay = round(earliest.seconds_to(header.start) / earliest.sample_time)
        tiles += [_Tile(file, delay + start, channels, int(used[0])) for start, file in parts]

    n_samples = max(tile.start + tile.file.header.n_samples for tile in tiles)
    whole = replace(headers[0], frequencies=np.array(frequencies), n_samples=n_samples, start=earliest.start)
    return SplitBand(whole, tuple(tiles))


def check_subbands(headers: Sequence[Header]) -> None:
    """Raise InputError unless these headers, from the highest band down, can be the subbands of one recording."""
    for upper, lower in pairwise(headers):
        other = upper.path.name
        if not (has_same_resolution(upper, lower) and is_below(lower, upper)):
            raise InputError(lower.path, f"its channels or its sample time differ from those of {other}")
        if not is_simultaneous(upper, lower):
            raise InputError(lower.path, f"it has other channels than {other}, and was recorded at another time")
        if lower.reference_dm or upper.reference_dm:
            raise InputError(lower.path, f"it cannot be joined to {other}, since each was dedispersed by itself")
    # Bands that lie far apart are those of different receivers, and a search of both would be mostly of nothing.
    n_spanned = (headers[0].band.high - headers[-1].band.low) / _spacing(headers[0]) + 1
    if n_spanned > min(2 * sum(header.n_channels for header in headers), MAX_CHANNELS) + 0.5:
        raise InputError(
            headers[-1].path, f"its channels are too far from those of {headers[0].path.name} for one band"
        )


def has_same_resolution(one: Header, other: Header) -> bool:
    """Tell if two recordings have the same sample time and the same width of channel."""
    if one.n_channels < 2 or other.n_channels < 2:
        return False
    has_same_step = math.isclose(one.sample_time, other.sample_time, rel_tol=1e-6)
    return has_same_step and math.isclose(_spacing(one), _spacing(other), rel_tol=_SAME_WIDTH)


def is_below(lower: Header, upper: Header) -> bool:
    """Tell if one band lies below another, and overlaps less than half of either."""
    return sum(lower.band) / 2 < upper.band.low and lower.band.high < sum(upper.band) / 2


def is_simultaneous(one: Header, other: Header) -> bool:
    """Tell if two recordings share half of the shorter one. Without dates, they must be equally long."""
    if one.start is None or other.start is None:
        return one.start == other.start and one.n_samples == other.n_samples
    delay = one.seconds_to(other.start)
    shared = min(one.duration, delay + other.duration) - max(0.0, delay)
    return shared > min(one.duration, other.duration) / 2


def _spacing(header: Header) -> float:
    """Return the usual step between channels in MHz, which a gap in the band does not change."""
    return float(np.median(-np.diff(header.frequencies)))
