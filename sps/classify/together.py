"""Pulses that are doubtful alone, and a source together, because they agree in DM or keep to a period.

Interference repeats too. But it peaks at DM 0, or just above a notch there, so near DM 0 more is asked of a group.
"""

import math
from collections.abc import Iterator

import numpy as np

from sps.base.tables import Mask, PulseTable, Record, Rejection, Rows, Table, own_units
from sps.sift.periods import find_period
from sps.sift.periods.recover import timing_errors

# The paper has no such step. Its sizes were chosen on simulations.
_DOUBTFUL = 0.08  # a pulse that scores less is not doubted, but known to be interference
_TYPICAL_SCORE = 0.2  # the least that a group's median pulse may score
_FEWEST = 4
_ESTABLISHED = 0.5  # a source with more of its pulses accepted needs no help, and RFI at its DM should get none
_MOST_GROUPS = 3  # that are tried in a beam
_WINDOW = 1.0  # own units each way
_SURROUNDINGS = 10  # windows each way, over which the pulses of a like width show what chance would give
_LIKE_WIDTH = 3.0  # as a factor
_CHANCE = 1e-4  # at most, of the agreement in DM or of the period
_NEAR_ZERO = 4.0  # own units
_MOST_UNDISPERSED = 0.25  # of a group and its like. Half of all sparks peak at DM 0 itself.
_NO_NOTCH = 0.85  # of the S/N that is expected at DM 0
_MAINS = np.array([50.0, 60.0])  # Hz
_MAINS_DRIFT = 0.01


def find_together(pulses: PulseTable, rows: Rows, features: Table) -> Rows:
    """The rejected pulses to accept after all. `rows` of the beam's `pulses` were scored, and have these `features`."""
    scored = pulses.take(rows)
    rescued = [np.zeros(0, int)]
    for members in _doubtful_groups(scored):
        group = scored[members]
        dm, unit = float(np.median(group["dm"])), float(np.median(own_units(group)))
        if dm < _NEAR_ZERO * unit and not _is_dispersed(group, features[members], pulses):
            continue
        if not _agree_in_dm(group, scored):
            members = members[_on_period(group)]
        rescued.append(rows[members])
    return np.concatenate(rescued)


def _doubtful_groups(scored: PulseTable) -> Iterator[Rows]:
    """The few groups of pulses with one DM and a like width whose doubtful members have the most in their favour."""
    rows = np.flatnonzero(scored["score"] > _DOUBTFUL)
    if len(rows) < _FEWEST:
        return
    rows = rows[np.argsort(scored["dm"][rows], kind="stable")]
    plausible = scored.take(rows)
    dm, reach = plausible["dm"], _WINDOW * own_units(plausible) + plausible["dm_step"]
    first, stop = dm.searchsorted(dm - reach), dm.searchsorted(dm + reach, "right")
    # Only the rejected ones count here: an accepted pulse needs no help.
    favour = np.where(plausible["rejection"] == Rejection.MODEL, plausible["score"], 0).astype(float)
    for _ in range(_MOST_GROUPS):
        totals = np.append(0, favour.cumsum())
        in_window = (totals[stop] - totals[first]) * (favour > 0)
        if in_window.max(initial=0) < (_FEWEST - 1) * _TYPICAL_SCORE:
            return
        seed = in_window.argmax()
        members = np.arange(first[seed], stop[seed])
        favour[members] = 0
        members = members[_is_like(plausible[members], plausible[seed])]
        group = plausible[members]
        is_established = (group["rejection"] == Rejection.ACCEPTED).mean() > _ESTABLISHED
        if len(group) >= _FEWEST and np.median(group["score"]) > _TYPICAL_SCORE and not is_established:
            yield rows[members]


def _is_like(pulses: PulseTable, model: Record) -> Mask:
    """Which pulses have about the width of one, and light about as much of the band."""
    ratios = np.array([pulses["width"] / model["width"], own_units(pulses) / own_units(model)])
    return np.asarray((abs(np.log(ratios)) < math.log(_LIKE_WIDTH)).all(axis=0))


def _typical(group: PulseTable) -> Record:
    middle: Record = group[np.argsort(own_units(group))[len(group) // 2]]
    return middle


def _is_dispersed(group: PulseTable, features: Table, every: PulseTable) -> bool:
    """Whether a group near DM 0 differs from sparks, which peak there, and from what filters leave of them."""
    has_ridge = np.isfinite(group["lit_share"])
    if has_ridge.sum() < _FEWEST:
        return False
    is_broadband = np.median(group["lit_share"][has_ridge]) > 0.7
    has_notch = np.median(features["zero_notch"][has_ridge]) < _NO_NOTCH
    # The cuts have removed the sparks that peak at DM 0, so all the beam's pulses are counted.
    dm = float(np.median(group["dm"]))
    like = every[(every["dm"] < 2 * dm) & np.isfinite(every["lit_share"])]
    like = like[_is_like(like, _typical(group))]
    return bool(is_broadband and not has_notch and (like["dm"] < dm / 4).sum() < _MOST_UNDISPERSED * len(like))


def _agree_in_dm(group: PulseTable, scored: PulseTable) -> bool:
    """Whether the beam's other pulses, as bright and of a like width, would seldom fall so close together."""
    dm = float(np.median(group["dm"]))
    half = max(float(np.ptp(group["dm"])) / 2, float(np.median(group["dm_step"])), 1e-6)
    reach = _SURROUNDINGS * (_WINDOW * float(np.median(own_units(group))) + half)
    around = scored[(abs(scored["dm"] - dm) < reach) & (scored["snr"] >= group["snr"].min())]
    n_others = _is_like(around, _typical(group)).sum() - len(group)
    expected = (max(n_others, 0) + len(group)) * half / reach
    # Chernoff's bound on a Poisson count, for a window that could have been anywhere in the surroundings.
    count = len(group)
    log_chance = count - expected - count * math.log(count / expected) + math.log(reach / half)
    return expected < count and log_chance < math.log(_CHANCE)


def _on_period(group: PulseTable) -> Mask:
    """Which pulses keep to a period that is not that of the mains."""
    fit = find_period(group["aligned"], timing_errors(group))
    if fit is None or fit.fap > _CHANCE:
        return np.zeros(len(group), bool)
    half_cycles = 2 * _MAINS * fit.period
    is_mains = (abs(half_cycles - half_cycles.round()) < _MAINS_DRIFT * half_cycles) & (half_cycles < 12.5)
    return np.asarray(fit.inliers & ~is_mains.any())
