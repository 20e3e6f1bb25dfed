"""The slow drift under rows of samples."""

import numpy as np
from numpy.typing import ArrayLike

from sps._core._dedisperse import measure_noise
from sps.base.spectra import Samples

_CLIP = 3.5  # standard deviations
_STIFFNESS = 0.01  # in samples' worth: enough to carry the line across a gap, and too little to bend it elsewhere


def remove_baseline(rows: Samples, skip_from: ArrayLike, n_skipped: int, span: int, n_rounds: int = 1) -> None:
    """Subtract from each row, in place, the best-fitting line that bends about every `span` bins.

    Outliers, NaN and the `n_skipped` bins where the pulse is do not count. A second round finds the outliers that
    the drift hid from the first.
    """
    n_rows, n_bins = rows.shape
    n_knots = max(n_bins // span, 1) + 1
    tents = np.maximum(1 - abs(np.linspace(0, n_knots - 1, n_bins)[:, None] - np.arange(n_knots)), 0).astype(np.float32)
    overlaps = np.hstack([tents**2, tents[:, 1:] * tents[:, :-1]])
    steps = np.diff(np.eye(n_knots), axis=0)
    stiffness = _STIFFNESS * (steps.T @ steps + 1e-4 * np.eye(n_knots))
    knots = np.arange(n_knots)
    firsts = np.full(n_rows, skip_from, np.int64)
    off_pulse = (np.arange(n_bins) < firsts[:, None]) | (np.arange(n_bins) >= firsts[:, None] + n_skipped)
    figures = np.empty((n_rows, 3))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(n_rounds):
            measure_noise(rows, firsts, n_skipped, figures)
            level, deviation, _ = figures.T[:, :, None].astype(np.float32)
            rows -= level
            counts = off_pulse & (abs(rows) < _CLIP * deviation)
            sums = counts.astype(np.float32) @ overlaps
            normal = np.tile(stiffness, (n_rows, 1, 1))
            normal[:, knots, knots] += sums[:, :n_knots]
            normal[:, knots[1:], knots[:-1]] += sums[:, n_knots:]
            normal[:, knots[:-1], knots[1:]] += sums[:, n_knots:]
            heights = np.linalg.solve(normal, np.nan_to_num(np.where(counts, rows, np.float32(0)) @ tents)[:, :, None])
            rows -= heights[:, :, 0].astype(np.float32) @ tents.T
