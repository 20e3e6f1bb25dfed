"""`index.html`: one file that needs no server, with the result as data that its script shows as text."""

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
from sps.base.names import PAGE_NAME, PLOTS_NAME, gallery_name, sheet_name
from sps.base.result import Result
from sps.base.sky import dm_excess
from sps.base.survey import Survey
from sps.base.tables import CandidateTable, Floats
from sps.errors import escape_controls
from sps.io.files.atomic import replacing
from sps.report.plot_stamps import OVERVIEW, Member, read_stamps

Data: TypeAlias = dict[str, Any]

_FOR_LABELS = ("key", "clustered", "pointing", "local_id", "beam", "dm", "dm_error", "time", "peak_snr")
_OF_SIGHTING = ("key", "clustered", "sheet", "sheet_number", "gallery")

_SCRIPTS = ("labels.js", "columns.js", "table.js", "facts.js", "sky.js", "overview.js")


class Part(NamedTuple):
    """What the page of a survey needs of one pointing."""

    sightings: list[Data]  # its candidates, with the survey's `id`, and their own as `local_id`
    centre: tuple[float, float] | None  # RA and Dec


def describe_pointing(result: Result, folder: Path, member: Member | None = None) -> Data:
    """All that the page of one pointing shows."""
    plots = _plots(folder)
    data = _describe_search(result, folder) | {
        "candidates": _sightings(result, folder, plots, member),
        "overview": plots.get(OVERVIEW),
    }
    if member:  # its labels are the survey's
        data |= {"result": _name(member.folder.parent), "pointing": {"name": member.name, "folder": member.folder.name}}
    return data


def part_of(result: Result, member: Member) -> Part:
    """Reduce a pointing to what the top needs, so that one at a time is in memory."""
    plots = {stem: f"{quote(member.folder.name)}/{link}" for stem, link in _plots(member.folder).items()}
    needed = {"id", *_FOR_LABELS, *_OF_SIGHTING}
    sightings = _sightings(result, member.folder, plots, member)
    return Part([{name: row[name] for name in row if name in needed} for row in sightings], _centre(result))


def describe_survey(survey: Survey, top: Path, parts: Mapping[str, Part]) -> Data:
    """All that the page at the top of a survey shows. A source's row is its best sighting's."""
    seen: dict[int, list[Data]] = defaultdict(list)
    for part in parts.values():
        for sighting in part.sightings:
            seen[sighting.get("id", 0)].append(sighting)
    candidates = _rows(survey.candidates)
    for candidate in candidates:
        candidate.pop("also_in", None)
        candidate["key"] = _identity(candidate.get("pointing"), candidate)  # for a pointing that cannot be read now
        for sighting in sorted(seen[candidate["id"]], key=lambda each: -each["peak_snr"]):
            if all(sighting.get(name) == candidate.get(name) for name in ("pointing", "local_id")):
                candidate |= {name: sighting[name] for name in _OF_SIGHTING if name in sighting}
            else:
                candidate.setdefault("others", []).append(sighting)
    pointings = [
        {name: row[name].item() for name in ("name", "folder", "n_beams", "n_events", "n_accepted", "n_candidates")}
        | {"page": f"{quote(row['folder'])}/{PAGE_NAME}", "centre": part.centre if part else None}
        for row, part in zip(survey.totals, map(parts.get, survey.totals["name"].tolist()), strict=True)
    ]
    return _describe_search(survey, top) | {"candidates": candidates, "pointings": pointings}


def _describe_search(search: Result | Survey, folder: Path) -> Data:
    counts = ("beams", "events", "pulses", "accepted", "recovered")
    return {name: int(search.totals[f"n_{name}"].sum()) for name in counts} | {
        "title": _name(folder),
        "result": _name(folder),
        "preset": search.settings.preset,
        "has_catalogue": search.settings.catalogue is not None,
        "removed": [(reason.label, count) for reason, count in search.removed.items()],
        "problems": [*search.failures, *search.warnings],
    }


