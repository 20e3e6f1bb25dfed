"""The panel that shows what each beam saw at the time and DM of a pulse."""

import math
import os
import re
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from sps.base.sky import Position, offsets_from
from sps.base.tables import Array, Mask, Record
from sps.report.sheets.style import (
    BLANK,
    BLUE,
    DM_UNIT,
    INK,
    MUTED,
    RED,
    SMALL,
    colour_bar,
    font,
    new_panel,
    shown,
    time_unit,
)
from sps.report.sheets.subject import Sky

# These constants only set how the panel looks.
_OUTLIER_FACTOR = 1.5  # A beam this many times as far out as most is left off the map, which it would shrink to dots.
_MAP_WIDTH = 140.0  # points, roughly
_SMALLEST_FONT = 4.5  # points
_MOST_NAMED = 12  # bars
_LARGEST_MISFIT = 0.25  # No fitted position is drawn on a map that misplaces a beam by more than this many spacings.
_INSET_SHARE = 0.22  # of the map's width
_INSET_SIGMAS = 2.3  # The inset reaches this many times the fit's error.
_FIT_COLOUR = "#00b8a9"  # It stands out from all the colours of the beams.


def draw_beams(figure: Figure, place: SubplotSpec, sky: Sky, rank: int, aspect: float, candidate: Record) -> None:
    """Draw panel k, as a map if most beams' positions are known, or else as bars. `aspect` is height over width."""
    lowest_dm, highest_dm, first, last = sky.windows[rank].tolist()
    half_dm, half_time = (highest_dm - lowest_dm) / 2, (last - first) / 2
    factor, unit = time_unit(half_time)
    title = f"Beams, ±{_two_digits(half_dm)} {DM_UNIT}, ±{_two_digits(factor * half_time)} {unit}"
    mapped = sky.layout.placed
    if mapped.sum() > 1:
        offsets = sky.layout.offsets
        radii = np.linalg.norm(offsets - np.median(offsets[mapped], axis=0), axis=1)
        mapped = mapped & (radii <= _OUTLIER_FACTOR * np.percentile(radii[mapped], 70) + 1)
    if mapped.sum() > max(1, len(mapped) // 2):
        axes = _draw_map(figure, place, title, sky, sky.snr[rank], mapped, aspect)
        _draw_fit(axes, sky, mapped, candidate)
    else:
        _draw_bars(figure, place, title, sky, sky.snr[rank])


def short_names(names: tuple[str, ...]) -> list[str]:
    """Strip the start and the end that all the beams' names share. What is left is usually a number."""
    head = len(_shared_start(names))
    tail = len(_shared_start([name[head:][::-1] for name in names]))
    middles = [re.sub(r"^0+(?=\d)", "", name[head : len(name) - tail]) for name in names]
    return [shown(middle or name, 8) for middle, name in zip(middles, names, strict=True)]


def _shared_start(names: Sequence[str]) -> str:
    """Return the start that all names share, short of any number, which is never cut in two."""
    return os.path.commonprefix(names).rstrip("0123456789")  # noqa: RUF071 (these are no paths)


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _draw_map(
    figure: Figure, place: SubplotSpec, title: str, sky: Sky, snr: Array, mapped: Mask, aspect: float
) -> Axes:
    axes = new_panel(figure, place, "k", title, "East (beam spacings)", "North (beam spacings)")
    centres = sky.layout.offsets.copy()
    west, south = centres[mapped].min(axis=0)
    east = centres[mapped, 0].max()
    apart = np.flatnonzero(~mapped)
    if len(apart):
        # Incoherent beams, and those that point elsewhere, stand in rows below a line.
        per_line = max(int(east - west) + 1, 7)
        lines, columns = np.divmod(np.arange(len(apart)), per_line)
        indent = (min(len(apart), per_line) - 1) / 2
        centres[apart] = np.column_stack([(east + west) / 2 + indent - columns, south - 1.5 - lines])
        axes.axhline(south - 0.75, color=MUTED, lw=0.5, ls=(0, (2, 2)))
        axes.annotate(
            "↓ off the map", (0.02, south - 0.7), xycoords=axes.get_yaxis_transform(), **font(6.5, MUTED, va="bottom")
        )
    # Faint beams get light colours, so that those which saw the pulse stand out from the page.
    colours = ListedColormap(colormaps["magma_r"](np.linspace(0.03, 0.9, 256))).with_extremes(bad=BLANK)
    discs = EllipseCollection(
        0.96, 0.96, 0, units="xy", offsets=centres, offset_transform=axes.transData, cmap=colours, lw=0, gid="beams"
    )
    discs.set(array=np.ma.masked_equal(snr, 0), norm=Normalize(0, max(float(snr.max()), 1)))
    axes.add_collection(discs, autolim=False)
    low, high = centres.min(axis=0), centres.max(axis=0)
    x, y = (low + high) / 2
    half_width = float(max((high - low + 1.4) / (2, 2 * aspect)))
    half_height = aspect * half_width
    # East is to the left, as on the sky.
    axes.set(xlim=(x + half_width, x - half_width), ylim=(y - half_height, y + half_height), aspect="equal")
    diameter = _MAP_WIDTH / (2 * half_width)  # of a beam, in points
    axes.plot(*centres[sky.home], "*", ms=np.clip(0.85 * diameter, 7, 15), mfc="white", mec=INK, mew=0.4, gid="home")
    size = min(0.55 * diameter, SMALL)
    for beam, name in enumerate(short_names(sky.names)):
        if size >= _SMALLEST_FONT and beam != sky.home and len(name) <= 3:
            color = INK if snr[beam] else MUTED
            if snr[beam] > 0.45 * snr.max():  # Its disc is dark.
                color = "white"
            style = font(size, color, ha="center", va="center_baseline")
            axes.text(centres[beam, 0], centres[beam, 1], name, in_layout=False, **style)
    colour_bar(axes, discs, "S/N")
    return axes


def _draw_fit(axes: Axes, sky: Sky, mapped: Mask, candidate: Record) -> None:
    """Mark the fitted position, with its 1-sigma ellipse and one of twice the size."""
    known = mapped & np.isfinite(sky.positions).all(axis=1)
    if np.isnan(candidate["fit_ra"]) or known.sum() < 2:
        return
    # Points are complex numbers, east + i north. One factor then scales and rotates degrees into the map's spacings,
    # and it is fitted to the beams, whose positions are known in both.
    ra, dec = sky.positions[known].T
    on_sky = offsets_from(Position(float(candidate["fit_ra"]), float(candidate["fit_dec"])), ra, dec) @ [1, 1j]
    on_map = sky.layout.offsets[known] @ [1, 1j]
    (factor, centre), *_ = np.linalg.lstsq(np.column_stack([on_sky, np.ones(len(on_sky))]), on_map, rcond=None)
    if abs(factor * on_sky + centre - on_map).max() > _LARGEST_MISFIT:
        return
    for star in axes.findobj(lambda artist: artist.get_gid() == "home"):
        star.set_alpha(0.35)  # The fitted position usually lies within that beam, under its star.
    angles = np.linspace(0, 2 * np.pi, 61)
    major = 1j * np.exp(-1j * np.radians(candidate["fit_angle"]))  # The position angle runs from north through east.
    ellipse = factor * major * (candidate["fit_major"] * np.cos(angles) + 1j * candidate["fit_minor"] * np.sin(angles))
    _draw_ellipses(axes, centre, ellipse, "error")
    axes.plot(centre.real, centre.imag, "+", ms=6, mew=1.2, color=_FIT_COLOUR, zorder=5, gid="fit")
    label = "+ fit"
    reach, width = _INSET_SIGMAS * float(abs(ellipse).max()), float(np.ptp(axes.get_xlim()))
    top = 0.98
    if 0 < reach < _INSET_SHARE * width / 4:  # The ellipses are too small to see, so a corner shows them enlarged.
        corner = (1 - _INSET_SHARE, 1 - _INSET_SHARE, _INSET_SHARE, _INSET_SHARE)
        inset = axes.inset_axes(corner, xticks=[], yticks=[], in_layout=False)
        inset.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal", anchor="NE")
        inset.patch.set_alpha(0.6)
        inset.spines[:].set(linewidth=0.6, edgecolor=_FIT_COLOUR)
        _draw_ellipses(inset, 0, ellipse, "enlarged")
        label = f"\N{MULTIPLICATION SIGN}{_INSET_SHARE * width / (2 * reach):.0f}"
        top -= _INSET_SHARE
    axes.text(0.99, top, label, transform=axes.transAxes, in_layout=False, **font(7, _FIT_COLOUR, ha="right", va="top"))


def _draw_ellipses(axes: Axes, centre: complex, ellipse: Array, name: str) -> None:
    for size, line in ((1, "-"), (2, (0, (2, 1.5)))):
        points = centre + size * ellipse
        axes.plot(points.real, points.imag, color=_FIT_COLOUR, lw=1, ls=line, zorder=5, gid=f"{name} {size}")


def _draw_bars(figure: Figure, place: SubplotSpec, title: str, sky: Sky, snr: Array) -> None:
    axes = new_panel(figure, place, "k", title, "Beam", "S/N")
    names = short_names(sky.names)
    lit = np.flatnonzero(snr)
    width = float(np.clip(130 / len(snr), 0.6, 14))
    colors = [RED if beam == sky.home else BLUE for beam in lit]
    axes.vlines(lit, 0, snr[lit], colors, lw=width, gid="beams")
    axes.plot(sky.home, 1.07 * snr[sky.home], "*", ms=9, mew=0, color=RED, gid="home")
    # Only as many bars are named as fit, and fewer if their names have more than two characters.
    longest = max(*map(len, names), 2)
    step = math.ceil(len(snr) * longest / (2 * _MOST_NAMED))
    named = np.arange(sky.home % step, len(snr), step)
    axes.set_xticks(named, [names[beam] for beam in named], **font(SMALL))
    axes.set(xlim=(-0.7 - 0.02 * len(snr), 1.02 * len(snr) - 0.3), ylim=(0, 1.16 * max(float(snr.max()), 1)))
