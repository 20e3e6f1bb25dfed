"""A survey's candidate has an id in its pointing too. Where the two could be confused, say which is meant."""

import sys
from collections.abc import Collection
from pathlib import Path

from sps.base.output_names import PLOTS_NAME, STORE_NAME, sheet_name
from sps.errors import escape_controls
from sps.io.results.loading import load_survey
from sps.io.results.store import SURVEY_FORMAT, format_of, store_of
from sps.pipeline.survey_report import membership

_MOST_NAMED = 5


def note_local_ids(path: Path, ids: Collection[int] = ()) -> None:
    """If `path` is one pointing of a survey, say what its pages call these candidates of its own, or else any."""
    store = store_of(path)
    listed = membership(store.parent) if store.name == STORE_NAME else None
    if listed is None:
        return
    survey, member = listed
    numbers = {own: int(row["id"]) for own, row in member.sources.items() if not ids or own in ids}
    pairs = [f"{own} is {number}" for own, number in numbers.items() if own != number]
    if pairs:
        named = ", ".join(pairs[:_MOST_NAMED] + ["..."] * (len(pairs) > _MOST_NAMED))
        text = f"candidates have this pointing's own ids here. On the survey's pages and sheets, {named}."
        print(escape_controls(f"sps: note: {text} To use those numbers, give {survey.folder}"), file=sys.stderr)


def sheets_in_survey(path: Path, ids: Collection[int]) -> dict[int, Path]:
    """The sheets of a survey's candidates, whose names do not have these ids. Empty for a pointing."""
    if format_of(store_of(path)) != SURVEY_FORMAT:
        return {}
    survey, top = load_survey(path), store_of(path).parent.absolute()
    folders = dict(survey.totals[["name", "folder"]].tolist())
    return {
        number: top / folders[name] / PLOTS_NAME / f"{sheet_name(own)}.png"
        for number, name, own in survey.candidates[["id", "pointing", "local_id"]].tolist()
        if number in ids
    }
