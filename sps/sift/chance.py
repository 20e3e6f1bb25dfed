"""How likely it is that unrelated pulses would heap up at one DM."""

import math

import numpy as np

from sps.tables import Floats

_NEIGHBOURHOOD = 10  # windows on each side, over which the local density of strays is taken
_PRIOR_SCALE, _PRIOR_WEIGHT = 1.0, 5  # the S/N tail assumed of strays, and how many strays that assumption is worth
_RANKS_TRIED = 3  # independent tests in trying every rank, roughly


def log_chance(snr: Floats, window: tuple[float, float], span: float, stray_places: Floats, stray_snr: Floats) -> float:
    """log10 of the number of heaps this good that a beam's strays would make anywhere in its DM range.

    Places count DM trials from 0 to `span`, and the strays' are sorted. S/N is the excess over the cut.
    """
    low, high = max(window[0], 0), min(window[1], span)
    size = max(high - low, 1)
    start, stop = max(low - _NEIGHBOURHOOD * size, 0), min(high + _NEIGHBOURHOOD * size, span)
    # One stray nearby is no sign of a crowd, and one stray in the beam is assumed even where none is seen.
    nearby = np.diff(np.searchsorted(stray_places, [start, stop]))[0] - 1
    density = max((len(stray_places) + 1) / max(span - size, size), nearby / max(stop - start - size, size))
    counts = np.arange(1.0, len(snr) + 1)
    log_expected = math.log(density * size) - np.sort(snr)[::-1] / _tail_scale(stray_snr)
    # A heap can sit anywhere, not only in fixed windows, which gives it `counts` times more chances.
    best = (_log_poisson_tail(counts, log_expected) + np.log(counts)).min()
    return float(best + math.log(max(span / size, 1) * min(len(snr), _RANKS_TRIED))) / math.log(10)


def _tail_scale(excess: Floats) -> float:
    """Of an exponential tail, by the median, so that a few real bursts among the strays do not stretch it."""
    measured = np.median(excess) / math.log(2) if len(excess) else 0
    return float(_PRIOR_SCALE * _PRIOR_WEIGHT + measured * len(excess)) / (_PRIOR_WEIGHT + len(excess))


def _log_poisson_tail(counts: Floats, log_expected: Floats) -> Floats:
    """A close upper bound on log P(N >= count), for counts of 1, 2, 3...: the first term, and a geometric rest."""
    expected = np.exp(log_expected)
    first = counts * log_expected - expected - np.cumsum(np.log(counts))
    rest = -np.log(np.maximum(1 - expected / (counts + 1), 1e-9))
    return np.where(expected < counts, np.minimum(first + rest, 0), 0)
