"""Tell how a text table is laid out: its header, its delimiter, and which lines are rows."""

import csv
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sps.base.headings import Aliases as Aliases
from sps.base.headings import column_names as column_names
from sps.base.headings import normal_name as normal_name
from sps.io.files import ecsv

LINES_ABOVE_HEADER = 50
SPREADSHEET_ERROR = r"#(?:DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)"  # a cell, not a comment
_DELIMITERS = (",", ";", "\t", "|", " ")
_SEPARATING_COMMA = re.compile(r",\s|\s,")


class TableHeader(NamedTuple):
    """The line that names a table's columns."""

    row: int  # counted from 0
    delimiter: str
    headings: list[str]


def find_header(lines: Sequence[str], columns: Aliases, required: Collection[str]) -> TableHeader | None:
    """Find the first line that names every required column, under any delimiter."""
    is_ecsv = ecsv.is_ecsv(lines)
    for index, line in enumerate(lines if is_ecsv else lines[:LINES_ABOVE_HEADER]):
        if is_ecsv and line.startswith("#"):
            continue
        for delimiter in _DELIMITERS:
            try:
                record = next(csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            # Split at blanks, "Time (s)" is still one heading.
            headings: list[str] = []
            for cell in map(str.strip, record):
                if headings and cell.startswith(("(", "[")) and not normal_name(cell):
                    headings[-1] += " " + cell
                elif cell or not (delimiter == " " or (line.startswith("#\t") and not headings)):
                    headings.append(cell)
            if len(headings) > 1 and set(required) <= set(column_names(headings, columns)):
                if delimiter == "\t" and line.startswith("#\t") and _are_numbered(lines[index + 1 :], headings):
                    headings.insert(0, "")
                return TableHeader(index, delimiter, ecsv.with_units(headings, lines[:index]) if is_ecsv else headings)
    return None


def _are_numbered(lines: Sequence[str], headings: Sequence[str]) -> bool:
    """Whether a "#" before the headings stands over a column of row numbers, as ATNF's does, and marks no comment."""
    rows = [line.rstrip().split("\t") for line in lines[:LINES_ABOVE_HEADER] if line[:1] not in ("", "#", "\t")]
    named = "\t".join(headings).rstrip().count("\t") + 1
    return bool(rows) and len(rows[0]) > named and all(row[0].strip().isdigit() for row in rows[:2] if row[0])


def cells_of(line: str) -> list[str]:
    """Split at semicolons, blanks or commas, whichever the line uses. A comma inside a cell is a decimal one."""
    line = line.replace('"', "").replace("\N{MINUS SIGN}", "-").strip(" \t\x1a")
    cells = line.split()
    if ";" in line:
        cells = line.split(";")
    elif (len(cells) < 5 and "," in line) or _SEPARATING_COMMA.search(line):
        cells = line.split(",")
    cells = [cell.strip().replace(",", ".") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    """Whether Python reads a cell as a float."""
    try:
        float(cell)
    except ValueError:
        return False
    return True


def is_prose(cells: list[str]) -> bool:
    """Whether a line is a title or a header, and not a row, sound or damaged."""
    return 2 * sum(map(is_number, cells)) + is_number(cells[0]) <= len(cells) - cells.count("")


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
