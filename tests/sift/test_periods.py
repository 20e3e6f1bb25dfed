import csv

import numpy as np
import pytest
from astropy import units
from astropy.table import Column
from hypothesis import given, settings
from hypothesis import strategies as st

from sps.sift.periods import find_period, match_phase

pytestmark = pytest.mark.slow


def pulsar(rng, period, pulses=10, background=0, span=600.0, jitter=0.005):
    """Arrival times, those of background pulses last."""
    turns = rng.choice(int(span / period), pulses, replace=False) + rng.random()
    return np.r_[turns * period + rng.normal(0, jitter, pulses), rng.uniform(0, span, background)]


def test_ten_pulses_and_two_background_pulses_in_an_hour_give_the_period_and_an_honest_error():
    rng = np.random.default_rng(0)
    periods = rng.uniform(0.4, 6, 100)
    fits = [find_period(pulsar(rng, period, background=2, span=3600)) for period in periods]
    fitted, errors, faps = np.array([(fit.period, fit.error, fit.fap) for fit in fits]).T
    right = abs(fitted / periods - 1) < 1e-5
    assert right.sum() >= 97
    assert np.mean(faps[right] < 0.01) >= 0.97
    sigmas = (abs(fitted - periods) / errors)[right]
    assert 0.58 < np.mean(sigmas < 1) < 0.78
    assert np.mean(sigmas < 2) > 0.9


@pytest.mark.parametrize("count", [5, 12, 100])
def test_random_times_seldom_have_a_significant_period(count):
    rng = np.random.default_rng(count)
    fits = [find_period(rng.uniform(0, 60, count)) for _ in range(100 if count < 100 else 40)]
    assert np.mean([fit is not None and fit.fap < 0.01 for fit in fits]) <= 0.01


def test_six_days_of_three_pulses_give_the_period_with_a_phase_for_each_day():
    rng = np.random.default_rng(11)
    day, sigmas = np.repeat(np.arange(6), 3), []
    for period in rng.uniform(0.4, 6, 40):
        times = np.concatenate([pulsar(rng, period, 3) for _ in range(6)]) + 86400 * day
        fit = find_period(times, groups=day)
        sigmas.append(abs(fit.period - period) / fit.error if fit.fap < 0.01 else np.inf)
    assert np.mean(np.array(sigmas) < 4) >= 0.95
    assert 0.5 < np.mean(np.array(sigmas) < 1) < 0.85


@pytest.mark.parametrize("offsets", [None, [0, 0.11, 0.33]], ids=["random", "one profile"])
def test_days_of_times_with_no_period_give_none(offsets):
    rng = np.random.default_rng(12)
    for _ in range(40):
        times = rng.uniform(0, 100, (6, 1)) + offsets if offsets else rng.uniform(0, 100, (6, 3))
        fit = find_period(times.ravel() + rng.normal(0, 0.002, 18), groups=np.repeat(np.arange(6), 3))
        assert fit is None or fit.fap > 0.01


def test_groups_may_be_named_and_interleaved_and_a_lone_time_counts_for_nothing():
    times = np.r_[1.7 * np.array([0, 3, 7, 20, 41]), 0.6 + 1.7 * np.array([1, 8, 33, 35]), 12.3]
    names = np.array(5 * ["high"] + 4 * ["low"] + ["alone"])
    order = np.argsort(times)
    fit = find_period(times[order], groups=names[order])
    assert fit.period == pytest.approx(1.7)
    assert (fit.inliers.tolist(), set(fit.epochs)) == ((order < 9).tolist(), {"high", "low"})
    assert fit.residuals(times, names) == pytest.approx([*9 * [0], np.nan], abs=1e-6, nan_ok=True)
    with pytest.raises(ValueError, match="groups"):
        fit.residuals(times)
    assert find_period(times, groups=np.arange(10)) is None
    assert find_period(times[:5], groups=names[:5]).fap == find_period(times[:5]).fap


