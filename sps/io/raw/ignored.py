"""The channels that a user asks to have left out."""

import re
from collections.abc import Iterable

import numpy as np

from sps.base import kinds
from sps.base.spectra import Header
from sps.base.tables import Mask
from sps.errors import InputError
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.text import read_text
from sps.notices import warn

# One entry of a line, which may hold spaces if it is a range or has a unit: "1200 - 1210 MHz".
_ENTRY = re.compile(r"[^\s,;]+(?:\s*[:-]\s*[^\s,;]+|(?<=[:-])\s+[^\s,;]+|\s+[kmg]?hz\b)*", re.IGNORECASE)


def ignored_channels(given: Iterable[str], header: Header) -> Mask | None:
    """Mark the channels, highest first, that the setting `ignore_channels` names. Returns None if it names none.

    Channel numbers and flags both count from the lowest frequency, as in PRESTO.
    """
    ignored = np.zeros(header.n_channels, bool)
    typed = []
    for text in given:
        if kinds.names_channel_file(text):
            ignored |= _marked(read_channel_file(text), header, text)
        else:
            typed += text.split(",")
    ignored |= _marked(typed, header, "--ignore-channels")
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


def _marked(entries: list[str], header: Header, source: str) -> Mask:
    """Mark channels from the lowest up. A range includes both its ends."""
    if len(entries) >= kinds.FEWEST_FLAGS and set(entries) <= {"0", "1"}:
        if len(entries) != header.n_channels:
            counts = f"{len(entries)} flags of 0 or 1, and these data have {header.n_channels} channels"
            raise InputError(header.path, f"{source} gives {counts}")
        return np.asarray(np.array(entries) == "1")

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
