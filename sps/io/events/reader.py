"""Read a set of files, and the tarballs among them, into beams. Each file's format is told by its content."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from sps.base import lotaas
from sps.base.beam import Beam, BeamInput, Inf
from sps.base.names import STORE_NAME
from sps.errors import InputError
from sps.io.events import file_names as names
from sps.io.events.assemble import assemble
from sps.io.events.columns import looks_clustered
from sps.io.events.format import Format, Head, Part
from sps.io.events.formats import FORMATS, named_columns, presto
from sps.io.events.split_rows import listed_beams
from sps.io.files.delimited import cells_of, data_lines, is_prose, normal_name
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.paths import last_part, listing, qualified
from sps.io.files.stream import TAR_BLOCK, Stream, is_tar, tar_members
from sps.io.files.text import decode
from sps.io.identify import HDF5_MAGIC, is_binary, kind_of
from sps.io.inf import parse_inf
from sps.notices import collecting, pass_on, warn
from sps.physics import Band

# Tuned: the least ratio of highest to lowest frequency that is taken for a whole band. Rows that light less may have
# lit a small part of it, and a band that is too narrow misleads more than none.
_WIDE_ENOUGH = 1.2
_STEP = re.compile(r"_step\d+$")  # Apertif searches each range of DM into a file of its own
_NO_TIME = "no column gives the time: name one 'time (s)', 'time (ms)' or 'mjd'"

# Our own tables look like events. They are known by columns that no searcher's list has, whatever their names.
_RESULT_COLUMNS = ({"peaksnr", "npulses", "periodfap"}, {"candidate", "nevents", "rawtime"}, {"foundsnr", "lostat"})
_CANDMAKER_COLUMNS = {"file", "stime", "width", "chanmaskpath"}


class Given(NamedTuple):
    """What a reader is told from outside its files."""

    inf: Callable[[], Inf | None]  # the header for beams that have no .inf among the files
    inf_overrides: bool  # that header is for every beam
    band: Callable[[], object]  # true if the beams will be given a band
    clustered: bool | None  # None leaves it to the format, or to the rows


class BeamReader:
    """Takes files one by one, then joins them into beams. A file that fails costs only the beam that it belongs to."""

    def __init__(self, failures: list[InputError], given: Given) -> None:
        self.failures = failures
        self.last_skip = ""  # which members of a tarball were last passed over, and why
        self._given = given
        self._formats: dict[str, Format] = {}  # by path
        self._parts: dict[str, list[Part]] = defaultdict(list)  # by path
        self._failed: set[str] = set()
        self._passed_over: dict[str, list[str]] = defaultdict(list)  # a tarball's members, by the reason
        self._finder = names.InfFinder()
        self._infs: dict[str, bytes] = {}  # the text of each .inf in a tarball that may be needed

    def take(self, stream: Stream, expected: bool) -> Iterator[BeamInput]:
        """Read one file, which is an error if it is `expected` to hold events and does not.

        A LOTAAS tarball inside another is a whole beam, and is yielded at once, so that a pointing need not fit in
        memory. All other beams wait for `beams`.
        """
        yield from self._take(stream, expected)
        for reason, paths in self._passed_over.items():
            members = [path.removeprefix(stream.name + "/") for path in paths]
            self.last_skip = f"passed over {listing(members)}: {reason}"
            warn(f"{stream.name}: {self.last_skip}")
        self._passed_over.clear()

    def fail(self, path: str, error: InputError) -> None:
        """Record an error, and leave out all that it touches: a beam with a file missing would look whole."""
        self.failures.append(error)
        self._failed.add(path)
        self._failed.update(member for member in self._parts if member.startswith(path + "/"))

    def beams(self) -> Iterator[BeamInput]:
        """Join the files that were taken into beams. One that fails is added to `failures`."""
        pooled: dict[Format, list[Part]] = defaultdict(list)
        for path, file_format in self._formats.items():
            if file_format.pool and path not in self._failed:
                pooled[file_format] += self._parts.pop(path)
        groups = names.join_trials(names.group_files({*self._parts, *self._failed}), self._dms_in)
        for group in groups:
            if self._failed.isdisjoint(group.paths):
                try:
                    yield from self._beams_of_group(group, alone=len(groups) == 1)
                except InputError as error:
                    self.failures.append(error)
        for file_format, parts in pooled.items():
            try:
                yield from self._beams_of_pool(file_format, parts)
            except InputError as error:
                self.failures.append(error)

    def _take(self, stream: Stream, expected: bool) -> Iterator[BeamInput]:
        is_empty_tarball = names.is_tarball(stream.name) and not any(stream.peek(64))
        if not (is_empty_tarball or is_tar(stream.peek(TAR_BLOCK))):
            self._take_events(stream, expected)
            return
        for member, is_link in tar_members(stream):
            if "/." in member.name.removeprefix(stream.name):  # a hidden file, or one in a hidden folder
                continue
            try:
                yield from self._take_member(member, is_link)
            except InputError as error:
                member.drain()  # This raises if the fault is the tarball's, and not the member's.
                self.fail(member.name, error)

    def _take_member(self, member: Stream, is_link: bool) -> Iterator[BeamInput]:
        expected = bool(names.format_by_suffix(member.name))
        if is_link:
            if expected or names.is_tarball(member.name):
                raise InputError(member.name, "only a link, not the events themselves: pack them with `tar -h`")
        elif is_passed_over(member.name) or names.is_other(member.name):
            kind = kind_of(member.decompressed())
            if kind and kind.may_hold_pulses:
                self._passed_over[str(kind)].append(member.name)
        elif names.is_inf(member.name):
            if self._finder.offer(member.name):
                self._infs[member.name] = member.decompressed().read_all(MAX_SMALL_FILE)
        elif names.is_tarball(member.name) and lotaas.parse_name(last_part(member.name)):
            inner = BeamReader(self.failures, self._given)
            yield from inner.take(member.decompressed(), expected=False)
            yield from inner.beams()
        else:
            yield from self._take(member.decompressed(), expected)

    def _take_events(self, stream: Stream, expected: bool) -> None:
        head = Head(stream, expected)
        if file_format := recognise(head):
            for part in file_format.read(head):
                part.stem = names.split_name(part.path).base
                self._parts[head.path].append(part)
            self._formats.setdefault(head.path, file_format)
        elif names.is_tarball(stream.name):
            raise InputError(stream.name, "damaged: it does not begin as a tarball does")
        elif reason := why_passed_over(head):
            self._passed_over[reason].append(stream.name)

    def _dms_in(self, path: str) -> set[float] | None:
        """Give the lowest and highest DM in a file, or None if it cannot be one trial of a beam."""
        if path in self._failed:
            return set()  # It may be a trial, and must then cost its beam.
        parts = self._parts[path]
        if len(parts) > 1 or self._formats[path].clustered:
            return None
        dms = parts[0].events["dm"]
        return {float(dms.min()), float(dms.max())} if len(dms) else set()

    def _inf_of(self, group: names.FileGroup, alone: bool) -> Inf:
        if not self._given.inf_overrides:
            path = self._finder.find(group.paths, alone) or self._finder.find([group.namesake], alone=False)
            if path:
                return parse_inf(decode(self._infs[path]), path)
        return self._given.inf() or Inf()

    def _beams_of_group(self, group: names.FileGroup, alone: bool) -> Iterator[BeamInput]:
        """Join files that their names put together. They make one beam, unless their rows name several."""
        parts = [part for path in group.paths for part in self._parts.pop(path)]
        if group.repeated:
            parts[0].notes.append(_repeat_warning(group))
        lotaas_name = lotaas.parse_name(group.name)
        clustered = self._given.clustered
        rows_decide = clustered is None and all(part.may_be_clustered for part in parts)
        if clustered is None:
            clustered = all(self._formats[path].clustered for path in group.paths)
        beams = []
        for beam, beam_parts in listed_beams(parts, self._inf_of(group, alone)):
            name = beam.name or group.name
            if beam.name and not (alone or beam.pointing):
                name = qualified(group.name, beam.name)
            lotaas_name = beam.lotaas_name or lotaas_name
            pointing = beam.pointing or (lotaas_name.pointing if lotaas_name else "")
            with collecting() as notices:  # They are held back, to be passed on just before their beam is yielded.
                whole = assemble(replace(beam, name=name, pointing=pointing, clustered=clustered), beam_parts)
            beams.append((whole, notices))
        are_pulses = rows_decide and looks_clustered(group.name, [whole.events for whole, _ in beams])
        for whole, notices in beams:
            pass_on(notices)
            yield BeamInput(replace(whole.beam, clustered=True), whole.events) if are_pulses else whole

    def _beams_of_pool(self, file_format: Format, parts: list[Part]) -> Iterator[BeamInput]:
        """Join the files of a format that sorts all its rows into beams itself, whichever file they are in."""
        assert file_format.pool
        inf = self._given.inf() or Inf()
        clustered = file_format.clustered if self._given.clustered is None else self._given.clustered
        if file_format.numbers_beams_per_file:
            _name_beams_by_file([part for part in parts if len(part.events)])
        beams = list(file_format.pool(parts, inf)) or [(Beam(parts[0].stem, inf), parts)]
        beams.sort(key=lambda pair: (pair[0].pointing, names.natural_key(pair[0].name)))
        lit_bands = _lit_bands(beams)
        for beam, beam_parts in beams:
            band = beam.inf.band
            if not band and beam.pointing in lit_bands and not self._given.band():
                band = lit_bands[beam.pointing]
                warn(
                    f"no band is known, so it is taken to be the {band.low:g}-{band.high:g} MHz over which rows are"
                    " bright: give --band LO HI",
                    n_beams=1,
                )
            try:
                yield assemble(replace(beam, inf=replace(beam.inf, band=band), clustered=clustered), beam_parts)
            except InputError as error:
                self.failures.append(error)


def _lit_bands(beams: list[tuple[Beam, list[Part]]]) -> dict[str, Band]:
    """Find, for each pointing, the frequencies at which any row is bright, if they can pass for the whole band."""
    edges: dict[str, list[float]] = defaultdict(list)
    for beam, parts in beams:
        edges[beam.pointing] += [edge for part in parts for edge in part.lit or ()]
    bands = {pointing: Band(min(found), max(found)) for pointing, found in edges.items() if found}
    return {pointing: band for pointing, band in bands.items() if band.high >= _WIDE_ENOUGH * band.low}


def _name_beams_by_file(parts: list[Part]) -> None:
    """Put each file's name before its beams' numbers, since every file counts its beams from the same number."""
    groups = names.group_files({part.path for part in parts})
    labels = {path: _STEP.sub("", group.name) for group in groups for path in group.paths}
    if len(set(labels.values())) > 1:
        for part in parts:
            part.origin = part.origin._replace(beam=f"{labels[part.path]}/{part.origin.beam}")


def _repeat_warning(group: names.FileGroup) -> str:
    folders = list(dict.fromkeys(names.split_name(path).folder for path in group.paths))
    return f"{group.name} is in {folders[0]} and again in {folders[1]}; events that the copies share count once"


# Telling what a file holds


def recognise(head: Head) -> Format | None:
    """Find a file's format by its content.

    A file that is expected to hold events never gives None. If it is something else, the error says what. If it may be
    a damaged list, it gets the likeliest format, whose reader then names the line at fault.
    """
    # An archive or a binary file may have rows of text among its first bytes, which must not pass for a list.
    is_other = is_binary(head.start) and not head.start.startswith(HDF5_MAGIC) and kind_of(head.stream)
    for file_format in () if is_other else FORMATS:
        if file_format.recognise(head):
            is_ours = file_format is named_columns.FORMAT and _is_made_from_events(head)
            return None if is_ours else file_format
    if not head.expected:
        return None
    if kind := kind_of(head.text):
        raise InputError(head.path, str(kind))
    if b"\0" in head.text.peek(64):
        raise InputError(head.path, "binary data, not a list of events")
    by_suffix = names.format_by_suffix(head.path)
    if head.header and not by_suffix:
        raise InputError(head.path, _NO_TIME)
    lines = [cells_of(line) for line in head.lines if not line.lstrip().startswith("#")]
    filled = [cells for cells in lines if cells]
    may_have_rows = not all(map(is_prose, filled)) and (by_suffix or data_lines(head.lines))
    if filled and not may_have_rows:
        raise InputError(head.path, "not a list of events in any format that sps knows")
    return by_suffix or presto.FORMAT


def why_passed_over(head: Head) -> str | None:
    """Say what a file of no format of events is, if it may hold pulses all the same. None for a log or a plot."""
    if kind := kind_of(head.text):
        return str(kind) if kind.may_hold_pulses else None
    if head.header and head.data and not _is_made_from_events(head):
        return f"a table of DM and S/N, but {_NO_TIME}"
    return None


def is_passed_over(path: str) -> bool:
    """Tell whether a file in a folder or a tarball only looks like events: our store, or a list of truth or labels."""
    name = last_part(path).lower()
    return name == STORE_NAME or (name.startswith(("truth", "labels")) and not names.format_by_suffix(name))


def _is_made_from_events(head: Head) -> bool:
    """Tell whether a table is a result or an export. A result that the user names is searched like any other table."""
    columns = set(map(normal_name, head.header.headings if head.header else ()))
    if head.expected and columns >= _CANDMAKER_COLUMNS:
        raise InputError(head.path, "a table for your_candmaker.py, whose widths are powers of 2 of unknown samples")
    return not head.expected and any(columns >= telling for telling in (*_RESULT_COLUMNS, _CANDMAKER_COLUMNS))
