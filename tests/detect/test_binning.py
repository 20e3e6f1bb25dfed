import numpy as np
import pytest
from numpy.testing import assert_allclose

from sps._core._dedisperse import bin_channels
from sps.detect.baseline import noise_of, remove_baseline


@pytest.mark.parametrize("decimation", [1, 3, 50, 700])
def test_bins_are_plain_sums_whatever_else_a_channel_holds(decimation):
    rng = np.random.default_rng(decimation)
    block = rng.normal(100, 3, (700, 37)).astype(np.float32)
    block[5, 2], block[300, 17], block[9, 36] = np.nan, 1e30, np.inf
    starts = rng.integers(-60, 300, 37)
    binned = np.zeros((37, 200), np.float32)
    bin_channels(block, starts, decimation, binned)
    expected = np.zeros((37, 200))
    for time, channel in np.ndindex(block.shape):
        column = (time - starts[channel]) // decimation
        if 0 <= column < 200:
            expected[channel, column] += block[time, channel]
    assert_allclose(binned, expected, rtol=1e-6)


@pytest.mark.parametrize(("n_bins", "span"), [(384, 384), (1001, 190), (500, 7)])
def test_the_baseline_is_the_least_squares_line_off_the_pulse(n_bins, span):
    rng = np.random.default_rng(n_bins)
    rows = (rng.uniform(-1, 1, (4, n_bins)) + 50 + np.sin(np.arange(n_bins) / 90)).astype(np.float32)
    rows[:, 200:203] += 2
    rows[:, 31], rows[:, 77] = 70, np.nan
    counts = np.ones(n_bins, bool)
    counts[[31, 77, 200, 201, 202]] = False
    n_knots = n_bins // span + 1
    tents = np.maximum(1 - abs(np.linspace(0, n_knots - 1, n_bins)[:, None] - np.arange(n_knots)), 0)
    expected = rows - (tents @ np.linalg.lstsq(tents[counts], rows[:, counts].T)[0]).T

    assert_allclose(noise_of(rows, 200, 3).level[:, 0], rows[:, counts].mean(axis=1), rtol=1e-6)
    levels = remove_baseline(rows, 200, 3, span)
    assert_allclose(levels[:, 0], 50, atol=0.5)
    assert_allclose(rows, expected, atol=0.1 / span)  # the line is a little stiff
