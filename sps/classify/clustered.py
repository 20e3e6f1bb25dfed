"""Rows that their searcher has already clustered. Each is a pulse, with no S/N-DM curve to group or to classify."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import EventTable, Floats, Indices, PulseTable, Rejection
from sps.classify.filters import apply_cuts, is_undispersed
from sps.group.friends import join_wings
from sps.group.prepare import arrange
from sps.group.pulse_table import Measured
from sps.physics import Band

# Rows do not show their search's DM plan, and a cluster's peak may miss the true DM by many trials.
# Tuned: a coarser resolution splits fewer sources in two, but joins more that are distinct.
_DM_RESOLUTION = 0.02  # as a share of the DM
# The DMs up to 10,000 that such rows can tell apart. They count the chances that rows have to share a DM.
NOMINAL_TRIALS: Floats = 10 * np.expm1(_DM_RESOLUTION * np.arange(350))
ASSUMED_BAND = Band(1200, 1500)
NO_BAND = "no band is known, so tolerances in DM and time assume 1200-1500 MHz: give --band LO HI"


def arrange_rows(rows: EventTable, band: Band | None, settings: Settings) -> Events:
    """Sort and align a beam's rows. Unlike events, a few scattered rows tell neither the sweep nor the DM plan."""

    def trials_and_steps(dms: Floats) -> tuple[Floats, Floats]:
        return dms, _DM_RESOLUTION * abs(dms)

    return arrange(rows, (band or ASSUMED_BAND).sweep, _for_rows(settings), None, None, trials_and_steps)


def group_rows(events: Events) -> Indices:
    """Number each row's pulse. A searcher leaves pieces of a bright pulse at other widths and DMs, which join it."""
    order = np.argsort(events.aligned, kind="stable")
    groups = np.empty(len(order), np.int32)
    groups[order] = join_wings(events.aligned_rows(order), events.sweep)
    return groups


def classify_rows(pulses: PulseTable, band: Band | None, settings: Settings) -> PulseTable:
    """Apply the cuts, and the one filter that needs no S/N-DM curve."""
    classified = pulses.copy()
    classified["rejection"] = apply_cuts(Measured.of(pulses), _for_rows(settings))
    if band and settings.classifier != "none":  # with an assumed band, this could reject a low-frequency pulsar
        passed = classified["rejection"] == Rejection.ACCEPTED
        classified["rejection"][passed & is_undispersed(pulses)] = Rejection.UNDISPERSED
    return classified


@lru_cache(maxsize=1)  # a list can hold thousands of beams
def _for_rows(settings: Settings) -> Settings:
    """Turn off what applies only to events: PRESTO's dropped blocks, and the fewest events in a pulse."""
    return replace(settings, mpi_block=None, min_events=1)
