from dataclasses import replace

import numpy as np
import pytest
from spectra import header_of, noise

from sps.detect.blocks import block_length
from sps.detect.memory import memory_needed
from sps.detect.plan import Plan, Step, make_plan
from sps.detect.search import search_stretches
from sps.detect.tree import build_tree
from sps.errors import SpsError

L_BAND = header_of(1024, 500_000, 128e-6, 1200, 1600)
LOW_BAND = header_of(2592, 7_000_000, 492e-6, 119, 151)


@pytest.mark.parametrize("header", [L_BAND, LOW_BAND, header_of(832, 4096, 512e-6, 706, 4030)])
@pytest.mark.parametrize("max_loss", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("coherent_dm", [0, 26.8, 557])
def test_no_dm_loses_more_than_was_allowed_or_stated(header, max_loss, coherent_dm):
    plan = make_plan(replace(header, coherent_dm=coherent_dm), max_loss=max_loss)
    trials = plan.trials
    between = (trials["dm"][1:] + trials["dm"][:-1]) / 2
    in_channel = 8.3e3 * (between - coherent_dm) * header.channel_width / np.median(header.frequencies) ** 3
    own = 2 * header.sample_time**2 + in_channel**2
    added = 2 * (trials["sample_time"][:-1] ** 2 - header.sample_time**2)
    added += (np.diff(trials["dm"]) / 2 * header.band.sweep) ** 2
    losses = 1 - (own / (own + added)) ** 0.25
    assert 0.8 * max_loss < losses.max() <= 1.001 * max_loss
    assert losses.max() == pytest.approx(max(map(plan.loss, plan.steps)), rel=0.02)


def test_the_default_range_suits_the_band_and_the_length():
    assert make_plan(L_BAND).trials["dm"][-1] == pytest.approx(5000, rel=0.01)
    assert 1000 < make_plan(LOW_BAND).trials["dm"][-1] < 1500
    short = header_of(2592, 40_000, 492e-6, 119, 151)
    plan = make_plan(short)
    across_upper_half = plan.trials["dm"][-1] / 2.41e-4 * (135.0**-2 - 151.0**-2)
    assert across_upper_half == pytest.approx(short.duration, rel=0.05)
    assert "too short" in str(plan)
    assert "give --dm-range" in str(make_plan(LOW_BAND))
    assert "At higher DM" not in str(make_plan(LOW_BAND, (0, 100)))


def test_slow_samples_get_high_dms_and_wide_boxcars():
    plan = make_plan(header_of(24, 600, 0.5, 170, 200))
    assert plan.trials["dm"][-1] >= 5000
    assert plan.widest_boxcar == 32  # an eighth of the data, as a power of two samples


def test_the_search_of_the_reversed_band_costs_under_a_tenth():
    def samples(plan):
        return sum(step.n_trials / step.downsampling for step in plan.steps)

    assert all(samples(plan.coarser()) < 0.1 * samples(plan) for plan in map(make_plan, (L_BAND, LOW_BAND)))


@pytest.mark.parametrize("dm_range", [(56.7, 56.8), (1000, 1010), (0, 1), (300, 900)])
def test_a_range_is_covered_closely_by_enough_trials(dm_range):
    dms = make_plan(L_BAND, dm_range).trials["dm"]
    assert dms[0] == dm_range[0]
    assert dms[-2] < dm_range[1] <= dms[-1]
    assert len(dms) > 16


def test_one_dm_is_one_trial():
    assert make_plan(L_BAND, (57, 57)).trials["dm"].tolist() == [57]


def test_a_plan_prints_its_steps():
    lines = str(Plan(L_BAND, (Step(1, 0, 0.2, 2050), Step(2, 410, 0.5, 756)))).splitlines()
    assert lines[2].split()[:5] == ["410", "787.5", "0.5", "756", "0.256"]
    assert lines[3] == "2,806 trials, with boxcars of up to 1.05 s"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: make_plan(L_BAND, (10, 5)), "from DM 10 to 5"),
        (lambda: make_plan(L_BAND, (0, np.nan)), "to nan"),
        (lambda: make_plan(L_BAND, max_loss=0), "between 0 and 1"),
        (lambda: make_plan(L_BAND, max_loss=1e-20), "over 1,000,000 trials"),
        (lambda: make_plan(L_BAND, max_loss=5e-324), "over 1,000,000 trials"),
        (lambda: make_plan(L_BAND, widest=-1), "positive time"),
        (lambda: make_plan(header_of(n_channels=2)), "made.fil: a search needs 4 channels"),
        (lambda: make_plan(header_of(n_samples=10)), "made.fil: a search needs 64 spectra"),
        (lambda: Plan(L_BAND, (Step(3, 0, 1, 10),)), "power of two"),
        (lambda: Plan(L_BAND, (Step(1, 0, 1, 10), Step(2, 5, 1, 10))), "must rise"),
    ],
)
def test_what_cannot_be_planned_is_refused(make, words):
    with pytest.raises(SpsError, match=words):
        make()


def test_a_plan_that_exceeds_memory_is_refused_before_any_reading():
    data = noise(0, n_samples=1000)
    data.values = None
    with pytest.raises(
        SpsError, match=r"made.fil: searching it to DM .* needs 0\.\d+ GB of memory, and there are 0.01"
    ):
        search_stretches(data, make_plan(data.header), memory_limit=10**7)


def test_the_estimate_of_memory_covers_the_trees_and_does_not_grow_with_the_data():
    plan = make_plan(header_of(256, 10**7, 492e-6, 119, 151), (0, 100))
    steps = plan.steps + plan.coarser().steps
    trees = sum(2 * build_tree(plan.header, step, block_length(plan, step)).n_kept for step in steps)
    assert trees < memory_needed(plan) < 2 * trees + 150e6
    assert memory_needed(Plan(header_of(256, 10**9, 492e-6, 119, 151), plan.steps)) == memory_needed(plan)
