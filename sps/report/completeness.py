"""The plot of `sps inject`: the share of bursts found against S/N, and which bursts were lost where."""

from pathlib import Path

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from sps.base.tables import Floats, Table
from sps.report import style
from sps.report.recovery import LEVELS, fit_recovery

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
