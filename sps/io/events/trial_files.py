"""Find the files of one beam's DM trials where their names have a bare number, and no `DM` before it."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection

from sps.io.events import file_names as names
from sps.io.events.file_names import FileGroup

_NUMBER = re.compile(r"[0-9]{1,9}(?:\.[0-9]{1,9})?")
_ROUNDING = 0.00501  # PRESTO prints two decimals
_FEWEST_COUNTED = 6  # files: fewer may be sources, each searched at its own DM, that happen to be in order

_Member = tuple[str, FileGroup]  # a file, and the number in its path that sets it apart


def join_trials(groups: list[FileGroup], dms_in: Callable[[str], Collection[float] | None]) -> list[FileGroup]:
    """Join lone files whose paths differ in one number, if their rows show that it is their DM, or counts the trials.

    `dms_in` gives the distinct DMs in a file, or None if it cannot be a trial.
    """
    families: dict[tuple[str, str], list[_Member]] = defaultdict(list)
    for group in groups:
        path = group.paths[0]
        if len(group.paths) == 1 and not names.is_tarball(path) and not names.split_name(path).dms:
            folder_start = path.rfind("/", 0, max(path.rfind("/"), 0)) + 1
            for match in _NUMBER.finditer(path, folder_start):
                families[path[: match.start()], path[match.end() :]].append((match[0], group))
    joined = []
    taken: set[str] = set()
    for family in families.values():
        family.sort(key=lambda member: float(member[0]))
        paths = [group.paths[0] for _, group in family]
        if len(paths) > 1 and taken.isdisjoint(paths) and _are_trials(family, dms_in):
            taken.update(paths)
            joined.append(FileGroup(_without_number(*family[0]), paths))
    return [group for group in groups if group.paths[0] not in taken] + joined


def _are_trials(family: list[_Member], dms_in: Callable[[str], Collection[float] | None]) -> bool:
    seen: list[float] = []
    named_by_dm = True
    for number, group in family:
        dms = dms_in(group.paths[0])
        if dms is None or len(dms) > 1:
            return False
        for dm in dms:
            if seen and dm <= seen[-1]:
                return False
            seen.append(dm)
            last_digit = 10.0 ** -len(number.partition(".")[2])
            named_by_dm &= abs(dm - float(number)) <= last_digit / 2 + _ROUNDING
    return len(seen) >= (1 if named_by_dm else _FEWEST_COUNTED)


def _without_number(number: str, group: FileGroup) -> str:
    before, _, after = group.name.rpartition(number)
    return (before.rstrip("_-. ") + after).replace("//", "/").strip("_-. /") or "beam"
