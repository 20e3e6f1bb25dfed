from dataclasses import replace

import numpy as np
import pytest
from rawfiles import START, write_filterbank

from sps.io.raw.observation import open_raw
from sps.io.raw.packed import Packed
from sps.io.raw.rfifind import RfiMask


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("step", [-4.0, 4.0])
def test_bytes_are_the_samples_that_were_written_from_the_top_of_the_band(tmp_path, bits, step):
    values = np.random.default_rng(0).integers(0, 2**bits, (100, 16))
    data = Packed(open_raw(write_filterbank(tmp_path / "a.fil", values, bits, foff=step)))
    assert np.array_equal(data.read_bytes(10, 64), values[10:74, :: 1 if step < 0 else -1])
    assert data.read_bytes(64, 64) is None


def test_wider_samples_are_not_read_as_bytes(tmp_path):
    assert Packed(open_raw(write_filterbank(tmp_path / "a.fil", np.ones((100, 16)), 16))).read_bytes(0, 64) is None


def test_masked_channels_are_zero_unless_the_mask_changes(tmp_path):
    observation = open_raw(write_filterbank(tmp_path / "a.fil", np.ones((100, 16)), 8))
    mask = RfiMask(tmp_path / "a.mask", START, 0.05, 50, 1440.0, np.arange(16) == np.array([[3], [5]]))
    data = Packed(replace(observation, mask=mask))
    assert np.array_equal(data.read_bytes(60, 32), np.nan_to_num(data.read(60, 32)))
    assert data.read_bytes(60, 32).sum(axis=0)[[3, 5]].tolist() == [32, 0]
    assert data.read_bytes(40, 32) is None


def test_bytes_follow_a_flipped_band_and_ignored_channels(tmp_path):
    observation = open_raw(write_filterbank(tmp_path / "a.fil", np.tile(np.arange(1, 17), (100, 1)), 8))
    data = Packed(replace(observation, ignored=np.arange(16) == 2, is_flipped=True))
    assert data.read_bytes(0, 64)[0].tolist() == [*range(16, 3, -1), 0, 2, 1]
    assert np.array_equal(data.read_bytes(0, 64), np.nan_to_num(data.read(0, 64)))
