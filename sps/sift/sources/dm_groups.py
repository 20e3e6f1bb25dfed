"""Gather one beam's pulses by DM. Each group that is unlikely to be chance becomes a candidate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sps.base.settings import Settings
from sps.base.tables import Array, DmFlag, Floats, Mask, PulseTable, Rows, lit_band_units
from sps.sift.sources.chance import chance_scores, least_score

REPEATER = 3  # pulses, from which a source is said to repeat

# The paper has one reach in DM for all pulses. Under `auto` these scale it to each pulse's natural unit. They are
# tuned: a longer reach splits fewer sources in two, but joins more that are distinct. A *seed* is the bright pulse that
# starts a group.
_PULSE_UNITS = 1.5  # how far from its source's DM a pulse may peak
_SEED_UNITS = 0.5  # how far the seed may, since it is brighter
_SEED_CAP = 4.0  # a seed's unit counts up to this many of the pulse's, so that a wide seed cannot swallow sharp pulses
_FAR_WIDER, _FAR_WIDER_UNITS = 8.0, 0.5  # a pulse so many times wider than the seed must lie within so many units
_SIGMAS = 3.0  # within which two groups' DMs agree
_FITTED_SIGMAS = 4.0  # within which a fitted pulse has a source's DM: a pulsar has thousands, and must lose none

# A pulse's errors in DM, in natural units. They are tuned so that `dm_error` covers the true DM without being inflated.
_WANDER = 0.9  # the random error, times the root of the S/N, where the DM comes from the pulse's ridge
_WANDER_OF_PEAK = 1.5  # the same where it is that of the brightest event: a boxcar's S/N is flat-topped in DM
_BIAS = 0.15  # scattering and the profile's shape shift every pulse alike, so no average undoes this
_MAY_DRIFT_BELOW = 0.7  # a pulse that lights less than this share of the sweep may be a repeater's drifting burst

_ROUNDING = 1e-6  # pc cm^-3

_Columns: TypeAlias = Mapping[str, Array]  # what `_dm_columns` says of each pulse


@dataclass(slots=True)
class DmGroup:
    """Pulses of one beam that share a DM."""

    rows: Rows  # brightest first
    dm: float
    dm_error: float
    reach: float  # half its span in DM
    snr: float  # summed over its pulses
    peak_snr: float
    score: float
    significant: bool  # whether it is enough to be a candidate
    flag: DmFlag = DmFlag.NONE  # why `dm` may be far off
    repeat_score: float = math.inf  # the score of its having enough pulses for a period
    in_dense_background: bool = False  # whether unrelated pulses fill every DM of its beam with groups


def group_by_dm(pulses: PulseTable, trial_dms: Floats, settings: Settings, is_dense: bool = False) -> list[DmGroup]:
    """Put each of a beam's accepted pulses in one DM group, score the groups, and mark the significant ones.

    Parameters
    ----------
    pulses : structured array
        The accepted pulses.
    trial_dms : ndarray
        The beam's trial DMs in pc cm^-3, ascending.
    settings : Settings
        As for `find_candidates`.
    is_dense : bool
        Whether these are only some of the pulses of a beam whose background is known to fill every DM.

    Returns
    -------
    list of DmGroup
    """
    if not len(pulses):
        return []
    columns = _dm_columns(pulses, settings)
    by_errors = settings.candidate_dm is None and np.isfinite(pulses["dm_error"]).any()
    groups = _describe(columns, *(_gather_by_errors(columns) if by_errors else _gather(columns, settings)), settings)
    if settings.candidate_dm is None and not by_errors and np.isfinite(pulses["dm_bias"]).any():
        groups = _join_within_errors(groups, columns, settings)
    significant = [group for group in groups if group.significant]
    if settings.auto and significant:
        _weigh_against_chance(significant, pulses, trial_dms, settings, is_dense)
    return groups


def _dm_columns(pulses: PulseTable, settings: Settings) -> _Columns:
    """Work out each pulse's DM, natural unit and errors. `wander` averages away over many pulses; `bias` does not."""
    has_ridge = np.isfinite(pulses["dm_bias"]) & settings.auto
    unit = np.where(has_ridge, lit_band_units(pulses), pulses["dm_unit"]).astype(float)
    wander = np.where(has_ridge, _WANDER, _WANDER_OF_PEAK) * unit / np.sqrt(pulses["snr"])
    grid_error = pulses["dm_step"] / math.sqrt(12)
    wander = np.maximum(np.hypot(wander, grid_error), _ROUNDING)
    is_fitted = np.isfinite(pulses["dm_error"])
    wander = np.where(is_fitted, pulses["dm_error"], wander)
    bias = np.where(has_ridge, pulses["dm_bias"], _BIAS * unit)
    return {
        "dm": pulses["dm"] + np.where(has_ridge, pulses["dm_offset"], 0),
        "snr": pulses["snr"].astype(float),
        "dm_unit": unit,
        "dm_step": pulses["dm_step"].astype(float),
        "wander": wander,
        "bias": bias,
        "weight": 1 / (wander**2 + bias**2),
        "flag": pulses["dm_flag"] * has_ridge,
        "may_drift": has_ridge
        & ~is_fitted
        & (pulses["lit_share"] < _MAY_DRIFT_BELOW)
        & (pulses["dm_flag"] == DmFlag.NONE),
    }


