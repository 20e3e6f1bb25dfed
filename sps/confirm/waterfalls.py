"""Images of a pulse. Times are seconds from the raw data's start; a pulse's is its centre in the top channel.

Values are in standard deviations of the noise, and NaN where the data are masked, dead or outside the file.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sps._core import _cutout
from sps._core._dedisperse import shift_and_add
from sps.base.spectra import ALL, Bytes, Header, RawData, Samples, bytes_of
from sps.base.tables import Floats, Rows
from sps.confirm.cutout import BLOCK, Cutout, Cutter, Span, Subbands
from sps.errors import SpsError
from sps.physics import dispersion_delay

# These are sizes.
FETCH_SIZE = 256
_NOISE_BINS = 256  # the fewest over which a channel's noise is measured, however few are shown
_LONGEST_SHIFT = 1 << 17  # bins
_SLAB_VALUES = 1 << 23  # that are held at a time, where the band can be read in parts
_GUARD = 2  # widths to each side of a pulse, that the noise is not measured on


@dataclass(frozen=True, eq=False)
class Image:
    """A pulse in frequency and time."""

    data: Samples  # (subband, time), highest frequency first
    profile: Samples  # the sum over the band
    time_edges: Floats
    edges: Rows  # the first channel of each subband, and the end of the last


@dataclass(frozen=True, eq=False)
class DmTimePlane:
    """An image in trial DM and time (s)."""

    data: Samples  # (DM, time)
    time_edges: Floats
    dms: Floats


def width_in_samples(header: Header, raw_time: float, dm: float, width: float) -> int:
    """Convert a width to samples, at least 1. Refuses a pulse that no search could have reported."""
    if not (abs(raw_time) < 1e12 and abs(dm) < 1e9 and 0 <= width < 1e9):
        raise SpsError(f"a pulse at {raw_time:g} s with DM {dm:g} and a width of {width:g} s cannot be looked up")
    return min(max(1, round(width / header.sample_time)), header.n_samples)


def delays_at(header: Header, dm: float) -> Floats:
    """The seconds by which each channel lags the top one."""
    return dispersion_delay(dm, header.frequencies, header.band.high)


def equal_subbands(header: Header, count: int) -> Rows:
    """Divide the channels evenly. Returns the first of each subband, and the end of the last."""
    return np.rint(np.linspace(0, header.n_channels, min(count, header.n_channels) + 1)).astype(np.int64)


def slabs(n_channels: int, n_bins: int) -> Iterator[slice]:
    """Yield runs of channels, each small enough to hold."""
    step = max(1, _SLAB_VALUES // n_bins)
    return (slice(first, min(first + step, n_channels)) for first in range(0, n_channels, step))


@dataclass(frozen=True, eq=False)
class Slab:
    """The `RawData` of a run of channels."""

    raw: RawData
    header: Header
    first_channel: int

    @classmethod
    def of(cls, raw: RawData, channels: slice) -> "Slab":
        """Keep only these channels."""
        return cls(raw, replace(raw.header, frequencies=raw.header.frequencies[channels]), channels.start)

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        return self.raw.read(first, count, self._in_whole_band(channels))

    def read_bytes(self, first: int, count: int, channels: slice = ALL) -> Bytes | None:
        return bytes_of(self.raw, first, count, self._in_whole_band(channels))

    def _in_whole_band(self, channels: slice) -> slice:
        begin, end, _ = channels.indices(self.header.n_channels)
        return slice(self.first_channel + begin, self.first_channel + end)


def cut(
    raw: RawData, middle: float, lags: Floats, decimation: int, n_bins: int, arrivals: Floats, width: float
) -> Cutout:
    """Cut out bins around the time `middle`, later by `lags` in each channel. The pulse is at `arrivals`."""
    sample_time = raw.header.sample_time
    margin = max(_NOISE_BINS - n_bins, 0) // 2
    n_read = BLOCK * math.ceil((n_bins + 2 * margin) / BLOCK)
    # The bins begin on a whole sample, so that the channels are shifted against it as PRESTO shifts them.
    first = round(middle / sample_time - n_bins * decimation / 2) - margin * decimation
    middles = (first + n_read * decimation / 2) * sample_time + lags
    guard = _guard(width, decimation * sample_time, n_read)
    cutout = Cutter(raw).cut(middles, decimation, n_read, Span(arrivals - guard, arrivals + guard))
    rows = np.ascontiguousarray(cutout.rows[:, margin : margin + n_bins])
    starts = cutout.starts + margin * cutout.bin_time
    return replace(cutout, rows=rows, starts=starts, quiet=cutout.quiet[margin : margin + n_bins])


def standard_series(series: Samples, pulse_bin: float, pulse_width: float) -> Samples:
    """Bring a time series to zero baseline and unit noise. The pulse's place and width are in bins."""
    rows = np.pad(series, (0, -len(series) % BLOCK), constant_values=np.nan).astype(np.float32)[None]
    guard = _guard(pulse_width, 1, len(series))
    on_pulse = np.array([pulse_bin - guard]), np.array([pulse_bin + guard])
    _cutout.standardise(rows, *on_pulse, np.ones(rows.shape[1], np.float32), np.empty((3, 1), np.float32))
    return np.asarray(rows[0, : len(series)])


