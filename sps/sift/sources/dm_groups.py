"""One beam's pulses gathered by DM, and how likely it is that unrelated pulses would gather so."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sps._core import _dm_groups
from sps.base.settings import Settings
from sps.base.tables import Array, DmFlag, Floats, Mask, PulseTable, Rows, own_units
from sps.sift.periods import MIN_PULSES

# The paper has no such test. These sizes are choices, tested on simulations.
_NEIGHBOURHOOD = 10  # windows on each side, over which the background's density is taken
_TAIL = {
    "prior_scale": 1.0,  # of the exponential tail in S/N that is assumed of the background
    "prior_weight": 5,  # pulses that this assumption is worth
    "ranks_tried": 3,  # independent tests in trying every rank, roughly
    "fewest_repeats": MIN_PULSES,
    "passes": 3,  # each of which takes real sources out of the background, and puts chance groups back
}
_MOST_SOURCES = 20  # at different DMs in one beam; with more, they are a background that fills every DM
_UNEVEN = 3.0  # the factor by which such a background's groups differ, as the first to form take the vague pulses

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
_ROUNDING = 1e-6


def least_score(n_beams: int, settings: Settings) -> float:
    """The score that is beyond chance in any of so many beams. A score allows only for trying every DM of one."""
    return math.log10(n_beams / settings.max_chance)


def chance_scores(
    groups: Sequence[Rows],
    windows: Floats,
    places: Floats,
    excess: Floats,
    span: float,
    needed: float,
    is_dense: bool,
) -> tuple[Floats, bool]:
    """Score DM groups: -log10 of how many as good the background would make anywhere in its range of DM.

    Parameters
    ----------
    groups : sequence of ndarray
        Each group's rows, brightest first. The strongest group comes first.
    windows : ndarray, shape (n_groups, 2)
        Each group's lowest and highest place. Places count DM trials from 0 to `span`.
    places, excess : ndarray
        For all the beam's pulses: their places, and their S/N over the cut.
    span : float
        The number of trials.
    needed : float
        The pulses of a group that scores no more than this are background, as are those of no group.
    is_dense : bool
        Whether the background is already known to fill every DM.

    Returns
    -------
    scores : ndarray, shape (n_groups, 2)
        Each group's score, and that of its having enough pulses for a period, to which a few bright ones add nothing.
    is_dense : bool
        Whether the background fills every DM.
    """
    low, high = np.maximum(windows[:, 0], 0), np.minimum(windows[:, 1], span)
    size = np.maximum(high - low, 1)
    start, stop = np.maximum(low - _NEIGHBOURHOOD * size, 0), np.minimum(high + _NEIGHBOURHOOD * size, span)
    values = np.array([places, excess])
    ranks = np.empty(values.shape, np.int32)
    np.put_along_axis(ranks, values.argsort(), np.arange(len(places)), axis=1)
    rows = np.concatenate(groups).astype(np.int32)
    edges = np.cumsum([0, *map(len, groups)], dtype=np.int32)
    around = np.column_stack([size, start, stop])
    tail = _TAIL | {"least_score": needed}
    scores = np.empty((len(groups), 2))

    def weigh(repeaters_start_outside: bool, density_factor: float) -> None:
        options = tail | {"repeaters_start_outside": repeaters_start_outside, "density_factor": density_factor}
        _dm_groups.weigh(rows, edges, around, span, np.sort(values), ranks, options, np.empty_like(ranks), scores)

    if not is_dense:
        # Several faint sources would be each other's background. So every repeater starts outside it, and those that
        # chance explains go back in, which may in turn explain others.
        weigh(repeaters_start_outside=True, density_factor=1.0)
        # Where every pulse is in some group, that leaves no background to explain any.
        is_dense = bool(np.count_nonzero(scores[:, 1] > needed) > _MOST_SOURCES)
    if is_dense:
        weigh(repeaters_start_outside=False, density_factor=_UNEVEN)
    return scores, is_dense


@dataclass(slots=True)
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
    repeat_score: float = math.inf  # that of its having enough pulses for a period
    in_dense_background: bool = False  # one that fills every DM with groups


def group_by_dm(pulses: PulseTable, trial_dms: Floats, settings: Settings, is_dense: bool = False) -> list[DmGroup]:
    """Put each of a beam's accepted pulses in one DM group, score the groups, and mark the significant ones.

    `is_dense` says that these are some of the pulses of a beam whose background is known to fill every DM.
    """
    if not len(pulses):
        return []
    columns = _dm_columns(pulses, settings)
    groups = _describe(columns, *_by_dm(columns, settings), settings)
    if settings.candidate_dm is None and np.isfinite(pulses["dm_bias"]).any():
        groups = _joined(groups, columns, settings)
    significant = [group for group in groups if group.significant]
    if settings.auto and significant:
        _weigh_against_chance(significant, pulses, trial_dms, settings, is_dense)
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
        "snr": pulses["snr"].astype(float),
        "dm_unit": unit,
        "dm_step": pulses["dm_step"].astype(float),
        "wander": wander,
        "bias": bias,
        "weight": 1 / (wander**2 + bias**2),
        "flag": pulses["dm_flag"] * traced,
        "may_drift": traced & (pulses["lit_share"] < _DRIFTS_BELOW) & (pulses["dm_flag"] == DmFlag.NONE),
    }


def _by_dm(pulses: Mapping[str, Array], settings: Settings) -> tuple[Rows, Rows]:
    """The brightest free pulse takes all the free ones near it, and so on.

    Returns the rows, group by group and brightest first in each, and their groups' numbers.
    """
    order = np.argsort(pulses["dm"], kind="stable")
    dm, unit, step, weight = (pulses[name][order] for name in ("dm", "dm_unit", "dm_step", "weight"))
    seeds = np.argsort(-pulses["snr"][order], kind="stable").astype(np.int32)
    widest = settings.candidate_dm or (_OWN_UNITS + _SEED_UNITS) * unit.max() + step.max()
    reach = {
        "fixed": settings.candidate_dm or 0.0,
        "own_units": _OWN_UNITS,
        "seed_units": _SEED_UNITS,
        "seed_cap": _SEED_CAP,
        "unlike": _UNLIKE,
        "unlike_units": _UNLIKE_UNITS,
    }
    group = np.empty(len(dm), np.int32)
    _dm_groups.gather(dm, unit, step, weight, seeds, reach, widest, group)
    by_group = seeds[np.argsort(group[seeds], kind="stable")]
    return order[by_group], group[by_group]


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
            rows = rows[np.argsort(-pulses["snr"][rows], kind="stable")]
            (group,) = _describe(pulses, rows, np.zeros(len(rows), int), settings)
        joined.append(group)
    return joined


def _describe(all_pulses: Mapping[str, Array], rows: Rows, group: Rows, settings: Settings) -> list[DmGroup]:
    """Make the DM groups of some rows, as `_by_dm` gives them."""
    pulses = {name: column[rows] for name, column in all_pulses.items()}
    sizes = np.bincount(group)
    firsts = sizes.cumsum() - sizes
    # A few pulses with no flag fix the DM. One or two, beside a brighter horn, may be pieces of that.
    n_plain = np.bincount(group, pulses["flag"] == DmFlag.NONE)
    flag = np.where(n_plain < _REPEATER, pulses["flag"][firsts], DmFlag.NONE)
    is_telling = (flag[group] != DmFlag.HORN) | (pulses["flag"] == DmFlag.HORN)
    weights = _shares(pulses["weight"] * is_telling, group)
    dm = np.bincount(group, weights * pulses["dm"]) if settings.auto else np.bincount(group, pulses["dm"]) / sizes
    dm_error = _dm_errors(pulses, group, is_telling, dm)

    typical = np.lexsort((pulses["dm_unit"], group))[firsts + sizes // 2]
    reach = (_OWN_UNITS + _SEED_UNITS) * pulses["dm_unit"][typical] + pulses["dm_step"][typical]
    if settings.candidate_dm:
        reach[:] = settings.candidate_dm
    snr = np.bincount(group, pulses["snr"])
    significant = snr > np.where(sizes == 1, settings.single_snr, settings.multiple_snr)
    columns = firsts, sizes, flag, dm, dm_error, reach, snr, pulses["snr"][firsts], snr, significant
    return [
        DmGroup(rows[first : first + size], *fields, flag=DmFlag(code))  # type: ignore[misc]
        for first, size, code, *fields in zip(*(column.tolist() for column in columns), strict=True)
    ]


def _shares(weights: Array, group: Rows) -> Floats:
    """Scale the weights so that those of each group add up to 1."""
    return np.asarray(weights / np.bincount(group, weights)[group])


def _dm_errors(pulses: Mapping[str, Array], group: Rows, is_telling: Mask, dm: Array) -> Floats:
    """The error of each group's `dm`, which is the weighted mean of its telling pulses."""
    weights = _shares(pulses["weight"] * is_telling, group)
    # Drift and scattering move every pulse the same way, so pulses that disagree are all off by about as much. Even a
    # vague burst shows that, if it may drift.
    excess = (pulses["dm"] - dm[group]) ** 2 - pulses["wander"] ** 2
    if_drifting = np.bincount(group, excess * pulses["may_drift"] * _shares(is_telling, group))
    disagreement = np.maximum(np.bincount(group, excess * weights), if_drifting).clip(min=0)
    bias = np.maximum(np.bincount(group, weights * pulses["bias"]), np.sqrt(disagreement))
    return np.asarray(np.sqrt(bias**2 + np.bincount(group, (weights * pulses["wander"]) ** 2)))


def _weigh_against_chance(
    groups: list[DmGroup], pulses: PulseTable, trial_dms: Floats, settings: Settings, is_dense: bool
) -> None:
    """Score each group against the background pulses: those of no group that is already beyond chance."""

    def place(dm: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(dm), trial_dms, np.arange(len(trial_dms))) + 0.5)

    groups = sorted(groups, key=lambda group: -group.snr)
    windows = place([(group.dm - group.reach, group.dm + group.reach) for group in groups])
    excess = np.maximum(pulses["snr"].astype(float) - settings.min_snr, 0)
    needed = least_score(1, settings)
    rows = [group.rows for group in groups]
    scores, is_dense = chance_scores(rows, windows, place(pulses["dm"]), excess, len(trial_dms), needed, is_dense)
    for group, (score, repeat_score) in zip(groups, scores.tolist(), strict=True):
        group.score, group.repeat_score, group.in_dense_background = score, repeat_score, is_dense
        group.significant = score > needed or group.peak_snr > settings.single_snr
