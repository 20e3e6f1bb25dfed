"""One beam's pulses, gathered by DM."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Array, DmFlag, Floats, PulseTable, Rows, own_units
from sps.sift.significance import Background, log_chance

# The paper has one reach for all pulses. These scale it to each under `auto`, and are choices, tested on simulations.
_OWN_UNITS = 1.5  # how far from its source's DM a pulse may peak, in its own units
_SEED_UNITS = 0.5  # likewise for the seed, the bright pulse that starts a group
_SEED_CAP = 4.0  # a wide seed may not swallow pulses that are much sharper in DM
_UNLIKE, _UNLIKE_UNITS = 8.0, 0.5  # a pulse so many times wider than the seed must agree better to be of its source
_BIAS_UNITS = 0.15  # scattering and profile changes shift every pulse's peak alike, which no average undoes
_WANDER, _WANDER_UNTRACED = 0.9, 1.5  # a pulse's random error in DM, in its own units, times the root of its S/N
_SIGMAS = 3.0  # within which two groups' DMs agree
_DRIFTS_BELOW = 0.7  # the share of the sweep under which a pulse may be one of a repeater's drifting bursts
_REPEATER = 3  # pulses
_PASSES = 3
_ROUNDING = 1e-6


@dataclass
class DmGroup:
    """Pulses of one beam that share a DM, brightest first."""

    rows: Rows
    dm: float
    dm_error: float
    reach: float  # half its span in DM
    snr: float  # cumulative
    peak_snr: float
    score: float
    significant: bool  # enough to be a candidate
    flag: DmFlag = DmFlag.NONE  # why `dm` may be far off


def group_by_dm(pulses: PulseTable, trial_dms: Floats, settings: Settings) -> list[DmGroup]:
    """Put each of a beam's accepted pulses in one DM group, score the groups, and mark the significant ones."""
    columns = _dm_columns(pulses, settings)
    groups = [_describe(columns, rows, settings) for rows in _by_dm(columns, settings)]
    if settings.candidate_dm is None and np.isfinite(pulses["dm_bias"]).any():
        groups = _joined(groups, columns, settings)
    significant = [group for group in groups if group.significant]
    if settings.auto and significant:
        _weigh_against_chance(significant, pulses, trial_dms, settings)
    return groups


def _dm_columns(pulses: PulseTable, settings: Settings) -> dict[str, Array]:
    """Each pulse's DM, its unit, and its errors: `wander` averages away over many pulses, and `bias` does not."""
    traced = np.isfinite(pulses["dm_bias"]) & settings.auto
    unit = np.where(traced, own_units(pulses), pulses["dm_unit"]).astype(float)
    # A boxcar's S/N is flat-topped in DM, so the peak wanders widely.
    wander = np.where(traced, _WANDER, _WANDER_UNTRACED) * unit / np.sqrt(pulses["snr"])
    wander = np.maximum(np.hypot(wander, pulses["dm_step"] / math.sqrt(12)), _ROUNDING)
    bias = np.where(traced, pulses["dm_bias"], _BIAS_UNITS * unit)
    return {
        "dm": pulses["dm"] + np.where(traced, pulses["dm_offset"], 0),
        "snr": pulses["snr"].copy(),
        "dm_unit": unit,
        "dm_step": pulses["dm_step"].copy(),
        "wander": wander,
        "bias": bias,
        "weight": 1 / (wander**2 + bias**2),
        "flag": pulses["dm_flag"] * traced,
        "may_drift": traced & (pulses["lit_share"] < _DRIFTS_BELOW) & (pulses["dm_flag"] == DmFlag.NONE),
    }


def _by_dm(pulses: Mapping[str, Array], settings: Settings) -> Iterator[Rows]:
    """The brightest free pulse takes all the free ones near it, and so on."""
    order = np.argsort(pulses["dm"], kind="stable")
    dm, snr, unit, step = (pulses[name][order].astype(float) for name in ("dm", "snr", "dm_unit", "dm_step"))
    free = np.ones(len(dm), bool)
    widest = settings.candidate_dm or (_OWN_UNITS + _SEED_UNITS) * unit.max(initial=0) + step.max(initial=0)

    def near(centre: float, seed: int) -> Rows:
        start, stop = dm.searchsorted((centre - widest - _ROUNDING, centre + widest + _ROUNDING))
        rows = start + free[start:stop].nonzero()[0]
        reach: Floats | float | None = settings.candidate_dm
        if not reach:
            own = unit[rows]
            own_reach = np.where(own > _UNLIKE * unit[seed], _UNLIKE_UNITS, _OWN_UNITS) * own
            reach = own_reach + _SEED_UNITS * np.minimum(unit[seed], _SEED_CAP * own) + step[rows]
        return np.asarray(rows[abs(dm[rows] - centre) <= reach + _ROUNDING])

    for seed in np.argsort(-snr, kind="stable").tolist():
        if free[seed]:
            rows = near(dm[seed], seed)
            if settings.candidate_dm is None and len(rows) > 1:  # together they know the DM better than the seed
                free[rows] = False
                centre = _weighted_dm(pulses, order[rows])
                rows = np.sort(np.concatenate([rows, near(centre, seed)]))
            free[rows] = False
            yield order[rows[np.argsort(-snr[rows], kind="stable")]]


