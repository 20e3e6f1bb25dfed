"""The share of injected bursts that is found, as a curve in S/N and as the plot of `sps inject`."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from sps.base.tables import Floats, Mask, Table
from sps.report.sheets import style

LEVELS = (0.5, 0.9)
_ONE_SIGMA = (0.16, 0.5, 0.84)
_BINS = 100
_BEYOND = 1.0  # in the logarithm of S/N: how far outside the injected range the middle of the rise may lie

_SNR_LABEL = "Injected S/N (perfect matched filter)"
# The colour and the marker of each fate.
_LOOKS = {
    "": (style.FAINT, "o"),
    "search": (style.INK, "x"),
    "grouping": (style.INK, "+"),
    "cuts": (style.GREEN, "v"),
    "classifier": (style.RED, "s"),
    "other beams": (style.RED, "*"),
    "candidates": (style.BLUE, "^"),
    "raw check": (style.RED, "D"),
}
# A column, its label, and the factor to the label's unit.
_PROPERTIES = (
    ("dm", style.DM_LABEL, 1),
    ("width", "Own width (ms)", 1e3),
    ("scattering", "Scattering time (ms)", 1e3),
    ("band_share", "Share of the band", 1),
)


class Curves(NamedTuple):
    """Curves that rise as a logistic function of log S/N to a ceiling, and how probable each is, given the bursts.

    The ceiling allows for what is lost at any S/N, as to interference or a mask.
    """

    middle: Floats
    scale: Floats
    ceiling: Floats
    weight: Floats
    lowest: float  # S/N of the bursts
    highest: float

    def share_at(self, snr: float) -> Floats:
        """The share that is found: its median, between the ends of its 68% interval."""
        return self._interval(self.ceiling / (1 + np.exp(((self.middle - np.log(snr)) / self.scale).clip(max=50))))

    def snr_at(self, share: float) -> Floats:
        """The same for the S/N at which a share is found. It is infinite if that is never reached."""
        spare = self.ceiling / share - 1
        return self._interval(np.where(spare > 0, np.exp(self.middle) * spare.clip(1e-9) ** -self.scale, np.inf))

    def describe(self, share: float) -> str:
        """Say at what S/N a share is found, without a guess beyond the bursts that were injected."""
        low, median, high = self.snr_at(share)
        if median < self.lowest:
            return f"{share:.0%} are found at the lowest S/N injected, {self.lowest:.1f}"
        if median > self.highest:
            return f"{share:.0%} is not reached by the highest S/N injected, {self.highest:.1f}"
        if high > self.highest:
            return f"{share:.0%} are found at S/N {low:.1f} or more; inject more bursts to tell where"
        return f"{share:.0%} are found at S/N {median:.1f} (+{high - median:.1f} -{median - low:.1f})"

    def _interval(self, values: Floats) -> Floats:
        order = np.argsort(values)
        return np.asarray(values[order[np.searchsorted(np.cumsum(self.weight[order]), _ONE_SIGMA)]])


def fit_recovery(snr: Floats, found: Mask) -> Curves | None:
    """Weigh a grid of curves by their likelihood. None if the bursts all have one S/N."""
    logs = np.log(snr)
    if not len(snr) or np.ptp(logs) < 0.01:
        return None
    n_all, edges = np.histogram(logs, _BINS)
    n_found, _ = np.histogram(logs[found], edges)
    centres = np.histogram(logs, edges, weights=logs)[0] / np.maximum(n_all, 1)
    middles = np.linspace(edges[0] - _BEYOND, edges[-1] + _BEYOND, 300)
    ceilings = np.sin(np.linspace(0.02, 0.98, 25) * np.pi / 2) ** 2  # Jeffreys' prior for a share
    middle, scale, ceiling = (each.ravel() for each in np.meshgrid(middles, np.geomspace(0.03, 0.5, 12), ceilings))
    log_likelihood = np.zeros(len(middle))
    for index in np.flatnonzero(n_all):
        share = ceiling / (1 + np.exp(((middle - centres[index]) / scale).clip(max=50)))
        log_likelihood += n_found[index] * np.log(share) + (n_all - n_found)[index] * np.log1p(-share)
    weight = np.exp(log_likelihood - log_likelihood.max())
    kept = weight > 1e-6
    weight = weight[kept] / weight[kept].sum()
    return Curves(middle[kept], scale[kept], ceiling[kept], weight, float(snr.min()), float(snr.max()))


def summarise_recovery(injections: Table) -> str:
    """A few lines on INJECTION rows: how many were found, from what S/N, and where the rest were lost."""
    lines = [f"{injections['found'].sum():,} of {len(injections):,} injected bursts were found"]
    if curves := fit_recovery(injections["snr"], injections["found"]):
        lines += [f"  {curves.describe(share)}" for share in LEVELS]
    losses = Counter(injections[~injections["found"]][["lost_at", "reason"]].tolist())
    lines += [f"{count:7,} lost at {stage}: {reason}" for (stage, reason), count in losses.most_common()]
    return "\n".join(lines)


def draw_completeness(injections: Table, path: Path) -> None:
    """Plot INJECTION rows, as PNG or PDF by the suffix of `path`."""
    figure = style.new_figure(8.0, top=0.5, bottom=0.1)
    beams = np.unique(injections["beam"])
    whose = style.shown(str(beams[0]), 50) if len(beams) == 1 else f"{len(beams):,} beams"
    style.heading(figure, "Completeness", f"{injections['found'].sum():,} of {len(injections):,} found in {whose}")
    grid = figure.add_gridspec(2, 4, height_ratios=[3, 2])
    _draw_curve(style.new_panel(figure, grid[0, :2], "a", "Lone bursts found", _SNR_LABEL, "Share"), injections)

    axes = style.new_panel(figure, grid[0, 2:], "b", "S/N kept", _SNR_LABEL, "Measured over injected S/N")
    _draw_fates(axes, injections, injections["snr"], np.nan_to_num(injections["found_snr"]) / injections["snr"])
    axes.axhline(1, color=style.MUTED, linewidth=0.6)
    axes.set_ylim(-0.05, max(axes.get_ylim()[1], 1.2))
    _in_decades(axes, axes.xaxis, injections["snr"])
    axes.legend(loc="lower right", fontsize=style.SMALL)

    for place, (column, label, factor) in enumerate(_PROPERTIES):
        axes = style.new_panel(figure, grid[1, place], "cdef"[place], "", label, "Injected S/N")
        _draw_fates(axes, injections, factor * injections[column], injections["snr"])
        _in_decades(axes, axes.xaxis, factor * injections[column])
        _in_decades(axes, axes.yaxis, injections["snr"])
    if path.suffix == ".pdf":
        style.save_pdf([figure], path)
    else:
        style.save_png(figure, path)


def _draw_curve(axes: style.Panel, injections: Table) -> None:
    snr, found = injections["snr"], injections["found"]
    curves = fit_recovery(snr, found)
    n_bins = int(np.clip(np.sqrt(len(snr)), 1, 20)) if curves else 1
    for rows in np.array_split(np.argsort(snr), n_bins):
        # Wilson's interval, which keeps its width where all or none are found.
        share, count = found[rows].mean(), len(rows)
        middle = (share * count + 0.5) / (count + 1)
        half = np.sqrt(share * (1 - share) * count + 0.25) / (count + 1)
        axes.plot([np.median(snr[rows])] * 2, [middle - half, middle + half], color=style.INK, linewidth=0.8)
        axes.plot(np.median(snr[rows]), share, "o", color=style.INK, markersize=4)
    if curves:
        places = np.geomspace(curves.lowest, curves.highest, 60)
        low, median, high = np.transpose([curves.share_at(place) for place in places])
        axes.fill_between(places, low, high, color=style.BLUE, alpha=0.2, linewidth=0)
        axes.plot(places, median, color=style.BLUE)
        for level in LEVELS:
            axes.axhline(level, color=style.MUTED, linewidth=0.6, linestyle=":")
        text = "\n".join(curves.describe(level) for level in reversed(LEVELS))
        axes.text(0.98, 0.1, text, transform=axes.transAxes, **style.font(color=style.BLUE, ha="right"))
    axes.set_ylim(-0.03, 1.03)
    _in_decades(axes, axes.xaxis, snr)


def _draw_fates(axes: style.Panel, injections: Table, x: Floats, y: Floats) -> None:
    for stage, (colour, marker) in _LOOKS.items():
        own = injections["lost_at"] == stage
        if own.any():
            label = f"{'lost at ' + stage if stage else 'found'} ({own.sum():,})"
            axes.plot(x[own], y[own], marker, color=colour, markersize=4, label=label)


def _in_decades(axes: style.Panel, axis: Axis, values: Floats) -> None:
    """Make an axis logarithmic, with plain numbers, if its values span a wide range."""
    if len(values) and 0 < 5 * values.min() < values.max():
        axes.set(**{"xscale" if axis is axes.xaxis else "yscale": "log"})
        decades = np.log10(values.max() / values.min())
        axis.set_major_locator(
            LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 3) if decades < 3 else (1,))
        )
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())
