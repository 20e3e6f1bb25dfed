"""One beam's pulses, gathered by DM."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Array, Floats, PulseTable, Rows
from sps.sift.significance import Background, log_chance

# The paper has one reach for all pulses. These scale it to each under `auto`, and are choices, tested on simulations.
_OWN_UNITS = 1.5  # how far from its source's DM a pulse may peak, in its natural units
_SEED_UNITS = 0.5  # likewise for the seed, the bright pulse that starts a group
_SEED_CAP = 4.0  # a wide seed may not swallow pulses that are much sharper in DM
_UNLIKE, _UNLIKE_UNITS = 8.0, 0.5  # a pulse so many times wider than the seed must agree better to be of its source
_BIAS_UNITS = 0.15  # scattering and profile changes shift every pulse's peak alike, which no average undoes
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


def group_by_dm(pulses: PulseTable, trial_dms: Floats, settings: Settings) -> list[DmGroup]:
    """Put each of a beam's accepted pulses in one DM group, score the groups, and mark the significant ones."""
    columns = {name: pulses[name].copy() for name in ("dm", "snr", "dm_unit", "dm_step")}
    columns["weight"] = _dm_weights(pulses)
    groups = [_describe(columns, rows, settings) for rows in _by_dm(columns, settings)]
    significant = [group for group in groups if group.significant]
    if settings.auto and significant:
        _weigh_against_chance(significant, pulses, trial_dms, settings)
    return groups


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
                centre, _ = _weighted_dm(pulses, order[rows])
                rows = np.sort(np.concatenate([rows, near(centre, seed)]))
            free[rows] = False
            yield order[rows[np.argsort(-snr[rows], kind="stable")]]


def _describe(pulses: Mapping[str, Array], rows: Rows, settings: Settings) -> DmGroup:
    dm, dm_error = _weighted_dm(pulses, rows)
    if not settings.auto:
        dm = pulses["dm"][rows].mean()
    typical = rows[pulses["dm_unit"][rows].argsort()[len(rows) // 2]]
    unit, step = pulses["dm_unit"][typical], pulses["dm_step"][typical]
    dm_error = math.hypot(dm_error, _BIAS_UNITS * unit)
    reach = settings.candidate_dm or float((_OWN_UNITS + _SEED_UNITS) * unit + step)
    snr = float(pulses["snr"][rows].sum(dtype=float))
    needed = settings.single_snr if len(rows) == 1 else settings.multiple_snr
    return DmGroup(rows, dm, dm_error, reach, snr, float(pulses["snr"][rows[0]]), score=snr, significant=snr > needed)


def _dm_weights(pulses: PulseTable) -> Floats:
    """The inverse variance of each pulse's DM. A boxcar's S/N is flat-topped in DM, so the peak wanders widely."""
    errors = np.hypot(pulses["dm_unit"] * 1.5 / np.sqrt(pulses["snr"]), pulses["dm_step"] / np.sqrt(12), dtype=float)
    return np.asarray(np.maximum(errors, _ROUNDING) ** -2)


def _weighted_dm(pulses: Mapping[str, Array], rows: Rows) -> tuple[float, float]:
    """The weighted mean DM of some rows, and its error."""
    weights = pulses["weight"][rows]
    total = weights.sum()
    return float(weights @ pulses["dm"][rows] / total), float(total**-0.5)


def _weigh_against_chance(groups: list[DmGroup], pulses: PulseTable, trial_dms: Floats, settings: Settings) -> None:
    """Score each group against the background pulses: those of no group that is already beyond chance."""

    def place(dm: Floats | list[float]) -> Floats:
        return np.asarray(np.interp(dm, trial_dms, np.arange(len(trial_dms))) + 0.5)

    excess = np.maximum(pulses["snr"].astype(float) - settings.min_snr, 0)
    background = Background(place(pulses["dm"]), excess)
    groups = sorted(groups, key=lambda group: -group.snr)
    lows = place([group.dm - group.reach for group in groups]).tolist()
    highs = place([group.dm + group.reach for group in groups]).tolist()
    # The first pass takes real sources out of the background; the second scores against what is left.
    for _ in range(2):
        for group, low, high in zip(groups, lows, highs, strict=True):
            group.score = -log_chance(excess[group.rows], (low, high), len(trial_dms), background, group.rows)
            beyond_chance = group.score > -math.log10(settings.max_chance)
            group.significant = beyond_chance or group.peak_snr > settings.single_snr
            background.mark(group.rows, is_background=not beyond_chance)
