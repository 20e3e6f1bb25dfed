"""The science of a search, in order. `search_beam` runs on each beam, and `search_pointing` on what they all found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sps.base.beam import BeamInput
from sps.base.result import BeamResult, Result
from sps.base.settings import Settings
from sps.base.tables import DmFlag, Floats, Table, own_units
from sps.classify import clustered
from sps.classify.classifier import classify_with_features, feature_row_type
from sps.confirm.check import check_raw, clock_warnings
from sps.group.align import arrange
from sps.group.friends import group_events
from sps.group.prepare import align_beam, completed
from sps.group.pulse_table import measure_groups, measure_pulses
from sps.notices import log, warn
from sps.pipeline.annotate import add_periods
from sps.pipeline.places import add_names, add_places
from sps.pipeline.running.checkpoint import SavedBeam
from sps.pipeline.sifting import tabulate, warn_of_split_trials, without_shared_rfi
from sps.sift.candidates import sift_candidates


def search_beam(given: BeamInput, settings: Settings) -> BeamResult:
    """Group one beam's events into pulses and tell them from interference. The result depends on nothing else."""
    given = given._replace(beam=completed(given.beam, settings))
    if given.beam.clustered:
        return _search_clustered(given, settings)
    if given.beam.from_raw and given.beam.inf.band:
        return _search_own_events(given, given.beam.inf.band.sweep, settings)
    events = align_beam(given, settings)
    if given.beam.inf.band is None and len(events.table):
        warn("no band is known, so the dispersion sweep was estimated from the events: give --band LO HI", n_beams=1)
    groups = group_events(events, settings)
    pulses = measure_pulses(events, groups)
    pulses, features = classify_with_features(events, pulses, settings)
    return BeamResult(given.beam, events, groups, pulses, features)


def _search_own_events(given: BeamInput, sweep: float, settings: Settings) -> BeamResult:
    """The same for the events of our own search, whose times and band need no guessing."""
    as_made = replace(settings, mpi_block=None, time_reference="top")
    events = arrange(given.events, sweep, as_made, given.plan, None, None if given.plan is None else _whole_grid)
    groups = group_events(events, settings)
    pulses = measure_pulses(events, groups)
    # This search drops no bright blocks, so gaps in a ridge do not mean that the pulse's peak is missing.
    has_gaps = np.isin(pulses["dm_flag"], [DmFlag.HOLLOWED, DmFlag.HORN])
    pulses["dm_flag"][has_gaps] = DmFlag.NONE
    pulses["dm_bias"][has_gaps] = own_units(pulses[has_gaps])
    pulses, features = classify_with_features(events, pulses, settings)
    return BeamResult(given.beam, events, groups, pulses, features)


def _whole_grid(dms: Floats) -> tuple[Floats, Floats]:
    """The trials and their steps, where all are known. Inferring them would put empty ones where the step changes."""
    steps = np.diff(dms)
    return dms, np.append(steps, steps[-1:] if len(steps) else np.zeros(len(dms)))


def _search_clustered(given: BeamInput, settings: Settings) -> BeamResult:
    """The same for a list whose rows are already pulses, and so have no shape to classify."""
    band = given.beam.inf.band
    events = clustered.arrange_rows(given.events, band, settings)
    if band is None and len(events.table):
        warn(clustered.NO_BAND, n_beams=1)
    groups = clustered.group_rows(events)
    pulses = measure_groups(events, groups)
    pulses = clustered.classify_rows(pulses, band, settings)
    return BeamResult(given.beam, events, groups, pulses, np.zeros(0, feature_row_type()))


def search_pointing(beams: Sequence[SavedBeam], settings: Settings, catalogue: Table | None, executor: Any) -> Result:
    """Take the pulses that a pointing's beams accepted to ranked candidates."""
    warn_of_split_trials(beams)
    log.info("Comparing %d beams", len(beams))
    kept = without_shared_rfi(beams, settings)
    candidates, owners = sift_candidates(kept, settings)
    result = tabulate(beams, kept, candidates, owners, settings)
    log.info("Looking for the periods and names of %d candidates", len(candidates))
    result = add_periods(result)
    result = add_places(result)
    result = add_names(result, catalogue)
    result = check_raw(result, settings.raw, executor)
    for text in clock_warnings(result):
        warn(text)
    return result
