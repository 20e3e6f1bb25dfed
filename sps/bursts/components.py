"""Give a burst as many components as its data justify."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from sps.bursts.burst import Burst, Component
from sps.bursts.least_squares import Fit
from sps.bursts.window import Match, Window
from sps.confirm.burst_model import FWHM

_MOST_COMPONENTS = 10
_NEEDED = 40.0  # the fall in chi-square that a component must bring. Noise gives 12-25 for the best of a window.
_HINT = 3.0  # the S/N that the residual must show somewhere before another component is tried
_PLAIN = 5.0  # and before two more are
_RIVAL = 1.2  # times the S/N of a component, which an impulse needs: the two sets of templates are coarse


def component_of(match: Match, burst: Burst, window: Window) -> Component:
    """Turn a template into a first guess."""
    time = match.time + window.dm * burst.delay(match.frequency)
    curvature = FWHM**2 / 2 / match.bandwidth**2
    sharp = Component(match.frequency, time, 0.0, math.log(max(match.area, 1e-9)), 0.0, curvature)
    width2 = max(match.width**2 - burst.seen_width(sharp) ** 2, match.width**2 / 4)
    return sharp._replace(time=time - burst.tail(match.frequency) / 2, width2=width2)


def settled(window: Window, burst: Burst) -> Fit:
    """Fit a burst as it is, and the modulation of its spectrum."""
    fit = Fit(window, burst, np.zeros(len(window.data))).with_modulation().optimised()
    again = _recentred(fit).with_modulation()
    return again.optimised() if fit.slack.any() or again.slack.any() else again


def grown(fit: Fit) -> Fit:
    """Add components while each explains enough, and then drop any that later ones have made needless."""
    n_before = len(fit.burst.components)
    for _ in range(2 * _MOST_COMPONENTS):
        match = fit.window.best_match(fit.residual)
        if match.snr > _PLAIN:
            # An impulse that crosses the window would otherwise be taken for a chain of components.
            snr, cells = fit.window.best_impulse(fit.residual)
            if snr > _RIVAL * match.snr:
                fit = settled(fit.window.without(cells), fit.burst)
                continue
        if match.snr < _HINT or len(fit.burst.components) >= _MOST_COMPONENTS:
            break
        better = next((trial for trial in _with_more(fit, match) if _is_justified(trial, fit)), None)
        if better is None:
            break
        fit = settled(fit.window, better.burst)
    while len(components := fit.burst.components) > max(n_before, 2):
        weakest = min(range(len(components)), key=lambda index: fit.snr([index]))
        rest = fit.burst._replace(components=components[:weakest] + components[weakest + 1 :])
        fewer = Fit(fit.window, rest, fit.slack).optimised()
        if _is_justified(fit, fewer):
            break
        fit = fewer
    while (joined := _joined_patches(fit)) and not _is_justified(fit, joined):
        fit = joined
    return fit


def _joined_patches(fit: Fit) -> Fit | None:
    """Fit again without a component that may be only a second patch of another's spectrum, if there is one."""
    burst = fit.burst
    by_snr = sorted(range(len(burst.components)), key=lambda index: -fit.snr([index]))
    for bright, faint in combinations((burst.components[index] for index in by_snr), 2):
        lag = burst.top_time(faint) - burst.top_time(bright)
        is_apart = abs(faint.pivot - bright.pivot) > 2 * (burst.spread(faint) + burst.spread(bright))
        if is_apart and abs(lag) < 2 * burst.seen_width(bright):
            dm = burst.dm + lag / (burst.delay(faint.pivot) - burst.delay(bright.pivot))
            rest = tuple(each for each in burst.components if each is not faint)
            return settled(fit.window, burst._replace(dm=dm, components=rest))
    return None


def reduced_chi2(fit: Fit, components: list[int]) -> tuple[float, int]:
    """The mean square of the residual where some components shine, and the number of those cells."""
    image = fit.areas[components].sum(axis=0)
    is_lit = (image > 0.03 * image.max()) & (fit.window.response > 0)
    return float(np.mean(fit.residual[is_lit] ** 2)) if is_lit.any() else 1.0, int(is_lit.sum())


def noise_excess(fit: Fit, component: int) -> float:
    """The variance that a component meets, as a multiple of that of white noise."""
    spectrum = fit.areas[component].sum(axis=1)
    return fit.window.noise_excess(
        spectrum / (spectrum.max() or 1), fit.burst.seen_width(fit.burst.components[component])
    )


def _is_justified(more: Fit, fewer: Fit) -> bool:
    # A component that only follows the patches of the spectrum lowers the cost of the gains, and not the misfit.
    gain = min(fewer.misfit - more.misfit, fewer.chi2 - more.chi2)
    every = list(range(len(more.burst.components)))
    return gain > _NEEDED * max(1, reduced_chi2(more, every)[0], *(noise_excess(more, index) for index in every))


def _with_more(fit: Fit, match: Match) -> Iterator[Fit]:
    """Yield the best fit with one more component and then, if the residual is plain to see, one with two more.

    A new one may lie at the best `match` to the residual, or within the component that fits worst.
    """

    def best_of(bursts: list[Burst]) -> Fit:
        trials = [Fit(fit.window, burst, fit.slack).optimised(tolerance=1) for burst in bursts]
        return min(trials, key=lambda trial: trial.chi2)

    burst = fit.burst
    weights = fit.areas / (fit.areas.max(axis=(1, 2), keepdims=True) + 1e-300)
    worst = int(np.argmax((weights * (fit.residual**2 - (fit.window.response > 0))).sum(axis=(1, 2))))
    added = burst._replace(components=(*burst.components, component_of(match, burst, fit.window)))
    yield best_of([added, _split(burst, worst, 2)])
    if match.snr > _PLAIN:
        yield best_of([_split(burst, worst, 3, drift) for drift in (0, 0.5)])


def _split(burst: Burst, index: int, count: int, drift: float = 0.0) -> Burst:
    """Divide a component into equal ones that together have its moments in time and frequency.

    Their peaks step down in frequency by `drift` times its spread. That had passed for dispersion, so the DM falls.
    """
    if len(burst.components) == 1:  # Its tail may have stood for a later component.
        burst = burst.with_scattering(burst.scattering / 4)
    parent = burst.components[index]
    lag = 0.8 * burst.smeared_width(parent, parent.pivot) / FWHM
    spread = burst.spread(parent)
    places = np.linspace(-1, 1, count) / np.linspace(-1, 1, count).std()
    part = parent._replace(width2=0.25 * parent.width2, log_area=parent.log_area - math.log(count))
    parts = [part._replace(time=part.time + place * lag, slope=part.slope - place * drift / spread) for place in places]
    dm = burst.dm - drift * lag / (burst.delay(parent.pivot) - burst.delay(parent.pivot + spread))
    return burst._replace(dm=dm, components=(*burst.components[:index], *parts, *burst.components[index + 1 :]))


def _recentred(fit: Fit) -> Fit:
    """Move each component's pivot to the frequency that carries its S/N."""
    burst = fit.burst
    weights = ((fit.areas * fit.window.response) ** 2).sum(axis=2) + 1e-300
    pivots = (weights @ fit.window.frequencies / weights.sum(axis=1)).tolist()
    components = tuple(each.pivoted(pivot, burst.dm) for each, pivot in zip(burst.components, pivots, strict=True))
    return Fit(fit.window, burst._replace(components=components), fit.slack)
