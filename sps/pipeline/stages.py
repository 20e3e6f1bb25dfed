"""Everything up to classification: one pure function of one beam, which is what runs in parallel."""

from dataclasses import replace

import numpy as np

from sps.base.beam import Beam, BeamInput
from sps.base.events import Columns, Events, as_event_table
from sps.base.result import BeamResult
from sps.base.settings import DEFAULTS, Settings
from sps.base.sky import Position
from sps.base.tables import Table
from sps.classify import clustered
from sps.classify.classifier import classify_with_features, feature_row_type
from sps.group.align import arrange
from sps.group.friends import group_events
from sps.group.pulse_table import measure_pulses
from sps.group.sweep import estimate_sweep
from sps.physics import Band


def search_beam(given: BeamInput, settings: Settings) -> BeamResult:
    """Group one beam's events into pulses and tell them from interference."""
    beam, notes = _complete(given.beam, settings)
    if beam.clustered:
        return _search_rows(beam, given.events, settings, (*given.notes, *notes))
    events = _aligned(given._replace(beam=beam), settings)
    if beam.inf.band is None and len(events.table):
        notes.append("no band is known, so the dispersion sweep was estimated from the events: give --band LO HI")
    groups = group_events(events, settings)
    pulses, features = classify_with_features(events, measure_pulses(events, groups), settings)
    return BeamResult(beam, events, groups, pulses, features, (*given.notes, *notes))


def _search_rows(beam: Beam, rows: Table, settings: Settings, notes: tuple[str, ...]) -> BeamResult:
    events = clustered.arrange_rows(rows, beam.inf.band, settings)
    if beam.inf.band is None and len(events.table):
        notes += (clustered.NO_BAND,)
    groups = clustered.group_rows(events)
    pulses = clustered.classify_rows(measure_pulses(events, groups), beam.inf.band, settings)
    return BeamResult(beam, events, groups, pulses, np.zeros(0, feature_row_type()), notes)


def align_events(events: Columns, settings: Settings = DEFAULTS) -> Events:
    """Sort and align events with the columns time, dm, snr and width. With no `settings.band`, guess the sweep."""
    return _aligned(BeamInput(_complete(Beam(""), settings)[0], as_event_table(events)), settings)


def _aligned(given: BeamInput, settings: Settings) -> Events:
    band, plan = given.beam.inf.band, given.plan
    sweep = (
        band.sweep if band else estimate_sweep(arrange(given.events, 0, replace(settings, mpi_block=None), plan, None))
    )
    return arrange(given.events, sweep, settings, plan, _raw_sample_time(given) if settings.mpi_block else None)


def _raw_sample_time(given: BeamInput) -> float | None:
    """The finest that the plan or the `.inf` tells."""
    known = np.append([] if given.plan is None else given.plan["sample_time"], given.beam.inf.sample_time or np.nan)
    finest = float(np.fmin.reduce(known))
    return finest if finest > 0 else None


def _complete(beam: Beam, settings: Settings) -> tuple[Beam, list[str]]:
    """Fill in from the settings what the input does not tell."""
    inf, notes = beam.inf, []
    if settings.band and inf.band and not np.allclose(settings.band, inf.band, rtol=1e-3):
        notes.append(f"--band is ignored where the input gives one ({inf.band.low:g}-{inf.band.high:g} MHz)")
    band = inf.band or (Band(*settings.band) if settings.band else None)
    position = inf.position or (Position(*settings.position) if settings.position else None)
    return replace(beam, inf=replace(inf, band=band, position=position)), notes
