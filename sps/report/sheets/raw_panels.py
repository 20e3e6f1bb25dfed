"""The panels that show a pulse in the raw data, binned so that the eye can find it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.markers import CARETUP
from numpy.lib.stride_tricks import sliding_window_view

from sps.base.spectra import RawData, Samples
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

# These constants only set how the images look.
_BINS_PER_WIDTH = 3
_N_BINS = 96  # across the profile and the dedispersed spectrum
_SUBBAND_SNR = 3.0  # The band is split so that each subband holds about this S/N, which the eye can see.
# A panel has more pixels than this, so that no bin falls between two of them.
_MOST_SUBBANDS = 128
_MOST_BINS = 256
_PLANE_DMS = 81  # The number is odd, so that one trial is at the pulse's DM.
_SERIES_BINS = 1024  # The noise of PRESTO's time series is measured over so many bins.
_PULSE_BINS = 24  # So many in the middle are left out of that, since they hold the pulse.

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
    band: Band
    profile: Profile
    plane: DmTimePlane
    dedispersed: Waterfall
    dispersed: Waterfall
    cleaning: str  # what was done to the data, besides removing their baseline


def images_of(raw: RawData, time: float, dm: float, width: float, snr: float, view: CloseUp) -> PulseImages | None:
    """Make the images of a pulse, or return None if the data do not reach it.

    `time` is seconds from the start of the data in their top channel, `dm` is in pc cm^-3 and `width` in seconds.
    `view` frames the plane of DM and time.
    """
    raw = cleaned(raw, time, dm, width)
    dedispersed = _dedispersed(raw, time, dm, width, snr, _N_BINS)
    if dedispersed is None:
        return None
    return PulseImages(
        time=time,
        dm=dm,
        width=width,
        band=raw.header.band,
        profile=Profile(dedispersed.profile, dedispersed.time_edges - time, width),
        plane=_plane(raw, time, dm, width, view),
        dedispersed=dedispersed,
        dispersed=_dispersed(raw, time, dm, width, _subbands_for(snr)),
        cleaning=cleaning_of(raw),
    )


def thumbnail(raw: RawData, time: float, dm: float, width: float, snr: float) -> Waterfall | None:
    """Make only the dedispersed spectrum, over half as much time. The arguments are those of `images_of`."""
    return _dedispersed(cleaned(raw, time, dm, width), time, dm, width, snr, _N_BINS // 2)


def _dedispersed(raw: RawData, time: float, dm: float, width: float, snr: float, n_bins: int) -> Waterfall | None:
    """Make the dedispersed spectrum, smoothed to the pulse's width. Its profile is not smoothed."""
    n_samples = waterfalls.width_in_samples(raw.header, time, dm, width)
    decimation = max(n_samples // _BINS_PER_WIDTH, 1)
    n_subbands = _subbands_for(snr)
    image = waterfalls.dedispersed(raw, time, dm, width, n_subbands=n_subbands, n_bins=n_bins, decimation=decimation)
    if not np.isfinite(image.data).any():
        return None
    return replace(image, data=smoothed(image.data, n_samples / decimation))


def _plane(raw: RawData, time: float, dm: float, width: float, view: CloseUp) -> DmTimePlane:
    """Make the time series at the DMs of a close-up, smoothed to the pulse's width."""
    n_samples = waterfalls.width_in_samples(raw.header, time, dm, width)
    n_shown = 2 * view.times[1] / raw.header.sample_time
    decimation = max(n_samples // _BINS_PER_WIDTH, math.ceil(n_shown / _MOST_BINS), 1)
    n_bins = 2 * math.ceil(n_shown / decimation / 2)
    dms = dm + np.linspace(-0.5, 0.5, _PLANE_DMS) * (view.dms[1] - view.dms[0])
    plane = waterfalls.dm_time_plane(raw, time, dm, width, dms=dms, n_bins=n_bins, decimation=decimation)
    return replace(plane, data=smoothed(plane.data, n_samples / decimation))


def _dispersed(raw: RawData, time: float, dm: float, width: float, fewest_subbands: int) -> Waterfall:
    """Make the spectrum as it was recorded, in bins as long as the pulse takes to cross a subband."""
    n_channels = raw.header.n_channels
    sweep = abs(dm) * raw.header.band.sweep
    n_subbands = min(int(np.clip(sweep / width, fewest_subbands, _MOST_SUBBANDS)), n_channels)
    crossing = sweep / n_subbands - sweep / n_channels  # The time to cross one channel is already part of the width.
    return waterfalls.dispersed(raw, time, dm, max(width, crossing), n_subbands=n_subbands, max_bins=_MOST_BINS)


def _subbands_for(snr: float) -> int:
    """Each of n subbands holds 1 / sqrt(n) of a pulse's S/N. Choose a power of two at which that can still be seen."""
    n_visible = max(snr / _SUBBAND_SNR, 1) ** 2
    return int(np.clip(2 ** math.floor(math.log2(n_visible)), 16, 64))


def profile_in(series: TimeSeries, time: float, width: float) -> Profile | None:
    """Cut a pulse's profile from one of PRESTO's time series, or return None if that does not reach the pulse."""
    decimation = max(round(width / series.sample_time) // _BINS_PER_WIDTH, 1)
    n_bins = min(_SERIES_BINS, max(2 * (series.n_samples // decimation), _N_BINS))
    first = round(time / series.sample_time) - decimation * n_bins // 2
    binned = series.read(first, decimation * n_bins).reshape(1, n_bins, decimation).sum(axis=2)
    start = (n_bins - _N_BINS) // 2
    shown = slice(start, start + _N_BINS)
    if not np.isfinite(binned[0, shown]).any():
        return None
    in_sigmas = standard_series(binned, n_bins // 2 - _PULSE_BINS // 2, _PULSE_BINS)
    values = np.where(np.isfinite(binned), in_sigmas, np.nan)[0, shown]
    edges = (first + decimation * np.arange(start, start + _N_BINS + 1.0)) * series.sample_time - time
    return Profile(values.astype(np.float32), edges, width)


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
    _image(axes, plane.data[::-1], times, dms[::-1], 0.6 * peak)
    # At a wrong DM, a broadband pulse is smeared between where its highest and its lowest channel arrive.
    for side in (-1, 1):
        errors = side * np.array([0, np.ptp(dms) / 2])
        in_highest = np.full(2, side * images.width)
        in_lowest = -images.band.sweep * errors - side * images.width
        for edge in (in_highest, in_lowest):
            axes.plot(factor * edge, images.dm + errors, color=_GUIDE, lw=0.9, ls=_DASHES)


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


def draw_dedispersed(figure: Figure, place: SubplotSpec, images: PulseImages, lit: Band | None = None) -> None:
    """Draw panel i: the dedispersed waterfall, with the band that the pulse's events say it lights."""
    image = images.dedispersed
    factor, unit = time_unit(float(np.ptp(image.time_edges)) / 2)
    axes = new_panel(figure, place, "i", "Dedispersed", f"Time from the pulse ({unit})", _FREQUENCY_LABEL)
    times = factor * (image.time_edges - images.time)
    centres = (times[1:] + times[:-1]) / 2
    at_pulse = image.data[:, abs(centres) <= max(factor * images.width, times[1] - times[0])]
    _image(axes, image.data, times, image.frequency_edges, _percentile(at_pulse, 95))
    on_axis = axes.get_xaxis_transform()
    axes.plot(0, 0, marker=CARETUP, ms=6, mew=0, color=RED, clip_on=False, transform=on_axis, gid="expected")
    across = [0, 0.3, np.nan, 0.7, 1]  # The lines break off in the middle, to leave the pulse clear.
    for edge in lit or ():
        axes.plot(across, [edge] * 5, color=_GUIDE, lw=0.9, ls=_DASHES, transform=axes.get_yaxis_transform(), gid="lit")


def draw_dispersed(figure: Figure, place: SubplotSpec, images: PulseImages) -> None:
    """Draw panel j: the waterfall with its sweep."""
    image = images.dispersed
    factor, unit = time_unit(float(np.ptp(image.time_edges)))
    axes = new_panel(figure, place, "j", "As recorded", f"Time from the pulse ({unit})", _FREQUENCY_LABEL)
    times = factor * (image.time_edges - images.time)
    centres = (image.frequency_edges[1:] + image.frequency_edges[:-1]) / 2
    arrivals = dispersion_delay(images.dm, centres, images.band.high)
    columns = np.clip(np.searchsorted(times, factor * arrivals) - 1, 0, len(times) - 2)
    on_sweep = image.data[np.arange(len(columns)), columns]
    _image(axes, image.data, times, image.frequency_edges, _percentile(on_sweep, 75))
    # The guides run on both sides of the sweep, because a line along it would hide the pulse, or be taken for it.
    frequencies = np.linspace(image.frequency_edges[0], image.frequency_edges[-1], 60)
    sweep = factor * dispersion_delay(images.dm, frequencies, images.band.high)
    gap = max(0.07 * float(np.ptp(times)), 2 * factor * images.width)
    for side in (-gap, gap):
        axes.plot(sweep + side, frequencies, color=_GUIDE, lw=0.9, ls=_DASHES, gid="sweep")


def _image(axes: Panel, data: Samples, times: Floats, rows: Floats, brightest: float) -> None:
    """Show an image with its first row at the top. `times` and `rows` are the edges of its cells."""
    image = axes.pcolorfast(times, rows[::-1], np.ma.masked_invalid(data[::-1]), **colours_up_to(brightest))
    axes.set(xlim=times[[0, -1]], ylim=rows[[-1, 0]])
    colour_bar(axes, image, "S/N")


def colours_up_to(brightest: float) -> dict[str, Any]:
    """The keywords that colour raw data. The noise and the pulse set the range, so interference only saturates."""
    colours = colormaps["cividis"].with_extremes(bad=BLANK)
    return {"cmap": colours, "vmin": _DARKEST, "vmax": max(brightest, _LEAST_BRIGHTEST)}


def _percentile(values: Samples, percent: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if len(known) else 0.0
