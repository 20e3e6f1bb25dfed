"""Tables with named columns, as people and spreadsheets save them, and CSV that is safe to open in one."""

import csv
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from sps.base.columns import Aliases as Aliases
from sps.base.columns import column_names as column_names
from sps.base.columns import normal_name as normal_name
from sps.errors import InputError
from sps.io.files.atomic import replacing

LINES_ABOVE_HEADER = 50  # a size: the most lines of titles and comments that may come first
ECSV_HEADER_LINES = 2000  # the same for ECSV, astropy's CSV, whose comments describe every column
SPREADSHEET_ERROR = r"#(?:DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)"  # a cell, and not a comment

_DELIMITERS = (",", ";", "\t", "|", " ")
_SEPARATING_COMMA = re.compile(r",\s|\s,")  # A decimal comma has no space beside it.
_ECSV_COLUMN = re.compile(r"^# ?- \{?name: *(.*?) *(?:,|$)((?:.|\n#  )*)", re.MULTILINE)
_ECSV_UNIT = re.compile(r"[,#] *unit: *([^,}\n]*)")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # A spreadsheet runs a cell that starts so.


class TableHeader(NamedTuple):
    """The line that names a table's columns."""

    row: int  # counted from 0
    delimiter: str
    headings: list[str]


@dataclass(frozen=True)
class Row:
    """One line's cells by column name. A column that the file lacks reads as empty."""

    path: str
    line: int
    cells: dict[str, str]
    decimal_comma: bool

    def text(self, column: str) -> str:
        """Return a cell, without the mark that `escape_formula` adds."""
        cell = self.cells.get(column, "")
        return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell

    def number(self, column: str) -> float:
        """Read a cell as a number, which is NaN if it is empty."""
        cell = self.text(column).replace("\N{MINUS SIGN}", "-")
        if not cell:
            return math.nan
        try:
            return float(cell.replace(",", ".") if self.decimal_comma else cell)
        except ValueError:
            raise self.error(f"{column} is {cell[:40]!r}, which is not a number") from None

    def error(self, cause: str) -> InputError:
        """Make an error that names this row's file and line."""
        return InputError(self.path, cause, self.line)


