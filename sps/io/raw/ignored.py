"""The channels that a user asks to have left out."""

from collections.abc import Iterable

import numpy as np

from sps.base.spectra import Header
from sps.base.tables import Mask
from sps.notices import warn


def ignored_channels(ranges: Iterable[str], header: Header) -> Mask | None:
    """Mark channels, highest first, from numbers and ranges that count from the lowest and include both ends."""
    ignored = np.zeros(header.n_channels, bool)
    for text in ranges:
        for item in text.split(","):
            ends = [int(end) for end in item.split(":")]
            if max(ends) >= header.n_channels:
                warn(f"--ignore-channels {item} goes past the last channel of the raw data, {header.n_channels - 1}")
            ignored[min(ends) : max(ends) + 1] = True
    return ignored[::-1] if ignored.any() else None
