"""A beam's events in the plane of DM and aligned time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sps import lotaas
from sps._core import _sorting
from sps.errors import SpsError
from sps.physics import dropped_start
from sps.settings import Settings
from sps.tables import EVENT, TRIAL, Floats, Indices, Mask, Table, table_of

Columns: TypeAlias = Table | Mapping[str, ArrayLike]

MAX_EVENTS = 2**29  # in a beam: the kernels number them, and three links each, in 32 bits
_STEP_WINDOW = 16  # gaps among which two adjacent trials are expected
_MAX_TRIALS = 2_000_000
_FINEST_STEP = 1e-6


@dataclass(frozen=True)
class Events:
    """Events sorted by DM and then time, on the grid of all DM trials, empty ones included."""

    table: Table  # EVENT rows
    trials: Table  # TRIAL rows
    sweep: float  # seconds across the band, per unit of DM

    @cached_property
    def trial(self) -> Indices:
        """Each event's row in `trials`."""
        return self.spread(np.arange(len(self.trials), dtype=np.int32))

    @cached_property
    def aligned(self) -> Floats:
        """Times at which all events of a broadband pulse are simultaneous (equation 1 of the paper)."""
        return np.asarray(self.table["time"] + self.spread(self.trials["shift"]))

    def spread(self, per_trial: Table) -> Table:
        return np.repeat(per_trial, self.trials["stop"] - self.trials["first"])

    def aligned_rows(self, rows: Table) -> Table:
        """Some events, with their aligned time in `time`."""
        chosen = self.table.take(rows)
        chosen["time"] = self.aligned[rows]
        return chosen


def as_event_table(events: Columns) -> Table:
    """EVENT rows from anything with those four columns: a structured array, a dict or a data frame."""
    try:
        columns = {name: np.asarray(events[name], float) for name in EVENT.names or ()}
        with np.errstate(over="ignore"):
            table = table_of(EVENT, len(columns["time"]), **columns)
    except (KeyError, IndexError, TypeError, ValueError):
        raise SpsError("events need the columns time, dm, snr and width (in seconds), all of one length") from None
    usable = (abs(table["time"]) < 1e9) & (abs(table["dm"]) < 1e6) & np.isfinite(table["snr"])
    usable &= (table["width"] > 0) & (table["width"] < 1e9)
    if not usable.all():
        row = int(np.argmin(usable))
        raise SpsError(f"event {row} (time, dm, snr, width = {table[row]}) is not finite, or has no width")
    return table


def arrange(
    table: Table,
    sweep: float,
    settings: Settings,
    plan: Table | None,
    raw_sample_time: float | None,
    grid: Callable[[Floats], tuple[Floats, Floats]] | None = None,
) -> Events:
    """Select, sort and align EVENT rows, and drop repeats."""
    if len(table) > MAX_EVENTS:
        raise SpsError(f"a beam can hold {MAX_EVENTS:,} events at most")
    table = _sorted(_selected(table, settings))
    bounds = _run_bounds(table)
    populated = table["dm"][bounds[:-1]]
    named = populated if plan is None else plan["dm"][_within(plan["dm"], settings.dm_range)]
    dm, step = (grid or infer_grid)(_union(populated, named))
    trials = table_of(TRIAL, len(dm), dm=dm, step=step, shift=sweep / 2 * dm)
    counts = np.zeros(len(dm), np.int64)
    counts[np.searchsorted(dm, populated)] = np.diff(bounds)
    trials["stop"] = np.cumsum(counts)
    trials["first"] = trials["stop"] - counts
    if plan is not None and len(timed := plan[np.isfinite(plan["sample_time"])]):
        trials["sample_time"] = timed["sample_time"][np.maximum(np.searchsorted(timed["dm"], dm, "right") - 1, 0)]
    if settings.mpi_block and len(dm):
        trials["shift"] += _dropped_starts(dm, sweep, settings.mpi_block, settings.mpi_calls, raw_sample_time)
    return Events(table, trials, sweep)


