"""How likely it is that unrelated pulses would gather at one DM."""

import math

import numpy as np

from sps.base.tables import Floats, Rows

# The paper has no such test. These sizes are choices, tested on simulations.
_NEIGHBOURHOOD = 10  # windows on each side, over which the background's density is taken
_PRIOR_SCALE = 1.0  # of the exponential tail in S/N that is assumed of the background
_PRIOR_WEIGHT = 5  # pulses that this assumption is worth
_RANKS_TRIED = 3  # independent tests in trying every rank, roughly


class Background:
    """A beam's background pulses, which at first are all its pulses.

    They are kept sorted by place in DM and by excess S/N, so that a question costs only as much as the group that asks.
    """

    def __init__(self, places: Floats, excess: Floats) -> None:
        self._places, self._excess = places, excess
        self._is_background = np.ones(len(places), bool)
        self._sorted_places, self._sorted_excess = np.sort(places), np.sort(excess)

    def mark(self, rows: Rows, is_background: bool) -> None:
        """Move one DM group's rows into the background, or out of it."""
        if self._is_background[rows[0]] != is_background:
            self._is_background[rows] = is_background
            change = _with if is_background else _without
            self._sorted_places = change(self._sorted_places, self._places[rows])
            self._sorted_excess = change(self._sorted_excess, self._excess[rows])

    def besides(self, rows: Rows, start: float, stop: float) -> tuple[int, int, float]:
        """Of those not in `rows`: how many there are, how many lie between two places, and their median excess."""
        own = rows[self._is_background[rows]]
        count = len(self._sorted_places) - len(own)
        if not count:
            return 0, 0, 0.0
        places = self._places[own]
        first, last = self._sorted_places.searchsorted((start, stop))
        between = int(last - first - np.count_nonzero((places >= start) & (places < stop)))
        middle = np.array([(count - 1) // 2, count // 2])
        others_before = _ranks(self._sorted_excess, self._excess[own]) - np.arange(len(own))
        low, high = self._sorted_excess[middle + others_before.searchsorted(middle, "right")]
        return count, between, float(low + high) / 2


def log_chance(snr: Floats, window: tuple[float, float], span: float, background: Background, rows: Rows) -> float:
    """log10 of the number of DM groups this good that the background would make anywhere in its DM range.

    Places count DM trials from 0 to `span`. S/N is the excess over the cut. `rows` are the group's own pulses.
    """
    low, high = max(window[0], 0), min(window[1], span)
    size = max(high - low, 1)
    start, stop = max(low - _NEIGHBOURHOOD * size, 0), min(high + _NEIGHBOURHOOD * size, span)
    count, nearby, median = background.besides(rows, start, stop)
    # One pulse nearby is no sign of a crowd, and one in the beam is assumed even where none is seen.
    density = max((count + 1) / max(span - size, size), (nearby - 1) / max(stop - start - size, size))
    counts = np.arange(1.0, len(snr) + 1)
    log_expected = math.log(density * size) - np.sort(snr)[::-1] / _tail_scale(median, count)
    # A group can sit anywhere, not only in fixed windows, which gives it `counts` times more chances.
    best = (_log_poisson_tail(counts, log_expected) + np.log(counts)).min()
    return float(best + math.log(max(span / size, 1) * min(len(snr), _RANKS_TRIED))) / math.log(10)


def _tail_scale(median: float, count: int) -> float:
    """The scale of the background's tail in S/N. It comes from the median, so a few real bursts do not stretch it."""
    return (_PRIOR_SCALE * _PRIOR_WEIGHT + median / math.log(2) * count) / (_PRIOR_WEIGHT + count)


def _ranks(ordered: Floats, some: Floats) -> Rows:
    """Where some of the values lie among all, in rising order. Equal values get consecutive places."""
    some = np.sort(some)
    return np.asarray(ordered.searchsorted(some) + np.arange(len(some)) - some.searchsorted(some))


def _without(ordered: Floats, some: Floats) -> Floats:
    return np.delete(ordered, _ranks(ordered, some))


def _with(ordered: Floats, more: Floats) -> Floats:
    more = np.sort(more)
    return np.insert(ordered, ordered.searchsorted(more), more)


def _log_poisson_tail(counts: Floats, log_expected: Floats) -> Floats:
    """A close upper bound on log P(N >= count), for counts of 1, 2, 3...: the first term, and a geometric rest."""
    expected = np.exp(log_expected)
    first = counts * log_expected - expected - np.cumsum(np.log(counts))
    rest = -np.log(np.maximum(1 - expected / (counts + 1), 1e-9))
    return np.where(expected < counts, np.minimum(first + rest, 0), 0)
