"""Find the files of events among the user's paths, opening as few as can be."""

import glob
import os
from pathlib import Path

from sps.base.output_names import STORE_NAME
from sps.errors import InputError, cause_of
from sps.io.events import file_names as names
from sps.io.events.reader import is_passed_over
from sps.io.events.recognise import DATABASE, UNPACK, recognise
from sps.io.files import tar
from sps.io.files.stream import open_stream
from sps.notices import warn

_TARBALL = "tarball"


class Discovery:
    def __init__(self) -> None:
        self.files: dict[str, str] = {}  # absolute paths, and what wrote each, as far as is known
        self.optional: set[str] = set()
        self._finder = names.InfFinder()
        self._bases: dict[str, tuple[str, ...]] = {}  # the beams that each listed folder seems to hold
        self._walked: set[str] = set()
        self.given_infs: set[str] = set()
        self._reals: dict[str, str] = {}
        self._homes: dict[str, str] = {}  # links can lead to one folder by many paths
        self._saw_results = False

    def add(self, given: str) -> None:
        """A name that exists is never taken for a glob."""
        if os.path.lexists(given):
            self._add(given, named=True)
            return
        pattern = os.path.expanduser(given)  # noqa: PTH111
        matches = sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207 (pathlib takes no absolute pattern)
        if not matches:
            raise InputError(given, "no file matches" if set("*?[") & set(given) else "no such file or folder")
        for match in matches:
            self._add(match, named=match == pattern)

    def inf_of(self, paths: list[str]) -> str | None:
        folders = {names.split_name(path).folder for path in paths}
        for folder in folders | {folder.rpartition("/")[0] or "/" for folder in folders}:
            if folder not in self._bases:
                self._list(folder, quietly=True)
        alone = len({base for folder in folders for base in self._bases[folder]} | {names.split_name(paths[0]).base})
        return self._finder.find(paths, alone == 1)

    def why_none(self) -> str:
        if self._saw_results:
            return "these are results of sps, which `sps plot` and `sps export` take"
        return "sps reads the lists of PRESTO, Heimdall, MeerTRAP, TransientX and AMBER, and tables with named columns"

    def _add(self, given: str, named: bool) -> None:
        path = os.path.abspath(given)  # noqa: PTH100 (a link keeps its own name, which may tell the DM)
        if Path(path).is_dir():
            self._walk(path)
        elif names.is_inf(path):
            self.given_infs |= {path} if named else set()
        elif names.last_part(path) == STORE_NAME and not named:
            self._saw_results = True
        elif not named:
            self._consider(path)
        elif (searcher := _searcher(path)) or not names.is_other(path):
            self.files[path] = searcher or ""
            self.optional.discard(path)
        else:
            warn(f"{given}: passed over, since it holds no events")

    def _walk(self, top: str) -> None:
        pending = [top]
        while pending:
            folder = pending.pop()
            if (real := self._real(folder)) in self._walked:
                continue
            self._walked.add(real)
            entries = self._list(folder)
            self._saw_results |= any(entry.name == STORE_NAME for entry in entries)
            pending += sorted((entry.path for entry in entries if _is_folder(entry)), reverse=True)
            kept = [entry.path for entry in entries if not _is_folder(entry) and self._consider(entry.path)]
            # The database of SpS 1.0 repeats the events beside it.
            if any(self.files[path] == "PRESTO" for path in kept):
                for path in kept:
                    if self.files[path] == DATABASE:
                        del self.files[path]

    def _real(self, folder: str) -> str:
        """As `os.path.realpath`, which would look again at every folder above."""
        if folder not in self._reals:
            above = folder.rpartition("/")[0]
            plain = self._reals.get(above) == above and not os.path.islink(folder)  # noqa: PTH114
            self._reals[folder] = folder if plain else os.path.realpath(folder)
        return self._reals[folder]

    def _consider(self, path: str) -> bool:
        """Take a file that the user did not name, if it is events."""
        folder = path.rpartition("/")[0]
        if path in self.files or names.is_inf(path) or self._homes.setdefault(self._real(folder), folder) != folder:
            return False
        if not names.searcher_of(path) and (names.is_other(path) or is_passed_over(path)):
            return False
        if searcher := _searcher(path):
            self.files[path] = searcher
            if searcher == _TARBALL and "singlepulse" not in names.last_part(path).lower():
                self.optional.add(path)
        elif names.is_unsupported_archive(path):
            warn(f"{path}: passed over: {UNPACK}")
        return searcher is not None

    def _list(self, folder: str, quietly: bool = False) -> list[os.DirEntry[str]]:
        try:
            with os.scandir(folder or "/") as listing:
                entries = [entry for entry in listing if not entry.name.startswith(".")]
        except OSError as error:
            entries = []
            if not quietly:
                warn(f"{folder}: passed over: {cause_of(error)}")
        bases = set()
        for entry in entries:
            if names.is_inf(entry.name):
                self._finder.offer(entry.path)
            elif names.searcher_of(entry.name) or names.is_tarball(entry.name):
                bases.add(names.split_name(entry.path).base)
        self._bases[folder] = tuple(bases)  # a tenth of a set's memory, for each of a survey's million folders
        return entries


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _searcher(path: str) -> str | None:
    """By name where that tells, else by content. Whoever reads the file goes by its content alone."""
    if known := _TARBALL if names.is_tarball(path) else names.searcher_of(path):
        return known
    try:
        with open_stream(path) as stream:
            if tar.is_tar(stream.peek(tar.BLOCK)):
                return _TARBALL
            found, _ = recognise(stream, expected=False)
    except InputError:
        return None
    return found.searcher if found else None
