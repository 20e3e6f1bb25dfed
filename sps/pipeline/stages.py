"""The science of a search, in order. `search_beam` runs on each beam, and `search_pointing` on what they all found."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sps.base.beam import BeamInput
from sps.base.result import BeamResult, Result
from sps.base.settings import Settings
from sps.base.tables import Table
from sps.classify import clustered
from sps.classify.classifier import classify_with_features, feature_row_type
from sps.confirm.check import check_raw, clock_warnings
from sps.group.friends import group_events
from sps.group.prepare import align_beam, completed
from sps.group.pulse_table import measure_groups, measure_with_ridges
from sps.jobs.checkpoint import SavedBeam
from sps.notices import log, warn
from sps.pipeline.annotate import add_names, add_periods, add_places
from sps.pipeline.sifting import tabulate, warn_of_split_trials, without_shared_rfi
from sps.sift.sources.candidates import sift_with_repeats
from sps.sift.sources.ranking import rank_candidates


def search_beam(given: BeamInput, settings: Settings) -> BeamResult:
    """Group one beam's events into pulses and tell them from interference. The result depends on nothing else."""
    given = given._replace(beam=completed(given.beam, settings))
    if given.beam.clustered:
        return _search_clustered(given, settings)
    events = align_beam(given, settings)
    if given.beam.inf.band is None and len(events.table):
        warn("no band is known, so the dispersion sweep was estimated from the events: give --band LO HI", n_beams=1)
    groups = group_events(events, settings)
    # PRESTO drops the blocks of time in which a pulse is brightest. Our own search does not.
    measured = measure_with_ridges(events, groups, may_be_hollowed=not given.beam.from_raw)
    pulses, features = classify_with_features(events, measured, settings)
    return BeamResult(given.beam, events, groups, pulses, features)


def _search_clustered(given: BeamInput, settings: Settings) -> BeamResult:
    """The same for a list whose rows are already pulses, and so have no shape to classify."""
    band = given.beam.inf.band
    events = clustered.arrange_rows(given.events, band, settings)
    if band is None and len(events.table):
        warn(clustered.NO_BAND, n_beams=1)
    groups = clustered.group_rows(events)
    pulses = measure_groups(events, groups).pulses
    pulses = clustered.classify_rows(pulses, band, settings)
    return BeamResult(given.beam, events, groups, pulses, np.zeros(0, feature_row_type()))


def search_pointing(beams: Sequence[SavedBeam], settings: Settings, catalogue: Table | None, executor: Any) -> Result:
    """Take the pulses that a pointing's beams accepted to ranked candidates."""
    warn_of_split_trials(beams)
    log.info("Comparing %d beams", len(beams))
    kept = without_shared_rfi(beams, settings)
    candidates, owners, repeats = sift_with_repeats(kept, settings)
    result = tabulate(beams, kept, candidates, owners, settings)
    log.info("Looking for the periods and names of %d candidates", len(candidates))
    result = add_periods(result, repeats)
    result = add_places(result)
    result = add_names(result, catalogue)
    result = check_raw(result, settings.raw, executor, rank=False)
    result = rank_candidates(result)
    for text in clock_warnings(result):
        warn(text)
    return result