def _gather(pulses: _Columns, settings: Settings) -> tuple[Rows, Rows]:
    """Let the brightest free pulse take all the free ones near its DM, and so on until none is left.

    Returns the rows, group by group and brightest first in each, and their groups' numbers.
    """
    order = np.argsort(pulses["dm"], kind="stable")
    dm, unit, step, weight = (pulses[name][order] for name in ("dm", "dm_unit", "dm_step", "weight"))
    longest_reach = settings.candidate_dm or (_PULSE_UNITS + _SEED_UNITS) * unit.max() + step.max()
    group = np.full(len(dm), -1)

    def free_near(centre: float, seed: int) -> Rows:
        first, stop = dm.searchsorted([centre - longest_reach - _ROUNDING, centre + longest_reach + _ROUNDING])
        rows = first + np.flatnonzero(group[first:stop] < 0)
        reach = settings.candidate_dm or _reach(unit[rows], unit[seed]) + step[rows]
        return np.asarray(rows[abs(dm[rows] - centre) <= reach + _ROUNDING])

    # Most pulses of a quiet beam have no other within reach, and need no search.
    is_far = np.diff(dm, prepend=-np.inf, append=np.inf) > longest_reach + _ROUNDING
    is_alone = is_far[:-1] & is_far[1:]
    seeds = np.argsort(-pulses["snr"][order], kind="stable")
    n_groups = 0
    for seed in seeds.tolist():
        if group[seed] >= 0:
            continue
        rows = [seed] if is_alone[seed] else free_near(dm[seed], seed)
        group[rows] = group[seed] = n_groups
        if len(rows) > 1 and not settings.candidate_dm:
            # The mean DM of several pulses is better than the seed's, so the group looks once more from there.
            mean_dm = weight[rows] @ dm[rows] / weight[rows].sum()
            group[free_near(mean_dm, seed)] = n_groups
        n_groups += 1
    by_group = seeds[np.argsort(group[seeds], kind="stable")]
    return order[by_group], group[by_group]


def _gather_by_errors(pulses: _Columns) -> tuple[Rows, Rows]:
    """As `_gather`, for fitted pulses. The surest free pulse takes those whose errors allow its DM, and so on.

    A pulse that is far vaguer agrees with almost any DM. So it may add to a source that repeats, but cannot make one.
    """
    dm, unit, weight = pulses["dm"], pulses["dm_unit"], pulses["weight"]
    group = np.full(len(dm), -1)
    n_groups = 0
    for seed in np.argsort(-weight * pulses["snr"] ** 2, kind="stable").tolist():
        if group[seed] >= 0:
            continue
        is_vague = unit > _FAR_WIDER * unit[seed]
        slack = _PULSE_UNITS * np.minimum(unit, _SEED_CAP * unit[seed])
        is_member = np.arange(len(dm)) == seed
        for _ in range(2):  # The mean DM of several pulses is better than the seed's, so the group looks once more.
            mean_dm = weight[is_member] @ dm[is_member] / weight[is_member].sum()
            errors = np.sqrt(1 / weight + np.minimum(1 / weight[seed], _SEED_CAP**2 / weight))
            is_member = (group < 0) & (abs(dm - mean_dm) <= _FITTED_SIGMAS * errors + slack)
            if np.count_nonzero(is_member & ~is_vague) < 2:
                is_member &= ~is_vague
            is_member[seed] = True
        group[is_member] = n_groups
        n_groups += 1
    rows = np.lexsort((-pulses["snr"], group))
    return rows, group[rows]


def _reach(unit: Floats, seed_unit: float) -> Floats:
    """Say how far in DM from a seed some pulses may lie, from the natural units of both."""
    n_units = np.where(unit > _FAR_WIDER * seed_unit, _FAR_WIDER_UNITS, _PULSE_UNITS)
    return np.asarray(n_units * unit + _SEED_UNITS * np.minimum(seed_unit, _SEED_CAP * unit))


