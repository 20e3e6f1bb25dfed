"""One pulse, as the telescope recorded it."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.markers import CARETUP

from sps.base.spectra import Samples
from sps.base.tables import Floats
from sps.physics import Band, dispersion_delay
from sps.report.raw_images import Pictures, Profile
from sps.report.style import BLANK, DM_LABEL, FAINT, INK, RED, Panel, colour_bar, new_panel, time_unit

_FREQUENCY_LABEL = "Frequency (MHz)"
_DARKEST, _LEAST_BRIGHTEST = -1.0, 3.5  # standard deviations
_GUIDE, _DASHES = "#ff8a65", (0, (4, 3))  # a red that is light enough for the dark images


def draw_plane(figure: Figure, place: SubplotSpec, pictures: Pictures) -> None:
    """Draw panel f: S/N in trial DM and time."""
    plane = pictures.plane
    factor, unit = time_unit(float(np.ptp(plane.time_edges)) / 2)
    axes = new_panel(figure, place, "f", "Time series by DM", f"Time from the pulse ({unit})", DM_LABEL)
    times = factor * (plane.time_edges - pictures.time)
    half_step = (plane.dms[1] - plane.dms[0]) / 2
    dms = np.append(plane.dms - half_step, plane.dms[-1] + half_step)
    rows, columns = (slice(size // 2 - 2, size // 2 + 3) for size in plane.data.shape)
    _image(axes, plane.data[::-1], times, dms[::-1], 0.6 * _percentile(plane.data[rows, columns], 100))
    # At a wrong DM, a broadband pulse is smeared between where its highest and its lowest channel arrive.
    for side in (-1, 1):
        errors = side * np.array([0, np.ptp(dms) / 2])
        smear = -pictures.band.sweep * errors
        for edge in (side * pictures.width + 0 * errors, smear - side * pictures.width):
            axes.plot(factor * edge, pictures.dm + errors, color=_GUIDE, lw=0.9, ls=_DASHES)


def draw_profile(figure: Figure, place: SubplotSpec, profile: Profile, above_waterfall: bool) -> None:
    """Draw panel g: the dedispersed time series."""
    factor, unit = time_unit(float(np.ptp(profile.time_edges)) / 2)
    label = "" if above_waterfall else f"Time from the pulse ({unit})"
    axes = new_panel(figure, place, "g", "Profile", label, "S/N per bin")
    times = factor * profile.time_edges
    axes.axvspan(-factor * profile.width / 2, factor * profile.width / 2, color=RED, alpha=0.16, lw=0)
    axes.axhline(0, color=FAINT, lw=0.6)
    axes.stairs(profile.values, times, baseline=None, color=INK, lw=0.9, gid="profile", zorder=3)
    low, high = float(np.nanmin(profile.values, initial=-3)), float(np.nanmax(profile.values, initial=5))
    axes.set(xlim=times[[0, -1]], ylim=(1.1 * low, 1.1 * high))


def draw_dedispersed(figure: Figure, place: SubplotSpec, pictures: Pictures, lit: Band | None = None) -> None:
    """Draw panel i: the dedispersed waterfall, with the band that the pulse's events say it lights."""
    image = pictures.dedispersed
    factor, unit = time_unit(float(np.ptp(image.time_edges)) / 2)
    axes = new_panel(figure, place, "i", "Dedispersed", f"Time from the pulse ({unit})", _FREQUENCY_LABEL)
    times = factor * (image.time_edges - pictures.time)
    at_pulse = image.data[:, abs(times[1:] + times[:-1]) / 2 <= max(factor * pictures.width, times[1] - times[0])]
    _image(axes, image.data, times, image.frequency_edges, _percentile(at_pulse, 95))
    on_axis = axes.get_xaxis_transform()
    axes.plot(0, 0, marker=CARETUP, ms=6, mew=0, color=RED, clip_on=False, transform=on_axis, gid="expected")
    for edge in lit or ():  # at the sides only, to leave the pulse clear
        across = [0, 0.3, np.nan, 0.7, 1]
        axes.plot(across, [edge] * 5, color=_GUIDE, lw=0.9, ls=_DASHES, transform=axes.get_yaxis_transform(), gid="lit")


def draw_dispersed(figure: Figure, place: SubplotSpec, pictures: Pictures) -> None:
    """Draw panel j: the waterfall with its sweep."""
    image = pictures.dispersed
    factor, unit = time_unit(float(np.ptp(image.time_edges)))
    axes = new_panel(figure, place, "j", "As recorded", f"Time from the pulse ({unit})", _FREQUENCY_LABEL)
    times = factor * (image.time_edges - pictures.time)
    centres = (image.frequency_edges[1:] + image.frequency_edges[:-1]) / 2
    arrivals = dispersion_delay(pictures.dm, centres, pictures.band.high)
    columns = np.clip(np.searchsorted(times, factor * arrivals) - 1, 0, len(times) - 2)
    on_sweep = image.data[np.arange(len(columns)), columns]
    _image(axes, image.data, times, image.frequency_edges, _percentile(on_sweep, 75))
    # On both sides of the sweep: a line along it would hide the pulse, or be taken for it.
    frequencies = np.linspace(image.frequency_edges[0], image.frequency_edges[-1], 60)
    sweep = factor * dispersion_delay(pictures.dm, frequencies, pictures.band.high)
    gap = max(0.07 * float(np.ptp(times)), 2 * factor * pictures.width)
    for side in (-gap, gap):
        axes.plot(sweep + side, frequencies, color=_GUIDE, lw=0.9, ls=_DASHES, gid="sweep")


def _image(axes: Panel, data: Samples, times: Floats, rows: Floats, brightest: float) -> None:
    """Show rows from the top down. The noise and the pulse set the colours, so interference only saturates."""
    colours = colormaps["cividis"].with_extremes(bad=BLANK)
    values = np.ma.masked_invalid(data[::-1])
    brightest = max(brightest, _LEAST_BRIGHTEST)
    image = axes.pcolorfast(times, rows[::-1], values, cmap=colours, vmin=_DARKEST, vmax=brightest)
    axes.set(xlim=times[[0, -1]], ylim=rows[[-1, 0]])
    colour_bar(axes, image, "S/N")


def _percentile(values: Samples, percent: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if len(known) else 0.0