def _name(folder: Path) -> str:
    return escape_controls(folder.resolve().name)


def _plots(folder: Path) -> dict[str, str]:
    """Links by stem. The query keeps a browser from showing an earlier picture of the same name."""
    links = {}
    for path in (folder / PLOTS_NAME).glob("*.png"):
        with suppress(OSError):  # another run may be replacing a survey's pointing
            links[path.stem] = f"{PLOTS_NAME}/{path.name}?{path.stat().st_mtime_ns:x}"
    return links


def _sightings(result: Result, folder: Path, plots: Mapping[str, str], member: Member | None) -> list[Data]:
    stamps = read_stamps(folder)
    rows = _rows(member.numbered(result.candidates) if member else result.candidates)
    for row, own, name in zip(rows, result.candidates["id"].tolist(), result.candidates["beam"].tolist(), strict=True):
        beam = result.store.summary(name).beam
        row["key"] = _identity(beam.inf.epoch, row)
        if beam.clustered:
            row["clustered"] = True
        if beam.inf.position:
            row["ra"], row["dec"] = map(_plain, beam.inf.position)
        if member:
            row |= {"pointing": member.name, "local_id": own, "n_pointings": int(member.sources[own]["n_pointings"])}
        stem = sheet_name(own)
        if stem in plots:
            row["sheet"] = plots[stem]
            number = stamps[stem].number if stem in stamps else own
            if number != row["id"]:
                row["sheet_number"] = number
            if gallery_name(own) in plots:
                row["gallery"] = plots[gallery_name(own)]
    return rows


def _rows(candidates: CandidateTable) -> list[Data]:
    names = (*(candidates.dtype.names or ()), "dm_excess")
    rows = []
    for values, excess in zip(candidates.tolist(), dm_excess(candidates).tolist(), strict=True):
        cells = zip(names, map(_plain, (*values, excess)), strict=True)
        rows.append({name: value for name, value in cells if value not in (None, "")})
    return rows


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value


def _identity(epoch: object, candidate: Data) -> str:
    """What a label is kept under. Ids change from one search to the next; a candidate's brightest event does not."""
    # Two sources can peak at one time, but not with one S/N and width. The mean DM would change with the weaker pulses.
    event = [epoch, candidate.get("beam", ""), *map(candidate.get, ("time", "peak_snr", "width"))]
    return hashlib.sha256(json.dumps(event).encode()).hexdigest()[:20]


def _centre(result: Result) -> tuple[float, float] | None:
    """The mean direction of the beams."""
    positions = [position for summary in result.store.summaries if (position := summary.beam.inf.position)]
    if not positions:
        return None
    angles: Floats = np.radians(positions)
    ra, dec = angles.T
    x, y, z = (np.cos(dec) * np.cos(ra)).sum(), (np.cos(dec) * np.sin(ra)).sum(), np.sin(dec).sum()
    return round(math.degrees(math.atan2(y, x)) % 360, 4), round(math.degrees(math.atan2(z, math.hypot(x, y))), 4)


def write_page(result: Result, folder: Path, member: Member | None = None) -> None:
    """Write a pointing's review page, with whichever plots it has by now. As a `member`, it has a survey's numbers."""
    _write(describe_pointing(result, folder, member), folder)


def write_survey_page(survey: Survey, top: Path, parts: Mapping[str, Part]) -> None:
    """Write the page that reviews a whole survey, from the parts of the pointings that can be read."""
    _write(describe_survey(survey, top, parts), top)


def _write(data: Data, folder: Path) -> None:
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    page = Template(_part("page.html")).substitute(
        name=html.escape(data["title"]),
        version=__version__,
        style=_part("page.css"),
        script="\n".join(map(_part, (*_SCRIPTS, "page.js"))),
        data=text.replace("<", "\\u003c"),  # so that no name can end the script element
    )
    with replacing(folder / PAGE_NAME) as scratch:
        scratch.write_text(page, encoding="utf-8")


@cache
def _part(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
