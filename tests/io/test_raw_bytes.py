from dataclasses import replace

import numpy as np
import pytest
from rawfiles import START, write_filterbank
from spectra import cleaned_rows, floats_only

from sps.confirm.cutout import Cutter
from sps.detect.plan import make_plan
from sps.io.raw.masks import RfiMask
from sps.io.raw.observation import Injected, open_raw


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("step", [-4.0, 4.0])
@pytest.mark.parametrize("channels", [slice(None), slice(3, 14), slice(9, 10)])
def test_bytes_are_the_samples_that_were_written_from_the_top_of_the_band(tmp_path, bits, step, channels):
    values = np.random.default_rng(0).integers(0, 2**bits, (100, 16))
    data = open_raw(write_filterbank(tmp_path / "a.fil", values, bits, foff=step))
    assert np.array_equal(
        data.read_bytes(10, 64, channels).values, values[10:74, :: 1 if step < 0 else -1][:, channels]
    )
    assert data.read_bytes(64, 64) is None
    assert data.read_bytes(-1, 64) is None


def test_what_bytes_cannot_hold_is_not_read_as_bytes(tmp_path):
    assert open_raw(write_filterbank(tmp_path / "a.fil", np.ones((100, 16)), 16)).read_bytes(0, 64) is None
    data = open_raw(write_filterbank(tmp_path / "b.fil", np.ones((100, 16)), 8))
    assert Injected(data.header, data.parts, inject=lambda first, spectra: None).read_bytes(0, 64) is None


def test_masked_and_ignored_channels_are_marked_unless_the_mask_changes(tmp_path):
    observation = open_raw(write_filterbank(tmp_path / "a.fil", np.ones((100, 16)), 8))
    mask = RfiMask(tmp_path / "a.mask", START, 0.05, 50, 1440.0, np.arange(16) == np.array([[3], [5]]))
    data = replace(observation, mask=mask, ignored=np.arange(16) == 2)
    assert np.flatnonzero(data.read_bytes(60, 32).masked).tolist() == [2, 5]
    assert np.flatnonzero(data.read_bytes(0, 32, slice(3, 9)).masked).tolist() == [0]
    assert data.read_bytes(40, 32) is None


def test_masked_and_ignored_channels_are_left_out_of_a_search_of_bytes(tmp_path):
    values = np.random.default_rng(0).normal(100, 10, (4096, 16)).round()
    observation = open_raw(write_filterbank(tmp_path / "a.fil", values, 8))
    mask = RfiMask(tmp_path / "a.mask", START, 4.096, 4096, 1440.0, np.arange(16)[None] == 5)
    data = replace(observation, mask=mask, ignored=np.arange(16) == 2)
    plan = make_plan(data.header, (0, 10))
    assert data.read_bytes(0, 4096) is not None
    rows = cleaned_rows(data, plan)
    assert np.flatnonzero(~rows.any(axis=1)).tolist() == [2, 5]
    assert np.array_equal(rows, cleaned_rows(floats_only(data), plan))


@pytest.mark.parametrize("decimation", [1, 7, 100])
def test_bins_of_bytes_are_those_of_floats(tmp_path, monkeypatch, decimation):
    monkeypatch.setattr("sps.confirm.cutout._CHUNK", 16 * 64)
    rng = np.random.default_rng(decimation)
    observation = open_raw(write_filterbank(tmp_path / "a.fil", rng.integers(0, 256, (2000, 16)), 8))
    mask = RfiMask(tmp_path / "a.mask", START, 0.25, 250, 1440.0, rng.random((8, 16)) < 0.2)
    data = replace(observation, mask=mask)
    window = np.sort(rng.integers(-50, 500, 16)), decimation, 1600 // decimation
    of_floats = Cutter(floats_only(data)).binned(*window)[0]
    assert 0.05 < np.isnan(of_floats).mean() < 0.6
    assert np.array_equal(Cutter(data).binned(*window)[0], of_floats, equal_nan=True)
