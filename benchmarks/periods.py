"""Measure find_period: recovery beside the method of PRESTO's rrat_period, false alarms, error bars and speed.

python benchmarks/periods.py [--trials N] [--only TEXT]
"""

import argparse
import time
from typing import NamedTuple

import numpy as np

from sps.sift.periods import find_period

HOUR = 3600.0
DAY = 24 * HOUR
JITTER = 0.005
SIGNIFICANT = 0.01


class Grouped(NamedTuple):
    times: np.ndarray
    groups: np.ndarray


def fitted(given):
    if isinstance(given, Grouped):
        return find_period(given.times, JITTER, groups=given.groups)
    return find_period(given, JITTER)


def longest_group(given):
    if isinstance(given, Grouped):
        return max((given.times[given.groups == group] for group in set(given.groups)), key=np.ptp)
    return given


def rrat_period(times):
    """The peer: of the first gap divided by 1 to 20, the period that leaves the pulses nearest to whole turns."""
    elapsed = np.sort(times) - np.min(times)
    periods = elapsed[1] / np.arange(1, 21)
    turns = np.rint(elapsed / periods[:, None])
    scatter = np.std(elapsed / periods[:, None] - turns, axis=1)
    best = turns[np.argmin(scatter)]
    return np.polyfit(best, elapsed, 1)[0]


def source(rng, pulses=10, background=0, span=HOUR, periods=(0.4, 6.0), jitter=JITTER):
    period = rng.uniform(*periods)
    turns = rng.choice(int(span / period), pulses, replace=False) + rng.random()
    return np.r_[turns * period + rng.normal(0, jitter, pulses), rng.uniform(0, span, background)], period


def two_components(rng):
    times, period = source(rng, 20, span=600, periods=(1, 6), jitter=0.002)
    late = times + 0.04 * period
    return np.r_[times[:14], late[8:]], period


def on_for_a_while(rng):
    period = rng.uniform(0.4, 6)
    turns = np.unique(rng.integers(0, HOUR / period, (3, 1)) + rng.integers(0, 12, (3, 6)))
    return turns * period + rng.normal(0, JITTER, len(turns)), period


def interpulse(rng):
    times, period = source(rng, 100, span=900)
    return times + (np.arange(100) < 20) * period / 2, period


def bursts(rng):
    length = 10 ** rng.uniform(-1.5, 1.5)
    return np.concatenate([start + length * rng.random(rng.integers(1, 12)) for start in rng.uniform(0, 600, 6)])


def components(rng):
    offsets = np.cumsum(rng.uniform(0.02, 0.2, rng.integers(2, 5)))
    times = (rng.uniform(0, 600, (8, 1)) + offsets).ravel()
    return (times + rng.normal(0, 0.002, len(times)))[rng.random(len(times)) < 0.85]


def days(rng, n_days=6, pulses=3, background=0, span=HOUR, **options):
    """Each day has a phase of its own. The background pulses are shared out among the days."""
    period = rng.uniform(0.4, 6)
    times = [source(rng, pulses, 0, span, (period, period), **options)[0] for _ in range(n_days)]
    day = np.r_[np.repeat(np.arange(n_days), pulses), rng.integers(n_days, size=background)]
    return Grouped(np.r_[*times, rng.uniform(0, span, background)] + DAY * day, day), period


def daily(rng, n_days, make):
    times = [make(rng) + DAY * day for day in range(n_days)]
    return Grouped(np.concatenate(times), np.repeat(np.arange(n_days), [len(own) for own in times]))


def daily_components(rng):
    offsets = np.cumsum(rng.uniform(0.03, 0.3, 3))
    return daily(rng, 10, lambda rng: rng.uniform(0, HOUR) + offsets + rng.normal(0, 0.002, 3))


