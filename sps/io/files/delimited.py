"""Tables with named columns, as people and spreadsheets save them, and CSV that is safe to open in one."""

import csv
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from sps.errors import InputError
from sps.io.files.atomic import replacing
from sps.io.files.ecsv import ECSV_HEADER_LINES, is_ecsv
from sps.io.files.sniff import LINES_ABOVE_HEADER, SPREADSHEET_ERROR, Aliases, column_names, find_header

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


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
            if not any(cells) or _is_comment(cells[0]) or " ".join(cells) == " ".join(headings):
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


def _is_comment(cell: str) -> bool:
    return cell.startswith("#") and not re.match(SPREADSHEET_ERROR, cell)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Write cells that are already text. Pass any text that came from a user through `escape_formula` first."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def escape_formula(text: str) -> str:
    """Keep a spreadsheet from running text as a formula. `Row.text` undoes this."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text
