"""Fit boxcars in time, DM and width to the raw data around a pulse."""

import math
from typing import NamedTuple

import numpy as np

from sps.base.spectra import Header, RawData, Samples
from sps.base.tables import Floats, Mask
from sps.confirm.cleaning import Flagged
from sps.confirm.dedisperse import Sums, noise_of, remove_baseline, subband_edges, whole
from sps.confirm.waterfalls import Window, width_in_samples
from sps.physics import dispersion_delay

# The extent of the search around a reported pulse is our own choice. The thresholds of verdict.py depend on it.
_N_SUBBANDS = 64
_BINS_PER_WIDTH = 6
_NOISE_SAMPLES, _FEWEST_BINS, _MOST_BINS = 1 << 12, 384, 1024  # so the noise is known to 2-4%
_DM_TRIALS = np.linspace(-2, 2, 33)  # in the DM error that smears the pulse by its width
_WIDTH_TRIALS = 2 ** np.linspace(-2, 1.5, 15)  # in reported widths
_TIME_REACH = 1.5  # widths
_CLOCK_SLACK = 2  # samples: dedispersion and barycentring each round to one
_LEAST_COVERAGE = 0.25  # of the channels that are live around that time; with fewer, over half the S/N is gone
# No real pulse is a boxcar, so the boxcar's likelihood is surer of its peak than it should be.
_TEMPERING = 3.0
_BASELINE_WIDTHS, _SHORTEST_BASELINE = 32, 96  # widths and bins between bends: its own noise then adds 2%
_MOST_PIECES = 2048  # of the band that are held at once: 32 MB
_OUTLIER = 6.0  # standard deviations
_PATCHES = (2, 3, 4, 6, 8, 12)  # subbands


class Measurement(NamedTuple):
    """A pulse in the raw data; all NaN where there are none. `time` is its centre in the top channel, at `dm`."""

    snr: float = math.nan
    time: float = math.nan
    dm: float = math.nan
    width: float = math.nan
    modulation: float = math.nan  # rms over mean of the spectrum, less the noise's part: 0 if it is flat
    band_share: float = math.nan  # of the run of subbands that gives the highest S/N
    coverage: float = math.nan  # the share of the channels that have data
    dm_error: float = math.nan
    dispersed: float = math.nan  # 1 for a pulse in part of the band that is shown to be dispersed within that part


class Fit(NamedTuple):
    """A measurement, and what else its data showed."""

    measured: Measurement
    excess_noise: float = 1.0  # over the pulse's width, against what independent, white channels would give
    significance: float = math.nan  # the S/N against that noise
    lit: slice = slice(0, 0)  # the channels of `band_share`
    patch: slice = slice(0, 0)  # the narrow run of channels that is brightest at the reported DM and width
    patch_snr: float = 0.0
    has_outliers: bool = False  # beside the pulse, in several subbands


