"""The pulses of our own search: events are grouped among those of like width, and a fit gives each its numbers."""

from collections.abc import Sequence

import numpy as np

from sps._core._leaders import find_leaders
from sps.base.events import Events
from sps.base.tables import Indices, Kind, PulseTable, Rows, Table
from sps.group.friends import stable_order
from sps.physics import Band, dispersion_delay


def group_by_width(events: Events) -> Indices:
    """Join each event to a better one that explains it. A group's peak is an event that nothing explains.

    That one must overlap it, be near in natural units of DM, and be at most twice as wide. So no wide event hides the
    narrow pulses under it, or joins them into one.
    """
    order = stable_order(events.aligned)
    table = events.table.take(order)
    columns = events.aligned[order], table["dm"] * events.sweep, table["width"].copy(), table["snr"].copy()
    leaders = find_leaders(np.zeros(len(table), np.int64), *columns, np.ones(len(table), np.uint8))
    while not np.array_equal(further := leaders[leaders], leaders):
        leaders = further
    groups = np.empty(len(table), np.int32)
    groups[order] = np.cumsum(leaders == np.arange(len(table)))[leaders] - 1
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