SOURCES = {
    "10 pulses in an hour": source,
    "... and 2 background pulses": lambda rng: source(rng, background=2),
    "... errors stated 4 times too small": lambda rng: source(rng, background=2, jitter=4 * JITTER),
    "... errors stated 4 times too large": lambda rng: source(rng, background=2, jitter=JITTER / 4),
    "10 pulses and 10 background pulses in an hour": lambda rng: source(rng, background=10),
    "10 pulses in a minute": lambda rng: source(rng, span=60),
    "6 pulses in 5 minutes": lambda rng: source(rng, 6, span=300),
    "30 pulses in 10 minutes, 30-100 ms": lambda rng: source(rng, 30, 3, 600, (0.03, 0.1), 0.002),
    "10 pulses in an hour, 10-200 s": lambda rng: source(rng, background=2, periods=(10, 200)),
    "3 short spells of pulses": on_for_a_while,
    "two components": two_components,
    "an interpulse": interpulse,
    "5,000 pulses and 500 background pulses": lambda rng: source(rng, 5000, 500, periods=(0.1, 0.7)),
    "100,000 pulses in 5 hours": lambda rng: source(rng, 100_000, span=5 * HOUR, periods=(0.05, 0.15), jitter=0.002),
    "6 days of 3 pulses in an hour": days,
    "... and 3 background pulses in those days": lambda rng: days(rng, background=3),
    "... 20 ms of jitter on those days": lambda rng: days(rng, jitter=4 * JITTER),
    "3 days of 3 pulses in 10 minutes": lambda rng: days(rng, 3, span=600),
    "12 days of 2 pulses in an hour": lambda rng: days(rng, 12, 2),
}
NO_PERIOD = {
    "5 random times": lambda rng: rng.uniform(0, 300, 5),
    "12 random times in an hour": lambda rng: rng.uniform(0, HOUR, 12),
    "300 random times": lambda rng: rng.uniform(0, 300, 300),
    "bursts": bursts,
    "2-4 components at fixed spacings": components,
    "each seen in 5 beams": lambda rng: (rng.uniform(0, 600, 8) + rng.normal(0, 0.015, (5, 8))).ravel(),
    "a storm with 30 ms of dead time": lambda rng: np.cumsum(0.03 + rng.exponential(10 ** rng.uniform(-1.5, 0), 200)),
    "6 days of 3 random times in an hour": lambda rng: daily(rng, 6, lambda rng: rng.uniform(0, HOUR, 3)),
    "30 days of 2 random times in a minute": lambda rng: daily(rng, 30, lambda rng: rng.uniform(0, 60, 2)),
    "10 days of a burst of 3 components": daily_components,
    "10 days of bursts with lognormal waits": lambda rng: daily(rng, 10, lambda rng: rng.lognormal(0, 2, 4).cumsum()),
}


def is_right(found, period, times):
    """Within 0.1%, and a tenth of a turn over the whole observation."""
    return abs(found / period - 1) < min(1e-3, 0.1 * period / np.ptp(times))


def measure_recovery(make, trials):
    rng, rows = np.random.default_rng(1), []
    for _ in range(trials):
        given, period = make(rng)
        times = longest_group(given)
        start = time.process_time()
        fit = fitted(given)
        seconds = time.process_time() - start
        right = fit is not None and is_right(fit.period, period, times)
        shown = fit is not None and fit.fap < SIGNIFICANT
        sigmas = abs(fit.period - period) / fit.error if shown else np.nan
        wrong = shown and not right and sigmas > 3
        rows.append((right, right and shown, wrong, is_right(rrat_period(times), period, times), sigmas, seconds))
    *rates, sigmas, seconds = np.array(rows).T
    sigmas = sigmas[~np.isnan(sigmas)]
    shares = [*np.mean(rates, axis=1), *(np.sum(sigmas < limit) / max(len(sigmas), 1) for limit in (1, 2))]
    return [f"{share:.1%}" for share in shares] + [f"{1e3 * np.median(seconds):.0f}", f"{1e3 * seconds.max():.0f}"]


def measure_false_alarms(make, trials):
    rng = np.random.default_rng(2)
    faps = np.array([fit.fap if (fit := fitted(make(rng))) else 1.0 for _ in range(trials)])
    return [f"{np.mean(faps < limit):.1%}" for limit in (0.5, 0.1, SIGNIFICANT, 0.001)]


def show(name, cells):
    print(f"{name:38}", *(f"{cell:>9}" for cell in cells), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--only", default="", metavar="TEXT", help="the cases whose names hold this")
    arguments = parser.parse_args()
    trials, only = arguments.trials, arguments.only
    show("Source", ["right", "and sure", "sure,wrong", "peer", "1 sigma", "2 sigma", "median ms", "most ms"])
    for name, make in SOURCES.items():
        thousands = len(make(np.random.default_rng(0))[0]) > 1000
        if only in name:
            show(name, measure_recovery(make, max(trials // 50, 1) if thousands else trials))
    show("\nNo period; fap below", [0.5, 0.1, SIGNIFICANT, 0.001])
    for name, make in NO_PERIOD.items():
        if only in name:
            show(name, measure_false_alarms(make, 2 * trials))


if __name__ == "__main__":
    main()
