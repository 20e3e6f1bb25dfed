"""A periodic source's ephemeris, as the `.par` file that PINT and tempo2 read."""

import math
import re
from pathlib import Path

import numpy as np

from sps.base.names import sheet_name
from sps.base.result import Result
from sps.base.sky import Position
from sps.base.survey import Survey
from sps.base.tables import BARYCENTRIC, TOPOCENTRIC, Record
from sps.errors import SpsError
from sps.io.files.atomic import replacing
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY
from sps.report.export.selection import ALL_CANDIDATES, Selection
from sps.report.folding import frame_in, sighted

_ORBITAL_SPEED = 1e-4  # the Earth's, as a share of light's
_PULSAR_NAME = re.compile(r"[BJ]\d{4}[+-]\d{2,4}[A-Za-z]*", re.ASCII)


def export_par(found: Result | Survey, folder: Path, selection: Selection = ALL_CANDIDATES) -> int:
    """Write a file for each candidate that has a period. Returns how many."""
    sources = {int(row["id"]): row for row in found.candidates if math.isfinite(row["period"])}
    seen: dict[int, tuple[Result, Record, str]] = {}
    for pointing in selection.pointings(found):
        for candidate in pointing.candidates:
            number = pointing.user_ids[int(candidate["id"])]
            if number in sources and candidate["period"] == sources[number]["period"]:
                seen[number] = pointing.result, candidate, frame_in(pointing.result, candidate)
            elif number in sources:  # A period that is no sighting's own was fitted to them all, at the barycentre.
                seen.setdefault(number, (pointing.result, candidate, BARYCENTRIC))
    if not seen:
        raise SpsError("no candidate that was asked for has a period, which an ephemeris needs")
    if without := sorted(set(selection.ids) - set(seen)):
        warn(f"left out, for want of a period: candidate {', '.join(map(str, without))}")

    lacking = []
    for number, sighting in seen.items():
        if text := _ephemeris(sources[number], *sighting):
            with replacing(folder / f"{sheet_name(number)}.par") as scratch:
                scratch.write_text(text, "ascii")
        else:
            lacking.append(str(number))
    if lacking:
        cause = f"candidate {', '.join(lacking)}: an ephemeris needs the date and the position"
        advice = "search with an .inf, or with --raw and --position RA DEC"
        if len(lacking) == len(seen):
            raise SpsError(f"{cause}: {advice}")
        warn(f"left out {cause}: {advice}")
    return len(seen) - len(lacking)


def _ephemeris(source: Record, result: Result, candidate: Record, frame: str) -> str | None:
    """Word a source's ephemeris, at the epoch of one of its sightings. Returns None if too little is known."""
    place = sighted(result, candidate)
    if place is None or frame not in (TOPOCENTRIC, BARYCENTRIC):
        return None
    sightline, mjd = place
    frequency = 1 / source["period"]
    error = source["period_error"] * frequency**2
    is_fitted = math.isfinite(candidate["fit_ra"])
    if frame == TOPOCENTRIC:
        frequency *= 1 + sightline.doppler(mjd)
        # The Earth's speed towards the source is known only as well as the source's position is.
        position_error = np.nan_to_num(candidate["fit_major" if is_fitted else "beam_radius"])
        error = math.hypot(error, frequency * _ORBITAL_SPEED * math.radians(position_error))
    ra, dec = sightline.position.sexagesimal(2)
    known = str(source["known_source"])
    values = {
        "PSR": known if _PULSAR_NAME.fullmatch(known) else _name_at(sightline.position),
        "RAJ": ra,
        "DECJ": dec,
        "F0": f"{frequency:.14g} 1 {error:.2g}",
        "PEPOCH": f"{mjd + sightline.correction(mjd) / SECONDS_PER_DAY:.6f}",
        "DM": f"{source['dm']:.4f}" + (f" 0 {source['dm_error']:.2g}" if source["dm_error"] > 0 else ""),
        "UNITS": "TDB",
    }
    comments = [
        f"Candidate {source['id']} of sps. F0 is barycentric, from a {frame} period of {source['period']:.12g} s.",
        f"The position is {'fitted to the S/N in the beams' if is_fitted else 'the centre of the beam'}.",
    ]
    return "".join([*(f"# {text}\n" for text in comments), *(f"{key:<8}{value}\n" for key, value in values.items())])


def _name_at(position: Position) -> str:
    ra, dec = (angle.replace(":", "") for angle in position.sexagesimal(2))
    return f"J{ra[:4]}{dec[:5]}"
