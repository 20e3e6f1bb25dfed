"""Find what all channels share: slow drifts, and impulses that are not dispersed.

The usual zero-DM filter takes the band's mean off every spectrum, and with it much of a wide burst at a low DM. Here
the mean is taken off only at the times, and on the time scales, at which it is shown to be interference.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sps.base.tables import Array, Floats, Mask

_RED = 1.6  # times the scatter of white noise, at which a time scale counts as drifting
_FEWEST_BINS = 24  # in fewer, one wide pulse would pass for a drift
_BRIGHT = 3.0  # standard deviations, so that what is left of noise has hardly any bias
_CREST = 5.0  # standard deviations
_HIGHEST_CREST = 2.0  # times the wander of the baseline
_IMPULSE = 6.0  # S/N at DM 0. Fainter impulses make no pulse.
_OVER_TROUGHS = 3.0  # A wandering gain has troughs about as deep as its swells are high, and a pulse has none.
_MOST_IMPULSES = 64  # in an interval
_BLANKED = 3.0  # S/N in one channel, beyond which an impulse's uneven spectrum would leave too much behind
_DIP = 5.0  # standard deviations of a subband below its baseline
_DIP_CELLS = (1, 8)
_PARTIAL_IMPULSE = 15.0  # S/N at DM 0, from which a part of the band is enough to show that there is no sweep
_FEWEST_LIT = 3  # subbands
_LIT = 0.15  # of the brightest subband
_SWEEPS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2])  # across the band, in widths of the impulse
_WIDTHS = np.array([0.35, 0.5, 0.7, 1, 1.4])
_STARTS = np.linspace(-1, 1, 33)


class Impulses(NamedTuple):
    """How to be rid of an interval's impulses."""

    common: Array  # by subband and sample: what to take off each channel
    blank: Mask  # by sample
    masked: Mask  # by subband and sample


def find_dips(cells: Floats, sigmas: Floats) -> Mask:
    """By subband and cell, where the level is far below the baseline. `sigmas` are each subband's white noise.

    Nothing in the sky does that. Left in, a dip would pass for noise, and lower every S/N for seconds around it.
    """
    dips = np.zeros(cells.shape, bool)
    for size in _DIP_CELLS:
        depths = _binned(cells, size) * (-math.sqrt(size) / sigmas[:, None])
        if depths.max() > _DIP:
            scatter = max(float(np.median(abs(depths))) / 0.6745, 1)
            dips |= np.repeat(depths > _DIP * scatter, size, axis=1)
    return dips


def quiet_levels(cells: Floats, sigmas: Floats) -> Floats:
    """Each row's mean away from any pulse. The rows are subbands and, last, the band; `sigmas` are their white noise.

    In short data a wide pulse lifts the baseline, so that all the rest would pass for dips and for noise.
    """
    low, median = np.percentile(cells, [16, 50], axis=1, keepdims=True)
    is_bright = cells > median + _BRIGHT * np.maximum(median - low, sigmas[:, None])
    # A pulse has wings, and may show only in the whole band.
    padded = np.pad(is_bright | is_bright[-1], ((0, 0), (1, 1)))
    is_quiet = ~sliding_window_view(padded, 3, axis=1).any(axis=2)
    n_quiet = is_quiet.sum(axis=1)
    means = (cells * is_quiet).sum(axis=1) / np.maximum(n_quiet, 1)
    return np.asarray(np.where(n_quiet > 0, means, median[:, 0]))


