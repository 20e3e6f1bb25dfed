"""The completeness of a search: the share of injected bursts that it finds against S/N, in words and as a plot."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from sps.base.tables import Floats, Mask, Table
from sps.report.sheets import style

_LEVELS = (0.5, 0.9)  # The S/N is stated at which these shares of the bursts are found.
_ONE_SIGMA = (0.16, 0.5, 0.84)  # quantiles
# These sizes set the grid of curves that is tried.
_SNR_BINS = 100
_LOG_SNR_MARGIN = 1.0  # The middle of the rise may lie so far outside the injected range, in the logarithm of S/N.

_SNR_LABEL = "Injected S/N (perfect matched filter)"
# Each stage at which a burst can be lost has a colour and a marker. A burst that was found has no stage.
_MARKERS = {
    "": (style.FAINT, "o"),
    "search": (style.INK, "x"),
    "grouping": (style.INK, "+"),
    "cuts": (style.GREEN, "v"),
    "fit": (style.GREEN, "P"),
    "classifier": (style.RED, "s"),
    "other beams": (style.RED, "*"),
    "candidates": (style.BLUE, "^"),
    "raw check": (style.RED, "D"),
}
# The small panels each show one column. It has a label, and a factor that converts it to the label's unit.
_PROPERTIES = (
    ("dm", style.DM_LABEL, 1),
    ("width", "Own width (ms)", 1e3),
    ("scattering", "Scattering time (ms)", 1e3),
    ("band_share", "Share of the band", 1),
)


class RecoveryCurves(NamedTuple):
    """Curves that rise as a logistic function of log S/N to a ceiling, and how probable each is, given the bursts.

    The ceiling allows for what is lost at any S/N, as to interference or a mask.
    """

    middle: Floats  # the logarithm of the S/N at which each curve is half-way up
    scale: Floats  # the width of its rise, in the logarithm of S/N
    ceiling: Floats
    weight: Floats  # its probability
    lowest: float  # the lowest and the highest S/N that were injected
    highest: float

    def share_at(self, snr: float) -> Floats:
        """The share that is found at an S/N, as the low end of its 68% interval, its median and the high end."""
        return self._interval(_logistic(np.log(snr), self.middle, self.scale, self.ceiling))

    def snr_at(self, share: float) -> Floats:
        """The S/N at which a share is found, in the same form. It is infinite if that share is never reached."""
        headroom = self.ceiling / share - 1
        snr = np.exp(self.middle) * headroom.clip(1e-9) ** -self.scale
        return self._interval(np.where(headroom > 0, snr, np.inf))

    def describe(self, share: float) -> str:
        """Say at what S/N a share is found, without a guess beyond the bursts that were injected."""
        low, median, high = self.snr_at(share)
        if median < self.lowest:
            return f"{share:.0%} are found at the lowest S/N injected, {self.lowest:.1f}"
        if median > self.highest:
            return f"{share:.0%} is not reached by the highest S/N injected, {self.highest:.1f}"
        if high > self.highest and low < self.lowest:
            return f"too few bursts were injected to tell at what S/N {share:.0%} are found"
        if high > self.highest:
            return f"{share:.0%} are found at S/N {low:.1f} or more; inject more bursts to tell where"
        return f"{share:.0%} are found at S/N {median:.1f} (+{high - median:.1f} -{median - low:.1f})"

    def _interval(self, values: Floats) -> Floats:
        order = np.argsort(values)
        quantiles = np.searchsorted(np.cumsum(self.weight[order]), _ONE_SIGMA)
        return np.asarray(values[order[quantiles]])


def _logistic(log_snr: float, middle: Floats, scale: Floats, ceiling: Floats) -> Floats:
    exponent = ((middle - log_snr) / scale).clip(max=50)  # A larger one could overflow.
    return np.asarray(ceiling / (1 + np.exp(exponent)))


def fit_recovery(snr: Floats, found: Mask) -> RecoveryCurves | None:
    """Weigh a grid of curves by their binomial likelihood. Returns None if the bursts all have one S/N."""
    logs = np.log(snr)
    if not len(snr) or np.ptp(logs) < 0.01:
        return None
    n_all, edges = np.histogram(logs, _SNR_BINS)
    n_found, _ = np.histogram(logs[found], edges)
    centres = np.histogram(logs, edges, weights=logs)[0] / np.maximum(n_all, 1)
    middles = np.linspace(edges[0] - _LOG_SNR_MARGIN, edges[-1] + _LOG_SNR_MARGIN, 300)
    ceilings = np.sin(np.linspace(0.02, 0.98, 25) * np.pi / 2) ** 2  # This spacing is Jeffreys' prior for a share.
    scales = np.geomspace(0.03, 0.5, 12)
    middle, scale, ceiling = (grid.ravel() for grid in np.meshgrid(middles, scales, ceilings))
    log_likelihood = np.zeros(len(middle))
    for index in np.flatnonzero(n_all):
        share = _logistic(centres[index], middle, scale, ceiling)
        n_lost = n_all[index] - n_found[index]
        log_likelihood += n_found[index] * np.log(share) + n_lost * np.log1p(-share)
    weight = np.exp(log_likelihood - log_likelihood.max())
    kept = weight > 1e-6
    weight = weight[kept] / weight[kept].sum()
    return RecoveryCurves(middle[kept], scale[kept], ceiling[kept], weight, float(snr.min()), float(snr.max()))


def summarise_recovery(injections: Table) -> str:
    """Say how many INJECTION rows were found, from what S/N, and where the rest were lost."""
    lines = [f"{injections['found'].sum():,} of {len(injections):,} injected bursts were found"]
    if curves := fit_recovery(injections["snr"], injections["found"]):
        lines += [f"  {curves.describe(share)}" for share in _LEVELS]
    losses = Counter(injections[~injections["found"]][["lost_at", "reason"]].tolist())
    lines += [f"{count:7,} lost at {stage}: {reason}" for (stage, reason), count in losses.most_common()]
    return "\n".join(lines)


def draw_completeness(injections: Table, path: Path) -> None:
    """Plot INJECTION rows, as PNG or PDF by the suffix of `path`."""
    figure = style.new_figure(8.0, top=0.5, bottom=0.1)
    beams = np.unique(injections["beam"])
    where = style.shown(str(beams[0]), 50) if len(beams) == 1 else f"{len(beams):,} beams"
    style.heading(figure, "Completeness", f"{injections['found'].sum():,} of {len(injections):,} found in {where}")
    grid = figure.add_gridspec(2, 4, height_ratios=[3, 2])
    _draw_curve(style.new_panel(figure, grid[0, :2], "a", "Lone bursts found", _SNR_LABEL, "Share"), injections)

    axes = style.new_panel(figure, grid[0, 2:], "b", "S/N kept", _SNR_LABEL, "Measured over injected S/N")
    _draw_fates(axes, injections, injections["snr"], np.nan_to_num(injections["found_snr"]) / injections["snr"])
    axes.axhline(1, color=style.MUTED, linewidth=0.6)
    axes.set_ylim(-0.05, max(axes.get_ylim()[1], 1.2))
    _make_logarithmic(axes, axes.xaxis, injections["snr"])
    axes.legend(loc="lower right", fontsize=style.SMALL)

    for place, (column, label, factor) in enumerate(_PROPERTIES):
        axes = style.new_panel(figure, grid[1, place], "cdef"[place], "", label, "Injected S/N")
        _draw_fates(axes, injections, factor * injections[column], injections["snr"])
        _make_logarithmic(axes, axes.xaxis, factor * injections[column])
        _make_logarithmic(axes, axes.yaxis, injections["snr"])
    if path.suffix == ".pdf":
        style.save_pdf([figure], path)
    else:
        style.save_png(figure, path)


def _draw_curve(axes: style.Panel, injections: Table) -> None:
    snr, found = injections["snr"], injections["found"]
    curves = fit_recovery(snr, found)
    n_bins = int(np.clip(np.sqrt(len(snr)), 1, 20)) if curves else 1
    for rows in np.array_split(np.argsort(snr), n_bins):
        # The error bar is Wilson's interval, which keeps a width where all or none are found.
        share, count = found[rows].mean(), len(rows)
        middle = (share * count + 0.5) / (count + 1)
        half = np.sqrt(share * (1 - share) * count + 0.25) / (count + 1)
        axes.plot([np.median(snr[rows])] * 2, [middle - half, middle + half], color=style.INK, linewidth=0.8)
        axes.plot(np.median(snr[rows]), share, "o", color=style.INK, markersize=4)
    if curves:
        snrs = np.geomspace(curves.lowest, curves.highest, 60)
        low, median, high = np.transpose([curves.share_at(each) for each in snrs])
        axes.fill_between(snrs, low, high, color=style.BLUE, alpha=0.2, linewidth=0)
        axes.plot(snrs, median, color=style.BLUE)
        for level in _LEVELS:
            axes.axhline(level, color=style.MUTED, linewidth=0.6, linestyle=":")
        text = "\n".join(curves.describe(level) for level in reversed(_LEVELS))
        axes.text(0.98, 0.1, text, transform=axes.transAxes, **style.font(color=style.BLUE, ha="right"))
    axes.set_ylim(-0.03, 1.03)
    _make_logarithmic(axes, axes.xaxis, snr)


def _draw_fates(axes: style.Panel, injections: Table, x: Floats, y: Floats) -> None:
    for stage, (colour, marker) in _MARKERS.items():
        rows = injections["lost_at"] == stage
        if rows.any():
            fate = f"lost at {stage}" if stage else "found"
            axes.plot(x[rows], y[rows], marker, color=colour, markersize=4, label=f"{fate} ({rows.sum():,})")


def _make_logarithmic(axes: style.Panel, axis: Axis, values: Floats) -> None:
    """Make an axis logarithmic, with plain numbers, if its values span a wide range."""
    if len(values) and 0 < 5 * values.min() < values.max():
        axes.set(**{"xscale" if axis is axes.xaxis else "yscale": "log"})
        decades = np.log10(values.max() / values.min())
        in_decade: tuple[float, ...] = (1,)
        if decades < 1:
            in_decade = (1, 1.5, 2, 3, 5, 7)
        elif decades < 3:
            in_decade = (1, 3)
        axis.set_major_locator(LogLocator(subs=in_decade))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())
