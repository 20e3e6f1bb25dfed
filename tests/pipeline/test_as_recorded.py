"""With no option, a search finds what the data hold, however they were cut, sampled and dedispersed."""

import numpy as np
import pytest
from rawfiles import inject, noise, write_filterbank, write_psrfits

import sps
from sps.confirm.check import reopen_raw
from sps.notices import collecting

pytestmark = pytest.mark.slow

L_BAND = 1500.0 - 4 * np.arange(64)
SWEEP = (L_BAND[-1] ** -2 - L_BAND[0] ** -2) / 2.41e-4


def write(path, data, frequencies=L_BAND, sample_time=1e-3, **keys):
    step = float(frequencies[1] - frequencies[0])
    return write_filterbank(path, data, fch1=float(frequencies[0]), foff=step, tsamp=sample_time, **keys)


def search(path, out=None, **options):
    with collecting():
        return sps.search(path, out, jobs=1, plots=False, **options)


def assert_found(result, dm, within, snr):
    (candidate,) = result.candidates
    assert candidate["dm"] == pytest.approx(dm, abs=within)
    assert candidate["peak_snr"] > snr
    assert (candidate["raw_check"], candidate["dm_flag"]) == ("seen", "")


def burst(seconds=4.0, time=1.5, dm=300, snr=30, seed=0):
    return inject(noise(seconds, L_BAND, seed=seed), time, dm, 0.004, snr, L_BAND)


@pytest.mark.parametrize(
    ("time", "seconds", "snr"),
    [(0.05, 0.55, 30), (0.05, 0.35, 20), (-0.15, 2.0, 20)],
    ids=["a whole sweep and little else", "it runs off the end", "it began before the data"],
)
def test_a_burst_is_found_in_the_channels_that_hold_it(tmp_path, time, seconds, snr):
    """Part of a sweep gives a looser DM, so each is held to its stated error. One in ten may lie beyond that."""
    n_right = 0
    for seed in range(12):
        search(write(tmp_path / f"{seed}.fil", burst(seconds, time, 560, 40, seed)), tmp_path / str(seed))
        result = sps.load(tmp_path / str(seed))
        assert_found(result, 560, 0.03 * 560, snr)
        (candidate,) = result.candidates
        is_on_time = result.pulses["raw_time"][0] == pytest.approx(time, abs=0.004)
        n_right += is_on_time and abs(candidate["dm"] - 560) <= 3 * candidate["dm_error"]
    assert n_right >= 9


def test_the_corners_of_short_data_add_no_false_candidates(tmp_path):
    paths = (write(tmp_path / "obs.fil", noise(0.4, L_BAND, seed=seed)) for seed in range(12))
    assert sum(len(search(path).candidates) for path in paths) == 0


def test_slow_images_are_searched_to_high_dm_and_for_wide_pulses(tmp_path):
    band = 200.0 - 1.28 * np.arange(24)
    data = inject(noise(1000, band, 0.5), 400, 600, 6.0, 30, band, 0.5)
    result = search(write(tmp_path / "obs.fil", data, band, 0.5))
    assert_found(result, 600, 60, 24)
    assert result.candidates["width"][0] == pytest.approx(6, rel=0.35)


def test_a_low_band_reaches_the_nearest_pulsars(tmp_path):
    band = 82.0 - 0.2 * np.arange(64)
    data = inject(noise(40, band, 0.005), 9, 26.8, 0.1, 30, band, 0.005)
    assert_found(search(write(tmp_path / "obs.fil", data, band, 0.005)), 26.8, 0.3, 24)


