"""Score a group of pulses at one DM by how seldom unrelated pulses would gather so.

The unrelated pulses are the *background*: all of a beam's pulses but those of groups that are beyond chance. They are
taken to be spread evenly over the DM trials, unless they are denser near the group, and to have an exponential tail in
S/N. A group is judged by its k brightest pulses, for whichever k makes it least likely.
"""

import math
from collections.abc import Sequence

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Array, Floats, Mask, Rows
from sps.sift.periods import MIN_PULSES

# Tuned. They trade faint repeaters against groups of noise; tests/sift/test_candidates.py has the rates of both.
_NEIGHBOURHOOD = 10  # group windows on each side, over which the background's local density is taken
_PRIOR_SCALE = 1.0  # the scale in S/N of the tail that is assumed of the background
_PRIOR_WEIGHT = 5  # pulses that this assumption is worth
_RANKS_TRIED = 3  # independent tests in trying every k, roughly
_MOST_SOURCES = 20  # at different DMs in one beam. More than these are a background that fills every DM.
_UNEVEN = 3.0  # the factor by which the groups of such a background differ, as the first to form take the wide pulses

_MOST_PASSES = 6  # a size: the background has nearly always settled after two


def least_score(n_beams: int, settings: Settings) -> float:
    """Give the score that is beyond chance in any of so many beams. A score allows only for trying every DM of one."""
    return math.log10(n_beams / settings.max_chance)


def chance_scores(
    groups: Sequence[Rows],
    windows: Floats,
    places: Floats,
    excess: Floats,
    span: float,
    needed: float,
    is_dense: bool,
) -> tuple[Floats, bool]:
    """Score DM groups: -log10 of how many as good the background would make anywhere in its range of DM.

    Parameters
    ----------
    groups : sequence of ndarray
        Each group's rows, brightest first.
    windows : ndarray, shape (n_groups, 2)
        Each group's lowest and highest place. Places count DM trials from 0 to `span`.
    places, excess : ndarray
        For all the beam's pulses: their places, and their S/N over the cut.
    span : float
        The number of trials.
    needed : float
        The pulses of a group that scores no more than this are background, as are those of no group.
    is_dense : bool
        Whether the background is already known to fill every DM.

    Returns
    -------
    scores : ndarray, shape (n_groups, 2)
        Each group's score, and that of its having enough pulses for a period, to which a few bright ones add nothing.
    is_dense : bool
        Whether the background fills every DM.
    """
    scorer = _Scorer(groups, windows, places, excess, span)
    if not is_dense:
        # Several faint sources would be each other's background. So every repeater starts outside it, and those that
        # chance explains go back in, which may in turn explain others.
        scores = scorer.settled(scorer.sizes > 1, needed, density_factor=1.0)
        # Where every pulse is in some group, that leaves no background to explain any.
        if np.count_nonzero(scores[:, 1] > needed) <= _MOST_SOURCES:
            return scores, False
    return scorer.settled(np.zeros(len(groups), bool), needed, density_factor=_UNEVEN), True


def log_poisson_tail(counts: Rows, log_expected: Floats) -> Floats:
    """Bound the log of the chance of at least `counts` closely from above, by the first term and a geometric rest."""
    log_factorial = np.cumsum(np.log(np.maximum(np.arange(counts.max(initial=0) + 1), 1)))
    expected = np.exp(log_expected)
    log_first = counts * log_expected - expected - log_factorial[counts]
    log_tail = log_first - np.log(np.maximum(1 - expected / (counts + 1), 1e-9))
    return np.where(expected < counts, np.minimum(log_tail, 0), 0)


