"""Look through the user's files, folders and globs, and sort what is there into events, raw data and the rest."""

import os
from contextlib import suppress
from pathlib import Path

from sps.base import lotaas
from sps.base.names import EXPORT_MARK, RESULT_FILES, STORE_NAME
from sps.errors import InputError, cause_of
from sps.io.events import file_names as names
from sps.io.events.format import Format, Head
from sps.io.events.formats import FORMATS
from sps.io.events.reader import is_passed_over, recognise, why_passed_over
from sps.io.files.atomic import is_kept, recorded
from sps.io.files.paths import expanded, folder_of, last_part
from sps.io.files.stream import TAR_BLOCK, is_tar, open_stream
from sps.io.identify import STORE, SURVEY_STORE, what_it_is
from sps.io.raw.recognise import is_exported_piece, is_raw_file, is_raw_name
from sps.notices import warn

_ARRAY_SUFFIXES = (".npy", ".npz")  # They are not opened as events, but may hold spectra.
_TARBALL = Format("tarball", lambda head: False, lambda head: [])  # It stands for whatever its members are.


class Discovery:
    """Sorts the files among the user's paths into events, their `.inf` files, raw data, and the rest."""

    def __init__(self) -> None:
        # What was met, by absolute path.
        self.files: dict[str, Format | None] = {}  # of events; None for a named file of no known format
        self.optional: set[str] = set()  # the tarballs among them that were met in folders, and so may hold anything
        self.given_infs: set[str] = set()  # the .inf files that the user named
        self.raw_files: list[str] = []
        self.exports: list[str] = []  # a file of each beam that sps exported, and that is passed over for that reason
        self.copies: list[str] = []  # files whose events the others in their folder hold too
        self.unknown: list[str] = []  # files that hold nothing that sps knows

        self._warned: list[str] = []  # a line on each file that was passed over with a warning
        self._finder = names.InfFinder()
        self._base_names: dict[str, tuple[str, ...]] = {}  # of the beams that each listed folder seems to hold
        # Links can lead to one folder by many paths, and it must count once.
        self._real_paths: dict[str, str] = {}
        self._first_paths: dict[str, str] = {}  # by a folder's real path, the one by which it was first reached
        self._walked: set[str] = set()  # real paths
        self._argument = ""  # the user's path or glob that is being looked through
        self._found_by: dict[str, str] = {}  # for each file that the user did not name, the argument that led to it
        self._with_results: set[str] = set()  # the arguments that led to a result of sps

    def add(self, given: str) -> None:
        """Take a file, a folder or a glob."""
        self._argument = given
        for path, named in expanded(given):
            self._add(path, named)

    def inf_of(self, paths: list[str]) -> str | None:
        """Find the `.inf` that describes one beam's files."""
        folders = {names.split_name(path).folder for path in paths}
        for folder in folders | {folder_of(folder) or "/" for folder in folders}:
            if folder not in self._base_names:
                self._list(folder, quietly=True)
        bases = {base for folder in folders for base in self._base_names[folder]}
        return self._finder.find(paths, alone=bases <= {names.split_name(paths[0]).base})

    def find_exports(self, infs: dict[str, str | None]) -> None:
        """Fill `exports`, given the first file of each beam and its `.inf`.

        An export is searched only if the user named it, or a folder that holds nothing else.
        """
        exported = {path for path, inf in infs.items() if path in self._found_by and inf and _is_signed(inf)}
        others = [*(infs.keys() - exported), *self.raw_files]
        with_more = self._with_results | {self._found_by[path] for path in others if path in self._found_by}
        self.exports = sorted(path for path in exported if self._found_by[path] in with_more)

    def why_none(self) -> str:
        """Say why no events were met."""
        if self._warned:
            return self._warned[0]
        if self._with_results:
            return "these are results of sps, which `sps plot` and `sps export` take"
        *others, last = (file_format.name for file_format in FORMATS if file_format.suffixes)
        lists = f"the lists of {', '.join(others)} and {last}, and tables with named columns"
        return f"sps reads {lists}; or it searches raw data, such as filterbank and PSRFITS files"

    def _add(self, given: str, named: bool) -> None:
        path = os.path.abspath(given)  # noqa: PTH100 (a link keeps its own name, which may tell the DM)
        if Path(path).is_dir():
            self._walk(path)
        elif names.is_inf(path):
            if named:
                self.given_infs.add(path)
        elif last_part(path) == STORE_NAME and not named:
            self._with_results.add(self._argument)
        elif not named:
            self._consider(path)
        elif is_raw_file(path):
            self.raw_files.append(path)
        elif pointings := _pointings_of_survey(path):
            self.files |= dict.fromkeys(pointings)
        elif (file_format := _format_of(path)) or not _is_by_product(path):
            self.files[path] = file_format
            self.optional.discard(path)
            self._found_by.pop(path, None)
        elif is_raw_name(last_part(path)):  # Its reader will say what is wrong with it.
            self.raw_files.append(path)
        else:
            self._warn(given, what_it_is(path) or "it holds no events")

    def _walk(self, start: str) -> None:
        """Sort the files in a folder, and in all the folders below it."""
        pending = [start]
        while pending:
            folder = pending.pop()
            if (real := self._real(folder)) in self._walked:
                continue
            self._walked.add(real)
            entries = self._list(folder)
            if any(entry.name == STORE_NAME for entry in entries):
                self._with_results.add(self._argument)
            pending += sorted((entry.path for entry in entries if _is_folder(entry)), reverse=True)
            found = {}
            for entry in entries:
                if not _is_folder(entry) and (file_format := self._consider(entry.path)):
                    found[entry.path] = file_format
            formats = set(found.values())
            for path, file_format in found.items():
                if file_format.repeats in formats:
                    del self.files[path]
                    self.copies.append(path)

    def _real(self, folder: str) -> str:
        """As `os.path.realpath`, but without looking again at every folder above."""
        if folder not in self._real_paths:
            above = folder_of(folder)
            has_no_links = self._real_paths.get(above) == above and not os.path.islink(folder)  # noqa: PTH114
            self._real_paths[folder] = folder if has_no_links else os.path.realpath(folder)
        return self._real_paths[folder]

    def _consider(self, path: str) -> Format | None:
        """Sort a file that the user did not name. Returns its format, if it holds events."""
        folder = folder_of(path)
        if path in self.files or names.is_inf(path) or is_kept(last_part(path)):
            return None
        if self._first_paths.setdefault(self._real(folder), folder) != folder:  # A link has led here before.
            return None
        is_named_as_events = bool(names.format_by_suffix(path)) or names.is_tarball(path)
        if is_exported_piece(path) and not self._leads_straight_to(folder):
            return None
        if not is_named_as_events and _is_raw(path):
            self.raw_files.append(path)
            self._found_by[path] = self._argument
            return None
        if not names.format_by_suffix(path) and is_passed_over(path):
            return None
        if not is_named_as_events and names.is_other(path):
            if path.endswith(_ARRAY_SUFFIXES) and not _is_our_table(path):
                self._pass_over(path)
            return None
        if not is_named_as_events and _is_our_table(path):
            return None
        if file_format := _format_of(path):
            self.files[path] = file_format
            self._found_by[path] = self._argument
            if file_format is _TARBALL and lotaas.TARBALL_WORD not in last_part(path).lower():
                self.optional.add(path)
        else:
            self._pass_over(path)
        return file_format

    def _leads_straight_to(self, folder: str) -> bool:
        """Tell whether the user's path is this folder, or a glob of files in it."""
        given = os.path.abspath(self._argument)  # noqa: PTH100
        return folder in (given, folder_of(given))

    def _pass_over(self, path: str) -> None:
        """Warn of a file that cannot be opened, or may hold pulses in another form. By-products need no word."""
        try:
            with open_stream(path) as stream:
                reason = why_passed_over(Head(stream, expected=False))
        except InputError as error:
            reason = error.cause
        if reason:
            self._warn(path, reason)
        elif not (names.is_other(path) or what_it_is(path)):
            self.unknown.append(path)

    def _warn(self, path: str, reason: object) -> None:
        self._warned.append(f"{path}: {reason}")
        warn(f"{path}: passed over: {reason}")

    def _list(self, folder: str, quietly: bool = False) -> list[os.DirEntry[str]]:
        """List a folder but for its hidden files, and note its `.inf` files and its beams' base names."""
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
        self._base_names[folder] = tuple(bases)  # A tuple takes far less memory than a set.
        return entries


