"""One pulse as the telescope recorded it, binned so that the eye can find it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.markers import CARETUP
from numpy.lib.stride_tricks import sliding_window_view

from sps.base.spectra import Samples, Spectra
from sps.base.tables import Floats
from sps.confirm import waterfalls
from sps.confirm.boxcars import standard_series
from sps.confirm.cleaning import cleaning_of
from sps.confirm.measure import cleaned
from sps.confirm.waterfalls import DmTimePlane, Waterfall
from sps.io.raw.dat import TimeSeries
from sps.physics import Band, dispersion_delay
from sps.report.sheets.scales import CloseUp
from sps.report.sheets.style import BLANK, DM_LABEL, FAINT, INK, RED, Panel, colour_bar, new_panel, time_unit

_BINS_PER_WIDTH = 3
_N_BINS = 96
_PIXEL_SNR = 3.0  # what a subband should hold of the pulse, for it to be seen there
_MOST_SUBBANDS, _MOST_BINS = 128, 256  # so that no bin falls between the pixels of a panel
_PLANE_DMS = 81
_SERIES_BINS = 1024  # over which the noise of a time series is measured

_FREQUENCY_LABEL = "Frequency (MHz)"
_DARKEST, _LEAST_BRIGHTEST = -1.0, 3.5  # standard deviations
_GUIDE, _DASHES = "#ff8a65", (0, (4, 3))  # a red that is light enough for the dark images


class Profile(NamedTuple):
    """A pulse's dedispersed time series."""

    values: Samples  # in standard deviations
    time_edges: Floats  # seconds from the pulse
    width: float


@dataclass(frozen=True)
class Pictures:
    """The images of one pulse. `time`, `dm` and `width` are where it should be, in the raw data's terms."""

    time: float
    dm: float
    width: float
    band: Band
    profile: Profile
    plane: DmTimePlane
    dedispersed: Waterfall
    dispersed: Waterfall
    cleaning: str  # what was done to the data, besides removing their baseline


def take_pictures(raw: Spectra, time: float, dm: float, width: float, snr: float, view: CloseUp) -> Pictures | None:
    """Make the images of a pulse; None if the data do not reach it."""
    header = raw.header
    raw = cleaned(raw, time, dm, width)
    n_wide = waterfalls.width_in_samples(header, time, dm, width)
    decimation = max(n_wide // _BINS_PER_WIDTH, 1)
    n_subbands = _subbands_for(snr)
    upright = waterfalls.dedispersed(raw, time, dm, width, n_subbands=n_subbands, n_bins=_N_BINS, decimation=decimation)
    if not np.isfinite(upright.data).any():
        return None
    profile = Profile(upright.profile, upright.time_edges - time, width)
    upright = replace(upright, data=smoothed(upright.data, n_wide / decimation))

    n_samples = 2 * view.times[1] / header.sample_time
    decimation = max(decimation, math.ceil(n_samples / _MOST_BINS))
    dms = dm + np.linspace(-0.5, 0.5, _PLANE_DMS) * (view.dms[1] - view.dms[0])
    n_bins = 2 * math.ceil(n_samples / decimation / 2)
    plane = waterfalls.dm_time_plane(raw, time, dm, width, dms=dms, n_bins=n_bins, decimation=decimation)
    plane = replace(plane, data=smoothed(plane.data, n_wide / decimation))
    recorded = _recorded(raw, time, dm, width, n_subbands)
    return Pictures(time, dm, width, header.band, profile, plane, upright, recorded, cleaning_of(raw))


def thumbnail(raw: Spectra, time: float, dm: float, width: float, snr: float) -> Waterfall | None:
    """Make only the dedispersed waterfall, and of less time; None if the data do not reach the pulse."""
    raw = cleaned(raw, time, dm, width)
    n_wide = waterfalls.width_in_samples(raw.header, time, dm, width)
    decimation = max(n_wide // _BINS_PER_WIDTH, 1)
    sizes = {"n_subbands": _subbands_for(snr), "n_bins": _N_BINS // 2, "decimation": decimation}
    upright = waterfalls.dedispersed(raw, time, dm, width, **sizes)
    return (
        replace(upright, data=smoothed(upright.data, n_wide / decimation)) if np.isfinite(upright.data).any() else None
    )


def profile_in(series: TimeSeries, time: float, width: float) -> Profile | None:
    """Cut a pulse's profile from one of PRESTO's time series; None if that does not reach it."""
    decimation = max(round(width / series.sample_time) // _BINS_PER_WIDTH, 1)
    n_bins = min(_SERIES_BINS, max(2 * (series.n_samples // decimation), _N_BINS))
    first = round(time / series.sample_time) - decimation * n_bins // 2
    binned = series.read(first, decimation * n_bins).reshape(1, n_bins, decimation).sum(axis=2)
    start = (n_bins - _N_BINS) // 2
    shown = slice(start, start + _N_BINS)
    if not np.isfinite(binned[0, shown]).any():
        return None
    values = np.where(np.isfinite(binned), standard_series(binned, n_bins // 2 - 12, 24), np.nan)[0, shown]
    edges = (first + decimation * np.arange(start, start + _N_BINS + 1.0)) * series.sample_time - time
    return Profile(values.astype(np.float32), edges, width)


def smoothed(image: Samples, n_bins: float) -> Samples:
    """Each row through a centred boxcar, still in standard deviations. Gaps stay gaps."""
    half = max(n_bins, 1) / 2
    reach = math.ceil(half - 0.5)
    weights = np.clip(half + 0.5 - abs(np.arange(-reach, reach + 1)), 0, 1)
    windows = sliding_window_view(np.pad(image, ((0, 0), (reach, reach)), constant_values=np.nan), len(weights), axis=1)
    variance = np.where(np.isfinite(image), np.isfinite(windows) @ weights**2, np.nan)
    return np.asarray(np.nan_to_num(windows) @ weights / np.sqrt(variance), np.float32)


def _subbands_for(snr: float) -> int:
    return int(np.clip(2 ** math.floor(2 * math.log2(max(snr / _PIXEL_SNR, 1))), 16, 64))


def _recorded(raw: Spectra, time: float, dm: float, width: float, n_subbands: int) -> Waterfall:
    """Make the dispersed waterfall, in bins as long as the pulse takes to cross a subband."""
    sweep = abs(dm) * raw.header.band.sweep
    n_subbands = min(int(np.clip(sweep / width, n_subbands, _MOST_SUBBANDS)), raw.header.n_channels)
    crossing = sweep / n_subbands - sweep / raw.header.n_channels  # that of one channel is part of the width
    return waterfalls.dispersed(raw, time, dm, max(width, crossing), n_subbands=n_subbands, max_bins=_MOST_BINS)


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
