"""What file names tell: which files make one beam, and which `.inf` describes it. On disk and in tarballs alike."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from os.path import dirname
from typing import NamedTuple

from sps.base import lotaas

_PACKED = r"(?:\.(?:gz|bz2|xz))*$"
_TARBALL = re.compile(r"\.(?:tar|tgz|tbz2?|txz)" + _PACKED, re.IGNORECASE)
_SEARCHERS = {
    "singlepulse": "PRESTO",
    "cand": "Heimdall",
    "spccl": "MeerTRAP",
    "cands": "TransientX",
    "trigger": "AMBER",
}
_EVENTS = re.compile(rf"\.({'|'.join(_SEARCHERS)})(?:\.log)?" + _PACKED, re.IGNORECASE | re.ASCII)
_UNSUPPORTED_ARCHIVE = re.compile(rf"[._](?:{'|'.join(_SEARCHERS)})\b[^/]*\.(?:zip|zst|lz4|7z|rar|z)$", re.IGNORECASE)
_INF = re.compile(r"\.inf" + _PACKED, re.IGNORECASE)
_OTHER = re.compile(
    r"\.(?:dat|fft|fil|fits|sf|ar|pfd|bestprof|mask|stats|rfi|bytemask|ps|eps|pdf|png|jpe?g|svg|html|json|toml|md"
    r"|py|sh|npy|npz|spd|arff|part)" + _PACKED,
    re.IGNORECASE,
)
# PRESTO's periodicity search also writes .cand files.
_PERIODICITY = re.compile(r"_(?:ACCEL|JERK)_\d+")
_SUFFIXES = re.compile(
    r"(?:[._]singlepulse|_rfifind(?=\.inf)|\.(?:cands?|spccl|log|trigger|inf|csv|tsv|txt|hdf5|h5|tar|tgz|tbz2?|txz"
    r"|gz|bz2|xz))+$",
    re.IGNORECASE,
)
_DM = re.compile(
    r"(?:^|[_.\- ]|(?=(?-i:DM)\d+\.\d))DMs?_?(-?\d+(?:\.\d+)?)(?:-(\d+(?:\.\d+)?))?(?![a-z\d])", re.IGNORECASE
)


class FileName(NamedTuple):
    folder: str
    base: str  # without DM and suffixes
    dms: tuple[float, float] | None  # the lowest and highest trial


class Group(NamedTuple):
    """The files of one beam, or of one table or tarball of beams."""

    name: str
    paths: list[str]
    repeated: bool = False  # a LOTAAS beam that is in several folders


def is_tarball(path: str) -> bool:
    return bool(_TARBALL.search(path))


def is_unsupported_archive(path: str) -> bool:
    """Events, by their name, but packed in a way that we cannot open."""
    return bool(_UNSUPPORTED_ARCHIVE.search(path))


def is_inf(path: str) -> bool:
    return bool(_INF.search(path))


def is_other(path: str) -> bool:
    """Raw data, plots and the like, which are not worth opening."""
    return bool(_OTHER.search(path) or _PERIODICITY.search(last_part(path)))


def last_part(path: str) -> str:
    return path.rpartition("/")[2]


def searcher_of(path: str) -> str | None:
    """The program whose suffix a file has."""
    match = _EVENTS.search(path)
    return _SEARCHERS[match[1].lower()] if match and not _PERIODICITY.search(last_part(path)) else None


@lru_cache(maxsize=2**15)
def split_name(path: str) -> FileName:
    folder, _, name = path.rpartition("/")
    base, dms = _SUFFIXES.sub("", name), None
    if matches := list(_DM.finditer(base)):
        last = matches[-1]  # an earlier one belongs to the source's name
        base, dms = base[: last.start()] + base[last.end() :], (float(last[1]), float(last[2] or last[1]))
    return FileName(folder, base or _SUFFIXES.sub("", last_part(folder)) or "beam", dms)


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sorts BEAM2 before BEAM10."""
    parts = re.split(r"([0-9]+)", text)
    return [(len(part.lstrip("0")), part.lstrip("0")) if index % 2 else (0, part) for index, part in enumerate(parts)]


def group_files(paths: Iterable[str]) -> list[Group]:
    """Files of one base name are one beam, across folders only if each folder has its own range of DM."""
    by_base: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(paths):
        folder, base, _ = split_name(path)
        by_base[_unpadded(base)][folder].append(path)
    groups = []
    for base, folders in by_base.items():
        in_parts = len(folders) == 1 or _ranges_are_apart(folders.values())
        if in_parts or lotaas.parse_name(base):
            groups.append(Group(base, [path for paths in folders.values() for path in paths], not in_parts))
        else:
            for label, files in zip(differences(list(folders)), folders.values(), strict=True):
                groups.append(Group(qualified(label, base), files))
    return sorted(groups, key=lambda group: (natural_key(group.name), group.name))


class InfFinder:
    """Remembers, of the `.inf` files that it is shown, the best for each beam."""

    def __init__(self) -> None:
        self._best: dict[str, dict[str, str]] = defaultdict(dict)  # by folder and base name

    def offer(self, path: str) -> bool:
        """Whether this is the best so far."""
        folder, base, _ = split_name(path)
        rival = self._best[folder].setdefault(_unpadded(base), path)
        best = self._best[folder][_unpadded(base)] = min(path, rival, key=_inf_rank)
        return best == path

    def find(self, paths: Sequence[str], alone: bool) -> str | None:
        """One of the same name, beside the files or a folder up. For a beam `alone` there, any name will do."""
        base = _unpadded(split_name(paths[0]).base)
        folders = {split_name(path).folder for path in paths}
        for places in (folders, set(map(dirname, folders))):
            if found := [self._best[folder][base] for folder in places if base in self._best[folder]]:
                return min(found, key=_inf_rank)
        others = [path for folder in folders for path in self._best[folder].values()]
        return others[0] if alone and len(others) == 1 else None


def _inf_rank(path: str) -> tuple[bool, float, str]:
    """rfifind's file says nothing of how the time series were made. The lowest DM has the least padding."""
    dms = split_name(path).dms
    return "_rfifind." in last_part(path), dms[0] if dms else float("inf"), path


@lru_cache(maxsize=2**10)
def _unpadded(base: str) -> str:
    """One spelling of a LOTAAS beam's name."""
    return str(lotaas.parse_name(base)) if re.fullmatch(r"(?i)L\d{5,7}_SAP\d{1,3}_B(EAM)?\d{1,3}", base) else base


def _ranges_are_apart(folders: Iterable[list[str]]) -> bool:
    ranges = []
    for paths in folders:
        dms = [dm for path in paths for dm in split_name(path).dms or _folder_dms(path)]
        if len(dms) < 2 * len(paths):
            return False
        ranges.append((min(dms), max(dms)))
    # Consecutive calls of the dedisperser often share one trial.
    return all(low[1] <= high[0] and low != high for low, high in pairwise(sorted(ranges)))


def _folder_dms(path: str) -> tuple[float, ...]:
    """Of a folder that is named for its trials and for nothing else."""
    match = _DM.fullmatch(last_part(split_name(path).folder))
    return (float(match[1]), float(match[2] or match[1])) if match else ()


def differences(folders: list[str]) -> list[str]:
    """Each path without the start and the end that all share."""
    parts = [folder.split("/") for folder in folders]
    for end in (0, -1):
        while all(parts) and len({part[end] for part in parts}) == 1:
            for part in parts:
                part.pop(end)
    return ["/".join(part) for part in parts]


def qualified(label: str, name: str) -> str:
    """A name that others share, behind what tells it from them."""
    return f"{label}/{name}" if label and last_part(label) != name else label or name
