"""The compiled boxcar search against a plain transcription of PRESTO's."""

import numpy as np
import pytest

from sps._core import _boxcar
from sps.simulate.boxcar import WHITE_SCATTER, WIDTHS, search_series


def sweep(events, reach, near):
    marked = set()
    for a, (bin_a, width_a, snr_a) in enumerate(events):
        if a in marked:
            continue
        for b in range(a + 1, len(events)):
            bin_b, width_b, snr_b = events[b]
            if bin_b - bin_a > reach:
                break
            if b not in marked and bin_b - bin_a <= near(width_a, width_b):
                marked.add(b if snr_a > snr_b else a)
    return [event for index, event in enumerate(events) if index not in marked]


def plain_search(series, widest, threshold, reject_blocks):
    blocks = series[: len(series) // 1000 * 1000].astype(float).reshape(-1, 1000)
    x = np.arange(1000)
    blocks = np.array([block - np.polyval(np.polyfit(x, block, 1), x) for block in blocks])
    noise = 1.148 * np.sqrt((np.sort(blocks)[:, 25:-25] ** 2).sum(axis=1) / 950)
    ranked, half = np.sort(noise), len(noise) // 2
    low, high = 1 + np.diff(ranked)[:half].argmax(), half - 2 + np.diff(ranked)[half:].argmax()
    bad = reject_blocks & (np.abs(noise - ranked[(low + high) // 2]) > 4 * ranked[low:high].std())
    blocks[bad] = 0
    flat = (blocks / noise[:, None]).ravel()
    padded = np.pad(flat[: len(flat) // 8000 * 8000], 96)
    widths, events = [width for width in WIDTHS.tolist() if width <= widest], []
    for start in range(0, len(padded) - 192, 8000):
        for width in widths:
            window = padded[start : start + 8192]
            snrs = sum(np.roll(window, width // 2 - shift) for shift in range(width))[96:-96] / np.sqrt(width)
            crossings = [(start + at, width, snrs[at]) for at in np.flatnonzero(snrs > threshold).tolist()]
            peaks = sweep(crossings, width // 2, lambda a, _: a // 2)
            events += [peak for peak, crossing in zip(peaks, crossings, strict=False) if not bad[crossing[0] // 1000]]
    return sweep(sorted(events), widths[-1] // 2, lambda a, b: max(a // 2, b // 2, 1))


def assert_same_events(series, widest, threshold, reject_blocks):
    expected = np.array(plain_search(series, widest, threshold, reject_blocks))
    crossings = search_series(series[None].copy(), widest, threshold, reject_blocks)
    assert len(expected) > 20
    np.testing.assert_array_equal(np.column_stack([crossings.sample, crossings.width]), expected[:, :2])
    np.testing.assert_allclose(crossings.snr, expected[:, 2], atol=0.0052)


def busy_series(seed, length=43_500):
    rng = np.random.default_rng(seed)
    series = rng.standard_normal(length) + np.linspace(100, 130, length)
    for centre in [*rng.uniform(0, length, 60), 3, 7990, 16_040, 39_990]:
        width = np.exp(rng.uniform(-1, 5))
        series += rng.uniform(2, 25) / np.sqrt(width) * np.exp(-(((np.arange(length) - centre) / width) ** 2))
    return series.astype(np.float32)


@pytest.mark.parametrize("reject_blocks", [True, False])
@pytest.mark.parametrize(("seed", "widest"), [(0, 30), (1, 150), (2, 300), (3, 2)])
def test_events_are_those_of_the_plain_search(seed, widest, reject_blocks):
    assert_same_events(busy_series(seed), widest, 4.0, reject_blocks)


@pytest.mark.parametrize("reject_blocks", [True, False])
def test_events_of_a_real_series_are_those_of_the_plain_search(shared, reject_blocks):
    assert_same_events(np.fromfile(shared / "real/readers/GBT_J1807-0847.dat", "<f4"), 150, 5.0, reject_blocks)


def test_rows_are_searched_apart():
    rows = np.array([busy_series(seed, 16_000) for seed in range(3)])
    together = search_series(rows.copy(), 100)
    for row in range(3):
        alone = search_series(rows[row : row + 1].copy(), 100)
        np.testing.assert_array_equal(together.sample[together.row == row], alone.sample)


def test_no_event_is_lost_when_most_bins_cross():
    assert_same_events(busy_series(4, 16_000), 4, 0.2, False)


def test_white_noise_has_the_stated_scatter_of_block_levels():
    blocks, noise = np.random.default_rng(0).standard_normal((2000, 1000), np.float32), np.empty(2000)
    _boxcar.detrend(blocks, noise)
    assert noise.mean() == pytest.approx(1, abs=0.005)
    assert noise.std() == pytest.approx(WHITE_SCATTER, rel=0.06)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
@pytest.mark.parametrize("length", [0, 999, 3000, 16_000])
def test_a_series_without_noise_has_no_events(value, length):
    assert len(search_series(np.full((2, length), value, np.float32)).snr) == 0
