"""The period behind a few scattered pulses, and which other times keep to it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sps.base.tables import Array, Floats, Mask, Record, Rows, Table
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY
from sps.sift.period_trials import weigh_trials

MIN_PULSES = 4  # two fix a period and a phase, and a third only measures the scatter

_SHORTEST_PERIOD = 0.02
_MOST_TURNS = 1e6  # bounds time and memory
_ERROR_RANGE = (1e-9, 1e9)
_MJDS = (40_000, 80_000)
_SMALLEST_SCALE = 1 / 16
_NEARBY = 0.02  # solutions this close, as a fraction, are one period with another count of turns across a gap
_LARGEST_MULTIPLE = 64
_MULTIPLE_FAP = 1e-4


@dataclass(frozen=True, eq=False)
class PeriodFit:
    """A period from `find_period`. Pulses arrive at `epoch` plus a whole number of periods.

    Attributes
    ----------
    period, error : float
        The period and its one-sigma error, in seconds.
    fap : float
        An upper limit on the chance that times with no period fit as well. Believe `period` only if this is small.
    inliers : ndarray of bool
        Which of the times given are on phase.
    epoch, epoch_error : float
        A predicted arrival and its one-sigma error, in seconds. It lies amid the inliers, where its error is
        independent of the period's.
    jitter : float
        The measured scatter of a typical pulse, in seconds.
    """

    period: float
    error: float
    fap: float
    inliers: Mask
    epoch: float
    epoch_error: float
    jitter: float

    def residuals(self, times: ArrayLike) -> Floats:
        """Say how long after the nearest predicted arrival each time comes.

        Parameters
        ----------
        times : array_like
            Seconds, unless they carry an astropy unit.

        Returns
        -------
        ndarray
            Seconds, within half a period of 0.
        """
        elapsed = _seconds(times) - self.epoch
        return np.asarray(elapsed - self.period * np.rint(elapsed / self.period))

    def prediction_error(self, times: ArrayLike) -> Floats:
        """Say how far off the predicted arrival may be at each time.

        Parameters
        ----------
        times : array_like
            Seconds, unless they carry an astropy unit.

        Returns
        -------
        ndarray
            One sigma in seconds, without the pulses' own jitter.
        """
        turns = (_seconds(times) - self.epoch) / self.period
        return np.asarray(np.hypot(self.epoch_error, turns * self.error))


class PhaseMatch(NamedTuple):
    """Which times keep to a period, and how much that means."""

    on_phase: Mask
    chance: Floats  # for each time, that a random one nearby would be on phase; 1 where the count of turns is lost


def find_period(
    times: ArrayLike, errors: ArrayLike = 0.005, *, min_period: float | None = None, max_period: float = 1000.0
) -> PeriodFit | None:
    """Find the period that best explains some arrival times, despite duplicates and unrelated pulses among them.

    Parameters
    ----------
    times : array_like
        Arrival times in any order. These and the other arguments are seconds, unless they carry an astropy unit.
    errors : float or array_like
        One for all times, or one for each. They need only be right to a factor of several: the scatter is measured.
    min_period : float, optional
        The shortest period to try. By default 20 ms, or three times the median error if that is more.
    max_period : float
        The longest period to try. The search also stops at half the time spanned.

    Returns
    -------
    PeriodFit or None
        The best fit however poor it is, so check its `fap`. None if there are fewer than four distinct pulses, or no
        period in the range can be fitted.

    Raises
    ------
    ValueError
        If a time is not finite, an error is not positive, or the range of periods is empty.
    """
    times, errors = _checked(times, errors)
    max_period = float(_seconds(max_period))
    if min_period is not None:
        min_period = float(_seconds(min_period))
    if not max_period > 0 or not (min_period is None or _ERROR_RANGE[0] <= min_period < max_period):
        raise ValueError("min_period must be positive, and less than max_period")
    if len(times) < MIN_PULSES:
        return None
    typical = float(np.median(errors))
    shortest = min_period or max(_SHORTEST_PERIOD, 3 * typical)
    # However sharp one pulse is, it jitters in phase like the rest.
    errors = np.hypot(errors, typical) / math.sqrt(2)

    used = _fullest_stretch(times, errors, _MOST_TURNS * shortest)
    centre = times[used[0]] + (times[used[-1]] - times[used[0]]) / 2
    same_pulse = np.diff(times[used], prepend=-np.inf) < min(3 * typical, shortest / 2)
    pulses, pulse_errors = _averaged(times[used] - centre, errors[used], np.cumsum(~same_pulse))
    longest = min(max_period, 0.5 * np.ptp(pulses))
    if len(pulses) < MIN_PULSES or longest <= shortest:
        return None
    trials = weigh_trials(pulses, pulse_errors, 1 / longest, 1 / shortest)
    if not len(trials):
        return None
    fit = _fit_turns(trials[0], times[used] - centre, errors[used], max_period)
    if fit is None:
        return None
    inliers = np.zeros(len(times), np.bool_)
    inliers[used] = fit.inliers
    fap, spread = _fap_and_spread(trials)
    error = math.hypot(fit.error, spread * fit.period)
    return replace(fit, error=error, fap=fap, inliers=inliers, epoch=float(centre + fit.epoch))


def match_phase(fit: PeriodFit, times: ArrayLike, errors: ArrayLike = 0.005, *, sigmas: float = 3.0) -> PhaseMatch:
    """Which times fall where `fit` predicts a pulse, given the prediction's error and the pulses' own scatter."""
    times, errors = _checked(times, errors)
    reach = sigmas * np.hypot(fit.prediction_error(times), np.maximum(errors, fit.jitter))
    return PhaseMatch(np.abs(fit.residuals(times)) <= reach, np.minimum(2 * reach / fit.period, 1.0))


def _seconds(values: ArrayLike) -> Floats:
    """Convert to seconds. NumPy alone would drop an astropy unit, and take a masked value for a real one."""
    if type(values).__name__ in ("Time", "TimeDelta"):
        dates: Any = values
        values = dates.sec if hasattr(dates, "sec") else dates.tai.mjd * SECONDS_PER_DAY
    elif np.asarray(values).dtype.kind in "mM":
        stamps = np.asarray(values)
        elapsed = stamps - np.datetime64("1858-11-17") if stamps.dtype.kind == "M" else stamps
        values = elapsed / np.timedelta64(1, "s")
    unit = getattr(values, "unit", None)
    scale = unit.to("s") if unit is not None and hasattr(unit, "to") else 1.0
    return np.where(np.ma.getmask(values), np.nan, np.asarray(values, np.float64) * scale)


def _checked(times: ArrayLike, errors: ArrayLike) -> tuple[Floats, Floats]:
    times, errors = _seconds(times), _seconds(errors)
    if times.ndim != 1 or not (np.abs(times) < 1e15).all():
        raise ValueError("times must be a flat list of finite numbers of seconds")
    if errors.shape not in ((), times.shape):
        raise ValueError(f"errors must be one number, or one for each of the {len(times)} times")
    if not ((errors > 0) & np.isfinite(errors)).all():
        raise ValueError("errors must be positive and finite")
    look_like_mjds = len(times) >= MIN_PULSES and _MJDS[0] < times.min() and times.max() < _MJDS[1]
    if look_like_mjds and np.median(np.diff(np.sort(times))) < np.median(errors):
        warn("the times look like MJDs, but were taken to be in seconds: multiply them by 86400, or give them a unit")
    return times, np.broadcast_to(np.clip(errors, *_ERROR_RANGE), times.shape)


def _fullest_stretch(times: Floats, errors: Floats, duration: float) -> Rows:
    """The indices, in time order, of the most pulses that `duration` can hold."""
    order = np.lexsort((errors, times))
    ends = np.searchsorted(times[order], times[order] + duration, "right")
    start = np.argmax(ends - np.arange(len(ends)))
    return order[start : ends[start]]


def _averaged(times: Floats, errors: Floats, labels: Array) -> tuple[Floats, Floats]:
    """One time for each run of equal labels. Copies of a pulse share its jitter, so their error does not shrink."""
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    weights = errors**-2
    means = np.add.reduceat(weights * times, starts) / np.add.reduceat(weights, starts)
    return means, np.minimum.reduceat(errors, starts)


def _fit_turns(trial: Record, times: Floats, errors: Floats, max_period: float) -> PeriodFit | None:
    """A straight line through the sorted times that are on phase, against their turn numbers."""
    frequency, phase, scale, share, _ = trial.item()
    phases = times * frequency - phase
    turns = np.rint(phases)
    widths = scale * errors * frequency
    # Out to where a background pulse becomes likelier than one of the source's.
    odds = share / (1 - share) / (math.sqrt(2 * math.pi) * widths)
    inliers = np.abs(phases - turns) < widths * np.sqrt(np.clip(2 * np.log(odds), 2.5**2, 5.0**2))
    multiple, remainder = _true_multiple(np.unique(turns[inliers]).astype(np.intp), max_period * frequency)
    inliers &= turns % multiple == remainder
    turns = turns[inliers] // multiple
    numbers = np.unique(turns)
    if len(numbers) < 3:
        return None

    arrivals, arrival_errors = _averaged(times[inliers], errors[inliers], turns)
    weights = arrival_errors**-2
    middle, mean_arrival = np.average(numbers, weights=weights), np.average(arrivals, weights=weights)
    leverage = np.sum(weights * (numbers - middle) ** 2)
    period = np.sum(weights * (numbers - middle) * (arrivals - mean_arrival)) / leverage
    chi_square = np.sum(weights * (arrivals - mean_arrival - period * (numbers - middle)) ** 2)
    scale = _error_scale(chi_square, len(numbers) - 2)
    return PeriodFit(
        period=float(period),
        error=scale / math.sqrt(leverage),
        fap=1.0,
        inliers=inliers,
        epoch=float(mean_arrival + period * (round(middle) - middle)),
        epoch_error=scale / math.sqrt(weights.sum()),
        jitter=scale * float(np.median(arrival_errors)),
    )


def _error_scale(chi_square: float, freedom: int) -> float:
    """The true errors over the stated ones.

    A few residuals can be small by luck. So the stated error counts as one more, unless it is far larger than they are,
    and the divisor allows for the tails of Student's t.
    """
    stated = min(1.0, 4 * chi_square / freedom)
    return max(math.sqrt((chi_square + stated) / max(freedom - 1, 1)), _SMALLEST_SCALE)


def _true_multiple(turns: Rows, largest: float) -> tuple[int, int]:
    """How many trial periods make one rotation, and on which of them the main pulse falls.

    An interpulse or a second component lets a fraction of the period fit more pulses than the period itself does.
    The pulses then favour some of the turns, as those of a true period have no reason to.
    """
    best = 1, 0
    most_surprise = -math.log(_MULTIPLE_FAP)
    for multiple in range(2, int(min(largest, _LARGEST_MULTIPLE)) + 1):
        counts = np.bincount(turns % multiple, minlength=multiple)
        if counts.max() < MIN_PULSES:
            continue
        seen = counts[counts > 0].tolist()
        # The log Bayes factor of uneven classes (Dirichlet, with a total weight of 1) against even ones.
        surprise = sum(math.lgamma(count + 1 / multiple) - math.lgamma(1 / multiple) for count in seen)
        surprise += len(turns) * math.log(multiple) - math.lgamma(len(turns) + 1) - math.log(multiple)
        if surprise > most_surprise:
            best = multiple, int(counts.argmax())
            most_surprise = surprise
    return best


def _fap_and_spread(trials: Table) -> tuple[float, float]:
    """The false-alarm probability of the best trial, and the fractional spread of the solutions next to it."""
    weights = np.exp(trials["log_evidence"] - trials["log_evidence"][0])
    ratio = trials["frequency"] / trials["frequency"][0]
    nearby = np.abs(ratio - 1) < _NEARBY
    spread = math.sqrt(np.average((ratio[nearby] - 1) ** 2, weights=weights[nearby]))
    # On random times a Bayes factor averages 1, so it reaches B with a chance below 1 / B (Markov's inequality).
    chance = math.exp(-max(trials["log_evidence"][0] + math.log(weights[nearby].sum()), 0))
    # Times that are surely periodic may still leave the choice of period open.
    harmonic = np.maximum(ratio, 1 / ratio)
    rivals = np.abs(harmonic / np.rint(harmonic) - 1) >= _NEARBY
    return max(chance, float(weights[rivals].sum() / weights.sum())), spread