def _join_within_errors(groups: list[DmGroup], pulses: _Columns, settings: Settings) -> list[DmGroup]:
    """Let each group, strongest first, take the weaker ones whose DMs agree with it within their errors.

    The reach of a pulse allows only for noise. A burst that drifts in frequency, or whose peak the search dropped, can
    lie several times farther out, and would make a second candidate of its source. On 80 beams of PRESTO's events,
    most of them of such sources, this leaves 184 candidates in place of 214.
    """
    groups = sorted(groups, key=lambda group: -group.snr)
    dm = np.array([group.dm for group in groups])
    error = np.array([group.dm_error for group in groups])
    is_horn = np.array([group.flag == DmFlag.HORN for group in groups])
    is_free = np.ones(len(groups), bool)
    joined = []
    for index, group in enumerate(groups):
        if not is_free[index]:
            continue
        is_free[index] = False
        while group.significant:
            reach = _SIGMAS * np.hypot(error, np.minimum(group.dm_error, _SEED_CAP * error))
            may_join = is_free & (abs(dm - group.dm) <= reach)
            # A horn agrees with almost any DM, so only another horn may claim it, or a source that repeats.
            if group.flag == DmFlag.HORN:
                may_join &= is_horn
            elif len(group.rows) < REPEATER:
                may_join &= ~is_horn
            if not may_join.any():
                break
            is_free[may_join] = False
            rows = np.concatenate([group.rows, *(groups[other].rows for other in np.flatnonzero(may_join))])
            rows = rows[np.argsort(-pulses["snr"][rows], kind="stable")]
            (group,) = _describe(pulses, rows, np.zeros(len(rows), int), settings)
        joined.append(group)
    return joined


def _describe(all_pulses: _Columns, rows: Rows, group: Rows, settings: Settings) -> list[DmGroup]:
    """Make the DM groups of some rows, as `_gather` gives them. Their scores are the paper's: the summed S/N."""
    pulses = {name: column[rows] for name, column in all_pulses.items()}
    sizes = np.bincount(group)
    firsts = sizes.cumsum() - sizes
    # A few pulses with no flag fix the DM. One or two, beside a brighter horn, may be pieces of that horn.
    n_unflagged = np.bincount(group, pulses["flag"] == DmFlag.NONE)
    flag = np.where(n_unflagged < REPEATER, pulses["flag"][firsts], DmFlag.NONE)
    is_used = (flag[group] != DmFlag.HORN) | (pulses["flag"] == DmFlag.HORN)
    if settings.auto:
        dm: Array = np.bincount(group, _shares(pulses["weight"] * is_used, group) * pulses["dm"])
    else:
        dm = np.bincount(group, pulses["dm"]) / sizes
    dm_error = _dm_errors(pulses, group, is_used, dm)

    typical = np.lexsort((pulses["dm_unit"], group))[firsts + sizes // 2]
    reach = (_PULSE_UNITS + _SEED_UNITS) * pulses["dm_unit"][typical] + pulses["dm_step"][typical]
    if settings.candidate_dm:
        reach[:] = settings.candidate_dm
    snr = np.bincount(group, pulses["snr"])
    significant = snr > np.where(sizes == 1, settings.single_snr, settings.multiple_snr)
    return [
        DmGroup(
            rows=rows[first : first + sizes[number]],
            dm=float(dm[number]),
            dm_error=float(dm_error[number]),
            reach=float(reach[number]),
            snr=float(snr[number]),
            peak_snr=float(pulses["snr"][first]),
            score=float(snr[number]),
            significant=bool(significant[number]),
            flag=DmFlag(flag[number]),
        )
        for number, first in enumerate(firsts.tolist())
    ]


def _shares(weights: Array, group: Rows) -> Floats:
    """Scale the weights so that those of each group add up to 1."""
    return np.asarray(weights / np.bincount(group, weights)[group])


def _dm_errors(pulses: _Columns, group: Rows, is_used: Mask, dm: Array) -> Floats:
    """Estimate the error of each group's `dm`, which is the weighted mean of the pulses that were used."""
    weights = _shares(pulses["weight"] * is_used, group)
    # Drift and scattering move every pulse the same way. So if the pulses disagree by more than their noise, their mean
    # is off by about as much. A burst that may drift shows this even if its weight is small.
    excess_variance = (pulses["dm"] - dm[group]) ** 2 - pulses["wander"] ** 2
    of_weighted = np.bincount(group, excess_variance * weights)
    of_drifting = np.bincount(group, excess_variance * pulses["may_drift"] * _shares(is_used, group))
    disagreement = np.sqrt(np.maximum(of_weighted, of_drifting).clip(min=0))
    bias = np.maximum(np.bincount(group, weights * pulses["bias"]), disagreement)
    return np.asarray(np.sqrt(bias**2 + np.bincount(group, (weights * pulses["wander"]) ** 2)))


def _weigh_against_chance(
    groups: list[DmGroup], pulses: PulseTable, trial_dms: Floats, settings: Settings, is_dense: bool
) -> None:
    """Give the groups their scores against the beam's other pulses, and decide again which are significant."""

    def in_trials(dm: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(dm), trial_dms, np.arange(len(trial_dms))) + 0.5)

    windows = in_trials([(group.dm - group.reach, group.dm + group.reach) for group in groups])
    excess = np.maximum(pulses["snr"].astype(float) - settings.min_snr, 0)
    needed = least_score(1, settings)
    rows = [group.rows for group in groups]
    scores, is_dense = chance_scores(rows, windows, in_trials(pulses["dm"]), excess, len(trial_dms), needed, is_dense)
    for group, (score, repeat_score) in zip(groups, scores.tolist(), strict=True):
        group.score, group.repeat_score, group.in_dense_background = score, repeat_score, is_dense
        group.significant = score > needed or group.peak_snr > settings.single_snr
