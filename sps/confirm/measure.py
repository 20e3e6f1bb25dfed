"""Look for one reported pulse in the raw data, and measure what is there."""

import math
from typing import NamedTuple

import numpy as np

from sps.base.spectra import Samples, Spectra
from sps.base.tables import Floats
from sps.confirm.waterfalls import Window, width_in_samples
from sps.detect.dedisperse import Sums, noise_of, subband_edges, whole
from sps.physics import dispersion_delay

# The extent of the search around a reported pulse is our own choice. The thresholds of verdict.py depend on it.
_N_SUBBANDS = 64
_BINS_PER_WIDTH = 6
_NOISE_SAMPLES, _FEWEST_BINS, _MOST_BINS = 1 << 13, 384, 2048
_DM_TRIALS = np.linspace(-2, 2, 33)  # in the DM error that smears the pulse by its width
_WIDTH_TRIALS = 2 ** np.linspace(-2, 1.5, 15)  # in reported widths
_TIME_REACH = 1.5  # widths
_CLOCK_SLACK = 2  # samples: dedispersion and barycentring each round to one
_LEAST_COVERAGE = 0.25  # of the channels; with fewer, over half the S/N is gone
# No real pulse is a boxcar, so the boxcar's likelihood is surer of its peak than it should be.
_TEMPERING = 3.0


class Measurement(NamedTuple):
    """A pulse in the raw data; all NaN where there are none. `time` is its centre in the top channel, at `dm`."""

    snr: float = math.nan
    time: float = math.nan
    dm: float = math.nan
    width: float = math.nan
    modulation: float = math.nan  # rms over mean of the spectrum, less the noise's part: 0 if it is flat
    band_share: float = math.nan  # of the run of subbands that gives the highest S/N
    coverage: float = math.nan  # the share of the channels that have data


def measure_pulse(raw: Spectra, raw_time: float, dm: float, width: float) -> Measurement:
    """Fit boxcars in time, DM and width around a reported pulse. Times and widths are in seconds."""
    header = raw.header
    n_wide = width_in_samples(header, raw_time, dm, width)
    decimation = max(n_wide // _BINS_PER_WIDTH, 1)
    n_bins = min(max(_NOISE_SAMPLES // decimation // 2 * 2, _FEWEST_BINS), _MOST_BINS)
    bin_time = decimation * header.sample_time
    wide = n_wide / decimation  # the width in bins
    reach = _TIME_REACH * wide + _CLOCK_SLACK / decimation
    window = Window.around(header, raw_time, width, decimation, n_bins)
    window = Window(window.first, decimation, n_bins, 2 * math.ceil(reach + 2.5 * wide))
    edges = subband_edges(header.n_channels, _N_SUBBANDS)
    subbands = window.read(raw, dm, edges)
    coverage = float(subbands.n_added[:, n_bins // 2].sum()) / header.n_channels
    if coverage < _LEAST_COVERAGE:
        return Measurement()

    # Trials turn about the middle of the sweep, where an error in DM leaves the reported time right.
    per_dm = dispersion_delay(1.0, header.frequencies, header.band.high)
    pivot = header.band.sweep / 2
    errors = _DM_TRIALS * (n_wide * header.sample_time / header.band.sweep if pivot else 0)
    shifts = whole(np.outer(errors, np.add.reduceat(per_dm, edges[:-1]) / np.diff(edges) - pivot) / bin_time)
    plane = Sums.empty(len(errors), n_bins)
    plane.add_along(subbands, shifts)
    series = standard_series(plane.significance(), window.pulse_from, window.pulse_bins)

    widths = np.unique(np.maximum(whole(wide * _WIDTH_TRIALS), 1))[:, None]
    starts = whole(np.arange(-math.ceil(reach), math.ceil(reach) + 1)) + (n_bins - widths) // 2
    running = np.cumsum(series, axis=1)
    snr = (running[:, starts + widths - 1] - running[:, starts - 1]) / np.sqrt(widths)  # (DM, width, start)
    trial, size, place = np.unravel_index(snr.argmax(), snr.shape)
    weights = np.exp((np.maximum(snr, 0) ** 2 - max(snr.max(), 0) ** 2) / 2 / _TEMPERING)
    weights /= weights.sum()
    error = float(weights.sum(axis=(1, 2)) @ errors)
    centre = float((weights * (starts + widths / 2)).sum())

    pulse_bins = shifts[trial, :, None] + starts[size, place] + np.arange(widths[size, 0])
    on_pulse = np.arange(len(edges) - 1)[:, None], pulse_bins
    modulation, band_share = _spectral_shape(*(part[on_pulse].sum(axis=1, dtype=float) for part in subbands))
    return Measurement(
        snr=float(snr.max()),
        time=window.first * header.sample_time + centre * bin_time - pivot * error,
        dm=dm + error,
        width=float((weights * widths).sum()) * bin_time,
        modulation=modulation,
        band_share=band_share,
        coverage=coverage,
    )


def standard_series(series: Samples, skip_from: int, n_skipped: int) -> Floats:
    """Scale rows to zero level and unit noise, measured off the skipped bins. Gaps become zeros."""
    noise = noise_of(series, skip_from, n_skipped)
    # One scale for all rows, or the highest peak would go to the row whose noise happens to look lowest.
    deviations = noise.deviation[noise.deviation > 0]
    scale = np.median(deviations) if len(deviations) else np.inf
    return np.asarray(np.nan_to_num((series - noise.level).astype(float) / scale))


def _spectral_shape(totals: Floats, counts: Floats) -> tuple[float, float]:
    """The modulation index and the share of the band, from each subband's sum of `counts` samples of unit noise."""
    totals, counts = totals[counts > 0], counts[counts > 0]
    if len(counts) < 2 or totals.sum() <= 0:
        return math.nan, math.nan
    mean = totals.sum() / counts.sum()
    variance = (counts @ (totals / counts - mean) ** 2 - (len(counts) - 1)) / counts.sum()
    first, last = np.triu_indices(len(counts) + 1, 1)
    signal, size = (np.append(0, np.cumsum(values)) for values in (totals, counts))
    best = np.argmax((signal[last] - signal[first]) / np.sqrt(size[last] - size[first]))
    return math.sqrt(max(variance, 0)) / float(mean), float((size[last[best]] - size[first[best]]) / size[-1])
