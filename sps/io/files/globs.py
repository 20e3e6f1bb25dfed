"""What a path that the user gave stands for."""

import glob
import os

from sps.errors import InputError


def expanded(given: str) -> list[tuple[str, bool]]:
    """The paths that match, each with whether it was named outright. A name that exists is never taken for a glob."""
    if os.path.lexists(given):
        return [(given, True)]
    pattern = os.path.expanduser(given)  # noqa: PTH111
    matches = sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207 (pathlib takes no absolute pattern)
    if not matches:
        raise InputError(given, "no file matches" if set("*?[") & set(given) else "no such file or folder")
    return [(match, match == pattern) for match in matches]
