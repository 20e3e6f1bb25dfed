"""Images of a pulse. Times are seconds from the raw data's start; a pulse's is its centre in the top channel.

Values are in standard deviations of the noise, and NaN where the data are masked, dead or outside the file.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sps.base.spectra import Header, RawData, Samples
from sps.base.tables import Floats
from sps.confirm.dedisperse import (
    Integers,
    Sums,
    channel_delays,
    noise_of,
    normalise,
    read_binned,
    read_subbands,
    slabs,
    subband_edges,
    whole,
)
from sps.errors import SpsError
from sps.physics import dispersion_delay

FETCH_SIZE = 256
_NOISE_BINS = 256  # the fewest over which a channel's noise is measured, however few are shown
_LONGEST_SHIFT = 1 << 17  # bins


@dataclass(frozen=True, eq=False)
class Waterfall:
    """An image in frequency (MHz) and time (s)."""

    data: Samples  # (subband, time), highest frequency first
    profile: Samples  # the sum over the band
    time_edges: Floats
    frequency_edges: Floats


@dataclass(frozen=True, eq=False)
class DmTimePlane:
    """An image in trial DM and time (s)."""

    data: Samples  # (DM, time)
    time_edges: Floats
    dms: Floats


@dataclass(frozen=True)
class Window:
    """Bins of time around a pulse, whose centre lies half-way along them."""

    first: int  # sample
    decimation: int
    n_bins: int
    pulse_bins: int  # at the middle, that the noise is not measured on

    @classmethod
    def around(cls, header: Header, raw_time: float, width: float, decimation: int, n_bins: int) -> "Window":
        """Centre a window on a pulse."""
        decimation = min(max(decimation, 1), header.n_samples)
        first = int(whole(raw_time / header.sample_time - decimation * n_bins / 2))
        guard = 2 * math.ceil(2 * width / header.sample_time / decimation) + 2
        return cls(first, decimation, n_bins, min(guard, n_bins // 4))

    @property
    def pulse_from(self) -> int:
        return (self.n_bins - self.pulse_bins) // 2

    def widened(self, margin: int) -> "Window":
        """Return the window with `margin` more bins on each side."""
        return Window(self.first - margin * self.decimation, self.decimation, self.n_bins + 2 * margin, self.pulse_bins)

    def time_edges(self, header: Header) -> Floats:
        """Return the edges of the bins, in seconds from the start of the data."""
        return np.asarray((self.first + self.decimation * np.arange(self.n_bins + 1.0)) * header.sample_time)

    def read(self, raw: RawData, dm: float, edges: Integers) -> Sums:
        """The subbands between `edges`, dedispersed."""
        starts = self.first + channel_delays(raw.header, dm)
        return read_subbands(raw, edges, starts, self.decimation, self.n_bins, self.pulse_from, self.pulse_bins)


def width_in_samples(header: Header, raw_time: float, dm: float, width: float) -> int:
    """Convert a width to samples, at least 1. Refuses a pulse that no search could have reported."""
    if not (abs(raw_time) < 1e12 and abs(dm) < 1e9 and 0 <= width < 1e9):
        raise SpsError(f"a pulse at {raw_time:g} s with DM {dm:g} and a width of {width:g} s cannot be looked up")
    return min(max(1, round(width / header.sample_time)), header.n_samples)


def dedispersed(
    raw: RawData,
    raw_time: float,
    dm: float,
    width: float,
    *,
    n_subbands: int = 32,
    n_bins: int = 128,
    decimation: int | None = None,
) -> Waterfall:
    """Make a waterfall with the pulse upright and central. By default a bin is half its width."""
    header = raw.header
    n_wide = width_in_samples(header, raw_time, dm, width)
    margin = max(_NOISE_BINS - n_bins, 0) // 2
    window = Window.around(header, raw_time, width, decimation or n_wide // 2, n_bins + 2 * margin)
    edges = subband_edges(header.n_channels, n_subbands)
    subbands = window.read(raw, dm, edges)
    shown = slice(margin, margin + n_bins)
    return Waterfall(
        subbands.significance()[:, shown],
        _profile(subbands, window)[shown],
        window.time_edges(header)[margin : margin + n_bins + 1],
        _frequency_edges(header, edges),
    )


def dispersed(
    raw: RawData, raw_time: float, dm: float, width: float, *, n_subbands: int = 96, max_bins: int = 512
) -> Waterfall:
    """The whole sweep as it was recorded, with a margin. A bin is the pulse's width, if `max_bins` allows."""
    header = raw.header
    n_wide = width_in_samples(header, raw_time, dm, width)
    delays = channel_delays(header, dm)
    sweep = int(delays[-1])
    length = max(abs(sweep) * 6 // 5 + 16 * n_wide, 64 * n_wide)
    decimation = max(n_wide, -(-length // max_bins))
    mid_sweep = raw_time + sweep * header.sample_time / 2
    window = Window.around(header, mid_sweep, width, decimation, -(-length // decimation))
    edges = subband_edges(header.n_channels, n_subbands)
    starts = np.full(header.n_channels, window.first)
    pulse_from = window.pulse_from + whole((delays - sweep / 2) / window.decimation)
    subbands = read_subbands(raw, edges, starts, window.decimation, window.n_bins, pulse_from, window.pulse_bins)
    profile = _profile(subbands, window)
    return Waterfall(subbands.significance(), profile, window.time_edges(header), _frequency_edges(header, edges))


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
    window = Window.around(header, raw_time, width, max(decimation, math.ceil(longest / _LONGEST_SHIFT)), n_bins)
    # Channels are aligned to the sample at the pulse's DM, and moved from there by whole bins.
    starts = window.first + channel_delays(header, dm)
    bins_per_dm = dispersion_delay(1.0, header.frequencies, header.band.high) / header.sample_time / window.decimation
    widest = min(math.ceil(longest / window.decimation), _LONGEST_SHIFT)
    plane = Sums.empty(len(trials), n_bins)
    for slab in slabs(header.n_channels, n_bins + 2 * widest + _NOISE_BINS):
        shifts = whole(np.outer(trials - dm, bins_per_dm[slab]))
        margin = max(min(int(np.abs(shifts).max()), widest), (_NOISE_BINS - n_bins) // 2)
        wide = window.widened(margin)
        binned = read_binned(raw, slab, starts[slab] - margin * window.decimation, wide.decimation, wide.n_bins)
        plane.add_along(normalise(binned, wide.pulse_from, wide.pulse_bins), shifts + margin)
    return DmTimePlane(plane.significance(), window.time_edges(header), trials)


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


def _profile(subbands: Sums, window: Window) -> Samples:
    """Sum the band, and scale the sum by its own noise, since the channels need not be independent."""
    total = Sums(*(part.sum(axis=0, keepdims=True) for part in subbands)).significance()
    noise = noise_of(total, window.pulse_from, window.pulse_bins)
    profile: Samples = (total - noise.level)[0] / (noise.deviation[0, 0] or np.float32(1))
    return profile


def _frequency_edges(header: Header, edges: Integers) -> Floats:
    centres = header.frequencies
    half = (header.channel_width or 1.0) / 2
    return np.concatenate([[centres[0] + half], (centres[1:] + centres[:-1]) / 2, [centres[-1] - half]])[edges]
