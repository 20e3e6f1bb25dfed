"""From a period in the search's times to one that other programs can fold with."""

import math
from pathlib import Path

import numpy as np

from sps.base.names import sheet_name
from sps.base.result import Result
from sps.base.settings import NO_MASK
from sps.base.sky import Position
from sps.base.survey import Survey
from sps.base.tables import BARYCENTRIC, TOPOCENTRIC, Record
from sps.confirm.barycentre import Sightline
from sps.confirm.clock import at_site
from sps.pipeline.annotate import frame_of
from sps.report.shell import shell_line


def frame_in(result: Result, candidate: Record) -> str:
    """Say whether a pointing's period is topocentric or barycentric. An earlier release did not store that."""
    return str(candidate["period_frame"]) or frame_of(result.store.summary(str(candidate["beam"])).beam)


def sighted(result: Result, candidate: Record) -> tuple[Sightline, float] | None:
    """Give the line of sight to a pointing's candidate, and the mean MJD of its pulses, if both are known."""
    inf = at_site(result.store.summary(str(candidate["beam"])).beam, result.settings.site).inf
    position = inf.position
    if math.isfinite(candidate["fit_ra"]):
        position = Position(float(candidate["fit_ra"]), float(candidate["fit_dec"]))
    mjd = float(np.mean(result.pulses_of(candidate)["mjd"]))
    return (Sightline(position, inf.telescope), mjd) if position and math.isfinite(mjd) else None


def fold_commands(found: Result | Survey, source: Record, number: int) -> list[str]:
    """Write the commands that fold a periodic source in the raw data of its best sighting. `number` names its files.

    Both programs take the period by the clock of the data, which is the telescope's unless they were barycentred.
    """
    result, candidate = found, source
    if isinstance(result, Survey):
        result = result.pointings[str(source["pointing"])]
        candidate = result.candidates[result.candidates["id"] == source["local_id"]][0]
    beam = result.store.summary(str(candidate["beam"])).beam
    period, frame = float(candidate["period"]), frame_in(result, candidate)
    if math.isnan(period):
        period, frame = float(source["period"]), str(source["period_frame"])
        if frame != BARYCENTRIC:  # It holds only on the day of another sighting.
            return []
    is_converted = frame == BARYCENTRIC and not (beam.from_raw and beam.inf.barycentred)
    if is_converted and (place := sighted(result, candidate)):
        sightline, mjd = place
        period, frame = period * float(1 + sightline.doppler(mjd)), TOPOCENTRIC
    elif is_converted:
        return []

    files = [Path(path) for path in result.raw_files.get(beam.name) or ["RAW_FILE"]]
    mask = result.settings.mask
    masking: list[str | Path] = ["-mask", Path(mask)] if mask and mask != NO_MASK else []
    seconds, dm, name = f"{period:.10g}", f"{candidate['dm']:.6g}", sheet_name(number)
    return [
        shell_line("prepfold", "-topo", "-p", seconds, "-dm", dm, *masking, "-o", name, *files),
        shell_line("dspsr", "-c", seconds, "-D", dm, "-O", name, *files),
    ]
