"""astropy's ECSV, which states its columns' units in comments above the header."""

import re
from collections.abc import Sequence

ECSV_HEADER_LINES = 2000  # it takes a line or more for each column
_COLUMN = re.compile(r"^# ?- \{?name: *(.*?) *(?:,|$)((?:.|\n#  )*)", re.MULTILINE)
_UNIT = re.compile(r"[,#] *unit: *([^,}\n]*)")


def is_ecsv(lines: Sequence[str]) -> bool:
    """Whether a file's lines begin as ECSV does."""
    return bool(lines) and lines[0].lstrip('# "').startswith("%ECSV")


def with_units(headings: Sequence[str], comments: Sequence[str]) -> list[str]:
    """Put each column's unit into its heading, as in "time [ms]"."""
    units = {}
    for name, details in _COLUMN.findall("\n".join(comments)):
        if unit := _UNIT.search("," + details):
            units[name.strip("'\"")] = unit[1].strip("'\" ")
    return [f"{heading} [{units[heading]}]" if units.get(heading) else heading for heading in headings]
