"""Raw data with interference taken out, as a search may have seen them: bad channels, bad moments, shared noise."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sps._core._baseline import measure_shared
from sps.base.spectra import ALL, Header, RawData, Samples
from sps.base.tables import Mask, Rows
from sps.confirm.dedisperse import channel_delays, noise_of, read_binned, remove_baseline, standardise, whole
from sps.confirm.waterfalls import Window

_N_BINS, _MOST_CELLS = 384, 1 << 23  # of the stretch that the channels are judged on
_RUN = 8  # bins, whose sums show slow or periodic interference
# Our own limits, against the typical channel. Each is over five standard deviations of what white noise gives.
_SPIKY, _SLOW, _LOUD = 1.25, 2.2, 2.0
_N_NEIGHBOURS = 17
_SHARED = 0.05  # of a channel's variance: with less in common, the filter can gain under 3% in S/N


@dataclass(frozen=True, eq=False)
class Flagged:
    """`Spectra` without their bad channels."""

    raw: RawData
    bad: Mask

    @property
    def header(self) -> Header:
        return self.raw.header

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        values = self.raw.read(first, count, channels)
        values[:, self.bad[channels]] = np.nan
        return values


@dataclass(frozen=True, eq=False)
class Blanked:
    """`Spectra` without some strips of the band, in some bins of time."""

    raw: RawData
    first: int  # the sample at which the bins begin
    decimation: int
    bad: Mask  # by strip and bin
    strip_of: Rows  # each channel

    @property
    def header(self) -> Header:
        return self.raw.header

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        values = self.raw.read(first, count, channels)
        bins = (np.arange(first, first + count) - self.first) // self.decimation
        for sample in np.flatnonzero(np.isin(bins, np.flatnonzero(self.bad.any(axis=0)))):
            values[sample, self.bad[self.strip_of[channels], bins[sample]]] = np.nan
        return values


@dataclass(frozen=True, eq=False)
class ZeroDm:
    """`Spectra` through the zero-DM filter: each channel loses its own share of the mean over the band."""

    raw: RawData
    level: Samples  # of a sample
    scale: Samples
    share: Samples

    @property
    def header(self) -> Header:
        return self.raw.header

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        values = np.ascontiguousarray(self.raw.read(first, count))
        common = np.empty(count, np.float32)
        measure_shared(values, self.level, self.scale, self.share, common)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            wanted = (values[:, channels] - self.level[channels]) / self.scale[channels]
            wanted -= np.outer(common, self.share[channels])
        return wanted


class Remedies(NamedTuple):
    """What a stretch of data seems to need."""

    flagged: Flagged | None
    zero_dm: ZeroDm | None  # of the flagged data
    shared: float  # the part of a channel's variance that it has in common with the others

    def filter_worth_trying(self, is_noisy: bool) -> ZeroDm | None:
        """The filter reads the whole band throughout the sweep, so it is tried only with cause."""
        return self.zero_dm if is_noisy or self.shared > _SHARED else None


def find_remedies(raw: RawData, raw_time: float, dm: float, width: float, decimation: int) -> Remedies:
    """Judge the channels on the data, as recorded, about the middle of a pulse's sweep."""
    header = raw.header
    delays = channel_delays(header, dm)
    n_bins = min(_N_BINS, _MOST_CELLS // header.n_channels) // _RUN * _RUN
    window = Window.around(header, raw_time + delays[-1] * header.sample_time / 2, width, decimation, n_bins)
    first = max(min(window.first, header.n_samples - n_bins * window.decimation), 0)
    pulse_from = window.pulse_from + whole((delays - delays[-1] / 2 + window.first - first) / window.decimation)
    rows = read_binned(raw, slice(0, header.n_channels), np.full(len(delays), first), window.decimation, n_bins)
    np.copyto(rows, np.float32("nan"), where=abs(rows) >= 1e15)
    on_pulse = pulse_from[:, None] + np.arange(window.pulse_bins)
    channel, place = np.nonzero((on_pulse >= 0) & (on_pulse < n_bins))
    rows[channel, on_pulse[channel, place]] = np.nan

    level = remove_baseline(rows, 0, 0, n_bins)
    noise = noise_of(rows, 0, 0)
    alive = (noise.deviation > 1e-6 * abs(level))[:, 0]
    if alive.sum() < 4:
        return Remedies(None, None, 0.0)
    scale = np.where(alive, noise.rms[:, 0], np.float32("nan"))
    known = standardise(rows, np.zeros_like(scale), scale)
    bad = np.zeros(len(alive), bool)
    runs = np.einsum("ijk->ij", rows.reshape(len(rows), -1, _RUN))
    slowness = np.einsum("ij,ij->i", runs, runs)[alive] / known.sum(axis=1)[alive]
    bad[alive] = _stand_out(slowness, scale[alive], noise.deviation[alive, 0])
    flagged = Flagged(raw, bad) if bad.any() else None

    good = alive & ~bad
    rows[bad] = known[bad] = 0
    n_known = known.sum(axis=0)
    common = rows.sum(axis=0) / np.maximum(n_known, 1)
    share = rows @ common / np.maximum(known @ common**2, 1e-30)
    shared = float(np.mean(common[n_known > 0] ** 2)) - 1 / int(good.sum())
    sample_level = (level[:, 0] / window.decimation).astype(np.float32)
    zero_dm = ZeroDm(flagged or raw, sample_level, scale, share.astype(np.float32))
    return Remedies(flagged, zero_dm, shared)


def _stand_out(slowness: Samples, rms: Samples, deviation: Samples) -> Mask:
    """Mark the channels that have spikes, vary slowly, or are much louder than their neighbours."""
    spikiness = rms / deviation
    around = np.median(sliding_window_view(np.pad(rms, _N_NEIGHBOURS // 2, "reflect"), _N_NEIGHBOURS), axis=1)
    bad = (
        (spikiness > _SPIKY * np.median(spikiness)) | (slowness > _SLOW * np.median(slowness)) | (rms > _LOUD * around)
    )
    return np.asarray(bad & (bad.mean() <= 0.5))


@dataclass(frozen=True, eq=False)
class PartOfBand:
    """A run of the channels of other `Spectra`."""

    raw: RawData
    header: Header
    first_channel: int

    @classmethod
    def of(cls, raw: RawData, channels: slice) -> "PartOfBand":
        """Keep only these channels."""
        return cls(raw, replace(raw.header, frequencies=raw.header.frequencies[channels]), channels.start)

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        begin, end, _ = channels.indices(self.header.n_channels)
        return self.raw.read(first, count, slice(self.first_channel + begin, self.first_channel + end))


def cleaning_of(raw: RawData) -> str:
    """Say what was done to the data; empty if nothing was."""
    if isinstance(raw, ZeroDm):
        last = "zero-DM filter applied"
    elif isinstance(raw, Flagged):
        last = f"{raw.bad.sum()} of {len(raw.bad)} channels flagged"
    elif isinstance(raw, Blanked):
        last = "undispersed impulses blanked"
    else:
        return ""
    return ", ".join(filter(None, [cleaning_of(raw.raw), last]))
