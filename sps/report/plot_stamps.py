"""What each plot of a survey's pointing showed when it was drawn. A survey that grows renumbers its candidates."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from sps.base.names import STORE_NAME, gallery_name, sheet_name
from sps.base.result import Result
from sps.base.tables import CandidateTable, Record, with_columns
from sps.io.files.atomic import checksum, record, recorded, replacing
from sps.io.results.folder import plots_in, remove

OVERVIEW = "overview"
_STAMPS_NAME = ".sps-plots"
_OF_SOURCE = ("id", "score", "period", "period_error", "period_fap", "evidence")


class Stamp(NamedTuple):
    """Of one plot."""

    content: str  # a hash of all that it depends on
    number: int  # the candidate's, as the sheet bears it
    had_raw: bool  # the raw data of its beam, if it has any, were at hand


@dataclass(frozen=True)
class Member:
    """A pointing as its survey knows it."""

    name: str
    folder: Path
    search_id: str  # of the search that the survey's tables were made from
    sources: Mapping[int, Record]  # the SURVEY_CANDIDATE row for each of the pointing's own ids

    @cached_property
    def contents(self) -> dict[str, str]:
        """By the stem of each plot's name, a hash of what it would show if it were drawn now."""
        shown = {sheet_name(own): row.tolist() for own, row in self.sources.items()} | {OVERVIEW: ()}
        store = recorded(self.folder / STORE_NAME)
        return {stem: hashlib.sha256(ascii((store, row)).encode()).hexdigest()[:20] for stem, row in shown.items()}

    def numbered(self, candidates: CandidateTable) -> CandidateTable:
        """The pointing's candidates, in their order, with what the survey says of them, as their sheets have it."""
        rows = [self.sources[own] for own in candidates["id"].tolist()]
        return with_columns(candidates, **{name: [row[name] for row in rows] for name in _OF_SOURCE})

    def current(self, suffix: str) -> set[str]:
        """The stems of the plots that exist in a format, and are up to date."""
        stamps = read_stamps(self.folder)
        present = {path.stem for path in plots_in(self.folder) if path.suffix == suffix}
        return {stem for stem in present & stamps.keys() if stamps[stem].content == self.contents.get(stem)}


def stem_of(path: Path) -> str:
    """The stem under which a plot is stamped. A gallery comes and goes with its candidate's sheet."""
    _, _, number = path.stem.rpartition("_")
    return sheet_name(int(number)) if number.isdecimal() and path.stem == gallery_name(int(number)) else path.stem


def read_stamps(folder: Path) -> dict[str, Stamp]:
    """The stamps by stem. A plot that has none was drawn outside a survey, and bears its pointing's own id."""
    try:
        return {stem: Stamp(*fields) for stem, fields in json.loads((folder / _STAMPS_NAME).read_bytes()).items()}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError, AttributeError):  # so nothing is known of any plot
        return {path.stem: Stamp("", 0, had_raw=False) for path in plots_in(folder)}


def stamp(member: Member, result: Result, stems: Iterable[str]) -> None:
    """Clear the way for some plots, and note what they will show. So a run that is killed leaves none unmarked."""
    stems = set(stems)
    stamps = read_stamps(member.folder)
    renewed = {stem for stem in stems if stem not in stamps or stamps[stem].content != member.contents[stem]}
    remove(path for path in plots_in(member.folder) if stem_of(path) in renewed)
    numbers = {sheet_name(own): int(row["id"]) for own, row in member.sources.items()}
    lost = _without_raw(result)
    new = {stem: Stamp(member.contents[stem], numbers.get(stem, 0), stem not in lost) for stem in stems}
    _write(member.folder, stamps | new)


def outdate(result: Result, folder: Path) -> None:
    """Mark the plots of a pointing that was alone until now, and is about to get a survey's numbers."""
    numbers = {sheet_name(own): own for own in result.candidates["id"].tolist()}
    if stems := set(map(stem_of, plots_in(folder))) & {OVERVIEW, *numbers}:
        _write(folder, {stem: Stamp("", numbers.get(stem, 0), had_raw=True) for stem in stems})


def irreplaceable(result: Result, folder: Path) -> set[str]:
    """The stems of the sheets that show raw data which are gone. A new number is not worth their waterfalls."""
    stamps = read_stamps(folder)
    lost = _without_raw(result) & {path.stem for path in plots_in(folder)}
    return {stem for stem in lost if stem not in stamps or stamps[stem].had_raw}


def remove_outdated(member: Member, result: Result) -> None:
    """Delete the plots that bear a number, or anything else, which no longer holds."""
    stamps = read_stamps(member.folder)
    outdated = {stem for stem, each in stamps.items() if each.content != member.contents.get(stem)}
    if paths := [path for path in plots_in(member.folder) if stem_of(path) in outdated]:
        spared = irreplaceable(result, member.folder)
        remove(path for path in paths if stem_of(path) not in spared)


def forget(folder: Path) -> None:
    """Delete the plots that were drawn for a survey, and their stamps."""
    stamps = read_stamps(folder)
    remove(path for path in plots_in(folder) if stem_of(path) in stamps)
    with suppress(OSError):
        (folder / _STAMPS_NAME).unlink()


def _without_raw(result: Result) -> set[str]:
    """The stems of the sheets whose beams were checked in raw data that are no longer there."""
    beams = {name for name, files in result.raw_files.items() if not all(Path(file).exists() for file in files)}
    return {sheet_name(own) for own, beam in result.candidates[["id", "beam"]].tolist() if beam in beams}


def _write(folder: Path, stamps: Mapping[str, Stamp]) -> None:
    path = folder / _STAMPS_NAME
    if path.is_file():  # it is nobody else's, even if the manifest was lost
        record(path, checksum(path))
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(stamps, sort_keys=True))
