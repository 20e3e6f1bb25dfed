"""One time reference for a whole pointing. Only beams with a bright pulse show theirs, but all are compared."""

import secrets
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from sps.base.beam import BeamInput
from sps.base.settings import Settings
from sps.base.tables import PLAN
from sps.group.conventions import REFERENCES, fitting
from sps.group.prepare import conversion_notice
from sps.group.tracks import bright_tracks
from sps.io.files.atomic import replacing
from sps.notices import Notice, collecting
from sps.pipeline.running.checkpoint import SavedBeam, save_beam
from sps.pipeline.stages import search_beam

_CONVERTED = {conversion_notice(reference): reference for reference in REFERENCES}
# About one beam of interference in a thousand is converted by mistake, so among many beams one vote is too little.
_MANY_BEAMS = 20


def with_one_reference(beams: Sequence[SavedBeam], settings: Settings) -> list[SavedBeam]:
    """If some beams' times were converted, search again those that showed nothing, and convert them alike."""
    shown = [_converted_from(beam) for beam in beams]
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
            notices = [notice for notice in beams[index].notices if notice.text not in _CONVERTED]
            again[index] = save_beam(new, [*notices, Notice(conversion_notice(reference), 1)], file, path)
    return again


def _converted_from(beam: SavedBeam) -> str | None:
    return next((_CONVERTED[notice.text] for notice in beam.notices if notice.text in _CONVERTED), None)


def _may_differ(beam: SavedBeam) -> bool:
    return beam.summary.n_events > 0 and not (beam.summary.beam.clustered or beam.summary.beam.from_raw)


def _rules_out(beam: SavedBeam, reference: str) -> bool:
    band = beam.summary.beam.inf.band
    tracks = list(bright_tracks(beam.open().events))
    if band is None:
        return bool(tracks) or reference == "infinite"
    shown = fitting(tracks, band, reference)
    return shown is None or shown.reference != reference
