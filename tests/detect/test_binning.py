import numpy as np
import pytest
from numpy.testing import assert_allclose

from sps._core._dedisperse import bin_channels
from sps.confirm.dedisperse import noise_of, remove_baseline


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
@pytest.mark.parametrize("decimation", [1, 3, 50, 700])
def test_bins_are_plain_sums_whatever_else_a_channel_holds(decimation, dtype):
    rng = np.random.default_rng(decimation)
    block = rng.uniform(240, 256, (700, 80)).astype(dtype)[:, 3:73]
    if dtype is np.float32:
        block[5, 2], block[300, 17], block[9, 36] = np.nan, 1e30, np.inf
    starts = rng.integers(-60, 300, 70)
    binned = np.zeros((70, 200), np.float32)
    bin_channels(block, starts, decimation, binned)
    expected = np.zeros((70, 200))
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


@pytest.mark.parametrize(("level", "sigma"), [(0, 1), (1e6, 3), (0, 1e-25), (1e25, 1e22), (128, 0.5)])
@pytest.mark.parametrize("first", [0, 2.5, 1e4, np.nan])
def test_noise_is_as_precise_at_any_scale_and_whatever_the_first_value(level, sigma, first):
    values = np.random.default_rng(1).uniform(-3, 3, 5000)  # none of which is an outlier
    values[0] = first
    rows = (level + sigma * values).astype(np.float32)[None]
    usual = rows[0, abs(values) < 4].astype(float)
    noise = noise_of(rows, 0, 0)
    assert noise.level[0, 0] == pytest.approx(usual.mean(), rel=1e-7, abs=1e-5 * sigma)
    assert noise.deviation[0, 0] == pytest.approx(usual.std(ddof=1) / 0.99694, rel=1e-4, abs=0)
