"""Paths as plain text, which serves inside tarballs too, and is fast for a million files."""

import glob
import os
from collections.abc import Sequence

from sps.errors import InputError

_MOST_LISTED = 20  # a size: the names that one message gives


def last_part(path: str) -> str:
    """Return a file's name without its folder."""
    return path.rpartition("/")[2]


def folder_of(path: str) -> str:
    """Return a path without its last part."""
    return path.rpartition("/")[0]


def differences(folders: list[str]) -> list[str]:
    """Give each path without the start and the end that all share."""
    parts = [folder.split("/") for folder in folders]
    for end in (0, -1):
        while all(parts) and len({part[end] for part in parts}) == 1:
            for part in parts:
                part.pop(end)
    return ["/".join(part) for part in parts]


def shortest_differences(folders: list[str]) -> list[str]:
    """As `differences`, but keep only as many of their last parts as tell the folders apart."""
    parts = [difference.split("/") for difference in differences(folders)]
    n_kept = 1
    while len({tuple(part[-n_kept:]) for part in parts}) < len(parts) and n_kept < max(map(len, parts)):
        n_kept += 1
    return ["/".join(part[-n_kept:]) for part in parts]


def listing(names: Sequence[str]) -> str:
    """Join some names for a message, and count those that would make it too long."""
    listed = ", ".join(names[:_MOST_LISTED])
    n_more = len(names) - _MOST_LISTED
    return f"{listed} and {n_more:,} more" if n_more > 0 else listed


def qualified(label: str, name: str) -> str:
    """Put a label before a name that others share, unless the label already ends in that name."""
    if not label:
        return name
    return label if last_part(label) == name else f"{label}/{name}"


def expanded(given: str) -> list[tuple[str, bool]]:
    """List the paths that match, each with whether it was named outright. A name that exists is never a glob."""
    if os.path.lexists(given):
        return [(given, True)]
    pattern = os.path.expanduser(given)  # noqa: PTH111
    matches = sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207 (pathlib takes no absolute pattern)
    if not matches:
        raise InputError(given, "no file matches" if set("*?[") & set(given) else "no such file or folder")
    return [(match, match == pattern) for match in matches]
