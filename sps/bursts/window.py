"""The data to which a burst is fitted: subbands by bins of time, dedispersed, in standard deviations."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from sps.base.spectra import Samples
from sps.base.tables import Floats, Mask, Rows, Table
from sps.bursts.burst import Burst, Component
from sps.bursts.neighbours import spans_near
from sps.confirm.burst_model import FWHM, Model, Sweeps
from sps.confirm.cutout import BLOCK, Cutout, Cutter, Span, subband_edges

# These are sizes.
_N_SUBBANDS = 64
_SHARP = 2.0  # samples. A narrower burst gets more subbands, since it shows how each channel's delay was rounded.
_BINS_IN_WIDTH = 6  # at least, if the samples allow
_STEPS_IN_WIDTH = 16  # in which a tail is worked out
_FEWEST_BINS, _MOST_BINS = 32, 384
_BASELINE = 6  # windows, over which the baseline and the noise are measured
_FEWEST_BASELINE_BINS = 512
_BOXCARS = (1, 2, 4, 8, 16)  # bins, in which interference is looked for

_FLARE = 5.5  # standard deviations, which noise reaches in about one window in a hundred


class Plan(NamedTuple):
    """Where to cut a window. Times are in the top channel."""

    dm: float
    first: float
    last: float
    width: float  # the narrowest that it must resolve
    core: tuple[float, float]  # when the burst is known to shine


class Match(NamedTuple):
    """The template that best matches an image."""

    snr: float
    time: float  # seconds, in the top channel
    width: float
    frequency: float
    bandwidth: float
    area: float  # at that frequency, as in `Component`


@dataclass(frozen=True, eq=False)
class Window:
    """An image of a burst. Where there are no data, both `data` and `response` are zero."""

    cutout: Cutout  # of the window alone
    model: Model
    dm: float  # at which it is dedispersed
    start: float  # seconds, in the top channel
    data: Floats
    response: Floats  # the standard deviations that a unit of area gives in a bin
    flanks: tuple[Floats, Floats]  # `data` and `response` of the baseline, without the window
    edges: Rows  # the first channel of each subband, and the end of the last
    oversampling: int  # that a tail needs

    @classmethod
    def cut(cls, cutter: Cutter, plan: Plan, others: Table, snr: float) -> "Window":
        """Read the data for a burst of some S/N, with other pulses and interference blanked."""
        header, (dm, first, last, width, core) = cutter.header, plan
        sharp = math.floor(math.log2(width / header.sample_time / _BINS_IN_WIDTH))
        short = math.ceil(math.log2((last - first) / header.sample_time / _MOST_BINS))
        decimation = 2 ** max(sharp, short, 0)
        bin_time = decimation * header.sample_time
        n_bins = max(BLOCK * math.ceil((last - first) / bin_time / BLOCK), _FEWEST_BINS)
        n_all = max(_BASELINE * n_bins, _FEWEST_BASELINE_BINS)

        sweeps = Sweeps.of(header)
        middles = (first + last) / 2 + dm * sweeps.delay
        half = n_bins * bin_time / 2
        blanked = spans_near(others, sweeps, middles, n_all * bin_time / 2, snr)
        whole = cutter.cut(middles, decimation, n_all, Span(middles - half, middles + half), blanked)
        skipped = (n_all - n_bins) // 2
        bins = slice(skipped, skipped + n_bins)
        starts = whole.starts + skipped * bin_time
        start = float(np.mean(starts - dm * sweeps.delay))
        times = start + (np.arange(n_bins) + 0.5) * bin_time
        _blank_flares(whole.rows[:, bins], (core[0] - bin_time < times) & (times < core[1] + bin_time))

        edges = subband_edges(header, _N_SUBBANDS * (4 if width < _SHARP * header.sample_time else 1))
        subbands = whole.subbands(edges)
        data = np.nan_to_num(subbands.significance()).astype(float)
        response = np.sqrt(subbands.weights / bin_time, dtype=float)
        own = data[:, bins].copy(), response[:, bins].copy()
        response[:, bins] = 0
        cutout = replace(whole, rows=whole.rows[:, bins], quiet=whole.quiet[bins], starts=starts)
        oversampling = min(math.ceil(_STEPS_IN_WIDTH * bin_time / width), _STEPS_IN_WIDTH)
        return cls(cutout, Model(cutout, edges, sweeps), dm, start, *own, (data, response), edges, oversampling)

    @property
    def frequencies(self) -> Floats:
        return self.model.sweeps.frequency

    @property
    def bin_time(self) -> float:
        return self.model.bin_time

    @property
    def duration(self) -> float:
        return float(self.model.n_bins * self.bin_time)

    def levelled(self, images: Floats) -> Floats:
        """Take from each subband of some images the straight baseline that fits it best.

        Data and model are treated alike, so this fits the baseline along with the burst, and its error counts.
        """
        rows = np.moveaxis(images.reshape(-1, *self.data.shape), 0, 1)
        lines = rows @ self._baselines @ self._baselines.transpose(0, 2, 1)
        return np.asarray(images - np.moveaxis(lines, 1, 0).reshape(images.shape))

    @cached_property
    def level_data(self) -> Floats:
        return self.levelled(self.data)

    @cached_property
    def _baselines(self) -> Floats:
        """A constant and a slope that are orthogonal unit vectors, by subband and bin."""
        weights, places = self.response**2, np.arange(self.model.n_bins)
        middles = weights @ places / (weights.sum(axis=1) + 1e-300)
        lines = np.stack([self.response, self.response * (places - middles[:, None]).round(6)], axis=2)
        return np.asarray(lines / (np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300))

    def profiles(self, burst: Burst, component: Component) -> Floats:
        """Draw a component with unit area in each subband."""
        return self.model.profiles(burst.shape(component), self.oversampling if burst.scattering else 1)

    def areas(self, burst: Burst) -> Floats:
        """Draw the area in each bin, by component, subband and bin."""
        spectra = [each.spectrum(self.frequencies)[:, None] for each in burst.components]
        return np.array([self.profiles(burst, each) * spectra[index] for index, each in enumerate(burst.components)])

    def best_match(self, image: Floats, between: tuple[float, float] = (-math.inf, math.inf)) -> Match:
        """Search an image with Gaussians of many widths and bands, whose middles lie `between` two times."""
        (spectra, bands), (profiles, spans) = self._templates
        signals = spectra @ (image * self.response) @ profiles.T
        norms = self._norms
        times = self.start + spans[:, 0] * self.bin_time
        snr = np.where((between[0] <= times) & (times <= between[1]), signals / np.sqrt(norms), -np.inf)
        band, span = np.unravel_index(snr.argmax(), snr.shape)
        middle, n_wide = bands[band]
        places = np.arange(len(self.frequencies))
        frequency = np.interp(middle, places, self.frequencies)
        bandwidth = n_wide * np.interp(middle, places, np.diff(self.edges)) * self.cutout.header.channel_width
        area = signals[band, span] / norms[band, span] * profiles[span].sum()
        return Match(
            *map(float, (snr[band, span], times[span], spans[span, 1] * self.bin_time, frequency, bandwidth, area))
        )

    def best_impulse(self, image: Floats) -> tuple[float, Mask]:
        """Search an image for an undispersed impulse in any part of the band. Returns its S/N, and its cells."""
        n_subbands, n_bins = image.shape
        # Moments that no subband holds are left out, so that a long sweep takes no more memory.
        steps = np.diff(np.rint((self.model.starts - self.model.starts[0]) / self.bin_time)).clip(-n_bins, n_bins)
        offsets = np.append(0, np.cumsum(steps)).astype(int)
        moments = (offsets - offsets.min())[:, None] + np.arange(n_bins)
        recorded = np.zeros((2, n_subbands, moments.max() + 1))
        recorded[:, np.arange(n_subbands)[:, None], moments] = image * self.response, self.response**2
        spectra = self._templates[0][0]
        sums = np.array([spectra @ recorded[0], spectra**2 @ recorded[1]])
        found = []
        for width in _BOXCARS:
            signals, norms = uniform_filter1d(sums, width, mode="constant")
            snr = (signals * np.sqrt(width / np.maximum(norms, self.response.max() ** 2 / 4))).max(axis=0)
            found.append((float(snr.max()), int(snr.argmax()), width))
        best, moment, width = max(found)
        return best, abs(moments - moment) <= width + 1

    def without(self, cells: Mask) -> "Window":
        """Blank some cells."""
        return replace(self, data=np.where(cells, 0, self.data), response=np.where(cells, 0, self.response))

    @cached_property
    def _templates(self) -> list[tuple[Floats, Floats]]:
        n_subbands, n_bins = self.data.shape
        spectra = _gaussians(n_subbands, n_subbands / 2.0 ** np.arange(-1, 5), -0.5)
        return [spectra, _gaussians(n_bins, np.geomspace(1.5, n_bins / 4, round(math.log(n_bins / 2, 1.6))), 0)]

    @cached_property
    def _norms(self) -> Floats:
        (spectra, _), (profiles, _) = self._templates
        norms: Floats = spectra**2 @ self.response**2 @ profiles.T**2
        # A template that lies mostly where there are no data would stand for a huge signal.
        full = np.outer((spectra**2).sum(axis=1), (profiles**2).sum(axis=1)) * self.response.max() ** 2
        return np.where(norms > 0.02 * full, norms, np.inf)

    def noise_excess(self, spectrum: Floats, width: float) -> float:
        """How many times the variance of white noise a burst of this spectrum and width meets in the flanks.

        Interference and drifting gains raise it. An excess that chance could give counts as none.
        """
        data, response = self.flanks
        n_wide = min(max(round(width / self.bin_time), 1), self.model.n_bins)
        n_blocks = data.shape[1] // n_wide
        sums = np.array([spectrum @ (data * response), spectrum**2 @ response**2])
        signals, norms = sums[:, : n_blocks * n_wide].reshape(2, n_blocks, n_wide).sum(axis=2)
        is_whole = norms > norms.max() / 2
        if is_whole.sum() < 4:
            return 1.0
        # What is slower than the window is taken up by the fitted baseline.
        snr, n_slow = signals[is_whole] / np.sqrt(norms[is_whole]), max(self.model.n_bins // n_wide, 2) | 1
        squares = (snr - uniform_filter1d(snr, n_slow)) ** 2 / (1 - 1 / n_slow)
        squares = squares[squares <= 30 * np.median(squares)]  # Beyond 3.7 standard deviations lie other pulses.
        return float(squares.mean()) if squares.mean() > 1 + 4 * math.sqrt(2 / len(squares)) else 1.0


def _blank_flares(rows: Samples, is_burst: Mask) -> None:
    """Blank the channels that flare while their neighbours do not, in bins that are not the burst's."""
    beside = np.where(is_burst, np.float32(0), np.nan_to_num(rows))
    for width in _BOXCARS[::2]:
        snr = abs(uniform_filter1d(beside, width, mode="constant")) * width**0.5
        snr = snr[:, snr.max(axis=0) > _FLARE]
        around = median_filter(snr, (9, 1), mode="mirror")
        rows[(snr > np.maximum(_FLARE, 4 * around)).any(axis=1)] = np.nan


def _gaussians(length: int, widths: Floats, offset: float) -> tuple[Floats, Floats]:
    """Tile a row with Gaussians of each width, half of it apart. Also returns the middle and the width of each."""
    rows = []
    for width in np.maximum(widths, 1).tolist():
        count = max(round(2 * length / width), 1)
        rows += [((place + 0.5) * length / count + offset, width) for place in range(count)]
    middles, all_widths = np.array(rows).T[:, :, None]
    squares = ((np.arange(length) + 0.5 + offset - middles) * FWHM / all_widths) ** 2
    return np.where(squares < 36, np.exp(-np.minimum(squares, 36) / 2), 0), np.array(rows)
