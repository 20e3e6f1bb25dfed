"""What each group of events measures."""

from typing import NamedTuple

import numpy as np

from sps._core import _statistics
from sps.base.events import Events
from sps.base.tables import EVENT, PULSE, EventTable, Indices, PulseTable, Table, table_of
from sps.errors import SpsError
from sps.group.ridges import Ridges, has_ridge, locate, trace_ridges


class Measured(NamedTuple):
    """A beam's pulses, and what else the classifier needs of them."""

    pulses: PulseTable
    peaks: EventTable  # their `peaks_of`, which is quicker to go through
    threshold: float  # their `search_threshold`
    ridges: Ridges | None = None  # of all those that have one, if they were followed

    @classmethod
    def of(cls, pulses: PulseTable) -> "Measured":
        """From the pulses alone."""
        return cls(pulses, peaks_of(pulses), search_threshold(pulses))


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
        brightest event's. docs/store.md describes the other columns, which include the paper's five features.

    Raises
    ------
    SpsError
        If `groups` does not number the events in that way.
    """
    return measure_with_ridges(events, groups).pulses


def measure_with_ridges(events: Events, groups: Indices, may_be_hollowed: bool = True) -> Measured:
    """As `measure_pulses`. `may_be_hollowed` says whether the search may have dropped the events near a bright peak."""
    pulses, peaks, threshold, _ = measure_groups(events, groups)
    rows = np.flatnonzero(has_ridge(peaks, threshold))
    ridges = trace_ridges(events, peaks.take(rows), threshold)
    for name, values in locate(ridges, pulses.take(rows), events, may_be_hollowed).items():
        pulses[name][rows] = values
    return Measured(pulses, peaks, threshold, ridges)


def measure_groups(events: Events, groups: Indices) -> Measured:
    """The same without following their ridges, which the rows of a clustered list do not have."""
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
    """The groups as the kernels take them, and their number."""
    groups = np.ascontiguousarray(groups, np.int32)
    n_groups = int(groups.max(initial=-1)) + 1
    if groups.shape != events.table.shape or groups.min(initial=0) < 0 or n_groups > len(groups):
        raise SpsError("every event needs a group, numbered from 0")
    return groups, n_groups


def search_threshold(pulses: PulseTable) -> float:
    """The S/N below which the search reported nothing, taken as that of the faintest event in all a beam's pulses."""
    return float(pulses["snr_low"].min(initial=np.inf))


def peaks_of(pulses: PulseTable) -> EventTable:
    """The pulses as EVENT rows, with their aligned times."""
    return table_of(
        EVENT, len(pulses), time=pulses["aligned"], **{name: pulses[name] for name in ("dm", "snr", "width")}
    )
