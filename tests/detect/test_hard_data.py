"""Interference that lies across a burst's track must neither hide it nor make events of its own."""

import numpy as np
import pytest

from sps.detect.plan import make_plan
from sps.detect.tree import COUNTS
from tests.spectra import brightest, cleaned_rows, noise

pytestmark = pytest.mark.slow


def overload(values):
    values[1952:2152] -= 0.7
    values[1952:2152, 40:70] = 15


def dip(values):
    values[1852:2252, 16:64] -= 0.8


def partial_spark(values):
    values[2052:2072, 64:112] += 8


def lasting_patch(values):
    values[1552:2652, 60:66] += 3


@pytest.mark.parametrize("spoil", [overload, dip, partial_spark, lasting_patch])
def test_a_burst_outshines_the_interference_on_its_track(spoil):
    def is_clean(seed):
        made = noise(seed, n_samples=4096, low=400.0, high=500.0).add_burst(1.552, 130, 0.008, 25)
        spoil(made.values)
        findings = made.search(dm_range=(0, 150))
        best = brightest(findings)
        is_found = abs(best["dm"] - 130) <= 2 and best["snr"] > 25 / 2  # up to a third of its track is masked
        return is_found and not np.any(findings.events["snr"][findings.events["dm"] < 100] > 8)

    assert sum(map(is_clean, range(12))) >= 11


def test_a_bright_burst_in_part_of_the_band_is_no_spark():
    def snr_found(seed):
        made = noise(seed, n_samples=4096).add_burst(2.0, 60, 0.01, 200, slice(32, 80))
        return brightest(made.search(dm_range=(0, 150)))["snr"]

    assert sum(snr_found(seed) > 0.85 * 200 * np.sqrt(48 / 128) for seed in range(12)) >= 11


def test_a_burst_that_crosses_a_bright_spark_is_found_and_mostly_not_blanked_as_its_tail():
    """For a third of all seeds, up to 170 samples are blanked. The burst then keeps about half its S/N."""
    outcomes = []
    for seed in range(20):
        made = noise(seed, n_samples=4096).add_burst(1.952, 200, 0.002, 200)
        made.values[2042:2058] += 4
        findings = made.search()
        n_blanked = np.average(findings.masked.mean(axis=1), weights=np.diff(findings.edges)) * 4096
        outcomes.append((*brightest(findings)[["dm", "snr"]].tolist(), n_blanked))
    dm, snr, n_blanked = np.transpose(outcomes)
    assert np.sum((abs(dm - 200) < 7) & (snr > 200 / 4)) >= 19  # the trials are 5.7 apart
    assert np.sum((abs(dm - 200) < 3) & (n_blanked >= 16) & (n_blanked <= 3 * 16 + 1)) >= 9


@pytest.mark.parametrize(("crest", "least_unharmed"), [(0.5, 8), (8.0, 11), (15.5, 8)])
def test_the_crest_of_a_slow_swell_makes_no_event_and_costs_a_burst_little(crest, least_unharmed):
    """Near an end of the data, one burst in seven or so loses 10% to 20% of its S/N."""
    kept, n_false = [], 0
    for seed in range(12):
        made = noise(seed).add_burst(crest, 150, 0.02, 40)
        made.values += 1.5 * np.exp(-(abs(np.arange(16384)[:, None] / 1000 - crest) ** 2) / 8)
        events = made.search(widest=1.0).events
        kept.append(events["snr"][events["width"] < 0.05].max() / (0.94 * 40))
        n_false += np.any(events["snr"][abs(events["time"] - crest) > 0.6] > 7)
    assert np.sum(abs(np.array(kept) - 1) <= 0.1) >= least_unharmed
    assert np.sum(np.array(kept) > 0.75) >= 11
    assert n_false <= 1


def test_red_noise_in_one_part_of_the_band_is_taken_off_there():
    for seed in range(4):
        made = noise(seed, n_samples=8192)
        steps = np.random.default_rng(seed).standard_normal(8192 + 511)
        made.values[:, 104:] += 0.5 * np.convolve(steps, np.hanning(512) / 192**0.5, "valid")[:, None]
        rows = cleaned_rows(made, make_plan(made.header, (0, 300))) / COUNTS
        wide_sums = rows[104:].reshape(24, -1, 256).sum(axis=(0, 2)) / np.sqrt(24 * 256)
        assert wide_sums.std() < 4  # of 30 before cleaning


@pytest.mark.parametrize(("width", "snr", "least"), [(0.01, 20, 10), (0.01, 100, 30), (0.04, 100, 10)])
def test_a_bright_pulsar_is_not_taken_for_the_noise(width, snr, least):
    made = noise(0, n_channels=64, n_samples=32768, low=400.0, high=500.0)
    times = np.arange(-0.8, 33, 0.2)
    for time in times:
        made.add_burst(time, 100, width, snr)
    events = made.search(dm_range=(0, 130), widest=1.0).events
    events = events[abs(events["dm"] - 100) < 10]
    assert np.median([events["snr"][abs(events["time"] - time) < width].max(initial=0) for time in times]) > least
