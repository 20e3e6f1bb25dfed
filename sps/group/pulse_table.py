"""What each group of events measures."""

import numpy as np

from sps._core import _statistics
from sps.base.events import Events
from sps.base.tables import EVENT, PULSE, EventTable, Indices, PulseTable, Table, table_of
from sps.errors import SpsError
from sps.group.locate import locate
from sps.group.ridges import Ridges, has_ridge, trace_ridges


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
    return measure_with_ridges(events, groups)[0]


def measure_with_ridges(events: Events, groups: Indices, may_be_hollowed: bool = True) -> tuple[PulseTable, Ridges]:
    """The pulses, and the ridges of those that have one, which the classifier needs too.

    `may_be_hollowed` says whether the search may have dropped the events near a bright pulse's peak.
    """
    pulses = measure_groups(events, groups)
    threshold = search_threshold(pulses)
    rows = np.flatnonzero(has_ridge(pulses, threshold))
    bright = pulses.take(rows)
    ridges = trace_ridges(events, peaks_of(bright), threshold)
    for name, values in locate(ridges, bright, events, may_be_hollowed).items():
        pulses[name][rows] = values
    return pulses, ridges


def measure_groups(events: Events, groups: Indices) -> PulseTable:
    """As `measure_pulses`, but without following their ridges, which the rows of a clustered list do not have."""
    groups, n_groups = _checked(groups, events)
    pulses = np.empty(n_groups, PULSE)
    peaks = np.empty(n_groups, np.int64)
    _statistics.measure_groups(events.table, events.aligned, groups, events.sweep, pulses, peaks)
    if peaks.min(initial=0) < 0:
        raise SpsError("groups must be numbered from 0, with none left out")
    pulses["dm_step"] = events.trials["step"].astype(np.float32).take(events.trial.take(peaks))
    return pulses


def summarise(events: Events, groups: Indices) -> Table:
    """Return the statistics of each group's events, as SUMMARY rows."""
    groups, n_groups = _checked(groups, events)
    summary = np.empty(n_groups, _statistics.SUMMARY)
    _statistics.summarise(events.table, events.aligned, groups, summary)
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
