"""Find the files of events among the user's paths, opening as few as can be."""

import os
from pathlib import Path

from sps.base import lotaas
from sps.base.output_names import RESULT_FILES, STORE_NAME
from sps.errors import InputError, cause_of
from sps.io.events import file_names as names
from sps.io.events.format import Format, Head
from sps.io.events.formats import FORMATS, presto
from sps.io.events.reader import is_passed_over
from sps.io.events.recognise import UNPACK, recognise
from sps.io.files import tar
from sps.io.files.globs import expanded
from sps.io.files.manifest import is_kept
from sps.io.files.paths import folder_of, last_part
from sps.io.files.sniff import cells_of
from sps.io.files.stream import open_stream
from sps.io.raw.recognise import is_raw_file
from sps.notices import warn

_TARBALL = Format("tarball", lambda head: False, lambda head: [])  # stands for whatever its members are


class Discovery:
    """Collects the files of events, and the `.inf` files beside them, path by path."""

    def __init__(self) -> None:
        self.files: dict[str, Format | None] = {}  # by absolute path; None for a named file of no known format
        self.optional: set[str] = set()
        self._finder = names.InfFinder()
        self._bases: dict[str, tuple[str, ...]] = {}  # the beams that each listed folder seems to hold
        self._walked: set[str] = set()
        self.given_infs: set[str] = set()
        self._reals: dict[str, str] = {}
        self._homes: dict[str, str] = {}  # links can lead to one folder by many paths
        self._saw_results = False

    def add(self, given: str) -> None:
        """Take a file, a folder or a glob."""
        for path, named in expanded(given):
            self._add(path, named)

    def inf_of(self, paths: list[str]) -> str | None:
        """Find the `.inf` that describes one beam's files."""
        folders = {names.split_name(path).folder for path in paths}
        for folder in folders | {folder_of(folder) or "/" for folder in folders}:
            if folder not in self._bases:
                self._list(folder, quietly=True)
        bases = {base for folder in folders for base in self._bases[folder]}
        return self._finder.find(paths, alone=bases <= {names.split_name(paths[0]).base})

    def why_none(self) -> str:
        """Say why no events were met."""
        if self._saw_results:
            return "these are results of sps, which `sps plot` and `sps export` take"
        *others, last = (file_format.name for file_format in FORMATS if file_format.suffixes)
        lists = f"the lists of {', '.join(others)} and {last}, and tables with named columns"
        return f"sps reads {lists}; or it searches filterbank and PSRFITS files that are not compressed"

    def _add(self, given: str, named: bool) -> None:
        path = os.path.abspath(given)  # noqa: PTH100 (a link keeps its own name, which may tell the DM)
        if Path(path).is_dir():
            self._walk(path)
        elif names.is_inf(path):
            if named:
                self.given_infs.add(path)
        elif last_part(path) == STORE_NAME and not named:
            self._saw_results = True
        elif not named:
            self._consider(path)
        elif is_raw_file(path):
            warn(f"{given}: passed over, since it holds no events: give it after --raw, or search it with --search-raw")
        elif (file_format := _format_of(path)) or not names.is_other(path):
            self.files[path] = file_format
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
            kept = {}
            for entry in entries:
                if not _is_folder(entry) and (file_format := self._consider(entry.path)):
                    kept[entry.path] = file_format
            formats = set(kept.values())
            for path, file_format in kept.items():
                if file_format.repeats in formats:
                    del self.files[path]

    def _real(self, folder: str) -> str:
        """As `os.path.realpath`, which would look again at every folder above."""
        if folder not in self._reals:
            above = folder_of(folder)
            plain = self._reals.get(above) == above and not os.path.islink(folder)  # noqa: PTH114
            self._reals[folder] = folder if plain else os.path.realpath(folder)
        return self._reals[folder]

    def _consider(self, path: str) -> Format | None:
        """Take a file that the user did not name, if it is events."""
        folder = folder_of(path)
        if path in self.files or names.is_inf(path) or is_kept(last_part(path)):
            return None
        if self._homes.setdefault(self._real(folder), folder) != folder:  # met before, by another link
            return None
        if not names.format_by_suffix(path) and (names.is_other(path) or is_passed_over(path)):
            return None
        if last_part(path) in RESULT_FILES and Path(folder, STORE_NAME).exists():  # ours, however it was edited
            return None
        if file_format := _format_of(path):
            self.files[path] = file_format
            if file_format is _TARBALL and lotaas.TARBALL_WORD not in last_part(path).lower():
                self.optional.add(path)
        elif names.is_unsupported_archive(path):
            warn(f"{path}: passed over: {UNPACK}")
        return file_format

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
            if is_kept(entry.name):
                continue
            if names.is_inf(entry.name):
                self._finder.offer(entry.path)
            elif names.format_by_suffix(entry.name) or names.is_tarball(entry.name):
                bases.add(names.split_name(entry.path).base)
        self._bases[folder] = tuple(bases)  # a tenth of a set's memory, for each of a survey's million folders
        return entries


def first_dms(path: str) -> set[float] | None:
    """The DMs in the top lines of a file of PRESTO's, or None for any other file."""
    try:
        with open_stream(path) as stream:
            head = Head(stream, expected=True)
            if recognise(head) is not presto.FORMAT:
                return None
            return {float(cells_of(line)[0]) for line in head.data}
    except (InputError, ValueError):
        return set()  # it may be a trial all the same, and its reader will name the fault


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _format_of(path: str) -> Format | None:
    """Guess the format by name where that tells, else by content. Whoever reads the file goes by its content alone."""
    if names.is_tarball(path):
        return _TARBALL
    if by_suffix := names.format_by_suffix(path):
        return by_suffix
    try:
        with open_stream(path) as stream:
            return _TARBALL if tar.is_tar(stream.peek(tar.BLOCK)) else recognise(Head(stream, expected=False))
    except InputError:
        return None