@pytest.mark.parametrize("told_by", ["header", "option"])
def test_a_coherently_dedispersed_burst_keeps_its_snr(tmp_path, told_by):
    data = inject(noise(0.8192, L_BAND, 5e-5), 0.2, 400, 1e-4, 25, L_BAND, 5e-5)
    if told_by == "header":
        one_row = np.rint(100 + 10 * data)[None, :, None]
        result = search(write_psrfits(tmp_path / "obs.fits", one_row, TBIN=5e-5, primary={"CHAN_DM": 400.0}))
    else:
        result = search(write(tmp_path / "obs.fil", data, sample_time=5e-5), coherent_dm=400)
    assert_found(result, 400, 0.2, 19)


@pytest.mark.parametrize(("seconds", "dm"), [(3.0, 350), (0.3, 280)])
def test_channels_that_were_aligned_give_the_true_dm(tmp_path, seconds, dm):
    path = write(tmp_path / "obs.fil", burst(seconds, seconds / 2, dm - 280), refdm=280.0)
    result = search(path)
    assert_found(result, dm, 5, 24)
    assert result.pulses["raw_time"][0] == pytest.approx(seconds / 2, abs=0.003)
    (warning,) = result.warnings
    assert "refdm, 280" in warning
    assert result.read_beam("obs").channels["masked"].mean() < 0.1


def test_the_user_overrules_a_refdm_that_was_never_applied(tmp_path):
    result = search(write(tmp_path / "obs.fil", burst(), refdm=280.0), reference_dm=0)
    assert_found(result, 300, 5, 24)
    assert not result.warnings


def test_a_reversed_band_is_found_and_stays_reversed_for_the_exports(tmp_path):
    search(write(tmp_path / "obs.fil", burst()[:, ::-1]), tmp_path / "out")
    result = sps.load(tmp_path / "out")
    assert_found(result, 300, 5, 24)
    (warning,) = result.warnings
    assert "opposite order" in warning
    assert reopen_raw(result, result.candidates)["obs"].is_flipped


def test_a_header_in_which_a_pulse_was_found_is_never_overruled(tmp_path):
    rising = inject(np.zeros((4000, 64), np.float32), 3.0, 400, 0.004, 200, L_BAND)[:, ::-1]
    result = search(write(tmp_path / "obs.fil", burst(snr=15) + rising))
    assert result.candidates["dm"][result.candidates["raw_check"] == "seen"][0] == pytest.approx(300, abs=6)
    assert any("sweeps up the band" in warning for warning in result.warnings)
    assert not any("opposite order" in warning for warning in result.warnings)


def test_a_radar_that_sweeps_upward_does_not_reverse_the_band(tmp_path):
    data = noise(4, L_BAND)
    for channel in range(64):
        data[2000 - 5 * channel : 2004 - 5 * channel, channel] += 4
    result = search(write(tmp_path / "obs.fil", data))
    assert not any("order" in warning for warning in result.warnings)


@pytest.mark.parametrize("level", [1e-30, 1e20, 1e37])
def test_floats_of_any_size_are_searched_and_checked(tmp_path, level):
    assert_found(search(write(tmp_path / "obs.fil", level * (1 + burst().astype(float) / 30))), 300, 5, 24)


@pytest.mark.parametrize("live", [slice(None, None, 8), slice(20, 32)], ids=["scattered", "adjacent"])
@pytest.mark.parametrize("dead", [0.0, np.nan])
def test_a_burst_in_a_band_that_is_mostly_dead_is_seen(tmp_path, live, dead):
    data = np.full((4000, 64), dead, np.float32)
    data[:, live] = burst(snr=70)[:, live]
    result = search(write(tmp_path / "obs.fil", data))
    assert_found(result, 300, 15, 18)
    assert result.pulses["raw_snr"][0] > 18


def test_bursts_beyond_the_last_trial_are_followed_to_their_own_dm(tmp_path):
    n_found = 0
    for dm in range(330, 450, 15):
        result = search(write(tmp_path / "obs.fil", burst(2, 0.7, dm, 20 + dm / 5)), dm_range=(0, 300))
        assert result.candidates["dm"] == pytest.approx(dm, abs=3)
        n_found += len(result.candidates) == 1
    assert n_found >= 6
