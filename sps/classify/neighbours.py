"""A prior for each pulse from its neighbours in DM: the beam's other pulses at that DM, at any time.

A faint pulse and a ripple on faint interference can look alike. But a source repeats at one DM and width, and
interference falls anywhere. So a pulse's odds are multiplied by the ratio of sources to interference among its
neighbours. The peaks that are close to it in time as well are another matter: they are among its shape features.
"""

import numpy as np

from sps.base.tables import Array, Floats, Mask, PulseTable, joined, lit_band_units
from sps.classify.model import probability
from sps.physics import is_near_dm_zero

# The paper has no such step, and all these numbers are tuned. Each trades faint pulses of a source against faint
# interference. `benchmarks/rules.py` measures the prior as a whole.
_WINDOW = 1.5  # Pulses within so many lit-band units of DM are neighbours.
_SURROUNDINGS = 8  # Interference is also averaged over so many windows, since one window holds little of it.
_LIKENESS = np.array([1, 0.7, 0.25, 0.08])  # A neighbour counts for this if its width is 0, 1, 2 or more octaves off.
_LONE_PULSES = 20  # Lone bursts are as likely as this much interference, so a quiet beam changes no odds.
_LEAST_INTERFERENCE = 0.05  # Every window is taken to hold this much, which keeps the ratio finite.
_N_ROUNDS = 2  # In the second round, the neighbours count with the odds that the first gave them.

# These limit the change in a pulse's log-odds.
_MAX_BONUS = 3.5
_MAX_PENALTY = 4.0
_NO_PENALTY_FROM = 1.4  # The penalty has faded to nothing at so many times the trusted S/N.
_NARROW_BAND = 0.2  # A pulse that lights less than this share of the sweep looks like a transmitter.

# Sparks are undispersed impulses. Noise moves the peak of a few of them to a DM at which they pass for pulses.
_SPARK_UNITS = 3.0  # They land within so many lit-band units of DM 0.
_SPARK_LOG_ODDS = -12.0  # Those that were cut for their low DM count as certain interference.
_SPARKS_TO_HALVE = 3  # So many sparks of its DM and width halve the odds of a lone pulse.
_PASSING_SPARKS = 0.15  # This share of a crowd of sparks looks real, and so is no sign of a source.


def with_neighbours(
    log_odds: Floats, pulses: PulseTable, trusted_snr: float, sparks: PulseTable | None = None
) -> Floats:
    """Move the log-odds of each pulse by what its neighbours in DM say.

    In 800 hard simulated beams this cuts the false candidates from 198 to 139, and costs 5 of 517 sources that would be
    found without it (`benchmarks/rules.py`).

    Parameters
    ----------
    log_odds : ndarray
        The model's answer for each of `pulses`.
    pulses : structured array
        The beam's pulses that passed the cuts.
    trusted_snr : float
        The S/N from which one pulse can be a candidate by itself.
    sparks : structured array, optional
        The beam's pulses that were cut for their low DM.

    Returns
    -------
    ndarray
        The new log-odds of `pulses`.
    """
    n_scored = len(pulses)
    if sparks is not None:
        pulses = joined([pulses, sparks], pulses.dtype)
        log_odds = np.append(log_odds, np.full(len(sparks), _SPARK_LOG_ODDS))
    order = np.argsort(pulses["dm"], kind="stable")
    shifts = np.empty(len(pulses))
    shifts[order] = _shifts(log_odds[order], pulses.take(order), trusted_snr)
    return (log_odds + shifts)[:n_scored]


def _shifts(log_odds: Floats, pulses: PulseTable, trusted_snr: float) -> Floats:
    """The change in the log-odds of each pulse. The pulses are in order of DM."""
    dm, unit = pulses["dm"].copy(), lit_band_units(pulses)
    reach = _WINDOW * unit + pulses["dm_step"]
    window = dm.searchsorted([dm - reach, dm + reach])
    surroundings = dm.searchsorted([dm - _SURROUNDINGS * reach, dm + _SURROUNDINGS * reach])
    octaves, octave_of = np.unique(np.round(np.log2(pulses["width"])).astype(int), return_inverse=True)
    likeness = _LIKENESS.take(abs(octaves[:, None] - octaves), mode="clip").take(octave_of, axis=1)

    def sum_of_others(weights: Floats, bounds: Array) -> Floats:
        """Add up the weights of the other pulses between each pulse's two bounds, each by its likeness in width."""
        totals = np.zeros((len(octaves), len(weights) + 1))
        np.cumsum(likeness * weights, axis=1, out=totals[:, 1:])
        before, through = totals.take(octave_of * totals.shape[1] + bounds)
        return np.asarray(np.maximum(through - before - weights, 0))

    may_be_spark = is_near_dm_zero(dm, unit, _SPARK_UNITS)
    max_penalty = _max_penalty(pulses, trusted_snr, may_be_spark)
    shifts = np.zeros(len(pulses))
    for _ in range(_N_ROUNDS):
        is_source = probability(log_odds + shifts)
        is_rfi = 1 - is_source
        rfi = (sum_of_others(is_rfi, window) + sum_of_others(is_rfi, surroundings) / _SURROUNDINGS) / 2
        sparks = may_be_spark * rfi
        sources = np.maximum(sum_of_others(is_source, window) - _PASSING_SPARKS * sparks, 0)
        odds_if_alone = _LONE_PULSES / (_LONE_PULSES + is_rfi.sum()) / (1 + sparks / _SPARKS_TO_HALVE)
        odds = odds_if_alone + sources / (rfi + _LEAST_INTERFERENCE)
        shifts = np.clip(np.log(odds), -max_penalty, _MAX_BONUS)
    return shifts


def _max_penalty(pulses: PulseTable, trusted_snr: float, may_be_spark: Mask) -> Floats:
    """The most by which interference at its DM may lower each pulse's log-odds."""
    # Interference at the same DM must not veto a bright burst. So the largest penalty is halved at `trusted_snr`, and
    # fades to zero soon above it.
    brightness = pulses["snr"].astype(float) / max(trusted_snr, 1e-6)
    penalty = np.interp(brightness, [1, _NO_PENALTY_FROM], [_MAX_PENALTY / 2, 0])
    # Transmitters and sparks can be as bright as any burst, so brightness excuses less in a pulse that is like them.
    penalty[pulses["lit_share"] < _NARROW_BAND] = _MAX_PENALTY / 2
    penalty[(brightness <= 1) | may_be_spark] = _MAX_PENALTY
    return np.asarray(penalty)
