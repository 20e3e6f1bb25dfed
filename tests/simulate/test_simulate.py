"""The simulator's physics and labels, against theory, brute force and what was injected."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest

from sps._core import _simulate
from sps.base import lotaas
from sps.errors import SpsError
from sps.physics import Band
from sps.simulate import LOTAAS, Instrument, Trait, random_instrument, simulate_cutout, tiles
from sps.simulate.interference import KINDS, Interference, make_interference
from sps.simulate.observe import TWO_BIT_EFFICIENCY, observe, record, search_recording
from sps.simulate.scene import N_SLICES, Scene
from sps.simulate.signals import PLAIN, make_pulse
from sps.simulate.truth import label

pytestmark = pytest.mark.slow

L_BAND = Instrument.from_trials(Band(1200, 1500), np.arange(0, 200, 2.0), 1e-3, n_channels=256, rejects_blocks=False)


def scene_of(instrument=L_BAND, duration=8.0):
    return Scene(instrument, duration, np.ones(N_SLICES))


def search(scene, rng, pulses=(), interference=(), scatter=0.024):
    signal = np.concatenate([tiles.NO_TILES, *(each.tiles for each in [*pulses, *interference])])
    return label(scene, observe(scene, signal, rng, scatter), pulses, interference)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def on_nine_seeds_in_ten(test):
    """Run a test with ten independent generators, and allow one of them to fail it."""

    @functools.wraps(test)
    def repeated(rng, **parameters):
        failures = []
        for child in rng.spawn(10):
            try:
                test(child, **parameters)
            except AssertionError as failure:
                failures.append(str(failure).split("\n")[0])
        assert len(failures) <= 1, failures

    return repeated


def test_tiles_are_dedispersed_as_a_cloud_of_points_in_them_is(rng):
    signal = rng.random((12, 6)) * [0.01, 0.01, 1, 1, 0.1, 1] - [0, 0, 0.1, 0.1, 0, 0.3]
    across, along = (grid.ravel() for grid in np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2))
    expected = np.zeros(70)
    for lag_top, lag_bottom, top, bottom, duration, fluence in signal:
        times = (top - 9 * lag_top) * (1 - across) + (bottom - 9 * lag_bottom) * across + duration * along
        expected += np.histogram(times, 70, (0, 0.7))[0] * fluence / len(times) / math.sqrt(0.01)
    np.testing.assert_allclose(tiles.dedispersed(signal, 9, 0, 0.01, 70), expected, atol=0.01)
    snrs = np.empty(14)
    _simulate.respond(signal, np.full(14, 9.0), 0.05 * np.arange(14), np.full(14, 0.05), snrs)
    np.testing.assert_allclose(snrs, expected.reshape(14, 5).sum(axis=1) / math.sqrt(5), atol=0.01)


@pytest.mark.parametrize("length", [7, 5000])
def test_channels_are_shifted_round_and_summed(rng, length):
    data, shifts = rng.integers(-99, 99, (7, length), np.int16), rng.integers(-9000, 9000, (2, 7))
    series = np.empty((2, 4500), np.float32)
    _simulate.sum_channels(data, shifts, 0.5, series)
    expected = data[np.arange(7)[:, None], (shifts[:, :, None] + np.arange(4500)) % length].sum(axis=1) / 2
    np.testing.assert_array_equal(series, expected)


@pytest.mark.parametrize("dm_error", [0.1, 0.3, 1.0])
def test_a_peak_falls_with_dm_error_as_cordes_and_mclaughlin_say(dm_error):
    scene = scene_of(LOTAAS)
    pulse = tiles.peaks(scene.lags, 1 + 10 * scene.lags, np.ones(N_SLICES), 0.02)
    true, smeared = (tiles.dedispersed(pulse, dm, 0, 1e-3, 2000).max() for dm in (10, 10 + dm_error))
    z = 6.91e-3 * dm_error * 31.63 / (20 * 0.13525**3)
    # The formula is for a narrow band: in a wide one the top channels bunch up.
    assert smeared / true == pytest.approx(math.sqrt(math.pi) / 2 * math.erf(z) / z, rel=0.25 if z > 2 else 0.06)


def test_noise_gives_the_event_rate_of_a_real_search(rng):
    instrument = Instrument.from_trials(Band(1200, 1500), np.arange(100) * 200.0, 1e-3, max_width=0.15)
    events = search(scene_of(instrument, 400), rng).events
    assert 1.0 < len(events) / 40 < 2.2  # a million bins


def test_noise_carries_over_to_near_trials_and_across_a_step_in_downsampling(rng):
    def shared_events(dm, sample_time):
        plan = Instrument.from_trials(Band(1200, 1500), [0, dm], [1e-3, sample_time], 0.03, threshold=3.5)
        events = search(scene_of(plan, 400), rng).events
        wide, other = events[(events["dm"] == 0) & (events["width"] > 0.008)], events[events["dm"] > 0]
        return (np.abs(wide["time"][:, None] - other["time"]).min(axis=1) < 0.01).mean()

    assert shared_events(1, 1e-3) > 0.6
    assert shared_events(1, 2e-3) > 0.4
    assert shared_events(1000, 1e-3) < 0.1


@pytest.mark.parametrize("traits", [PLAIN, *list(Trait)[:6]])
@on_nine_seeds_in_ten
def test_a_pulse_is_found_where_and_as_bright_as_injected(rng, traits):
    cutout = search(scene_of(), rng, [make_pulse(scene_of(), rng, 4.5, 100, 0.008, 25, traits)])
    (truth,) = cutout.truth
    best = cutout.events[truth["best_event"]]
    assert truth["genuine"]
    assert best["snr"] == cutout.events["snr"].max() == pytest.approx(25, rel=0.25)
    assert abs(best["dm"] - 100) * cutout.band.sweep < 2 * truth["width"]
    assert abs(best["time"] - 4.5) < 2 * truth["width"]
    assert truth["n_events"] > 0.9 * len(cutout.events)


@on_nine_seeds_in_ten
def test_events_come_earlier_at_too_high_a_dm(rng):
    events = search(scene_of(), rng, [make_pulse(scene_of(), rng, 4.5, 100, 0.004, 30, PLAIN)]).events
    events = events[events["snr"] > 10]
    assert np.polyfit(events["dm"], events["time"], 1)[0] == pytest.approx(-L_BAND.band.sweep / 2, rel=0.3)


@on_nine_seeds_in_ten
def test_a_search_of_recorded_channels_sees_the_same_pulse(rng):
    scene = scene_of()
    pulse = make_pulse(scene, rng, 4.5, 100, 0.012, 22, Trait.SCATTERED)
    quick = search(scene, rng, [pulse]).truth[0]
    recorded = search_recording(scene, record(scene, pulse.tiles, rng))
    slow = label(scene, recorded, [pulse], []).truth[0]
    assert slow["found_snr"] == pytest.approx(TWO_BIT_EFFICIENCY * quick["found_snr"], abs=3.5)
    assert slow["n_events"] == pytest.approx(quick["n_events"], rel=0.3)


@on_nine_seeds_in_ten
def test_block_rejection_hollows_a_bright_wide_pulse(rng):
    scene = scene_of(replace(L_BAND, rejects_blocks=True, widest=np.full(100, 150)))
    (truth,) = search(scene, rng, [make_pulse(scene, rng, 4.5, 100, 0.1, 40, PLAIN)]).truth
    assert truth["traits"] & Trait.HOLLOWED
    assert truth["found_snr"] < 10


@on_nine_seeds_in_ten
def test_a_pulse_under_stronger_interference_is_not_genuine(rng):
    pulse = make_pulse(scene_of(), rng, 4.5, 100, 0.005, 7, PLAIN)
    blip = Interference(tiles.boxes(0, 0, 4.497, 4.497, 0.006, 30 * math.sqrt(0.006)), "blip", 4.5)
    cutout = search(scene_of(), rng, [pulse], [blip])
    assert not cutout.truth["genuine"][0]
    assert cutout.truth["traits"][0] & Trait.CROSSED
    assert cutout.interference_of[cutout.truth["best_event"][0]] == 0


@pytest.mark.parametrize("kind", KINDS)
@on_nine_seeds_in_ten
def test_each_kind_of_interference_makes_events_that_are_no_pulse_s(rng, kind):
    scene = scene_of()
    cutout = search(scene, rng, [], [make_interference(scene, rng, time, kind, 30) for time in (1.3, 3.1, 4.8, 6.5)])
    assert len(cutout.events) > 30
    assert (cutout.pulse_of == -1).all()


def test_a_long_chirp_does_not_break_into_beads_like_pulses():
    scene = scene_of(LOTAAS.trials(8000, 8100), 60)
    for seed in range(20):
        chirp = make_interference(scene, np.random.default_rng(seed), 30, "chirp", 20).tiles
        spans = np.diff(chirp[:, tiles.LAGS])[:, 0]
        focus = np.diff(chirp[:, tiles.TIMES])[:, 0] / spans
        blur = np.abs(np.diff(focus)) * spans[1:]  # of each tile, at the DM that focuses its neighbour
        assert focus[0] < 0 or blur.max() < max(chirp[0, tiles.DURATION], scene.instrument.sample_times[0])


def test_cutouts_are_seeded_and_most_of_their_pulses_are_found():
    def cutouts():
        rng = np.random.default_rng(5)
        return [simulate_cutout(random_instrument(rng), rng) for _ in range(4)]

    first = cutouts()
    assert all(np.array_equal(a.events, b.events) for a, b in zip(first, cutouts(), strict=True))
    assert np.concatenate([cutout.truth["genuine"] for cutout in first]).mean() > 0.6


def test_random_instruments_span_the_bands(rng):
    bands = np.array([random_instrument(rng).band for _ in range(300)])
    fractions = np.diff(bands)[:, 0] / bands.mean(axis=1)
    assert 29.9 < bands.min() < 60
    assert 4000 < bands.max() < 8000.1
    assert fractions.min() < 0.06 < 1.2 < fractions.max()


def test_lotaas_has_the_survey_s_trials_and_boxcars():
    assert len(LOTAAS.dms) == 10_120
    assert sorted(set(zip(LOTAAS.downsampling, LOTAAS.widest, strict=True))) == [(1, 150), (2, 100), (4, 45)]


def test_a_user_s_trials_may_be_unordered_and_nowhere_at_full_resolution(rng):
    instrument = Instrument.from_trials(lotaas.BAND, [30.1, 30.0, 30.2, 30.1], [2e-3, 2e-3, 3e-3, 2e-3], 0.1)
    assert instrument.sample_time == pytest.approx(1e-3)
    assert (instrument.downsampling.tolist(), instrument.widest.tolist()) == ([2, 2, 3], [45, 45, 30])
    for _ in range(10):
        assert set(simulate_cutout(instrument, rng).events["dm"]) <= {30.0, 30.1, 30.2}


@pytest.mark.parametrize(
    ("band", "dms", "sample_time"),
    [((2, 1), [0, 1], 1), ((1, 2), [1], 1), ((1, 2), [0, np.nan], 1), ((1, 2), [-1, 1], 1), ((1, 2), [0, 1], 0)],
)
def test_an_impossible_search_is_refused(band, dms, sample_time):
    with pytest.raises(SpsError):
        Instrument.from_trials(Band(*band), dms, sample_time)
