"""Injected bursts, against a matched filter that is built here by brute force."""

import pickle

import numpy as np
import pytest

from sps.base.tables import table_of
from sps.errors import InputError, SpsError
from sps.simulate.bursts import BURST, Injection
from sps.simulate.population import Population, draw_bursts, place_bursts
from tests.spectra import Made, header_of, noise

SHAPE = {"n_channels": 32, "n_samples": 4096, "low": 400.0, "high": 600.0}


def burst_in(header, dm, width, scattering, lit=slice(None), snr=30.0):
    low, high = header.frequencies[lit][[-1, 0]]
    shape = {"dm": dm, "width": width, "scattering": scattering, "freq_low": low, "freq_high": high}
    return table_of(BURST, 1, time=1.0003, snr=snr, seen_width=width, band_share=1, **shape)


def template(header, burst, rng):
    """Count photons: each has its own frequency within its channel, its own place in the pulse, and its own detour."""
    counts = np.zeros((header.n_samples, header.n_channels))
    for channel, centre in enumerate(header.frequencies):
        if burst["freq_low"] <= centre <= burst["freq_high"]:
            frequency = centre + header.channel_width * rng.uniform(-0.5, 0.5, 30_000)
            times = burst["time"] + burst["dm"] / 2.41e-4 * (frequency**-2 - 600.0**-2)
            times += rng.normal(0, burst["width"] / 2.3548, len(times))
            times += rng.exponential(1, len(times)) * burst["scattering"] * (frequency / 500) ** -4
            counts[:, channel] = np.bincount((times / header.sample_time).astype(int), minlength=header.n_samples)
    return counts / np.sqrt(np.square(counts).sum())


@pytest.mark.parametrize(
    ("dm", "width", "scattering", "lit"),
    [(0.5, 2e-4, 0, slice(None)), (50, 1e-3, 0, slice(None)), (10, 5e-3, 0.02, slice(8, 20)), (5, 0.3, 0, slice(None))],
)
def test_a_matched_filter_finds_the_stated_snr(dm, width, scattering, lit):
    made = noise(1, **SHAPE)
    sigmas = np.geomspace(0.1, 50, 32, dtype=np.float32)
    made.values[:] = made.values * sigmas + 100
    bursts = burst_in(made.header, dm, width, scattering, lit)
    signal = np.zeros_like(made.values)
    Injection(made, bursts)(0, signal)
    signal /= sigmas
    assert np.sqrt(np.square(signal).sum()) == pytest.approx(30, rel=0.015)
    assert (signal * template(made.header, bursts[0], np.random.default_rng(0))).sum() == pytest.approx(30, rel=0.015)


def test_the_noise_is_measured_in_two_bits_among_dead_channels_and_interference():
    made = noise(2, **SHAPE)
    made.values[:] = np.digitize(made.values, [-1, 0, 1])
    sigma = made.values.std()
    made.values[:, :4], made.values[:, 4:8] = 0, np.nan
    made.values[1000:1010] += 50
    signal = np.zeros_like(made.values)
    Injection(made, burst_in(made.header, 5, 0.01, 0))(0, signal)
    assert not signal[:, :4].any()
    assert np.sqrt(np.square(signal).sum()) / sigma == pytest.approx(30, rel=0.02)


def test_any_span_gets_the_same_signal_in_any_process():
    made = noise(3, **SHAPE)
    injection = Injection(made, burst_in(made.header, 30, 0.004, 0.003))
    whole, pieces = np.zeros((2, 4096 + 50, 32), np.float32)
    injection(-50, whole)
    injection = pickle.loads(pickle.dumps(injection))
    for first in range(0, len(pieces), 37):
        injection(first - 50, pieces[first : first + 37])
    assert whole.any()
    np.testing.assert_allclose(pieces, whole, atol=1e-6)


def test_bursts_lie_within_the_data_and_never_cross():
    header = header_of(n_samples=20_000)
    rng = np.random.default_rng(4)
    rounds = place_bursts(header, draw_bursts(header, (0, 3000), Population(200), rng), rng)
    assert sum(map(len, rounds)) == 200
    for bursts in rounds:
        bottom = bursts["time"] + bursts["dm"] * header.band.sweep
        gaps = 10 * (bursts["seen_width"][1:] + bursts["seen_width"][:-1])
        assert 0 < bursts["time"].min() < bottom.max() < header.duration
        assert np.all((np.diff(bursts["time"]) > gaps) & (np.diff(bottom) > gaps))


def test_a_burst_that_the_data_cannot_hold_is_refused():
    header, rng = header_of(), np.random.default_rng(0)
    with pytest.raises(InputError, match=r"made\.fil.*lower --dm"):
        place_bursts(header, draw_bursts(header, (0, 100), Population(dm=(1e5, 1e5)), rng), rng)


@pytest.mark.parametrize("given", [{"snr": (9, 8)}, {"width": (0, 1)}, {"band_share": (1, 2)}, {"dm": (np.nan, 1)}])
def test_an_impossible_range_is_refused(given):
    with pytest.raises(SpsError, match=f"--{next(iter(given)).replace('_', '-')} takes"):
        Population(**given)


def test_data_without_noise_get_no_signal():
    made = Made(header_of(**SHAPE), np.zeros((4096, 32), np.float32))
    Injection(made, burst_in(made.header, 5, 0.01, 0))(0, made.values)
    assert not made.values.any()
