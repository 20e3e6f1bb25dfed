"""One beam's pulses, gathered by DM."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Floats, Table
from sps.sift.significance import Strays, log_chance

_OWN_UNITS = 1.5  # how far from its source's DM a pulse may peak, in its natural units
_SEED_UNITS = 0.5
_SEED_CAP = 4.0  # a wide seed may not swallow pulses that are much sharper in DM
_UNLIKE, _UNLIKE_UNITS = 8.0, 0.5  # a pulse so many times wider than the seed must agree better to be of its source
_BIAS_UNITS = 0.15  # scattering and profile changes shift every pulse's peak alike, which no average undoes
_ROUNDING = 1e-6


@dataclass
class Heap:
    """Pulses of one beam that share a DM, brightest first."""

    rows: Table
    dm: float
    dm_error: float
    reach: float  # half its span in DM
    snr: float  # cumulative
    peak_snr: float
    score: float = 0.0
    worthy: bool = False  # of being a candidate


def gather(pulses: Table, trial_dms: Floats, settings: Settings) -> list[Heap]:
    """Heaps that hold every pulse once, scored and judged."""
    columns = {name: pulses[name].copy() for name in ("dm", "snr", "dm_unit", "dm_step")} | {"weight": _weights(pulses)}
    heaps = [_describe(columns, rows, settings) for rows in _by_dm(columns, settings)]
    for heap in heaps:
        heap.score = heap.snr
        heap.worthy = heap.snr > (settings.single_snr if len(heap.rows) == 1 else settings.multiple_snr)
    if settings.auto:
        _weigh_against_chance([heap for heap in heaps if heap.worthy], pulses, trial_dms, settings)
    return heaps


def _by_dm(pulses: Mapping[str, Table], settings: Settings) -> Iterator[Table]:
    """The brightest free pulse takes all the free ones near it, and so on."""
    order = np.argsort(pulses["dm"], kind="stable")
    dm, snr, unit, step = (pulses[name][order].astype(float) for name in ("dm", "snr", "dm_unit", "dm_step"))
    free = np.ones(len(dm), bool)
    widest = settings.candidate_dm or (_OWN_UNITS + _SEED_UNITS) * unit.max(initial=0) + step.max(initial=0)

    def near(centre: float, seed: int) -> Table:
        start, stop = dm.searchsorted((centre - widest - _ROUNDING, centre + widest + _ROUNDING))
        rows = start + free[start:stop].nonzero()[0]
        own = unit[rows]
        own_reach = np.where(own > _UNLIKE * unit[seed], _UNLIKE_UNITS, _OWN_UNITS) * own
        reach = settings.candidate_dm or (
            own_reach + _SEED_UNITS * np.minimum(unit[seed], _SEED_CAP * own) + step[rows]
        )
        return np.asarray(rows[abs(dm[rows] - centre) <= reach + _ROUNDING])

    for seed in np.argsort(-snr, kind="stable").tolist():
        if free[seed]:
            rows = near(dm[seed], seed)
            if settings.candidate_dm is None and len(rows) > 1:  # together they know the DM better than the seed
                free[rows] = False
                rows = np.sort(np.concatenate([rows, near(_weighted_dm(pulses, order[rows])[0], seed)]))
            free[rows] = False
            yield order[rows[np.argsort(-snr[rows], kind="stable")]]


def _describe(pulses: Mapping[str, Table], rows: Table, settings: Settings) -> Heap:
    dm, dm_error = _weighted_dm(pulses, rows)
    typical = rows[pulses["dm_unit"][rows].argsort()[len(rows) // 2]]
    unit, step, snr = pulses["dm_unit"][typical], pulses["dm_step"][typical], pulses["snr"][rows]
    dm_error = math.hypot(dm_error, _BIAS_UNITS * unit)
    reach = settings.candidate_dm or float((_OWN_UNITS + _SEED_UNITS) * unit + step)
    dm = dm if settings.auto else pulses["dm"][rows].mean()
    return Heap(rows, dm, dm_error, reach, float(snr.sum(dtype=float)), float(snr[0]))


def _weights(pulses: Table) -> Floats:
    """Of their DMs. A boxcar's S/N is flat-topped in DM, so the peak wanders by a good part of a unit."""
    errors = np.hypot(pulses["dm_unit"] * 1.5 / np.sqrt(pulses["snr"]), pulses["dm_step"] / np.sqrt(12), dtype=float)
    return np.asarray(np.maximum(errors, _ROUNDING) ** -2)


def _weighted_dm(pulses: Mapping[str, Table], rows: Table) -> tuple[float, float]:
    """The mean and its error."""
    weights = pulses["weight"][rows]
    total = weights.sum()
    return float(weights @ pulses["dm"][rows] / total), float(total**-0.5)


def _weigh_against_chance(heaps: list[Heap], pulses: Table, trial_dms: Floats, settings: Settings) -> None:
    """Score each heap against the beam's strays: the pulses of no heap that is already beyond doubt."""

    def place(dm: Floats | list[float]) -> Floats:
        return np.asarray(np.interp(dm, trial_dms, np.arange(len(trial_dms))) + 0.5)

    if not heaps:
        return
    excess = np.maximum(pulses["snr"].astype(float) - settings.min_snr, 0)
    strays, heaps = Strays(place(pulses["dm"]), excess), sorted(heaps, key=lambda heap: -heap.snr)
    lows, highs = (place([heap.dm + side * heap.reach for heap in heaps]).tolist() for side in (-1, 1))
    # A second round, so that no source is judged against another's pulses.
    for heap, window in 2 * list(zip(heaps, zip(lows, highs, strict=True), strict=True)):
        heap.score = -log_chance(excess[heap.rows], window, len(trial_dms), strays, heap.rows)
        unlikely = heap.score > -math.log10(settings.max_chance)
        heap.worthy = unlikely or heap.peak_snr > settings.single_snr
        strays.mark(heap.rows, not unlikely)
