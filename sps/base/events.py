"""A beam's events in the plane of DM and aligned time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sps.base.tables import EVENT, Array, EventTable, Floats, Indices, Rows, Table, table_of
from sps.errors import SpsError

Columns: TypeAlias = Table | Mapping[str, ArrayLike]

MAX_EVENTS = 2**29  # in a beam: the kernels number them, and three links each, in 32 bits


@dataclass(frozen=True)
class Events:
    """Events sorted by DM and then time, on the grid of all DM trials, empty ones included."""

    table: EventTable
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

    def spread(self, per_trial: Array) -> Array:
        """Give each event the value of its trial."""
        return np.repeat(per_trial, self.trials["stop"] - self.trials["first"])

    def aligned_rows(self, rows: Rows) -> EventTable:
        """Some events, with their aligned time in `time`."""
        chosen = self.table.take(rows)
        chosen["time"] = self.aligned[rows]
        return chosen


def as_event_table(events: Columns) -> EventTable:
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


def run_starts(values: Array) -> Rows:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.concatenate([[len(values) > 0], values[1:] != values[:-1]]))
