"""From the heading that somebody gave a column to the name that we know it by."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

Aliases = Mapping[str, Collection[str]]  # a column's name, and what else people call it, as `normal_name` gives them


@lru_cache(maxsize=1024)  # a file is tried with many lines as its header, and each with all our columns
def normal_name(heading: str) -> str:
    """A heading in lower case, without its unit, spaces or punctuation: "S/N" gives "sn", "Time (s)" "time"."""
    text = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", heading.lower())
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", text)


def column_names(headings: Sequence[str], columns: Aliases) -> list[str]:
    """Name the column that each heading stands for. Of two that could be one column, the first is."""
    known = {alias: name for name, aliases in columns.items() for alias in (normal_name(name), *aliases)}
    names: list[str] = []
    for heading in map(normal_name, headings):
        name = known.get(heading, heading)
        names.append(f"{name} {len(names)}" if name in names else name)
    return names
