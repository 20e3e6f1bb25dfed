"""Read a user's DM plan, which has a row for each run of evenly spaced trials.

A heading that names the columns says which is which. Without one, they are known by their number.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats
from sps.errors import InputError
from sps.io.files.delimited import SPREADSHEET_ERROR
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.text import read_text

# How each column is headed by people, by PRESTO's DDplan.py, by TransientX and in our own printed plan.
_HEADINGS = {
    "other": r"dsubdm|dms ?/ ?call|(?:high|hi|to|last|end|max|stop) ?dm|dm ?(?:high|hi|end|max|stop)|fd|loss",
    "downsampling": r"down ?samp\w*(?: factor)?|ds|td|t?scrunch|decimation",
    "sample_ms": r"sample \(ms\)",
    "n_trials": r"# ?dms|(?:n|num|number of) ?(?:dms?|trials)|trials|count",
    "dm_step": r"ddm|dm ?step|step(?: ?size)?|spacing",
    "first_dm": r"(?:first|low|lo|from|start|min) ?dm|dm ?(?:start|low|lo|min)|dms|dm",
}
_HEADING = re.compile(
    "|".join(rf"(?P<{name}>(?:{words})(?!\w))" for name, words in _HEADINGS.items()) + r"|\(.*?\)|\w+"
)
_OURS = ("downsampling", "first_dm", "dm_step", "n_trials")
_DDPLAN = ("first_dm", "other", "dm_step", "downsampling", "n_trials")
_DDPLAN_WITH_SUBBANDS = ("first_dm", "other", "dm_step", "downsampling", "other", "n_trials")
_PRINTED = ("first_dm", "other", "dm_step", "n_trials", "sample_ms")
_TRANSIENTX = ("downsampling", "other", "first_dm", "dm_step", "n_trials")
_TRANSIENTX_NUMBERS = 7  # Its rows go on with a loss and a width, and may end in words.

_HIGHEST_DM, _FINEST_STEP = 1e6, 1e-6  # far outside radio astronomy, so that a value past them is a mistake
_GAP = 3.0  # times the spacings on both sides. Plans double or treble their spacing, but do not come back.


class PlanRow(NamedTuple):
    """Evenly spaced trials at one time resolution."""

    downsampling: int
    first_dm: float
    dm_step: float
    n_trials: int


def read_dm_plan(path: str, sample_time: float) -> list[PlanRow]:
    """Read the rows of a plan for data with this sample time in seconds. Lines of prose and comments are skipped."""
    rows = []
    columns: Sequence[str] | None = None
    for number, line in enumerate(read_text(path, MAX_SMALL_FILE).splitlines(), 1):
        # A spreadsheet's mark for a bad cell begins as a comment does, but must not cost its row in silence.
        cells = _cells(re.sub(SPREADSHEET_ERROR, "nan", line).partition("#")[0])
        values = [_number(cell) for cell in cells]
        # A row with a slip in one cell is an error, and not prose.
        is_number = [_number(cell) is not None for cell in cells[:_TRANSIENTX_NUMBERS] if cell]
        if 2 * sum(is_number) <= len(is_number):
            columns = _columns_named(line) or columns
            continue
        try:
            if columns and len(values) > len(columns) and values[len(columns)] is not None:
                raise ValueError(f"this row has more numbers than the {len(columns)} columns that its heading names")
            rows.append(_row(dict(zip(columns or _columns_of(cells), values, strict=False)), sample_time))
        except ValueError as error:
            raise InputError(path, str(error), number) from None
    if not rows:
        raise InputError(path, "the DM plan has no trials")
    return rows


def gaps_in(dms: Floats) -> list[tuple[float, float]]:
    """The last trial below and the first above each range of DM that sorted trials leave out."""
    if len(dms) < 3:
        return []
    spacings = np.diff(dms)
    around = np.pad(spacings, 1)
    is_gap = spacings > 1.01 * _GAP * np.maximum(around[:-2], around[2:])
    return [(float(dms[row]), float(dms[row + 1])) for row in np.flatnonzero(is_gap)]


def _cells(line: str) -> list[str]:
    """Split a row at semicolons, between which a comma is a decimal point; or else at commas, bars and spaces."""
    line = line.replace('"', "").strip().rstrip(",;|").lstrip("|")
    if ";" in line:
        return [cell.strip().replace(",", ".") for cell in line.split(";")]
    return re.split(r"\s*[,|]\s*|\s+", line.strip())


def _number(cell: str) -> float | None:
    try:
        return float(cell.removesuffix("%"))
    except ValueError:
        return None


def _columns_named(line: str) -> list[str] | None:
    """The columns that a line names, or None unless it is a heading that names all that a plan needs."""
    text = re.sub(r"[_\-. \xa0]+", " ", line.lower().lstrip("#| "))
    text = re.sub(r"(?<!sample )[(\[].*?[)\]]", "", text)  # A unit is no column.
    cells = [[match.lastgroup or "other" for match in _HEADING.finditer(cell)] for cell in re.split(r"[,;|]", text)]
    # Between separators, a cell is one column however many words it has. Without them, each name is.
    columns = cells[0] if len(cells) == 1 else [(names or ["other"])[0] for names in cells]
    is_heading = all(columns.count(name) == 1 for name in ("first_dm", "dm_step", "n_trials"))
    # A comment may well speak of all three, but then it has other words before them.
    is_prose = columns[:1] == ["other"] and line.lstrip().startswith("#")
    return columns if is_heading and not is_prose else None


def _columns_of(cells: Sequence[str]) -> Sequence[str]:
    """Tell the columns of a row that has no heading."""
    if len(cells) == len(_OURS):
        return _OURS
    if cells[-1].endswith("%"):
        return _PRINTED
    # DDplan.py gives the DM at which a row ends, so its columns can be checked against each other.
    for columns in (_DDPLAN, _DDPLAN_WITH_SUBBANDS):
        if len(cells) >= len(columns):
            low, high, step, n_trials = (_number(cells[at]) or 0 for at in (0, 1, 2, len(columns) - 1))
            if high > low and math.isclose(low + n_trials * step, high, abs_tol=step):
                return columns
    if len(cells) >= _TRANSIENTX_NUMBERS:
        return _TRANSIENTX
    raise ValueError("a row of a DM plan is a downsampling, a first DM, a step and a number of trials")


def _row(values: dict[str, float | None], sample_time: float) -> PlanRow:
    def checked(name: str, words: str, low: float, high: float) -> float:
        value = values.get(name)
        if value is None or not low <= value <= high:
            raise ValueError(f"{words} should be a number from {low:g} to {high:g}")
        return value

    def whole(name: str, words: str) -> int:
        if not (value := checked(name, words, 1, 1e9)).is_integer():
            raise ValueError(f"{words} should be a whole number, not {value:g}: are the columns in another order?")
        return int(value)

    downsampling = 1
    if "downsampling" in values:
        downsampling = whole("downsampling", "the downsampling")
    elif "sample_ms" in values:
        downsampling = max(round(checked("sample_ms", "the sample time", 0, 1e9) / 1e3 / sample_time), 1)
    return PlanRow(
        downsampling,
        checked("first_dm", "the first DM", 0, _HIGHEST_DM),
        checked("dm_step", "the step", _FINEST_STEP, _HIGHEST_DM),
        whole("n_trials", "the number of trials"),
    )
