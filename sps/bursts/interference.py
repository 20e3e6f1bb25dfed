"""Blank the interference around a burst, which a fit would otherwise take for more components.

It is recognised away from the burst, so that no shape which a burst may have counts against it.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from sps.base.tables import Mask
from sps.confirm.cutout import Cutout, middle_of

_WIDTHS = (1, 4, 16)  # bins
_IMPULSE, _SPIKE = 5.0, 5.5  # standard deviations
_NEIGHBOURS = 9  # channels, of which a spike lights fewer than half


def blank_impulses(cutout: Cutout, window: slice) -> None:
    """Blank the moments at which the channels outside a window of bins show an undispersed impulse."""
    offsets = np.rint((cutout.starts - cutout.starts.min()) / cutout.bin_time).astype(np.int64)
    # Moments that no two channels share are left out, so that a long sweep takes no more memory.
    offsets = np.append(0, np.cumsum(np.clip(np.diff(offsets), -cutout.rows.shape[1], cutout.rows.shape[1])))
    moments = (offsets - offsets.min())[:, None] + np.arange(cutout.rows.shape[1])
    is_used = np.isfinite(cutout.rows)
    is_used[:, window] = False
    length = int(moments.max()) + 1
    # Clipping keeps one bright channel from speaking for the band.
    totals = np.bincount(moments[is_used], cutout.rows[is_used].clip(-3, 3), length)
    counts = np.bincount(moments[is_used], minlength=length).astype(float)
    is_struck = np.zeros(length, bool)
    for width in _WIDTHS:
        snr = uniform_filter1d(totals, width) * np.sqrt(width / np.maximum(uniform_filter1d(counts, width), 1))
        noise = np.fmax(middle_of(abs(snr[counts > 0])) / 0.6745, 1)
        is_struck |= maximum_filter1d(snr > _IMPULSE * noise, width + 2)
    cutout.rows[is_struck[moments]] = np.nan


def blank_spikes(cutout: Cutout, window: slice, is_burst: Mask) -> None:
    """Blank the channels that flare by themselves within a window, in bins that are not the burst's."""
    rows = np.where(is_burst, np.float32(0), np.nan_to_num(cutout.rows[:, window]))
    is_bad = np.zeros(len(rows), bool)
    for width in _WIDTHS:
        snr = abs(uniform_filter1d(rows, width, mode="constant")) * width**0.5
        bins = np.flatnonzero(snr.max(axis=0) > _SPIKE)
        around = median_filter(snr[:, bins], (_NEIGHBOURS, 1), mode="mirror")
        is_bad |= (snr[:, bins] > np.maximum(_SPIKE, 4 * around)).any(axis=1)
    cutout.rows[is_bad, window] = np.nan