def _is_raw(path: str) -> bool:
    """Tell raw data by their suffix, or else by their content. PRESTO's many files of single trials are not opened."""
    return is_raw_name(last_part(path)) or (names.split_name(path).dms is None and is_raw_file(path))


def _is_by_product(path: str) -> bool:
    """Tell whether a file is one that `sps *` would meet beside the events, such as a plot. To name it is no error."""
    kind = what_it_is(path)
    if kind is None:
        return names.is_other(path)
    return kind != STORE and not kind.may_hold_pulses


def _is_our_table(path: str) -> bool:
    """Tell whether sps wrote a file as a result or an export, however the user has edited it since."""
    if last_part(path) in RESULT_FILES and Path(folder_of(path), STORE_NAME).exists():
        return True
    return recorded(Path(path)) is not None


def _is_signed(inf: str) -> bool:
    """`sps export --to singlepulse` signs each `.inf`, and that mark outlives any copying."""
    with suppress(OSError):
        return EXPORT_MARK.encode() in Path(inf).read_bytes()
    return False


def _pointings_of_survey(path: str) -> list[str]:
    """List the stores of a survey's pointings, if a file is the store of a survey. It holds no events itself."""
    if names.format_by_suffix(path) or what_it_is(path) != SURVEY_STORE:
        return []
    from sps.io.results.store import read_survey_store

    folders = read_survey_store(path).pointings["folder"].tolist()
    return [f"{folder_of(path)}/{folder}/{STORE_NAME}" for folder in folders]


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _format_of(path: str) -> Format | None:
    """Guess a file's format by its name, or else by its content. When it is read, only its content counts."""
    if names.is_tarball(path):
        return _TARBALL
    if by_suffix := names.format_by_suffix(path):
        return by_suffix
    try:
        with open_stream(path) as stream:
            return _TARBALL if is_tar(stream.peek(TAR_BLOCK)) else recognise(Head(stream, expected=False))
    except InputError:
        return None
