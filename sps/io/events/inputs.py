"""From the user's paths to units of work, and from each of those to beams of events."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from sps.base import lotaas
from sps.base.beam import Beam, BeamInput, Inf
from sps.base.names import RESULT_FILES, STORE_NAME
from sps.base.settings import Settings
from sps.base.tables import PLAN
from sps.errors import InputError, NoEventsError, SpsError, cause_of
from sps.io.events import file_names as names
from sps.io.events.file_names import join_trials
from sps.io.events.format import Format, Head
from sps.io.events.formats import FORMATS, presto
from sps.io.events.reader import BeamReader, Given, is_passed_over, recognise, why_passed_over
from sps.io.files.atomic import is_kept, recorded
from sps.io.files.delimited import cells_of
from sps.io.files.paths import expanded, folder_of, last_part, qualified
from sps.io.files.stream import TAR_BLOCK, is_tar, open_stream
from sps.io.identify import HDF5_MAGIC, what_it_is
from sps.io.inf import read_inf
from sps.io.raw.recognise import is_raw_file, is_raw_name
from sps.notices import warn
from sps.physics import Band

EXPORT_MARK = "exported by sps"
_ARRAY_SUFFIXES = (".npy", ".npz")  # They are not opened as events, but may hold spectra.
_TARBALL = Format("tarball", lambda head: False, lambda head: [])  # It stands for whatever its members are.


class Discovery:
    """Sorts the files among the user's paths into events, their `.inf` files, raw data, and the rest."""

    def __init__(self) -> None:
        self.files: dict[str, Format | None] = {}  # by absolute path; None for a named file of no known format
        self.optional: set[str] = set()  # tarballs that were met in folders, and so may hold anything
        self._finder = names.InfFinder()
        self._bases: dict[str, tuple[str, ...]] = {}  # the beams that each listed folder seems to hold
        self._walked: set[str] = set()
        self.given_infs: set[str] = set()
        self._reals: dict[str, str] = {}
        self._homes: dict[str, str] = {}  # links can lead to one folder by many paths
        self._argument = ""  # the path or glob of the user's that is being looked through
        self._found_by: dict[str, str] = {}  # for each file that the user did not name, the argument that led to it
        self._with_results: set[str] = set()  # the arguments that led to a result of sps
        self.raw_files: list[str] = []
        self.exports: list[str] = []  # a file of each beam that sps exported, and that is passed over for that reason
        self.copies: list[str] = []  # files whose events the others in their folder hold too
        self.unreadable: list[str] = []  # a line on each file that may hold pulses, but not as sps reads them
        self.unknown: list[str] = []  # files that hold nothing that sps knows

    def add(self, given: str) -> None:
        """Take a file, a folder or a glob."""
        self._argument = given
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

    def without_exports(self, units: list["InputFiles"]) -> list["InputFiles"]:
        """Leave out the events that sps exported, unless the user named them or a folder that holds nothing else."""
        exports = {unit for unit in units if unit.paths[0] in self._found_by and _is_export(unit)}
        others = [unit.paths[0] for unit in units if unit not in exports] + self.raw_files
        with_more = self._with_results | {self._found_by[path] for path in others if path in self._found_by}
        unwanted = {unit for unit in exports if self._found_by[unit.paths[0]] in with_more}
        self.exports = sorted(unit.paths[0] for unit in unwanted)
        return [unit for unit in units if unit not in unwanted]

    def why_none(self) -> str:
        """Say why no events were met."""
        if self.unreadable:
            return self.unreadable[0]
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
            reason = what_it_is(path) or "it holds no events"
            self.unreadable.append(f"{given}: {reason}")
            warn(f"{given}: passed over: {reason}")

    def _walk(self, top: str) -> None:
        pending = [top]
        while pending:
            folder = pending.pop()
            if (real := self._real(folder)) in self._walked:
                continue
            self._walked.add(real)
            entries = self._list(folder)
            if any(entry.name == STORE_NAME for entry in entries):
                self._with_results.add(self._argument)
            pending += sorted((entry.path for entry in entries if _is_folder(entry)), reverse=True)
            kept = {}
            for entry in entries:
                if not _is_folder(entry) and (file_format := self._consider(entry.path)):
                    kept[entry.path] = file_format
            formats = set(kept.values())
            for path, file_format in kept.items():
                if file_format.repeats in formats:
                    del self.files[path]
                    self.copies.append(path)

    def _real(self, folder: str) -> str:
        """As `os.path.realpath`, which would look again at every folder above."""
        if folder not in self._reals:
            above = folder_of(folder)
            plain = self._reals.get(above) == above and not os.path.islink(folder)  # noqa: PTH114
            self._reals[folder] = folder if plain else os.path.realpath(folder)
        return self._reals[folder]

    def _consider(self, path: str) -> Format | None:
        """Sort a file that the user did not name. Returns its format, if it holds events."""
        folder = folder_of(path)
        if path in self.files or names.is_inf(path) or is_kept(last_part(path)):
            return None
        if self._homes.setdefault(self._real(folder), folder) != folder:  # Another link has led here before.
            return None
        is_named_as_events = bool(names.format_by_suffix(path)) or names.is_tarball(path)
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

    def _pass_over(self, path: str) -> None:
        """Warn of a file that may hold pulses in a form that sps cannot read. Plots and by-products need no word."""
        with suppress(InputError), open_stream(path) as stream:
            if reason := why_passed_over(Head(stream, expected=False)):
                self.unreadable.append(f"{path}: {reason}")
                warn(f"{path}: passed over: {reason}")
                return
        if not (names.is_other(path) or what_it_is(path)):
            self.unknown.append(path)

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


