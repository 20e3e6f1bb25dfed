"""A person's labels on a result: the review page's CSV, or either of the two tables with a `label` column added.

Ids change from one search to the next, so a row that has a time goes by its beam, its time and its DM.
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, Mask, Record, Rows, Table, table_of
from sps.errors import InputError
from sps.io.files.delimited import Row, read_rows
from sps.io.files.text import read_text
from sps.io.results.loading import listed_pointings
from sps.io.results.store import ReplacedError, renumbered_at
from sps.notices import warn
from sps.train.feature_table import read_label

_COLUMNS = {  # each with the other headings that it may have
    "label": ("class", "verdict"),
    "candidate": ("candidateid", "cand"),
    "pulse": ("pulseid",),
    "n_pulses": (),
    "peak_snr": (),
}
# A row describes a pulse if they agree within these limits, which allow for a new search and for a spreadsheet.
_SAME_TIME = 0.006  # seconds, as a spreadsheet may have rounded it
_SAME_SNR = 0.2  # as a share, so that noise at the time of a pulse that is gone does not take its label
_SAME_DAY = 0.55  # days, as an MJD may have been corrected, or rounded to a whole number

_PLACE = np.dtype([("id", "i8"), ("time", "f8"), ("dm", "f8"), ("snr", "f8")])


def read_labels(path: str | os.PathLike[str], searched: Result | Survey) -> Iterator[tuple[Result, Rows, Mask]]:
    """Give each pointing, the ids of its labelled pulses, and which of those are from a source.

    A later row overrules an earlier one. Rows that describe what the result does not hold are left out with a warning,
    unless that is all of them.
    """
    rows = [row for row in read_rows(read_text(path), os.fspath(path), _COLUMNS, ["label"]) if row.text("label")]
    sure = [row for row in rows if read_label(row) is not None]
    if not sure:
        raise InputError(path, "no row is labelled as a source or as interference")
    used_lines = set()
    pointings: Iterable[tuple[Result, list[Row]]]
    if isinstance(searched, Survey):
        pointings = _by_pointing(rows, searched)
    else:
        pointings = [(searched, _without_other_pointings(rows, searched))]
    for result, its_rows in pointings:
        finder = _PulseFinder(result)
        labels: dict[int, bool | None] = {}
        for row in its_rows:
            label = read_label(row)
            if ids := finder.pulse_ids(row, in_every_beam=label is False):
                labels |= dict.fromkeys(ids, label)
                used_lines.add(row.line)
        known = {pulse: label for pulse, label in sorted(labels.items()) if label is not None}
        if known:
            yield result, np.array(list(known), np.int64), np.array(list(known.values()), bool)
    lost = [row for row in sure if row.line not in used_lines]
    if len(lost) == len(sure):
        raise _not_found(lost[0])
    if lost:
        warn(f"{_not_found(lost[0])} Labels left out: {len(lost):,} of {len(sure):,}")


def _by_pointing(rows: Iterable[Row], survey: Survey) -> Iterator[tuple[Result, list[Row]]]:
    """Share the rows among a survey's pointings. One that has a time and names none is tried in each."""
    by_folder = dict(survey.totals[["folder", "name"]].tolist())
    shares: dict[str, list[Row]] = defaultdict(list)
    anywhere: list[Row] = []
    for row in rows:
        folder = _folder_in_survey(row)
        name = by_folder.get(folder or row.text("result"))
        if _has_time(row):
            name = name or row.text("pointing")
            if name in survey.pointings:
                shares[name].append(row)
            elif not folder:  # If its pointing is gone, a like pulse of another must not take its label.
                anywhere.append(row)
        elif name and not folder:
            shares[name].append(row)
        elif row.text("result") and not name:
            raise row.error(f"the result has no pointing in a folder {row.text('result')[:40]!r}")
        else:
            name, renumbered = _with_pointing_id(row, survey)
            shares[name].append(renumbered)
    for name in survey.pointings if anywhere else shares:
        try:
            result = survey.pointings[name]
        except ReplacedError:
            raise
        except InputError as error:
            warn(f"{error}; going on without it")
        else:
            yield result, sorted(shares[name] + anywhere, key=lambda row: row.line)


