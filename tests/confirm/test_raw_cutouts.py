import numpy as np
import pytest
from numpy.testing import assert_allclose
from rawfiles import LOW_BAND, inject, noise, write_low_band

from sps.confirm import cutout, waterfalls
from sps.io.raw.observation import open_raw

PULSE = 3.0, 20.0, 0.008  # time, DM, width


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    data = inject(noise(9), *PULSE, 60) * np.linspace(1, 9, 64) + 100
    data[:, 10] = 7
    return open_raw(write_low_band(tmp_path_factory.mktemp("raw") / "a.fil", data))


def centres(edges):
    return (edges[1:] + edges[:-1]) / 2


@pytest.mark.parametrize("dm", [20.0, -3.0])
def test_binning_in_chunks_equals_slicing_the_whole(raw, monkeypatch, dm):
    monkeypatch.setattr(cutout, "_CHUNK", 64 * 64)
    starts = np.rint(waterfalls.delays_at(raw.header, dm) / 1e-3).astype(int) - 50
    padded = raw.read(-1000, 11000)
    expected = [padded[1000 + start :, c][:7000].reshape(-1, 7).sum(axis=1) for c, start in enumerate(starts)]
    assert_allclose(cutout.Cutter(raw).binned(starts, 7, 1000)[0], expected, rtol=1e-5)


def test_the_dedispersed_pulse_is_upright_and_central_over_unit_noise(raw):
    image = waterfalls.dedispersed(raw, *PULSE, n_subbands=16)
    assert_allclose(centres(image.time_edges)[image.data.argmax(axis=1)], PULSE[0], atol=0.0021)
    assert image.profile[63:65].sum() / 2**0.5 == pytest.approx(60, rel=0.15)
    assert image.data[:, :50].std() == pytest.approx(1, abs=0.1)
    assert image.edges.tolist() == list(range(0, 65, 4))


def test_the_dispersed_pulse_follows_the_sweep_and_a_dead_channel_is_blank(raw):
    image = waterfalls.dispersed(raw, *PULSE)
    assert np.flatnonzero(np.isnan(image.data).any(axis=1)).tolist() == [10]
    arrivals = PULSE[0] + PULSE[1] / 2.41e-4 * (LOW_BAND**-2 - 151.0**-2)
    peaks = centres(image.time_edges)[np.nan_to_num(image.data).argmax(axis=1)]
    assert np.sum(abs(peaks - arrivals) < PULSE[2]) >= 62


def test_the_dm_time_plane_peaks_at_the_pulse_though_cut_elsewhere(raw):
    plane = waterfalls.dm_time_plane(raw, 3.02, 20.3, PULSE[2])
    row, column = np.unravel_index(plane.data.argmax(), plane.data.shape)
    assert plane.dms[row] == pytest.approx(20, abs=0.08)
    assert centres(plane.time_edges)[column] == pytest.approx(3, abs=0.005)


def test_slabs_of_channels_give_the_same_images(raw, monkeypatch):
    whole = waterfalls.dedispersed(raw, *PULSE).data, waterfalls.dm_time_plane(raw, *PULSE).data
    monkeypatch.setattr(waterfalls, "_SLAB_VALUES", 1500)
    assert_allclose(waterfalls.dedispersed(raw, *PULSE).data, whole[0], atol=1e-4)
    assert_allclose(waterfalls.dm_time_plane(raw, *PULSE).data, whole[1], atol=0.5)


def test_fetch_arrays_are_standardised_with_the_pulse_central(raw):
    frequency_time, dm_time = waterfalls.fetch_arrays(raw, *PULSE)
    for image in (frequency_time, dm_time):
        assert (image.shape, image.dtype) == ((256, 256), np.float32)
        assert (np.median(image), image.std()) == pytest.approx((0, 1), abs=1e-4)
    assert frequency_time.sum(axis=1).argmax() in (127, 128)
    assert divmod(dm_time.argmax(), 256) in [(128, 127), (128, 128)]


@pytest.mark.parametrize("time", [-50.0, 1e9])
def test_a_pulse_outside_the_data_gives_blank_images(raw, time):
    for cut in (waterfalls.dedispersed, waterfalls.dispersed, waterfalls.dm_time_plane):
        assert np.isnan(cut(raw, time, *PULSE[1:]).data).all()


@pytest.mark.parametrize("name", ["28.fil", "28.fits"])
def test_frb_180417_is_central(shared, name):
    profile = waterfalls.dedispersed(open_raw(shared / "real/askap" / name), 2.028883, 475, 0.00253).profile
    assert profile.argmax() in (63, 64)
    assert profile[63:65].sum() / 2**0.5 == pytest.approx(16, abs=2)
