"""What headers leave open or get wrong, and the channels that a user leaves out."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rawfiles import packed, sigproc_header, word, write_filterbank, write_mask, write_psrfits

from sps import Settings, SpsWarning
from sps.errors import InputError
from sps.io.raw.observation import open_raw, open_with_settings
from sps.notices import collecting

VALUES = np.arange(64, dtype=np.uint8).reshape(4, 16)


@pytest.mark.parametrize(
    "value",
    [b"", b"\x01", *(struct.pack(code, 7) for code in ("<h", "<i", "<q", "<f", "<d")), bytes(range(200))]
    + [word(text) for text in ("", "abc", "two words (and more)", "x" * 300)],
    ids=len,
)
def test_a_private_keyword_is_skipped_whatever_its_value(tmp_path, value):
    extra = word("my_key") + value + word("other") + value + word("source_name") + word("B1")
    (tmp_path / "a.fil").write_bytes(sigproc_header(extra + word("last") + value) + VALUES.tobytes())
    raw = open_raw(tmp_path / "a.fil")
    assert raw.header.target == "B1"
    assert_array_equal(raw.read(0, 4), VALUES)


@pytest.mark.parametrize(("tbin", "cells"), [(1e-9, {}), (50.0, {}), (2e-3, {"TSUBINT": np.full((4, 1), 0.032)})])
def test_a_sample_time_that_the_rows_contradict_is_refused_on_opening(tmp_path, tbin, cells):
    path = write_psrfits(tmp_path / "a.sf", np.zeros((4, 32, 1, 16)), TBIN=tbin, cells=cells)
    with pytest.raises(InputError, match=r"a\.sf: .*TBIN.* give 0\.001 s"):
        open_raw(path)


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("order", ["little", "big"])
def test_a_bandpass_tells_the_order_of_bits(tmp_path, bits, order):
    noise = np.random.default_rng(0).normal(np.sin(np.arange(256) / 12), size=(2000, 256))
    values = np.clip(np.floor(2**bits * (0.5 + noise / 5)), 0, 2**bits - 1)
    (tmp_path / "a.fil").write_bytes(sigproc_header(nchans=256, nbits=bits) + packed(values, bits, order))
    with collecting() as notices:
        assert_array_equal(open_raw(tmp_path / "a.fil").read(0, 2000), values)
    assert ["highest bits" in notice.text for notice in notices] == [True] * (order == "big")


def test_white_noise_never_changes_the_order_of_bits(tmp_path):
    for seed in range(100):
        values = np.random.default_rng(seed).integers(0, 4, (300, 32))
        assert not open_raw(write_filterbank(tmp_path / "a.fil", values, 2)).overruled


@pytest.mark.parametrize("is_stokes", [True, False])
def test_the_bandpass_tells_unsigned_stokes_from_two_polarisations(tmp_path, is_stokes):
    levels = np.full((4, 16), 128.0)
    levels[: 1 if is_stokes else 2] = np.linspace(40, 100, 16)
    values = np.random.default_rng(0).normal(levels, 5, (300, 4, 16)).round()
    read = open_raw(write_filterbank(tmp_path / "a.fil", values, 8)).read(0, 300)
    assert_array_equal(read, values[:, 0] if is_stokes else values[:, 0] + values[:, 1])


@pytest.mark.parametrize("step", [-4.0, 4.0])
def test_ignored_channels_count_from_the_lowest_frequency(tmp_path, step):
    path = write_filterbank(tmp_path / "a.fil", VALUES, 8, foff=step)
    raw = open_with_settings(path, Settings(ignore_channels=["0:2,7", 9]))
    assert np.flatnonzero(np.isnan(raw.read(0, 1)[0, ::-1])).tolist() == [0, 1, 2, 7, 9]
    assert np.isnan(raw.read(0, 1, slice(12, 14))).tolist() == [[False, True]]
    with pytest.warns(SpsWarning, match="past the last channel"):
        open_with_settings(path, Settings(ignore_channels=["10:16"]))


def test_the_mask_of_the_settings_replaces_the_one_beside_the_data(tmp_path):
    path = write_filterbank(tmp_path / "a.fil", VALUES, 8)
    beside, other = (write_mask(tmp_path / name, 16, 1440.0, 10, [[1]]) for name in ("a_rfifind.mask", "b.mask"))
    assert open_with_settings(path, Settings()).mask.path == beside
    assert open_with_settings(path, Settings(mask=other)).mask.path == other
    assert open_with_settings(path, Settings(mask="none")).mask is None
    with pytest.warns(SpsWarning, match="gone.mask: No such file"):
        assert open_with_settings(path, Settings(mask=tmp_path / "gone.mask")).mask is None
