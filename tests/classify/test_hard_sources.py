"""The kinds of source that are easily lost, and the interference that looks most like them. Each is a rate."""

import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from injected import covers, generators, make_scene, search_signals

import sps
from sps.base.tables import PULSE, DmFlag, table_of
from sps.classify.duplicates import find_duplicates
from sps.physics import Band
from sps.simulate import Trait, tiles
from sps.simulate.interference import Interference, make_interference
from sps.simulate.signals import PLAIN, make_pulse

pytestmark = pytest.mark.slow

OCTAVE = Band(400, 800)


def test_a_burst_in_a_small_part_of_the_band_is_found_with_its_band_and_its_dm():
    scene = make_scene(np.arange(150, 250, 0.8), OCTAVE)
    n_found = n_covered = n_placed = 0
    for rng in generators(20):
        burst = make_pulse(scene, rng, 4.0, 200, 0.004, 25, Trait.NARROW_BAND)
        candidates = search_signals(scene, [burst], rng).candidates
        n_found += len(candidates) == 1
        if len(candidates):
            middle = OCTAVE.frequency_at(tiles.lit_band(burst.tiles)[0] / OCTAVE.sweep)
            n_covered += covers(candidates[0], 200)
            n_placed += candidates["freq_low"][0] - 5 <= middle <= candidates["freq_high"][0] + 5
    assert min(n_found, n_covered) >= 19
    assert n_placed >= 18


def test_a_drifting_repeater_is_one_candidate_whose_error_covers_its_dm():
    scene = make_scene(np.arange(300, 530, 2.0), Band(1000, 1500))
    n_right = 0
    for rng in generators(12):
        traits = Trait.NARROW_BAND | Trait.DRIFTING
        bursts = [
            make_pulse(scene, rng, time, 413, 0.005, rng.uniform(12, 40), traits) for time in np.arange(0.7, 7.5, 0.6)
        ]
        candidates = search_signals(scene, bursts, rng).candidates
        n_right += len(candidates) == 1 and covers(candidates[0], 413)
    assert n_right >= 11


def test_the_dm_errors_of_plain_pulses_are_neither_too_small_nor_inflated():
    scene = make_scene(np.arange(200, 400, 2.0))
    misses = []
    for rng in generators(30):
        dm = rng.uniform(280, 320)
        best = search_signals(scene, [make_pulse(scene, rng, 4.0, dm, 0.005, 20, PLAIN)], rng).candidates[0]
        misses.append((best["dm"] - dm) / best["dm_error"])
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.3


def test_two_pulsars_a_few_units_apart_stay_two():
    scene = make_scene(np.arange(80, 130, 0.5))
    n_right = 0
    for rng in generators(10):
        times = np.arange(0.5, 7.6, 0.35)
        pulses = [
            make_pulse(scene, rng, time, (100, 110)[turn % 2], 0.002, 14, PLAIN) for turn, time in enumerate(times)
        ]
        n_right += sorted(search_signals(scene, pulses, rng).candidates["dm"].round(-1)) == [100, 110]
    assert n_right >= 9


@pytest.mark.filterwarnings("ignore:a bright pulse was rejected")  # A rejected horn can look like a burst off centre.
def test_a_burst_that_the_bad_block_rule_hollows_out_is_usually_one_candidate_and_seldom_misleads():
    scene = make_scene(np.arange(0, 1000, 8.0), bad_blocks=True)
    n_reported = n_found = n_covered = n_misleading = 0
    for rng in generators(50):
        burst = make_pulse(scene, rng, rng.uniform(3, 5), 500, rng.uniform(0.005, 0.02), rng.uniform(40, 400), PLAIN)
        result = search_signals(scene, [burst], rng)
        if result.read_beam("events").pulses["snr"].max(initial=0) > 10:
            n_reported += 1
            n_found += len(result.candidates) == 1
            n_covered += any(covers(candidate, 500) for candidate in result.candidates)
            # The harm is a DM that is wrong by more than its error, with no flag to say so.
            n_misleading += any(not covers(each, 500) and not each["dm_flag"] for each in result.candidates)
    assert n_reported >= 10
    assert n_found >= 0.6 * n_reported
    assert n_covered >= 0.5 * n_reported
    assert n_misleading <= 0.1 * n_reported


def test_a_whole_pulse_in_a_short_observation_is_not_called_hollowed():
    scene = make_scene(np.arange(400, 600, 4.0))
    n_plain = 0
    for rng in generators(20):
        burst = make_pulse(scene, rng, 4.0, 500, rng.uniform(0.003, 0.015), rng.uniform(12, 30), PLAIN)
        n_plain += search_signals(scene, [burst], rng).candidates["dm_flag"].tolist() == [""]
    assert n_plain >= 19


def test_the_ripples_on_a_narrow_band_bursts_ridge_are_duplicates_and_other_bursts_are_not():
    # The burst lights a tenth of the sweep, so its ridge is still bright 40 natural units away.
    dm, time, snr = [200, 240, 240, 240], [10, 10.012, 10.2, 9.985], [30, 14, 14, 14]
    pulses = table_of(PULSE, 4, dm=dm, aligned=time, snr=snr, width=0.001, lit_share=0.1, lit_slope=0.3)
    assert find_duplicates(pulses, 0.001).tolist() == [False, True, False, False]


