import numpy as np
import pytest
from photons import DM, FREQS, SAMPLE_TIME, add, fitted, noise, pulls, tracks

from sps.bursts.neighbours import clusters_of
from sps.errors import SpsWarning


def rows_of(signal, count, pulses=None, **header):
    """Fit one signal in many noises. Each must give one burst."""
    bursts = [fitted(signal + noise(seed), pulses, **header) for seed in range(count)]
    assert [len(each) for each in bursts] == [1] * count
    return [each[0].row for each in bursts]


def column(rows, name):
    return np.array([row[name] for row in rows])


@pytest.fixture
def signal():
    return np.zeros_like(noise(0))


@pytest.mark.slow
def test_the_errors_of_a_scattered_burst_are_neither_too_small_nor_inflated(signal):
    fluence = add(signal, snr=50, tail=0.004, peak=1400, bandwidth=200)
    rows = rows_of(signal, 40)
    truth = {"time": 0.4, "dm": DM, "width": 0.003, "scattering": 0.004, "freq_peak": 1400, "bandwidth": 200}
    off = pulls(rows, fluence=fluence, **truth)
    assert (abs(off.std(axis=1) - 1) < 0.35).all()
    assert (abs(off.mean(axis=1)) < 0.5).all()
    assert column(rows, "snr").mean() == pytest.approx(50, abs=1)
    assert np.mean((column(rows, "n_components") == 1) & (column(rows, "flag") == "")) >= 0.95


@pytest.mark.slow
def test_a_tail_that_is_too_slight_to_see_is_within_the_errors_and_the_limit(signal):
    add(signal, snr=30, width=0.005, tail=0.001)
    rows = rows_of(signal, 20)
    limits = column(rows, "scattering_limit")[column(rows, "scattering") == 0]
    assert len(limits) >= 15
    assert np.mean(limits > 0.001) >= 0.9
    assert np.median(limits) < 0.003
    assert np.mean(abs(pulls(rows, time=0.4, dm=DM, width=0.005, scattering=0.001)) < 3) >= 0.95


def test_peak_flux_is_that_of_the_mean_over_the_band(signal):
    fluence = add(signal, width=0.008)
    off = pulls(rows_of(signal, 10), peak_flux=fluence / (1.0645 * np.hypot(8, 1.4)))
    assert np.sqrt(np.mean(off**2)) < 1.6


def test_an_unresolved_burst_has_a_width_that_is_consistent_with_none(signal):
    add(signal, snr=60, width=1e-5)
    rows = rows_of(signal, 10, tracks([0.4], width=0.002))
    assert np.mean(abs(pulls(rows, width=0, dm=DM)) < 3) >= 0.9
    assert np.median(column(rows, "width_error")) < SAMPLE_TIME


def test_coherent_dedispersion_leaves_no_smearing_to_take_off(signal):
    add(signal, width=0.002, smear_dm=0)
    assert np.mean(abs(pulls(rows_of(signal, 8, coherent_dm=DM), width=0.002)) < 3) >= 0.85


@pytest.mark.parametrize(
    "pulses",
    [tracks([0.394], DM + 15, 0.014), tracks([0.394, 0.4, 0.406], candidate=[1, 2, 1]), tracks([0.406])],
    ids=["as one at a higher DM", "as three", "only the last"],
)
def test_drifting_components_are_one_burst_however_the_search_saw_them(signal, pulses):
    fluence = sum(add(signal, 0.4 + 0.006 * step, 30, peak=1340 - 60 * step, bandwidth=110) for step in (-1, 0, 1))
    rows = rows_of(signal, 4, pulses)
    assert (column(rows, "n_components") == 3).all()
    assert np.mean(abs(pulls(rows, time=0.4, dm=DM, drift=-10_000, fluence=fluence, width=0.003)) < 3) >= 0.9


