"""Turn a fit into the numbers that a paper states, with their errors."""

import math
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats, Mask
from sps.bursts.columns import FITTED
from sps.bursts.least_squares import STEP, Fit
from sps.confirm.burst_model import FWHM

_DETECTED = 9.0  # the fall in chi-square that shows scattering: three standard deviations
_LINEAR = 6.0  # errors. A scattering time this far from zero has a likelihood that is near enough to a Gaussian.
_RULED_OUT = 10.0  # the rise in chi-square at which the scan of scattering times ends
_MOST_TRIALS = 14
_CURVED = 2.0  # errors by which a spectrum must bend, for its peak and its width to be stated


class Measured(NamedTuple):
    """The fit that is reported, and the columns of each set of its components."""

    fit: Fit
    rows: list[dict[str, float]]


def measure(free: Fit, sets: list[list[int]], noise: float) -> Measured:
    """Measure some sets of the components of a fit whose scattering was free. Fluxes are for an SEFD of 1 Jy.

    `noise` multiplies all variances. A slight tail looks much like a wider pulse at a higher DM, so that the
    curvature of chi-square says little about it. Unless the tail is plain, the errors come from a scan over it.
    """
    covariance = free.covariance() * noise
    error = math.sqrt(covariance[1, 1]) * free.scales[1]
    best, scan = free, []
    if free.burst.scattering < _LINEAR * error:
        scan = _scan(free, error, noise)
        if scan[0].chi2 - min(each.chi2 for each in scan) < _DETECTED * noise:
            best = scan[0]
        else:
            best = min(scan, key=lambda each: each.chi2)
        covariance = best.covariance(fix_scattering=True) * noise

    curvatures = np.s_[6::5]
    has_peak = (best.burst.vector() / best.scales)[curvatures] > _CURVED * np.sqrt(np.diag(covariance))[curvatures]
    has_peak &= _follows_spectrum(best)
    brightest = [max(members, key=lambda index: best.snr([index])) for members in sets]

    def numbers(fit: Fit) -> Floats:
        return np.array([_numbers(fit, *each, has_peak) for each in zip(sets, brightest, strict=True)])

    values = numbers(best)
    nudged = [best.burst.with_vector(best.burst.vector() + STEP * step) for step in np.diag(best.scales)]
    slopes = np.array([numbers(Fit(best.window, burst, best.slack)) - values for burst in nudged]) / STEP
    variances = np.einsum("psq,pr,rsq->sq", slopes, covariance, slopes)
    limit = math.nan
    if scan:
        weights, highest = _posterior(scan, noise, is_detected=best is not scan[0])
        variances += np.tensordot(weights, np.array([(numbers(each) - values) ** 2 for each in scan]), 1)
        limit = highest if best is scan[0] else math.nan

    rows = []
    for members, row, row_variances in zip(sets, values.tolist(), variances.tolist(), strict=True):
        value, variance = dict(zip(FITTED, row, strict=True)), dict(zip(FITTED, row_variances, strict=True))
        spectrum = best.areas[members].sum(axis=(0, 2)) * np.diff(best.window.edges)
        of_gains = noise * (spectrum**2 @ best.gain_variances) / max((spectrum @ best.gains) ** 2, 1e-300)
        for name in ("fluence", "peak_flux"):
            variance[name] += of_gains * value[name] ** 2
        if limit > 0:  # Three errors must reach the upper limit, however likely it is that there is no tail.
            variance["scattering"] = max(variance["scattering"], (limit / 3) ** 2)
        errors = {f"{name}_error": math.sqrt(abs(variance[name])) for name in FITTED}
        value["width"], errors["width_error"] = _root(value["width"], errors["width_error"])
        rows.append(value | errors | {"scattering_limit": limit})
    return Measured(best, rows)


