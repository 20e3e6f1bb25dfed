"""Spectra that are handed over as an array."""

import tracemalloc

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal

from sps import InputError, Settings
from sps.confirm.sites import site_of
from sps.io.raw.arrays import Spectra
from sps.io.raw.observation import open_spectra
from sps.io.raw.recordings import beam_of_spectra

VALUES = np.random.default_rng(0).integers(80, 120, (200, 16))
FREQS = 1500.0 - 4 * np.arange(16)


def opened(data, freqs=FREQS, **settings):
    return open_spectra(Spectra(data, freqs, 1e-3), Settings(**settings))


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "u8", "f2", "f4", "f8"])
@pytest.mark.parametrize("order", [1, -1])
def test_any_real_type_is_read_in_either_order(dtype, order):
    raw = opened(VALUES.astype(dtype)[:, ::order], FREQS[::order])
    window = raw.read(-2, 12, slice(3, 9))
    assert window.dtype == np.float32
    assert np.isnan(window[:2]).all()
    assert_array_equal(window[2:], VALUES[:10, 3:9])


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_what_is_read_can_be_changed_without_harm_to_the_array(dtype):
    data = VALUES.astype(dtype)
    raw = opened(data, ignore_channels=["0"])
    raw.read(0, 200)[:] = 0
    if dtype == "u1":
        assert_array_equal(raw.read_bytes(0, 200).values, VALUES)
        raw.read_bytes(0, 200).values[:] = 0
    assert_array_equal(data, VALUES)
    assert np.isnan(raw.read(0, 1)[0]).tolist() == [False] * 15 + [True]


def test_masked_samples_are_left_out():
    data = np.ma.masked_greater(VALUES.astype("u1"), 110)
    assert opened(data).read_bytes(0, 200) is None
    assert_array_equal(opened(data).read(0, 200), np.where(VALUES > 110, np.nan, VALUES))


@pytest.mark.parametrize(("size", "dtype"), [(1e-30, "f4"), (1e30, "f4"), (1e-60, "f8"), (1e60, "f8")])
def test_floats_of_any_size_keep_their_shape_and_can_be_squared(size, dtype):
    read = opened((VALUES * size).astype(dtype)).read(0, 200)
    assert_allclose(read / read.mean(), VALUES / VALUES.mean(), rtol=1e-5)
    assert 0.1 < read.mean() < 10


def test_data_on_disk_are_not_read_whole(tmp_path):
    mapped = np.memmap(tmp_path / "a", "f8", "w+", shape=(500_000, 16))
    mapped[1000:1200] = VALUES
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("data", mapped.shape, "f8", chunks=(100, 16))
        dataset[1000:1200] = VALUES
        for data in (mapped, dataset):
            tracemalloc.start()
            raw = opened(data, FREQS[::-1])
            window = raw.read(1000, 200)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert_array_equal(window, VALUES[:, ::-1])
            assert peak < mapped.nbytes / 10
    with pytest.raises(InputError, match="has their file been closed"):
        raw.read(0, 1)


def test_astropys_objects_say_what_plain_numbers_do():
    plain = beam_of_spectra(Spectra(VALUES, FREQS, 1e-3, 58000.25, ("06:00:00", "-23:00:00"), (-33, 148, 400))).inf
    place = EarthLocation(lat=-33 * u.deg, lon=148 * u.deg, height=400 * u.m)
    details = Time(58000.25, format="mjd").tai, SkyCoord(90, -23, unit="deg").galactic, place
    rich = beam_of_spectra(Spectra(VALUES, FREQS / 1000 * u.GHz, 1 * u.ms, *details)).inf
    for inf in (plain, rich):
        numbers = [*inf.band, inf.sample_time, *inf.position, *site_of(inf.telescope)]
        assert_allclose(numbers, [1440, 1500, 1e-3, 90, -23, 148, -33, 400])
        assert inf.epoch == pytest.approx(58000.25, abs=1e-10)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": VALUES.T}, "transposed, so give data.T"),
        ({"data": VALUES[:, :9]}, r"\(200, 9\) for 16 freqs"),
        ({"data": VALUES[:, None]}, "pick Stokes I"),
        ({"data": VALUES * 1j}, "voltages"),
        ({"data": VALUES[:0]}, "first whole spectrum"),
        ({"data": "obs.fil"}, "time, channel"),
        ({"freqs": FREQS * 1e6}, "in Hz"),
        ({"freqs": FREQS / 1e3}, "in GHz"),
        ({"freqs": FREQS * u.s}, "freqs is in s"),
        ({"freqs": np.full(16, 1400)}, "same frequency"),
        ({"freqs": (1440, 1500)}, "for 2 freqs"),
        ({"sample_time": 64}, "should be in seconds"),
        ({"sample_time": np.arange(200)}, "one number"),
        ({"sample_time": 0}, "sample time is 0"),
        ({"mjd": 2458000.5}, "Modified Julian Date"),
        ({"position": (90, 123)}, "Dec 123"),
        ({"position": 90}, r"\(ra, dec\)"),
        ({"site": (1, 2, 3, 4)}, "latitude"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_is_explained(changes, cause):
    with pytest.raises(InputError, match=f"spectra: .*{cause}"):
        Spectra(**{"data": VALUES, "freqs": FREQS, "sample_time": 1e-3} | changes)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), np.roll(np.arange(16), 5)], ids=str)
def test_flags_are_in_the_order_of_the_arrays_channels(order):
    raw = opened(VALUES[:, order], FREQS[order], ignore_channels=FREQS[order] > 1490)
    assert raw.header.frequencies[np.isnan(raw.read(0, 1)[0])].tolist() == [1500, 1496, 1492]


@pytest.mark.parametrize("unit", ["ms", "ns"])
def test_numpys_dates_and_spans_are_converted(unit):
    times = np.array(["2020-05-31T06:00:00", "2020-05-31T06:00:00.002"], f"datetime64[{unit}]")
    spectra = Spectra(VALUES, FREQS, times[1] - times[0], mjd=times[0])
    assert (spectra.sample_time, spectra.mjd) == (0.002, 59000.25)
