"""Tables with named columns, as people and spreadsheets save them, and CSV that is safe to open in one."""

import csv
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from sps.errors import InputError
from sps.io.files.atomic import replacing

Aliases = Mapping[str, Collection[str]]  # a column's name, and what else people call it, as `normal_name` gives them

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_ABOVE_HEADER = 50
SPREADSHEET_ERROR = r"#(?:DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)"  # a cell, not a comment
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Row:
    """One line's cells by column name. A column that the file lacks reads as empty."""

    path: str
    line: int
    cells: dict[str, str]
    decimal_comma: bool

    def text(self, column: str) -> str:
        cell = self.cells.get(column, "")
        return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell

    def number(self, column: str) -> float:
        """NaN for an empty cell."""
        cell = self.text(column).replace("\N{MINUS SIGN}", "-")
        try:
            return float(cell.replace(",", ".") if self.decimal_comma else cell) if cell else math.nan
        except ValueError:
            raise self.error(f"{column} is {cell[:40]!r}, which is not a number") from None

    def error(self, cause: str) -> InputError:
        return InputError(self.path, cause, self.line)


def normal_name(heading: str) -> str:
    """A heading in lower case, without its unit, spaces or punctuation: "S/N" gives "sn", "Time (s)" "time"."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", heading.lower())


def read_rows(text: str | Iterable[str], path: str, columns: Aliases, required: Collection[str]) -> Iterator[Row]:
    """The rows under the first line that names every required column. Other columns keep their normal name."""
    rest = iter(text.split("\n") if isinstance(text, str) else text)
    lines = list(islice(rest, _LINES_ABOVE_HEADER))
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
            if not any(cells) or _is_comment(cells[0]) or " ".join(cells) == " ".join(headings):
                continue
            if any(cells[len(names) :]):
                raise InputError(path, f"{len(cells)} cells under a header of {len(names)}", number)
            yield Row(path, number, dict(zip(names, cells, strict=False)), decimal_comma=delimiter != ",")
    except csv.Error as error:
        raise InputError(path, str(error), start + 1 + reader.line_num) from None


def _is_comment(cell: str) -> bool:
    return cell.startswith("#") and not re.match(SPREADSHEET_ERROR, cell)


def find_header(lines: Sequence[str], columns: Aliases, required: Collection[str]) -> tuple[int, str, list[str]] | None:
    """The header's line index, delimiter and headings."""
    for index, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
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
                return index, delimiter, headings
    return None


def _are_numbered(lines: Sequence[str], headings: Sequence[str]) -> bool:
    """Whether a "#" before the headings stands over a column of row numbers, as ATNF's does, and marks no comment."""
    rows = [line.rstrip().split("\t") for line in lines[:_LINES_ABOVE_HEADER] if line[:1] not in ("", "#", "\t")]
    named = "\t".join(headings).rstrip().count("\t") + 1
    return bool(rows) and len(rows[0]) > named and all(row[0].strip().isdigit() for row in rows[:2] if row[0])


def column_names(headings: Sequence[str], columns: Aliases) -> list[str]:
    """What each heading stands for. Of two that could be one column, the first is."""
    known = {alias: name for name, aliases in columns.items() for alias in (normal_name(name), *aliases)}
    names: list[str] = []
    for heading in map(normal_name, headings):
        name = known.get(heading, heading)
        names.append(f"{name} {len(names)}" if name in names else name)
    return names


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Write cells that are already text. Pass any text that came from a user through `escape_formula` first."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def escape_formula(text: str) -> str:
    """Keep a spreadsheet from running text as a formula. `Row.text` undoes this."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text
