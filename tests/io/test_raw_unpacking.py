import mmap
import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from rawfiles import START, write_filterbank, write_psrfits

from sps.base.spectra import bytes_of, scaled_bytes_of
from sps.errors import InputError
from sps.io.raw import mapped
from sps.io.raw.masks import RfiMask
from sps.io.raw.observation import Injected, join, open_raw
from sps.io.raw.recognise import open_file
from sps.simulate.bursts import BURST, Injection

SLICES = [slice(None), slice(3, 22), slice(9, 10), slice(8, 24)]


def as_stated(*paths):
    return join(map(open_file, paths))


def floats_of(held):
    return np.where(held.masked, np.nan, held.values)


def scaled_psrfits(path, bits, n_polarisations, shape=(4, 64, 24), **keys):
    """Write a file with other scales in each row, and return its total intensity from the cells that astropy reads."""
    rng, (n_rows, length, n) = np.random.default_rng(bits), shape
    stored = rng.integers(0, 2**bits, (n_rows, length, n_polarisations, n))
    cells = {
        "DAT_SCL": rng.uniform(2, 3, (n_rows, n_polarisations, n)),
        "DAT_OFFS": rng.uniform(50, 51, (n_rows, n_polarisations, n)),
        "DAT_WTS": rng.choice([0, 0.8, 1], (n_rows, n), p=[0.1, 0.2, 0.7]),
    }
    write_psrfits(path, stored, bits, cells=cells, ZERO_OFF=0.5, **keys)
    table = fits.getdata(path, "SUBINT", memmap=False)
    digits = np.unpackbits(table["DATA"]).reshape(*stored.shape, bits)
    places = 2 ** np.arange(bits)[::-1] * np.where((np.arange(bits) == 0) & bool(keys.get("SIGNINT")), -1, 1)
    scales, offsets = (table[name].reshape(n_rows, 1, -1, n) for name in ("DAT_SCL", "DAT_OFFS"))
    weights = np.where(table["DAT_WTS"] == 0, np.nan, table["DAT_WTS"])[:, None]
    return (((digits @ places - 0.5) * scales + offsets)[:, :, :2].sum(axis=2) * weights).reshape(-1, n)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16, 32])
@pytest.mark.parametrize(("n_channels", "n_ifs", "step"), [(24, 1, -4.0), (27, 1, 4.0), (27, 2, -4.0), (24, 2, 4.0)])
def test_any_window_holds_what_was_written(tmp_path, monkeypatch, bits, n_channels, n_ifs, step):
    monkeypatch.setattr(mapped, "STEP", mmap.ALLOCATIONGRANULARITY)
    values = np.random.default_rng(0).integers(0, 2 ** min(bits, 8), (3000, n_ifs, n_channels))
    data = as_stated(write_filterbank(tmp_path / "a.fil", values, bits, foff=step))
    total = values.sum(axis=1)[:, :: 1 if step < 0 else -1]
    for raw, expected in ((data, total), (pickle.loads(pickle.dumps(data.flipped())), total[:, ::-1])):
        for channels in SLICES:
            assert_array_equal(raw.read(3, 2997, channels), expected[3:, channels])
            held = bytes_of(raw, 3, 2997, channels)
            assert (held is not None) == (n_ifs * 2**bits <= 256)
            if held:
                assert_array_equal(floats_of(held), expected[3:, channels])


@pytest.mark.parametrize(("bits", "is_signed"), [(1, 0), (2, 0), (4, 0), (4, 1), (8, 0), (8, 1)])
@pytest.mark.parametrize("n_polarisations", [1, 2, 4])
def test_scaled_psrfits_comes_within_a_step_as_bytes(tmp_path, bits, is_signed, n_polarisations):
    expected = scaled_psrfits(tmp_path / "a.sf", bits, n_polarisations, SIGNINT=is_signed)[16:240]
    data = as_stated(tmp_path / "a.sf")
    for channels in SLICES:
        assert_allclose(data.read(16, 224, channels), expected[:, channels], rtol=1e-6, atol=1e-4)
    assert bytes_of(data, 16, 224) is None
    for raw, wanted in ((data, expected), (data.flipped(), expected[:, ::-1])):
        held = scaled_bytes_of(raw, 16, 224, 32)
        assert_array_equal(held.masked, np.isnan(wanted).reshape(7, 32, -1).any(axis=1))
        assert np.nanmax(abs((wanted - held.offsets) / held.scales - held.values)) < 1


def test_rounding_moves_no_row_and_is_not_shared_by_the_channels(tmp_path):
    # The same few values in every spectrum would each be rounded the same way, were there no dither.
    stored = np.random.default_rng(0).integers(100, 102, (4, 1024, 1, 64))
    cells = {"DAT_OFFS": np.arange(4)[:, None] * np.full(64, 0.3)}
    data = as_stated(write_psrfits(tmp_path / "a.sf", stored, cells=cells))
    held = scaled_bytes_of(data, 0, 4096, 32)
    errors = held.values - (data.read(0, 4096) - held.offsets) / held.scales
    assert abs(errors.reshape(4, 1024, 64).mean(axis=1)).max() < 5 * 0.5 / 32
    assert errors.var() <= 0.25
    assert errors.sum(axis=1).var() < 1.3 * 64 * errors.var()


