"""What headers leave open or get wrong, and the channels that a user leaves out."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rawfiles import START, packed, sigproc_header, word, write_filterbank, write_mask, write_psrfits

from sps import Settings, SpsWarning
from sps.errors import InputError
from sps.io.raw.observation import open_raw, open_with_settings
from sps.io.raw.recordings import find_recordings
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


def gaussian(level, sigma, seed=0, shape=(2000, 16)):
    return np.random.default_rng(seed).normal(level, sigma, shape).round()


@pytest.mark.parametrize(("bits", "level", "sigma"), [(8, 0, 1), (8, 0, 12), (8, 0, 40), (8, 25, 12), (16, -500, 300)])
def test_signed_samples_need_no_keyword(tmp_path, bits, level, sigma):
    for seed in range(10):
        values = gaussian(level, sigma, seed).clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        values[:300] = 0
        with pytest.warns(SpsWarning, match="must be read with signed samples"):
            raw = open_raw(write_filterbank(tmp_path / "a.fil", values.astype(int), bits))
        assert_array_equal(raw.read(0, 2000), values)


@pytest.mark.parametrize(("bits", "level", "sigma", "keys"), [(8, 128, 20, {"SIGNINT": 1}), (16, 32768, 900, {})])
def test_unsigned_psrfits_is_read_whatever_its_header_says(tmp_path, bits, level, sigma, keys):
    values = gaussian(level, sigma).astype(int)
    with pytest.warns(SpsWarning, match="must be read with unsigned samples"):
        raw = open_raw(write_psrfits(tmp_path / "a.sf", values.reshape(4, 500, 1, 16), bits, **keys))
    assert_array_equal(raw.read(0, 2000), values)


UNSIGNED = {
    "clipped at both ends": lambda rng: rng.normal(128, 90, (2000, 16)),
    "faint, with saturating sparks": lambda rng: rng.normal(3, 3, (2000, 16)) + 999 * (rng.random((2000, 1)) < 0.2),
    "faint, with bright sparks": lambda rng: rng.normal(10, 3, (2000, 16)) + 200 * (rng.random((2000, 1)) < 0.2),
    "one bit, stretched": lambda rng: 255 * rng.integers(0, 2, (2000, 16)),
    "unaveraged power": lambda rng: rng.exponential(40, (2000, 16)),
    "uniform and short": lambda rng: rng.integers(0, 256, (8, 16)),
}


@pytest.mark.parametrize("make", UNSIGNED.values(), ids=UNSIGNED)
def test_unsigned_samples_stay_unsigned(tmp_path, make):
    for seed in range(20):
        values = make(np.random.default_rng(seed)).clip(0, 255)
        assert not open_raw(write_filterbank(tmp_path / "a.fil", values, 8)).overruled


def test_the_sign_is_settled_for_every_subband(tmp_path):
    values = gaussian(0, 12).astype(int)
    paths = [write_filterbank(tmp_path / f"{n}.fil", n * values, 8, fch1=1500.0 - 64 * n) for n in (0, 1)]
    with pytest.warns(SpsWarning, match="signed samples"):
        assert_array_equal(open_raw(paths).read(0, 2000), np.hstack([0 * values, values]))


@pytest.mark.parametrize(("bits", "level", "sigma"), [(16, 5000, 300), (16, 0, 3), (16, 100, 4000), (32, 50, 7)])
@pytest.mark.parametrize("order", "<>")
def test_wide_samples_in_a_column_of_bytes_are_read_in_either_order(tmp_path, bits, level, sigma, order):
    values = gaussian(level, sigma) / (3 if bits == 32 else 1)
    path = write_psrfits(tmp_path / "a.sf", values.reshape(4, 500, 1, 16), bits, byte_order=order)
    assert_array_equal(open_raw(path).read(0, 2000), values.astype("f4"))


@pytest.mark.parametrize(
    ("rows", "start", "firsts", "warning"),
    [
        ([0.25, 1.25, 2.25], 0.025, [0, 100, 200], None),
        ([3, 4, 5.3], 0.3, [0, 100, 230], None),
        ([0, 1.0001, 2.9999], 0, [0, 100, 300], None),
        ([-0.5, 0.5, 1.5], 0, [0, 100, 200], None),
        ([1.5, 2.5, 3.5], 0.2, [0, 100, 200], "starts of rows"),
        ([0, 0.9, 3.1], 0, [0, 100, 300], "nearest whole row"),
        ([0, 5, 3], 0, [0, 100, 200], "without gaps"),
    ],
    ids=["late", "a gap", "rounded", "starts", "perhaps starts", "jitter", "out of order"],
)
def test_rows_lie_where_offs_sub_puts_them(tmp_path, rows, start, firsts, warning):
    values = gaussian(100, 10, shape=(3, 100, 1, 16))
    with collecting() as notices:
        raw = open_raw(write_psrfits(tmp_path / "a.sf", values, rows=rows))
    assert [warning in notice.text for notice in notices] == [True] * bool(warning)
    assert (raw.header.start - START) * 86400 == pytest.approx(start, abs=1e-5)
    assert_array_equal([raw.read(first, 100) for first in firsts], values[:, :, 0])


@pytest.mark.parametrize(
    ("cards", "diameter"),
    [({"BMAJ": 0.2, "BMIN": 0.05}, 0.2), ({"BMAJ": "*", "BMIN": 0.1}, 0.1), ({"BMIN": 65.0}, None)],
)
def test_psrfits_gives_the_beams_size(tmp_path, cards, diameter):
    (beam,) = find_recordings([str(write_psrfits(tmp_path / "a.sf", np.ones((2, 4, 1, 16)), primary=cards))])
    assert beam.inf.beam_diameter == diameter


def test_the_delays_between_channels_can_be_put_back(tmp_path):
    values = gaussian(100, 10, shape=(300, 16))
    raw = open_raw(write_filterbank(tmp_path / "a.fil", values, 8)).redispersed(500)
    frequencies = 1500 - 4.0 * np.arange(16)
    expected = np.full((raw.header.n_samples, 16), np.nan)
    for channel, delay in enumerate(np.rint(500 / 2.41e-4 * (frequencies**-2 - 1500**-2) / 1e-3).astype(int)):
        expected[delay : delay + 300, channel] = values[:, channel]
    assert_array_equal(raw.read(0, len(expected)), expected)
    assert_array_equal(raw.read(60, 12, slice(2, 15)), expected[60:72, 2:15])
    assert raw.read_bytes(100, 10) is None
