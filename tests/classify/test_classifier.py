import subprocess
import sys

import numpy as np
import pytest
from synthetic import BAND, DMS, carrier_blip, noise, pulse, scene

import sps
from sps._core import _neighbours
from sps.base.tables import EVENT, PULSE, table_of
from sps.classify.features import RADII, measure_shapes, shape_features
from sps.classify.neighbours import with_neighbours
from sps.group.pulse_table import Measured
from sps.physics import Band
from sps.simulate import Instrument
from sps.simulate.observe import observe
from sps.simulate.scene import N_SLICES, Scene
from sps.simulate.signals import PLAIN, make_pulse


def shapes_at(events, time, dm):
    """Of the brightest pulse, or of a peak put at that place."""
    settings = sps.Settings(band=BAND)
    aligned = sps.align_events(events, settings)
    pulses = sps.measure_pulses(aligned, sps.group_events(aligned, settings))
    return measure_shapes(
        aligned, Measured.of(pulses), np.array([np.hypot(pulses["time"] - time, pulses["dm"] - dm).argmin()])
    )


def only_beam(events, **options):
    return sps.search(events, **options).read_beam("events")


def test_rings_follow_the_smearing_of_a_broadband_pulse():
    shapes = shapes_at(pulse(100, 30, 100, 0.003), 100, 30)
    assert (shapes.rings["fill"] == 1).all()
    np.testing.assert_allclose(shapes.rings["distance"][0, :, 2:], [RADII[2:]] * 2, rtol=0.15)
    boxcar, smear = 2 ** shapes.rings["growth"], np.hypot(1, shapes.rings["distance"])
    expected = 100 * np.sqrt(boxcar) / np.maximum(smear, boxcar)
    np.testing.assert_allclose(shapes.rings["snr"], expected, rtol=0.08)
    np.testing.assert_allclose(shapes.rings["lag"], 0, atol=1e-6)
    assert not shapes.tracks["share"].any()
    (features,) = shape_features(shapes)
    for ring, radius in enumerate(RADII):
        excess = (shapes.rings["snr"] - expected)[0, :, ring].max()
        assert features[f"excess_{radius:g}"] == pytest.approx(excess, abs=1e-4)
        assert features[f"level_min_{radius:g}"] == pytest.approx(shapes.rings["snr"][0, :, ring].min() / 100, abs=1e-6)


def test_two_carriers_that_cross_are_found_to_add_up_to_their_peak():
    first, second = (
        carrier_blip(100 + 10 * Band(frequency, BAND.high).sweep, snr, frequency)
        for frequency, snr in ((145, 9), (124, 6.5))
    )
    first["snr"][1000] = 15.5
    tracks = shapes_at(np.concatenate([first, second]), 100, 10).tracks[0]
    assert tracks["share"].tolist() == pytest.approx([9, 6.5], abs=0.3)
    slopes = [0.5 - Band(frequency, BAND.high).sweep / BAND.sweep for frequency in (145, 124)]
    assert tracks["slope"].tolist() == pytest.approx(slopes, abs=0.04)


def test_the_ripples_of_a_carrier_under_the_threshold_line_up():
    ripples = carrier_blip(100, 5.6, 130)
    ripples = ripples[np.arange(len(ripples)) % 200 < 5]
    neighbours = shapes_at(ripples, ripples["time"][25], 10).neighbours[0]
    assert (neighbours["in_line"], neighbours["in_line_weaker_side"]) == (9, 4)


def test_the_best_line_through_a_peak_is_that_which_counting_on_every_slope_finds():
    rng, n_peaks = np.random.default_rng(0), 300
    peaks = table_of(EVENT, n_peaks, time=np.sort(rng.uniform(0, 100, n_peaks)), snr=6, width=1)
    peaks["dm"] = rng.uniform(0, 200, n_peaks)
    found = np.zeros(n_peaks, _neighbours.NEIGHBOURS)
    _neighbours.measure_neighbours(peaks, np.arange(n_peaks), 1.0, found)
    slopes = np.arange(-272, 273)[:, None] / 512
    for peak, neighbours in zip(peaks, found, strict=True):
        lag, smear = peaks["time"] - peak["time"], peaks["dm"] - peak["dm"]
        is_near = (abs(smear) > 3) & (abs(lag) <= abs(smear) / 2 + 3)
        lag, smear = lag[is_near], smear[is_near]
        on_line = abs(slopes - lag / smear) < 0.6 / abs(smear) + 0.5 / 512
        best = on_line.sum(axis=1).argmax()
        sides = [on_line[best, smear < 0].sum(), on_line[best, smear > 0].sum()]
        assert (neighbours["in_line"], neighbours["in_line_weaker_side"]) == (sum(sides), min(sides))
        assert neighbours["line_slope"] == slopes[best, 0]
        assert neighbours["by_chance"] == pytest.approx(on_line.sum() / len(slopes), abs=0.01)


def test_a_burst_at_dm_1500_scores_like_a_pulsar_at_dm_15():
    events, high_band = pulse(100, 15, 9, 0.005, dms=DMS[1000:2000]), Band(1200, 1500)
    # Twice as slow, and in another band: the same shape in natural units.
    far = events.copy()
    far["dm"] = 1500 + (events["dm"] - 15) * 2 * BAND.sweep / high_band.sweep
    far["time"], far["width"] = 2 * events["time"], 2 * events["width"]
    (near_score,), (far_score,) = (
        only_beam(events, band=BAND).pulses["score"],
        only_beam(far, band=high_band).pulses["score"],
    )
    assert near_score > 0.9
    assert far_score == pytest.approx(near_score, abs=0.01)