def _is_raw(path: str) -> bool:
    """Tell raw data by their suffix, or else by their content. PRESTO's many files of single trials are not opened."""
    return is_raw_name(last_part(path)) or (names.split_name(path).dms is None and is_raw_file(path))


def _is_by_product(path: str) -> bool:
    """Tell whether a file is such as `sps *` meets beside the events. To name one is no error."""
    if path.endswith(".h5"):  # Its reader tells a store from the rest.
        return False
    kind = what_it_is(path)
    return not kind.may_hold_pulses if kind else names.is_other(path)


def _is_our_table(path: str) -> bool:
    """Tell whether sps wrote a file as a result or an export, however the user has edited it since."""
    if last_part(path) in RESULT_FILES and Path(folder_of(path), STORE_NAME).exists():
        return True
    return recorded(Path(path)) is not None


def _is_export(unit: "InputFiles") -> bool:
    """`sps export --to singlepulse` signs each `.inf`, and that mark outlives any copying."""
    with suppress(OSError):
        return unit.inf is not None and EXPORT_MARK.encode() in Path(unit.inf).read_bytes()
    return False


def _pointings_of_survey(path: str) -> list[str]:
    """List the stores of a survey's pointings, if a file is the store of a survey. It holds no events itself."""
    if not path.endswith(".h5"):
        return []
    from sps.io.results import store
    from sps.io.results.loading import load_survey

    if store.format_of(Path(path)) != store.SURVEY_FORMAT:
        return []
    return [str(Path(path).with_name(folder) / STORE_NAME) for folder in load_survey(Path(path)).totals["folder"]]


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
            return _TARBALL if is_tar(stream.peek(TAR_BLOCK)) else recognise(Head(stream, expected=False))
    except InputError:
        return None


@dataclass(frozen=True)
class InputFiles:
    """Files that are read together: one beam's, or a tarball or table of many beams."""

    name: str  # a guess, for messages and for order: the files may name their beams otherwise
    paths: tuple[str, ...]  # absolute; all that the result depends on, with the .inf last
    inf: str | None = None
    optional: bool = False  # a tarball met in a folder, which may hold anything
    crowded: bool = False  # the run has other inputs, whose beams may have the same names


