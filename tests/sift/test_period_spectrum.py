import numpy as np
import pytest

from sps.sift.periods.trials import _spectrum


@pytest.mark.parametrize(("n_pulses", "size"), [(30, 5000), (300, 7), (300, 250_001), (5000, 40_000)])
def test_the_spectrum_is_the_direct_sum_to_a_twentieth_of_its_noise(n_pulses, size):
    rng = np.random.default_rng(n_pulses)
    times, weights, step = rng.uniform(-500, 500, n_pulses), rng.uniform(0.3, 1, n_pulses), 1 / 4000
    spectrum = _spectrum(times, weights, step, size)
    bins = np.append(rng.integers(0, size, 400), [0, size - 1])
    direct = np.exp(2j * np.pi * step * np.outer(bins, times)) @ weights
    assert len(spectrum) == size
    assert np.sqrt(np.mean(abs(spectrum[bins] - direct) ** 2) / (weights @ weights)) < 0.05
