"""From signals to events: add noise, dedisperse and search."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sps._core import _simulate
from sps.base.tables import EVENT, EventTable, Floats, table_of
from sps.detect.boxcar import BLOCK, search_series
from sps.simulate.draws import Rng
from sps.simulate.instrument import Instrument
from sps.simulate.scene import Scene

_BATCH = 200_000  # bins in hand at a time: few enough to stay in the cache
_NOISE_LEVEL = 256  # of a slice, in the 16-bit integers that are quickest to add; their sum overflows at 22 sigma

Dedisperser = Callable[[Floats, int], NDArray[np.float32]]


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
