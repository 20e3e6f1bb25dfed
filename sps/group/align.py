"""Events sorted onto the grid of DM trials, and aligned in time."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sps._core import _trials
from sps.base import lotaas
from sps.base.events import MAX_EVENTS, Events, run_starts
from sps.base.settings import Settings
from sps.base.tables import EVENT, PLAN, TRIAL, EventTable, Floats, Mask, Rows, Table, copied
from sps.errors import SpsError
from sps.group.conventions import Convention, convention_of
from sps.physics import Band, dropped_start

GridFinder: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]  # from some trials to all, and their steps

_STEP_WINDOW = 16  # gaps among which two adjacent trials are expected
_FEWEST_ALIKE = 4  # gaps in a row; missing trials leave so many equal ones in under 1% of beams
_MAX_TRIALS = 2_000_000
_FINEST_STEP = 1e-6


def arrange(
    table: EventTable,
    sweep: float,
    settings: Settings,
    plan: Table | None,
    raw_sample_time: float | None,
    grid: GridFinder | None = None,
) -> Events:
    """Select, sort and align events, and drop repeats. `grid` stands in for `infer_grid`."""
    band = Band(*settings.band) if settings.band else None
    events = on_grid(table, settings, plan, grid)
    return aligned_by(events, convention_of(settings.time_reference, sweep, band), settings, raw_sample_time)


def on_grid(table: EventTable, settings: Settings, plan: Table | None, grid: GridFinder | None = None) -> Events:
    """The same without aligning them: their sweep is 0."""
    if len(table) > MAX_EVENTS:
        raise SpsError(f"a beam can hold {MAX_EVENTS:,} events at most")
    table, populated, ends = _sorted(_in_ranges(table, settings), max(settings.min_event_snr, 1e-6))
    plan = np.zeros(0, PLAN) if plan is None else plan
    planned = plan["dm"][_within(plan["dm"], settings.dm_range)]
    dm, step = (grid or infer_grid)(_union(populated, planned))
    timed = plan.compress(np.isfinite(plan["sample_time"]))
    trials = np.empty(len(dm), TRIAL)
    _trials.fill_trials(dm, step, populated, ends, timed["dm"], timed["sample_time"], trials)
    return Events(table, trials, 0)


def aligned_by(events: Events, convention: Convention, settings: Settings, raw_sample_time: float | None) -> Events:
    """The same events with other shifts. Their own times stay as they were reported."""
    trials = copied(events.trials)
    dm, sweep = trials["dm"], convention.sweep
    trials["shift"] = (sweep / 2 - convention.delay) * dm
    if settings.mpi_block and len(dm):
        trials["shift"] += _dropped_starts(dm, sweep, settings.mpi_block, settings.mpi_calls, raw_sample_time)
    return Events(events.table, trials, sweep)


def infer_grid(dms: Floats) -> tuple[Floats, Floats]:
    """All the trials of a plan, and the step at each, from the sorted DMs of some of them."""
    if len(dms) < 2:
        return dms, np.zeros(len(dms))
    gaps = np.diff(dms)
    size = min(_STEP_WINDOW, len(gaps))
    smallest = _window_minima(gaps, size)
    # Where the step changes, only one of the windows before and after a gap reaches into the finer part.
    before = np.concatenate([smallest[:1].repeat(size - 1), smallest])
    after = np.concatenate([smallest, smallest[-1:].repeat(size - 1)])
    step = np.maximum(before, after)
    # A plan's last parts may be shorter than the window, and then show only as runs of equal gaps.
    end = len(gaps)
    while end > len(gaps) - size:
        backwards = gaps[:end][::-1][:size]
        n_alike = np.logical_and.accumulate(abs(backwards - backwards[0]) < 1e-3 * backwards[0]).sum()
        if n_alike < _FEWEST_ALIKE:
            break
        step[end - n_alike : end] = backwards[0]
        end -= n_alike
    # Rounding down forgives DMs printed to two decimals: steps of 0.025 show as 0.02 and 0.03.
    most = max(_MAX_TRIALS // len(gaps), 1)
    counts = np.clip(gaps / np.maximum(step, _FINEST_STEP) + 0.4, 1, most).astype(np.int64)
    if counts.max() == 1:
        return whole_grid(dms)
    steps = np.repeat(gaps / counts, counts)
    place = np.arange(len(steps)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(np.repeat(dms[:-1], counts) + place * steps, dms[-1]), np.append(steps, steps[-1])


def whole_grid(dms: Floats) -> tuple[Floats, Floats]:
    """The same where all the trials are known, so that none is missing."""
    steps = np.diff(dms)
    return dms, np.append(steps, steps[-1:] if len(steps) else np.zeros(len(dms)))


def _in_ranges(table: EventTable, settings: Settings) -> EventTable:
    if not (settings.dm_range or settings.time_range):
        return table
    return table[_within(table["dm"], settings.dm_range) & _within(table["time"], settings.time_range)]


def _within(values: Floats, limits: tuple[float, float] | None) -> Mask:
    return np.ones(len(values), bool) if limits is None else (values >= limits[0]) & (values <= limits[1])


def _sorted(table: EventTable, min_snr: float) -> tuple[EventTable, Floats, Rows]:
    """Sort by DM and time, without repeats or faint events. Also returns the DMs that are left, and their ends."""
    table = np.ascontiguousarray(table)
    dms, bounds = _trials.find_runs(table)
    out = np.empty(len(table), EVENT)
    gathered = _trials.gather_runs(table, bounds, np.argsort(dms, kind="stable"), min_snr, out)
    if gathered is None:
        by_dm_and_time = np.lexsort([table[name] for name in ("snr", "width", "time", "dm")])
        return _sorted(table.take(by_dm_and_time), min_snr)
    populated, ends = gathered
    return out[: ends.max(initial=0)], populated, ends


def _window_minima(values: Floats, size: int) -> Floats:
    """The least of every `size` consecutive values, by doubling the window."""
    covered = 1
    while covered < size:
        shift = min(covered, size - covered)
        values = np.minimum(values[:-shift], values[shift:])
        covered += shift
    return values


def _union(a: Floats, b: Floats) -> Floats:
    """Merge two sorted arrays and drop repeats, far faster than `np.union1d`."""
    if np.array_equal(a, b):  # as where only the events tell of the trials
        return a
    both = np.sort(np.concatenate([a, b]), kind="stable")
    return both[run_starts(both)]


def _dropped_starts(
    dm: Floats, sweep: float, block: int, calls: tuple[float, ...], sample_time: float | None
) -> Floats:
    if sample_time is None:
        raise SpsError("--mpi-block needs the raw sample time, which neither an .inf nor the events give")
    ends = calls or lotaas.CALL_ENDS
    if dm[-1] + 1e-6 > max(ends):
        raise SpsError(f"DM {dm[-1]:g} lies beyond the last mpiprepsubband call: list their ends with --mpi-calls")
    return dropped_start(dm, ends, sweep, block * sample_time)
