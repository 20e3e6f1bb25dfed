"""`index.html`: one file that needs no server, with the result as data that its script shows as text."""

import html
import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from string import Template

from sps._version import __version__
from sps.base.output_names import PAGE_NAME
from sps.base.result import Result
from sps.base.survey import Survey
from sps.io.files.atomic import replacing
from sps.report.page_data import Data, Part, describe_pointing, describe_survey
from sps.report.plot_stamps import Member

_SCRIPTS = ("page_labels.js", "page_columns.js", "page_table.js", "page_facts.js", "page_sky.js", "page_overview.js")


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
