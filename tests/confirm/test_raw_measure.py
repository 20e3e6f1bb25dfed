import numpy as np
import pytest
from rawfiles import inject, noise, write_low_band

from sps.base.tables import Kind
from sps.confirm.refit import MEASURED, Sought, measure_pulse
from sps.confirm.verdict import is_certain, is_seen
from sps.io.raw.observation import open_raw

pytestmark = pytest.mark.slow

SWEEP = 0.1086  # of the low band


def measured(tmp_path, data, *reported):
    return measure_pulse(open_raw(write_low_band(tmp_path / "a.fil", data)), Sought(*reported, snr=15))


def in_twenty_noises(tmp_path, signal, *reported):
    """The measurements of one signal, as columns. Unlike the signal, the noise differs each time."""
    measurements = [measured(tmp_path, signal + noise(9, seed=seed), *reported) for seed in range(20)]
    return np.rec.fromrecords(measurements, names=measurements[0]._fields)


def pulse(*arguments, **options):
    return inject(np.zeros((9000, 64), np.float32), *arguments, **options)


@pytest.mark.parametrize("width", [0.008, 0.06])
def test_a_pulse_reported_a_little_off_is_nearly_always_refined_to_the_truth(tmp_path, width):
    error = 0.8 * width / SWEEP
    fits = in_twenty_noises(tmp_path, pulse(3, 20, width, 30), 3 - SWEEP / 2 * error, 20 + error, 1.5 * width)
    assert sum(abs(fits.snr / 30 - 1) < 0.15) >= 18
    assert sum(abs(fits.time - 3) < width / 5) >= 18
    assert sum(abs(fits.dm - 20) < error / 3) >= 18
    assert sum(abs(fits.width / width - 1) < 0.2) >= 18
    assert sum(fits.modulation < 0.4) >= 18
    assert sum(fits.band_share > 0.95) >= 18


def test_a_pulse_two_samples_wide_loses_some_snr_to_rounded_delays(tmp_path):
    error = 0.8 * 0.002 / SWEEP
    fits = in_twenty_noises(tmp_path, pulse(3, 20, 0.002, 30), 3 - SWEEP / 2 * error, 20 + error, 0.003)
    assert 0.8 * 30 < np.median(fits.snr) < 30
    assert sum(abs(fits.time - 3) < 0.001) >= 18  # one sample
    assert sum(abs(fits.dm - 20) < error) >= 18  # no worse than reported
    assert sum(abs(fits.width - 0.002) < 0.001) >= 18
    assert sum(fits.modulation < 0.4) >= 18
    assert sum(fits.band_share > 0.95) >= 18


def test_noise_is_seldom_seen_and_never_certain(tmp_path):
    raw = open_raw(write_low_band(tmp_path / "a.fil", noise(40)))
    fits = np.array([measure_pulse(raw, Sought(time, 5, 0.01, 6)) for time in np.linspace(2, 37, 200)], MEASURED)
    assert is_seen(fits, {"snr": np.full(200, 6)}).sum() <= 2
    assert not is_certain(fits).any()


@pytest.mark.parametrize("n_lit", [2, 16, 32])
def test_the_share_of_the_band_and_the_modulation_nearly_always_follow_the_spectrum(tmp_path, n_lit):
    spectrum = (np.arange(64) - 20) % 64 < n_lit
    fits = in_twenty_noises(tmp_path, pulse(3, 20, 0.01, 20, spectrum=spectrum), 3, 20, 0.01)
    assert sum(abs(fits.band_share - n_lit / 64) < 0.02) >= 18
    assert sum(abs(fits.modulation / (64 / n_lit - 1) ** 0.5 - 1) < 0.2) >= 18


def test_loud_and_dead_channels_do_not_hide_a_pulse(tmp_path):
    fits = []
    for seed in range(20):
        data = inject(noise(9, seed=seed), 3, 20, 0.01, 20)
        data[::97, 5] += 1000
        data[:, 6:10] = 0
        data[:, 10] = np.inf
        fits.append(measured(tmp_path, data, 3, 20, 0.01))
    assert sum(abs(fit.snr - 19) < 2.5 for fit in fits) >= 18
    assert measured(tmp_path, data, 6, 20, 0.01).coverage == 59 / 64


@pytest.mark.parametrize("channels", [slice(None), slice(8, 40)], ids=["whole band", "half of it"])
@pytest.mark.parametrize(("height", "n_samples"), [(30, 8), (300, 2), (-20, 30)], ids=["spark", "brief", "drop-out"])
def test_an_impulse_across_the_sweep_nearly_always_leaves_a_pulse_its_snr_and_its_band(
    tmp_path, height, n_samples, channels
):
    signal = pulse(3, 8, 0.008, 20, spectrum=np.arange(64) < 48)
    signal[3220 : 3220 + n_samples, channels] += height
    fits = in_twenty_noises(tmp_path, signal, 3, 8, 0.008)
    assert sum(abs(fits.snr / 20 - 1) < 0.2) >= 18
    assert sum(abs(fits.band_share - 0.75) < 0.1) >= 18


@pytest.mark.parametrize("snr", [30, 3000])
@pytest.mark.parametrize("width", [0.004, 0.04, 0.12])
@pytest.mark.parametrize("n_lit", [16, 64])
def test_a_pulse_is_never_taken_for_an_impulse_though_it_be_far_wider_than_reported(tmp_path, snr, width, n_lit):
    signal = pulse(3, 8, width, snr, spectrum=np.arange(64) < n_lit)
    for seed in range(5):
        fit = measured(tmp_path, signal + noise(9, seed=seed), 3 + (seed - 2) * width / 8, 8, max(width / 6, 0.004))
        assert (fit.kind, fit.in_place) == (Kind.BURST, True)


@pytest.mark.parametrize(("time", "dm"), [(3.04, 8), (3.3, 3)], ids=["beside it", "across it"])
def test_a_far_brighter_neighbour_does_not_lend_a_pulse_its_numbers(tmp_path, time, dm):
    fits = in_twenty_noises(tmp_path, pulse(3, 8, 0.012, 15) + pulse(time, dm, 0.012, 200), 3, 8, 0.012)
    assert sum((abs(fits.snr - 14) < 3) & (abs(fits.dm - 8) < 0.1) & (abs(fits.time - 3) < 0.005)) >= 18


def test_a_pulse_beyond_the_data_is_unknown_rather_than_absent(tmp_path):
    fit = measured(tmp_path, noise(2), 5, 20, 0.01)
    assert np.isnan(fit.snr)
    assert fit.kind == Kind.NONE


@pytest.mark.parametrize("name", ["28.fil", "28.fits"])
def test_frb_180417_is_as_bright_as_published(shared, name):
    fit = measure_pulse(open_raw(shared / "real/askap" / name), Sought(2.028883, 475, 0.00253))
    assert fit.snr == pytest.approx(16, abs=1.5)
    assert (fit.time, fit.dm) == pytest.approx((2.029, 475), rel=2e-3)
