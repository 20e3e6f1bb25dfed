"""The panels that show a pulse in the raw data, binned so that the eye can find it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.markers import CARETUP
from numpy.lib.stride_tricks import sliding_window_view

from sps.base.spectra import Header, RawData, Samples
from sps.base.tables import Floats, Rows
from sps.confirm import waterfalls
from sps.confirm.waterfalls import DmTimePlane, Image
from sps.confirm.zero_dm import ZeroDm, clearest
from sps.io.raw.dat import TimeSeries
from sps.physics import Band, dispersion_delay
from sps.report.sheets.scales import CloseUp
from sps.report.sheets.style import (
    BLANK,
    DM_LABEL,
    FAINT,
    INK,
    RED,
    Panel,
    colour_bar,
    new_panel,
    three_ticks,
    time_unit,
)
from sps.report.view import AS_FOUND, View

# These constants only set how the images look.
_BINS_PER_WIDTH = 3  # at least, if the samples allow
_N_WIDTHS = 24  # across the profile and the dedispersed spectrum
_FEWEST_BINS = 64
# A pulse is divided into cells that each hold about this S/N. The eye can follow a line of them.
_CELL_SNR = 2.3
_FEWEST_SUBBANDS = 12
_MOST_CELLS_PER_WIDTH = 8
_TILE_SNR = 15.0  # A gallery's tile has no more cells than a pulse of this S/N gets.
_SWEEP_SNR = 4.5  # The pieces of a sweep do not touch, so each must stand out by itself.
_FEWEST_PIECES = 4
# A panel has more pixels than this, so that no bin falls between two of them.
_MOST_SUBBANDS = 128
_MOST_BINS = 256
_SWEEP_COLUMNS = 56  # few enough for a single cell to be seen
_SWEEP_VALUES = 1 << 23  # that are read for the sweep's panel
_PLANE_DMS = 81  # The number is odd, so that one trial is at the pulse's DM.
_SERIES_BINS = 512  # The noise of PRESTO's time series is measured over so many bins.

_FREQUENCY_LABEL = "Frequency (MHz)"
# The colours run from the first of these to the pulse's brightness, but at least to the second.
_DARKEST = -1.0  # standard deviations
_LEAST_BRIGHTEST = 3.5
_GUIDE = "#ff8a65"  # This red is light enough to show on the dark images.
_DASHES = (0, (4, 3))


class Profile(NamedTuple):
    """A pulse's dedispersed time series."""

    values: Samples  # in standard deviations
    time_edges: Floats  # seconds from the pulse
    width: float


@dataclass(frozen=True)
class PulseImages:
    """The images of one pulse. `time`, `dm` and `width` are where it should be, in the raw data's terms."""

    time: float
    dm: float
    width: float
    header: Header
    view: View
    profile: Profile
    plane: DmTimePlane
    dedispersed: Image
    spectrum: Samples  # the pulse's S/N in each subband of that
    dispersed: Image
    is_filtered: bool  # by the zero-DM filter


def images_of(
    raw: RawData, time: float, dm: float, width: float, snr: float, close_up: CloseUp, view: View = AS_FOUND
) -> PulseImages | None:
    """Make the images of a pulse, or return None if the data do not reach it.

    `time` is seconds from the start of the data in their top channel, `dm` is in pc cm^-3 and `width` in seconds.
    `close_up` frames the plane of DM and time, and `view` the dedispersed spectrum.
    """
    if view.dm is None:  # At another DM, the filter could remove just what the user wants to see.
        raw = clearest(raw, time, dm, width)
    image, n_smoothed = _dedispersed(raw, time, dm, width, snr, _N_WIDTHS, view)
    if not np.isfinite(image.data).any():
        return None
    return PulseImages(
        time=time,
        dm=dm,
        width=width,
        header=raw.header,
        view=view,
        profile=Profile(image.profile, image.time_edges - time, width),
        plane=_plane(raw, time, dm, width, close_up),
        dedispersed=replace(image, data=smoothed(image.data, n_smoothed)),
        spectrum=_spectrum(image, time + waterfalls.delays_at(raw.header, view.dm_error(dm)), width),
        dispersed=_dispersed(raw, time, dm, width, snr),
        is_filtered=isinstance(raw, ZeroDm),
    )


