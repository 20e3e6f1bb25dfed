"""Paths as plain text, which serves inside tarballs too, and is fast for a million files."""

import glob
import os

from sps.errors import InputError


def last_part(path: str) -> str:
    """Return a file's name without its folder."""
    return path.rpartition("/")[2]


def folder_of(path: str) -> str:
    """Return a path without its last part."""
    return path.rpartition("/")[0]


def differences(folders: list[str]) -> list[str]:
    """Each path without the start and the end that all share."""
    parts = [folder.split("/") for folder in folders]
    for end in (0, -1):
        while all(parts) and len({part[end] for part in parts}) == 1:
            for part in parts:
                part.pop(end)
    return ["/".join(part) for part in parts]


def qualified(label: str, name: str) -> str:
    """Put a label before a name that others share, unless the label already ends in that name."""
    return f"{label}/{name}" if label and last_part(label) != name else label or name


def expanded(given: str) -> list[tuple[str, bool]]:
    """The paths that match, each with whether it was named outright. A name that exists is never taken for a glob."""
    if os.path.lexists(given):
        return [(given, True)]
    pattern = os.path.expanduser(given)  # noqa: PTH111
    matches = sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207 (pathlib takes no absolute pattern)
    if not matches:
        raise InputError(given, "no file matches" if set("*?[") & set(given) else "no such file or folder")
    return [(match, match == pattern) for match in matches]
