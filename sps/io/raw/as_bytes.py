"""Runs of packed spectra as bytes: exactly where bytes can hold them, and otherwise on a scale for each channel."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from sps.base.spectra import Bytes, Samples, ScaledBytes
from sps.io.raw.packing import PackedFile, Run

Runs: TypeAlias = Sequence[tuple[PackedFile, Run]]  # they follow each other without gaps

# The range of all runs may be so many times that of one, by the depth of their samples. A run then keeps six of its
# eight bits, or gains at least two if it has fewer. This holds for the rms over the band, since that sets the noise
# which rounding adds to a search, and interference stretches a few channels in most real data.
_MOST_STRETCH = {1: 32, 2: 16, 4: 4, 8: 4}


def exact_bytes(runs: Runs, channels: slice) -> Bytes | None:
    """Read runs as bytes. Returns None unless those are the samples' values, and the same channels are dead in all."""
    if not all(run.factors.is_exact for _, run in runs):
        return None
    dead = np.isnan(runs[0][1].factors.values[-1, channels])
    if any((np.isnan(run.factors.values[-1, channels]) != dead).any() for _, run in runs[1:]):
        return None
    values = np.empty((sum(run.length for _, run in runs), len(dead)), np.uint8)
    done = 0
    for file, run in runs:
        summing = None if file.n_summed == 1 else file.packing.unscaled(file.n_summed).values[:, channels]
        file.unpack(run, channels, summing, values[done : done + run.length])
        done += run.length
    return Bytes(values, dead)


def scaled_bytes(runs: Runs, channels: slice, cell: int) -> ScaledBytes | None:
    """Round runs to bytes that span all that the runs could hold. Returns None if their scales are too unlike."""
    factors = [run.factors.values[:, channels] for _, run in runs]
    with np.errstate(over="ignore", invalid="ignore"):
        ranges = np.array([_range_of(file, each) for (file, _), each in zip(runs, factors, strict=True)])
        lows, highs = ranges[:, 0], ranges[:, 1]
        offsets = np.nan_to_num(np.fmin.reduce(lows))
        span = np.fmax.reduce(highs) - offsets
        if np.isinf(ranges).any() or np.isinf(span).any():
            return None
        stretch = span / np.where(highs > lows, highs - lows, np.inf)
        if np.nan_to_num(stretch**2).mean(axis=1).max() > _MOST_STRETCH[max(file.bits for file, _ in runs)] ** 2:
            return None
    scales = np.where(span / 255 > 0, span / 255, np.float32(1))
    values = np.empty((sum(run.length for _, run in runs), len(span)), np.uint8)
    masked = np.zeros((-(-len(values) // cell), len(span)), bool)
    done = 0
    for (file, run), each, dead in zip(runs, factors, np.isnan(lows), strict=True):
        rescaled = np.asarray(np.vstack([each[:-1], each[-1] - offsets]) / scales, np.float32)
        rescaled[:, dead] = 0
        file.unpack(run, channels, rescaled, values[done : done + run.length])
        masked[done // cell : -(-(done + run.length) // cell)] |= dead
        done += run.length
    return ScaledBytes(values, scales, offsets, masked)


def _range_of(file: PackedFile, factors: Samples) -> list[Samples]:
    """Return the lowest and the highest value that each channel can have."""
    lowest = -file.packing.sign
    ends = np.array([lowest * factors[:-1], (lowest + 2**file.bits - 1) * factors[:-1]])
    return [factors[-1] + ends.min(axis=0).sum(axis=0), factors[-1] + ends.max(axis=0).sum(axis=0)]
