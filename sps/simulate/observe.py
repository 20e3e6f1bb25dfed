"""From signals to events: add noise, dedisperse and search."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sps._core import _simulate
from sps.base.tables import EVENT, EventTable, Floats, table_of
from sps.physics import dispersion_delay
from sps.simulate import tiles
from sps.simulate.boxcar import BLOCK, search_series
from sps.simulate.draws import Rng
from sps.simulate.instrument import Instrument
from sps.simulate.scene import Scene

_BATCH = 200_000  # bins in hand at a time: few enough to stay in the cache
_NOISE_LEVEL = 256  # of a slice, in the 16-bit integers that are quickest to add; their sum overflows at 22 sigma

Dedisperser = Callable[[Floats, int], NDArray[np.float32]]

_TWO_BIT_STEPS = (-0.98, 0.0, 0.98)  # sigma; these lose the least signal
EFFICIENCY = 0.94  # the share of S/N that they keep


class Detections(NamedTuple):
    """Events by trial and then by time, and for each trial the blocks that were rejected."""

    events: EventTable
    bad_blocks: list[NDArray[np.bool_]]


def observe(scene: Scene, signal: Floats, rng: Rng, block_scatter: float | None = None) -> Detections:
    """Search the tiles of `signal` in fresh noise. `block_scatter` is as for `search_series`."""
    instrument = scene.instrument
    noise = _noise(scene, rng)
    lags = ((scene.lags[:-1] + scene.lags[1:]) / 2)[scene.live > 0]

    def dedisperse(dms: Floats, downsampling: int) -> NDArray[np.float32]:
        sample_time = instrument.sample_time * downsampling
        slices = noise[downsampling]
        series = np.empty((len(dms), slices.shape[1]), np.float32)
        # Noise is the same everywhere, so a slice can wrap round instead of being as long as the sweep.
        shifts = np.rint(np.outer(dms, lags / sample_time)).astype(np.int64)
        _simulate.sum_channels(slices, shifts, 1 / (_NOISE_LEVEL * math.sqrt(len(slices))), series)
        if len(signal):
            _simulate.add_tiles(signal, dms, 0.0, sample_time, np.zeros(series.shape[1] + 2), series)
        return series

    return search_trials(instrument, scene.duration, dedisperse, block_scatter)


def search_trials(
    instrument: Instrument, duration: float, dedisperse: Dedisperser, block_scatter: float | None = None
) -> Detections:
    """Search the series that `dedisperse` makes of some DMs and their downsampling."""
    changes = np.flatnonzero(np.diff(instrument.downsampling) | np.diff(instrument.widest)) + 1
    tables = []
    bad_blocks: list[NDArray[np.bool_]] = []
    for first, end in itertools.pairwise([0, *changes, len(instrument.dms)]):
        downsampling = int(instrument.downsampling[first])
        widest = int(instrument.widest[first])
        sample_time = instrument.sample_time * downsampling
        batch = math.ceil(_BATCH * sample_time / duration)
        for start in range(first, end, batch):
            dms = instrument.dms[start : min(start + batch, end)]
            series = dedisperse(dms, downsampling)
            crossings = search_series(series, widest, instrument.threshold, instrument.rejects_blocks, block_scatter)
            times = (crossings.sample * sample_time).round(6)
            widths = crossings.width * sample_time
            events = table_of(EVENT, len(times), time=times, dm=dms[crossings.row], snr=crossings.snr, width=widths)
            tables.append(events[events["time"] < duration])
            bad_blocks.extend(crossings.bad_blocks)
    return Detections(np.concatenate(tables), bad_blocks)


def count_bins(duration: float, sample_time: float) -> int:
    """The length of a series, in whole blocks."""
    return BLOCK * max(math.ceil(duration / sample_time / BLOCK - 1e-6), 1)


def _noise(scene: Scene, rng: Rng) -> dict[int, NDArray[np.int16]]:
    """The live slices' noise at each downsampling: the same noise, so that it carries across a step in the plan."""
    factors = np.unique(scene.instrument.downsampling).tolist()
    finest = math.gcd(*factors)
    n_live = np.count_nonzero(scene.live)
    lengths = {factor: count_bins(scene.duration, scene.instrument.sample_time * factor) for factor in factors}
    noise = {factor: np.empty((n_live, length), np.int16) for factor, length in lengths.items()}
    for row in range(n_live):
        raw = rng.standard_normal(max(length * factor // finest for factor, length in lengths.items()), np.float32)
        for factor, length in lengths.items():
            merged = factor // finest
            sums = np.einsum("ij->i", raw[: length * merged].reshape(length, merged))
            noise[factor][row] = np.rint(sums * (_NOISE_LEVEL / math.sqrt(merged)))
    return noise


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
