"""Pulses that are only parts of a brighter one.

Grouping leaves apart what might be two signals. Once both look like pulses, a shared ridge or bow tie makes them one.
"""

import numpy as np

from sps.base.tables import DmFlag, Mask, PulseTable, Record, Rejection, Rows
from sps.group.friends import find_wings
from sps.group.pulse_table import peaks_of

# These sizes were chosen on simulations.
_SLACK = 1.5  # widths
_MARGIN = 3.0  # a wing of a pulse with an uneven spectrum is up to so many times brighter than that of an even one
_NOISE = 2.0  # S/N that noise may add to a wing
_NARROW = 0.5  # the share of the sweep under which a pulse's wings are too bright for that margin
_HOLLOW = 8  # errors of a horn's DM, that two horns can be apart
_OTHER_HORN = 1.5  # and at least; what is nearer is a piece of the same horn
_FARTHEST = 1000  # widths, in time


def find_duplicates(pulses: PulseTable, sweep: float) -> Mask:
    """Which of a beam's accepted pulses are a wing, or the other horn, of a brighter one."""
    order = np.argsort(pulses["aligned"], kind="stable")
    pulses = pulses.take(order)
    parent, wing_snr = find_wings(peaks_of(pulses), sweep, _SLACK)
    is_part = (parent >= 0) & (pulses["snr"] <= _MARGIN * wing_snr + _NOISE)

    times = pulses["aligned"].copy()
    is_horn = pulses["dm_flag"] == DmFlag.HORN
    for row in np.flatnonzero((pulses["lit_share"] < _NARROW) | is_horn):
        pulse = pulses[row]
        reach = _FARTHEST * pulse["width"]
        near = slice(*times.searchsorted([times[row] - reach, times[row] + reach]))
        fainter = pulses["snr"][near] < pulse["snr"]
        if is_horn[row]:
            is_part[near] |= fainter & is_horn[near] & _shares_hollow(pulse, pulses[near], sweep)
        else:
            is_part[near] |= fainter & _on_ridge(pulse, pulses[near], sweep)

    duplicate = np.empty(len(pulses), bool)
    duplicate[order] = is_part
    return duplicate


def join_horns(pulses: PulseTable, rows: Rows, sweep: float) -> None:
    """Where an accepted horn among `rows` has a duplicate far across the hollow, put its DM half way between them."""
    horns = rows[pulses["dm_flag"][rows] == DmFlag.HORN]
    duplicates = pulses.take(horns[pulses["rejection"][horns] == Rejection.DUPLICATE])
    for row in horns[pulses["rejection"][horns] == Rejection.ACCEPTED]:
        horn = pulses[row]
        is_far = abs(duplicates["dm"] - horn["dm"]) > _OTHER_HORN * horn["dm_bias"]
        across = duplicates[is_far & _shares_hollow(horn, duplicates, sweep)]
        if len(across):
            pulses["dm_offset"][row] = (across["dm"][across["snr"].argmax()] - horn["dm"]) / 2


def _on_ridge(pulse: Record, others: PulseTable, sweep: float) -> Mask:
    """Which of the others lie where this pulse would be seen at their DMs, and are no brighter than it could be."""
    smear = sweep * (others["dm"] - pulse["dm"])
    lag = others["aligned"] - pulse["aligned"]
    slack = _SLACK * (pulse["width"] + others["width"])
    own_smear = abs(smear) * pulse["lit_share"]
    in_time = abs(lag - pulse["lit_slope"] * smear) <= own_smear + slack
    wing_snr = pulse["snr"] * np.sqrt(pulse["width"] * others["width"]) / np.hypot(own_smear, pulse["width"])
    return np.asarray(in_time & (others["snr"] <= _MARGIN * wing_snr + _NOISE))


def _shares_hollow(horn: Record, others: PulseTable, sweep: float) -> Mask:
    """Which of the others could lie in one bow tie with a horn. Its centre is somewhere within the horn's errors."""
    distance = abs(others["dm"] - horn["dm"])
    lag = abs(others["aligned"] - horn["aligned"])
    return np.asarray((distance <= _HOLLOW * horn["dm_bias"]) & (lag <= sweep * (distance / 2 + horn["dm_bias"])))