def read_rows(
    text: str | Iterable[str],
    path: str,
    columns: Aliases,
    required: Collection[str],
    bad_lines: list[InputError] | None = None,
) -> Iterator[Row]:
    """Yield the rows under the first line that names every required column. Other columns keep their normal name.

    A row with too many cells is an error, unless there is a list of `bad_lines` to add it to.
    """
    rest = iter(text.split("\n") if isinstance(text, str) else text)
    lines = list(islice(rest, LINES_ABOVE_HEADER))
    if is_ecsv(lines):
        lines += islice(rest, ECSV_HEADER_LINES)
    header = find_header(lines, columns, required)
    if header is None:
        raise InputError(path, f"no header line names the columns {', '.join(required)}")
    start, delimiter, headings = header
    names = column_names(headings, columns)
    body = chain(lines[start + 1 :], rest)
    reader = csv.reader((line + "\n" for line in body), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            number = start + 1 + reader.line_num
            cells = [cell.strip() for cell in record]
            if not any(cells) or is_comment(cells[0]) or " ".join(cells) == " ".join(headings):
                continue
            if any(cells[len(names) :]):
                fault = InputError(path, f"{len(cells)} cells under a header of {len(names)}", number)
                if bad_lines is None:
                    raise fault
                bad_lines.append(fault)
            else:
                yield Row(path, number, dict(zip(names, cells, strict=False)), decimal_comma=delimiter != ",")
    except csv.Error as error:
        raise InputError(path, str(error), start + 1 + reader.line_num) from None


def find_header(lines: Sequence[str], columns: Aliases, required: Collection[str]) -> TableHeader | None:
    """Find the first line that names every required column, under any delimiter."""
    has_preamble = is_ecsv(lines)
    for index, line in enumerate(lines if has_preamble else lines[:LINES_ABOVE_HEADER]):
        if has_preamble and line.startswith("#"):
            continue
        for delimiter in _DELIMITERS:
            headings = _headings(line, delimiter)
            if len(headings) < 2 or not set(required) <= set(column_names(headings, columns)):
                continue
            if delimiter == "\t" and line.startswith("#\t") and _are_numbered(lines[index + 1 :], headings):
                headings.insert(0, "")
            if has_preamble:
                headings = _with_ecsv_units(headings, lines[:index])
            return TableHeader(index, delimiter, headings)
    return None


def _headings(line: str, delimiter: str) -> list[str]:
    """Split a line that may be a header. Even where it is split at blanks, "Time (s)" stays one heading."""
    try:
        record = next(csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    headings: list[str] = []
    for cell in map(str.strip, record):
        is_unit = cell.startswith(("(", "[")) and not normal_name(cell)
        follows_comment_mark = line.startswith("#\t") and not headings
        if headings and is_unit:
            headings[-1] += " " + cell
        elif cell or not (delimiter == " " or follows_comment_mark):  # Otherwise an empty heading is a column's.
            headings.append(cell)
    return headings


def _are_numbered(lines: Sequence[str], headings: Sequence[str]) -> bool:
    """Tell whether a "#" before the headings is that of a column of row numbers, as in the ATNF catalogue."""
    rows = [line.rstrip().split("\t") for line in lines[:LINES_ABOVE_HEADER] if line[:1] not in ("", "#", "\t")]
    named = "\t".join(headings).rstrip().count("\t") + 1
    return bool(rows) and len(rows[0]) > named and all(row[0].strip().isdigit() for row in rows[:2] if row[0])


def is_ecsv(lines: Sequence[str]) -> bool:
    """Tell whether a file's lines begin as ECSV does."""
    return bool(lines) and lines[0].lstrip('# "').startswith("%ECSV")


def _with_ecsv_units(headings: Sequence[str], comments: Sequence[str]) -> list[str]:
    """Put each column's unit into its heading, as in "time [ms]"."""
    units = {}
    for name, details in _ECSV_COLUMN.findall("\n".join(comments)):
        if unit := _ECSV_UNIT.search("," + details):
            units[name.strip("'\"")] = unit[1].strip("'\" ")
    return [f"{heading} [{units[heading]}]" if units.get(heading) else heading for heading in headings]


# Lines of numbers, with or without a header


def cells_of(line: str) -> list[str]:
    """Split at semicolons, blanks or commas, whichever the line uses. A comma inside a cell is a decimal one."""
    line = line.replace('"', "").replace("\N{MINUS SIGN}", "-").strip(" \t\x1a")
    cells = line.split()
    if ";" in line:
        cells = line.split(";")
    # With five cells or more between blanks, a row is complete, and its commas are decimal ones.
    elif (len(cells) < 5 and "," in line) or _SEPARATING_COMMA.search(line):
        cells = line.split(",")
    cells = [cell.strip().replace(",", ".") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    """Tell whether Python reads a cell as a float."""
    try:
        float(cell)
    except ValueError:
        return False
    return True


def is_prose(cells: list[str]) -> bool:
    """Tell whether a line is a title or a header: at most half of it is numbers, or less if it starts with one."""
    n_numbers = sum(map(is_number, cells))
    n_filled = len(cells) - cells.count("")
    return 2 * n_numbers + is_number(cells[0]) <= n_filled


def data_lines(lines: Sequence[str]) -> list[str]:
    """Keep the lines that are rows of numbers."""
    data = []
    for line in lines:
        cells = cells_of(line)
        if not line.lstrip().startswith("#") and sum(map(is_number, cells)) >= 3 and not is_prose(cells):
            data.append(line)
    return data


def delimiter_of(rows: Sequence[str]) -> str:
    """Tell the delimiter from rows of numbers, where no header does. A comma may be a decimal one."""
    first = rows[0].strip() if rows else ""
    if any(";" in row for row in rows):
        return ";"
    if "|" in first and first.count(",") <= first.count("|") + 1:
        return "|"
    for row in rows:
        between_tabs = "\t" in row.strip() and not _SEPARATING_COMMA.search(row)
        if not between_tabs and len(row.split(",")) >= len(cells_of(row)):
            return ","
    return "\t" if "\t" in first else " "


def is_comment(start: str) -> bool:
    """Tell whether a line that starts so is a comment. A spreadsheet's mark for a bad cell starts with "#" too."""
    return start.startswith("#") and not re.match(SPREADSHEET_ERROR, start)


# Writing


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Write cells that are already text. Pass any text that came from a user through `escape_formula` first."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def escape_formula(text: str) -> str:
    """Keep a spreadsheet from running text as a formula. `Row.text` undoes this."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text
