"""Measure each group of events as a pulse."""

from typing import NamedTuple

import numpy as np

from sps._core import _statistics
from sps.base.events import Events
from sps.base.tables import EVENT, PULSE, EventTable, Indices, PulseTable, Table, columns_of, copied, table_of
from sps.errors import SpsError
from sps.group.ridges import Ridges, has_ridge, ridge_columns, trace_ridges
from sps.group.triggers import with_fits

_RIDGE_COLUMNS = ("lit_share", "lit_slope", "dm_offset", "dm_bias", "dm_flag")
_FIT_COLUMNS = ("dm_error", "kind")


class Measured(NamedTuple):
    """A beam's pulses, and what else the classifier needs of them."""

    pulses: PulseTable
    peaks: EventTable  # each one's brightest event with its aligned time, in a table that is quick to go through
    threshold: float  # the S/N below which the search reported nothing
    ridges: Ridges | None = None  # the ridges of all the pulses that have one, if those have been followed

    @classmethod
    def of(cls, pulses: PulseTable) -> "Measured":
        """Work the rest out from all a beam's pulses. The threshold is taken to be the S/N of the faintest event."""
        return cls(pulses, peaks_of(pulses), float(pulses["snr_low"].min(initial=np.inf)))


def measure_pulses(events: Events, groups: Indices) -> PulseTable:
    """Measure each group of events as a pulse.

    Parameters
    ----------
    events : Events
        What `align_events` returned.
    groups : array_like of int
        Each event's pulse, as from `group_events`: numbered from 0, with no number left out.

    Returns
    -------
    structured array
        A row for each pulse, with none rejected yet. `time` (s), `dm` (pc cm^-3), `snr` and `width` (s) are its
        brightest event's, or its fit's. docs/store.md has the other columns, which include the paper's five features.

    Raises
    ------
    SpsError
        If `groups` does not number the events in that way.
    """
    if events.fits is not None:
        return with_fits(measure_groups(events, groups).pulses, events.fits, events.sweep)
    return measure_with_ridges(events, groups).pulses


def measure_with_ridges(events: Events, groups: Indices, may_be_hollowed: bool = True) -> Measured:
    """As `measure_pulses`, but keep the ridges for the classifier.

    `may_be_hollowed` says whether the search may have dropped the events near a bright peak, as PRESTO does.
    """
    return _with_ridges(events, measure_groups(events, groups), may_be_hollowed)


def completed_pulses(pulses: Table, events: Events) -> PulseTable:
    """Copy a table of pulses that a user hands over, with all the columns of PULSE.

    A program that was written for the first release may make only that release's columns. Those that were added since
    come from the ridges, and are measured here.

    Parameters
    ----------
    pulses : structured array
        Pulses of one beam. The columns may be in any order and of any numeric type. Those not in PULSE are left out.
    events : Events
        The beam's aligned events.

    Raises
    ------
    SpsError
        If a column is missing that cannot be measured.
    """
    given = np.asarray(pulses)
    if given.dtype == PULSE:
        return copied(given)
    columns = columns_of(given)
    missing = [name for name in PULSE.names or () if name not in (*columns, *_FIT_COLUMNS)]
    if needed := [name for name in missing if name not in _RIDGE_COLUMNS]:
        raise SpsError(f"the pulses need a column {needed[0]!r}: give a table like that of measure_pulses")
    whole = table_of(PULSE, len(given), **columns)
    if missing and len(events.table):
        measured = Measured(copied(whole), peaks_of(whole), float(events.table["snr"].min()))
        measured = _with_ridges(events, measured, may_be_hollowed=not events.from_raw)
        for name in missing:
            whole[name] = measured.pulses[name]
    return whole


def _with_ridges(events: Events, measured: Measured, may_be_hollowed: bool) -> Measured:
    """Follow the ridges of the pulses that are bright enough, and fill in their columns in place."""
    pulses, peaks, threshold, _ = measured
    rows = np.flatnonzero(has_ridge(peaks, threshold))
    ridges = trace_ridges(events, peaks.take(rows), threshold)
    for name, values in ridge_columns(ridges, pulses.take(rows), events, may_be_hollowed).items():
        pulses[name][rows] = values
    return Measured(pulses, peaks, threshold, ridges)


def measure_groups(events: Events, groups: Indices) -> Measured:
    """Measure the groups without following their ridges, which the rows of a clustered list do not have."""
    groups, n_groups = _checked(groups, events)
    pulses, peaks = np.empty(n_groups, PULSE), np.empty(n_groups, EVENT)
    try:
        threshold = _statistics.measure_groups(events.table, events.trials, groups, events.sweep, pulses, peaks)
    except LookupError:
        raise SpsError("groups must be numbered from 0, with none left out") from None
    return Measured(pulses, peaks, threshold)


def summarise(events: Events, groups: Indices) -> Table:
    """Return the statistics of each group's events, as SUMMARY rows."""
    groups, n_groups = _checked(groups, events)
    summary = np.empty(n_groups, _statistics.SUMMARY)
    _statistics.summarise(events.table, events.trials, groups, summary)
    return summary


def _checked(groups: Indices, events: Events) -> tuple[Indices, int]:
    """Check the groups, and return them as the kernels take them, with their number."""
    groups = np.ascontiguousarray(groups, np.int32)
    n_groups = int(groups.max(initial=-1)) + 1
    if groups.shape != events.table.shape or groups.min(initial=0) < 0 or n_groups > len(groups):
        raise SpsError("every event needs a group, numbered from 0")
    return groups, n_groups


def peaks_of(pulses: PulseTable) -> EventTable:
    """The pulses as EVENT rows, with their aligned times."""
    time, dm, snr, width = (pulses[name] for name in ("aligned", "dm", "snr", "width"))
    return table_of(EVENT, len(pulses), time=time, dm=dm, snr=snr, width=width)
