"""Candidates from pulses that are already stored, by this program or by SpS 1.0."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base.result import BeamResult, Result
from sps.base.settings import Settings
from sps.base.tables import PulseTable, Rejection
from sps.classify.cuts import apply_cuts
from sps.group.pulse_table import measure_pulses
from sps.io.events.formats.sps2018 import read_verdicts
from sps.io.events.inputs import InputFiles, read_input
from sps.io.results import store
from sps.notices import collecting
from sps.pipeline.outputs import finish_pointing, write_pointing
from sps.pipeline.running.checkpoint import save_beam
from sps.pipeline.running.run import start_run
from sps.pipeline.stages import search_beam


def sift_again(database: Path, out: Path, settings: Settings) -> Result:
    """Apply the cuts and all later stages again. Pulses keep their events, and what the classifier made of them."""
    with start_run(out, settings, None) as run:
        beams = _own_beams(database) if store.is_store(database) else _old_beams(database, settings)
        checkpoint = run.checkpoints / "stored.beams"
        saved = []
        with checkpoint.open("wb") as file, collecting() as notices:
            for beam in beams:
                saved.append(save_beam(replace(beam, pulses=_cut(beam, settings)), (), file, checkpoint))
        return write_pointing(finish_pointing(saved, notices, run), out, run)


def _own_beams(database: Path) -> Iterator[BeamResult]:
    stored = store.load(database)
    return map(stored.read_beam, stored.beams)


def _old_beams(database: Path, settings: Settings) -> Iterator[BeamResult]:
    pulse_of, accepted = read_verdicts(str(database))
    for given in read_input(InputFiles(database.stem, (str(database.absolute()),)), settings):
        beam = search_beam(given, replace(settings, classifier="none"))  # for its aligned events and its warnings
        events = beam.events.table[["time", "dm"]].tolist()
        numbers, groups = np.unique(np.array([pulse_of[event] for event in events], int), return_inverse=True)
        pulses = measure_pulses(beam.events, groups.astype(np.int32))
        pulses["rejection"] = np.where(np.isin(numbers, accepted), Rejection.ACCEPTED, Rejection.MODEL)
        yield replace(beam, groups=groups.astype(np.int32), pulses=pulses, features=beam.features[:0])


def _cut(beam: BeamResult, settings: Settings) -> PulseTable:
    pulses = beam.pulses.copy()
    cuts = apply_cuts(pulses, replace(settings, min_events=1) if beam.beam.clustered else settings)
    for column, limits in (("dm", settings.dm_range), ("time", settings.time_range)):
        if limits:
            cuts[(pulses[column] < limits[0]) | (pulses[column] > limits[1])] = Rejection.FEW_EVENTS
    # Beams are compared again, and with no classifier nothing but the cuts rejects.
    undone = (pulses["rejection"] == Rejection.MANY_BEAMS) | (settings.classifier == "none")
    pulses["rejection"][undone] = Rejection.ACCEPTED
    pulses["rejection"] = np.where(cuts, cuts, pulses["rejection"])
    return pulses
