"""What file names tell, on disk and in tarballs alike: which files make one beam, and which `.inf` describes it."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from os.path import dirname
from typing import NamedTuple

from sps.base import lotaas
from sps.io.events.format import DM_ROUNDING, Format
from sps.io.events.formats import FORMATS
from sps.io.files.paths import differences, folder_of, last_part, qualified

_PACKED = r"(?:\.(?:gz|bz2|xz))*$"
_TARBALL = re.compile(r"\.(?:tar|tgz|tbz2?|txz)" + _PACKED, re.IGNORECASE)
_INF = re.compile(r"\.inf" + _PACKED, re.IGNORECASE)
_OTHER = re.compile(
    r"\.(?:fft|fil|fits|sf|ar|pfd|bestprof|mask|stats|rfi|bytemask|ps|eps|pdf|png|jpe?g|svg|html|json|toml|md"
    r"|py|sh|npy|npz|spd|arff|part)" + _PACKED,
    re.IGNORECASE,
)
# PRESTO's periodicity search also writes .cand files.
_PERIODICITY = re.compile(r"_(?:ACCEL|JERK)_\d+")
_COMMON_SUFFIXES = "log|inf|csv|tsv|txt|hdf5|h5|tar|tgz|tbz2?|txz|gz|bz2|xz"
_DM = re.compile(
    r"(?:^|[_.\- ]|(?=(?-i:DM)\d+\.\d))DMs?_?(-?\d+(?:\.\d+)?)(?:-(\d+(?:\.\d+)?))?(?![a-z\d])", re.IGNORECASE
)
_NUMBER = re.compile(r"[0-9]{1,9}(?:\.[0-9]{1,9})?")
# Tuned: the fewest files that are joined because a number in their names counts up with their DM. Fewer may be
# different sources, each searched at one DM, that happen to be in order.
_FEWEST_COUNTED = 6


class FileName(NamedTuple):
    """A path, taken apart."""

    folder: str
    base: str  # without DM and suffixes
    dms: tuple[float, float] | None  # the lowest and highest trial


class FileGroup(NamedTuple):
    """The files of one beam, or of one table or tarball of beams."""

    name: str
    paths: list[str]
    repeated: bool = False  # it is a LOTAAS beam that is in several folders

    @property
    def namesake(self) -> str:
        """The path that a file named just as the beam would have."""
        return f"{split_name(self.paths[0]).folder}/{last_part(self.name)}"


_Numbered = tuple[str, FileGroup]  # the number in a file's path that sets it apart, and the file


def is_tarball(path: str) -> bool:
    """Tell whether a file has a tarball's suffix."""
    return bool(_TARBALL.search(path))


def is_inf(path: str) -> bool:
    """Tell whether a file has the suffix `.inf`."""
    return bool(_INF.search(path))


def is_other(path: str) -> bool:
    """Tell whether a file is named as raw data, a plot or the like, and so is not worth reading as text."""
    is_time_series = path.endswith(".dat") and split_name(path).dms is not None  # Any other .dat may be a table.
    return is_time_series or bool(_OTHER.search(path) or _PERIODICITY.search(last_part(path)))


def format_by_suffix(path: str) -> Format | None:
    """Find the format whose suffix a file has."""
    match = re.search(rf"(?ai)\.({_event_suffixes()})(?:\.log)?{_PACKED}", path)
    if not match or _PERIODICITY.search(last_part(path)):
        return None
    return next(file_format for file_format in FORMATS if match[1].lower() in file_format.suffixes)


@lru_cache(maxsize=2**15)
def split_name(path: str) -> FileName:
    """Take a path apart. A file with no name but its DM and suffixes is named for its folder."""
    folder, _, name = path.rpartition("/")
    base = _without_suffixes(name)
    dms = None
    if matches := list(_DM.finditer(base)):
        last = matches[-1]  # an earlier one belongs to the source's name
        base = base[: last.start()] + base[last.end() :]
        dms = (float(last[1]), float(last[2] or last[1]))
    return FileName(folder, base or _without_suffixes(last_part(folder)) or "beam", dms)


def _event_suffixes() -> str:
    return "|".join([suffix for file_format in FORMATS for suffix in file_format.suffixes])


def _without_suffixes(name: str) -> str:
    suffix = rf"_{lotaas.TARBALL_WORD}|_rfifind(?=\.inf)|\.(?:{_event_suffixes()}|{_COMMON_SUFFIXES})"
    return re.sub(rf"(?i)(?:{suffix})+$", "", name)


