"""Candidates from pulses that are already stored, by this program or by SpS 1.0."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base.result import BeamResult, Result
from sps.base.settings import DEFAULTS, Settings, flag_of
from sps.base.tables import Array, Mask, Rejection
from sps.errors import SpsError
from sps.group.pulse_table import measure_pulses
from sps.io.events.formats.sps2018 import read_verdicts
from sps.io.events.inputs import InputFiles, read_input
from sps.io.results import store
from sps.jobs.checkpoint import save_beam
from sps.jobs.ledger import Ledger, digest
from sps.jobs.plots import PlotRequest
from sps.jobs.pointing import finish_pointing, write_pointing
from sps.jobs.run import start_run
from sps.jobs.survey_folders import is_survey, survey_above
from sps.jobs.update import Request, update
from sps.notices import collecting, merged, warn
from sps.pipeline.beam import classify_again, search_beam

_CUTS = (Rejection.FEW_EVENTS, Rejection.LOW_SNR, Rejection.LOW_DM)
# A duplicate is judged afresh too, since the brighter pulse of its pair may be cut now.
_NO_VERDICT = (*_CUTS, Rejection.OUT_OF_RANGE, Rejection.DUPLICATE)
_OF_EVENTS = ("band", "inf", "min_event_snr", "link_time", "link_trials")  # settings that act before there are pulses


def sift_again(database: Path, out: Path, settings: Settings) -> Result:
    """Apply the cuts and all later stages again. Pulses keep their events, and what the classifier made of them."""
    if is_survey(out):
        raise SpsError(f"{out}: holds a survey, and -no_search needs one pointing: name its folder after --out")
    with collecting() as late, start_run(out, settings, None) as run:
        beams = _stored_beams(database, settings) if store.is_store(database) else _beams_of_2018(database, settings)
        checkpoint = run.checkpoints / f"{digest(database)}.beams"
        with checkpoint.open("wb") as file, collecting() as notices:
            saved = [save_beam(_within_ranges(beam, settings), (), file, checkpoint) for beam in beams]
        result = finish_pointing(saved, notices, run)
        result = write_pointing(result, out, run, Ledger(in_survey=survey_above(out) is not None))
        update(out, Request(PlotRequest(run.settings)))
    return replace(result, notices=merged([*result.notices, *late]))


def _stored_beams(database: Path, settings: Settings) -> Iterator[BeamResult]:
    stored = store.load(database)
    used = stored.settings
    unapplied = [
        name
        for name in _OF_EVENTS
        if getattr(settings, name) not in (getattr(used, name), None, getattr(DEFAULTS, name))
    ]
    if unapplied:
        warn(f"-no_search keeps the stored events and pulses, so it ignores {', '.join(map(flag_of, unapplied))}")
    for name in stored.beams:
        beam = stored.read_beam(name)
        reasons = beam.pulses["rejection"]
        # A classifier's verdict stands. Pulses that were cut never had one, and beams are compared again.
        verdicts = np.where(reasons == Rejection.MANY_BEAMS, Rejection.ACCEPTED, reasons)
        yield _cut_again(beam, verdicts, ~np.isin(reasons, _NO_VERDICT) & (used.classifier != "none"), settings)


def _beams_of_2018(database: Path, settings: Settings) -> Iterator[BeamResult]:
    pulse_of, accepted = read_verdicts(str(database))
    for given in read_input(InputFiles(database.stem, (str(database.absolute()),)), settings):
        beam = search_beam(given, replace(settings, classifier="none"))  # This aligns the events.
        events = beam.events.table[["time", "dm"]].tolist()
        numbers, groups = np.unique(np.array([pulse_of[event] for event in events], int), return_inverse=True)
        pulses = measure_pulses(beam.events, groups.astype(np.int32))
        verdicts = np.where(np.isin(numbers, accepted), Rejection.ACCEPTED, Rejection.FILTERED_2018)
        beam = replace(beam, groups=groups.astype(np.int32), pulses=pulses)
        yield _cut_again(beam, verdicts, np.ones(len(pulses), bool), settings)


def _cut_again(beam: BeamResult, verdicts: Array, has_verdict: Mask, settings: Settings) -> BeamResult:
    """Cut and classify as a search would, and then put back the earlier verdicts on pulses that pass the cuts."""
    pulses, features = classify_again(beam.beam, beam.pulses, lambda: beam.events, settings)
    if settings.classifier != "none" and not beam.beam.clustered:
        stands = has_verdict & ~np.isin(pulses["rejection"], _CUTS)
        pulses["rejection"][stands] = verdicts[stands]
        pulses["score"][stands] = beam.pulses["score"][stands]
    return replace(beam, pulses=pulses, features=features)


def _within_ranges(beam: BeamResult, settings: Settings) -> BeamResult:
    """Reject the pulses outside the ranges of DM and time. They stay in the store, which may be the only copy."""
    pulses = beam.pulses.copy()
    for column, limits in (("dm", settings.dm_range), ("time", settings.time_range)):
        if limits:
            pulses["rejection"][(pulses[column] < limits[0]) | (pulses[column] > limits[1])] = Rejection.OUT_OF_RANGE
    return replace(beam, pulses=pulses)