def infer_grid(dms: Floats) -> tuple[Floats, Floats]:
    """All the trials of a plan, and the step at each, from the sorted DMs of some of them."""
    if len(dms) < 2:
        return dms, np.zeros(len(dms))
    gaps = np.diff(dms)
    size = min(_STEP_WINDOW, len(gaps))
    smallest = _window_minima(gaps, size)
    # Where the step changes, only one of the windows before and after a gap reaches into the finer part.
    index, last = np.arange(len(gaps)), len(smallest) - 1
    step = np.maximum(smallest[np.clip(index - size + 1, 0, last)], smallest[np.minimum(index, last)])
    # Rounding down forgives DMs printed to two decimals: steps of 0.025 show as 0.02 and 0.03.
    counts = np.clip(gaps / np.maximum(step, _FINEST_STEP) + 0.4, 1, max(_MAX_TRIALS // len(gaps), 1)).astype(np.int64)
    steps = np.repeat(gaps / counts, counts)
    place = np.arange(len(steps)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(np.repeat(dms[:-1], counts) + place * steps, dms[-1]), np.append(steps, steps[-1])


def run_starts(values: Table) -> Table:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.concatenate([[len(values) > 0], values[1:] != values[:-1]]))


def _selected(table: Table, settings: Settings) -> Table:
    keep = table["snr"] >= max(settings.min_event_snr, 1e-6)
    if settings.dm_range or settings.time_range:
        keep &= _within(table["dm"], settings.dm_range) & _within(table["time"], settings.time_range)
    return table if keep.all() else table[keep]


def _within(values: Floats, limits: tuple[float, float] | None) -> Mask:
    return np.ones(len(values), bool) if limits is None else (values >= limits[0]) & (values <= limits[1])


def _sorted(table: Table) -> Table:
    """In order of DM and time, without repeats. Files hold runs of one trial in time order, so sort the runs."""
    table, out = np.ascontiguousarray(table), np.empty(len(table), EVENT)
    bounds = _run_bounds(table)
    order = np.argsort(table["dm"][bounds[:-1]], kind="stable")
    count = _sorting.gather_runs(table, bounds[order], bounds[order + 1], out)
    if count < 0:
        table = table.take(np.lexsort([table[name] for name in ("snr", "width", "time", "dm")]))
        count = _sorting.gather_runs(table, bounds[:1], bounds[-1:], out)
    return out[:count]


def _run_bounds(table: Table) -> Table:
    """Where each run of one DM begins, and where the last ends."""
    bounds = np.empty(len(table) + 1, np.int64)
    count = _sorting.find_runs(table, bounds)
    bounds[count] = len(table)
    return bounds[: count + 1].copy()


def _window_minima(values: Floats, size: int) -> Floats:
    """The least of every `size` consecutive values, by doubling the window."""
    covered = 1
    while (shift := min(covered, size - covered)) > 0:
        values, covered = np.minimum(values[:-shift], values[shift:]), covered + shift
    return values


def _union(a: Floats, b: Floats) -> Floats:
    """Of two sorted arrays, which a merge joins far faster than `np.union1d`."""
    both = np.sort(np.concatenate([a, b]), kind="stable")
    return both[run_starts(both)]


def _dropped_starts(
    dm: Floats, sweep: float, block: int, calls: tuple[float, ...], sample_time: float | None
) -> Floats:
    if sample_time is None:
        raise SpsError("--mpi-block needs the raw sample time, which neither an .inf nor the events give")
    ends = np.sort(calls or [call.end_dm for call in lotaas.DM_PLAN])
    call = np.searchsorted(ends, dm + 1e-6)
    if call[-1] == len(ends):
        raise SpsError(f"DM {dm[-1]:g} lies beyond the last mpiprepsubband call: list their ends with --mpi-calls")
    return dropped_start(ends[call], sweep, block * sample_time)