def natural_key(text: str) -> list[tuple[int, str]]:
    """Make a key that sorts BEAM2 before BEAM10."""
    parts = re.split(r"([0-9]+)", text)
    return [(len(part.lstrip("0")), part.lstrip("0")) if index % 2 else (0, part) for index, part in enumerate(parts)]


def group_files(paths: Iterable[str]) -> list[FileGroup]:
    """Sort files into beams by base name, and across folders only if their ranges of DM are separate."""
    by_base: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(paths):
        folder, base, _ = split_name(path)
        by_base[lotaas.unpadded(base)][folder].append(path)
    groups = []
    for base, folders in by_base.items():
        is_one_search = len(folders) == 1 or _ranges_are_apart(folders.values())
        if is_one_search or lotaas.parse_name(base):  # A LOTAAS name is never given to two beams.
            files = [path for in_folder in folders.values() for path in in_folder]
            groups.append(FileGroup(base, files, repeated=not is_one_search))
        else:
            for label, files in zip(differences(list(folders)), folders.values(), strict=True):
                groups.append(FileGroup(qualified(label, base), files))
    return sorted(groups, key=lambda group: (natural_key(group.name), group.name))


def _ranges_are_apart(folders: Iterable[list[str]]) -> bool:
    """Tell whether the names of each folder's files give it a range of DM that no other folder overlaps."""
    ranges = []
    for paths in folders:
        dms = [dm for path in paths for dm in split_name(path).dms or _folder_dms(path)]
        if len(dms) < 2 * len(paths):  # some file's DM is unknown
            return False
        ranges.append((min(dms), max(dms)))
    # Consecutive calls of the dedisperser often share one trial.
    return all(low[1] <= high[0] and low != high for low, high in pairwise(sorted(ranges)))


def _folder_dms(path: str) -> tuple[float, ...]:
    """Read the DM range of a file's folder, if that is named for its trials and for nothing else."""
    match = _DM.fullmatch(last_part(split_name(path).folder))
    return (float(match[1]), float(match[2] or match[1])) if match else ()


def join_trials(groups: list[FileGroup], dms_in: Callable[[str], Collection[float] | None]) -> list[FileGroup]:
    """Join lone files whose paths differ in one number, if their rows show that it is their DM, or counts the trials.

    `dms_in` gives the distinct DMs in a file, or None if it cannot be a trial.
    """
    families: dict[tuple[str, str], list[_Numbered]] = defaultdict(list)  # by what precedes and follows the number
    for group in groups:
        path = group.paths[0]
        if len(group.paths) == 1 and not is_tarball(path) and not split_name(path).dms:
            folder_start = folder_of(path).rfind("/") + 1  # The number may be in the name of the file's folder.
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


def _are_trials(family: list[_Numbered], dms_in: Callable[[str], Collection[float] | None]) -> bool:
    """Tell whether each file holds one DM, which rises with the number in its path."""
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
            named_by_dm &= abs(dm - float(number)) <= last_digit / 2 + DM_ROUNDING
    return len(seen) >= (1 if named_by_dm else _FEWEST_COUNTED)


def _without_number(number: str, group: FileGroup) -> str:
    """Name a beam for one of its trials' files, less the number."""
    before, _, after = group.name.rpartition(number)
    return (before.rstrip("_-. ") + after).replace("//", "/").strip("_-. /") or "beam"


class InfFinder:
    """Remembers, of the `.inf` files that it is shown, the best for each beam."""

    def __init__(self) -> None:
        self._best: dict[str, dict[str, str]] = defaultdict(dict)  # by folder and base name

    def offer(self, path: str) -> bool:
        """Consider an `.inf`, and say whether it is its beam's best so far."""
        folder, base, _ = split_name(path)
        base = lotaas.unpadded(base)
        best = self._best[folder]
        best[base] = min(path, best.get(base, path), key=_inf_rank)
        return best[base] == path

    def find(self, paths: Sequence[str], alone: bool) -> str | None:
        """Find the `.inf` of the same name, beside the files or a folder up. For a beam `alone`, any name will do."""
        base = lotaas.unpadded(split_name(paths[0]).base)
        folders = {split_name(path).folder for path in paths}
        for places in (folders, set(map(dirname, folders))):
            if namesakes := [self._best[folder][base] for folder in places if base in self._best[folder]]:
                return min(namesakes, key=_inf_rank)
        others = [path for folder in folders for path in self._best[folder].values()]
        return others[0] if alone and len(others) == 1 else None


def _inf_rank(path: str) -> tuple[bool, float, str]:
    """Prefer the `.inf` of the lowest DM, which is least padded. That of rfifind says nothing of the time series."""
    dms = split_name(path).dms
    return "_rfifind." in last_part(path), dms[0] if dms else float("inf"), path