class _Scorer:
    """The groups of one beam, all scored at once. A *member* is a pulse that is in one of them."""

    def __init__(self, groups: Sequence[Rows], windows: Floats, places: Floats, excess: Floats, span: float) -> None:
        self.places, self.excess, self.span = places, excess, span
        self.sizes = np.array([len(rows) for rows in groups])
        self.firsts = self.sizes.cumsum() - self.sizes
        self.members = np.concatenate(groups)
        self.group = np.repeat(np.arange(len(groups)), self.sizes)  # of each member
        self.rank = np.arange(len(self.members)) - self.firsts[self.group] + 1  # 1 for a group's brightest

        low, high = np.maximum(windows[:, 0], 0), np.minimum(windows[:, 1], span)
        self.window = np.maximum(high - low, 1)
        self.start = np.maximum(low - _NEIGHBOURHOOD * self.window, 0)  # of each group's neighbourhood
        self.stop = np.minimum(high + _NEIGHBOURHOOD * self.window, span)

    def settled(self, is_source: Mask, needed: float, density_factor: float) -> Floats:
        """Score the groups again and again, each time with those that were beyond chance out of the background."""
        for _ in range(_MOST_PASSES):
            scores = self._scores(is_source, density_factor)
            was_source, is_source = is_source, scores[:, 0] > needed
            if (is_source == was_source).all():
                break
        return scores

    def _scores(self, is_source: Mask, density_factor: float) -> Floats:
        """Score each group against the pulses that are neither its members nor a source's."""
        is_background = np.ones(len(self.places), bool)
        is_background[self.members] = ~is_source[self.group]
        n_background = is_background.sum() - np.where(is_source, 0, self.sizes)
        expected = density_factor * self.window * self._density(is_background, n_background)
        # The tail's scale comes from the median, so that a few real bursts do not stretch it.
        measured_scale = self._median_excess(is_background, n_background) / math.log(2)
        scale = (_PRIOR_SCALE * _PRIOR_WEIGHT + measured_scale * n_background) / (_PRIOR_WEIGHT + n_background)

        log_as_bright = np.log(expected)[self.group] - self.excess[self.members] / scale[self.group]
        # A group can sit anywhere, and not only in fixed windows, which gives k pulses k times more chances.
        log_chance = log_poisson_tail(self.rank, log_as_bright) + np.log(self.rank)
        of_any_rank = np.minimum.reduceat(log_chance, self.firsts)
        of_enough = np.minimum.reduceat(np.where(self.rank >= MIN_PULSES, log_chance, np.inf), self.firsts)
        n_tries = np.maximum(self.span / self.window, 1) * np.minimum(self.sizes, _RANKS_TRIED)
        return np.asarray(-(np.array([of_any_rank, of_enough]) + np.log(n_tries)).T / math.log(10))

    def _density(self, is_background: Mask, n_background: Rows) -> Floats:
        """Estimate the background pulses in one trial: in the whole beam or near each group, whichever is more."""
        first, stop = np.sort(self.places[is_background]).searchsorted([self.start, self.stop])
        place = self.places[self.members]
        is_counted = is_background[self.members] & (place >= self.start[self.group]) & (place < self.stop[self.group])
        n_nearby = stop - first - self._by_group(is_counted)
        # One pulse in the beam is assumed even where none is seen, and one pulse nearby is no sign of a crowd.
        overall = (n_background + 1) / np.maximum(self.span - self.window, self.window)
        local = (n_nearby - 1) / np.maximum(self.stop - self.start - self.window, self.window)
        return np.asarray(np.maximum(overall, local))

    def _median_excess(self, is_background: Mask, n_background: Rows) -> Floats:
        """Find the median excess S/N of the background, leaving out the members of each group in turn."""
        rows = np.flatnonzero(is_background)
        if not len(rows):
            return np.zeros(len(self.sizes))
        rows = rows[np.argsort(self.excess[rows])]
        ordered = self.excess[rows]
        position = np.zeros(len(self.excess), int)
        position[rows] = np.arange(len(rows))
        # The n-th of the other pulses lies one position further up for each of the group's members that is below it.
        position = position[self.members]
        position = position[np.lexsort((position, self.group))]
        n_others_below = position - (self.rank - 1)
        middles = []
        for nth in ((n_background - 1) // 2, n_background // 2):
            n_skipped = self._by_group(is_background[self.members] & (n_others_below <= nth[self.group]))
            middles.append(ordered.take(nth + n_skipped, mode="clip"))
        return np.asarray((middles[0] + middles[1]) / 2)

    def _by_group(self, is_counted: Mask) -> Array:
        return np.add.reduceat(is_counted, self.firsts, dtype=int)