def _guard(width: float, bin_time: float, n_bins: int) -> float:
    return min(_GUARD * width + bin_time, n_bins * bin_time / 4)


def dedispersed(
    raw: RawData,
    raw_time: float,
    dm: float,
    width: float,
    *,
    n_subbands: int = 32,
    n_bins: int = 128,
    decimation: int | None = None,
    shown_dm: float | None = None,
) -> Image:
    """Make a waterfall with the pulse upright and central. By default a bin is half its width.

    At another `shown_dm` the pulse leans, and the middle of what is left of its sweep is central.
    """
    header = raw.header
    decimation = decimation or max(width_in_samples(header, raw_time, dm, width) // 2, 1)
    shown_dm = dm if shown_dm is None else shown_dm
    lean = (dm - shown_dm) * header.band.sweep
    margin = max(_NOISE_BINS - n_bins, 0) // 2  # The profile's noise needs as many bins as a channel's does.
    n_read, arrivals = n_bins + 2 * margin, raw_time + delays_at(header, dm)
    cutout = cut(raw, raw_time + lean / 2, delays_at(header, shown_dm), decimation, n_read, arrivals, width)
    image = _image_of(cutout, equal_subbands(header, n_subbands), width + abs(lean) / 2 / _GUARD)
    shown = slice(margin, margin + n_bins)
    return Image(image.data[:, shown], image.profile[shown], image.time_edges[margin:][: n_bins + 1], image.edges)


def dispersed(
    raw: RawData, raw_time: float, dm: float, width: float, *, n_subbands: int = 96, max_bins: int = 512
) -> Image:
    """Show the whole sweep, with a margin. A bin is half the pulse's width, if `max_bins` allows.

    Each subband is dedispersed to its own middle, so that the pulse is not smeared across it.
    """
    header = raw.header
    n_wide = width_in_samples(header, raw_time, dm, width)
    delays = delays_at(header, dm)
    length = max(math.ceil(1.2 * abs(delays[-1]) / header.sample_time) + 16 * n_wide, 64 * n_wide)
    decimation = max(n_wide // 2, math.ceil(length / max_bins))
    edges = equal_subbands(header, n_subbands)
    middles = (header.frequencies[edges[:-1]] + header.frequencies[edges[1:] - 1]) / 2
    lags = delays - np.repeat(dispersion_delay(dm, middles, header.band.high), np.diff(edges))
    cutout = cut(raw, raw_time + delays[-1] / 2, lags, decimation, -(-length // decimation), raw_time + delays, width)
    return _image_of(replace(cutout, starts=cutout.starts - lags), edges, width)


def _image_of(cutout: Cutout, edges: Rows, width: float) -> Image:
    subbands = cutout.subbands(edges)
    n_bins = cutout.rows.shape[1]
    # The sum over the band is scaled by its own noise, since the channels need not be independent.
    total = Subbands(subbands.totals.sum(axis=0), subbands.weights.sum(axis=0), edges[[0, -1]]).significance()
    profile = standard_series(total, n_bins / 2, width / cutout.bin_time)
    return Image(subbands.significance(), profile, cutout.starts[0] + cutout.bin_time * np.arange(n_bins + 1), edges)


def dm_time_plane(
    raw: RawData,
    raw_time: float,
    dm: float,
    width: float,
    *,
    dms: ArrayLike | None = None,
    n_bins: int = 128,
    decimation: int | None = None,
) -> DmTimePlane:
    """Time series at trial DMs. By default there are 65, out to those that smear the pulse over half the window."""
    header = raw.header
    decimation = decimation or max(width_in_samples(header, raw_time, dm, width) // 2, 1)
    if dms is None:
        reach = n_bins / 2 * decimation * header.sample_time / (header.band.sweep or 1.0)
        dms = dm + np.linspace(-reach, reach, 65)
    trials = np.atleast_1d(np.asarray(dms, np.float64))
    longest = float(np.abs(trials - dm).max()) * header.band.sweep / header.sample_time
    decimation = max(decimation, math.ceil(longest / _LONGEST_SHIFT))
    bin_time, per_dm = decimation * header.sample_time, delays_at(header, 1.0)
    totals, weights = np.zeros((2, len(trials), n_bins), np.float32)
    for channels in slabs(header.n_channels, n_bins + 2 * math.ceil(longest / decimation) + _NOISE_BINS):
        # Channels are aligned to the sample at the pulse's DM, and moved from there by whole bins.
        shifts = np.rint(np.outer(trials - dm, per_dm[channels]) / bin_time).astype(np.int64)
        margin, lags = int(abs(shifts).max()), dm * per_dm[channels]
        cutout = cut(Slab.of(raw, channels), raw_time, lags, decimation, n_bins + 2 * margin, raw_time + lags, width)
        by_channel = cutout.subbands(np.arange(len(lags) + 1))
        shift_and_add(by_channel.totals, shifts + margin, totals)
        shift_and_add(by_channel.weights, shifts + margin, weights)
    first = round(raw_time / header.sample_time - n_bins * decimation / 2) * header.sample_time
    data = Subbands(totals, weights, np.arange(len(trials) + 1)).significance()
    return DmTimePlane(data, first + bin_time * np.arange(n_bins + 1), trials)


def fetch_arrays(raw: RawData, raw_time: float, dm: float, width: float) -> tuple[Samples, Samples]:
    """FETCH's two inputs: dedispersed (time, frequency), and (DM, time) from DM 0 to twice the pulse's."""
    data = dedispersed(raw, raw_time, dm, width, n_subbands=FETCH_SIZE, n_bins=FETCH_SIZE).data
    # Fewer channels than columns are repeated.
    data = data[np.arange(FETCH_SIZE) * len(data) // FETCH_SIZE]
    # Without the end point, one row is at the pulse's own DM. At low frequencies its neighbours show nothing.
    dms = np.linspace(0, 2 * dm, FETCH_SIZE, endpoint=False)
    plane = dm_time_plane(raw, raw_time, dm, width, dms=dms, n_bins=FETCH_SIZE).data
    return _standardised(data.T), _standardised(plane)


def _standardised(image: Samples) -> Samples:
    known = np.isfinite(image)
    level = np.median(image[known]) if known.any() else np.float32(0)
    image = np.where(known, image - level, np.float32(0))
    return np.ascontiguousarray(image / (image.std() or 1), np.float32)