def slow_drift(cells: Floats, sigma: float, longest: int, wander: float) -> Floats:
    """The drift in a series whose white noise is `sigma`, or zeros if it has none on scales of up to `longest`.

    `wander` is how far the baseline that was taken off has moved meanwhile. A median follows the flanks of a swell and
    leaves its crest, which may be as high again.
    """
    (red_size,), (means,), size = _reddening(cells[None], np.array([sigma]), longest)
    if red_size:
        return _drift_of_band(cells, red_size // 4, wander)
    # At the ends of the data the baseline is one-sided, and leaves an offset or a slope.
    offsets = np.sort(abs(means)) * math.sqrt(size) / sigma
    is_offset = offsets[len(means) // 2] / 0.6745 > _RED * (1 + 2 / math.sqrt(len(means)))
    has_crest = min(offsets[-1], wander * math.sqrt(size) / sigma) > _CREST
    if size >= 4 and (is_offset or has_crest):
        return _drift_of_band(cells, size // 2, wander)
    return np.zeros(len(cells))


def own_drifts(cells: Floats, sigmas: Floats, longest: int) -> Floats:
    """By subband and cell, the drift of the subbands that have one, as where a receiver has several amplifiers."""
    sizes = _reddening(cells, sigmas, longest)[0] // 4
    slowest = max(longest // 2, 1)
    offsets = np.sort(abs(_binned(cells, slowest)))
    n_bins = offsets.shape[1]
    if n_bins >= 5 and cells.shape[1] >= 2 * _FEWEST_BINS:
        is_offset = offsets[:, n_bins // 2] / 0.6745 * math.sqrt(slowest) > sigmas * _RED * (1 + 2 / math.sqrt(n_bins))
        sizes[is_offset & (sizes == 0)] = slowest
    drifts = np.zeros(cells.shape)
    for subband in np.flatnonzero(sizes):
        drifts[subband] = _drift_of_subband(cells[subband], sizes[subband])
    return drifts


def _reddening(cells: Floats, sigmas: Floats, longest: int) -> tuple[Array, Floats, int]:
    """For each row, the fewest cells over which its noise is red, or 0. Also the rows' longest bins, and their size."""
    red_sizes = np.zeros(len(cells), np.int64)
    means, size = cells, 1
    while size < longest and means.shape[1] >= _FEWEST_BINS:
        means, size = (means[:, :-1:2] + means[:, 1::2]) / 2, 2 * size
        if size >= 4:
            # Only curvature counts, because a running median follows a slope.
            curvature = np.sort(abs(means[:, :-2] + means[:, 2:] - 2 * means[:, 1:-1]))
            count = curvature.shape[1]
            excess = curvature[:, count // 2] / 0.6745 / math.sqrt(6 / size) / sigmas
            # To smooth every subband would take wide bursts away at any DM, so only those that stand out count.
            usual = max(float(np.median(excess)), 1) if len(cells) > 1 else 1
            red_sizes[(red_sizes == 0) & (excess > usual * _RED * (1 + 2 / math.sqrt(count)))] = size
    return red_sizes, means, size


def _binned(cells: Floats, size: int) -> Floats:
    whole = cells[..., : cells.shape[-1] // size * size]
    return np.asarray(np.einsum("...j->...", whole.reshape(*cells.shape[:-1], -1, size)) / size)


def _drift_of_band(cells: Floats, size: int, wander: float) -> Floats:
    """The running median of the whole band, whose baseline has a `wander`."""
    middles, medians, limit = _running_medians(cells, size)
    limit = max(limit, _HIGHEST_CREST * wander)
    return np.asarray(np.interp(np.arange(len(cells)), middles, medians.clip(-limit, limit)))


def _drift_of_subband(cells: Floats, size: int) -> Floats:
    middles, medians, limit = _running_medians(cells, size)
    # A slow sweep lingers in a subband, in few channels at a time. To take any of it off would sink all the others.
    is_drift = medians <= limit
    return np.asarray(np.interp(np.arange(len(cells)), middles[is_drift], medians[is_drift].clip(-limit, limit)))


def _running_medians(cells: Floats, size: int) -> tuple[Floats, Floats, float]:
    """The middles of bins of `size` cells, the median of five bins at each, and the level above which lie signals."""
    means = _binned(cells, size)
    padded = np.concatenate([means[:1], means[:1], means, means[-1:], means[-1:]])
    medians = np.sort(sliding_window_view(padded, 5))[:, 2]
    middles = size * (np.arange(len(means)) + 0.5) - 0.5
    return middles, medians, 6 * np.sort(abs(medians))[len(medians) // 2]


def find_impulses(sums: Array, n_live: Floats, delays: Floats, widest: float) -> Impulses | None:
    """Find the undispersed impulses in the middle third of some data.

    Parameters
    ----------
    sums : ndarray, shape (n_subbands, n_samples)
        Each subband's sum of normalised channels.
    n_live : ndarray
        The channels in each sum.
    delays : ndarray
        Each subband's delay after the middle of the band, as a share of the whole sweep.
    widest : float
        In samples. A rise that lasts longer may be a pulse whose sweep is too short to show. It is left in, unless
        there are troughs to match it.

    Returns
    -------
    Impulses or None
        For the middle third. None if it has none.
    """
    length = sums.shape[1] // 3
    total = sums.sum(axis=0) / math.sqrt(max(n_live.sum(), 1))
    boxcars = _bright_boxcars(total, length)
    if not boxcars or not n_live.any():
        return None
    common = np.zeros(sums.shape, np.float32)
    blank, done = np.zeros((2, len(total)), bool)
    masked = np.zeros(sums.shape, bool)
    deepest_trough = max([0.0, *(-snr for snr, _, width in boxcars if width > widest)])
    n_judged = 0
    for snr, start, width in boxcars:
        if done[start : start + width].any() or not length - 10 * width < start < 2 * length + 9 * width:
            continue
        n_judged += 1
        if n_judged > _MOST_IMPULSES:
            break
        sign = math.copysign(1, snr)
        span = _extent(sums, total, n_live, start, width, sign)
        done[span] = True
        is_in_view = span.start > 0 and span.stop < len(total)  # otherwise it may be the edge of a burst
        may_be_slow_pulse = width > widest and snr > _OVER_TROUGHS * deepest_trough
        if may_be_slow_pulse or not (is_in_view and _is_short(total, start, width, sign)):
            continue
        heights = sign * _heights(sums, n_live, start, width)
        if not _is_broadband(heights, n_live):
            lit = heights > _LIT * heights.max()
            if snr > _PARTIAL_IMPULSE and lit.sum() >= _FEWEST_LIT:
                own_delays = (delays[lit] - delays[lit].mean()) / np.ptp(delays[lit])
                masked[lit, span] |= not _is_dispersed(sums[lit], n_live[lit], own_delays, start, width)
        elif sign > 0 and _is_dispersed(sums, n_live, delays, start, width):
            continue
        elif abs(snr) > _BLANKED * math.sqrt(n_live.sum()):
            blank[span] = True
        else:
            # Each subband gives up its own share of the impulse's profile.
            shares = (sums[:, span] * total[span]).sum(axis=1) / np.square(total[span]).sum()
            common[:, span] = (shares / np.maximum(n_live, 1))[:, None] * total[span]
    middle = slice(length, 2 * length)
    return Impulses(common[:, middle], blank[middle], masked[:, middle])


def _bright_boxcars(total: Array, length: int) -> list[tuple[float, int, int]]:
    """The S/N, start and width of the boxcars that stand out, up or down, the strongest first."""
    found: list[tuple[float, int, int]] = []
    sums, parts, width = total, total, 1
    while width <= length // 2:
        size = abs(sums)
        if size.max() > _IMPULSE * math.sqrt(width):
            scatter = max(math.sqrt(width), np.partition(size, len(size) // 2)[len(size) // 2] / 0.6745)
            places = np.flatnonzero(size > _IMPULSE * scatter)
            snrs = (sums[places] / math.sqrt(width)).tolist()
            found += zip(snrs, (places * max(width // 2, 1)).tolist(), [width] * len(places), strict=True)
        # Boxcars overlap by half.
        sums, width = parts[:-1] + parts[1:], 2 * width
        parts = sums[::2]
    return sorted(found, key=lambda boxcar: -abs(boxcar[0]))


def _is_short(total: Array, start: int, width: int, sign: float) -> bool:
    """Whether what a boxcar holds has faded on both sides of it."""
    level = sign * total[start : start + width].sum()
    flanks = total[max(start - 2 * width, 0) : max(start - width, 0)], total[start + 2 * width : start + 3 * width]
    return bool(max(sign * flank.sum() for flank in flanks) <= 0.5 * level + 2 * math.sqrt(width))


def _is_dispersed(sums: Array, n_live: Floats, delays: Floats, start: int, width: int) -> bool:
    """Whether some dispersion fits what a boxcar holds better than none does."""
    first = max(start - 4 * width - 4, 0)
    running = np.cumsum(sums[:, first : start + 5 * width + 4], axis=1, dtype=np.float64)
    widths = np.maximum(np.rint(_WIDTHS * width), 1).astype(int)[:, None]
    starts = np.rint(start - first - 1 + (width - widths) / 2 + _STARTS * width).astype(int)
    sweeps = np.concatenate([[0], -_SWEEPS, _SWEEPS]) * width
    # By subband, sweep, width and start.
    begin = np.rint(delays[:, None] * sweeps).astype(int)[:, :, None, None] + starts
    row = running.shape[1] * np.arange(len(sums))[:, None, None, None]
    last = running.shape[1] - 1
    boxcars = running.take(row + (begin + widths).clip(0, last)) - running.take(row + begin.clip(0, last))
    power = (boxcars.sum(axis=0).clip(0) ** 2 / widths).max(axis=(1, 2)) / n_live.sum()
    # Sweeps the wrong way show what a fit gains by chance. The margin is two sigma, and 1% of the S/N.
    return bool(power[sweeps > 0].max() >= 1.02 * power[sweeps <= 0].max() + 4)


def _heights(sums: Array, n_live: Floats, start: int, width: int) -> Floats:
    """By subband, what a boxcar holds in each channel."""
    return np.asarray(sums[:, start : start + width].sum(axis=1) / np.maximum(n_live, 1))


def _is_broadband(heights: Floats, n_live: Floats) -> bool:
    return bool(np.median(heights[n_live > 0]) >= 0.4 * heights[n_live > 0].mean())


def _extent(sums: Array, total: Array, n_live: Floats, start: int, width: int, sign: float) -> slice:
    """The samples of an impulse, with as much of its tails as can be seen."""
    is_broadband = _is_broadband(sign * _heights(sums, n_live, start, width), n_live)

    def is_tail(at: int) -> bool:
        if sign * total[at : at + width].sum() <= 2.5 * math.sqrt(width):
            return False
        # A burst that crosses a spark is in few subbands at a time, and must not be blanked as its tail.
        return not is_broadband or _is_broadband(sign * _heights(sums, n_live, at, width), n_live)

    first, stop = start, start + width
    while first >= max(width, start - 8 * width) and is_tail(first - width):
        first -= width
    while stop < start + 9 * width and is_tail(stop):
        stop += width
    return slice(max(first - (width + 1) // 2, 0), stop + (width + 1) // 2)
