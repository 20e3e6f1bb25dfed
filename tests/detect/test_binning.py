import numpy as np
import pytest
from numpy.testing import assert_allclose

from sps._core._dedisperse import bin_channels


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