def _folder_in_survey(row: Row) -> str:
    """Give the pointing's folder, if the row is from a survey's page.

    Such a page writes `result` as SURVEY/POINTING, and numbers the candidates across the whole survey.
    """
    _, slash, folder = row.text("result").rpartition("/")
    return folder if slash else ""


def _without_other_pointings(rows: Iterable[Row], result: Result) -> list[Row]:
    """Leave out the rows of a survey that are about the other pointings beside this one."""
    others = {}
    if result.folder:
        folder = result.folder.resolve()
        listed = listed_pointings(folder.parent)
        others = {name: path.name for name, path in listed.items() if path.name != folder.name}
    kept = [row for row in rows if row.text("pointing") not in others and _folder_in_survey(row) not in others.values()]
    for row in kept:
        if _folder_in_survey(row) and not _has_time(row):
            raise row.error("this label has a survey's number and no time: give the survey's top folder")
    return kept


def _with_pointing_id(row: Row, survey: Survey) -> tuple[str, Row]:
    """Turn a row's id in the survey into its id in a pointing. Return that pointing's name, and the row."""
    _require_same_ids(row, survey.folder)
    kind, column = _what_is_labelled(row)
    table = survey.pulses if kind == "pulse" else survey.candidates
    listed = table[table["id"] == _read_id(row, column)]
    if not len(listed):
        raise _not_found(row)
    return str(listed["pointing"][0]), replace(row, cells=row.cells | {column: str(listed["local_id"][0])})


class _PulseFinder:
    """Finds the pulses of one pointing that rows of labels describe."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._places: dict[str, Table] = {}  # the _PLACE rows of each beam that has been read
        self._accepted = dict(zip(result.pulses["id"].tolist(), result.pulses, strict=True))
        self._beams = dict.fromkeys(result.beams)
        self._ids_checked = False

    def pulse_ids(self, row: Row, in_every_beam: bool) -> list[int]:
        """Find the pulses that a row labels. A candidate gives those of its best beam, unless `in_every_beam`."""
        kind, column = _what_is_labelled(row)
        if _has_time(row):
            pulse = self._pulse_at(row, "snr" if kind == "pulse" else "peak_snr")
            if pulse is None:
                return []
            # A candidate bears the time of one of its pulses. That pulse stays even if the candidate is gone.
            number = self._accepted[pulse]["candidate"] if pulse in self._accepted else NO_CANDIDATE
            if kind == "pulse" or number == NO_CANDIDATE:
                return [pulse]
        else:
            number = self._checked_id(row, kind, column)
            if kind == "pulse":
                return [number]
        result = self._result
        (candidate,) = result.candidates[result.candidates["id"] == number]
        # What a source's other beams hold is fainter, and was not on the sheet that was judged.
        rows = result.pulses["candidate"] == number if in_every_beam else result.rows_of(candidate)
        return list(result.pulses["id"][rows].tolist())

    def _pulse_at(self, row: Row, snr_column: str) -> int | None:
        """Find the id of the pulse, accepted or not, that agrees with a row and is nearest to its time and DM."""
        time, dm, snr = (row.number(column) for column in ("time", "dm", snr_column))
        found = []
        for beam in self._beams_called(row.text("beam")):
            places = self._places_in(beam)
            first, stop = places["time"].searchsorted([time - _SAME_TIME, time + _SAME_TIME])
            found += [place for place in places[first:stop] if self._agrees(row, place, snr)]

        def distance(place: Record) -> tuple[bool, float]:
            apart = abs(place["time"] - time) / _SAME_TIME
            apart += np.nan_to_num(abs(place["dm"] - dm)) / _dm_tolerance(place)
            # A candidate's DM is a mean, to which a rejected neighbour of its pulse may be nearer. So for a candidate,
            # accepted pulses come first.
            return snr_column == "peak_snr" and place["id"] not in self._accepted, apart

        return int(min(found, key=distance)["id"]) if found else None

    def _beams_called(self, cell: str) -> list[str]:
        """List the beams that a row's `beam` may mean. An empty cell may mean any."""
        if cell in self._beams:
            return [cell]
        return [beam for beam in self._beams if not cell or _may_be_same_beam(cell, beam)]

    def _agrees(self, row: Row, place: Record, snr: float) -> bool:
        """Compare a pulse with the DM, S/N and date of a row. What the row leaves out is NaN, and agrees."""
        mjd = self._accepted[place["id"]]["mjd"] if place["id"] in self._accepted else math.nan
        return not (
            abs(place["dm"] - row.number("dm")) > _dm_tolerance(place)
            or abs(place["snr"] - snr) > _SAME_SNR * place["snr"]
            or abs(mjd - row.number("mjd")) > _SAME_DAY
        )

    def _places_in(self, beam: str) -> Table:
        """Give the id, time, DM and S/N of all a beam's pulses, in order of time."""
        if beam not in self._places:
            store = self._result.store
            pulses = store.read(store.index(beam)).pulses
            ids = store.summary(beam).first_pulse + np.arange(len(pulses))
            places = table_of(_PLACE, len(ids), id=ids, time=pulses["time"], dm=pulses["dm"], snr=pulses["snr"])
            self._places[beam] = places[np.argsort(places["time"], kind="stable")]
        return self._places[beam]

    def _checked_id(self, row: Row, kind: str, column: str) -> int:
        """Read the id of a row that has no time. It must exist, and fit the row's beam and DM if those are given."""
        result = self._result
        if not self._ids_checked:
            _require_same_ids(row, result.folder)
            self._ids_checked = True
        number = _read_id(row, column)
        if kind == "candidate":
            matches = [(str(each["beam"]), each) for each in result.candidates[result.candidates["id"] == number]]
        else:
            beams = [each for each in result.store.summaries if 0 <= number - each.first_pulse < each.n_pulses]
            tables = {each.beam.name: self._places_in(each.beam.name) for each in beams}
            matches = [(beam, places[places["id"] == number][0]) for beam, places in tables.items()]
        for beam, match in matches:
            if row.text("beam") in ("", beam) and not abs(match["dm"] - row.number("dm")) > _dm_tolerance(match):
                return number
        raise _not_found(row)


