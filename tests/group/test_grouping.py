import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import BAND, DMS, pulse, scene

import sps
from sps._core import _sorting
from sps.base import lotaas
from sps.base.tables import EVENT, PLAN, table_of
from sps.group.friends import components, link_events, stable_order
from sps.group.prepare import infer_grid, on_grid

AUTO, PAPER = sps.Settings(band=BAND), sps.Settings(band=BAND, preset="paper")

# Whole numbers, so that ties and exact touches are common.
clouds = st.lists(
    st.tuples(st.integers(0, 60), st.integers(0, 8), st.integers(0, 150), st.integers(5, 9)), min_size=1, max_size=80
)


def brute_force(friends):
    reached = friends
    while not np.array_equal(further := reached @ reached, reached):
        reached = further
    return reached


def together(groups):
    return groups[:, None] == groups


def pulses_of(events, settings=AUTO):
    aligned = sps.align_events(events, settings)
    pulses = sps.measure_pulses(aligned, sps.group_events(aligned, settings))
    return pulses[(pulses["n_events"] >= 5) & (pulses["snr"] > 6.5)]


@given(clouds, st.integers(0, 70))
def test_components_equal_brute_force(cloud, reach):
    time, half_span, trial, snr = (np.array(column) for column in zip(*cloud, strict=True))
    snr = snr.astype(np.float32)
    friends = (abs(time[:, None] - time) <= half_span[:, None] + half_span) & (abs(trial[:, None] - trial) <= reach)
    links = link_events(time.astype(float), half_span.astype(float), trial.astype(np.int32), snr, reach)
    assert np.array_equal(together(components(links, snr)), brute_force(friends))


@given(clouds, st.randoms(use_true_random=False), st.sampled_from([AUTO, PAPER]))
def test_input_order_does_not_matter(cloud, random, settings):
    def grouped(rows):
        time, width, trial, snr = (np.array(column) for column in zip(*rows, strict=True))
        events = sps.align_events(
            {"time": time / 100, "dm": trial / 100, "snr": snr, "width": (1 + width) / 500}, settings
        )
        return events.table.tolist(), sps.group_events(events, settings).tolist()

    assert grouped(cloud) == grouped(random.sample(cloud, len(cloud)))


@given(clouds, st.integers(1, 40))
def test_events_are_sorted_and_counted_once_however_untidy(cloud, copies):
    rows = [(time, trial % 3, snr, 1 + width) for time, width, trial, snr in cloud] * copies
    events = sps.align_events(np.array(rows, EVENT), AUTO)
    assert events.table.tolist() == sorted(set(rows), key=lambda row: (row[1], row[0], row[3], row[2]))


@given(clouds, st.integers(1, 40), st.integers(5, 10))
def test_faint_events_are_left_out_of_their_trials(cloud, copies, least):
    rows = [(time, trial % 7, snr, 1 + width) for time, width, trial, snr in cloud] * copies
    settings = sps.Settings(band=BAND, min_event_snr=least)
    events = sps.align_events(np.array(rows, EVENT), settings)
    bright = {row for row in rows if row[2] >= least}
    assert events.table.tolist() == sorted(bright, key=lambda row: (row[1], row[0], row[3], row[2]))
    assert events.spread(events.trials["dm"]).tolist() == events.table["dm"].tolist()


@given(clouds, st.dictionaries(st.integers(0, 150), st.sampled_from([1e-3, 2e-3, 4e-3, np.nan])))
def test_a_trial_holds_its_events_and_the_sample_time_of_the_planned_one_below(cloud, planned):
    table = np.array([(time, trial, snr, 1 + width) for time, width, trial, snr in cloud], EVENT)
    events = on_grid(table, AUTO, np.array(sorted(planned.items()), PLAN))
    timed = {dm: time for dm, time in sorted(planned.items()) if time > 0} or {0: np.nan}
    assert {*planned, *table["dm"]} <= set(events.trials["dm"])
    for trial in events.trials:
        assert trial["first"] == (events.table["dm"] < trial["dm"]).sum()
        assert trial["stop"] == (events.table["dm"] <= trial["dm"]).sum()
        below = max([dm for dm in timed if dm <= trial["dm"]], default=min(timed))
        np.testing.assert_equal(trial["sample_time"], timed[below])


@pytest.mark.parametrize("outlier", [0, 1e3, 1e9])
def test_the_order_in_time_is_a_stable_argsort_even_beside_an_outlier(outlier):
    values = np.append(np.random.default_rng(0).integers(-9000, 9000, 5000) * 1e-8, outlier)
    assert stable_order(values).tolist() == np.argsort(values, kind="stable").tolist()


def test_the_paper_links_within_30_ms_and_20_trials():
    rng = np.random.default_rng(0)
    dm = np.concatenate([DMS[:400], rng.choice(DMS[:400], 300)])
    events = table_of(EVENT, 700, time=rng.uniform(0, 1.5, 700), dm=dm, snr=rng.uniform(5, 9, 700), width=0.001)
    events = sps.align_events(events, PAPER)
    aligned = events.table["time"] + BAND.sweep / 2 * events.table["dm"]
    friends = (abs(aligned[:, None] - aligned) <= 0.03) & (
        abs(events.table["dm"][:, None] - events.table["dm"]) < 0.205
    )
    groups = sps.group_events(events, PAPER)
    assert 20 < groups.max() < 600
    assert np.array_equal(together(groups), brute_force(friends))


