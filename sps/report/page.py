"""`index.html`: one file that needs no server, with the result as data that its script shows as text."""

import hashlib
import html
import json
import math
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from sps._version import __version__
from sps.base.output_names import PAGE_NAME, PLOTS_NAME, sheet_name
from sps.base.result import Result
from sps.errors import escape_controls
from sps.io.files.atomic import replacing

_SCRIPTS = ("page_labels.js", "page_table.js", "page.js")


def write_page(result: Result, folder: Path) -> None:
    """Write the review page, with whichever plots are in the folder by now."""
    name = escape_controls(folder.resolve().name)
    data = json.dumps(_describe(result, folder) | {"result": name}, separators=(",", ":"), allow_nan=False)
    page = Template(_part("page.html")).substitute(
        name=html.escape(name),
        version=__version__,
        style=_part("page.css"),
        script="\n".join(map(_part, _SCRIPTS)),
        data=data.replace("<", "\\u003c"),  # so that no name can end the script element
    )
    with replacing(folder / PAGE_NAME) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _part(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _describe(result: Result, folder: Path) -> dict[str, Any]:
    # The query keeps a browser from showing an earlier search's picture of the same name.
    plots = {
        path.stem: f"{PLOTS_NAME}/{path.name}?{path.stat().st_mtime_ns:x}"
        for path in (folder / PLOTS_NAME).glob("*.png")
    }
    names = result.candidates.dtype.names or ()
    candidates = [dict(zip(names, map(_plain, row), strict=True)) for row in result.candidates.tolist()]
    for candidate in candidates:
        candidate["key"] = _identity(result, candidate)
        candidate["sheet"] = plots.get(sheet_name(candidate["id"]))
    return {
        "candidates": candidates,
        "overview": plots.get("overview"),
        "beams": len(result.beams),
        "events": sum(beam.n_events for beam in result.store.summaries),
        "pulses": sum(beam.n_pulses for beam in result.store.summaries),
        "removed": [(reason.label, count) for reason, count in result.removed.items()],
        "accepted": len(result.pulses),
        "recovered": int(result.pulses["recovered"].sum()),
        "problems": [*result.failures, *result.warnings],
    }


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value


def _identity(result: Result, candidate: dict[str, Any]) -> str:
    """What a label is kept under. Ids change from one search to the next; a candidate's brightest event does not."""
    inf = result.store.summary(candidate["beam"]).beam.inf
    # Two sources can peak at one time, but not with one S/N and width. The mean DM would change with the weaker pulses.
    event = [inf.epoch, *(candidate[name] for name in ("beam", "time", "peak_snr", "width"))]
    return hashlib.sha256(json.dumps(event).encode()).hexdigest()[:20]