def _dm_tolerance(place: Record) -> float:
    return float(1 + abs(place["dm"]) / 50)


def _may_be_same_beam(cell: str, beam: str) -> bool:
    """Tell if a cell may name this beam.

    A spreadsheet saves the beam 007 as 7 or 7.0, and a beam that is searched with others may get its folder in front.
    """
    number = cell.removesuffix(".0")
    if number.isdecimal() and beam.isdecimal():
        return number.lstrip("0") == beam.lstrip("0")
    short, long = sorted((cell, beam), key=len)
    return long.endswith(f"/{short}")


def _has_time(row: Row) -> bool:
    return not math.isnan(row.number("time"))


def _require_same_ids(row: Row, folder: Path | None) -> None:
    """Refuse a bare id from before the search that now fills the folder."""
    saved = Path(row.path)
    if folder and saved.is_file() and saved.stat().st_mtime < renumbered_at(folder):
        raise row.error(
            f"this label has an id and no time, and a later search has changed the ids in {folder}:"
            " add the columns beam, time and dm, or save the file again if the ids are the new ones"
        )


def _what_is_labelled(row: Row) -> tuple[str, str]:
    """Tell if a row labels a pulse or a candidate, and which column has its id, if any does."""
    # Both tables call their id `id`. Only that of pulses has `candidate`, and only that of candidates `n_pulses`.
    for kind, beside_id in (("pulse", "candidate"), ("candidate", "n_pulses")):
        if kind in row.cells:
            return kind, kind
        if {"id", beside_id} <= row.cells.keys():
            return kind, "id"
    if _has_time(row):
        is_candidate = "n_pulses" in row.cells or "peak_snr" in row.cells
        return ("candidate" if is_candidate else "pulse"), ""
    raise row.error("a column named candidate or pulse must say what is labelled")


def _not_found(row: Row) -> InputError:
    kind, column = _what_is_labelled(row)
    which = f"at {row.number('time'):g} s" if _has_time(row) else _read_id(row, column)
    return row.error(f"the result has no such {kind} {which}: are these labels from another search?")


def _read_id(row: Row, column: str) -> int:
    number = row.number(column)
    if not number.is_integer():
        raise row.error(f"{column} is {row.text(column)[:40]!r}, which is not an id")
    return int(number)
