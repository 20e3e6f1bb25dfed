"""`index.html`, the review page. It needs no server: it holds the result as data, which its scripts show as text."""

import hashlib
import html
import json
import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import quote

import numpy as np

from sps._version import __version__
from sps.base.names import OVERVIEW_NAME, PAGE_NAME, PLOTS_NAME, gallery_name, sheet_name
from sps.base.result import Result
from sps.base.sky import dm_excess
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, CandidateTable, Floats, Record, with_columns
from sps.errors import escape_controls
from sps.io.files.atomic import replacing
from sps.io.results.store import renumbered_at

Data: TypeAlias = dict[str, Any]

# A sighting is one pointing's candidate. A survey's page needs these columns of each, to keep and load its label.
_FOR_LABELS = ("key", "clustered", "pointing", "local_id", "beam", "dm", "time", "mjd", "peak_snr")
# A source's row takes these from its best sighting.
_OF_SIGHTING = ("key", "clustered", "sheet", "sheet_number", "gallery", "pulses")
# The survey decides these.
_OF_SOURCE = ("id", "score", "period", "period_error", "period_fap", "period_frame", "evidence")
_SCRIPTS = ("csv.js", "labels.js", "load.js", "columns.js", "table.js", "facts.js", "sky.js", "overview.js")


class Member(NamedTuple):
    """A pointing as its survey knows it."""

    name: str
    folder: Path
    search_id: str  # of the search that the survey's tables were made from
    sources: Mapping[int, Record]  # the SURVEY_CANDIDATE row for each of the pointing's local ids

    def numbered(self, candidates: CandidateTable) -> CandidateTable:
        """Give the pointing's candidates, in their order, the numbers and the evidence that the survey has for them."""
        rows = [self.sources[local_id] for local_id in candidates["id"].tolist()]
        return with_columns(candidates, **{name: [row[name] for row in rows] for name in _OF_SOURCE})


class SurveyPart(NamedTuple):
    """What the page of a survey needs of one pointing."""

    sightings: list[Data]  # its candidates, with the survey's `id`, and the pointing's as `local_id`
    centre: tuple[float, float] | None  # RA and Dec, in degrees


def write_page(
    result: Result, folder: Path, member: Member | None = None, sheet_numbers: Mapping[str, int] | None = None
) -> None:
    """Write a pointing's review page, with whichever plots it has by now.

    As a `member`, it has a survey's numbers. `sheet_numbers` are those that its sheets bear, by their files' stems.
    """
    _write(_describe_pointing(result, folder, member, sheet_numbers or {}), folder)


def write_survey_page(survey: Survey, survey_folder: Path, parts: Mapping[str, SurveyPart]) -> None:
    """Write the page that reviews a whole survey, from the parts of the pointings that can be read."""
    _write(_describe_survey(survey, survey_folder, parts), survey_folder)


def part_of(result: Result, member: Member, sheet_numbers: Mapping[str, int]) -> SurveyPart:
    """Reduce a pointing to what the survey's page needs, so that one at a time is in memory."""
    plots = {stem: f"{quote(member.folder.name)}/{link}" for stem, link in _plots(member.folder).items()}
    needed = {"id", *_FOR_LABELS, *_OF_SIGHTING}
    sightings = _sightings(result, plots, member, sheet_numbers)
    return SurveyPart([{name: row[name] for name in row if name in needed} for row in sightings], _centre(result))


def _describe_pointing(result: Result, folder: Path, member: Member | None, numbers: Mapping[str, int]) -> Data:
    plots = _plots(folder)
    data = _describe_search(result, folder) | {
        "candidates": _sightings(result, plots, member, numbers),
        "overview": plots.get(OVERVIEW_NAME),
    }
    if member:  # Its labels are kept with the survey's.
        data |= {"result": _name(member.folder.parent), "pointing": {"name": member.name, "folder": member.folder.name}}
    return data


def _describe_survey(survey: Survey, survey_folder: Path, parts: Mapping[str, SurveyPart]) -> Data:
    """Gather what a survey's page shows. A source's row is that of its best sighting."""
    seen: dict[int, list[Data]] = defaultdict(list)
    for part in parts.values():
        for sighting in part.sightings:
            seen[sighting.get("id", 0)].append(sighting)
    candidates = _rows(survey.candidates)
    for candidate in candidates:
        candidate.pop("also_in", None)
        candidate["key"] = _identity(candidate.get("pointing"), candidate)  # Its pointing may be unreadable.
        for sighting in sorted(seen[candidate["id"]], key=lambda each: -each["peak_snr"]):
            if all(sighting.get(name) == candidate.get(name) for name in ("pointing", "local_id")):
                candidate |= {name: sighting[name] for name in _OF_SIGHTING if name in sighting}
            else:
                candidate.setdefault("others", []).append(sighting)
    columns = ("name", "folder", "n_beams", "n_events", "n_pulses", "n_accepted", "n_candidates")
    pointings = [
        {name: row[name].item() for name in columns}
        | {"page": f"{quote(row['folder'])}/{PAGE_NAME}", "centre": part.centre if part else None}
        for row, part in zip(survey.totals, map(parts.get, survey.totals["name"].tolist()), strict=True)
    ]
    return _describe_search(survey, survey_folder) | {"candidates": candidates, "pointings": pointings}


