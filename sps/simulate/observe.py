"""From signals to events: add noise, dedisperse and search.

`observe` is the quick way, which dedisperses the signals exactly and the noise apart from them. `record` and
`search_recording` go the long way, through a 2-bit filterbank, for a beam whose raw data are to be written too.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sps._core import _simulate
from sps.base.tables import EVENT, EventTable, Floats, table_of
from sps.simulate import tiles
from sps.simulate.boxcar import BLOCK, search_series
from sps.simulate.draws import Rng
from sps.simulate.instrument import Instrument
from sps.simulate.scene import Scene

_TWO_BIT_STEPS = (-0.98, 0.0, 0.98)  # sigma. To quantise at these levels loses the least signal.
TWO_BIT_EFFICIENCY = 0.94  # the share of a signal's S/N that two bits keep

_BINS_AT_A_TIME = 200_000  # a size: so many stay in the cache
# A size: one sigma of a slice's noise, in the 16-bit integers that are quickest to add. A sum overflows at 22 sigma.
_COUNTS_PER_SIGMA = 256

# Makes the time series of some DMs, which share this downsampling.
_Dedisperser = Callable[[Floats, int], NDArray[np.float32]]


class Detections(NamedTuple):
    """Events by trial and then by time, and for each trial the blocks that were rejected."""

    events: EventTable
    bad_blocks: list[NDArray[np.bool_]]


def observe(scene: Scene, signal: Floats, rng: Rng, block_scatter: float | None = None) -> Detections:
    """Search the tiles of `signal` in fresh noise. `block_scatter` is as for `search_series`."""
    instrument = scene.instrument
    noise = _slice_noise(scene, rng)
    middles = (scene.lags[:-1] + scene.lags[1:]) / 2
    lags = middles[scene.live > 0]

    def dedisperse(dms: Floats, downsampling: int) -> NDArray[np.float32]:
        sample_time = instrument.sample_time * downsampling
        slices = noise[downsampling]
        series = np.empty((len(dms), slices.shape[1]), np.float32)
        # Noise is the same everywhere, so a slice can wrap round instead of being as long as the sweep.
        shifts = np.rint(np.outer(dms, lags / sample_time)).astype(np.int64)
        _simulate.sum_channels(slices, shifts, 1 / (_COUNTS_PER_SIGMA * math.sqrt(len(slices))), series)
        if len(signal):
            _simulate.add_tiles(signal, dms, 0.0, sample_time, np.zeros(series.shape[1] + 2), series)
        return series

    return _search_trials(instrument, scene.duration, dedisperse, block_scatter)


def record(scene: Scene, signal: Floats, rng: Rng) -> NDArray[np.uint8]:
    """Return 2-bit levels by channel (top first) and time, for the scene's duration plus its longest sweep."""
    instrument = scene.instrument
    longest_sweep = scene.dm_range[1] * scene.sweep
    n_bins = math.ceil((scene.duration + longest_sweep) / instrument.sample_time) + 1
    power = tiles.in_channels(signal, instrument, n_bins).astype(np.float64)
    power *= math.sqrt(instrument.n_channels)
    power += rng.standard_normal(power.shape)
    return np.digitize(power, _TWO_BIT_STEPS).astype(np.uint8)


def search_recording(scene: Scene, levels: NDArray[np.uint8]) -> Detections:
    """Dedisperse as PRESTO does, shifting each channel by whole samples, and search."""
    instrument = scene.instrument
    channels = levels.astype(np.int16)
    lags = tiles.channel_lags(instrument, np.arange(instrument.n_channels)) / instrument.sample_time

    def dedisperse(dms: Floats, downsampling: int) -> NDArray[np.float32]:
        n_bins = count_bins(scene.duration, instrument.sample_time * downsampling)
        series = np.empty((len(dms), n_bins * downsampling), np.float32)
        _simulate.sum_channels(channels, np.rint(np.outer(dms, lags)).astype(np.int64), 1.0, series)
        return np.asarray(series.reshape(len(dms), n_bins, downsampling).mean(axis=2))

    return _search_trials(instrument, scene.duration, dedisperse)


def count_bins(duration: float, sample_time: float) -> int:
    """Count the bins of a series that lasts `duration` seconds, rounded up to whole blocks."""
    return BLOCK * max(math.ceil(duration / sample_time / BLOCK - 1e-6), 1)


def _search_trials(
    instrument: Instrument, duration: float, dedisperse: _Dedisperser, block_scatter: float | None = None
) -> Detections:
    """Search the series that `dedisperse` makes of each trial DM."""
    # Trials are searched in runs that share their downsampling and their widest boxcar.
    changes = np.flatnonzero(np.diff(instrument.downsampling) | np.diff(instrument.widest)) + 1
    tables = []
    bad_blocks: list[NDArray[np.bool_]] = []
    for first, end in itertools.pairwise([0, *changes, len(instrument.dms)]):
        downsampling = int(instrument.downsampling[first])
        widest = int(instrument.widest[first])
        sample_time = instrument.sample_time * downsampling
        batch = math.ceil(_BINS_AT_A_TIME * sample_time / duration)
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


def _slice_noise(scene: Scene, rng: Rng) -> dict[int, NDArray[np.int16]]:
    """Draw the live slices' noise, and bin it at each downsampling, so that it carries across a step in the plan."""
    factors = np.unique(scene.instrument.downsampling).tolist()
    finest = math.gcd(*factors)
    n_live = np.count_nonzero(scene.live)
    lengths = {factor: count_bins(scene.duration, scene.instrument.sample_time * factor) for factor in factors}
    noise = {factor: np.empty((n_live, length), np.int16) for factor, length in lengths.items()}
    n_finest = max(length * factor // finest for factor, length in lengths.items())
    for row in range(n_live):
        raw = rng.standard_normal(n_finest, np.float32)
        for factor, length in lengths.items():
            merged = factor // finest
            sums = np.einsum("ij->i", raw[: length * merged].reshape(length, merged))  # quicker than `sum`
            noise[factor][row] = np.rint(sums * (_COUNTS_PER_SIGMA / math.sqrt(merged)))
    return noise
