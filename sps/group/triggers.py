"""Connect the pulses of our own search with the fits that their brightest events triggered."""

from collections.abc import Sequence

import numpy as np

from sps.base.events import Events
from sps.base.tables import Kind, PulseTable, Rows, Table

_FITTED = ("time", "dm", "snr", "width", "dm_error", "dm_bias", "lit_share", "lit_slope", "kind")


def with_fits(pulses: PulseTable, fits: Table, sweep: float) -> PulseTable:
    """Give measured pulses the numbers of their triggers' fits. Those that were too faint to trigger keep their own."""
    pulses = pulses.copy()
    rows = _rows_among(pulses, ("time", "dm", "width"), fits, ("trigger_time", "trigger_dm", "trigger_width"))
    fits, fitted = fits[rows[rows >= 0]], np.flatnonzero(rows >= 0)
    for name in _FITTED:
        pulses[name][fitted] = fits[name]
    pulses["aligned"][fitted] = fits["time"] + fits["dm"] * sweep / 2
    pulses["dm_unit"][fitted] = fits["width"] / sweep
    pulses["dm_offset"][fitted] = 0
    return pulses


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
