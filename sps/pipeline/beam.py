"""The stages that take one beam from events to classified pulses. They depend on nothing but that beam."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sps.base.beam import Beam, BeamInput, duration_of
from sps.base.events import Events
from sps.base.result import BeamResult
from sps.base.settings import DEFAULTS, Settings
from sps.base.spectra import RawData
from sps.base.tables import FIT, PLAN, PulseTable, Rejection, Table, with_columns
from sps.classify import clustered
from sps.classify.classifier import classify_with_features, feature_row_type
from sps.classify.time_reference import warn_of_other_reference
from sps.confirm.triggers import fit_triggers
from sps.group.friends import group_events
from sps.group.prepare import align_beam, completed
from sps.group.pulse_table import Measured, measure_groups, measure_pulses, measure_with_ridges
from sps.notices import collecting, warn
from sps.sift.sources.false_rate import COUNTED_SNR, FalseRate, least_lone_snr
from sps.workers import progress


def search_beam(given: BeamInput, settings: Settings, raw: RawData | None = None) -> BeamResult:
    """Group one beam's events into pulses and tell them from interference.

    Parameters
    ----------
    given : BeamInput
        The beam's header, and its events as they were read: time and width in seconds, DM in pc cm^-3, and S/N.
    settings : Settings
        They also fill in what the header lacks, such as the band in MHz.
    raw : RawData, optional
        The spectra in which our own search found the events. Under `auto`, each pulse is then fitted in them.

    Returns
    -------
    BeamResult
        The aligned events, and every pulse with its features and the reason for any rejection.
    """
    given = given._replace(beam=completed(given.beam, settings))
    if given.beam.clustered:
        return _search_clustered(given, settings)
    if settings.auto and (raw is not None or given.fits is not None):
        return _search_triggers(given, settings, raw)
    given = given._replace(beam=replace(given.beam, false_rate=None), fits=None)
    events = align_beam(given, settings)
    if given.beam.inf.band is None and len(events.table):
        warn("no band is known, so the dispersion sweep was estimated from the events: give --band LO HI", n_beams=1)
    groups = group_events(events, settings)
    # PRESTO drops the blocks of time in which a pulse is brightest. The search of raw data by sps does not.
    measured = measure_with_ridges(events, groups, may_be_hollowed=not given.beam.from_raw)
    pulses, features = classify_with_features(events, measured, settings)
    warn_of_other_reference(given.beam, events, pulses, settings)
    return BeamResult(given.beam, events, groups, pulses, features)


def _search_triggers(given: BeamInput, settings: Settings, raw: RawData | None) -> BeamResult:
    """Let our own events only trigger fits, which are made in `raw` or were made before. Those are the pulses."""
    if raw is None:
        # Fewer events would trigger in other places than were fitted, so the ranges apply to the pulses.
        events = align_beam(given, replace(settings, dm_range=None, time_range=None, min_event_snr=0))
    else:
        events = align_beam(given._replace(fits=np.zeros(0, FIT)), settings)
    groups = group_events(events, settings)
    if raw is not None:
        peaks = measure_groups(events, groups).pulses
        triggers = peaks[peaks["snr"] >= _trigger_snr(events, given.beam, settings)]
        with progress("Fitting triggers", len(triggers)) as advance:
            events = replace(events, fits=fit_triggers(raw, triggers, min(settings.min_snr, COUNTED_SNR), advance))
    pulses = measure_pulses(events, groups)
    order = np.argsort(pulses["aligned"], kind="stable")
    pulses, groups = pulses.take(order), np.argsort(order).astype(np.int32)[groups]
    pulses, features = classify_with_features(events, Measured.of(pulses), settings)
    beam = replace(given.beam, false_rate=FalseRate.of(events, duration_of(given.beam.inf))[:])
    return BeamResult(beam, events, groups, pulses, features)


def _trigger_snr(events: Events, beam: Beam, settings: Settings) -> float:
    """Choose the S/N from which a peak is fitted. A fit gains about 0.5 on the boxcar near the noise, and up to 1.3.

    A large search needs a higher S/N of a lone burst, so it can spare itself most of the fits of noise.
    """
    least_snr = min(settings.min_snr, DEFAULTS.min_snr)
    lone_snr = least_lone_snr(FalseRate.of(events, duration_of(beam.inf)), 1, settings)
    return float(np.clip(lone_snr - 1.3, least_snr - 1, least_snr - 0.5))


def _search_clustered(given: BeamInput, settings: Settings) -> BeamResult:
    """Take a list's rows as pulses. Their searcher has clustered them, so they have no shape to classify."""
    band = given.beam.inf.band
    events = clustered.arrange_rows(given.events, band, settings)
    if band is None and len(events.table):
        warn(clustered.NO_BAND, n_beams=1)
    groups = clustered.group_rows(events)
    pulses = measure_groups(events, groups).pulses
    pulses = clustered.classify_rows(pulses, band, settings)
    return BeamResult(given.beam, events, groups, pulses, np.zeros(0, feature_row_type()))


def classify_again(
    beam: Beam, pulses: PulseTable, events: Callable[[], Events], settings: Settings
) -> tuple[PulseTable, Table]:
    """Enter `search_beam` at the cuts, with stored pulses. Returns them with new verdicts, and their features.

    A list's rows are judged without their events, so `events` is called only where it is needed.
    """
    unjudged = with_columns(pulses, rejection=Rejection.ACCEPTED, score=np.nan)
    if beam.clustered:
        return clustered.classify_rows(unjudged, beam.inf.band, settings), np.zeros(0, feature_row_type())
    return classify_with_features(events(), Measured.of(unjudged), settings)


def realign(beam: BeamResult, reference: str, settings: Settings) -> BeamResult:
    """Enter `search_beam` at its start, with stored events whose times are now known to have this reference."""
    plan = beam.events.trials[["dm", "sample_time"]].astype(PLAN)
    given = BeamInput(beam.beam, beam.events.table.copy(), plan)
    with collecting():  # The first search gave the same warnings.
        again = search_beam(given, replace(settings, time_reference=reference))
    return replace(again, events=replace(again.events, converted_from=reference))
