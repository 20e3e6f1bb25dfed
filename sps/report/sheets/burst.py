"""The figure of a burst's fit: data, model and residual, with profiles and the spectrum. It spans two columns."""

import math
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from sps.base.tables import Floats
from sps.bursts.columns import stated
from sps.bursts.fitting import FittedBurst
from sps.bursts.least_squares import Fit
from sps.report.sheets.style import BLANK, BLUE, DM_UNIT, FAINT, INK, MUTED, RED, font, save_pdf, save_png, time_unit

_SIZE, _DPI, _FONT_SIZE = (7.2, 4.1), 220, 7.5  # inches; dots in an inch; points
_CLEAR = 4.0  # standard deviations that the brightest pixel should have
_FEWEST_SUBBANDS = 16


def save_burst(burst: FittedBurst, sefd: float, stem: Path, pdf: bool) -> None:
    """Write the figure as PNG, and if asked as PDF."""
    figure = figure_of(burst, sefd)
    save_png(figure, stem.with_suffix(".png"))
    if pdf:
        save_pdf([figure], stem.with_suffix(".pdf"))


def figure_of(burst: FittedBurst, sefd: float) -> Figure:
    """Draw a fit. Without an SEFD, the profile and the spectrum are in standard deviations."""
    assert burst.fit
    view = _View(burst.fit, burst.row["time"], burst.row["dm"], list(burst.members))
    figure = Figure(_SIZE, _DPI, facecolor="white")
    grid = figure.add_gridspec(
        2, 4, width_ratios=[3, 3, 3, 1.4], height_ratios=[1, 2.7], left=0.08, right=0.985, bottom=0.1, top=0.83
    )
    grid.update(wspace=0.06, hspace=0.05)
    _write_heading(figure, burst)

    model = burst.fit.images.sum(axis=0)
    data = model + burst.fit.residual  # This leaves out the fitted baseline.
    flux_unit = sefd / math.sqrt(2e6 * burst.fit.burst.setup.channel_width)  # Jy in a unit of area over a second
    scale, label = (flux_unit, "Flux density (Jy)") if sefd > 0 else (1 / view.profile_noise, "S/N in a bin")
    images = {"Data": data, "Model": model, "Residual": burst.fit.residual}
    data_profile = scale * view.profile(data)
    low, high = np.nanmin(scale * view.profile(burst.fit.residual)), np.nanmax(data_profile)
    colours = colormaps["viridis"].with_extremes(bad=BLANK)
    brightest = max(np.nanmax(view.pixels(model)), 3)
    for column, (title, image) in enumerate(images.items()):
        above = _panel(figure, grid[0, column], "", "" if column else label)
        above.set_title(title, pad=3, **font(_FONT_SIZE + 1))
        above.axhline(0, color=FAINT, linewidth=0.5)
        above.set(xlim=view.times[[0, -1]], ylim=(low - 0.06 * (high - low), high + 0.1 * (high - low)))
        middles = (view.times[1:] + view.times[:-1]) / 2
        if title == "Model":
            above.stairs(data_profile, view.times, baseline=None, color=FAINT, linewidth=0.6)
            for part in burst.fit.images if len(burst.fit.images) > 1 else ():
                above.plot(middles, scale * view.profile(part), color=BLUE, linewidth=0.6)
            above.plot(middles, scale * view.profile(model), color=RED, linewidth=0.9)
        else:
            above.stairs(scale * view.profile(image), view.times, baseline=None, color=INK, linewidth=0.6)

        below = _panel(figure, grid[1, column], f"Time ({view.time_unit})", "" if column else "Frequency (MHz)")
        limits = (-3, 3) if title == "Residual" else (-0.5 * min(brightest, 4), brightest)
        pixels = view.pixels(image)
        mesh = below.pcolormesh(view.times, view.frequencies, pixels, cmap=colours, clim=limits, rasterized=True)
        # Panels side by side would print their labels over each other at the edges.
        is_inside = abs(below.get_xticks() - view.times.mean()) < 0.46 * np.ptp(view.times)
        below.set_xticks(below.get_xticks()[is_inside])
        if title != "Model":
            _add_colour_bar(figure, mesh, grid[0, 3].get_position(figure), title)

    scale, label = (1000 * flux_unit, "Fluence (Jy ms)") if sefd > 0 else (1 / view.spectrum_noise, "S/N")
    side = _panel(figure, grid[1, 3], label, "", ticks=3)
    side.axvline(0, color=FAINT, linewidth=0.5)
    for image, colour in ((data, INK), (model, RED)):
        spectrum = scale * view.spectrum(image)
        side.stairs(spectrum, view.frequencies, baseline=None, orientation="horizontal", color=colour, linewidth=0.7)
    side.set_ylim(view.frequencies[[-1, 0]])
    return figure


