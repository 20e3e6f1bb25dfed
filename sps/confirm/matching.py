"""Match shapes and spectra to a cutout, and climb to the best of them.

A match is measured by its *power*, the square of its S/N. That is also the chi-square that it takes off the data.
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sps._core import _burst
from sps.base.spectra import Header
from sps.base.tables import Array, Floats, Mask, Rows
from sps.confirm.burst_model import FWHM, Model, Shape, Sweeps
from sps.confirm.cutout import BLOCK, Cutout, middle_of

# The best boxcar is so many times a Gaussian's width at half height, and so many times a tail's 1/e time.
_BOXCAR_OF_GAUSSIAN, _BOXCAR_OF_TAIL = 1.19, 1.26

# These are sizes. With them a match is within 1% of the best S/N.
_SPECTRUM_RATIO = 1.7  # from one width of spectrum to the next
_SPECTRA_IN_A_WIDTH = 3
_STEP = 0.15  # widths, by which the slopes and curvatures of the power are measured
_MOST_STEPS = 12
BRIGHT_POWER = 200.0  # from which 1% of the power is more than noise adds

_BASELINE_BLOCKS = 8  # over which a baseline is followed where it wanders: about 16 widths
_DOUBTFUL, _CERTAIN = 1.5, 3.0  # standard errors between which an excess of noise comes to count in full


class Match(NamedTuple):
    """A shape and a spectrum in a scene. The arrays are by subband."""

    shape: Shape
    power: float
    spectrum: Floats
    signals: Floats  # the sums of the data times the profile
    norms: Floats  # the variances of those sums
    shares: Floats  # of the power that the model expects, which add up to 1
    width: float  # seconds: the boxcar that suits the pulse as it is seen


class Scene:
    """Some subbands of a cutout, ready to be matched."""

    def __init__(self, cutout: Cutout, edges: Rows, channels: Sweeps, on_pulse: Mask) -> None:
        self.cutout, self.edges, self.channels, self.on_pulse = cutout, edges, channels, on_pulse
        self.model = Model(cutout, edges, channels)
        self.unlevelled, self.weights, _ = cutout.subbands(edges)
        self.off_pulse = cutout.quiet & ~on_pulse
        self.totals = _levelled(self.unlevelled, self.weights, self.off_pulse)
        self._scratch = np.empty(len(on_pulse))

    def correlate(self, trials: Floats) -> Floats:
        """Return the signals and the norms, by trial and subband, of shapes that are the rows of an array."""
        shapes = self.model.in_bins(trials)
        out = np.empty((2, *shapes.shape[1:]))
        _burst.correlate(self.totals, self.weights, shapes, out, self._scratch)
        return out

    def without_other_pulses(self) -> "Scene":
        """Blank the bins off the pulse in which the whole band is bright, as it is for other pulses of the same DM."""
        scene, is_kept = copy(self), self.off_pulse | self.on_pulse
        scene.totals, scene.weights = self.totals * is_kept, self.weights * is_kept
        return scene

    def best_of(self, shapes: Sequence[Shape]) -> Match:
        """Try some shapes, each with every spectrum."""
        signals, norms = self.correlate(np.array(shapes, float))
        trial, spectrum = _best_spectrum(signals, norms)
        return self._match(shapes[trial], spectrum, signals[trial], norms[trial])

    def climb(self, start: Match, free: Sequence[str]) -> Match:
        """Vary some fields of a shape, and the spectrum, up to the nearest peak of the power, by Newton's method."""
        stencil = _stencil(len(free))
        best, place = start, np.array(start.shape)
        for _ in range(_MOST_STEPS):
            axes = self._axes(best, free)
            trials = place + _STEP * stencil @ axes
            trials[:, 2:4] = abs(trials[:, 2:4])  # the width and the scattering
            signals, norms = self.correlate(trials)
            _, spectrum = _best_spectrum(signals[:1], norms[:1])
            powers = power_of(signals @ spectrum, norms @ spectrum**2)
            top = int(powers.argmax())
            if powers[top] > best.power or best is start:
                best = self._match(Shape(*trials[top].tolist()), spectrum, signals[top], norms[top])
            elif best.power - powers[0] > 1:  # The step went too far, so go on from the best place so far.
                place = np.array(best.shape)
                continue
            step, gain = _newton_step(powers, len(free))
            if gain < 0.1 or not self.holds(best):
                break
            place = trials[0] + step @ axes
        return best

    def seen_widths(self, shape: Shape) -> Floats:
        """By subband, the seconds in the boxcar that suits a shape."""
        return seen_widths(shape, self.model.sweeps, self.model.header)

    def offsets(self, shape: Shape) -> Floats:
        """By subband, the bins by which a shape lies after the middle of the cutout."""
        model = self.model
        return np.asarray((model.sweeps.arrivals(shape) - model.starts) / model.bin_time - model.n_bins / 2)

    def holds(self, match: Match) -> bool:
        """Tell whether a match lies well inside the cutout, and leaves room for a baseline."""
        reach = math.sqrt(match.shares @ self.offsets(match.shape) ** 2) + match.width / self.model.bin_time
        return bool(reach < self.model.n_bins / 4)

    def redness(self, match: Match) -> float:
        """The noise of a match's own filter beside the pulse, over that of white noise; 1 if chance can explain it."""
        n_wide = max(round(match.width / self.model.bin_time), 1)
        boxcar = np.ones(n_wide)
        sums = np.convolve(match.spectrum @ self.totals, boxcar, "same")
        variances = np.convolve(match.spectrum**2 @ self.weights, boxcar, "same")
        is_clear = np.convolve(~self.off_pulse, boxcar, "same") == 0
        is_clear &= variances > variances.max() / 4
        return _excess_noise(sums[is_clear] / np.sqrt(variances[is_clear]), n_wide)

    def _match(self, shape: Shape, spectrum: Floats, signals: Floats, norms: Floats) -> Match:
        expected = spectrum**2 * norms
        total = expected.sum()
        shares = expected / total if total > 0 else np.full(len(norms), 1 / len(norms))
        power = float(power_of(signals @ spectrum, total))
        return Match(shape, power, spectrum, signals, norms, shares, float(shares @ self.seen_widths(shape)))

    def _axes(self, match: Match, free: Sequence[str]) -> Floats:
        """Changes of a shape that each move it by about its width, and that hardly depend on each other."""
        sweeps, width, shares = self.model.sweeps, match.width, match.shares
        axes = np.zeros((len(free), len(Shape._fields)))
        for axis, name in zip(axes, free, strict=True):
            size, lag = width, 0.0
            if name in ("dm", "slope"):  # These turn the track about its brightest part.
                lags = sweeps.delay if name == "dm" else sweeps.drop
                lag, size = float(shares @ lags), width / lit_extent(lags, shares)
            elif name == "scattering":
                lag = float(shares @ sweeps.tail) / 2
                size = width / (2 * lag)
            axis[0] = -lag * size
            axis[Shape._fields.index(name)] = size
        return axes


