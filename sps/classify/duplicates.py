"""Accepted pulses that are only parts of a brighter one.

Grouping joins the wings of a broadband pulse to it, but it knows nothing of ridges. So it leaves apart the far ripples
of a narrow-band burst, whose S/N hardly falls with DM, and the two horns of a hollowed one.
"""

import numpy as np

from sps.base.tables import DmFlag, Mask, PulseTable, Record
from sps.physics import bow_tie_reach

# These are tuned. Each trades a burst that is listed twice against a faint one that is lost beside a bright one.
_NARROW_BAND = 0.5  # The ridge of a pulse that lights less than this share of the sweep outshines a broadband wing.
_SLACK = 1.5  # A ridge is widened by so many times the sum of the two widths.
_MARGIN = 3.0  # A ripple may be so many times brighter than expected, since a spectrum is uneven.
_NOISE = 2.0  # Noise may add so much S/N to a ripple.
_HORNS_APART = 8  # The two horns of a burst lie within so many errors of each other in DM.

_FARTHEST = 1000  # This is a size. Pulses that are more widths apart in time are not compared.


def find_duplicates(pulses: PulseTable, sweep: float) -> Mask:
    """Say which of a beam's accepted pulses lie on the ridge, or are the other horn, of a brighter one.

    Parameters
    ----------
    pulses : structured array
        PULSE rows, in any order.
    sweep : float
        Seconds across the band, per pc cm^-3.
    """
    order = np.argsort(pulses["aligned"], kind="stable")
    pulses = pulses.take(order)
    times = pulses["aligned"].copy()
    is_horn = pulses["dm_flag"] == DmFlag.HORN
    is_duplicate = np.zeros(len(pulses), bool)
    for row in np.flatnonzero((pulses["lit_share"] < _NARROW_BAND) | is_horn):
        pulse = pulses[row]
        reach = _FARTHEST * pulse["width"]
        near = slice(*times.searchsorted([times[row] - reach, times[row] + reach]))
        belongs_to = _is_other_horn if is_horn[row] else _is_on_ridge
        is_fainter = pulses["snr"][near] < pulse["snr"]
        is_duplicate[order[near]] |= is_fainter & belongs_to(pulse, pulses[near], sweep)
    return is_duplicate


def _is_on_ridge(pulse: Record, others: PulseTable, sweep: float) -> Mask:
    """Which of the others lie where a narrow-band pulse would be seen at their DMs, and are no brighter than it.

    Without this rule, 12 of the 917 bursts that are kept of 100 simulated repeaters are listed twice, and one repeater
    gets a second candidate at a wrong DM (`benchmarks/rules.py`).
    """
    error_sweep = sweep * (others["dm"] - pulse["dm"])
    smear = abs(error_sweep) * pulse["lit_share"]
    lag_from_ridge = others["aligned"] - pulse["aligned"] - pulse["lit_slope"] * error_sweep
    is_in_time = abs(lag_from_ridge) <= smear + _SLACK * (pulse["width"] + others["width"])
    # Smearing keeps the fluence, which says how bright the pulse would be in each of the others' boxcars.
    expected_snr = pulse["snr"] * np.sqrt(pulse["width"] * others["width"]) / np.hypot(smear, pulse["width"])
    return np.asarray(is_in_time & (others["snr"] <= _MARGIN * expected_snr + _NOISE))


def _is_other_horn(horn: Record, others: PulseTable, sweep: float) -> Mask:
    """Which of the others are horns that could lie in one bow tie with this one, whose DM is only roughly known.

    Without this rule, 11 more of 177 simulated hollowed bursts are listed twice, and two more get a second candidate.
    """
    distance = abs(others["dm"] - horn["dm"])
    is_near = distance <= _HORNS_APART * horn["dm_bias"]
    is_in_time = abs(others["aligned"] - horn["aligned"]) <= bow_tie_reach(distance, sweep, sweep * horn["dm_bias"])
    return np.asarray((others["dm_flag"] == DmFlag.HORN) & is_near & is_in_time)
