"""A beam's events in the plane of DM and aligned time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sps.base.columns import MemoryTable
from sps.base.tables import EVENT, Array, EventTable, Floats, Indices, Mask, Rows, Table, table_of
from sps.errors import SpsError
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY

Columns: TypeAlias = Table | Mapping[str, ArrayLike]

MAX_EVENTS = 2**29  # a size, for one beam: the kernels number its events, and three links for each, in 32 bits
# No search steps through time by this small a fraction of a boxcar, so events that lie closer have times in days.
_CLOSEST = 1e-4
_FEWEST_EVENTS = 5  # the paper's least for a pulse: a shorter table is a list of bursts


@dataclass(frozen=True)
class Events:
    """Events sorted by DM and then time, on the grid of all DM trials, empty ones included."""

    table: EventTable
    trials: Table  # TRIAL rows
    sweep: float  # seconds across the band, per unit of DM
    converted_from: str = ""  # the `time_reference` that their drift showed, if none was stated and it is not the top
    from_raw: bool = False  # sps found them in raw data itself
    fits: Table | None = None  # FIT rows, if that search fitted its triggers in the spectra

    @cached_property
    def trial(self) -> Indices:
        """Each event's row in `trials`."""
        return self.spread(np.arange(len(self.trials), dtype=np.int32))

    @cached_property
    def aligned(self) -> Floats:
        """Times at which all events of a broadband pulse are simultaneous (equation 1 of the paper)."""
        return np.asarray(self.table["time"] + self.spread(self.trials["shift"]))

    def spread(self, per_trial: Array) -> Array:
        """Give each event the value of its trial."""
        return np.repeat(per_trial, self.trials["stop"] - self.trials["first"])

    def aligned_rows(self, rows: Rows) -> EventTable:
        """Copy some events, with their aligned time in `time`."""
        chosen = self.table.take(rows)
        chosen["time"] = self.aligned[rows]
        return chosen


def dm_range_of(events: Events) -> tuple[float, float]:
    """Give the DMs of the first and the last trial; infinity and 0 if there is none."""
    dms = events.trials["dm"]
    return (dms[0], dms[-1]) if len(dms) else (np.inf, 0.0)


def trials_within(trials: Table, dm_ranges: Floats) -> Mask:
    """Mark the trials that lie in any of some ranges of DM. Each range is a row of its two ends."""
    dms = np.ascontiguousarray(trials["dm"])
    begun = np.bincount(dms.searchsorted(dm_ranges[:, 0], "left"), minlength=len(dms) + 1)
    ended = np.bincount(dms.searchsorted(dm_ranges[:, 1], "right"), minlength=len(dms) + 1)
    return np.asarray((begun - ended).cumsum()[:-1] > 0)


def of_trials(events: Events, chosen: Mask) -> Events:
    """Keep only some trials, and their events."""
    trials = events.trials.compress(chosen)
    rows = ranges(trials["first"], trials["stop"])
    sizes = trials["stop"] - trials["first"]
    trials["stop"] = sizes.cumsum()
    trials["first"] = trials["stop"] - sizes
    return replace(events, table=events.table.take(rows), trials=trials)


def as_event_table(events: Columns) -> EventTable:
    """Make one beam's EVENT rows from a structured array, a dict, a data frame or an astropy table."""
    try:
        given = MemoryTable(events)
        table, kept = usable_events(given)
        if any(len(set(given.columns[name].tolist())) > 1 for name in ("beam", "pointing") if name in given.columns):
            raise ValueError("these events are of several beams: take one at a time, or give them to sps.search")
        if given.layout.in_samples and len(table):
            table["width"] *= _sample_times(table, given, kept)
    except ValueError as error:
        raise SpsError(str(error)) from None
    if given.layout.dated and len(table):
        start = np.floor(table["time"].min() * SECONDS_PER_DAY) / SECONDS_PER_DAY
        table["time"] = (table["time"] - start) * SECONDS_PER_DAY
    return table


def usable_events(given: MemoryTable) -> tuple[EventTable, Rows]:
    """Give a table's events, in the units of its layout, and their rows. A row that is no event is a ValueError."""
    time, width = given.layout.time_and_width(given.number)
    with np.errstate(over="ignore"):
        table = table_of(EVENT, given.size, time=time, dm=given.number("dm"), snr=given.number("snr"), width=width)
    is_placeholder = (table["snr"] == 0) & (table["width"] == 0)  # It stands for a trial without events.
    usable = (abs(table["time"]) < 1e9) & (abs(table["dm"]) < 1e6) & np.isfinite(table["snr"])
    usable &= (table["width"] > 0) & (table["width"] < 1e9)
    if not (usable | is_placeholder).all():
        row = int(np.argmin(usable | is_placeholder))
        raise ValueError(f"event {row} (time, dm, snr, width = {table[row]}) is not finite, or has no width")
    kept = np.flatnonzero(usable)
    if len(kept) < len(table):
        table = table[kept]
    _refuse_hidden_dates(table, given)
    return table, kept


def _refuse_hidden_dates(table: EventTable, given: MemoryTable) -> None:
    """In memory, a bare `time` is in seconds, even 11 hours into an observation, unless the events rule that out."""
    try:
        given.layout.refuse_hidden_dates(table["time"])
    except ValueError:
        gaps = np.diff(np.unique(table["time"]))
        is_crowded = len(gaps) and np.quantile(gaps, 0.25) < _CLOSEST * table["width"].min()
        is_short_list = len(table) < _FEWEST_EVENTS and gaps.sum() < 1
        if given.layout.units["time"] or is_crowded or is_short_list:
            raise
        warn("the times were taken to be in seconds, but look like MJDs or JDs: give a column 'mjd' or 'time (s)'")


def _sample_times(table: EventTable, given: MemoryTable, kept: Rows) -> Floats:
    """Find each event's sample time as Time / Sample. A trial that has only Sample 0 takes its neighbours'."""
    sample = abs(given.number("sample")[kept]) if "sample" in given.columns else np.zeros(0)
    if given.layout.dated or not (sample > 0).any():
        raise ValueError("widths are in samples, but no column 'sample' or 'sampling' gives their length")
    telling = np.flatnonzero(sample > 0)
    telling = telling[np.lexsort((sample[telling], table["dm"][telling]))]
    latest = telling[np.append(np.diff(table["dm"][telling]) > 0, True)]  # Each trial's latest event is the most exact.
    return np.asarray(np.interp(table["dm"], table["dm"][latest], abs(table["time"][latest]) / sample[latest]))


def without_repeats(events: EventTable) -> EventTable:
    """Keep each event once, in order of time, as `np.unique` would but several times faster."""
    events = events.take(np.lexsort([events[name] for name in ("width", "snr", "dm", "time")]))
    is_new = np.ones(len(events), bool)
    is_new[1:] = np.any([events[name][1:] != events[name][:-1] for name in ("time", "dm", "snr", "width")], axis=0)
    return events.take(np.flatnonzero(is_new))


def run_starts(values: Array) -> Rows:
    """Find where each run of equal values begins."""
    return np.flatnonzero(np.concatenate([[len(values) > 0], values[1:] != values[:-1]]))


def ranges(first: Rows, stop: Rows) -> Rows:
    """List every index from each `first` to its `stop`, one range after another."""
    sizes = stop - first
    offsets = np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
    return np.asarray(offsets + np.arange(len(offsets)))
