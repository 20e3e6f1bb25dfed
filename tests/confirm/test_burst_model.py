from pathlib import Path

import numpy as np
import pytest
from rawfiles import write_filterbank

from sps._core import _burst
from sps.base.spectra import ALL, Header
from sps.confirm.burst_model import FWHM, Model, Shape, Sweeps
from sps.confirm.cutout import Cutter, Span, subband_edges
from sps.io.raw.observation import open_raw


class InMemory:
    def __init__(self, data, sample_time=1e-3, low=1200.0, high=1600.0):
        self.data = data.astype(np.float32)
        self.header = Header(Path("memory"), np.linspace(high, low, data.shape[1]), sample_time, len(data))

    def read(self, first, count, channels=ALL):
        times = np.arange(first, first + count)
        values = self.data[times.clip(0, len(self.data) - 1), channels]
        values[(times < 0) | (times >= len(self.data))] = np.nan
        return values


def photons(rng, count, arrival, sigma, smear, tail):
    return arrival + sigma * rng.normal(size=count) + smear * (rng.random(count) - 0.5) + rng.exponential(tail, count)


@pytest.mark.parametrize("shape", [(20.3, 2, 0, 0), (20.3, 0.1, 7, 0), (12.7, 3, 1, 6), (-4, 2, 5, 9), (30, 2, 9, 0.3)])
def test_a_profile_is_the_histogram_of_its_photons(shape):
    drawn = np.empty((1, 64))
    _burst.render(*(np.array([value], float) for value in shape), drawn)
    counted = np.histogram(photons(np.random.default_rng(0), 10**6, *shape), np.arange(65))[0] / 10**6
    assert drawn[0] == pytest.approx(counted, abs=0.015 * counted.max())


@pytest.mark.parametrize("decimation", [1, 3, 64, 2048])
def test_bins_are_the_sums_of_their_samples(decimation):
    data = np.random.default_rng(0).integers(0, 9, (150_000, 70))
    rows, firsts = Cutter(InMemory(data)).binned(np.linspace(-3.3 * decimation, 9000, 70), decimation, 80)
    for channel, first in enumerate(firsts.astype(int)):
        for column, start in enumerate(first + decimation * np.arange(80)):
            if start >= 0 and start + decimation <= len(data) // 1024 * 1024:
                assert rows[channel, column] == data[start : start + decimation, channel].sum()
            elif start < 0 or start + decimation > len(data):
                assert np.isnan(rows[channel, column])


def test_wide_bins_of_bytes_are_their_sums_too(tmp_path):
    data = np.random.default_rng(0).integers(0, 256, (20_000, 70))
    raw = open_raw(write_filterbank(tmp_path / "obs.fil", data, 8), ignore_channels=["0"])
    rows, _ = Cutter(raw).binned(np.full(70, 64.0), 128, 150)
    assert np.isnan(rows[-1]).all()
    assert rows[:-1].T.tolist() == data[64:19_264, :-1].reshape(150, 128, -1).sum(axis=1).tolist()


def test_channels_get_unit_noise_in_spite_of_pulses_slopes_and_dropped_samples():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(1000, 200)) * np.linspace(1, 9, 200) + 1000 + 0.01 * np.arange(1000)[:, None]
    data[498:502] += 500  # the pulse
    data[400:402] += 900  # a spark
    data[560:590] = 0
    data[:, 7] = 12
    middles = np.full(200, 0.5)
    cutout = Cutter(InMemory(data)).cut(middles, 1, 256, Span(middles - 0.003, middles + 0.003))
    assert np.isnan(cutout.rows[7]).all()
    assert np.isnan(cutout.rows[:, 188:218]).all()
    assert np.nanmean(cutout.noise / np.linspace(1, 9, 200)) == pytest.approx(1, abs=0.01)
    assert np.nanmean(cutout.rows[:, 100:120]) == pytest.approx(0, abs=0.05)
    assert np.nanmean(cutout.rows[:, 128] * cutout.noise) == pytest.approx(500, abs=2)


def test_padding_does_not_pass_for_quiet_data():
    data = np.random.default_rng(0).normal(size=(1000, 100))
    data[375:480] = 0.1
    middles = np.full(100, 0.5)
    cutout = Cutter(InMemory(data)).cut(middles, 1, 256, Span(middles, middles))
    assert cutout.noise.mean() == pytest.approx(1, abs=0.03)


def test_a_keyed_carrier_counts_for_little():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(1000, 100))
    data[:, 30] += np.repeat(rng.exponential(3, 50), 20)
    middles = np.full(100, 0.5)
    weights = Cutter(InMemory(data)).cut(middles, 1, 256, Span(middles, middles)).weights
    assert weights[30] < 0.3
    assert np.mean(weights == 1) > 0.95


def test_the_model_has_the_smearing_of_a_cutout_at_another_dm():
    rng = np.random.default_rng(0)
    raw = InMemory(np.zeros((2000, 128)))
    sweeps, shape = Sweeps.of(raw.header), Shape(0.3, 520.0, 0.002, 0.003)
    for channel, arrival in enumerate(sweeps.arrivals(shape)):
        times = photons(rng, 40_000, arrival, 0.002 / FWHM, 520 * sweeps.smear[channel], 0.003 * sweeps.tail[channel])
        raw.data[:, channel] = np.histogram(times, np.arange(2001) * 1e-3)[0] / 40_000
    middles = sweeps.arrivals(shape._replace(dm=480.0))
    cutter, edges = Cutter(raw), subband_edges(raw.header, 8)
    model = Model(cutter.cut(middles, 1, 256, Span(middles, middles)), edges)
    rows, _ = cutter.binned(middles / 1e-3 - 128, 1, 256)
    counted = np.add.reduceat(rows, edges[:-1]) / np.diff(edges)[:, None]
    assert model.profiles(shape, oversampling=4) == pytest.approx(counted, abs=0.06 * counted.max())