def seen_widths(shape: Shape, sweeps: Sweeps, header: Header) -> Floats:
    """The seconds in the boxcar that suits a shape, at each frequency of `sweeps`."""
    own = (_BOXCAR_OF_GAUSSIAN * shape.width) ** 2 + header.sample_time**2
    tails = _BOXCAR_OF_TAIL * shape.scattering * sweeps.tail
    return np.asarray(np.sqrt(own + sweeps.smears(shape, header) ** 2 + tails**2))


def lit_extent(lags: Floats, shares: Floats) -> float:
    """The range of some lags that an even spectrum would need for the same spread. It is one subband's at least."""
    spread = shares @ (lags - shares @ lags) ** 2
    brightest = min(int(shares.argmax()), len(lags) - 2)
    return math.sqrt(12 * spread + (lags[brightest + 1] - lags[brightest]) ** 2)


def power_of(signal: Array, variance: Array) -> Array:
    """The square of the S/N, or 0 for a dip or where there are no data."""
    return np.asarray(np.maximum(signal, 0) ** 2 / (variance + 1e-12))


@cache
def _spectra(n_subbands: int) -> tuple[Floats, Floats, Floats]:
    """A flat spectrum and Gaussians of every width and place, as columns. Also their squares, and their handicaps.

    There are more narrow spectra than wide ones, so noise favours them. The handicap takes that off their power.
    """
    places = np.arange(n_subbands) + 0.5
    spectra, handicaps = [np.ones(n_subbands)], [0.0]
    width = float(n_subbands)
    while width > 0.5:
        count = min(round(_SPECTRA_IN_A_WIDTH * n_subbands / width) + 1, n_subbands)
        centres = np.linspace(0.5, n_subbands - 0.5, count)
        spectra += list(np.exp(-0.5 * ((places - centres[:, None]) * FWHM / width).clip(-9, 9) ** 2))
        handicaps += [2 * math.log(count)] * count
        width /= _SPECTRUM_RATIO
    columns = np.ascontiguousarray(np.transpose(spectra))
    return columns, columns**2, np.array(handicaps)