def _follows_spectrum(fit: Fit) -> Mask:
    """Mark the components that shine mostly where their smooth spectra do. Those of others describe only one patch."""
    spectra = np.array([each.spectrum(fit.window.frequencies) for each in fit.burst.components])
    powers = (fit.images**2).sum(axis=2)
    is_dark = spectra < 0.05 * spectra.max(axis=1, keepdims=True)
    return np.asarray((powers * is_dark).sum(axis=1) < 0.1 * powers.sum(axis=1))


def _numbers(fit: Fit, members: list[int], brightest: int, has_peak: Mask) -> list[float]:
    """Work out the FITTED columns of some components, which are in order of time. The width comes as its square."""
    burst, window = fit.burst, fit.window
    components = [burst.components[index] for index in members]
    times = np.array([burst.top_time(each) for each in components])

    bent = [each for index, each in zip(members, components, strict=True) if has_peak[index]]
    peaks = np.array([each.pivot + each.slope / 2 / max(each.curvature, 1e-12) for each in bent])
    peak = (peaks[0] + peaks[-1]) / 2 if bent else math.nan
    main = burst.components[brightest]
    bandwidth = FWHM / math.sqrt(2 * max(main.curvature, 1e-12)) if has_peak[brightest] else math.nan
    drift = math.nan
    if len(bent) > 1:
        lags = times[has_peak[members]] - times[has_peak[members]].mean()
        drift = lags @ peaks / max(lags @ lags, 1e-300)

    # The model fills in for channels that are masked, and for a tail that leaves the window.
    shares = fit.gains * np.diff(window.edges) / window.edges[-1] / math.sqrt(2e6 * burst.setup.channel_width)
    fluence = 1000 * sum(shares @ each.spectrum(window.frequencies) for each in components)
    peak_flux = (shares @ fit.areas[members].sum(axis=0)).max() / window.bin_time
    return [
        (times[0] + times[-1]) / 2,
        burst.dm,
        main.width2,
        burst.scattering,
        peak,
        bandwidth,
        fluence,
        peak_flux,
        drift,
    ]


def _root(square: float, error: float) -> tuple[float, float]:
    """Take the root of a number with an error. Near zero the two sides differ, and the longer is given."""
    root = math.sqrt(square)
    return root, max(math.sqrt(square + error) - root, root - math.sqrt(max(square - error, 0)))


def _scan(free: Fit, error: float, noise: float) -> list[Fit]:
    """Fit at fixed scattering times, from zero up to one that the data rule out."""
    step = max(min(error, 0.15 * free.scales[1]), free.burst.scattering / 6)
    scan = [Fit(free.window, free.burst.with_scattering(0.0), free.slack).optimised(fix_scattering=True)]
    while len(scan) < _MOST_TRIALS:
        last = scan[-1].burst
        if last.scattering > free.burst.scattering and scan[-1].chi2 > free.chi2 + _RULED_OUT * noise:
            break
        start = last.with_scattering(last.scattering + max(step, last.scattering / 5))
        scan.append(Fit(free.window, start, free.slack).optimised(fix_scattering=True))
    return [scan[0], *sorted([*scan[1:], free], key=lambda fit: fit.burst.scattering)]


def _posterior(scan: list[Fit], noise: float, is_detected: bool) -> tuple[Floats, float]:
    """Weigh the fits of a scan. Also returns the scattering time below which 95% of the likelihood lies.

    Beforehand, a burst is as likely to be unscattered as to have any tail up to its own width.
    """
    times, costs = np.array([(each.burst.scattering, each.chi2 / noise) for each in scan]).T
    fine = np.linspace(0, times[-1], 200)
    likelihood = np.exp((costs.min() - np.interp(fine, times, costs)) / 2)
    weights = np.array([np.interp(fine, times, share) @ likelihood for share in np.eye(len(scan))]) * fine[1]
    if not is_detected:
        weights[0] += likelihood[0] * 2 * scan[0].scales[1]
    return weights / weights.sum(), float(np.interp(0.95, likelihood.cumsum() / likelihood.sum(), fine))