def _joined(groups: list[DmGroup], pulses: Mapping[str, Array], settings: Settings) -> list[DmGroup]:
    """Let each group, strongest first, take the weaker ones whose DMs agree with its own within their errors.

    The reach of a pulse allows for noise. A drifting burst or a hollowed one can lie several times farther out.
    """
    groups = sorted(groups, key=lambda group: -group.snr)
    dm = np.array([group.dm for group in groups])
    error = np.array([group.dm_error for group in groups])
    is_horn = np.array([group.flag == DmFlag.HORN for group in groups])
    free = np.ones(len(groups), bool)
    joined = []
    for index, group in enumerate(groups):
        if not free[index]:
            continue
        free[index] = False
        while group.significant:
            reach = _SIGMAS * np.hypot(error, np.minimum(group.dm_error, _SEED_CAP * error))
            # A horn agrees with almost any DM, so only a source that repeats may claim it, or another horn.
            is_open = is_horn if group.flag == DmFlag.HORN else ~is_horn | (len(group.rows) >= _REPEATER)
            agreeing = np.flatnonzero(free & is_open & (abs(dm - group.dm) <= reach))
            if not len(agreeing):
                break
            free[agreeing] = False
            rows = np.concatenate([group.rows, *(groups[other].rows for other in agreeing)])
            group = _describe(pulses, rows[np.argsort(-pulses["snr"][rows], kind="stable")], settings)
        joined.append(group)
    return joined


def _describe(pulses: Mapping[str, Array], rows: Rows, settings: Settings) -> DmGroup:
    flags = pulses["flag"][rows]
    # A few pulses with no flag fix the DM. One or two, beside a brighter horn, may be pieces of that.
    flag = DmFlag(flags[0]) if (flags == DmFlag.NONE).sum() < _REPEATER else DmFlag.NONE
    telling = rows[flags == flag] if flag == DmFlag.HORN else rows
    dm = _weighted_dm(pulses, telling) if settings.auto else pulses["dm"][rows].mean()
    typical = rows[pulses["dm_unit"][rows].argsort()[len(rows) // 2]]
    unit, step = pulses["dm_unit"][typical], pulses["dm_step"][typical]
    reach = settings.candidate_dm or float((_OWN_UNITS + _SEED_UNITS) * unit + step)
    snr = float(pulses["snr"][rows].sum(dtype=float))
    needed = settings.single_snr if len(rows) == 1 else settings.multiple_snr
    dm_error = _dm_error(pulses, telling, dm)
    peak_snr = float(pulses["snr"][rows[0]])
    return DmGroup(rows, dm, dm_error, reach, snr, peak_snr, score=snr, significant=snr > needed, flag=flag)


def _weighted_dm(pulses: Mapping[str, Array], rows: Rows) -> float:
    weights = pulses["weight"][rows]
    return float(weights @ pulses["dm"][rows] / weights.sum())


def _dm_error(pulses: Mapping[str, Array], rows: Rows, dm: float) -> float:
    """The error of the weighted mean DM of some rows."""
    weights = pulses["weight"][rows] / pulses["weight"][rows].sum()
    wander = pulses["wander"][rows]
    # Drift and scattering move every pulse the same way, so pulses that disagree are all off by about as much. Even a
    # vague burst shows that, if it may drift.
    excess = (pulses["dm"][rows] - dm) ** 2 - wander**2
    disagreement = max(excess @ weights, excess @ pulses["may_drift"][rows] / len(rows), 0)
    bias = max(weights @ pulses["bias"][rows], math.sqrt(disagreement))
    return math.hypot(bias, math.sqrt(weights**2 @ wander**2))


def _weigh_against_chance(groups: list[DmGroup], pulses: PulseTable, trial_dms: Floats, settings: Settings) -> None:
    """Score each group against the background pulses: those of no group that is already beyond chance."""

    def place(dm: Floats | list[float]) -> Floats:
        return np.asarray(np.interp(dm, trial_dms, np.arange(len(trial_dms))) + 0.5)

    excess = np.maximum(pulses["snr"].astype(float) - settings.min_snr, 0)
    background = Background(place(pulses["dm"]), excess)
    groups = sorted(groups, key=lambda group: -group.snr)
    lows = place([group.dm - group.reach for group in groups]).tolist()
    highs = place([group.dm + group.reach for group in groups]).tolist()
    # Several faint sources would be each other's background. So every repeater starts outside it, and those that
    # chance explains go back in, which may in turn explain others.
    for group in groups:
        background.mark(group.rows, is_background=len(group.rows) == 1)
    for _ in range(_PASSES):
        for group, low, high in zip(groups, lows, highs, strict=True):
            group.score = -log_chance(excess[group.rows], (low, high), len(trial_dms), background, group.rows)
            beyond_chance = group.score > -math.log10(settings.max_chance)
            group.significant = beyond_chance or group.peak_snr > settings.single_snr
            background.mark(group.rows, is_background=not beyond_chance)
