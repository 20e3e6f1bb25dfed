"""Sparks and drop-outs that cross a pulse's sweep.

Dedispersed, such an impulse runs aslant through the pulse. In the few channels where they meet, it passes for the pulse
itself, and all the others look noisy. Unless it is blanked, a broadband pulse then seems to be narrow-band, or absent.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sps.base.spectra import RawData
from sps.base.tables import Floats, Mask
from sps.confirm.boxcars import standard_series
from sps.confirm.cleaning import Blanked
from sps.confirm.dedisperse import channel_delays, read_subbands
from sps.confirm.waterfalls import width_in_samples

# The sizes are our own choices.
_N_STRIPS = 16  # of the band, each with an equal share of the sweep
_UPRIGHT = 4  # widths by which the pulse is delayed across an impulse at least
_STANDS_OUT = 4.0  # standard deviations, in each of three strips or more
_FEWEST_BINS, _MOST_BINS = 384, 4096


def blank_impulses(raw: RawData, raw_time: float, dm: float, width: float) -> Blanked | None:
    """The data without what is undispersed while a pulse sweeps by; None if nothing is, or can be told to be."""
    header = raw.header
    n_wide = width_in_samples(header, raw_time, dm, width)
    delays = channel_delays(header, dm)
    sweep = int(delays[-1])
    if sweep <= 0:
        return None
    edges = np.unique([*delays.searchsorted(np.arange(_N_STRIPS) * sweep / _N_STRIPS), header.n_channels])
    fewest = 2 + math.ceil(_UPRIGHT * n_wide * _N_STRIPS / sweep)
    if 2 * fewest >= len(edges):
        return None

    passing = sweep + 4 * n_wide
    decimation = max(n_wide // 2, math.ceil(passing / _MOST_BINS))
    n_bins = math.ceil(passing / decimation)
    margin = max(_FEWEST_BINS - n_bins, n_bins // 4) // 2
    first = round(raw_time / header.sample_time) - 2 * n_wide
    starts = np.full(header.n_channels, first - margin * decimation)
    strips = read_subbands(raw, edges, starts, decimation, n_bins + 2 * margin, 0, 0)
    levels = standard_series(strips.significance(), 0, 0)

    bad = np.zeros(levels.shape, bool)
    for n_strips in range(fewest, len(edges), 2):
        gap = math.ceil((n_strips - 2) / 2 * sweep / _N_STRIPS / decimation)
        bad |= _upright(levels, n_strips, gap) | _upright(-levels, n_strips, gap)
    bad = bad[:, margin : margin + n_bins]
    strip_of = np.repeat(np.arange(len(bad)), np.diff(edges))
    return Blanked(raw, first, decimation, bad, strip_of) if bad.any() else None


def _upright(levels: Floats, n_strips: int, gap: int) -> Mask:
    """By strip and bin, where so many adjacent strips are all high, and were not `gap` bins before or after.

    The gap is half the pulse's delay across them. So the pulse never passes, even if it is far wider than was reported:
    its upper strip is as high before, or its lower strip after. One more strip and bin is marked all round.
    """
    around = np.pad(levels.clip(0), ((0, 0), (gap, gap)))
    is_high = levels > _STANDS_OUT + 2 * np.maximum(around[:, : -2 * gap], around[:, 2 * gap :])
    begins = sliding_window_view(is_high, n_strips, axis=0).all(axis=2)
    bad = np.zeros(levels.shape, bool)
    for strip, at in np.argwhere(begins).tolist():
        bad[max(strip - 1, 0) : strip + n_strips + 1, max(at - 1, 0) : at + 2] = True
    return bad
