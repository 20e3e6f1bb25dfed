"""One time reference for a whole pointing. Only beams with a bright pulse show theirs, but all are compared."""

import secrets
from collections.abc import Sequence

from sps.base.settings import Settings
from sps.group.prepare import conversion_notice
from sps.io.files.atomic import replacing
from sps.jobs.checkpoint import SavedBeam, save_beam
from sps.notices import Notice
from sps.pipeline.pointing import shared_time_reference
from sps.pipeline.stages import realign


def with_one_reference(beams: Sequence[SavedBeam], settings: Settings) -> list[SavedBeam]:
    """If some beams' times were converted, search again those that showed nothing, and convert them alike."""
    reference, undecided = shared_time_reference(beams)
    beams = list(beams)
    if not undecided:
        return beams
    path = beams[0].path.with_name(secrets.token_hex(12))  # It is named as a checkpoint is, and so goes with them.
    with replacing(path) as scratch, scratch.open("wb") as file:
        for index in undecided:
            converted = realign(beams[index].open(), reference, settings)
            beams[index] = save_beam(converted, _notices_after(beams[index], reference), file, path)
    return beams


def _notices_after(beam: SavedBeam, reference: str) -> list[Notice]:
    """A beam's notices, telling of this conversion in place of any other."""
    outdated = Notice(conversion_notice(beam.converted_from), 1) if beam.converted_from else None
    return [*(notice for notice in beam.notices if notice != outdated), Notice(conversion_notice(reference), 1)]
