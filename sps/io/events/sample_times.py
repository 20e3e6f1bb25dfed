"""Each trial's sample time, which five-column files tell only as Time / Sample."""

import numpy as np

from sps.base.events import run_starts
from sps.base.tables import PLAN, Floats, Table, table_of

_TIME_ROUNDING = 5.01e-7  # PRESTO prints six decimals
_SAME = 1e-3  # sample times this close, as a fraction, are one
_MAX_PLATEAUS = 64


def sample_times(runs: Table, fallback: float | None) -> Floats:
    """Find the sample time of each RUN row, in seconds; NaN if nothing tells it."""
    stated = runs["sample_time"]
    if stated.all():
        return stated
    dms, trial = np.unique(runs["dm"], return_inverse=True)
    telling = (runs["sample"] > 0) & (runs["time"] > 1e-12 * runs["sample"]) & (runs["time"] < 1e3 * runs["sample"])
    sample = np.where(telling, runs["sample"], 0)
    latest = np.zeros(len(dms))
    np.maximum.at(latest, trial, sample)
    is_latest = telling & (sample == latest[trial])
    time = np.zeros(len(dms))
    np.maximum.at(time, trial[is_latest], runs["time"][is_latest])

    per_trial = _snapped(time, latest)
    per_trial[trial[stated > 0]] = stated[stated > 0]
    known = np.flatnonzero(np.isfinite(per_trial))
    if len(known) == 0:
        return np.full(len(runs), fallback or np.nan)
    nearest = np.rint(np.interp(dms, dms[known], np.arange(len(known)))).astype(int)
    result: Floats = per_trial[known[nearest]][trial]

    # Where two calls of the dedisperser share a trial, it comes with two sample times.
    ratio = np.divide(runs["time"], sample * result, out=np.ones(len(runs)), where=sample >= 1000)
    factor = np.where(ratio >= 1, np.rint(ratio), 1 / np.rint(1 / np.minimum(ratio, 1)))
    result = np.where(abs(ratio / factor - 1) < _SAME, result * factor, result)
    return np.where(stated > 0, stated, result)


def plan_of(runs: Table, times: Floats, named: Floats) -> Table:
    """Make PLAN rows for the trials with events, and for those that only file names tell of."""
    order = np.argsort(runs["dm"], kind="stable")
    in_order = runs["dm"].take(order)
    starts = run_starts(in_order)
    seen, finest = in_order.take(starts), np.fmin.reduceat(times.take(order), starts)
    if not len(named):
        return table_of(PLAN, len(seen), dm=seen, sample_time=finest)
    dms = np.union1d(seen, named)
    plan = table_of(PLAN, len(dms), dm=dms)
    plan["sample_time"][np.searchsorted(dms, seen)] = finest
    return plan


def roundest(low: float, high: float) -> float:
    """Pick the number with the fewest digits between two others, since sample times are round numbers."""
    middle = (low + high) / 2
    for digits in range(1, 16):
        value = float(f"{middle:.{digits}g}")
        if low <= value <= high:
            return value
    return middle


def six_digit_error(times: Floats) -> Floats:
    """The most by which a positive time that C++ printed can be off: half its sixth digit, and single precision."""
    return np.asarray(0.5 * 10 ** (np.floor(np.log10(times)) - 5) + 2e-7 * times)


def _snapped(time: Floats, sample: Floats) -> Floats:
    """Divide Time by Sample, and give trials that agree the value of the latest, which is the most exact."""
    result: Floats = np.divide(time, sample, out=np.full(len(time), np.nan), where=sample > 0)
    left = np.flatnonzero(sample > 0)
    for _ in range(_MAX_PLATEAUS):
        if len(left) == 0:
            break
        best = left[np.argmax(sample[left])]
        error = min(_TIME_ROUNDING / sample[best], result[best] / 2)
        value = roundest(result[best] - error, result[best] + error)
        agree = abs(time[left] - value * sample[left]) <= 2 * _TIME_ROUNDING + _SAME * time[left]
        result[left[agree]] = value
        left = left[~agree]
    return result
