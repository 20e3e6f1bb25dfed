"""Interference that lies across a burst's track must neither hide it nor make events of its own."""

import numpy as np
import pytest

from tests.spectra import brightest, noise


def overload(values):
    values[4000:4200] -= 0.7
    values[4000:4200, 40:70] = 15


def dip(values):
    values[3900:4300, 16:64] -= 0.8


def partial_spark(values):
    values[4100:4120, 64:112] += 8


def lasting_patch(values):
    values[3600:4700, 60:66] += 3


@pytest.mark.parametrize("spoil", [overload, dip, partial_spark, lasting_patch])
def test_a_burst_outshines_the_interference_on_its_track(spoil):
    made = noise(0, n_samples=8192, low=400.0, high=500.0).add_burst(3.6, 130, 0.008, 25)
    spoil(made.values)
    findings = made.search(dm_range=(0, 150))
    best = brightest(findings)
    assert best["dm"] == pytest.approx(130, abs=2)
    assert best["snr"] > 25 / 2  # up to a third of its track is masked
    assert not np.any(findings.events["snr"][findings.events["dm"] < 100] > 8)


def test_a_bright_burst_in_part_of_the_band_is_no_spark():
    made = noise(0, n_samples=8192).add_burst(4.0, 60, 0.01, 200, slice(32, 80))
    assert brightest(made.search(dm_range=(0, 150)))["snr"] > 0.85 * 200 * np.sqrt(48 / 128)
