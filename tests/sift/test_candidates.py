import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import DMS

import sps
from sps.base import lotaas
from sps.base.tables import PULSE, table_of
from sps.sift.beams.layout import Layout
from sps.sift.sources.candidates import BeamPulses, sift_candidates
from sps.sift.sources.chance import chance_scores

GRID = Layout(np.array([lotaas.grid_offset(index) for index in range(61)]), np.zeros(61, bool))


def pulses(dm, snr, time=None):
    dm, snr = np.broadcast_arrays(np.atleast_1d(dm), snr)
    time = 10.0 * np.arange(len(dm)) if time is None else time
    return table_of(PULSE, len(dm), dm=dm, snr=snr, time=time, aligned=time, width=0.01, dm_unit=0.09, dm_step=0.01)


def sift(*tables, places=(0,), **options):
    beams = [BeamPulses(f"b{place}", table, DMS, GRID, place) for place, table in zip(places, tables, strict=True)]
    return sift_candidates(beams, sps.Settings(**options))


def background_pulses(count, seed):
    rng = np.random.default_rng(seed)
    return pulses(rng.uniform(2, 60, count), 6.5 + rng.exponential(0.3, count))


@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize(("snrs", "count"), [([10], 0), ([10.1], 1), ([8, 8], 0), ([8.2, 8], 1)])
def test_the_papers_cuts_on_snr(preset, snrs, count):
    assert len(sift(pulses(30, snrs), preset=preset)[0]) == count


def test_the_paper_gathers_within_0_3_and_ranks_by_cumulative_snr():
    candidates, (owner,) = sift(pulses([30, 30.3, 29.7, 30.31, 50], [12, 7, 7, 11, 20]), preset="paper")
    assert candidates[["snr", "peak_snr", "n_pulses"]].tolist() == [(26, 12, 3), (20, 20, 1), (11, 11, 1)]
    assert candidates["dm"][0] == pytest.approx(30)
    assert owner.tolist() == [1, 1, 1, 3, 2]


def test_one_bright_burst_outranks_groups_of_threshold_pulses_which_are_no_candidates():
    tables = [np.concatenate([background_pulses(1000, seed), pulses(41.2, 18)]) for seed in range(20)]
    assert sum(sift(table, preset="paper")[0]["peak_snr"][0] < 18 for table in tables) > 10
    assert sum(sift(table)[0]["peak_snr"].tolist() == [18] for table in tables) >= 19


@pytest.mark.parametrize("count", [10, 100, 1000])
def test_background_pulses_alone_seldom_make_a_candidate(count):
    assert sum(len(sift(background_pulses(count, seed))[0]) for seed in range(30)) <= 1


def test_a_faint_pulsar_nearly_always_stands_out_from_the_background():
    pulsar = pulses(np.linspace(24.95, 25.05, 12), 7)
    dms = [sift(np.concatenate([background_pulses(100, seed), pulsar]))[0]["dm"].tolist() for seed in range(20)]
    assert sum(dm == [pytest.approx(25, abs=0.05)] for dm in dms) >= 19


def test_a_bright_pulsar_does_not_hide_a_faint_one():
    assert sift(pulses([30] * 500 + [33] * 3, [15] * 500 + [7.2] * 3))[0]["dm"].round().tolist() == [30, 33]


def test_several_faint_rrats_are_not_each_other_s_background():
    dms = np.repeat([12, 21, 33, 41, 52], 3) + np.tile([-0.02, 0, 0.03], 5)
    assert sorted(sift(pulses(dms, 7.4))[0]["dm"].round()) == [12, 21, 33, 41, 52]


def test_a_sharp_pulsar_does_not_swallow_a_far_wider_burst_at_another_dm():
    table = pulses([30, 30, 30, 33], [20, 15, 15, 14])
    table["dm_unit"][3] = 2.5
    assert sift(table)[0]["dm"].round().tolist() == [30, 33]


def test_a_background_that_fills_every_dm_with_groups_hides_no_pulsar_and_makes_few_candidates():
    for seed in range(5):
        table = np.concatenate([background_pulses(10_000, seed), pulses(np.full(300, 25.0), 7)])
        dms = sift(table)[0]["dm"]
        assert dms[0] == pytest.approx(25, abs=0.1)
        assert len(dms) <= 2


def test_a_source_in_neighbouring_beams_is_one_candidate_in_the_brightest():
    (candidate,), owners = sift(pulses(30, [9, 9]), pulses(30.02, [20, 15, 12], [5, 6, 7]), places=(0, 1))
    assert candidate[["beam", "snr", "n_pulses", "n_beams", "time"]].tolist() == ("b1", 47, 3, 2, 5)
    assert np.concatenate(owners).tolist() == [1] * 5


def test_distant_beams_merge_only_if_their_pulses_coincide():
    bright = pulses(30, [20, 15], [5, 6])
    assert len(sift(bright, pulses(30, [12], [5.001]), places=(40, 52))[0]) == 1
    assert len(sift(bright, pulses(30, [12], [300]), places=(40, 52))[0]) == 2
    assert len(sift(bright, pulses(30, [12], [300]), places=(40, 52), preset="paper")[0]) == 1


def test_there_is_no_limit_on_the_number_of_candidates():
    assert len(sift(pulses(np.arange(3, 59, 0.5), 30), preset="paper")[0]) == 112


def exact_score(own, window, places, excess, background, span):
    """One group's score from a count and a median of the background, and the whole sum of the Poisson tail."""
    size = window[1] - window[0]
    start, stop = max(window[0] - 10 * size, 0), min(window[1] + 10 * size, span)
    count, nearby = background.sum(), (background & (places >= start) & (places < stop)).sum()
    density = max((count + 1) / (span - size), (nearby - 1) / (stop - start - size))
    scale = (5 + (np.median(excess[background]) if count else 0) / math.log(2) * count) / (5 + count)
    chances = []
    for k, expected in enumerate(density * size * np.exp(-excess[own] / scale), 1):
        chances.append(k * sum(math.exp(-expected) * expected**n / math.factorial(n) for n in range(k, 60)))
    return -math.log10(min(chances) * span / size * min(len(own), 3))


@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 12), st.integers(0, 5)), min_size=1, max_size=30))
def test_scores_are_a_little_under_those_of_a_plain_calculation(rows):
    places, excess, label = np.array(sorted(rows, key=lambda row: -row[1]), float).T
    groups = [np.flatnonzero(label == own) for own in np.unique(label)]
    windows = np.array([[100.0 + 90 * n, 110 + 90 * n] for n in range(len(groups))])
    scores, _ = chance_scores(groups, windows, places, excess, 1000, needed=1e9, is_dense=False)
    for own, window, score in zip(groups, windows, scores[:, 0], strict=True):
        exact = exact_score(own, window, places, excess, label != label[own[0]], 1000)
        assert exact - 0.3 < score < exact + 1e-9
