"""A true burst is seen, whatever its band, its baseline, the interference or the error in its DM."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic
from drawn import image, pages_of, panels, points, words
from rawfiles import LOW_BAND, inject, noise, write_filterbank, write_low_band

import sps
from sps.base.tables import Kind, with_columns
from sps.confirm.check import check_raw
from sps.confirm.refit import Sought, measure_pulse
from sps.io.raw.observation import open_raw
from sps.physics import Band

pytestmark = pytest.mark.slow

SWEEP = Band(119.5, 151).sweep
SECONDS = np.arange(6000)[:, None] / 1000


def opened(tmp_path, data):
    return open_raw(write_low_band(tmp_path / "a.fil", data))


def red(seed):
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(6000))
    series = np.fft.irfft(spectrum / np.maximum(np.fft.rfftfreq(6000, 1e-3), 2))
    return (series / series.std())[:, None]


def unchecked(*pulse):
    return sps.search(synthetic.pulse(*pulse), band=(119.5, 151), classifier="none", jobs=1, plots=False)


TROUBLES = {
    "ramp": lambda seed: 3 * SECONDS,
    "swell": lambda seed: 2 * np.sin(SECONDS + seed) * np.linspace(0.5, 1.5, 64),
    "red noise": lambda seed: 3 * red(seed) * np.linspace(1.5, 0.5, 64),
    "mains": lambda seed: 3 * np.sin(100 * np.pi * SECONDS),
    "sparks": lambda seed: 30.0 * (np.random.default_rng(seed).random((6000, 1)) < 0.01),
    "bad channels": lambda seed: 20 * np.sin(40 * SECONDS + seed) * (np.arange(64) % 6 == 0),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_pulse_keeps_its_snr_and_noise_makes_none(tmp_path, trouble):
    on, off = [], []
    for seed in range(8):
        data, pulse = inject(noise(6, seed=seed), 2.5, 5, 0.012, 15), Sought(2.5, 5, 0.012, 15)
        untroubled = measure_pulse(opened(tmp_path, data), pulse).snr
        raw = opened(tmp_path, data + TROUBLES[trouble](seed + 100))
        on.append(measure_pulse(raw, pulse).snr / untroubled)
        off.append(measure_pulse(raw, Sought(3.6, 5, 0.012, 15)).snr)
    assert sum(0.85 < share < 1.1 for share in on) >= 7  # The bad channels hold 9% of the S/N.
    assert max(off) < 6


def test_the_sheet_shows_the_filtered_data_and_says_so(tmp_path):
    raw = opened(tmp_path, inject(noise(6), 2, 10, 0.01, 25) + 5 * red(1) + 3 * SECONDS)
    (figure,) = pages_of(check_raw(unchecked(2, 10, 25), raw.paths))
    values, times, _ = image(panels(figure)["i"])
    total = np.nansum(values, axis=0) / np.sqrt(len(values))
    assert abs(times[total.argmax()]) < 5
    assert total.max() > 18
    assert any("zero-DM" in text for text in words(figure))


@pytest.mark.parametrize(("n_lit", "snr"), [(3, 20), (5, 8), (4, 3)])
def test_a_burst_in_a_twentieth_of_the_band_is_shown_to_be_dispersed(tmp_path, n_lit, snr):
    """`snr` is in the whole band, and four times as much in its own. Gaussians get 85% of such a top-hat."""
    lit = (np.arange(64) - 30) % 64 < n_lit
    data = (inject(noise(6, seed=seed), 2, 20, 0.01, snr, spectrum=lit) for seed in range(10))
    fits = [measure_pulse(opened(tmp_path, each), Sought(2, 20, 0.01, snr)) for each in data]
    assert sum(fit.kind == Kind.BURST and fit.snr > 2 / 3 * snr * (64 / n_lit) ** 0.5 for fit in fits) >= 9


@pytest.mark.parametrize(("n_lit", "width"), [(1, 0.01), (4, 0.01), (4, 0.2), (6, 0.05)])
def test_a_carrier_is_not(tmp_path, n_lit, width):
    lit = (np.arange(64) - 30) % 64 < n_lit
    lag = Band(LOW_BAND[lit].mean(), 151).sweep * 10
    for seed in range(10):
        raw = opened(tmp_path, inject(noise(6, seed=seed), 2 + lag, 0, width, 30, spectrum=lit))
        fit = measure_pulse(raw, Sought(2, 10, max(width, 0.015 * n_lit), 30))
        assert fit.snr > 6
        assert fit.band_share <= 0.1
        assert fit.kind == Kind.CARRIER


def test_nor_is_a_chirp_that_sweeps_upward(tmp_path):
    lit = (np.arange(64) - 30) % 64 < 5
    lag = Band(LOW_BAND[lit].mean(), 151).sweep
    for seed in range(10):
        raw = opened(tmp_path, inject(noise(9, seed=seed), 3 + 8 * lag, -6, 0.05, 60, spectrum=lit))
        fit = measure_pulse(raw, Sought(3, 2, 0.07, 20))
        assert fit.band_share <= 0.1
        assert fit.kind != Kind.BURST


@pytest.mark.parametrize(("dm", "width", "verdict"), [(20, 0.01, "seen"), (0, 0.1, "narrow-band")])
def test_the_lit_band_of_the_events_is_looked_in_and_drawn(tmp_path, dm, width, verdict):
    lit = (np.arange(64) - 30) % 64 < 4
    lag = Band(LOW_BAND[lit].mean(), 151).sweep * (20 - dm)
    raw = opened(tmp_path, inject(noise(6), 2 + lag, dm, width, 4, spectrum=lit))
    result = unchecked(2, 20, 15, width)
    band = {"freq_low": 134.5, "freq_high": 136.0}
    result = replace(
        result, candidates=with_columns(result.candidates, **band), pulses=with_columns(result.pulses, **band)
    )
    result = check_raw(result, raw.paths)
    assert result.candidates["raw_check"].tolist() == [verdict]
    (figure,) = pages_of(result)
    assert "about 134 to 136 MHz" in words(figure)
    assert points(panels(figure)["i"], "lit")[0, 1] == 136


def test_a_horn_leads_to_its_burst_and_the_error_covers_the_truth(tmp_path):
    misses = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        offset, width = rng.choice([-1, 1]) * rng.uniform(1, 5), rng.choice([0.002, 0.005, 0.02])
        raw = opened(tmp_path, inject(noise(6, seed=seed), 2, 15, width, 150))
        # A horn's events lie anywhere along the smear.
        burst = measure_pulse(raw, Sought(2 - SWEEP * offset * rng.uniform(0, 1), 15 + offset, 0.03, is_flagged=True))
        assert burst.snr > 110
        assert burst.time == pytest.approx(2, abs=width / 2)
        assert burst.dm_error < width / SWEEP / 2
        misses.append(abs(burst.dm - 15) / np.hypot(burst.dm_error, burst.dm_bias))
    assert max(misses) < 3


@pytest.mark.parametrize("flag", ["hollowed", "past last trial"])
def test_a_flagged_candidate_gets_the_dm_of_the_raw_data(tmp_path, flag):
    raw = opened(tmp_path, inject(noise(6), 2, 20, 0.004, 200))
    result = unchecked(2 + SWEEP * 3 / 2, 17, 14, 0.03)
    result = replace(result, candidates=with_columns(result.candidates, dm_flag=[flag], dm_error=0.8))
    checked = check_raw(result, raw.paths)
    again = check_raw(replace(checked, raw_files={}), raw.paths)
    for each in (checked, again):
        (candidate,), pulse = each.candidates, each.pulses[each.pulses["snr"].argmax()]
        assert candidate["raw_check"] == "seen"
        assert abs(candidate["dm"] - 20) < 3 * candidate["dm_error"] < 0.05
        assert (candidate["mjd"] - raw.header.start) * 86400 == pytest.approx(2, abs=0.002)
        assert pulse[["raw_time", "raw_dm"]].tolist() == pytest.approx((2, 20), rel=1e-3)
        assert pulse["raw_snr"] == pytest.approx(200, rel=0.15)
    assert f"DM: {flag}" in words(pages_of(checked)[0])


def test_a_flagged_phantom_keeps_its_dm(tmp_path):
    result = unchecked(2, 17, 14, 0.03)
    result = replace(result, candidates=with_columns(result.candidates, dm_flag=["hollowed"], dm_error=0.8))
    checked = check_raw(result, [write_filterbank(tmp_path / "a.fil", noise(6), fch1=151.0, foff=-0.5)])
    assert checked.candidates[["raw_check", "dm", "dm_error"]].tolist() == [("absent", result.candidates["dm"][0], 0.8)]
