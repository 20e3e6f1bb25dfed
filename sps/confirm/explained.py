"""The signals that have been fitted so far: where to mask them, and which triggers are only their wings."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from sps._core import _burst
from sps.base.spectra import Header
from sps.base.tables import Floats
from sps.confirm.burst_model import FWHM, Shape, Sweeps
from sps.confirm.cutout import Span, Swell
from sps.confirm.fitting import Fitted
from sps.confirm.matching import seen_widths
from sps.detect.bands import part_edges

_SMOOTH = 24.0  # A signal that is so many times wider than a pulse is only that pulse's baseline, and is not masked.
# Interference that is so many times wider, and lies over such a share of a pulse's track, is subtracted, since its mask
# would hide the pulse. A burst is always masked, or what the model misses of it would pass for further bursts.
_WIDER, _COVERS = 4.0, 0.3
_SPANS_KEPT = 256  # a size


class _Signal(NamedTuple):
    """The arrays are by the subbands in which it was fitted."""

    shape: Shape
    snr: float
    is_burst: bool
    channels: slice  # those in which it is masked
    middles: Floats  # seconds
    widths: Floats  # seconds
    delays: Floats  # seconds for each unit of DM
    sweeps: Floats  # across each subband, by the cutout's track and for each unit of DM
    sizes: Floats  # channels
    sums: Floats  # of all its samples, in standard deviations of one


class Explained:
    """A growing list of signals in one observation."""

    def __init__(self, header: Header) -> None:
        self._header, self._channels = header, Sweeps.of(header)
        self._smallest_part = int(np.diff(part_edges(header)).min())
        self._signals: list[_Signal] = []
        self._extents = np.empty((0, 3))  # of each signal: its first second, its last, and its width
        self._span = lru_cache(_SPANS_KEPT)(self._span_of)

    def add(self, fitted: Fitted, channels: slice, is_burst: bool) -> None:
        """Remember a signal, which is to be masked in some channels."""
        scene, match = fitted
        model, shape, edges = scene.model, match.shape, scene.edges
        middles = model.sweeps.arrivals(shape) + shape.scattering * model.sweeps.tail / 2
        ends = [self._channels.arrivals(shape), self._channels.delay]
        sweeps = np.diff(np.array(ends)[:, [edges[:-1], edges[1:] - 1]], axis=1)[:, 0]
        sizes = np.diff(edges).astype(float)
        areas = match.signals / np.maximum(match.norms, 1e-9) * (match.norms > 0.1 * np.median(match.norms))
        sums = areas * sizes * math.sqrt(model.bin_time / self._header.sample_time)
        arrays = middles, scene.seen_widths(shape), model.sweeps.delay, sweeps, sizes, sums
        self._signals.append(_Signal(shape, math.sqrt(match.power), is_burst, channels, *arrays))
        span = self._span(len(self._signals) - 1)
        self._extents = np.vstack([self._extents, (np.nanmin(span.first), np.nanmax(span.last), match.width)])

    def masks(self, cutout: Span, width: float) -> Iterator[Span | Swell]:
        """Give what to blank or to subtract within a span, for a pulse in its middle that is some seconds wide."""
        middles = (cutout.first + cutout.last) / 2
        for index in self._near(cutout.first.min(), cutout.last.max(), math.inf):
            signal, span, ratio = self._signals[index], self._span(index), self._extents[index, 2] / width
            is_wide = not signal.is_burst and ratio > _WIDER
            if is_wide and np.mean((span.first < middles) & (middles < span.last)) > _COVERS:
                yield partial(self._draw, signal.shape)
            elif ratio < _SMOOTH:
                yield span

    def masked_share(self, time: float, dm: float, width: float) -> float:
        """The share of a trigger's boxcar that the masks cover."""
        arrivals = time + dm * self._channels.delay
        boxcar = Span(arrivals - width / 2, arrivals + width / 2)
        covered = np.zeros(len(arrivals))
        for mask in self.masks(boxcar, width):
            if not isinstance(mask, Span):
                continue
            covered += np.fmax(np.minimum(mask.last, boxcar.last) - np.maximum(mask.first, boxcar.first), 0)
        return float(np.minimum(covered / width, 1).mean())

    def wing_snr(self, time: float, dm: float, width: float) -> float:
        """The S/N that the signals give a trigger's boxcar, in the part of the band where it holds them whole.

        A track that only crosses a signal finds as much of it in its flanks, so that counts for nothing.
        """
        power = 0.0
        for index in self._near(time - width, time + dm * self._channels.delay[-1] + width, width):
            signal = self._signals[index]
            lags = abs(signal.middles - time - dm * signal.delays)
            lengths = np.hypot(signal.widths, signal.sweeps[0] - dm * signal.sweeps[1])
            shares = np.minimum((width + lengths) / 2 - lags, np.minimum(width, lengths)) / lengths
            is_held = shares > 0.5
            n_held = signal.sizes @ is_held
            if 2 * n_held >= self._smallest_part or signal.sums @ is_held > signal.sums.sum() / 2:
                power += max(signal.sums @ shares.clip(0), 0) ** 2 / max(n_held, self._smallest_part)
        return math.sqrt(power * self._header.sample_time / width)

    def _near(self, start: float, end: float, width: float) -> list[int]:
        first, last, widths = self._extents.T
        return np.flatnonzero((first < end) & (last > start) & (widths < _SMOOTH * width)).tolist()

    def _draw(self, shape: Shape, starts: Floats, bin_time: float, n_bins: int) -> Floats:
        channels, profiles = self._channels, np.empty((len(starts), n_bins))
        arrivals, sigmas = channels.arrivals(shape) - starts, np.full(len(starts), shape.width / FWHM + bin_time / 100)
        smears, tails = channels.smears(shape, self._header), shape.scattering * channels.tail
        _burst.render(arrivals / bin_time, sigmas / bin_time, smears / bin_time, tails / bin_time, profiles)
        return profiles

    def _span_of(self, index: int) -> Span:
        """When a signal is in each channel, out to where what is left of it is lost in the noise."""
        signal, channels = self._signals[index], self._channels
        depth = math.log(max(signal.snr, math.e))
        half = seen_widths(signal.shape._replace(scattering=0.0), channels, self._header) * math.sqrt(depth / 3)
        arrivals = np.full(len(half), np.nan)
        arrivals[signal.channels] = channels.arrivals(signal.shape)[signal.channels]
        return Span(arrivals - half, arrivals + half + depth * signal.shape.scattering * channels.tail)
