"""Find the period behind a few scattered pulses, and tell which other times keep to it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sps.base.tables import Floats, Mask, Rows, Table
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY
from sps.sift.periods.trials import FEWEST_GAPS, Arrivals, fit_turns, weigh_trials

MIN_PULSES = FEWEST_GAPS + 1

# Sizes, which bound the time and the memory of a search.
_SHORTEST_PERIOD = 0.02  # seconds, by default
_MOST_TURNS = 1e6  # of the shortest period, in one group
_ERROR_RANGE = (1e-9, 1e9)  # seconds

_MJDS = (40_000, 80_000)  # the years 1968 to 2077
# Tuned. Solutions within this share of each other are one period, with another count of turns across a gap. They widen
# its error, and those farther off raise its false-alarm probability.
_NEARBY = 0.02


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
    epochs : dict
        If groups were given, a predicted arrival for each that has two or more pulses on phase. The times of other
        groups are no inliers. `epoch` is that of the group that is timed best.
    """

    period: float
    error: float
    fap: float
    inliers: Mask
    epoch: float
    epoch_error: float
    jitter: float
    epochs: dict[Hashable, float] = field(default_factory=dict)

    def residuals(self, times: ArrayLike, groups: ArrayLike | None = None) -> Floats:
        """Say how long after the nearest predicted arrival each time comes.

        Parameters
        ----------
        times : array_like
            Seconds, unless they carry an astropy unit.
        groups : array_like, optional
            Each time's group. It must be given if the fit has several.

        Returns
        -------
        ndarray
            Seconds, within half a period of 0. NaN for a group that is not among `epochs`.
        """
        if groups is None and len(self.epochs) > 1:
            raise ValueError("each group of this fit has a phase of its own, so give the times' groups")
        times = _seconds(times)
        if groups is None or not self.epochs:
            elapsed = times - self.epoch
        else:
            names, labels = _labelled(groups, times.size)
            elapsed = times - np.array([self.epochs.get(name, math.nan) for name in names])[labels]
        return np.asarray(elapsed - self.period * np.rint(elapsed / self.period))

    def prediction_error(self, times: ArrayLike) -> Floats:
        """Say how far off the arrival that is predicted from `epoch` may be at each time.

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
    chance: Floats  # that a random time near each would be on phase. It is 1 where the count of turns is lost.


def find_period(
    times: ArrayLike,
    errors: ArrayLike = 0.005,
    *,
    min_period: float | None = None,
    max_period: float = 1000.0,
    groups: ArrayLike | None = None,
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
        The longest period to try. The search also stops at half the time spanned, by the longest group.
    groups : array_like, optional
        A label for each time, such as its day. Each group has a phase of its own, so the turns between groups need
        not be counted. Give barycentred times, and let no pulse be in two groups: it would count as two.

    Returns
    -------
    PeriodFit or None
        The best fit however poor it is, so check its `fap`. None if no period in the range can be fitted, or if
        there are fewer than four distinct pulses, and one more for each further group.

    Raises
    ------
    ValueError
        If a time is not finite, an error is not positive, a group is missing, or the range of periods is empty.
    """
    times, errors = _checked(times, errors)
    names, labels = _labelled(np.zeros(len(times), int) if groups is None else groups, len(times))
    max_period = float(_seconds(max_period))
    if min_period is not None:
        min_period = float(_seconds(min_period))
    if not max_period > 0 or not (min_period is None or _ERROR_RANGE[0] <= min_period < max_period):
        raise ValueError("min_period must be positive, and less than max_period")
    if len(times) < MIN_PULSES:
        return None
    typical_error = float(np.median(errors))
    shortest = min_period or max(_SHORTEST_PERIOD, 3 * typical_error)
    # However sharp one pulse is, it jitters in phase like the rest.
    errors = np.hypot(errors, typical_error) / math.sqrt(2)

    least_gap = min(3 * typical_error, shortest / 2)  # times that are closer are copies of one pulse
    stretches = _fullest_stretches(times, errors, labels, _MOST_TURNS * shortest, least_gap)
    if not stretches:
        return None
    used = np.concatenate(stretches)
    stretch = np.repeat(np.arange(len(stretches), dtype=np.int32), [len(rows) for rows in stretches])
    centres = np.array([times[rows[0]] + np.ptp(times[rows]) / 2 for rows in stretches])
    given = Arrivals(times[used] - centres[stretch], errors[used], stretch)
    pulses = given.averaged(given.gaps >= least_gap)
    longest = min(max_period, 0.5 * pulses.span)
    if len(pulses.times) - len(stretches) < FEWEST_GAPS or longest <= shortest:
        return None
    trials, phases = weigh_trials(pulses, 1 / longest, 1 / shortest)
    if not len(trials):
        return None
    ephemeris = fit_turns(trials[0], phases[0], given, max_period)
    if ephemeris is None:
        return None

    inliers = np.zeros(len(times), np.bool_)
    inliers[used] = ephemeris.inliers
    fap, spread = _fap_and_spread(trials)
    epochs = (centres[ephemeris.groups] + ephemeris.epochs).tolist()
    fitted = [names[labels[stretches[group][0]]] for group in ephemeris.groups]
    best = int(ephemeris.epoch_errors.argmin())
    return PeriodFit(
        period=ephemeris.period,
        error=math.hypot(ephemeris.error, spread * ephemeris.period),
        fap=fap,
        inliers=inliers,
        epoch=epochs[best],
        epoch_error=float(ephemeris.epoch_errors[best]),
        jitter=ephemeris.jitter,
        epochs={} if groups is None else dict(zip(fitted, epochs, strict=True)),
    )


