"""Signals in a real, channel-by-channel dynamic spectrum: slow, but it can be saved and looked at."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from sps._core import _simulate
from sps.base.tables import Floats
from sps.physics import dispersion_delay
from sps.simulate import tiles
from sps.simulate.draws import Rng
from sps.simulate.instrument import Instrument
from sps.simulate.observe import Detections, count_bins, search_trials
from sps.simulate.scene import Scene

_TWO_BIT_STEPS = (-0.98, 0.0, 0.98)  # sigma; these lose the least signal
EFFICIENCY = 0.94  # the share of S/N that they keep


def record(scene: Scene, signal: Floats, rng: Rng) -> NDArray[np.uint8]:
    """Return 2-bit levels by channel (top first) and time, for the scene's duration plus its longest sweep."""
    instrument = scene.instrument
    edges = lags_of(instrument, np.arange(-0.5, instrument.n_channels, dtype=np.float64))
    n_bins = math.ceil((scene.duration + scene.dm_range[1] * scene.sweep) / instrument.sample_time) + 1
    levels = np.empty((instrument.n_channels, n_bins), np.uint8)
    for channel, (top, bottom) in enumerate(itertools.pairwise(edges)):
        power = tiles.dedispersed(between_lags(signal, top, bottom), 0.0, 0.0, instrument.sample_time, n_bins)
        noisy = math.sqrt(instrument.n_channels) * power + rng.standard_normal(n_bins)
        levels[channel] = np.digitize(noisy, _TWO_BIT_STEPS)
    return levels


def search_recording(scene: Scene, levels: NDArray[np.uint8]) -> Detections:
    """Dedisperse as PRESTO does, shifting each channel by whole samples, and search."""
    instrument = scene.instrument
    channels = levels.astype(np.int16)
    lags = lags_of(instrument, np.arange(instrument.n_channels, dtype=np.float64)) / instrument.sample_time

    def dedisperse(dms: Floats, downsampling: int) -> NDArray[np.float32]:
        n_bins = count_bins(scene.duration, instrument.sample_time * downsampling)
        series = np.empty((len(dms), n_bins * downsampling), np.float32)
        _simulate.sum_channels(channels, np.rint(np.outer(dms, lags)).astype(np.int64), 1.0, series)
        return np.asarray(series.reshape(len(dms), n_bins, downsampling).mean(axis=2))

    return search_trials(instrument, scene.duration, dedisperse)


def lags_of(instrument: Instrument, channels: Floats) -> Floats:
    return dispersion_delay(1.0, instrument.band.high - channels * instrument.channel_width, instrument.band.high)


def between_lags(signal: Floats, top: float, bottom: float) -> Floats:
    """The parts of the tiles that lie between two lags."""
    part = signal[(signal[:, 0] < bottom) & (signal[:, 1] >= top)]
    lags, times = part[:, tiles.LAGS], part[:, tiles.TIMES]
    spans = np.diff(lags)
    shares = np.tile([0.0, 1.0], (len(part), 1))  # how far down each tile its part starts and ends
    np.divide(lags.clip(top, bottom) - lags[:, :1], spans, out=shares, where=spans > 0)
    part[:, tiles.TIMES] = times[:, :1] + shares * np.diff(times)
    part[:, tiles.FLUENCE] *= shares[:, 1] - shares[:, 0]
    return np.asarray(part)
