"""One time reference for a whole pointing. Only beams with a bright pulse show theirs, but all are compared."""

import secrets
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from sps.base.beam import BeamInput
from sps.base.settings import Settings
from sps.base.tables import PLAN
from sps.group.conventions import fitting
from sps.group.prepare import conversion_notice
from sps.group.tracks import bright_tracks
from sps.io.files.atomic import replacing
from sps.jobs.checkpoint import SavedBeam, save_beam
from sps.notices import Notice, collecting
from sps.pipeline.stages import search_beam

# About one beam of interference in a thousand is converted by mistake, so among many beams one vote is too little.
_MANY_BEAMS = 20


def with_one_reference(beams: Sequence[SavedBeam], settings: Settings) -> list[SavedBeam]:
    """If some beams' times were converted, search again those that showed nothing, and convert them alike."""
    shown = [beam.converted_from for beam in beams]
    votes = Counter(filter(None, shown))
    if not votes:
        return list(beams)
    ((reference, n_for),) = votes.most_common(1)
    if n_for == 1 and len(beams) > _MANY_BEAMS:
        return list(beams)
    others = [index for index, beam in enumerate(beams) if shown[index] != reference and _may_differ(beam)]
    silent = [index for index in others if not _rules_out(beams[index], reference)]
    if not silent or len(others) - len(silent) >= n_for:
        return list(beams)
    stated = replace(settings, time_reference=reference)
    path = beams[0].path.with_name(secrets.token_hex(12))  # named as a checkpoint is, and removed with them
    again = list(beams)
    with replacing(path) as scratch, scratch.open("wb") as file:
        for index in silent:
            old = beams[index].open()
            plan = old.events.trials[["dm", "sample_time"]].astype(PLAN)
            with collecting():  # the first search gave the same warnings
                new = search_beam(BeamInput(old.beam, old.events.table.copy(), plan), stated)
            new = replace(new, events=replace(new.events, converted_from=reference))
            again[index] = save_beam(new, _notices_after(beams[index], reference), file, path)
    return again


def _notices_after(beam: SavedBeam, reference: str) -> list[Notice]:
    """A beam's notices, telling of this conversion in place of any other."""
    outdated = Notice(conversion_notice(beam.converted_from), 1) if beam.converted_from else None
    return [*(notice for notice in beam.notices if notice != outdated), Notice(conversion_notice(reference), 1)]


def _may_differ(beam: SavedBeam) -> bool:
    return beam.summary.n_events > 0 and not (beam.summary.beam.clustered or beam.summary.beam.from_raw)


def _rules_out(beam: SavedBeam, reference: str) -> bool:
    band = beam.summary.beam.inf.band
    tracks = list(bright_tracks(beam.open().events))
    if band is None:
        return bool(tracks) or reference == "infinite"
    shown = fitting(tracks, band, reference)
    return shown is None or shown.reference != reference