def test_an_interpulse_does_not_halve_the_period_of_several_days():
    rng = np.random.default_rng(13)
    times = np.concatenate([pulsar(rng, 1.2, 30) + 0.6 * (np.arange(30) < 5) for _ in range(4)])
    assert find_period(times, groups=np.arange(120) // 30).period == pytest.approx(1.2, rel=1e-5)


@pytest.mark.parametrize("groups", [[1, 2], [1, 1, np.nan, 2], [1, 1, None, 2], np.ma.masked_equal([1, 1, 0, 2], 0)])
def test_bad_groups_are_named(groups):
    with pytest.raises(ValueError, match="group"):
        find_period([1, 2, 3, 4], groups=groups)


def test_bursts_of_interference_have_no_period():
    rng = np.random.default_rng(1)
    for _ in range(20):
        assert find_period((rng.uniform(0, 300, (5, 1)) + rng.uniform(0, 0.3, (5, 6))).ravel()).fap > 0.01


def test_background_pulses_are_told_from_the_pulsars_in_any_order():
    told = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        times = pulsar(rng, 1.7, pulses=14, background=4)
        order = rng.permutation(18)
        fit = find_period(times[order])
        assert fit.period == find_period(times).period
        assert np.median(abs(fit.residuals(times[:14]))) < 0.01
        told += fit.inliers.tolist() == (order < 14).tolist()
    assert told >= 16  # one of the four falls on phase by chance about one time in twelve


def test_a_background_pulse_just_before_each_of_several_pulses_does_not_halve_the_period():
    trains = [pulsar(np.random.default_rng(seed), 5.0, span=3600) for seed in range(20)]
    fits = [find_period(np.r_[times, times[:3] - [1.43, 1.91, 2.17]]) for times in trains]
    assert sum(fit.period == pytest.approx(5.0, rel=1e-5) for fit in fits) >= 18


def test_duplicates_add_neither_certainty_nor_precision():
    times = pulsar(np.random.default_rng(4), 2.3, pulses=7)
    once, thrice = find_period(times), find_period(np.r_[times, times, times + 1e-4])
    assert (thrice.period, thrice.error, thrice.fap) == pytest.approx((once.period, once.error, once.fap), rel=0.02)
    assert thrice.inliers.all()


def test_an_interpulse_does_not_halve_the_period():
    times = pulsar(np.random.default_rng(5), 1.2, pulses=100) + 0.6 * (np.arange(100) < 20)
    fit = find_period(times)
    assert fit.period == pytest.approx(1.2, rel=1e-5)
    assert not fit.inliers[:20].any()


@pytest.mark.parametrize("stated", [0.001, 0.02])
def test_the_scatter_is_measured_whatever_errors_are_stated(stated):
    fits = [find_period(pulsar(np.random.default_rng(seed), 3.1, pulses=40), stated) for seed in range(20)]
    assert sum(fit.period == pytest.approx(3.1, abs=3 * fit.error) for fit in fits) >= 19
    assert sum(fit.jitter == pytest.approx(0.005, rel=0.3) for fit in fits) >= 18


def test_a_pulse_on_every_turn_for_thousands_of_turns_gives_the_period():
    times = 0.253 * np.arange(6000) + np.random.default_rng(7).normal(0, 0.003, 6000)
    fit = find_period(times)
    assert fit.period == pytest.approx(0.253, abs=3 * fit.error)
    assert fit.inliers.mean() > 0.99


def test_times_may_be_counted_from_long_ago():
    times = pulsar(np.random.default_rng(8), 0.9)
    assert find_period(times + 5e9).period == pytest.approx(find_period(times).period, rel=1e-8)


def test_periods_under_20_ms_are_found_on_request():
    times = pulsar(np.random.default_rng(9), 0.0057, pulses=30, span=30, jitter=5e-5)
    assert find_period(times, 5e-5).period > 0.02
    assert find_period(times, 5e-5, min_period=0.002).period == pytest.approx(0.0057, rel=1e-6)


@pytest.mark.parametrize("times", [[], [1.0], [1, 2, 3], [5, 5, 5, 5, 5], [1, 1.001, 7, 7.001, 9]])
def test_too_few_distinct_pulses_give_none(times):
    assert find_period(times) is None


@pytest.mark.parametrize(
    ("times", "errors", "message"),
    [([1, 2, np.nan, 4], 0.1, "finite"), ([[1, 2], [3, 4]], 0.1, "flat"), ([1, 2], [1], "each"), ([1], 0, "positive")],
)
def test_bad_arguments_are_named(times, errors, message):
    with pytest.raises(ValueError, match=message):
        find_period(times, errors)


@settings(max_examples=60)
@given(
    st.lists(st.floats(-100, 100) | st.floats(-1e14, 1e14), min_size=4, max_size=20),
    st.floats(1e-12, 1e12),
    st.integers(1, 4),
)
def test_any_finite_times_give_none_or_a_sound_fit(times, error, n_groups):
    if fit := find_period(times, error, groups=np.arange(len(times)) % n_groups):
        assert fit.period > 0
        assert 0 < fit.error < np.inf
        assert 0 <= fit.fap <= 1
        assert fit.inliers.sum() >= 3


def test_random_times_are_on_phase_as_often_as_claimed():
    rng = np.random.default_rng(10)
    times = pulsar(rng, 0.8, pulses=60)
    fit = find_period(times[:12])
    assert match_phase(fit, times[12:]).on_phase.mean() > 0.95
    match = match_phase(fit, rng.uniform(-1000, 2000, 20_000))
    assert match.on_phase.mean() == pytest.approx(match.chance.mean(), rel=0.1)


def test_the_published_palfa_pulses_give_the_published_period_and_its_one_outlier(shared):
    with (shared / "real/palfa/truth.csv").open() as file:
        rows = list(csv.DictReader(file))
    half_sweep = (1214.29**-2 - 1536.57**-2) / 2.41e-4 / 2
    fit = find_period([float(row["peak_time"]) + half_sweep * float(row["peak_DM"]) for row in rows])
    assert fit.period == pytest.approx(1.83227, abs=2e-5)
    assert fit.inliers.tolist() == [row["in_period_solution"] == "1" for row in rows]


def test_astropy_units_are_honoured_and_masked_times_refused():
    times = 1.7 * np.array([0, 3, 7, 8, 20, 33, 41])
    for given_times in (1000 * times * units.ms, Column(times / 86400, unit="d")):
        fit = find_period(given_times, 5 * units.ms, min_period=50 * units.ms, max_period=1 * units.min)
        assert fit.period == pytest.approx(1.7)
        assert fit.residuals(given_times) == pytest.approx(0, abs=1e-6)
    with pytest.raises(ValueError, match="finite"):
        find_period(np.ma.masked_equal(times, 0))