def _describe_search(search: Result | Survey, folder: Path) -> Data:
    counts = ("beams", "events", "pulses", "accepted", "recovered")
    return {name: int(search.totals[f"n_{name}"].sum()) for name in counts} | {
        "title": _name(folder),
        "result": _name(folder),
        "preset": search.settings.preset,
        "has_catalogue": search.settings.catalogue is not None,
        "removed": [(reason.label, count) for reason, count in search.removed.items()],
        "renumbered": renumbered_at(folder),
        "problems": [*search.failures, *search.warnings],
    }


def _name(folder: Path) -> str:
    return escape_controls(folder.resolve().name)


def _plots(folder: Path) -> dict[str, str]:
    """Link to each plot, by stem. The query keeps a browser from showing an earlier picture of the same name."""
    links = {}
    for path in (folder / PLOTS_NAME).glob("*.png"):
        with suppress(OSError):  # Another run may be replacing a survey's pointing.
            links[path.stem] = f"{PLOTS_NAME}/{path.name}?{path.stat().st_mtime_ns:x}"
    return links


def _sightings(
    result: Result, plots: Mapping[str, str], member: Member | None, numbers: Mapping[str, int]
) -> list[Data]:
    rows = _rows(member.numbered(result.candidates) if member else result.candidates)
    pulses = _pulses_by_candidate(result)
    for row, (local_id, name) in zip(rows, result.candidates[["id", "beam"]].tolist(), strict=True):
        beam = result.store.summary(name).beam
        row["key"] = _identity(beam.inf.epoch, row)
        row["pulses"] = list(pulses[local_id].items())
        if beam.clustered:
            row["clustered"] = True
        if beam.inf.position:
            row["ra"], row["dec"] = map(_plain, beam.inf.position)
        if member:
            row |= {
                "pointing": member.name,
                "local_id": local_id,
                "n_pointings": int(member.sources[local_id]["n_pointings"]),
            }
        stem = sheet_name(local_id)
        if stem in plots:
            row["sheet"] = plots[stem]
            number = numbers.get(stem, local_id)
            if number != row["id"]:
                row["sheet_number"] = number
            if gallery_name(local_id) in plots:
                row["gallery"] = plots[gallery_name(local_id)]
    return rows


def _pulses_by_candidate(result: Result) -> dict[int, dict[str, list[tuple[int, float, float, float]]]]:
    """List the id, time, DM and S/N of each candidate's pulses by beam, so that the page can load labels of pulses."""
    listed: dict[int, dict[str, list[tuple[int, float, float, float]]]] = defaultdict(lambda: defaultdict(list))
    pulses = result.pulses[result.pulses["candidate"] != NO_CANDIDATE]
    for candidate, beam, pulse_id, time, dm, snr in pulses[["candidate", "beam", "id", "time", "dm", "snr"]].tolist():
        listed[candidate][beam].append((pulse_id, round(time, 4), round(dm, 2), round(snr, 2)))
    return listed


def _rows(candidates: CandidateTable) -> list[Data]:
    """Turn candidates into plain dicts. What is unknown is left out, to keep the page small."""
    names = (*(candidates.dtype.names or ()), "dm_excess")
    rows = []
    for values, excess in zip(candidates.tolist(), dm_excess(candidates).tolist(), strict=True):
        cells = zip(names, map(_plain, (*values, excess)), strict=True)
        rows.append({name: value for name, value in cells if value not in (None, "")})
    return rows


def _plain(value: Any) -> Any:
    """Round a float, and replace one that JSON cannot hold."""
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value


def _identity(epoch: object, candidate: Data) -> str:
    """Make the key of a candidate's label. Its id changes between searches, but its brightest event does not."""
    # Two sources can peak at one time, but not with one S/N and width. The mean DM would change with the weaker pulses.
    event = [epoch, candidate.get("beam", ""), *map(candidate.get, ("time", "peak_snr", "width"))]
    return hashlib.sha256(json.dumps(event).encode()).hexdigest()[:20]


def _centre(result: Result) -> tuple[float, float] | None:
    """Average the directions of the beams, to RA and Dec in degrees."""
    positions = [position for summary in result.store.summaries if (position := summary.beam.inf.position)]
    if not positions:
        return None
    angles: Floats = np.radians(positions)
    ra, dec = angles.T
    x, y, z = np.sum([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)
    mean_ra = math.degrees(math.atan2(y, x)) % 360
    mean_dec = math.degrees(math.atan2(z, math.hypot(x, y)))
    return round(mean_ra, 4), round(mean_dec, 4)


def _write(data: Data, folder: Path) -> None:
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    page = Template(_template("page.html")).substitute(
        name=html.escape(data["title"]),
        version=__version__,
        style=_template("page.css"),
        script="\n".join(map(_template, (*_SCRIPTS, "page.js"))),
        data=text.replace("<", "\\u003c"),  # No name may end the script element.
    )
    with replacing(folder / PAGE_NAME) as scratch:
        scratch.write_text(page, encoding="utf-8")


@cache
def _template(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
