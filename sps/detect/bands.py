"""The bands that are searched, the trials at which each is, and which of their boxcars become events.

The channels are divided into parts, each an equal share of its frequency wide, since that is how bursts are confined. A
band is a run of parts: all of them, a half, a quarter and so on.
"""

import math

import numpy as np

from sps._core._leaders import find_leaders
from sps.base.spectra import Header
from sps.base.tables import EVENT, Array, Floats, Mask, Table
from sps.detect.plan import Plan, Step
from sps.physics import dispersion_delay

# An event, with its row in the plan's trials and its band's in `bands_of`.
BOXCAR = np.dtype([*EVENT.descr, ("trial", "i4"), ("band", "i4")])
FLIPPED = -1  # in place of a band: the whole of it, with its channels in the opposite order

_MOST_PARTS = 16
_WIDEST_PART = 0.15  # of its frequency. A repeater's burst lights 5% to 15% (Kumar et al. 2021).
_SPACING = 2.0  # a part is searched at steps that smear it this much more than the plan's steps smear the whole


def subband_edges(header: Header) -> Array:
    """The channels at which the subbands begin, and their number. Each part of the band begins at one of them."""
    count = min(_MOST_PARTS, 1 << header.n_channels.bit_length() - 1)
    shares = np.append(0, np.cumsum(1 / header.frequencies))
    edges = np.rint(np.interp(np.linspace(0, shares[-1], count + 1), shares, np.arange(len(shares)))).astype(np.int64)
    # Each keeps a channel at least.
    spare = np.maximum.accumulate(edges - np.arange(count + 1)).clip(0, header.n_channels - count)
    return np.asarray(spare + np.arange(count + 1))


def part_edges(header: Header) -> Array:
    """The channels at which the parts begin, and their number. There are 4 parts, or 8 or 16 in a wide receiver."""
    edges = subband_edges(header)
    needed = np.sum(header.channel_width / header.frequencies) / _WIDEST_PART
    return edges[:: max((len(edges) - 1) >> math.ceil(math.log2(max(needed, 4))), 1)]


def bands_of(header: Header) -> Array:
    """The first part of each band, and the end of its last. The whole band comes first.

    Bands of one size overlap by half, since otherwise a burst on the edge between two would be cut in both.
    """
    n_parts = len(part_edges(header)) - 1
    sizes = [n_parts >> halvings for halvings in range(n_parts.bit_length())]
    return np.array([(low, low + size) for size in sizes for low in range(0, n_parts - size + 1, max(size // 2, 1))])


def _band_delays(header: Header) -> Floats:
    """For each band, the delay of its top and its bottom channel, in seconds per unit of DM."""
    channels = part_edges(header)[bands_of(header)] - [0, 1]
    return dispersion_delay(1.0, header.frequencies[channels], header.band.high)


def search_depths(plan: Plan, step: Step) -> Array:
    """By trial of a step and band: at how many levels of resolution it is searched, from the finest.

    A narrower band needs fewer trials, and so does a wider boxcar. Besides time, that saves most of the events that a
    bright pulse would give far from its DM. Both ends of a step are searched in full.
    """
    sweeps = np.diff(_band_delays(plan.header))[:, 0]
    strides = np.rint(_SPACING * sweeps[0] / np.maximum(sweeps, sweeps[0] / 64)).astype(np.int64)
    strides[0] = 1
    # A level is tried at steps that sweep across the band by at most one of its samples.
    in_samples = strides * sweeps * step.dm_step / (plan.header.sample_time * step.downsampling)
    trials = np.arange(step.n_trials)[:, None]
    places = trials // strides
    levels = np.log2(np.maximum((places & -places) * in_samples, 1)).round() + 1
    depths = np.where(trials % strides, 0, np.minimum(levels, plan.n_levels(step))).astype(np.uint8)
    depths[[0, -1]] = plan.n_levels(step)
    return depths


def choose_events(boxcars: Table, header: Header) -> Table:
    """The BOXCAR rows to report, by trial and time.

    The whole band keeps its best boxcars in every trial, which draw a pulse's ridge of S/N against DM. Any other band
    keeps only the peaks that nothing explains, in any trial and in any band that shares channels with it.
    """
    bands, delays = bands_of(header), _band_delays(header)
    series = boxcars["trial"].astype(np.int64) * len(bands) + boxcars["band"]
    boxcars = boxcars[_leads(boxcars, series, np.zeros(2), np.ones(len(boxcars), bool))]
    is_kept = boxcars["band"] == 0
    for band in np.unique(boxcars["band"][~is_kept]):
        overlaps = (bands[:, 0] < bands[band, 1]) & (bands[:, 1] > bands[band, 0])
        rows = np.flatnonzero(overlaps[boxcars["band"]])
        rivals = boxcars.take(rows)
        is_kept[rows] |= _leads(rivals, np.zeros(len(rows), np.int64), delays[band], rivals["band"] == band)
    events = boxcars[is_kept]
    return np.asarray(events.take(np.lexsort([events["time"], events["trial"]])))


def _leads(boxcars: Table, series: Array, delays: Floats, is_asked: Mask) -> Mask:
    """Which of the boxcars that are asked about have no leader, as seen in a band with these `delays`."""
    times = boxcars["time"] + boxcars["dm"] * delays.mean()
    # Equals stay as the search gave them, which depends on neither the threads nor the stretches.
    order = np.lexsort([times, series])
    columns = series, times, boxcars["dm"] * np.ptp(delays), boxcars["width"], boxcars["snr"], is_asked.view(np.uint8)
    leads = np.empty(len(order), bool)
    leads[order] = find_leaders(*(column[order] for column in columns)) == np.arange(len(order))
    return leads & is_asked