def find_inputs(inputs: Iterable[str | os.PathLike[str]], discovery: Discovery | None = None) -> list[InputFiles]:
    """Sort the events among files, folders, tarballs and globs into units of work, in natural order.

    A caller that passes a `discovery` can learn from it what else was met.
    """
    discovery = discovery or Discovery()
    given = [os.fspath(item) for item in inputs]
    for item in given:
        discovery.add(item)
    pools: dict[Format | None, list[str]] = defaultdict(list)
    for path, file_format in sorted(discovery.files.items()):
        pools[file_format if file_format and file_format.pool else None].append(path)
    units = []
    groups = join_trials(names.group_files(pools.pop(None, [])), first_dms)
    for group in groups:
        meant = len(groups) == len(discovery.given_infs) == 1
        inf = (
            min(discovery.given_infs) if meant else discovery.inf_of(group.paths) or discovery.inf_of([group.namesake])
        )
        paths = (*group.paths, inf) if inf else tuple(group.paths)
        units.append(InputFiles(group.name, paths, inf, discovery.optional.issuperset(group.paths)))
    for pool in pools.values():
        units.append(InputFiles(names.split_name(os.path.commonpath(pool)).base, tuple(pool)))
    units = discovery.without_exports(units)
    if not given:
        raise SpsError("no input was given")
    if not units:
        where = ", ".join(given[:3]) + (", ..." if len(given) > 3 else "")
        raise NoEventsError(f"no events in {where}: {discovery.why_none()}")
    units.sort(key=lambda files: names.natural_key(files.name))
    return [replace(files, crowded=len(units) > 1) for files in units]


def read_input(files: InputFiles, settings: Settings) -> Iterator[BeamInput]:
    """Yield every beam that can be read. If some cannot, an InputError follows the last of the others."""

    @cache
    def outer_inf() -> Inf | None:
        path = settings.inf or files.inf
        return read_inf(path) if path else None

    @cache
    def raw_band() -> Band | None:
        from sps.io.raw.index import common_band

        return common_band(settings.raw)

    failures: list[InputError] = []
    clustered = {"yes": True, "no": False}.get(settings.clustered)
    given = Given(
        outer_inf, settings.inf is not None, lambda: settings.band or (settings.raw and raw_band()), clustered
    )
    reader = BeamReader(failures, given)
    seen: set[tuple[str, str]] = set()
    for beam, events, plan in _beams(files, reader, clustered):
        if settings.raw and not (beam.inf.band or settings.band) and (band := raw_band()):
            warn(f"the band is taken from the raw data: {band.low:g}-{band.high:g} MHz", n_beams=1)
            beam = replace(beam, inf=replace(beam.inf, band=band), band_from_raw=True)
        # A stored beam was given its distinct name by the search that made it.
        name = beam.name if last_part(files.paths[0]) == STORE_NAME else _distinct_name(files, beam)
        if (beam.pointing, name) in seen:
            warn(f"{name} is in {files.paths[0]} more than once, so its pulses may count twice")
        seen.add((beam.pointing, name))
        yield BeamInput(replace(beam, name=name), events, plan)
    if failures:
        more = f" (and {len(failures) - 1} more files cannot be read)" if len(failures) > 1 else ""
        raise InputError(failures[0].path, failures[0].cause + more, failures[0].line)
    if not (seen or files.optional):
        raise InputError(files.paths[0], "holds no events in any format that sps knows")


def _beams(files: InputFiles, reader: BeamReader, clustered: bool | None) -> Iterator[BeamInput]:
    paths = files.paths[:-1] if files.inf else files.paths
    for path in paths:
        try:
            with open_stream(path) as stream:
                if stream.peek(len(HDF5_MAGIC)) == HDF5_MAGIC and (stored := _stored_beams(path)):
                    yield from (_declared(beam, clustered) for beam in stored)
                else:
                    yield from reader.take(stream, expected=not names.is_tarball(path))
        except InputError as error:
            reader.fail(path, error)
    yield from reader.beams()


def _declared(given: BeamInput, clustered: bool | None) -> BeamInput:
    """A stored beam, as the user now says that its rows are."""
    if clustered is None or clustered == given.beam.clustered:
        return given
    return BeamInput(replace(given.beam, clustered=clustered), given.events)


def _stored_beams(path: str) -> Iterator[BeamInput] | None:
    """Read the events in a result of this program, to search them again. None for any other file."""
    from sps.io.results import store

    if store.format_of(Path(path)) != store.FORMAT:
        return None
    result = store.load(path)
    return (
        BeamInput(saved.beam, saved.events.table, saved.events.trials[["dm", "sample_time"]].astype(PLAN))
        for saved in map(result.read_beam, result.beams)
    )


def _distinct_name(files: InputFiles, beam: Beam) -> str:
    """Make a name that no other input of the run can give: the input's own, or the beam's behind it."""
    name = beam.name
    base = last_part(files.name)
    if name == base:
        return files.name
    telling = beam.pointing or lotaas.parse_name(name) or (base == files.name and base in name)
    return qualified(files.name, name) if files.crowded and not telling else name
