"""From a trial period to a measured one: a straight line through the times that are on phase, against their turns."""

import math
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats, Indices, Mask, Record, Rows
from sps.sift.period_trials import Arrivals

FEWEST_GAPS = 3  # between pulses of one group: one fixes a period, and a second only measures the scatter

_SMALLEST_SCALE = 1 / 16
_LARGEST_MULTIPLE = 64
_MULTIPLE_FAP = 1e-4


class Ephemeris(NamedTuple):
    """A period, with a predicted arrival for each group that has pulses on phase."""

    period: float
    error: float
    jitter: float
    inliers: Mask
    groups: Indices
    epochs: Floats  # from the middle of each group
    epoch_errors: Floats


def fit_turns(trial: Record, phases: Floats, given: Arrivals, max_period: float) -> Ephemeris | None:
    """Fit one slope to all the groups, and an intercept to each. None if too few times are on phase."""
    frequency, scale, share, _ = trial.item()
    elapsed = given.times * frequency - phases[given.labels]
    turns = np.rint(elapsed).astype(np.int64)
    widths = scale * given.errors * frequency
    # Out to where a background pulse becomes likelier than one of the source's.
    odds = share / (1 - share) / (math.sqrt(2 * math.pi) * widths)
    inliers = np.abs(elapsed - turns) < widths * np.sqrt(np.clip(2 * np.log(odds), 2.5**2, 5.0**2))
    distinct = _one_a_turn(inliers, turns, given.labels)
    multiple, remainders = _true_multiple(turns[distinct], given.labels[distinct], len(phases), max_period * frequency)
    inliers &= turns % multiple == remainders[given.labels]
    turns //= multiple
    # A group's only pulse is on phase whatever the period.
    n_turns = np.bincount(given.labels[_one_a_turn(inliers, turns, given.labels)], minlength=len(phases))
    inliers &= n_turns[given.labels] > 1
    distinct = _one_a_turn(inliers, turns, given.labels)
    groups, group = np.unique(given.labels[distinct], return_inverse=True)
    freedom = len(group) - len(groups) - 1
    if freedom < 1:
        return None

    arrivals, errors, _ = given.only(inliers).averaged(distinct[inliers])
    weights = errors**-2
    totals = np.bincount(group, weights)
    middles, mean_arrivals = (np.bincount(group, weights * values) / totals for values in (turns[distinct], arrivals))
    numbers, arrivals = turns[distinct] - middles[group], arrivals - mean_arrivals[group]
    leverage = weights @ numbers**2
    period = float(weights @ (numbers * arrivals) / leverage)
    scale = _error_scale(float(weights @ (arrivals - period * numbers) ** 2), freedom)
    return Ephemeris(
        period=period,
        error=scale / math.sqrt(leverage),
        jitter=scale * float(np.median(errors)),
        inliers=inliers,
        groups=groups,
        epochs=mean_arrivals + period * (np.rint(middles) - middles),
        epoch_errors=scale / np.sqrt(totals),
    )


def _one_a_turn(chosen: Mask, turns: Rows, labels: Indices) -> Mask:
    """Of the chosen times, the first in each turn of each group."""
    is_new = np.diff(labels[chosen], prepend=-1) != 0
    is_new[1:] |= np.diff(turns[chosen]) != 0
    first = chosen.copy()
    first[chosen] = is_new
    return first


def _error_scale(chi_square: float, freedom: int) -> float:
    """The true errors over the stated ones.

    A few residuals can be small by luck. So the stated error counts as one more, unless it is far larger than they are,
    and the divisor allows for the tails of Student's t.
    """
    stated = min(1.0, 4 * chi_square / freedom)
    return max(math.sqrt((chi_square + stated) / max(freedom - 1, 1)), _SMALLEST_SCALE)


def _true_multiple(turns: Rows, labels: Indices, n_groups: int, largest: float) -> tuple[int, Rows]:
    """How many trial periods make one rotation, and on which of them each group's main pulse falls.

    An interpulse or a second component lets a fraction of the period fit more pulses than the period itself does.
    The pulses then favour some of the turns, as those of a true period have no reason to.
    """
    best = 1, np.zeros(n_groups, int)
    most_surprise = -math.log(_MULTIPLE_FAP)
    sizes = np.bincount(labels)
    log_orders = sum(math.lgamma(size + 1) for size in sizes.tolist())
    for multiple in range(2, int(min(largest, _LARGEST_MULTIPLE)) + 1):
        counts = np.bincount(labels * multiple + turns % multiple, minlength=n_groups * multiple)
        counts = counts.reshape(n_groups, multiple)
        if counts.max(axis=1).sum() - np.count_nonzero(sizes) < FEWEST_GAPS:
            continue
        seen = counts[counts > 0].tolist()
        # The log Bayes factor of uneven classes (Dirichlet, with a total weight of 1) against even ones.
        surprise = sum(math.lgamma(count + 1 / multiple) - math.lgamma(1 / multiple) for count in seen)
        surprise += (len(turns) - 1) * math.log(multiple) - log_orders
        if surprise > most_surprise:
            best = multiple, counts.argmax(axis=1)
            most_surprise = surprise
    return best
