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
DM_RESOLUTION = 0.02  # as a share of the DM
NOMINAL_TRIALS = 10 * np.expm1(DM_RESOLUTION * np.arange(350))  # distinct DMs up to 10,000, for a candidate's chance
ASSUMED_BAND = Band(1200, 1500)
NO_BAND = "no band is known, so tolerances in DM and time assume 1200-1500 MHz: give --band LO HI"


def arrange_rows(rows: EventTable, band: Band | None, settings: Settings) -> Events:
    """As `arrange`, but a few scattered rows tell neither the sweep nor the trials between them."""

    def as_they_are(dms: Floats) -> tuple[Floats, Floats]:
        return dms, DM_RESOLUTION * abs(dms)

    return arrange(rows, (band or ASSUMED_BAND).sweep, _for_rows(settings), None, None, as_they_are)


def group_rows(events: Events) -> Indices:
    """Each row's pulse. A searcher leaves pieces of a bright pulse at other widths and DMs, which join it here."""
    order = np.argsort(events.aligned, kind="stable")
    groups = np.empty(len(order), np.int32)
    groups[order] = join_wings(events.aligned_rows(order), events.sweep)
    return groups


def classify_rows(pulses: PulseTable, band: Band | None, settings: Settings) -> PulseTable:
    """Apply the cuts, and the one filter that needs no S/N-DM curve."""
    classified = pulses.copy()
    classified["rejection"] = apply_cuts(Measured.of(pulses), _for_rows(settings))
    if band and settings.classifier != "none":  # on an assumed band it could reject a low-frequency pulsar
        passed = classified["rejection"] == Rejection.ACCEPTED
        classified["rejection"][passed & is_undispersed(pulses)] = Rejection.UNDISPERSED
    return classified


@lru_cache(maxsize=1)  # a list can hold thousands of beams
def _for_rows(settings: Settings) -> Settings:
    return replace(settings, mpi_block=None, min_events=1)