@pytest.mark.parametrize("gains", [np.random.default_rng(0).exponential(size=64), np.arange(64) % 40 // 4 == 2])
def test_scintillation_makes_no_components(signal, gains):
    fluence = add(signal, snr=60, bandwidth=1e4, gains=gains)
    rows = rows_of(signal, 10)
    assert np.mean((column(rows, "n_components") == 1) & (column(rows, "flag") == "")) >= 0.9
    assert np.mean(abs(pulls(rows, dm=DM, width=0.003, fluence=fluence)) < 3) >= 0.9


@pytest.mark.parametrize("trouble", ["impulse", "flare", "swell", "dead channels"])
def test_interference_spoils_no_fit(signal, trouble):
    fluence = add(signal)
    if trouble == "impulse":
        signal[880:882, 20:50] += 3
    elif trouble == "flare":
        signal[835:843, 30] += 5
    elif trouble == "swell":
        signal += 0.6 * np.cos((np.arange(len(signal))[:, None] - 880) / 100)
    else:
        signal[:, 20:30] = np.nan
    rows = rows_of(signal, 8)
    assert np.mean(column(rows, "n_components") == 1) >= 0.85
    assert np.mean(abs(pulls(rows, dm=DM, width=0.003, scattering=0, fluence=fluence)) < 3) >= 0.9


@pytest.mark.parametrize(("time", "dm"), [(0.425, DM), (0.3, 3 * DM)], ids=["behind it", "across it"])
def test_a_brighter_pulse_nearby_is_another_burst(signal, time, dm):
    fluence = add(signal, snr=25)
    add(signal, time, 150, dm=dm)
    pulses = tracks([0.4, time], [DM, dm], snr=[25, 150], candidate=[1, 2])
    bursts = [[each.row for each in fitted(signal + noise(seed), pulses)] for seed in range(5)]
    assert all(column(rows, "n_components").tolist() == [1, 1] for rows in bursts)
    own = [row for rows in bursts for row in rows if row["pulse"] == 0]
    assert np.mean(abs(pulls(own, time=0.4, dm=DM, fluence=fluence)) < 3) >= 0.9


@pytest.mark.slow
def test_the_pulses_of_a_fast_pulsar_are_fitted_one_by_one(signal):
    times = 0.2 + 0.016 * np.arange(24)
    (fluence, *_) = [add(signal, time, 25) for time in times]
    rows = [burst.row for burst in fitted(signal + noise(0), tracks(times))]
    assert column(rows, "time") == pytest.approx(times, abs=0.002)
    assert np.mean(abs(pulls(rows, dm=DM, width=0.003, fluence=fluence)) < 3) >= 0.9


def test_thousands_of_close_pulses_fall_into_small_clusters():
    clusters = clusters_of(tracks(0.01 * np.arange(3000)))
    assert max(map(len, clusters)) <= 8
    assert np.concatenate(clusters).tolist() == list(range(3000))


@pytest.mark.slow
def test_a_clipped_burst_is_flagged(signal):
    add(signal, snr=150)
    assert all("saturated" in fitted(np.minimum(signal + noise(seed), 7))[0].row["flag"] for seed in range(4))


@pytest.mark.parametrize("n_levels", [2, 4, 256])
def test_few_bits_alone_are_not_saturation(signal, n_levels):
    add(signal, snr=12, width=0.012, bandwidth=1e4)
    step = 1 if n_levels < 256 else 0.1
    digitised = [np.clip(np.floor((signal + noise(seed)) / step) + n_levels / 2, 0, n_levels - 1) for seed in range(6)]
    assert sum("saturated" in fitted(data, tracks([0.4], width=0.012))[0].row["flag"] for data in digitised) <= 1


def test_a_burst_that_the_model_cannot_follow_is_flagged(signal):
    for part, lag in ((slice(0, None, 2), -0.002), (slice(1, None, 2), 0.002)):
        gains = np.zeros(len(FREQS))
        gains[part] = 1
        add(signal, 0.4 + lag, 50, width=0.001, gains=gains)
    assert all("poor residual" in fitted(signal + noise(seed))[0].row["flag"] for seed in range(2))


def test_a_burst_of_many_components_is_flagged(signal):
    for number in range(5):
        add(signal, 0.4 + 0.004 * number, 60, width=0.002)
    (burst,) = fitted(signal + noise(0), tracks([0.408], width=0.02))
    assert burst.row["flag"] == "many components"


def test_noise_alone_is_never_a_sound_fit():
    flags = [fitted(noise(seed))[0].row["flag"] for seed in range(20)]
    assert set(flags) <= {"failed", "faint"}


def test_a_fit_that_fails_keeps_the_values_of_the_search_and_costs_only_itself(signal, monkeypatch):
    add(signal)
    data = signal + noise(0)
    data[1300:] = np.nan
    good, masked = (burst.row for burst in fitted(data, tracks([0.4, 0.8])))
    assert (good["flag"], masked["flag"], masked["dm"], masked["time"]) == ("", "failed", DM, 0.8)
    assert "dm_error" not in masked

    monkeypatch.setattr("sps.bursts.fitting.measure", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.warns(SpsWarning, match="pulse 0 could not be fitted"):
        assert fitted(data)[0].row["flag"] == "failed"
