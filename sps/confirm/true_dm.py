"""Follow the bow tie from a pulse that was reported far from its DM to the burst that made it."""

import math

import numpy as np

from sps.base.spectra import RawData
from sps.confirm.boxcars import Measurement, standard_series
from sps.confirm.measure import filtered, measure_pulse
from sps.confirm.waterfalls import dm_time_plane

_STEPS = 64  # trials on each side of the middle, a bin of sweep apart
_N_BINS = 512
_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # bins
_RESOLVED = 6  # bins: a pulse this wide gains nothing from finer ones
_MARGIN = 2  # bins and widths, by which a coarse plane may misplace the peak


def find_burst(raw: RawData, raw_time: float, dm: float, width: float, reach: float) -> Measurement:
    """Measure the brightest burst within `reach` of a DM whose smear covers a reported pulse. Coarse to fine."""
    header = raw.header
    if not (header.band.sweep and math.isfinite(raw_time)):
        return Measurement()
    data = filtered(raw, raw_time, dm, width)
    decimation = max(math.ceil(max(reach * header.band.sweep, 4 * width) / _STEPS / header.sample_time), 1)
    while True:
        peak = _peak(data, raw_time, dm, width, decimation)
        if peak is None:
            return Measurement()
        raw_time, dm, width = peak
        n_wide = round(width / header.sample_time)
        if decimation == 1 or n_wide >= _RESOLVED * decimation:
            return measure_pulse(raw, raw_time, dm, width)
        decimation = math.ceil(_MARGIN * (n_wide + decimation) / _STEPS)


def _peak(raw: RawData, time: float, dm: float, width: float, decimation: int) -> tuple[float, float, float] | None:
    """The time, DM and width of the best boxcar in the bow tie through a pulse; None if there are no data."""
    sweep, bin_time = raw.header.band.sweep, decimation * raw.header.sample_time
    dms = dm + np.arange(-_STEPS, _STEPS + 1) * bin_time / sweep
    dms = dms[dms > min(dm, 0) + min(abs(dm) / 10, bin_time / sweep)]  # at DM 0 there is only interference
    if not len(dms):
        return None
    # The width only says how much to keep out of the noise, and the burst may be anywhere in the bow tie.
    plane = dm_time_plane(raw, time, dm, _STEPS * bin_time, dms=dms, n_bins=_N_BINS, decimation=decimation)
    if not np.isfinite(plane.data).any():
        return None
    series = standard_series(plane.data, _N_BINS // 2 - _STEPS, 2 * _STEPS, _N_BINS)
    running = np.pad(series.cumsum(axis=1), ((0, 0), (1, 0)))
    # The reported pulse was the burst as seen in some channel: its top is earlier by up to the whole smear.
    smear = (sweep * (dm - dms))[:, None]
    best = -math.inf, time, dm, width
    for size in _WIDTHS:
        centres = plane.time_edges[:-size] + size * bin_time / 2
        slack = width + (_MARGIN + size / 2) * bin_time
        inside = abs(centres - time - smear / 2) <= abs(smear) / 2 + slack
        snr = np.where(inside, running[:, size:] - running[:, :-size], -np.inf) / math.sqrt(size)
        row, column = np.unravel_index(snr.argmax(), snr.shape)
        best = max(best, (float(snr[row, column]), float(centres[column]), float(dms[row]), size * bin_time))
    return best[1:]
