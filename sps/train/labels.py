"""A person's labels on a result: the review page's CSV, or either of the two tables with a `label` column added."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np

from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import Mask, Record, Rows, Table
from sps.errors import InputError
from sps.io.files.delimited import Row, read_rows
from sps.io.files.text import read_text
from sps.train.feature_table import read_label

_COLUMNS = {
    "label": ("class", "verdict"),
    "candidate": ("candidateid", "cand"),
    "pulse": ("pulseid",),
    "n_pulses": (),
}
_SAME_TIME = 0.006  # seconds; a spreadsheet may have rounded it


def read_labels(path: str | os.PathLike[str], searched: Result | Survey) -> Iterator[tuple[Result, Rows, Mask]]:
    """Each pointing, the ids of its labelled pulses, and which are from a source. A later row overrules an earlier."""
    rows = [row for row in read_rows(read_text(path), os.fspath(path), _COLUMNS, ["label"]) if row.text("label")]
    if all(read_label(row) is None for row in rows):
        raise InputError(path, "no row is labelled as a source or as interference")
    pointings = _by_pointing(rows, searched) if isinstance(searched, Survey) else [(searched, rows)]
    for result, own in pointings:
        labels: dict[int, bool | None] = {}
        for row in own:
            label = read_label(row)
            labels |= dict.fromkeys(_pulse_ids(row, result, in_every_beam=label is False), label)
        sure = {pulse: label for pulse, label in sorted(labels.items()) if label is not None}
        yield result, np.array(list(sure), np.int64), np.array(list(sure.values()), bool)


def _by_pointing(rows: Iterable[Row], survey: Survey) -> Iterator[tuple[Result, list[Row]]]:
    """Share the rows among a survey's pointings, with ids as each pointing numbers them.

    A row from a review page names its pointing's folder. Any other has an id from the tables at the survey's top.
    """
    by_folder = dict(survey.totals[["folder", "name"]].tolist())
    shares = defaultdict(list)
    for row in rows:
        if row.text("result"):
            if row.text("result") not in by_folder:
                raise row.error(f"the result has no pointing in a folder {row.text('result')[:40]!r}")
            shares[by_folder[row.text("result")]].append(row)
            continue
        kind, column = _subject(row)
        table = survey.pulses if kind == "pulse" else survey.candidates
        listed = table[table["id"] == _read_id(row, column)]
        if not len(listed):
            _missing(row)
        renumbered = replace(row, cells=row.cells | {column: str(listed["local_id"][0])})
        shares[str(listed["pointing"][0])].append(renumbered)
    for name, own in shares.items():
        yield survey.pointings[name], own


def _subject(row: Row) -> tuple[str, str]:
    """Whether a pulse or a candidate is labelled, and the column that has its id."""
    for kind, beside_id in (("pulse", "candidate"), ("candidate", "n_pulses")):
        if kind in row.cells:
            return kind, kind
        if {"id", beside_id} <= row.cells.keys():
            return kind, "id"
    raise row.error("a column named candidate or pulse must say what is labelled")


def _missing(row: Row) -> NoReturn:
    kind, column = _subject(row)
    raise row.error(f"the result has no such {kind} {_read_id(row, column)}: are these labels from another search?")


def _pulse_ids(row: Row, result: Result, in_every_beam: bool) -> list[int]:
    kind, column = _subject(row)
    if kind == "pulse":
        return [_pulse(row, column, result)]
    candidate = _candidate(row, column, result)
    # What a source's other beams hold is fainter, and was not on the sheet that was judged.
    rows = result.pulses["candidate"] == candidate["id"] if in_every_beam else result.rows_of(candidate)
    return list(result.pulses["id"][rows].tolist())


def _pulse(row: Row, column: str, result: Result) -> int:
    number = _read_id(row, column)
    listed = result.pulses[result.pulses["id"] == number]
    if not 0 <= number < sum(beam.n_pulses for beam in result.store.summaries) or not _agrees(row, listed).all():
        _missing(row)
    return number


def _candidate(row: Row, column: str, result: Result) -> Record:
    """Find a row's candidate. Ids change when a search is run again, so a beam and a time count first."""
    number = _read_id(row, column)
    matches = result.candidates[_agrees(row, result.candidates)]
    if len(matches) > 1 or math.isnan(row.number("time")):
        matches = matches[matches["id"] == number]
    if not len(matches):
        _missing(row)
    candidate: Record = matches[0]
    return candidate


def _agrees(row: Row, table: Table) -> Mask:
    """Which of a table's rows agree with the time, DM and beam that a label gives. One left out agrees with all."""
    differs = abs(table["time"] - row.number("time")) > _SAME_TIME
    differs |= abs(table["dm"] - row.number("dm")) > 1 + table["dm"] / 50
    if row.text("beam"):
        differs |= table["beam"] != row.text("beam")
    return np.asarray(~differs)


def _read_id(row: Row, column: str) -> int:
    number = row.number(column)
    if not number.is_integer():
        raise row.error(f"{column} is {row.text(column)[:40]!r}, which is not an id")
    return int(number)
