import tracemalloc

import numpy as np
import pytest

from sps.base.settings import DEFAULTS
from sps.base.tables import EVENT, table_of
from sps.classify.clustered import arrange_rows
from sps.group.pulse_table import measure_pulses
from sps.sift.beams.compare import snr_around, windows_around
from sps.sift.beams.layout import Layout
from sps.sift.lists import flashes
from sps.sift.lists.compare import AllRows


def test_batches_of_pairs_are_those_of_a_double_loop(monkeypatch):
    monkeypatch.setattr(flashes, "_MOST_PAIRS", 7)
    first = np.random.default_rng(0).integers(50, size=40)
    stop = first + np.arange(40) % 11
    looped = [(row, index) for row in range(40) for index in range(first[row], stop[row])]
    assert [pair for batch in flashes._pairs(first, stop) for pair in zip(*batch, strict=True)] == looped


def test_random_times_fall_within_the_lag_as_seldom_as_is_claimed():
    random = np.random.default_rng(0)
    times = np.sort(np.concatenate([random.uniform(0, 100, 50), random.uniform(40, 41, 200)]))
    lags = flashes._unlikely_lags({"aligned": times, "dm": np.full(250, 300), "width": np.full(250, 0.01)}, 100)
    nearest = abs(np.linspace(0, 100, 10_000)[:, None] - times).min(axis=1)
    assert (nearest <= lags[0]).mean() == pytest.approx(0.03, rel=0.05)


def test_rows_looked_up_by_time_are_those_that_the_kernel_finds_by_dm():
    random = np.random.default_rng(0)
    beams = []
    for _ in range(3):
        time, dm, snr, width = random.uniform([0, 10, 6, 0.001], [5, 300, 20, 0.05], (200, 4)).T
        beams.append(arrange_rows(table_of(EVENT, 200, time=time, dm=dm, snr=snr, width=width), None, DEFAULTS))
    pulses = measure_pulses(beams[0], np.arange(200))
    seen = AllRows(beams, Layout.from_positions(np.zeros((3, 2)))).brightest(windows_around(pulses, DEFAULTS))
    assert seen[:, 1:].any()
    assert seen.T.tolist() == [snr_around(pulses, events, DEFAULTS).tolist() for events in beams]


@pytest.mark.parametrize("is_narrowed", [False, True])
def test_the_beams_around_a_pulse_are_those_that_a_loop_over_all_rows_finds(is_narrowed):
    random = np.random.default_rng(0)
    layout = Layout.from_positions(np.mgrid[:4, :4].reshape(2, -1).T / 10, np.arange(16) == 5)
    beams = []
    for _ in range(16):
        time, dm, snr, width = random.uniform([0, 10, 6, 0.001], [20, 300, 20, 0.05], (30, 4)).T
        beams.append(arrange_rows(table_of(EVENT, 30, time=time, dm=dm, snr=snr, width=width), None, DEFAULTS))
    pulses, rows = measure_pulses(beams[0], np.arange(30)), AllRows(beams, layout)
    queries = rows.queries(pulses, 8)
    if is_narrowed:
        queries["dm_gap"], queries["lowest_snr"], queries["home"] = 10, 9, 0
    time = np.concatenate([events.aligned for events in beams])
    table, beam = np.concatenate([events.table for events in beams]), np.repeat(np.arange(16), 30)
    expected = []
    for pulse in pulses:
        dm_error, ratio = abs(table["dm"] - pulse["dm"]), table["dm"] / pulse["dm"]
        counts = abs(time - pulse["aligned"]) <= rows.sweep / 2 * dm_error + 4 * pulse["width"]
        counts &= (ratio >= 1 / 4) & (ratio <= 4) & (beam != 5)
        if is_narrowed:
            counts &= (dm_error > 10) & (table["snr"] >= 9) & ~np.isin(beam, [0, 1, 4])
        expected.append(len(set(beam[counts])))
    assert len(set(expected)) > 3
    assert rows.count_beams(queries).tolist() == expected


def test_a_layout_of_ten_thousand_beams_takes_little_memory():
    tracemalloc.start()
    layout = Layout.from_positions(np.mgrid[:100, :100].reshape(2, -1).T / 100 + [30, 0])
    beside = np.flatnonzero(layout.adjacent[5050]).tolist()
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert beside == [row + column for row in (4950, 5050, 5150) for column in (-1, 0, 1)]
    assert most < 10e6
