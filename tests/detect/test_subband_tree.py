"""The tree and the boxcars, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spectra import header_of

from sps._core import _hits, _tree
from sps.detect.noise import TAIL
from sps.detect.plan import Step
from sps.detect.tree import BANDS, build_tree, split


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
    edges = split(header.n_channels, 4)
    for band, (low, high) in enumerate(BANDS):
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


def hits_of(header, step, block, rows, vectors, n_levels=10, threshold=3):
    tree = build_tree(header, step, block)
    slots = np.arange(step.n_trials * len(BANDS)).reshape(step.n_trials, -1)
    tails = np.zeros((slots.size, n_levels, TAIL), np.int16)
    sigma = np.full((1, len(BANDS), n_levels + 2), 11, np.float32)
    places = np.zeros(step.n_trials)
    hits = [
        _hits.search(each, 0, step.n_trials, slots, tails, sigma, places, threshold)
        for each in blocks_of(tree, rows, vectors)
    ]
    return np.sort(np.concatenate(hits))


@settings(max_examples=10, deadline=None)
@given(setups(), st.integers(0, 1000))
def test_boxcars_depend_on_neither_the_block_nor_the_vector_instructions(setup, seed):
    header, step, block = setup
    rows = np.random.default_rng(seed).normal(0, 8, (header.n_channels, 4096)).round().astype(np.int16)
    rows[:, 2000:3000] += 8
    rows[:, 1000:1003] = 16_000  # saturates
    hits = hits_of(header, step, block, rows, vectors=True)
    assert hits["width"].max() >= 512
    assert np.array_equal(hits, hits_of(header, step, 1024, rows, vectors=False))


@pytest.mark.parametrize("threshold", [4, 5, 7])
def test_the_quick_look_of_the_vector_loop_passes_over_no_boxcar(threshold):
    """Short bumps of every shape, close to the threshold and at every place in a vector, on little noise."""
    rng = np.random.default_rng(threshold)
    header, step = header_of(4), Step(1, 0, 1, 1)
    series = rng.normal(0, 1, 1 << 17)
    for start in range(100, len(series) - 100, 211):
        shape = rng.uniform(-0.3, 1, rng.integers(1, 9))
        series[start : start + len(shape)] = shape / abs(shape).sum() * 11 * threshold * len(shape) ** 0.5 * 1.3
    rows = np.tile(series / 4 / build_tree(header, step, 4096).gain, (4, 1)).round().astype(np.int16)
    hits = hits_of(header, step, 4096, rows, vectors=True, threshold=threshold)
    assert {1, 2, 3, 4, 6} <= set(hits["width"].tolist())
    assert np.array_equal(hits, hits_of(header, step, 4096, rows, vectors=False, threshold=threshold))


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
