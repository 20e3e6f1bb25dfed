"""The search of PRESTO's single_pulse_search.py, event for event, with its default blocks and detrending."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sps._core import _boxcar
from sps.base.tables import Floats

# These are the defaults of single_pulse_search.py, all in bins.
BLOCK = 1000  # the length that is detrended, and whose noise level is measured
CHUNK = 8000  # the length that is searched at a time
WIDTHS = np.array([1, 2, 3, 4, 6, 9, 14, 20, 30, 45, 70, 100, 150, 220, 300], np.int32)  # of the boxcars
DEFAULT_WIDEST = 30

WHITE_SCATTER = 0.024  # In white noise, the blocks' noise levels scatter by this fraction.


class Crossings(NamedTuple):
    """Events, by the row of their series and then by bin, and the blocks of each row that were rejected."""

    row: NDArray[np.int64]
    sample: NDArray[np.int64]
    width: NDArray[np.int64]
    snr: Floats
    bad_blocks: NDArray[np.bool_]


def search_series(
    series: NDArray[np.float32],
    widest: int = DEFAULT_WIDEST,
    threshold: float = 5.0,
    reject_blocks: bool = True,
    block_scatter: float | None = None,
) -> Crossings:
    """Search each row of `series`, which may be overwritten, with boxcars of up to `widest` bins.

    Give `block_scatter` if the rows are cut from a long observation, whose blocks' noise levels scatter by that
    fraction. It replaces the scatter within the rows, and their last, partial chunk is searched too.
    """
    n_rows = len(series)
    n_blocks = series.shape[1] // BLOCK
    series = np.ascontiguousarray(series[:, : n_blocks * BLOCK])
    noise = np.empty((n_rows, n_blocks))
    _boxcar.detrend(series.reshape(-1, BLOCK), noise.reshape(-1))
    bad = ~(noise > 0)
    if reject_blocks and n_blocks >= CHUNK // BLOCK:
        bad |= _outlying_blocks(noise, block_scatter)
    gains = np.divide(1, noise, out=np.zeros_like(noise), where=~bad).astype(np.float32)

    n_searched = series.shape[1] // CHUNK * CHUNK if block_scatter is None else series.shape[1]
    widths = WIDTHS[: np.searchsorted(WIDTHS, widest, "right")]
    capacity = series.size // 32
    while True:  # The kernel also counts the events that do not fit, so a second try is the last.
        places = np.empty((capacity, 3), np.int64)
        snrs = np.empty(capacity)
        count = _boxcar.find_crossings(series, gains, n_searched, widths, threshold, places, snrs)
        if count <= capacity:
            break
        capacity = count

    # Events were found narrowest first, and a stable sort keeps them so.
    order = np.argsort(places[:count, 0] * n_searched + places[:count, 1], kind="stable")
    places, snrs = places[order], snrs[order]
    is_pruned = np.zeros(count, np.uint8)
    _boxcar.prune(places, snrs, widths[-1] // 2, is_pruned)
    kept = is_pruned == 0
    row, sample, width = places[kept].T
    return Crossings(row, sample, width, snrs[kept].round(2), bad)


def _outlying_blocks(noise: Floats, scatter: float | None) -> NDArray[np.bool_]:
    """Mark the blocks whose noise level is over four standard deviations from the usual, as PRESTO does."""
    ranked = np.sort(noise)
    half = noise.shape[1] // 2
    if scatter is not None:
        level = ranked[:, half - 1 : half]
        return np.asarray(np.abs(noise - level) > 4 * scatter * level)
    bad = np.empty(noise.shape, np.bool_)
    for row, (levels, gaps) in enumerate(zip(ranked, np.diff(ranked), strict=True)):
        # The usual levels lie between the widest gap in the lower half and the widest in the upper.
        low = 1 + gaps[:half].argmax()
        high = half - 2 + gaps[half:].argmax()
        bad[row] = high > low and np.abs(noise[row] - levels[(low + high) // 2]) > 4 * levels[low:high].std()
    return bad
