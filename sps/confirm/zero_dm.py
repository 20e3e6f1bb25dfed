"""The zero-DM filter, for a pulse that lies under interference which all channels share."""

from dataclasses import dataclass

import numpy as np

from sps.base.spectra import ALL, Header, RawData, Samples
from sps.confirm.waterfalls import cut, dedispersed, delays_at, width_in_samples

_N_BINS = 256  # a size: those on which the channels are compared
_BINS_PER_WIDTH = 2
_SHARED = 0.05  # of a channel's variance. With less in common, the filter is not worth reading the whole band for.
_LEAST_GAIN = 1.05  # in S/N. The filter distorts a pulse, so it has to help.


@dataclass(frozen=True, eq=False)
class ZeroDm:
    """`RawData` in which each channel has lost its own share of what the whole band has at that moment."""

    raw: RawData
    levels: Samples  # of a sample
    noise: Samples
    shares: Samples  # 0 for a dead channel

    @property
    def header(self) -> Header:
        return self.raw.header

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        with np.errstate(all="ignore"):
            values = (self.raw.read(first, count) - self.levels) / self.noise
            is_known = np.isfinite(values)
            common = np.where(is_known, values, 0) @ self.shares / (is_known @ self.shares**2)
            return np.asarray(values[:, channels] - np.outer(common, self.shares[channels]), np.float32)


def zero_dm_filtered(
    raw: RawData, raw_time: float, dm: float, width: float, least_shared: float = _SHARED
) -> ZeroDm | None:
    """Return the data through the filter, if the channels have this share of their variance in common near a pulse."""
    header = raw.header
    decimation = max(width_in_samples(header, raw_time, dm, width) // _BINS_PER_WIDTH, 1)
    arrivals = raw_time + delays_at(header, dm)
    cutout = cut(raw, arrivals.mean(), np.zeros(header.n_channels), decimation, _N_BINS, arrivals, width)
    times = cutout.starts[0] + cutout.bin_time * (np.arange(_N_BINS) + 0.5)
    is_used = np.isfinite(cutout.rows) & (abs(times - arrivals[:, None]) > 2 * width)
    # Each channel counts alike, however loud it is.
    rows = np.where(is_used, cutout.rows, 0)
    rms = np.sqrt((rows**2).sum(axis=1) / np.maximum(is_used.sum(axis=1), 1), dtype=np.float32)
    rows /= np.where(rms > 0, rms, 1)[:, None]
    common = rows.sum(axis=0) / np.maximum(is_used.sum(axis=0), 1)
    if np.mean(common**2) - 1 / max(int(np.count_nonzero(rms)), 1) < least_shared:
        return None
    shares = rows @ common / np.maximum(is_used @ common**2, 1e-30)
    return ZeroDm(raw, cutout.levels, cutout.noise * rms, shares.astype(np.float32))


def clearest(raw: RawData, raw_time: float, dm: float, width: float) -> RawData:
    """Return the data through the filter if that makes a pulse brighter, and else as they are."""
    filtered = zero_dm_filtered(raw, raw_time, dm, width)
    decimation = max(width_in_samples(raw.header, raw_time, dm, width) // _BINS_PER_WIDTH, 1)

    def snr_in(data: RawData) -> float:
        profile = dedispersed(data, raw_time, dm, width, n_subbands=1, n_bins=_BINS_PER_WIDTH, decimation=decimation)
        return float(np.nansum(profile.profile))

    return filtered if filtered and snr_in(filtered) > _LEAST_GAIN * max(snr_in(raw), 0) else raw
