"""Fit a burst to the spectra around a trigger: its time, DM, width, scattering and spectrum."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base.spectra import RawData
from sps.base.tables import Floats, Rows
from sps.confirm.burst_model import FWHM, Shape, Sweeps
from sps.confirm.cutout import Cutter, Span, Swell, subband_edges
from sps.confirm.matching import BRIGHT_POWER, Match, Scene, lit_extent, power_of

# These are sizes.
N_SUBBANDS = 64
_N_BINS = 256  # so that the baseline takes about 1% of the S/N
_BINS_IN_A_WIDTH = 3  # at least, and fewer than twice as many
_MOST_CUTS = 5
_NARROW = 1 / 16  # of a scene's subbands. A signal in fewer is looked at more closely.

_GUARD = 2.0  # widths on each side of a pulse that are kept out of its baseline
_CLEAR = 4.0  # the power that a further parameter must gain: two standard deviations
_MODEL_ERROR = 0.02  # the share of the power by which a rough first try may be off
_WHOLE_BAND = 9.0  # the power that a part of the band must gain, as it has two ends to choose
_FAINT_SHARE = 0.9  # of the least S/N that matters. A first look that finds less is not followed up.

DISPERSED, UPRIGHT, SWEPT = ("time", "dm", "width"), ("time", "width"), ("time", "slope", "width")

# Gives what to take out of a cutout, from the cutout's own span and the width of the pulse that is looked for.
Masks = Callable[[Span, float], Iterable[Span | Swell]]


class Fitted(NamedTuple):
    """A match, and the scene in which it was made."""

    scene: Scene
    match: Match

    @property
    def snr(self) -> float:
        """The S/N against the noise that the same filter has beside the pulse."""
        return math.sqrt(self.match.power) / self.scene.redness(self.match)

    @property
    def time(self) -> float:
        """The middle of the pulse as it is seen, in seconds at the top channel."""
        shape = self.match.shape
        return float(shape.time + shape.scattering * (self.match.shares @ self.scene.model.sweeps.tail) / 2)

    @property
    def dm_unit(self) -> float:
        """The DM error that smears the pulse by its width, in the band that it lights."""
        return self.match.width / lit_extent(self.scene.model.sweeps.delay, self.match.shares)

    def dm_error(self, snr: float) -> float:
        """The error that noise gives the DM. A Gaussian of deviation s is timed to s times root two over its S/N."""
        return self.dm_unit * math.sqrt(24) / FWHM / max(snr, 1)

    def lit_channels(self) -> slice:
        """The run of channels that gives the most S/N, or all of them unless a part is clearly better."""
        match, edges = self.match, self.scene.edges
        signals, norms = (np.append(0, np.cumsum(values)) for values in (match.signals, match.norms))
        powers = np.triu(power_of(signals - signals[:, None], abs(norms - norms[:, None])), 1)
        powers[0, -1] += _WHOLE_BAND
        first, stop = np.unravel_index(powers.argmax(), powers.shape)
        return slice(int(edges[first]), int(edges[stop]))


class Fitter:
    """Fits signals in one observation. `widest` is the most seconds that one may last."""

    def __init__(self, raw: RawData, masks: Masks = lambda span, width: (), widest: float = math.inf) -> None:
        self.raw, self.header, self.masks = raw, raw.header, masks
        self.widest = min(widest, raw.header.duration / 4)
        self.channels = Sweeps.of(raw.header)
        self._cutter = Cutter(raw)
        self._edges = subband_edges(raw.header, N_SUBBANDS)

    def burst(self, time: float, dm: float, width: float, least_snr: float = 0.0) -> Fitted:
        """Fit a burst near a boxcar. The fit ends early if it is clear that it cannot reach `least_snr`."""
        start = Shape(time, dm, 0.0)
        # Smearing may be all of the width, and is least at the top of the band.
        smear = float(self.channels.smears(start, self.header)[self.header.n_channels // 2])
        own = math.sqrt(max(width**2 - smear**2, width**2 / 9))
        scene = self.scene(start, width)
        shapes = [Shape(time + lag * width, dm, share * own) for lag in (0, -0.4, 0.4) for share in (0.4, 0.85)]
        if width < smear / 2:
            shapes += [shape._replace(smearing=0.0) for shape in shapes]
        fitted = Fitted(scene, scene.best_of(shapes))
        if fitted.snr < _FAINT_SHARE * least_snr:
            return fitted
        fitted = self.climb(fitted, DISPERSED)
        if fitted.snr < least_snr:
            return fitted
        return self._closer(self._with_scattering(self._without_smearing(fitted)))

    def climb(self, fitted: Fitted, free: Sequence[str]) -> Fitted:
        """Climb to the best match, and cut the data afresh whenever it has left the cutout's track or resolution."""
        scene, match = fitted
        for _ in range(_MOST_CUTS):
            match = scene.climb(match, free)
            if self._suits(scene, match) or match.width > self.widest or not match.power:
                break
            scene, match = self.around(Fitted(scene, match))
        return Fitted(scene, match)

    def around(self, fitted: Fitted) -> Fitted:
        """Match a shape again, in a cutout of the whole band that follows it."""
        scene = self.scene(fitted.match.shape._replace(time=fitted.time), fitted.match.width)
        return Fitted(scene, scene.best_of([fitted.match.shape]))

    def scene(self, track: Shape, width: float) -> Scene:
        """Cut out the data along a track, at a resolution that suits a pulse of some seconds."""
        header = self.header
        decimation = 1 << max(int(min(width, self.widest) / header.sample_time / _BINS_IN_A_WIDTH).bit_length() - 1, 0)
        bin_time = decimation * header.sample_time
        middles, half = self.channels.arrivals(track), _N_BINS * bin_time / 2
        guard = min(_GUARD * max(width, bin_time), half / 2)
        guards = np.maximum(self.channels.smears(track, header), guard).clip(max=half / 2)
        others = self.masks(Span(middles - half, middles + half), width)
        cutout = self._cutter.cut(middles, decimation, _N_BINS, Span(middles - guards, middles + guards), others)
        on_pulse = abs(np.arange(_N_BINS) + 0.5 - _N_BINS / 2) < guard / bin_time
        return Scene(cutout, self._edges, self.channels, on_pulse)

    def _suits(self, scene: Scene, match: Match) -> bool:
        n_wide = match.width / scene.model.bin_time
        is_resolved = n_wide >= _BINS_IN_A_WIDTH / 2 or scene.model.bin_time < 1.5 * self.header.sample_time
        offsets = scene.offsets(match.shape._replace(time=Fitted(scene, match).time))
        is_guarded = n_wide < 0.4 * scene.on_pulse.sum() and math.sqrt(match.shares @ offsets**2) < 0.75 * n_wide
        return is_resolved and is_guarded

    def _without_smearing(self, fitted: Fitted) -> Fitted:
        """Try a burst that is sharper than its channels allow, as it is if their header omits a coherent DM."""
        scene, smeared = fitted
        if smeared.shape.width > smeared.width / 2:
            return fitted
        # A smeared profile has a flat top, so the sharp pulse may lie anywhere under it.
        sharp = smeared.shape._replace(width=0.4 * smeared.width, smearing=0.0)
        middle = smeared.shares @ scene.model.sweeps.delay
        turns, lags = np.array([0, -0.5, 0.5]) * fitted.dm_unit, np.array([0, -0.3, 0.3]) * smeared.width
        start = scene.best_of(
            [
                sharp._replace(time=sharp.time + lag - turn * middle, dm=sharp.dm + turn)
                for lag in lags
                for turn in turns
            ]
        )
        if start.power < (1 + _MODEL_ERROR) * smeared.power + 2 * _CLEAR:
            return fitted
        return self.climb(Fitted(scene, start), DISPERSED)

    def _with_scattering(self, fitted: Fitted) -> Fitted:
        """Trade width for a tail, and keep the tail if that is clearly better."""
        scene, plain = fitted
        shape, tail = plain.shape, float(plain.shares @ scene.model.sweeps.tail)
        width = max(shape.width, plain.width / 4)
        shapes = [
            shape._replace(time=shape.time - lead * share * width, width=kept * width, scattering=share * width / tail)
            for share, kept in ((0.15, 0.95), (0.3, 0.8), (0.6, 0.5), (1.0, 0.25))
            for lead in (0.55, 0.8)
        ]
        start = scene.best_of(shapes)
        if start.power < plain.power - _CLEAR / 2 and plain.power < BRIGHT_POWER:
            return fitted
        scattered = scene.climb(start, (*DISPERSED, "scattering"))
        if scattered.power < plain.power + _CLEAR:
            return fitted
        if self._suits(scene, scattered):
            return Fitted(scene, scattered)
        return self.climb(self.around(Fitted(scene, scattered)), (*DISPERSED, "scattering"))

    def _closer(self, fitted: Fitted) -> Fitted:
        """Divide a narrow signal's part of the band more finely, until its own sweep shows, or single channels."""
        scene, match = fitted
        while 1 / (match.shares @ match.shares) < _NARROW * len(match.shares):
            edges = self._edges_around(scene.edges, match.shares)
            if np.diff(edges).max() >= np.diff(scene.edges)[match.shares.argmax()]:
                break
            scene = Scene(scene.cutout, edges, self.channels, scene.on_pulse)
            match = scene.climb(scene.best_of([match.shape]), DISPERSED)
        return Fitted(scene, match)

    def _edges_around(self, edges: Rows, shares: Floats) -> Rows:
        reach, brightest = round(2 * _NARROW * N_SUBBANDS), int(shares.argmax())
        first, stop = edges[max(brightest - reach, 0)], edges[min(brightest + reach + 1, len(edges) - 1)]
        part = replace(self.header, frequencies=self.header.frequencies[first:stop])
        return np.asarray(first + subband_edges(part, N_SUBBANDS))