def test_a_storm_in_which_all_are_neighbours_is_one_group():
    rng = np.random.default_rng(0)
    events = table_of(
        EVENT, 200_000, time=rng.uniform(0, 0.02, 200_000), dm=rng.choice(DMS[:15], 200_000), snr=6, width=0.05
    )
    assert not sps.group_events(sps.align_events(events, PAPER), PAPER).any()


@pytest.mark.parametrize("settings", [AUTO, PAPER])
def test_a_pulse_across_a_change_of_step_is_one_group(settings):
    dms = np.round(np.concatenate([np.arange(35, 40.48, 0.01), np.arange(40.52, 50, 0.05)]), 2)
    (whole,) = pulses_of(pulse(10, 40.5, 25, 0.02, dms), settings)
    assert whole["dm_low"] < 40 < 41 < whole["dm_high"]


def test_the_wings_of_a_bright_pulse_are_not_pulses():
    bright = pulse(100, 30, 300)
    in_pieces = bright[(abs(bright["dm"] - 30) < 2) | (np.floor(bright["dm"] * 2) % 2 == 0)]
    assert pulses_of(scene(in_pieces))["dm"].round(1).tolist() == [30]


def test_pulses_of_a_fast_pulsar_stay_apart():
    times = 100 + 0.033 * np.arange(8)
    pulses = pulses_of(scene(*(pulse(time, 30, 15, 0.003) for time in times)))
    np.testing.assert_allclose(pulses["time"], times, atol=0.002)


def test_trials_without_events_are_inferred():
    plan = np.round(
        np.concatenate([call.first_dm + call.step * np.arange(call.n_trials) for call in lotaas.DM_PLAN]), 2
    )
    seen = plan[(np.random.default_rng(0).random(len(plan)) < 0.7) | np.isin(plan, plan[[0, -1]])]
    assert len(infer_grid(seen)[0]) == pytest.approx(len(plan), abs=5)


@pytest.mark.parametrize("n_last", [5, 10, 16, 17, 40])
def test_no_trial_is_invented_where_a_plans_step_changes(n_last):
    plan = np.round(np.concatenate([0.1 * np.arange(100), 10 + 0.3 * np.arange(10), 13 + np.arange(n_last)]), 2)
    assert infer_grid(plan)[0].tolist() == plan.tolist()


def test_the_start_that_mpiprepsubband_dropped_is_put_back():
    from sps.base.beam import Beam, BeamInput, Inf
    from sps.pipeline.beam import search_beam

    # In the LOTAAS plan the call that starts at DM 25.3 loses twelve blocks, and the one before it ten.
    events = pulse(100, 25.3, 30, band=lotaas.BAND)
    events["time"] -= np.where(events["dm"] < 25.295, 10, 12) * 0.251658
    given = BeamInput(Beam("b", Inf(band=lotaas.BAND, sample_time=lotaas.SAMPLE_TIME)), events)
    assert len(search_beam(given, sps.Settings(preset="paper")).pulses) == 2
    (whole,) = search_beam(given, sps.Settings(preset="paper", mpi_block=512)).pulses
    assert whole["aligned"] - lotaas.BAND.sweep / 2 * whole["dm"] == pytest.approx(100, abs=0.002)


def test_the_sweep_is_estimated_where_no_band_is_known():
    events = scene(pulse(100, 30, 15), pulse(200, 20, 12, 0.004))
    assert sps.align_events(events).sweep == pytest.approx(BAND.sweep, rel=0.05)


@pytest.mark.parametrize("column", ["time", "dm", "snr", "width"])
def test_events_that_are_not_finite_are_refused(column):
    events = pulse(100, 30, 15)
    events[column][3] = np.nan
    with pytest.raises(sps.SpsError, match="event 3"):
        sps.align_events(events, AUTO)


@pytest.mark.parametrize("start", [0, 1e7])
@pytest.mark.parametrize("reach", [0, 7, 20, 21, 45])
def test_each_link_is_to_the_nearest_live_trial_however_coarse_single_precision_is(start, reach):
    rng = np.random.default_rng(reach)
    time, half_span = np.append(-1, start + rng.uniform(0, 2, 1500)), rng.uniform(0, 0.02, 1501)
    trial = rng.integers(0, 120, 1501).astype(np.int32)
    links = link_events(time, half_span, trial, rng.uniform(5, 9, 1501).astype(np.float32), reach)
    begins = time - half_span
    is_live = (begins < begins[:, None]) & (time + half_span >= begins[:, None])
    for side, sign in enumerate([-1, 1]):
        steps = sign * (trial - trial[:, None])
        nearest = np.where(is_live & (steps > 0) & (steps <= reach), steps, 999).min(axis=1)
        assert np.array_equal(sign * (trial[links[:, side]] - trial), nearest % 999)
        assert np.array_equal(is_live[np.arange(1501), links[:, side]], nearest < 999)


@pytest.mark.parametrize("spread", [1, 2**5, 2**20, 2**33])
@pytest.mark.parametrize("size", [1, 3000, 600_000])
def test_keys_are_sorted_whether_they_are_close_or_far_apart(spread, size):
    keys = np.random.default_rng(size).integers(0, spread, size, np.uint64)
    keys[::1000] = 2**33 - 1  # beside which the others hardly differ
    for items in (keys << np.uint64(31) | np.arange(size, dtype=np.uint64), keys[1:1000] << np.uint64(31)):
        expected = np.sort(items)
        _sorting.sort_keys(items)
        assert np.array_equal(items, expected)
