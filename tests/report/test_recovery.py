import re

import numpy as np

from sps.report.sheets.completeness import fit_recovery


def test_the_errors_on_the_snr_of_half_recovery_hold_the_truth():
    rng = np.random.default_rng(0)
    misses = []
    for _ in range(12):
        snr = np.exp(rng.uniform(np.log(6), np.log(40), 150))
        low, median, high = fit_recovery(snr, 0.8 * snr + rng.normal(size=150) > 10).snr_at(0.5)
        assert high - low < 1.5
        misses.append(abs(median - 12.5) / ((high - low) / 2))
    assert np.sum(np.array(misses) < 2) >= 10


def test_no_snr_is_claimed_beyond_the_bursts():
    snr = np.geomspace(10, 100, 200)
    assert "not reached" in fit_recovery(snr, (snr > 15) & (np.arange(200) % 4 > 0)).describe(0.9)
    assert "at the lowest S/N" in fit_recovery(snr, snr > 0).describe(0.5)
    assert fit_recovery(np.full(9, 12.0), np.ones(9, bool)) is None


def test_a_few_bursts_give_no_figure_outside_the_range_that_was_injected():
    curves = fit_recovery(np.array([20.0, 23, 26, 30]), np.ones(4, bool))
    for share in (0.5, 0.9):
        assert all(20 <= float(snr) <= 30 for snr in re.findall(r"\d+\.\d", curves.describe(share)))