def test_neighbours_raise_a_repeating_source_and_lower_a_lone_faint_pulse_among_interference():
    rng = np.random.default_rng(0)
    dm = np.concatenate([[20, 40, 50], rng.normal(20, 0.03, 15), rng.uniform(2, 60, 1000)])
    pulses = table_of(PULSE, len(dm), dm=dm, snr=7, width=0.01, dm_unit=0.09, dm_step=0.01)
    pulses["snr"][2] = 14
    moved = with_neighbours(np.repeat([0.0, 5, -6], [3, 15, 1000]), pulses, trusted_snr=10)
    assert moved[0] > 0.5
    assert moved[1] < -2
    assert moved[2] == 0
    assert with_neighbours(np.array([0.7]), pulses[:1], trusted_snr=10) == pytest.approx(0.7, abs=0.05)


def test_the_shifts_of_the_prior_are_those_of_summing_over_every_pair():
    rng, count = np.random.default_rng(0), 200
    dm, unit = rng.uniform(0, 30, count), rng.uniform(0.1, 1, count).astype(np.float32)
    octave, log_odds, snr = rng.integers(6, size=count), rng.normal(-1, 4, count), rng.choice([8, 13], count)
    pulses = table_of(PULSE, count, dm=dm, dm_unit=unit, dm_step=0, width=0.001 * 2.0**octave, snr=snr)
    reach, near_zero = 1.5 * unit, dm < 3 * unit
    lowest = np.where(near_zero | (snr < 10), -4, -0.5)
    likeness = np.take([1, 0.7, 0.25, 0.08], abs(octave - octave[:, None]), mode="clip") * (1 - np.eye(count))
    near, around = (likeness * (abs(dm - dm[:, None]) < windows * reach[:, None]) for windows in (1, 8))
    shift = 0
    for _ in range(2):
        real = 1 / (1 + np.exp(-log_odds - shift))
        rfi = (near + around / 8) @ (1 - real) / 2
        alone = 20 / (20 + (1 - real).sum()) / (1 + near_zero * rfi / 3)
        sources = np.maximum(near @ real - near_zero * 0.15 * rfi, 0)
        shift = np.log(alone + sources / (rfi + 0.05)).clip(lowest, 3.5)
    np.testing.assert_allclose(with_neighbours(log_odds, pulses, trusted_snr=10), log_odds + shift, atol=1e-9)


@pytest.mark.parametrize("classifier", ["model", "filters"])
@pytest.mark.parametrize("trials", [slice(3000, 3001), slice(2999, 3002), slice(2990, 3010), slice(2960, 3025)])
def test_a_search_narrower_than_the_pulse_still_reports_it(trials, classifier):
    result = sps.search(pulse(100, 30, 15, dms=DMS[trials]), band=BAND, classifier=classifier, clustered=False)
    assert result.candidates["time"].tolist() == [100]


@pytest.mark.parametrize(("step", "threshold"), [(0.4, 5), (0.05, 10)])
def test_a_bright_pulse_needs_no_more_events_than_its_search_could_give(step, threshold):
    dms = np.round(np.arange(0, 60, step), 2)
    events = np.concatenate([pulse(100, 30, 14, 0.0045, dms), noise(300, dms=dms)])
    events["snr"][-300:] += threshold - 5
    events = events[events["snr"] > threshold]
    assert sps.search(events, band=BAND, clustered=False).pulses[["time", "dm"]].tolist() == [(100, 30)]
    assert len(sps.search(events, band=BAND, clustered=False, min_events=5).pulses) == 0


@pytest.mark.parametrize(("width", "fewest"), [(0.01, 19), (0.02, 18)])
def test_a_burst_up_to_five_times_the_widest_boxcar_is_nearly_always_a_candidate(width, fewest):
    """The widest boxcar is 3.84 ms. docs/classifier.md says how wider bursts are lost."""
    instrument = Instrument.from_trials(Band(1200, 1500), np.arange(300, 700, 2), 128e-6, rejects_blocks=False)
    kept = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        sky = Scene(instrument, 16_000 * 128e-6, np.ones(N_SLICES))
        burst = make_pulse(sky, rng, 1.09, 502, width, 15, PLAIN)
        candidates = sps.search(observe(sky, burst.tiles, rng).events, band=instrument.band).candidates
        kept += candidates["dm"].tolist() == [pytest.approx(502, abs=30)]
    assert kept >= fewest


def test_min_score_moves_the_threshold():
    events = scene(pulse(100, 30, 15), carrier_blip(300, 9, 125))
    assert len(sps.search(events, band=BAND).pulses) == 1
    assert len(sps.search(events, band=BAND, min_score=0).pulses) > 1


def test_the_labelled_beams_score_as_documented(shared, tmp_path):
    pairs = []
    for beam in sorted((shared / "beams").iterdir()):
        sps.search(beam, tmp_path / beam.name, plots=False)
        pairs += [beam, tmp_path / beam.name]
    scored = subprocess.run([sys.executable, shared / "score.py", *pairs], capture_output=True, text=True, check=True)
    words = scored.stdout.splitlines()[-1].split()
    recall, precision, sources = (words[words.index(name) + 1] for name in ("recall", "precision", "sources"))
    n_found, n_present = map(int, sources.split("/"))
    assert min(float(recall), float(precision)) >= 0.985
    assert n_present - n_found <= 1
    assert int(words[-1]) <= 3  # false candidates
