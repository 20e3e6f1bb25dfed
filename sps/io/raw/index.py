"""The raw files in some folders, listed once however many pointings ask for them."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from sps.base import lotaas
from sps.base.sky import Position, separation
from sps.base.tables import Rows
from sps.errors import InputError
from sps.io.raw.recognise import is_exported_piece, is_raw_file, is_raw_name, open_file, stems_of
from sps.notices import collecting
from sps.physics import SECONDS_PER_DAY, Band

# Testing a tree for changes takes longer as it grows. So after testing one of over _SMALL_TREE files and folders, its
# listing is trusted for _TRUST_FACTOR times as long as the test took.
_SMALL_TREE, _TRUST_FACTOR = 200, 20
_CLOCK_TICK = 20_000_000  # nanoseconds; a file system may give two changes within this time the same stamp
# Files are told by their content, but a survey has millions with these names, and none of them is raw data.
_NEVER_RAW = re.compile(
    r"(^\..*|\.(singlepulse|inf|cands?|trigger|log|csv|txt|json|html|png|pdf|ps|fft|pfd|tim)(\.gz)?)$"
)
Stamp: TypeAlias = tuple[int, int] | None  # a file's size and time of change, if it exists


class _Extent(NamedTuple):
    """When, in which band and toward where a file was recorded."""

    start: float  # MJD; NaN if unknown
    end: float
    band: Band | None
    position: Position | None


class Listing:
    """The raw files at some paths at one moment. Headers are read only when they are asked about."""

    def __init__(self, paths: tuple[Path, ...], deep: bool, earlier: "Listing | None" = None) -> None:
        self.named: set[Path] = set()  # the files that were given one by one
        self.troubles: list[str] = []  # what is wrong with the paths that were given
        self._stamps: dict[str, Stamp] = {}
        self._made = time.time_ns()
        files = []
        for path in paths:
            if os.path.isdir(path) or not deep:  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
                inside = self._walk(str(path), deep)
                files += inside
                if not inside:
                    self.troubles.append(f"{path}: holds no filterbank, PSRFITS or other raw data")
            else:
                self.named.add(path)
                self._stamps[str(path)] = _stamp(str(path))
                try:
                    with collecting():
                        open_file(path)
                    files.append(path)
                except InputError as error:
                    self.troubles.append(f"{error}; going on without it")
        self.files = sorted(set(files))
        # Files may arrive all through a run, and the headers of the others must not be read again each time.
        self._known = earlier._unchanged_in(self._stamps) if earlier else {}

    @property
    def size(self) -> int:
        """The number of files and folders that are tested for changes."""
        return len(self._stamps)

    def is_current(self) -> bool:
        """Tell if no file or folder has changed since it was listed."""
        if any(stamp and self._is_too_recent(stamp) for stamp in self._stamps.values()):
            return False
        return all(_stamp(path) == stamp for path, stamp in self._stamps.items())

    def with_stems(self, stems: Iterable[str]) -> list[Path]:
        """List the files that bear any of these names, apart from a part number or a depth."""
        return sorted({path for stem in stems for path in self._by_stem.get(stem, [])})

    def first_with_stems(self, stems: Iterable[str], most: int) -> list[Path]:
        """Do as `with_stems` does, but list only the first `most` files of each name."""
        return sorted({path for stem in stems for path in self._by_stem.get(stem, [])[:most]})

    def count_with_stems(self, stems: Iterable[str]) -> int:
        """Count the files that bear the commonest of these names. Every night of a survey may have a `beam01.fil`."""
        return max((len(self._by_stem.get(stem, [])) for stem in stems), default=0)

    def of_lotaas_beam(self, name: lotaas.Name | None) -> list[Path]:
        """List the files that are named for a LOTAAS beam. For None, list those that are named for no such beam."""
        return self._by_lotaas_name.get(name, [])

    def during(self, first: float, last: float) -> list[Path]:
        """List the files that were being recorded between two MJDs, and those that do not say when they were."""
        return [self.files[row] for row in self._times.meeting(first, last)]

    def near(self, position: Position, radius: float) -> list[Path]:
        """List the files that point within some degrees of a position, and those that do not say where they point."""
        ra, dec = position
        rows = self._declinations.meeting(dec - radius, dec + radius)
        paths = []
        for row in rows.tolist():
            pointed = self._extents[row].position
            if pointed is None or separation(pointed.ra, pointed.dec, ra, dec) <= radius:
                paths.append(self.files[row])
        return paths

    @cached_property
    def band(self) -> Band | None:
        """The band of all the files that can be read, if they have one."""
        bands = {extent.band for extent in self._extents if extent.band}
        if len(bands) != 1:
            return None
        (band,) = bands
        return band if band.low < band.high else None

    def _walk(self, root: str, deep: bool) -> list[Path]:
        files = []
        folders = [root]
        while folders:
            folder = folders.pop()
            self._stamps[folder] = _stamp(folder)
            with suppress(OSError, ValueError), os.scandir(folder) as entries:
                for entry in entries:
                    if deep and entry.is_dir(follow_symlinks=False):
                        folders.append(entry.path)
                    elif is_exported_piece(entry.path):
                        continue
                    elif is_raw_name(entry.name) or (not _NEVER_RAW.search(entry.name) and is_raw_file(entry.path)):
                        self._stamps[entry.path] = _stamp(entry.path)
                        files.append(Path(entry.path))
        return files

    @cached_property
    def _by_stem(self) -> dict[str, list[Path]]:
        paths = defaultdict(list)
        for path in self.files:
            for stem in stems_of(path):
                paths[stem].append(path)
        return paths

    @cached_property
    def _by_lotaas_name(self) -> dict[lotaas.Name | None, list[Path]]:
        paths = defaultdict(list)
        for path in self.files:
            paths[lotaas.parse_name(path.name)].append(path)
        return paths

    @cached_property
    def _extents(self) -> list[_Extent]:
        self._known = {path: self._known.get(path) or _extent_of(path) for path in self.files}
        return list(self._known.values())

    @cached_property
    def _times(self) -> "_Spans":
        return _Spans([extent[:2] for extent in self._extents])

    @cached_property
    def _declinations(self) -> "_Spans":
        declinations = [extent.position.dec if extent.position else np.nan for extent in self._extents]
        return _Spans([(dec, dec) for dec in declinations])

    def _unchanged_in(self, stamps: Mapping[str, Stamp]) -> dict[Path, _Extent]:
        """Return what has been read from the headers of those files whose stamps are still the same."""
        known = {}
        for path, extent in self._known.items():
            stamp = self._stamps.get(str(path))
            if stamp and stamp == stamps.get(str(path)) and not self._is_too_recent(stamp):
                known[path] = extent
        return known

    def _is_too_recent(self, stamp: tuple[int, int]) -> bool:
        """Tell if a file changed so near the time of listing that a further change could have left the same stamp."""
        return abs(stamp[1] - self._made) < _CLOCK_TICK


class _Spans:
    """Ranges of numbers, sorted so that those in a window are found without a look at the rest."""

    def __init__(self, spans: Sequence[tuple[float, ...]]) -> None:
        starts, ends = np.array(spans, float).reshape(-1, 2).T
        self._unknown = np.flatnonzero(np.isnan(starts))
        self._order = np.argsort(starts)[: len(starts) - len(self._unknown)]
        self._starts, self._ends = starts[self._order], ends[self._order]
        self._reached = np.maximum.accumulate(self._ends)  # the furthest end of any range so far

    def meeting(self, low: float, high: float) -> Rows:
        """Return the indices of the ranges that overlap a window or are NaN, in rising order."""
        near = slice(self._reached.searchsorted(low), self._starts.searchsorted(high, "right"))
        return np.sort(np.concatenate([self._order[near][self._ends[near] >= low], self._unknown]))


class _Watched:
    """A listing that is made again when its files have changed."""

    def __init__(self, paths: tuple[Path, ...], deep: bool) -> None:
        self._paths, self._deep = paths, deep
        self._listing: Listing | None = None
        self._trusted_until = 0.0

    def listing(self) -> Listing:
        if self._listing is None:
            self._listing = Listing(self._paths, self._deep)
        elif time.monotonic() >= self._trusted_until:
            began = time.monotonic()
            if not self._listing.is_current():
                self._listing = Listing(self._paths, self._deep, self._listing)
            if self._listing.size > _SMALL_TREE:
                self._trusted_until = time.monotonic() + _TRUST_FACTOR * (time.monotonic() - began)
        return self._listing


# In one cache, the many folders beside the events would push out the tree that was given. So there are two.
_watch_given = lru_cache(maxsize=2)(_Watched)
_watch_beside = lru_cache(maxsize=64)(_Watched)


def list_given(given: Iterable[str]) -> Listing:
    """List the raw files among some paths, and in the folders among them to any depth."""
    return _watch_given(tuple(Path(text).absolute() for text in given), True).listing()


def common_band(given: Iterable[str]) -> Band | None:
    """Return the band of all the given files, if they have one. It holds for every beam, so beams stay comparable."""
    return list_given(given).band


def list_folders(folders: Iterable[Path]) -> Listing:
    """List the raw files that lie directly in some folders, which need not exist."""
    # One folder may hold the events of a whole survey, and must not be listed again with each beam's own.
    holding = tuple(folder for folder in folders if os.path.isdir(folder) and _beside((folder,)).files)  # noqa: PTH112
    return _beside(holding)


def _beside(folders: tuple[Path, ...]) -> Listing:
    return _watch_beside(folders, False).listing()


def _stamp(path: str) -> Stamp:
    try:
        status = os.stat(path)  # noqa: PTH116 (a survey has a million files)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_ctime_ns


def _extent_of(path: Path) -> _Extent:
    try:
        with collecting():  # the check of the candidates tells of any trouble
            header = open_file(path).header
    except InputError:
        return _Extent(np.nan, np.nan, None, None)
    start = header.start or np.nan
    return _Extent(start, start + header.duration / SECONDS_PER_DAY, header.band, header.position)