def test_rows_of_very_unlike_scales_are_not_rounded(tmp_path):
    cells = {"DAT_SCL": np.array([1.0, 1.0, 50.0])[:, None] * np.ones(8)}
    data = as_stated(write_psrfits(tmp_path / "a.sf", np.ones((3, 32, 1, 8)), cells=cells))
    assert scaled_bytes_of(data, 0, 64, 32) is not None
    assert scaled_bytes_of(data, 0, 96, 32) is None


def test_one_channel_of_interference_does_not_prevent_rounding(tmp_path):
    scales = np.ones((2, 64))
    scales[1, 5] = 10
    data = as_stated(write_psrfits(tmp_path / "a.sf", np.full((2, 32, 1, 64), 255), cells={"DAT_SCL": scales}))
    held = scaled_bytes_of(data, 0, 64, 32)
    assert abs(held.values - (data.read(0, 64) - held.offsets) / held.scales).max() < 1


def test_unscaled_psrfits_is_read_as_its_bytes_but_not_across_a_gap(tmp_path):
    stored = np.random.default_rng(0).integers(0, 4, (3, 32, 1, 24))
    weights = np.arange(24) != np.array([[5], [5], [6]])
    data = as_stated(write_psrfits(tmp_path / "a.sf", stored, 2, rows=[0, 1, 3], cells={"DAT_WTS": weights}))
    expected = np.where(weights[0], stored.reshape(96, 24), np.nan)
    assert_array_equal(floats_of(bytes_of(data, 10, 50, slice(3, 22))), expected[10:60, 3:22])
    assert bytes_of(data, 50, 60) is None
    assert scaled_bytes_of(data, 32, 96, 32) is None


@pytest.mark.parametrize("second", [90, 100, 110])
def test_bytes_run_on_from_one_file_into_the_next(tmp_path, second):
    values = np.random.default_rng(0).integers(0, 256, (2, 100, 16))
    one = write_filterbank(tmp_path / "a.fil", values[0], 8)
    data = as_stated(one, write_filterbank(tmp_path / "b.fil", values[1], 8, tstart=START + second * 1e-3 / 86400))
    assert_array_equal(bytes_of(data, second, 100).values, values[1])
    if second > 100:
        assert bytes_of(data, 50, 100) is None
    else:
        assert_array_equal(bytes_of(data, 50, 100).values, np.vstack([values[0, 50:second], values[1, : 150 - second]]))


def test_a_changing_mask_marks_the_cells_that_it_touches(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.integers(0, 256, (400, 16))
    mask = RfiMask(tmp_path / "a.mask", START + 0.07 / 86400, 0.05, 50, 1440.0, rng.random((5, 16)) < 0.2)
    data = replace(as_stated(write_filterbank(tmp_path / "a.fil", values, 8)), mask=mask, ignored=np.arange(16) == 2)
    masked = np.vstack([np.zeros((70, 16), bool), mask.cells.repeat([50, 50, 50, 50, 130], axis=0)]) | data.ignored
    held = scaled_bytes_of(data, 8, 384, 32)
    assert_array_equal(held.values * held.scales + held.offsets, values[8:392])
    assert_array_equal(held.masked, masked[8:392].reshape(12, 32, 16).any(axis=1))
    assert_array_equal(np.isnan(data.read(0, 400)), masked)


@pytest.mark.parametrize("bits", [2, 8, 32])
def test_a_file_that_shrinks_or_goes_is_named_even_in_the_middle_of_a_read(tmp_path, monkeypatch, bits):
    path = write_filterbank(tmp_path / "a.fil", np.ones((20_000, 16)), bits)
    data, window = open_raw(path), mapped.window

    def cut_once_mapped(*arguments):
        content = window(*arguments)
        path.write_bytes(b"")
        return content

    with monkeypatch.context() as patch:
        patch.setattr(mapped, "window", cut_once_mapped)
        with pytest.raises(InputError, match=r"a\.fil.*shorter"):
            data.read(0, 20_000)
    with pytest.raises(InputError, match=r"a\.fil.*shorter"):
        data.read(0, 10)
    path.unlink()
    with pytest.raises(InputError, match=r"a\.fil"):
        data.read(0, 10)


def test_a_file_that_cannot_be_mapped_is_read(tmp_path, monkeypatch):
    def refuse(*arguments, **keys):
        raise OSError("No such device")

    monkeypatch.setattr(mmap, "mmap", refuse)
    values = np.random.default_rng(0).integers(0, 256, (100, 16))
    assert_array_equal(open_raw(write_filterbank(tmp_path / "a.fil", values, 8)).read(0, 100), values)


@pytest.mark.parametrize("is_flipped", [False, True])
def test_a_few_channels_get_their_part_of_an_injected_burst(tmp_path, is_flipped):
    values = np.random.default_rng(0).normal(100, 10, (2000, 24)).round()
    data = as_stated(write_filterbank(tmp_path / "a.fil", values, 8))
    data = replace(data, is_flipped=is_flipped)
    burst = np.array([(1.0, 300, 0.004, 50, 1, 0, 0.004, 1400, 1500)], BURST)
    injected = Injected(**vars(data), inject=Injection(data, burst))
    whole = injected.read(900, 300)
    assert ((whole - data.read(900, 300)).max(axis=0) > 10).all()
    for channels in SLICES:
        assert_array_equal(injected.read(900, 300, channels), whole[:, channels])
