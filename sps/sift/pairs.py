"""Many short ranges of a sorted table, as arrays of pairs that NumPy can work through at once."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sps.base.events import ranges, run_starts
from sps.base.tables import Rows

_BATCH = 200_000  # pairs, which bounds the memory


def distinct(numbers: Rows) -> Rows:
    """As `np.unique`, which is several times slower for whole numbers."""
    ordered = np.sort(numbers)
    return ordered[run_starts(ordered)]


def pairs(rows: Rows, first: Rows, stop: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Pair each of `rows` with every index from its `first` to its `stop`. A row's pairs all come in one batch."""
    sizes = stop - first
    before = np.cumsum(sizes) - sizes
    _, starts = np.unique(before // _BATCH, return_index=True)
    for start, end in pairwise([*starts.tolist(), len(rows)]):
        own = slice(start, end)
        yield np.repeat(rows[own], sizes[own]), ranges(first[own], stop[own])
