"""Tables of candidates and of pulses as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.tables import NO_CANDIDATE, Array, Table
from sps.io.files.delimited import escape_formula, write_csv

# How each column of floats is printed. Any other has seven digits.
_FORMATS = {"mjd": ".10f", "time": ".6f", "aligned": ".6f", "raw_time": ".6f", "period": ".10g", "score": ".4g"}
_FORMATS |= {"known_period": ".10g", "fit_ra": ".6f", "fit_dec": ".6f", "gl": ".4f", "gb": ".4f"}
_FORMATS |= dict.fromkeys(("known_separation", "beam_radius", "fit_major", "fit_minor", "fit_angle"), ".4g")
_ROWS_AT_ONCE = 50_000  # a size: rows as text take far more memory than in a table


def write_table(path: Path, dtype: np.dtype[Any], tables: Iterable[Table]) -> None:
    """Write the rows of all the tables under one header."""
    names = dtype.names or ()
    write_csv(path, names, _rows(names, tables))


def holds_table(path: Path, names: tuple[str, ...], tables: Iterable[Table]) -> bool:
    """Tell whether a file is byte for byte what `write_table` makes of these columns of the tables."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        for row in chain([names], _rows(names, tables)):
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerow(row)
            line = text.getvalue().encode(errors="replace")
            if file.read(len(line)) != line:
                return False
        return not file.read(1)


def _rows(names: tuple[str, ...], tables: Iterable[Table]) -> Iterator[tuple[str, ...]]:
    for table in tables:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            part = table[start : start + _ROWS_AT_ONCE]
            yield from zip(*[_cells(name, part[name]) for name in names], strict=True)


def _cells(name: str, column: Array) -> list[str]:
    values = column.tolist()
    if column.dtype.kind == "S":  # text as the store holds it
        return [escape_formula(value.decode(errors="surrogateescape")) for value in values]
    if column.dtype.kind == "U":
        return [escape_formula(value) for value in values]
    if column.dtype.kind == "f":
        style = _FORMATS.get(name, ".7g")
        return ["" if math.isnan(value) else format(value, style) for value in values]
    return ["" if name == "candidate" and value == NO_CANDIDATE else str(int(value)) for value in values]