def thumbnail(raw: RawData, time: float, dm: float, width: float, snr: float) -> Image | None:
    """Make only the dedispersed spectrum, over less time. The arguments are those of `images_of`."""
    raw = clearest(raw, time, dm, width)
    # A tile is small, so it has the cells of a fainter pulse.
    image, n_smoothed = _dedispersed(raw, time, dm, width, min(0.75 * snr, _TILE_SNR), 2 * _N_WIDTHS // 3, AS_FOUND)
    return replace(image, data=smoothed(image.data, n_smoothed)) if np.isfinite(image.data).any() else None


def _dedispersed(
    raw: RawData, time: float, dm: float, width: float, snr: float, n_widths: int, view: View
) -> tuple[Image, float]:
    """Make the dedispersed spectrum, as finely as the pulse's S/N allows. Also returns the bins to smooth it over."""
    header = raw.header
    n_samples = waterfalls.width_in_samples(header, time, dm, width)
    # Each of n cells holds 1 / sqrt(n) of the S/N. They go to the band first, and the rest to the pulse's structure.
    n_cells = max(snr / _CELL_SNR, 1) ** 2
    n_subbands = int(np.clip(n_cells, _FEWEST_SUBBANDS, _MOST_SUBBANDS))
    if n_cells > _MOST_SUBBANDS / 2:
        n_subbands = int(min(math.sqrt(n_cells * _MOST_SUBBANDS / 2), _MOST_SUBBANDS))
    n_subbands = _evenly_dividing(header.n_channels, n_subbands)
    cells_per_width = float(np.clip(n_cells / n_subbands, 1, _MOST_CELLS_PER_WIDTH))
    decimation = max(int(n_samples / max(cells_per_width, _BINS_PER_WIDTH)), 1)
    usual_span = max(n_widths * n_samples, _FEWEST_BINS * n_widths // _N_WIDTHS) * header.sample_time
    decimation, n_bins = view.binning(header, dm, usual_span, decimation, 2 * _MOST_BINS)
    image = waterfalls.dedispersed(
        raw,
        time,
        dm,
        width,
        n_subbands=view.subbands or n_subbands,
        n_bins=n_bins,
        decimation=decimation,
        shown_dm=view.dm,
    )
    return image, 1 if view.bin_time else n_samples / cells_per_width / decimation


def _evenly_dividing(n_channels: int, n_subbands: int) -> int:
    """Find a number of subbands near the one given, that each have about as many channels."""
    return math.ceil(n_channels / max(round(n_channels / n_subbands), 1))


def _spectrum(image: Image, arrivals: Floats, width: float) -> Samples:
    """Sum each subband over the pulse, which arrives in the image's channels at these times."""
    centres = (image.time_edges[1:] + image.time_edges[:-1]) / 2
    first, last = arrivals[image.edges[:-1], None], arrivals[image.edges[1:] - 1, None]
    reach = (width + abs(last - first) + centres[1] - centres[0]) / 2
    is_on_pulse = (abs(centres - (first + last) / 2) <= reach) & np.isfinite(image.data)
    n_bins = np.where(is_on_pulse.any(axis=1), is_on_pulse.sum(axis=1), np.nan)
    return np.asarray(image.data.sum(axis=1, where=is_on_pulse) / np.sqrt(n_bins), np.float32)


def _plane(raw: RawData, time: float, dm: float, width: float, close_up: CloseUp) -> DmTimePlane:
    """Make the time series at the DMs of a close-up, smoothed to the pulse's width."""
    n_samples = waterfalls.width_in_samples(raw.header, time, dm, width)
    n_shown = 2 * close_up.times[1] / raw.header.sample_time
    decimation = max(n_samples // _BINS_PER_WIDTH, math.ceil(n_shown / _MOST_BINS), 1)
    n_bins = 2 * math.ceil(n_shown / decimation / 2)
    dms = dm + np.linspace(-0.5, 0.5, _PLANE_DMS) * (close_up.dms[1] - close_up.dms[0])
    plane = waterfalls.dm_time_plane(raw, time, dm, width, dms=dms, n_bins=n_bins, decimation=decimation)
    return replace(plane, data=smoothed(plane.data, n_samples / decimation))


def _dispersed(raw: RawData, time: float, dm: float, width: float, snr: float) -> Image:
    """Make the picture of the sweep. Each of its cells has the highest S/N in a boxcar of the pulse's width."""
    n_subbands = int(np.clip((snr / _SWEEP_SNR) ** 2, _FEWEST_PIECES, _MOST_SUBBANDS))
    n_subbands = _evenly_dividing(raw.header.n_channels, n_subbands)
    max_bins = max(_SWEEP_VALUES // raw.header.n_channels, _MOST_BINS)
    image = waterfalls.dispersed(raw, time, dm, width, n_subbands=n_subbands, max_bins=max_bins)
    n_wide = max(width / (image.time_edges[1] - image.time_edges[0]), 1)
    # A long sweep gives the baseline time to wander, so each subband loses its running mean.
    data = smoothed(image.data - _running_mean(image.data, round(_N_WIDTHS * n_wide)), n_wide)
    firsts = np.unique(np.linspace(0, data.shape[1], _SWEEP_COLUMNS + 1).astype(int))
    return replace(image, data=np.fmax.reduceat(data, firsts[:-1], axis=1), time_edges=image.time_edges[firsts])


def _running_mean(image: Samples, reach: int) -> Samples:
    """Average each row over so many bins to each side, as far as they are known."""
    bins = np.arange(image.shape[1])
    firsts, stops = np.maximum(bins - reach, 0), np.minimum(bins + reach + 1, len(bins))
    sums = np.pad(np.cumsum([np.nan_to_num(image), np.isfinite(image)], axis=2, dtype=float), ((0, 0), (0, 0), (1, 0)))
    totals, counts = sums[..., stops] - sums[..., firsts]
    return np.asarray(totals / np.maximum(counts, 1), np.float32)


def profile_in(series: TimeSeries, time: float, width: float) -> Profile | None:
    """Cut a pulse's profile from one of PRESTO's time series, or return None if that does not reach the pulse."""
    decimation = max(round(width / series.sample_time) // _BINS_PER_WIDTH, 1)
    n_shown = _N_WIDTHS * (_BINS_PER_WIDTH + 1)
    n_bins = min(_SERIES_BINS, max(2 * (series.n_samples // decimation), n_shown))
    first = round(time / series.sample_time) - decimation * n_bins // 2
    binned = series.read(first, decimation * n_bins).reshape(n_bins, decimation).sum(axis=1)
    start = (n_bins - n_shown) // 2
    values = waterfalls.standard_series(binned, n_bins / 2, width / series.sample_time / decimation)[start:][:n_shown]
    if not np.isfinite(values).any():
        return None
    edges = (first + decimation * np.arange(start, start + n_shown + 1.0)) * series.sample_time - time
    return Profile(values, edges, width)


def in_band(header: Header, edges: Rows, values: Samples) -> tuple[Samples, Floats]:
    """Lay subbands out in frequency, with a row of NaN for each gap in the band. Returns the rows and their edges."""
    centres, half = header.frequencies, (header.channel_width or 1.0) / 2
    after_gaps = np.flatnonzero(-np.diff(centres) > 3 * half) + 1
    firsts = np.union1d(edges[:-1], after_gaps)
    rows = values[edges.searchsorted(firsts, "right") - 1]
    gaps = firsts.searchsorted(after_gaps)
    tops = np.insert(centres[firsts] + half, gaps, centres[after_gaps - 1] - half)
    return np.insert(rows, gaps, np.nan, axis=0), np.append(tops, centres[-1] - half)


def smoothed(image: Samples, n_bins: float) -> Samples:
    """Smooth each row with a centred boxcar of `n_bins`, and keep it in standard deviations. Gaps stay gaps."""
    half = max(n_bins, 1) / 2
    reach = math.ceil(half - 0.5)
    # The bins at the boxcar's ends count by the share of them that it covers.
    weights = np.clip(half + 0.5 - abs(np.arange(-reach, reach + 1)), 0, 1)
    padded = np.pad(image, ((0, 0), (reach, reach)), constant_values=np.nan)
    windows = sliding_window_view(padded, len(weights), axis=1)
    variance = np.where(np.isfinite(image), np.isfinite(windows) @ weights**2, np.nan)
    return np.asarray(np.nan_to_num(windows) @ weights / np.sqrt(variance), np.float32)


def draw_plane(figure: Figure, place: SubplotSpec, images: PulseImages) -> None:
    """Draw panel f: S/N in trial DM and time."""
    plane = images.plane
    factor, unit = time_unit(float(np.ptp(plane.time_edges)) / 2)
    axes = new_panel(figure, place, "f", "Time series by DM", f"Time from the pulse ({unit})", DM_LABEL)
    times = factor * (plane.time_edges - images.time)
    half_step = (plane.dms[1] - plane.dms[0]) / 2
    dms = np.append(plane.dms - half_step, plane.dms[-1] + half_step)
    # The colours saturate below the peak in the middle, so that the fainter bow tie shows.
    rows, columns = (slice(size // 2 - 2, size // 2 + 3) for size in plane.data.shape)
    peak = _percentile(plane.data[rows, columns], 100)
    colour_bar(axes, _image(axes, plane.data[::-1], times, dms[::-1], 0.6 * peak), "S/N")
    three_ticks(axes)
    # At a wrong DM, a broadband pulse is smeared between where its highest and its lowest channel arrive.
    for side in (-1, 1):
        errors = side * np.array([0, np.ptp(dms) / 2])
        in_highest = np.full(2, side * images.width)
        in_lowest = -images.header.band.sweep * errors - side * images.width
        for edge in (in_highest, in_lowest):
            axes.plot(factor * edge, images.dm + errors, color=_GUIDE, lw=0.9, ls=_DASHES)


def draw_profile(figure: Figure, place: SubplotSpec, profile: Profile, above_waterfall: bool = False) -> None:
    """Draw panel g: the dedispersed time series."""
    factor, unit = time_unit(float(np.ptp(profile.time_edges)) / 2)
    label = "" if above_waterfall else f"Time from the pulse ({unit})"
    axes = new_panel(figure, place, "g", "Profile", label, "S/N per bin")
    times = factor * profile.time_edges
    axes.axvspan(-factor * profile.width / 2, factor * profile.width / 2, color=RED, alpha=0.16, lw=0)
    axes.axhline(0, color=FAINT, lw=0.6)
    axes.stairs(profile.values, times, baseline=None, color=INK, lw=0.9, gid="profile", zorder=3)
    axes.set(xlim=times[[0, -1]], ylim=_limits(profile.values))


def draw_dedispersed(
    figure: Figure, place: SubplotSpec, images: PulseImages, lit: Band | None, profile_share: float
) -> None:
    """Draw panel i, the dedispersed waterfall, with the profile above it and the spectrum beside it.

    `lit` is the band that the pulse is thought to light, and `profile_share` the profile's height over the waterfall's.
    """
    grid = place.subgridspec(2, 2, height_ratios=[profile_share, 1], width_ratios=[1, 0.2])
    draw_profile(figure, grid[0, 0], images.profile, above_waterfall=True)

    image = images.dedispersed
    factor, unit = time_unit(float(np.ptp(image.time_edges)) / 2)
    title = "Dedispersed" if images.view.dm is None else f"At DM {images.view.dm:g}"
    axes = new_panel(figure, grid[1, 0], "i", title, f"Time from the pulse ({unit})", _FREQUENCY_LABEL)
    times = factor * (image.time_edges - images.time)
    centres = (times[1:] + times[:-1]) / 2
    at_pulse = image.data[:, abs(centres) <= max(factor * images.width, times[1] - times[0])]
    data, frequencies = in_band(images.header, image.edges, image.data)
    _image(axes, data, times, frequencies, _percentile(at_pulse, 97))
    on_axis = axes.get_xaxis_transform()
    axes.plot(0, 0, marker=CARETUP, ms=6, mew=0, color=RED, clip_on=False, transform=on_axis, gid="expected")
    across = [0, 0.3, np.nan, 0.7, 1]  # The lines break off in the middle, to leave the pulse clear.
    for edge in lit or ():
        axes.plot(across, [edge] * 5, color=_GUIDE, lw=0.9, ls=_DASHES, transform=axes.get_yaxis_transform(), gid="lit")

    beside = new_panel(figure, grid[1, 1], "m", "", "S/N", "", ticks=2)
    spectrum, _ = in_band(images.header, image.edges, images.spectrum)
    beside.axvline(0, color=FAINT, lw=0.6)
    beside.stairs(spectrum, frequencies, orientation="horizontal", baseline=None, color=INK, lw=0.9, gid="spectrum")
    beside.set(xlim=_limits(spectrum), ylim=axes.get_ylim())


def draw_dispersed(figure: Figure, place: SubplotSpec, images: PulseImages) -> None:
    """Draw panel j: the pulse's sweep through the subbands."""
    image, header = images.dispersed, images.header
    factor, unit = time_unit(float(np.ptp(image.time_edges)))
    axes = new_panel(figure, place, "j", "Sweep, by subband", f"Time from the pulse ({unit})", _FREQUENCY_LABEL)
    times = factor * (image.time_edges - images.time)
    data, edges = in_band(header, image.edges, image.data)
    centres = (header.frequencies[image.edges[:-1]] + header.frequencies[image.edges[1:] - 1]) / 2
    arrivals = dispersion_delay(images.dm, centres, header.band.high)
    columns = np.clip(np.searchsorted(times, factor * arrivals) - 1, 0, len(times) - 2)
    on_sweep = image.data[np.arange(len(columns)), columns]
    # Each cell has the highest of several values, so the colours begin where the noise then lies.
    darkest = _percentile(image.data, 50)
    colour_bar(axes, _image(axes, data, times, edges, max(_percentile(on_sweep, 75), darkest + 3), darkest), "S/N")
    # The guides run on both sides of the sweep, because a line along it would hide the pulse, or be taken for it.
    frequencies = np.linspace(edges[0], edges[-1], 60)
    sweep = factor * dispersion_delay(images.dm, frequencies, header.band.high)
    gap = max(0.09 * float(np.ptp(times)), 2 * factor * images.width)
    for side in (-gap, gap):
        axes.plot(sweep + side, frequencies, color=_GUIDE, lw=0.9, ls=_DASHES, gid="sweep")


def _limits(values: Samples) -> tuple[float, float]:
    return 1.1 * float(np.nanmin(values, initial=-3)), 1.1 * float(np.nanmax(values, initial=5))


def _image(
    axes: Panel, data: Samples, times: Floats, rows: Floats, brightest: float, darkest: float = _DARKEST
) -> ScalarMappable:
    """Show an image with its first row at the top. `times` and `rows` are the edges of its cells."""
    colours: dict[str, Any] = colours_up_to(brightest) | {"vmin": darkest}
    image = axes.pcolorfast(times, rows[::-1], np.ma.masked_invalid(data[::-1]), **colours)
    axes.set(xlim=times[[0, -1]], ylim=rows[[-1, 0]])
    return image


def colours_up_to(brightest: float) -> dict[str, Any]:
    """The keywords that colour raw data. The noise and the pulse set the range, so interference only saturates."""
    colours = colormaps["cividis"].with_extremes(bad=BLANK)
    return {"cmap": colours, "vmin": _DARKEST, "vmax": max(brightest, _LEAST_BRIGHTEST)}


def _percentile(values: Samples, percent: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if len(known) else 0.0