class _View:
    """Adds up the cells of a window into pixels in which the burst can be seen, and into profiles and spectra."""

    def __init__(self, fit: Fit, time: float, dm: float, members: list[int]) -> None:
        window, header = fit.window, fit.window.cutout.header
        self._response, self._bin_time = window.response, window.bin_time
        n_subbands, n_bins = window.data.shape
        own = fit.images[members].sum(axis=0)
        narrowest = min(fit.burst.seen_width(fit.burst.components[index]) for index in members)
        n_together = (_CLEAR / max(own.max(), 0.01)) ** 2
        in_time = int(np.clip(min(math.sqrt(n_together), narrowest / window.bin_time / 3), 1, n_bins // 16))
        in_frequency = int(np.clip(round(n_together / in_time), 1, max(n_subbands // _FEWEST_SUBBANDS, 1)))
        self._rows, self._columns = np.arange(0, n_subbands, in_frequency), np.arange(0, n_bins, in_time)

        factor, self.time_unit = time_unit(window.duration)
        # The window was dedispersed just before the last step of the fit, which may have changed the DM a little.
        pivot = fit.burst.components[members[0]].pivot
        start = window.start + (window.dm - dm) * fit.burst.delay(pivot)
        self.times = factor * (start - time + np.append(self._columns, n_bins) * window.bin_time)
        tops = np.append(header.frequencies, header.band.low - header.channel_width) + header.channel_width / 2
        self.frequencies = tops[window.edges[np.append(self._rows, n_subbands)]]

        self._shape = fit.areas[members].sum(axis=0)
        self._shape /= np.sum([fit.burst.components[index].spectrum(window.frequencies) for index in members], 0)[
            :, None
        ]
        self.profile_noise = float(self._summed(self._response**2).sum(axis=0).max() ** -0.5 / window.bin_time)
        self.spectrum_noise = float(self._summed((self._response * self._shape) ** 2).sum(axis=1).max() ** -0.5)

    def _summed(self, cells: Floats) -> Floats:
        return np.add.reduceat(np.add.reduceat(cells, self._rows), self._columns, axis=1)

    def pixels(self, image: Floats) -> Floats:
        """The image in standard deviations of a pixel."""
        return _ratio(self._summed(image * self._response), np.sqrt(self._summed(self._response**2)))

    def profile(self, image: Floats) -> Floats:
        """The mean over the band, in area for each second."""
        weights = self._summed(self._response**2).sum(axis=0)
        return _ratio(self._summed(image * self._response).sum(axis=0), weights) / self._bin_time

    def spectrum(self, image: Floats) -> Floats:
        """The area in each subband, weighted by the model's profile there."""
        template = self._response * self._shape
        return _ratio(self._summed(image * template).sum(axis=1), self._summed(template**2).sum(axis=1))


def _ratio(sums: Floats, weights: Floats) -> Floats:
    """Divide, with NaN where there are next to no data."""
    return sums / np.where(weights > 0.02 * weights.max(), weights, np.nan)


def _panel(figure: Figure, place: SubplotSpec, x: str, y: str, ticks: int = 5) -> Axes:
    """Add a panel. An axis with no label shows no numbers either."""
    axes = figure.add_subplot(place, facecolor="white")
    axes.set_xlabel(x, labelpad=2, **font(_FONT_SIZE))
    axes.set_ylabel(y, labelpad=3, **font(_FONT_SIZE))
    axes.tick_params(labelbottom=bool(x), labelleft=bool(y), labelsize=_FONT_SIZE - 0.5, length=2, width=0.5, pad=2)
    axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
    axes.ticklabel_format(useOffset=False)
    axes.grid(False)
    for spine in axes.spines.values():
        spine.set(linewidth=0.5, edgecolor=INK)
    return axes


def _add_colour_bar(figure: Figure, mesh: QuadMesh, corner: Bbox, title: str) -> None:
    """Put the scale of the data above the middle of a corner, or that of the residual below it."""
    height = corner.y0 + (0.8 if title == "Data" else 0.25) * corner.height
    axes = figure.add_axes((corner.x0 + 0.008, height, corner.width - 0.016, 0.012))
    bar = figure.colorbar(mesh, axes, orientation="horizontal", ticks=MaxNLocator(3, steps=[1, 2, 5, 10], integer=True))
    bar.ax.spines["outline"].set(linewidth=0.4)
    axes.tick_params(labelsize=_FONT_SIZE - 1.5, length=1.5, width=0.4, pad=1)
    axes.set_title(f"{title}: S/N", pad=2, **font(_FONT_SIZE - 1))


def _write_heading(figure: Figure, burst: FittedBurst) -> None:
    row = burst.row
    when = f"MJD {row['mjd']:.9f}" if math.isfinite(row["mjd"]) else f"{row['time']:.6f} s"
    title = f"Pulse {row['pulse']} of candidate {row['candidate']},  {when},  S/N {row['snr']:.1f}"
    figure.text(0.08, 0.96, title, **font(_FONT_SIZE + 1))
    figure.text(0.985, 0.96, row["flag"], **font(_FONT_SIZE + 1, RED, ha="right"))
    factor, unit = time_unit(row["width"] + row["scattering"])
    facts = [
        ("DM", stated(row, "dm"), DM_UNIT),
        ("width", stated(row, "width", factor), unit),
        ("scattering", stated(row, "scattering", factor), f"{unit} at {row['scattering_freq']:.0f} MHz"),
        ("fluence", stated(row, "fluence"), "Jy ms"),
        ("drift", stated(row, "drift", 1 / factor).replace("-", "\N{MINUS SIGN}"), f"MHz/{unit}"),
    ]
    texts = [" ".join(fact) for fact in facts if fact[1]]
    for y, line in ((0.922, texts[:3]), (0.888, texts[3:])):
        figure.text(0.08, y, ",  ".join(line), **font(_FONT_SIZE, MUTED))
