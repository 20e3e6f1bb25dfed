"""What is left out of raw data: the mask that PRESTO's rfifind writes, and the channels that a user names."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base import kinds
from sps.base.spectra import MAX_CHANNELS, Header
from sps.base.tables import Mask, Rows
from sps.errors import InputError
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.text import read_text
from sps.io.raw.packing import opened, read_array
from sps.io.raw.recognise import is_raw_name, stem_of, stems_of
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY

_MOST_CELLS = 1 << 28  # a limit on size
_SIZES_OFFSET = 48  # bytes; a mask begins with six doubles, and then gives its three sizes

# One entry of a line, which may hold spaces if it is a range or has a unit: "1200 - 1210 MHz".
_ENTRY = re.compile(r"[^\s,;]+(?:\s*[:-]\s*[^\s,;]+|(?<=[:-])\s+[^\s,;]+|\s+[kmg]?hz\b)*", re.IGNORECASE)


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


def ignored_channels(given: Iterable[str], header: Header, flag_order: Rows | None = None) -> Mask | None:
    """Mark the channels, highest first, that the setting `ignore_channels` names. Returns None if it names none.

    Channel numbers count from the lowest frequency, as in PRESTO. So do flags, unless `flag_order` gives each
    channel's place among them, from the lowest frequency up.
    """
    ignored = np.zeros(header.n_channels, bool)
    typed = []
    for text in given:
        if kinds.names_channel_file(text):
            ignored |= _marked(read_channel_file(text), header, text, flag_order)
        else:
            typed += text.split(",")
    ignored |= _marked(typed, header, "--ignore-channels", flag_order)
    return ignored[::-1] if ignored.any() else None


def read_channel_file(path: str) -> list[str]:
    """Read channel numbers, ranges or flags, between commas, spaces or line ends. What follows a # is a comment."""
    entries = []
    for number, line in enumerate(read_text(path, MAX_SMALL_FILE).splitlines(), 1):
        for entry in _ENTRY.findall(line.partition("#")[0]):
            try:
                entries.append(kinds.channel_entry(entry))
            except ValueError as error:
                raise InputError(path, f"{entry!r:.40} {error}", number) from None
    if not entries:
        warn(f"{path}: it names no channel, so none is ignored for it")
    return entries


def _marked(entries: list[str], header: Header, source: str, flag_order: Rows | None) -> Mask:
    """Mark channels from the lowest up. A range includes both its ends."""
    if len(entries) >= kinds.FEWEST_FLAGS and set(entries) <= {"0", "1"}:
        if len(entries) != header.n_channels:
            counts = f"{len(entries)} flags of 0 or 1, and these data have {header.n_channels} channels"
            raise InputError(header.path, f"{source} gives {counts}")
        flags: Mask = np.array(entries) == "1"
        return flags if flag_order is None else flags[flag_order]

    marked = np.zeros(header.n_channels, bool)
    for entry in entries:
        ends = [float(end) for end in entry.removesuffix("MHz").split(":")]
        low, high = min(ends), max(ends)
        if entry.endswith("MHz"):
            # Interference in any part of a channel spoils it. One that only touches a range's edge is spared.
            reach = header.channel_width / 2 * (1 - 1e-6 if low < high else 1)
            inside = (header.frequencies + reach >= low) & (header.frequencies - reach <= high)
            if not inside.any():
                warn(f"{source} {entry} lies outside the band, {header.band.low:g}-{header.band.high:g} MHz")
            marked |= inside[::-1]
        else:
            if high >= header.n_channels:
                hint = f"; for frequencies, write {entry}MHz" if header.band.low <= high <= 2 * header.band.high else ""
                warn(f"{source} {entry} goes past the last channel of the raw data, {header.n_channels - 1}{hint}")
            marked[int(low) : int(high) + 1] = True
    return marked
