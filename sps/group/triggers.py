"""The pulses of our own search: events are grouped among those of like width, and a fit gives each its numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import Indices, Kind, PulseTable, Rows, Table
from sps.group.friends import group_friends
from sps.physics import Band, dispersion_delay

_CLASS_RATIO = 8  # from the narrowest boxcar of a class to that of the next. A fit finds its width from that far.


def group_by_width(events: Events, settings: Settings) -> Indices:
    """Group each class of widths by itself, so that no wide event joins the narrow pulses under it into one."""
    table = events.table
    groups = np.zeros(len(table), np.int32)
    shortest = np.nanmin(events.trials["sample_time"], initial=table["width"].min(initial=np.inf))
    classes = np.floor(np.log(table["width"] / shortest * 1.01) / np.log(_CLASS_RATIO))
    n_groups = 0
    for each in np.unique(classes):
        rows = np.flatnonzero(classes == each)
        trials = events.trials.copy()
        trials["first"], trials["stop"] = rows.searchsorted(trials["first"]), rows.searchsorted(trials["stop"])
        own = group_friends(replace(events, table=table.take(rows), trials=trials), settings, with_wings=False)
        groups[rows] = n_groups + own
        n_groups += int(own.max()) + 1
    return groups


def with_fits(pulses: PulseTable, groups: Indices, events: Events, band: Band) -> tuple[PulseTable, Indices]:
    """Give measured pulses the numbers of their triggers' fits. Returns them, and the groups, in order of time."""
    assert events.fits is not None
    pulses = pulses.copy()
    rows = _rows_among(pulses, ("time", "dm", "width"), events.fits, ("trigger_time", "trigger_dm", "trigger_width"))
    fits, fitted = events.fits[rows[rows >= 0]], np.flatnonzero(rows >= 0)
    for name in ("time", "dm", "snr", "width", "dm_error", "dm_bias", "kind"):
        pulses[name][fitted] = fits[name]
    pulses["aligned"][fitted] = fits["time"] + fits["dm"] * events.sweep / 2
    pulses["dm_unit"][fitted] = fits["width"] / events.sweep
    # The band is kept as shares of the sweep, as a ridge gives it.
    late, early = (dispersion_delay(1.0, fits[name], band.high) / events.sweep for name in ("freq_low", "freq_high"))
    pulses["lit_share"][fitted] = np.maximum(late - early, 1e-4)
    pulses["lit_slope"][fitted] = 0.5 - (late + early) / 2
    pulses["dm_offset"][fitted] = 0

    order = np.argsort(pulses["aligned"], kind="stable")
    return pulses.take(order), np.argsort(order).astype(np.int32)[groups]


def fits_of(pulses: PulseTable, events: Events) -> Rows:
    """Find each pulse's row in `events.fits`, or -1 if it has no fit."""
    if events.fits is None:
        return np.full(len(pulses), -1)
    rows = np.full(len(pulses), -1)
    fitted = np.flatnonzero(pulses["kind"] != Kind.NONE)
    names = "time", "dm", "width"
    rows[fitted] = _rows_among(pulses[fitted], names, events.fits, names)
    return rows


def _rows_among(table: Table, names: Sequence[str], others: Table, other_names: Sequence[str]) -> Rows:
    """For each row of a table, the row of another that has the same values in some columns, or -1."""
    row_of = {values: row for row, values in enumerate(others[list(other_names)].tolist())}
    return np.array([row_of.get(values, -1) for values in table[list(names)].tolist()], int)
