"""The lines under a sheet's heading: how sure it is, whether it is new, whether it is extragalactic, and where."""

import math
import re

from sps.base.sky import Position, dm_excess
from sps.base.tables import Record
from sps.report.sheet_data import Subject
from sps.report.style import DM_UNIT

Fact = tuple[str, str]

_SIGHTING = re.compile(r"(.+?):\d+(?: |$)")  # in `also_in`. A pointing's name may have blanks and colons.
_OWN_IDS = "These are the pointing's own ids (local_id). The survey's pages may number its candidates differently."


def answers(subject: Subject) -> list[Fact]:
    """List what is known beyond the pulses themselves, as labels and sentences."""
    if fate := subject.fate:
        in_survey = f"Pulse {subject.pulses['id'][0]} of pointing {fate.pointing}" if fate.pointing else ""
        lines = [("Why", fate.reason), ("Survey", _OWN_IDS if fate.has_local_ids else in_survey)]
    else:
        candidate = subject.candidate
        lines = [
            ("Evidence", str(subject.source["evidence"])),
            ("Catalogue", _catalogue(candidate, has_catalogue=bool(subject.settings.catalogue))),
            ("Galaxy", _galaxy(candidate)),
            ("Position", _position(candidate)),
            ("Survey", _survey(subject)),
        ]
    return [line for line in lines if line[1]]


def excess_mark(candidate: Record) -> str:
    """Words for the heading, if the Galaxy cannot give the candidate's DM."""
    excess = float(dm_excess(candidate))
    return f"DM excess {excess:.0f}" if excess > 0 else ""


def angle(degrees: float) -> str:
    """Write an angle to two or three digits, in the unit that suits it."""
    for size, unit in ((degrees, "°"), (60 * degrees, "\N{PRIME}")):
        if size >= 0.995:
            return f"{size:.{int(size < 9.95)}f}{unit}"
    return f"{3600 * degrees:.2g}\N{DOUBLE PRIME}"


def _catalogue(candidate: Record, has_catalogue: bool) -> str:
    if candidate["known_source"]:
        dm, period, apart = (float(candidate[f"known_{name}"]) for name in ("dm", "period", "separation"))
        parts = [
            f"DM {dm:g} {DM_UNIT}" if math.isfinite(dm) else "",
            f"period {period:.7g} s" if math.isfinite(period) else "",
            f"{angle(apart)} away" if math.isfinite(apart) else "",
        ]
        return f"{candidate['known_source']}: {', '.join(filter(None, parts))}" if any(parts) else ""
    radius, nearest = float(candidate["beam_radius"]), str(candidate["nearest_known"])
    if not (has_catalogue or nearest):
        return "None was consulted, so this may be a known source (see --catalogue)."
    assumed = f" in a beam of radius {angle(radius)} (see --beam-size)" if radius > 0 else ""
    return f"No match{assumed}." + (f" Nearest of like DM: {nearest}" if nearest else "")


def _galaxy(candidate: Record) -> str:
    parts = []
    if math.isfinite(candidate["gl"]):
        parts.append(f"l = {candidate['gl']:.2f}°, b = {candidate['gb']:+.2f}°.")
    if math.isfinite(candidate["dm_galaxy"]):
        parts.append(f"The Galaxy's DM reaches {candidate['dm_galaxy']:.1f} {DM_UNIT} in this direction.")
        over = float(candidate["dm"] - candidate["dm_galaxy"])
        if dm_excess(candidate) > 0:
            parts.append(f"This is {over:.0f} more, as expected of a source beyond it.")
        elif over > 0:
            parts.append(f"This is {over:.1f} more, which the model's error or the halo could explain.")
    return " ".join(parts)


def _position(candidate: Record) -> str:
    ra, dec, major, minor, turn = (float(candidate[f"fit_{name}"]) for name in ("ra", "dec", "major", "minor", "angle"))
    if math.isnan(ra + dec):
        return ""
    fitted = f"{' '.join(Position(ra, dec).sexagesimal(1))}, fitted to the S/N in the beams"
    if math.isnan(major + minor + turn):
        return fitted
    ellipse = f"semi-axes of {angle(major)} and {angle(minor)}, at {turn:.0f}° east of north"
    return f"{fitted}. The 1-sigma ellipse has {ellipse}."


def _survey(subject: Subject) -> str:
    source = subject.in_survey
    if source is None:
        return ""
    best = str(source["pointing"])
    others = [name for name in dict.fromkeys(_SIGHTING.findall(str(source["also_in"]))) if name != best]
    n_unnamed = int(source["n_pointings"]) - 1 - len(others)
    if n_unnamed > 0:
        others.append(f"{n_unnamed:,} more")
    if not others:
        return f"Seen only in pointing {best}."
    return f"Seen best in pointing {best}, and also in {', '.join(others)}."