def _best_spectrum(signals: Floats, norms: Floats) -> tuple[int, Floats]:
    """Find the trial and the spectrum with the most power."""
    spectra, squares, handicaps = _spectra(signals.shape[1])
    powers = power_of(signals @ spectra, norms @ squares) - handicaps
    trial, column = divmod(int(powers.argmax()), len(handicaps))
    spectrum = spectra[:, column].copy()
    if powers[trial, column] < BRIGHT_POWER:
        return trial, spectrum
    # The list is too coarse for a bright burst, whose fit would bend its other parameters to make up for that.
    places = np.arange(len(spectrum)) - spectrum.argmax()
    terms = spectrum * (places / spectrum.sum()) ** np.arange(3)[:, None]
    normal = terms * norms[trial] @ terms.T
    factors = np.linalg.solve(normal + 1e-6 * normal[0, 0] * np.eye(3), terms @ signals[trial])
    return trial, np.maximum(factors @ terms / abs(factors @ terms).max(), 0)


@cache
def _stencil(n_axes: int) -> Floats:
    """The middle, a step each way along each axis, and a step along each pair of axes."""
    axes = np.eye(n_axes)
    return np.array([0 * axes[0], *axes, *-axes, *(one + other for one, other in combinations(axes, 2))])


def _newton_step(powers: Floats, n_axes: int) -> tuple[Floats, float]:
    """The step to the top of the parabola through a stencil's powers, up to one width; and the power that it gains."""
    middle, ahead, behind = powers[0], powers[1 : n_axes + 1], powers[n_axes + 1 : 2 * n_axes + 1]
    slopes = (ahead - behind) / (2 * _STEP)
    curvatures = np.diag(2 * middle - ahead - behind)
    for power, (one, other) in zip(powers[2 * n_axes + 1 :], combinations(range(n_axes), 2), strict=True):
        curvatures[one, other] = curvatures[other, one] = ahead[one] + ahead[other] - middle - power
    strengths, directions = np.linalg.eigh(curvatures / _STEP**2)
    along = slopes @ directions
    # Where the power is not yet falling away, the step is a whole width uphill.
    step = directions @ (along / np.maximum(strengths, abs(along) + 1e-12))
    return step, float(step @ slopes) / 2


def _levelled(totals: Array, weights: Array, off_pulse: Mask) -> Array:
    """Take the wander off each subband's baseline. Where there is none, following it would only add noise."""
    n_subbands, n_blocks = len(totals), totals.shape[1] // BLOCK
    blocks = (np.array([totals, weights]) * off_pulse).reshape(-1, BLOCK) @ np.ones(BLOCK, np.float32)
    sums, counts = (blocks.reshape(-1, n_blocks) @ _smoothing(n_blocks)).reshape(2, n_subbands, n_blocks)
    counts += 1e-6
    own = (sums**2 / counts).mean(axis=1)
    # What the subbands share stands out sooner in their sum.
    shared = (sums.sum(axis=0) ** 2 / counts.sum(axis=0)).mean()
    white = 1 + _CERTAIN * math.sqrt(2 * _BASELINE_BLOCKS / n_blocks)  # the most that white noise gives
    excess = np.maximum(own / white, shared / white)
    if excess.max() <= 1:
        return totals
    baselines = sums / counts * np.maximum(1 - 1 / excess**2, 0)[:, None]
    return np.asarray(totals - weights * (baselines @ _interpolation(n_blocks)), np.float32)


@cache
def _smoothing(n_blocks: int) -> Array:
    """The matrix that sums the blocks around each one."""
    blocks = np.arange(n_blocks)
    return np.asarray(abs(blocks - blocks[:, None]) <= _BASELINE_BLOCKS // 2, np.float32)


@cache
def _interpolation(n_blocks: int) -> Array:
    """The matrix that draws straight lines between the middles of the blocks."""
    bins, middles = np.arange(n_blocks * BLOCK) + 0.5, BLOCK * (np.arange(n_blocks) + 0.5)
    return np.array([np.interp(bins, middles, row) for row in np.eye(n_blocks)], np.float32)


def _excess_noise(series: Floats, n_wide: int) -> float:
    """The scatter of a series that would have unit noise if it were white, as far as it is clearly more than 1."""
    if len(series) < 2 * n_wide + 2:
        return 1.0
    offsets = abs(series - middle_of(series))
    typical = offsets[offsets <= 3.5 * max(middle_of(offsets) / 0.6745, 1)]
    scatter = math.sqrt(typical @ typical / len(typical))
    n_errors = (scatter - 1) * math.sqrt(3 * len(typical) / n_wide)
    return 1 + (scatter - 1) * min(max((n_errors - _DOUBTFUL) / (_CERTAIN - _DOUBTFUL), 0), 1)