def match_phase(fit: PeriodFit, times: ArrayLike, errors: ArrayLike = 0.005, *, sigmas: float = 3.0) -> PhaseMatch:
    """Tell which times fall where `fit` predicts a pulse, given the prediction's error and the pulses' scatter."""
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
    """Convert a user's times and errors to seconds, with an error for each time."""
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


def _labelled(groups: ArrayLike, n_times: int) -> tuple[list[Hashable], Rows]:
    """Return the distinct groups, and each time's place among them."""
    given = np.asarray(groups)
    if given.shape != (n_times,):
        raise ValueError(f"groups must be a flat list with one label for each of the {n_times} times")
    if np.ma.is_masked(groups) or (given != given).any():
        raise ValueError("a time's group is missing")
    try:
        names, labels = np.unique(given, return_inverse=True)
    except TypeError:
        raise ValueError("groups must be labels of one kind, such as whole numbers or text") from None
    return names.tolist(), labels


def _fullest_stretches(times: Floats, errors: Floats, labels: Rows, duration: float, least_gap: float) -> list[Rows]:
    """For each group, find the stretch of `duration` seconds that has most pulses. Returns their rows, in time order.

    A group is left out if it has no two times that are `least_gap` apart, since one pulse says nothing of a period.
    """
    order = np.lexsort((errors, times, labels))
    stretches: list[Rows] = []
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        ends = np.searchsorted(times[rows], times[rows] + duration, "right")
        start = np.argmax(ends - np.arange(len(ends)))
        stretch = rows[start : ends[start]]
        if (np.diff(times[stretch]) >= least_gap).any():
            stretches.append(stretch)
    return stretches


def _fap_and_spread(trials: Table) -> tuple[float, float]:
    """Give the false-alarm probability of the best trial, and the fractional spread of the solutions next to it."""
    weights = np.exp(trials["log_evidence"] - trials["log_evidence"][0])
    ratio = trials["frequency"] / trials["frequency"][0]
    nearby = np.abs(ratio - 1) < _NEARBY
    spread = math.sqrt(np.average((ratio[nearby] - 1) ** 2, weights=weights[nearby]))
    # On random times a Bayes factor averages 1, so it reaches B with a chance below 1 / B (Markov's inequality).
    log_bayes_factor = trials["log_evidence"][0] + math.log(weights[nearby].sum())
    chance = math.exp(-max(log_bayes_factor, 0))
    # Times that are surely periodic may still fit a rival period, which is no harmonic of the best one.
    harmonic = np.maximum(ratio, 1 / ratio)
    rivals = np.abs(harmonic / np.rint(harmonic) - 1) >= _NEARBY
    return max(chance, float(weights[rivals].sum() / weights.sum())), spread
