"""The tree and the boxcars, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spectra import header_of

from sps._core import _hits, _tree
from sps.detect.bands import part_edges
from sps.detect.plan import Step
from sps.detect.tree import build_tree


@st.composite
def setups(draw):
    low = draw(st.floats(100, 2000))
    header = header_of(draw(st.integers(4, 400)), low=low, high=low * draw(st.floats(1.05, 4)))
    sample = header.sample_time / header.band.sweep  # the DM that delays the bottom by one
    step = Step(1, sample * draw(st.floats(0, 500)), sample * draw(st.floats(0.05, 3)), draw(st.integers(1, 60)))
    return header, step, draw(st.sampled_from([128, 256, 512]))


def blocks_of(tree, rows, vectors=True):
    stream = _tree.Stream(tree, vectors)
    for index in range(rows.shape[1] // tree.block):
        block = rows[:, index * tree.block : (index + 1) * tree.block].copy()
        for first, stop in tree.branches:
            stream.advance(block, index, first, stop)
        yield _tree.Trials(stream, index)


def dedispersed(tree, rows, trial, band=0, vectors=True):
    return np.concatenate([trials.series(trial, band) for trials in blocks_of(tree, rows, vectors)])


def true_delays(header, dm):
    return dm / 2.41e-4 * (header.frequencies**-2 - header.frequencies[0] ** -2) / header.sample_time


@settings(max_examples=30, deadline=None)
@given(setups(), st.data())
def test_each_channel_comes_out_once_with_its_own_delay(setup, data):
    header, step, block = setup
    trial = data.draw(st.integers(0, step.n_trials - 1))
    channel = data.draw(st.integers(0, header.n_channels - 1))
    tree = build_tree(header, step, block)
    rows = np.zeros((header.n_channels, 2048), np.int16)
    at = data.draw(st.integers(0, 1200))
    rows[channel, at] = 10_000
    edges = part_edges(header)
    for band, (low, high) in enumerate(tree.bands):
        series = dedispersed(tree, rows, trial, band)
        assert np.count_nonzero(series) == (edges[low] <= channel < edges[high])
        if series.any():
            assert series.max() == pytest.approx(10_000 * tree.gain, abs=1.5)
            error = series.argmax() - tree.delays[trial] - (at - true_delays(header, step.dms[trial])[channel])
            assert abs(error) < 2.5


@settings(max_examples=20, deadline=None)
@given(setups(), st.data())
def test_a_trial_is_the_brute_force_sum(setup, data):
    header, step, block = setup
    trial = data.draw(st.integers(0, step.n_trials - 1))
    tree = build_tree(header, step, block)
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    # A wave of 60 samples with its own height in each channel, which lines up at this DM.
    heights = rng.uniform(0, 200, (header.n_channels, 1))
    delays = true_delays(header, step.dms[trial])[:, None]
    time = np.arange(2048)
    rows = np.rint(heights * np.sin(2 * np.pi * (time - delays) / 60)).astype(np.int16)
    brute = sum(
        np.interp(time - tree.delays[trial] + delay, time, row) for delay, row in zip(delays, rows, strict=True)
    )
    error = (dedispersed(tree, rows, trial) - tree.gain * brute)[800:2040]
    assert abs(error).max() < 0.05 * tree.gain * heights.sum() + 3


def hits_of(header, step, block, rows, vectors, n_levels=8, threshold=3):
    tree = build_tree(header, step, block)
    depths = np.full((step.n_trials, len(tree.bands)), n_levels, np.uint8)
    slots = np.arange(step.n_trials) * len(tree.bands) * n_levels
    tails = np.zeros((depths.sum(dtype=int), _tree.TAIL_LENGTH), np.int16)
    ends = np.full(step.n_trials, rows.shape[1])
    sigma = np.full((1, len(tree.bands), n_levels + 2), 11, np.float32)
    places = np.zeros(step.n_trials)
    flushed = np.pad(rows, ((0, 0), (0, _hits.DELAY << n_levels - 1)))
    hits = [
        _hits.search(each, 0, step.n_trials, depths, slots, tails, ends, sigma, places, threshold)
        for each in blocks_of(tree, flushed, vectors)
    ]
    return np.sort(np.concatenate(hits))


@settings(max_examples=10, deadline=None)
@given(setups(), st.integers(0, 1000))
def test_boxcars_do_not_depend_on_the_vector_instructions(setup, seed):
    header, step, block = setup
    rows = np.random.default_rng(seed).normal(0, 8, (header.n_channels, 4096)).round().astype(np.int16)
    rows[:, 2000:2400] += 16
    rows[:, 1000:1003] = 16_000  # saturates
    rows[:, 3000:3200] = -16_000
    hits = hits_of(header, step, block, rows, vectors=True)
    assert len(hits)
    assert np.array_equal(hits, hits_of(header, step, block, rows, vectors=False))


def hits_in(series, **options):
    """The boxcars of the whole band in a series whose noise is taken to be 1."""
    header, step = header_of(4), Step(1, 0, 1, 1)
    rows = np.tile(11 * series / 4 / build_tree(header, step, 4096).gain, (4, 1)).round().astype(np.int16)
    hits = hits_of(header, step, 4096, rows, **{"vectors": True, "threshold": 5.5, **options})
    return hits[hits["band"] == 0]


@pytest.mark.parametrize("vectors", [True, False])
@pytest.mark.parametrize("level", [-200, 0, 200])
def test_the_screen_passes_a_faint_boxcar_at_any_place_and_on_any_level(level, vectors):
    series = np.full(1 << 16, float(level))
    starts = np.arange(500, len(series) - 500, 211)
    widths = np.arange(len(starts)) % 4 + 1
    for start, width in zip(starts, widths, strict=True):
        series[start : start + width] += 6 / np.sqrt(width)
    hits = hits_in(series, vectors=vectors, n_levels=1)
    assert set(zip(starts.tolist(), widths.tolist(), strict=True)) <= set(hits[["start", "width"]].tolist())
    assert hits["snr"].max() < 6.7  # Rounding four channels to whole counts adds up to 0.5.


def test_few_steps_and_corners_give_a_narrow_boxcar():
    rng = np.random.default_rng(0)
    corners = np.cumsum(rng.integers(300, 1500, 150))
    heights = rng.normal(0, 30, len(corners))
    time = np.arange(1 << 16)
    for level in heights[corners.searchsorted(time)], np.interp(time, corners, heights):
        assert len(hits_in(level + rng.standard_normal(len(time)), n_levels=3)) < len(corners) / 8


def test_a_faint_boxcar_keeps_its_snr_beside_a_brilliant_one():
    series = np.zeros(4096)
    series[1000:1004], series[1010:1014] = 500, 5
    hits = hits_in(series)
    assert hits["snr"][hits["start"] == 1010].max() == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("width", [1, 2, 3, 4, 6, 16, 96, 512])
def test_a_boxcar_is_found_whole_wherever_the_blocks_end(width):
    header, step = header_of(16), Step(1, 0, 1, 1)
    for start in range(1024 - width, 1025, max(1, 2 ** (width.bit_length() - 2))):
        rows = np.zeros((16, 4096), np.int16)
        rows[:, start : start + width] = 50
        hits = hits_of(header, step, 256, rows, vectors=True)
        best = hits[hits["snr"].argmax()]
        assert (best["start"], best["width"], best["band"]) == (start, width, 0)
        assert best["snr"] == pytest.approx(16 * 50 * build_tree(header, step, 256).gain * width**0.5 / 11, rel=0.01)
