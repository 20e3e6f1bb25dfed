"""How often a source repeats, over the time that was really searched."""

import math

import numpy as np

from sps.base.beam import Beam, duration_of
from sps.base.tables import Floats, Rows, Table

CONFIDENCE = 0.95
_SECONDS_PER_HOUR = 3600


def searched_time(beam: Beam, masked: Table, time_range: tuple[float, float] | None) -> float:
    """Give the seconds in which a beam could have shown a pulse, or NaN if its files do not tell.

    `masked` has the beam's MASKED rows, if sps searched its raw data. Padding does not count, and nor does any time
    in which the whole band was masked or missing.
    """
    inf = beam.inf
    if len(masked):
        starts, stops, shares = masked["start"], masked["stop"], 1 - masked["share"].min(axis=1).astype(float)
    elif inf.on_bins and inf.sample_time:
        firsts, lasts = np.array([pair for pair in inf.on_bins if pair[1] > pair[0]], float).reshape(-1, 2).T
        starts, stops, shares = firsts * inf.sample_time, (lasts + 1) * inf.sample_time, np.ones(1)
    else:
        starts, stops, shares = np.zeros(1), np.array([duration_of(inf)]), np.ones(1)
    low, high = time_range or (-math.inf, math.inf)
    return float((shares * (np.clip(stops, low, high) - np.clip(starts, low, high))).sum()) or math.nan


def rate_columns(n_pulses: Rows, seconds: Floats) -> dict[str, Floats]:
    """Make the candidates' columns of the time searched and of the pulses an hour. One pulse gives no rate."""
    rates = np.full((len(n_pulses), 3), np.nan)
    for row in np.flatnonzero((n_pulses > 1) & (seconds > 0)):
        count = int(n_pulses[row])
        means = count, _mean_at(count - 1, (1 + CONFIDENCE) / 2), _mean_at(count, (1 - CONFIDENCE) / 2)
        rates[row] = [float(f"{mean / seconds[row] * _SECONDS_PER_HOUR:.4g}") for mean in means]
    return {"exposure": seconds.round(3), "rate": rates[:, 0], "rate_low": rates[:, 1], "rate_high": rates[:, 2]}


def _mean_at(count: int, chance: float) -> float:
    """Find the mean of the Poisson distribution that gives `count` or fewer with this chance.

    That is a quantile of the gamma distribution, which is integrated here so that a search need not load SciPy.
    """
    reach = 8 * math.sqrt(count + 1)
    edges = np.linspace(max(count - reach, 0), count + reach + 8, 2001)
    means = (edges[1:] + edges[:-1]) / 2
    below = np.append(0, np.cumsum(np.exp(count * np.log(means) - means - math.lgamma(count + 1))))
    return float(np.interp(1 - chance, below / below[-1], edges))
