import numpy as np
import pytest
from rawfiles import inject, noise, write_low_band

from sps.confirm.measure import measure_pulse
from sps.io.raw.observation import open_raw

SWEEP = 0.1086  # of the low band


def measured(tmp_path, data, *reported):
    return measure_pulse(open_raw(write_low_band(tmp_path / "a.fil", data)), *reported)


@pytest.mark.parametrize("width", [0.002, 0.008, 0.06])
def test_a_pulse_reported_a_little_off_is_refined_to_the_truth(tmp_path, width):
    error = 0.8 * width / SWEEP
    found = measured(tmp_path, inject(noise(9), 3, 20, width, 30), 3 - SWEEP / 2 * error, 20 + error, 1.5 * width)
    assert found.snr == pytest.approx(30, rel=0.15)
    assert found.time == pytest.approx(3, abs=width / 5)
    assert found.dm == pytest.approx(20, abs=error / 3)
    assert found.width == pytest.approx(width, rel=0.2)
    assert found.modulation < 0.4
    assert found.band_share > 0.95


def test_the_best_boxcar_in_noise_has_about_three_sigma(tmp_path):
    raw = open_raw(write_low_band(tmp_path / "a.fil", noise(9)))
    peaks = [measure_pulse(raw, time, 10, 0.01).snr for time in np.linspace(1, 7, 40)]
    assert np.median(peaks) == pytest.approx(3.1, abs=0.4)  # the highest of about 700 independent trials
    assert max(peaks) < 6


@pytest.mark.parametrize("n_lit", [2, 16, 32])
def test_the_share_of_the_band_and_the_modulation_follow_the_spectrum(tmp_path, n_lit):
    spectrum = (np.arange(64) - 20) % 64 < n_lit
    found = measured(tmp_path, inject(noise(9), 3, 20, 0.01, 20, spectrum=spectrum), 3, 20, 0.01)
    assert found.band_share == pytest.approx(n_lit / 64, abs=0.02)
    assert found.modulation == pytest.approx((64 / n_lit - 1) ** 0.5, rel=0.2)


def test_loud_and_dead_channels_do_not_hide_a_pulse(tmp_path):
    data = inject(noise(9), 3, 20, 0.01, 20)
    data[::97, 5] += 1000
    data[:, 6:10] = 0
    data[:, 10] = np.inf
    found = measured(tmp_path, data, 3, 20, 0.01)
    assert found.snr == pytest.approx(19, abs=2.5)
    assert found.coverage == 59 / 64


def test_a_pulse_beyond_the_data_is_unknown_rather_than_absent(tmp_path):
    assert np.isnan(measured(tmp_path, noise(2), 5, 20, 0.01)).all()


@pytest.mark.parametrize("name", ["28.fil", "28.fits"])
def test_frb_180417_is_as_bright_as_published(shared, name):
    found = measure_pulse(open_raw(shared / "real/askap" / name), 2.028883, 475, 0.00253)
    assert found.snr == pytest.approx(16, abs=1.5)
    assert (found.time, found.dm) == pytest.approx((2.029, 475), rel=2e-3)
