"""Bring rows of samples to unit noise, without the slow drift under them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sps._core._baseline import measure_noise, scale_rows, subtract_baseline
from sps.base.spectra import Samples


class Noise(NamedTuple):
    """The noise of some rows, as columns with a value for each."""

    level: Samples  # outliers apart
    deviation: Samples  # outliers apart
    rms: Samples  # outliers included


def noise_of(rows: Samples, skip_from: ArrayLike, n_skipped: int) -> Noise:
    """The noise of each row, leaving out `n_skipped` bins where the pulse is."""
    figures = np.empty((len(rows), 3))
    measure_noise(rows, np.full(len(rows), skip_from, np.int64), n_skipped, figures)
    with np.errstate(over="ignore"):
        return Noise(*figures.T[:, :, None].astype(np.float32))


def remove_baseline(rows: Samples, skip_from: ArrayLike, n_skipped: int, span: int) -> Samples:
    """Subtract from each row, in place, the best line that bends about every `span` bins. Returns the former levels.

    Outliers, NaN and the `n_skipped` bins where the pulse is do not count.
    """
    levels = np.empty(len(rows), np.float32)
    n_pieces = max(rows.shape[1] // span, 1)
    subtract_baseline(rows, np.full(len(rows), skip_from, np.int64), n_skipped, n_pieces, levels)
    return levels[:, None]


def standardise(rows: Samples, levels: Samples, scales: Samples) -> Samples:
    """Take each row's level off and divide by its scale, in place. Returns 1 where a value counts; the others are 0."""
    counts = np.empty_like(rows)
    scale_rows(rows, levels.ravel(), scales.ravel(), counts)
    return counts