def decimation_for(header: Header, raw_time: float, dm: float, width: float) -> int:
    """The samples in a bin of the fit."""
    return max(width_in_samples(header, raw_time, dm, width) // _BINS_PER_WIDTH, 1)


def fit_boxcars(raw: RawData, raw_time: float, dm: float, width: float, vary_dm: bool = True) -> Fit:
    """Fit the data as they are, but for their baseline. Times and widths are in seconds."""
    window = _window_for(raw.header, raw_time, dm, width)
    subbands = window.read(raw, dm, subband_edges(raw.header.n_channels, _N_SUBBANDS))
    return _fit(raw.header, window, subbands, dm, width_in_samples(raw.header, raw_time, dm, width), vary_dm)


def fit_with_and_without(flagged: Flagged, raw_time: float, dm: float, width: float) -> tuple[Fit, Fit]:
    """`fit_boxcars` on the data with their bad channels, and without them, for the price of one reading."""
    header = flagged.header
    edges = subband_edges(header.n_channels, _N_SUBBANDS)
    # The subbands are read in pieces, each of good channels or of bad ones.
    cuts = np.union1d(edges, np.flatnonzero(np.diff(flagged.bad)) + 1)
    if len(cuts) > _MOST_PIECES:
        return fit_boxcars(flagged.raw, raw_time, dm, width), fit_boxcars(flagged, raw_time, dm, width)
    window = _window_for(header, raw_time, dm, width)
    pieces = window.read(flagged.raw, dm, cuts)
    belongs = np.arange(len(edges) - 1)[:, None] == edges.searchsorted(cuts[:-1], "right") - 1  # by subband and piece

    def fit(used: Mask) -> Fit:
        subbands = Sums(*((belongs & used).astype(np.float32) @ part for part in pieces))
        return _fit(header, window, subbands, dm, width_in_samples(header, raw_time, dm, width), vary_dm=True)

    is_good = ~flagged.bad[cuts[:-1]]
    return fit(np.ones_like(is_good)), fit(is_good)


def _window_for(header: Header, raw_time: float, dm: float, width: float) -> Window:
    decimation = decimation_for(header, raw_time, dm, width)
    n_bins = min(max(_NOISE_SAMPLES // decimation // 2 * 2, _FEWEST_BINS), _MOST_BINS)
    wide = width_in_samples(header, raw_time, dm, width) / decimation
    first = Window.around(header, raw_time, width, decimation, n_bins).first
    return Window(first, decimation, n_bins, 2 * math.ceil(_reach(wide, decimation) + 2.5 * wide))


def _reach(wide: float, decimation: int) -> float:
    """How many bins from its reported time a pulse of `wide` bins is looked for."""
    return _TIME_REACH * wide + _CLOCK_SLACK / decimation


def _fit(header: Header, window: Window, subbands: Sums, dm: float, n_wide: int, vary_dm: bool) -> Fit:
    n_bins, bin_time = window.n_bins, window.decimation * header.sample_time
    wide = n_wide / window.decimation  # the width in bins
    reach = _reach(wide, window.decimation)
    edges = subband_edges(header.n_channels, _N_SUBBANDS)
    n_live = subbands.n_added.sum(axis=0)
    if not n_live[n_bins // 2] or n_live[n_bins // 2] < _LEAST_COVERAGE * n_live.max():
        return Fit(Measurement())
    coverage = float(n_live[n_bins // 2]) / header.n_channels

    # Trials turn about the middle of the sweep, where an error in DM leaves the reported time right.
    per_dm = dispersion_delay(1.0, header.frequencies, header.band.high)
    pivot = header.band.sweep / 2
    errors = _DM_TRIALS * (n_wide * header.sample_time / header.band.sweep) if pivot and vary_dm else np.zeros(1)
    shifts = whole(np.outer(errors, np.add.reduceat(per_dm, edges[:-1]) / np.diff(edges) - pivot) / bin_time)
    plane = Sums.empty(len(errors), n_bins)
    plane.add_along(subbands, shifts)
    span = max(round(_BASELINE_WIDTHS * wide), _SHORTEST_BASELINE)
    series, noise = _levelled(plane.significance(), window.pulse_from, window.pulse_bins, span)
    redness = _redness(series[len(errors) // 2], window, round(wide))
    series = np.nan_to_num(series)

    widths = np.unique(np.maximum(whole(wide * _WIDTH_TRIALS), 1))[:, None]
    starts = whole(np.arange(-math.ceil(reach), math.ceil(reach) + 1)) + (n_bins - widths) // 2
    running = np.cumsum(series, axis=1)
    snr = (running[:, starts + widths - 1] - running[:, starts - 1]) / np.sqrt(widths)  # (DM, width, start)
    trial, size, place = np.unravel_index(snr.argmax(), snr.shape)
    weights = np.exp((np.maximum(snr, 0) ** 2 - max(snr.max(), 0) ** 2) / 2 / _TEMPERING)
    weights /= weights.sum()
    error = float(weights.sum(axis=(1, 2)) @ errors)
    centre = float((weights * (starts + widths / 2)).sum())
    best_width = float((weights * widths).sum()) * bin_time

    pulse_bins = shifts[trial, :, None] + starts[size, place] + np.arange(widths[size, 0])
    on_pulse = np.arange(len(edges) - 1)[:, None], pulse_bins
    totals, counts = (part[on_pulse].sum(axis=1, dtype=float) for part in subbands)
    first, stop = _brightest_run(totals, counts)
    lit_sweep = float(per_dm[edges[stop] - 1] - per_dm[edges[first]])
    has_spectrum = (counts > 0).sum() > 1 and totals.sum() > 0
    measured = Measurement(
        snr=float(snr.max()),
        time=window.first * header.sample_time + centre * bin_time - pivot * error,
        dm=dm + error,
        width=best_width,
        modulation=_modulation(totals, counts) if has_spectrum else math.nan,
        band_share=float(counts[first:stop].sum() / counts.sum()) if has_spectrum else math.nan,
        coverage=coverage,
        dm_error=_smear_error(best_width, float(snr.max()), header.sample_time) / lit_sweep if lit_sweep else math.nan,
        dispersed=0.0,
    )
    patch_first, patch_stop, patch_snr = _brightest_patch(subbands, round(wide), math.ceil(reach))
    lit, patch = (slice(int(edges[low]), int(edges[high])) for low, high in ((first, stop), (patch_first, patch_stop)))
    has_outliers = _has_outliers(subbands, window)
    return Fit(measured, noise * redness, measured.snr / redness, lit, patch, patch_snr, has_outliers)


def standard_series(series: Samples, skip_from: int, n_skipped: int, span: int = 256) -> Floats:
    """Take rows to zero baseline and unit noise, measured off the skipped bins. Gaps become zeros.

    The baseline bends every `span` bins.
    """
    return np.nan_to_num(_levelled(series, skip_from, n_skipped, span)[0])


def _levelled(series: Samples, skip_from: int, n_skipped: int, span: int) -> tuple[Floats, float]:
    """As `standard_series`, but with its gaps, and with the noise that it had."""
    series = series.copy()
    for _ in range(2):  # the second round finds the outliers that the drift hid from the first
        remove_baseline(series, skip_from, n_skipped, max(span, series.shape[1] // 64))
    noise = noise_of(series, skip_from, n_skipped)
    # One scale for all rows, or the highest peak would go to the row whose noise happens to look lowest.
    deviations = noise.deviation[noise.deviation > 0]
    scale = float(np.median(deviations)) if len(deviations) else math.inf
    with np.errstate(invalid="ignore"):
        return (series - noise.level).astype(float) / scale, scale


def _has_outliers(subbands: Sums, window: Window) -> bool:
    is_outlier = subbands.total**2 > _OUTLIER**2 * subbands.n_added
    is_outlier[:, window.pulse_from : window.pulse_from + window.pulse_bins] = False
    return bool(is_outlier.any(axis=1).sum() > 1)


def _redness(series: Floats, window: Window, n_wide: int) -> float:
    """The noise of a boxcar on a series of unit noise: 1 if that is white."""
    sums = np.convolve(series, np.full(n_wide, n_wide**-0.5), "same").astype(np.float32)
    return float(np.fmax(noise_of(sums[None], window.pulse_from, window.pulse_bins).deviation[0, 0], 1))


def _smear_error(width: float, snr: float, sample_time: float) -> float:
    """How well the delay across the band is known, in seconds: from noise, the pulse's own shape, and whole samples."""
    return math.hypot(2 * width / max(snr, 1), 0.2 * width, 0.5 * sample_time)


def _modulation(totals: Floats, counts: Floats) -> float:
    """The modulation index, from each subband's sum of `counts` samples of unit noise."""
    totals, counts = totals[counts > 0], counts[counts > 0]
    mean = totals.sum() / counts.sum()
    variance = (counts @ (totals / counts - mean) ** 2 - (len(counts) - 1)) / counts.sum()
    return math.sqrt(max(variance, 0)) / float(mean)


def _brightest_run(totals: Floats, counts: Floats) -> tuple[int, int]:
    """The first subband, and the one after the last, of the run that gives the highest S/N."""
    first, stop = np.triu_indices(len(counts) + 1, 1)
    signal, size = (np.append(0, np.cumsum(values)) for values in (totals, counts))
    has_ends = (counts[first] > 0) & (counts[stop - 1] > 0)
    snr = (signal[stop] - signal[first]) / np.sqrt(np.maximum(size[stop] - size[first], 1))
    best = np.argmax(np.where(has_ends, snr, -np.inf))
    return int(first[best]), int(stop[best])


def _brightest_patch(subbands: Sums, n_wide: int, reach: int) -> tuple[int, int, float]:
    """The short run of subbands with the highest S/N in a boxcar within `reach` bins of the middle, and that S/N."""
    n_subbands, n_bins = subbands.total.shape
    bins = (n_bins - n_wide) // 2 + np.arange(-reach, reach + 1)[:, None] + np.arange(n_wide)
    signal, size = (np.pad(part[:, bins].sum(axis=2).cumsum(axis=0), ((1, 0), (0, 0))) for part in subbands)
    best = 0, n_subbands, 0.0
    for length in (length for length in _PATCHES if length < n_subbands):
        counts = np.maximum(size[length:] - size[:-length], 1)
        snr = ((signal[length:] - signal[:-length]) / np.sqrt(counts)).max(axis=1)
        if snr.max() > best[2]:
            best = int(snr.argmax()), int(snr.argmax()) + length, float(snr.max())
    return best
