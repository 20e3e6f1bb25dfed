"""A person's labels on a result: the review page's CSV, or either of the two tables with a `label` column added."""

import math
import os

import numpy as np

from sps.errors import InputError
from sps.io.feature_table import read_label
from sps.io.table import Row, read_rows
from sps.io.text import read_text
from sps.result import Result
from sps.tables import Mask, Table

_COLUMNS = {
    "label": ("class", "verdict"),
    "candidate": ("candidateid", "cand"),
    "pulse": ("pulseid",),
    "n_pulses": (),
}
_SAME_TIME = 0.006  # seconds; a spreadsheet may have rounded it


def read_labels(path: str | os.PathLike[str], result: Result) -> tuple[Table, Mask]:
    """The ids of the labelled pulses, and which are from a source. A later row overrules an earlier one."""
    labels: dict[int, bool | None] = {}
    for row in read_rows(read_text(path), os.fspath(path), _COLUMNS, required=["label"]):
        if row.text("label"):
            label = read_label(row)
            labels |= dict.fromkeys(_pulse_ids(row, result, label is False), label)
    sure = {pulse: label for pulse, label in sorted(labels.items()) if label is not None}
    if not sure:
        raise InputError(path, "no row is labelled as a source or as interference")
    return np.array(list(sure)), np.array(list(sure.values()))


def _pulse_ids(row: Row, result: Result, in_every_beam: bool) -> list[int]:
    if "pulse" in row.cells or {"id", "candidate"} <= row.cells.keys():
        return [_pulse(row, "pulse" if "pulse" in row.cells else "id", result)]
    if "candidate" not in row.cells and not {"id", "n_pulses"} <= row.cells.keys():
        raise row.error("a column named candidate or pulse must say what is labelled")
    candidate = _candidate(row, "candidate" if "candidate" in row.cells else "id", result)
    # What a source's other beams hold is fainter, and was not on the sheet that was judged.
    rows = result.pulses["candidate"] == candidate["id"] if in_every_beam else result._pulse_rows(candidate)
    return list(result.pulses["id"][rows].tolist())


def _pulse(row: Row, column: str, result: Result) -> int:
    number = _whole(row, column)
    listed = result.pulses[result.pulses["id"] == number]
    if not 0 <= number < sum(beam.n_pulses for beam in result._beams) or not _fits(row, listed).all():
        raise row.error(f"the result has no such pulse {number}: are these labels from another search?")
    return number


def _candidate(row: Row, column: str, result: Result) -> Table:
    """Ids change when a search is run again, so a beam and a time, where given, are what counts."""
    number = _whole(row, column)
    matches = result.candidates[_fits(row, result.candidates)]
    if len(matches) > 1 or math.isnan(row.number("time")):
        matches = matches[matches["id"] == number]
    if not len(matches):
        raise row.error(f"the result has no such candidate {number}: are these labels from another search?")
    return np.asarray(matches[0])


def _fits(row: Row, table: Table) -> Mask:
    elsewhere = (abs(table["time"] - row.number("time")) > _SAME_TIME) | (
        abs(table["dm"] - row.number("dm")) > 1 + table["dm"] / 50
    )
    return np.asarray(~elsewhere & ((table["beam"] == row.text("beam")) | (not row.text("beam"))))


def _whole(row: Row, column: str) -> int:
    if not (number := row.number(column)).is_integer():
        raise row.error(f"{column} is {row.text(column)[:40]!r}, which is not an id")
    return int(number)
