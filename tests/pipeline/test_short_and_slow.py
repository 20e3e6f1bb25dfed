"""Snippets and slow images, in which one pulse is a large part of the data."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from spectra import brightest, noise

import sps
from sps.detect.plan import make_plan

pytestmark = pytest.mark.slow


def searched(made):
    data = sps.Spectra(made.values, made.header.frequencies, made.header.sample_time)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sps.search(data, jobs=1, plots=False)


def images(seed, n_samples=592, low=139.0, high=170.0):
    return noise(seed, n_channels=24, n_samples=n_samples, sample_time=0.5, low=low, high=high)


@pytest.mark.parametrize("n_samples", [400, 1100])
def test_a_bright_burst_in_a_third_of_a_snippets_band_is_not_taken_for_bad_channels(n_samples):
    for seed in range(3):
        made = noise(seed, n_samples=n_samples, sample_time=5e-4).add_burst(0.03, 100, 0.005, 150, slice(85, 128))
        found = made.search()
        assert found.masked.mean() < 0.15
        assert brightest(found)["snr"] > 75


@pytest.mark.parametrize(("n_samples", "width"), [(240, 12), (592, 30), (3000, 60)])
def test_a_wide_pulse_in_a_few_hundred_images_keeps_its_snr(n_samples, width):
    for seed in range(3):
        made = images(seed, n_samples).add_burst(n_samples / 6, 273, width, 80)
        (candidate,) = searched(made).candidates
        assert candidate["snr"] > 60
        assert abs(candidate["dm"] - 273) * made.header.band.sweep < width / 2


def test_a_slow_pulse_whose_sweep_cannot_show_is_a_candidate():
    for seed in range(3):
        result = searched(images(seed, 1200, 744, 1030).add_burst(200, 273, 14, 44))
        assert len(result.candidates) == 1


def test_a_slow_pulse_that_is_found_gets_no_warning():
    result = searched(images(0).add_burst(100, 273, 6, 40))
    (candidate,) = result.candidates
    assert candidate["dm"] == pytest.approx(273, abs=30)
    assert not result.warnings


def test_a_wandering_gain_in_slow_images_seldom_gives_a_candidate():
    n_false = 0
    for seed in range(20):
        made = noise(seed, n_channels=96, n_samples=240, sample_time=4.0, low=170, high=200)
        gain = np.random.default_rng([seed, 1]).standard_normal(240).cumsum()
        made.values += (0.3 * gain / gain.std())[:, None]
        n_false += len(searched(made).candidates) > 0
    assert n_false <= 2


def test_the_plan_says_that_its_loss_assumes_smearing_within_channels():
    header = noise(0).header
    assert "--coherent-dm" in str(make_plan(header))
    assert "--coherent-dm" not in str(make_plan(replace(header, coherent_dm=500.0)))
