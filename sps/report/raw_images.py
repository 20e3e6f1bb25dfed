"""The raw data around a pulse, binned so that the eye can find it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sps.base.spectra import Samples, Spectra
from sps.base.tables import Floats
from sps.confirm import waterfalls
from sps.confirm.boxcars import standard_series
from sps.confirm.cleaning import cleaning_of
from sps.confirm.measure import cleaned
from sps.confirm.waterfalls import DmTimePlane, Waterfall
from sps.io.raw.dat import TimeSeries
from sps.physics import Band
from sps.report.scales import CloseUp

_BINS_PER_WIDTH = 3
_N_BINS = 96
_PIXEL_SNR = 3.0  # what a subband should hold of the pulse, for it to be seen there
_MOST_SUBBANDS, _MOST_BINS = 128, 256  # so that no bin falls between the pixels of a panel
_PLANE_DMS = 81
_SERIES_BINS = 1024  # over which the noise of a time series is measured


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