def test_the_fainter_horn_of_a_hollowed_burst_is_a_duplicate():
    dm, time, flag = [400, 600, 600, 600], [10, 10.1, 10.1, 11], [DmFlag.HORN, DmFlag.HORN, DmFlag.NONE, DmFlag.HORN]
    pulses = table_of(PULSE, 4, dm=dm, aligned=time, snr=[20, 15, 14, 13], width=0.03, dm_bias=100, dm_flag=flag)
    assert find_duplicates(pulses, 0.001).tolist() == [False, True, False, False]


def test_a_bright_wide_burst_one_unit_from_dm_0_is_found():
    scene = make_scene(np.arange(0, 500, 5.0), max_width=0.15)
    n_found = 0
    for rng in generators(20):
        n_found += len(search_signals(scene, [make_pulse(scene, rng, 4.4, 70, 0.06, 30, PLAIN)], rng).candidates) == 1
    assert n_found >= 18


def near_zero_train(rng, dm, period):
    scene = make_scene(np.arange(0, 50, 0.5), sample_time=0.0005)
    times = np.arange(0.3, 7.7, period)[:60]
    return search_signals(
        scene, [make_pulse(scene, rng, time, dm, 0.008, rng.uniform(8, 22), PLAIN) for time in times], rng
    )


def test_a_pulsar_half_a_unit_from_dm_0_is_found_with_its_period():
    periods = [near_zero_train(rng, 4.0, 0.253).candidates["period"][:1].tolist() for rng in generators(10)]
    assert sum(period == pytest.approx([0.253], rel=0.01) for period in periods) >= 9


@pytest.mark.parametrize("period", [0.1, 0.253], ids=["every fifth cycle of the mains", "a radar"])
def test_periodic_sparks_stay_out(period):
    assert sum(len(near_zero_train(rng, 0.0, period).candidates) > 0 for rng in generators(10)) <= 1


@pytest.mark.filterwarnings("ignore::sps.errors.SpsWarning")
@pytest.mark.parametrize("kind", ["filtered loss", "zero-DM residue", "saturation"])
def test_interference_seldom_passes_after_the_zero_dm_filter(kind):
    scene = make_scene(np.arange(0, 300, 3.0))
    n_passed = 0
    for rng in generators(20):
        signal = make_interference(scene, rng, 4.0, kind, snr=40).tiles
        filtered = Interference(tiles.zero_dm_filtered(signal, scene.lags[::8]), kind, 4.0)
        result = search_signals(scene, [filtered], rng)
        n_passed += bool(len(result.candidates) or result.warnings)  # to cast doubt on the band is as bad
    assert n_passed <= 2


@pytest.mark.parametrize(("n_trials", "step"), [(3, 5.0), (7, 4.0), (20, 3.0)])
def test_a_search_of_a_few_trials_keeps_faint_narrow_pulses(n_trials, step):
    scene = make_scene(500 + step * (np.arange(n_trials) - n_trials // 2))
    n_due = n_kept = 0
    for rng in generators(10):
        pulses = [make_pulse(scene, rng, time, 500, 0.001, 9, PLAIN) for time in np.arange(0.5, 7.6, 0.7)]
        every = search_signals(scene, pulses, rng).read_beam("events").pulses
        n_due += (every["snr"] >= 8).sum()
        n_kept += (every["rejection"][every["snr"] >= 8] == sps.Rejection.ACCEPTED).sum()
    assert n_kept >= 0.95 * n_due > 50


def test_a_bright_source_past_the_last_trial_is_a_candidate_that_says_so():
    scene = make_scene(np.arange(100, 300, 2.0))
    n_flagged = 0
    for rng in generators(20):
        result = search_signals(scene, [make_pulse(scene, rng, 4.0, 307, 0.005, 40, PLAIN)], rng)
        n_flagged += result.candidates["dm_flag"].tolist() == ["past last trial"]
    assert n_flagged >= 18


def test_the_scenes_score_as_documented(shared):
    scenes = sorted((shared / "scenes").iterdir())
    code = "import sys; sys.path[:0] = sys.argv[1:3]; import collections, pathlib, score_scenes as s\n"
    code += "total = collections.Counter()\nfor scene in sys.argv[3:]: total.update(s.score(pathlib.Path(scene)))\n"
    code += "print(*(total[name] for name in 'due found covered tight split false pulses kept'.split()))"
    printed = subprocess.run([sys.executable, "-Bc", code, ROOT, shared, *scenes], capture_output=True, check=True)
    due, found, covered, tight, split, false, pulses, kept = map(int, printed.stdout.split())
    assert found >= 0.97 * due
    assert covered >= 0.95 * found
    assert tight < found / 2
    assert split <= 6
    assert false <= 10
    assert kept >= 0.96 * pulses
