"""Read a set of files, and the tarballs among them, into beams."""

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
from sps.io.events.assemble import assemble, looks_clustered
from sps.io.events.file_names import join_trials
from sps.io.events.format import Format, Head
from sps.io.events.parts import Part
from sps.io.events.recognise import recognise
from sps.io.events.split_rows import listed_beams
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.paths import last_part, qualified
from sps.io.files.stream import TAR_BLOCK, Stream, is_tar, tar_members
from sps.io.files.text import decode
from sps.io.inf import parse_inf
from sps.notices import collecting, pass_on, warn
from sps.physics import Band

_WIDE_ENOUGH = 1.2  # highest over lowest frequency: rows that light less may have lit a small part of the band
_STEP = re.compile(r"_step\d+$")  # Apertif searches each range of DM into a file of its own


def is_passed_over(path: str) -> bool:
    """Whether a file in a folder or a tarball only looks like events: our own store, and lists of truth."""
    name = last_part(path).lower()
    return name == STORE_NAME or (name.startswith(("truth", "labels")) and not names.format_by_suffix(name))


class Given(NamedTuple):
    """What a reader is told from outside its files."""

    inf: Callable[[], Inf | None]  # for beams that have no .inf among them
    inf_overrides: bool  # or for all
    band: Callable[[], object]  # true if the beams will be given a band
    clustered: bool | None  # None leaves it to the format, or to the rows


class BeamReader:
    """Takes files one by one, then joins them into beams. A file that fails costs only its own beam."""

    def __init__(self, failures: list[InputError], given: Given) -> None:
        self.failures = failures
        self._given = given
        self._formats: dict[str, Format] = {}
        self._parts: dict[str, list[Part]] = defaultdict(list)
        self._failed: set[str] = set()
        self._finder = names.InfFinder()
        self._infs: dict[str, bytes] = {}

    def take(self, stream: Stream, expected: bool) -> Iterator[BeamInput]:
        """Read one file. A LOTAAS tarball inside another is a whole beam, and is handed on at once."""
        empty_tarball = names.is_tarball(stream.name) and not any(stream.peek(64))
        if not (empty_tarball or is_tar(stream.peek(TAR_BLOCK))):
            self._take_events(stream, expected)
            return
        for member, is_link in tar_members(stream):
            inside = member.name[len(stream.name) :]
            if "/." in inside or is_passed_over(inside) or names.is_other(inside):
                continue
            try:
                yield from self._take_member(member, is_link)
            except InputError as error:
                member.drain()  # raises if the fault is the tarball's own
                self.fail(member.name, error)

    def fail(self, path: str, error: InputError) -> None:
        """Record an error, and leave out all that it touches: a beam with a file missing would look whole."""
        self.failures.append(error)
        self._failed |= {path, *(member for member in self._parts if member.startswith(path + "/"))}

    def beams(self) -> Iterator[BeamInput]:
        """Join the files that were taken into beams. One that fails is added to `failures`."""
        pooled: dict[Format, list[Part]] = defaultdict(list)
        for path, file_format in self._formats.items():
            if file_format.pool and path not in self._failed:
                pooled[file_format] += self._parts.pop(path)
        groups = join_trials(names.group_files({*self._parts, *self._failed}), self._dms_in)
        jobs = [self._named(group, len(groups) == 1) for group in groups if self._failed.isdisjoint(group.paths)]
        jobs += [self._pooled(file_format, parts) for file_format, parts in pooled.items()]
        for job in jobs:
            try:
                yield from job
            except InputError as error:
                self.failures.append(error)

    def _take_member(self, member: Stream, is_link: bool) -> Iterator[BeamInput]:
        expected = bool(names.format_by_suffix(member.name))
        if is_link:
            if expected:
                raise InputError(member.name, "only a link, not the events themselves: pack them with `tar -h`")
        elif names.is_inf(member.name):
            if self._finder.offer(member.name):
                self._infs[member.name] = member.decompressed().read_all(MAX_SMALL_FILE)
        elif names.is_tarball(member.name) and lotaas.parse_name(last_part(member.name)):
            inner = BeamReader(self.failures, self._given)
            yield from inner.take(member.decompressed(), expected=False)
            yield from inner.beams()
        else:
            yield from self.take(member.decompressed(), expected)

    def _take_events(self, stream: Stream, expected: bool) -> None:
        head = Head(stream, expected)
        if file_format := recognise(head):
            for part in file_format.read(head):
                part.stem = names.split_name(part.path).base
                self._parts[head.path].append(part)
            self._formats.setdefault(head.path, file_format)
        elif names.is_tarball(stream.name):
            raise InputError(stream.name, "damaged: it does not begin as a tarball does")

    def _dms_in(self, path: str) -> set[float] | None:
        if path in self._failed:
            return set()  # so that it costs the beam that it may be a trial of
        parts = self._parts[path]
        if len(parts) > 1 or self._formats[path].clustered:
            return None
        dms = parts[0].events["dm"]
        return {float(dms.min()), float(dms.max())} if len(dms) else set()

    def _inf_of(self, group: names.FileGroup, alone: bool) -> Inf:
        path = None
        if not self._given.inf_overrides:
            path = self._finder.find(group.paths, alone) or self._finder.find([group.namesake], alone=False)
        return parse_inf(decode(self._infs[path]), path) if path else self._given.inf() or Inf()

    def _named(self, group: names.FileGroup, alone: bool) -> Iterator[BeamInput]:
        parts = [part for path in group.paths for part in self._parts.pop(path)]
        if group.repeated:
            parts[0].notes.append(_repeat_warning(group))
        survey = lotaas.parse_name(group.name)
        clustered = self._given.clustered
        rows_decide = clustered is None and all(part.may_be_clustered for part in parts)
        if clustered is None:
            clustered = all(self._formats[path].clustered for path in group.paths)
        beams = []
        for beam, own in listed_beams(parts, self._inf_of(group, alone)):
            name = beam.name or group.name
            if beam.name and not (alone or beam.pointing):
                name = qualified(group.name, beam.name)
            survey = beam.lotaas_name or survey
            pointing = beam.pointing or (survey.pointing if survey else "")
            with collecting() as notices:  # they stay with their own beam
                whole = assemble(replace(beam, name=name, pointing=pointing, clustered=clustered), own)
            beams.append((whole, notices))
        found_clustered = rows_decide and looks_clustered(group.name, [whole.events for whole, _ in beams])
        for whole, notices in beams:
            pass_on(notices)
            yield BeamInput(replace(whole.beam, clustered=True), whole.events) if found_clustered else whole

    def _pooled(self, file_format: Format, parts: list[Part]) -> Iterator[BeamInput]:
        """Join files that make sense only together."""
        assert file_format.pool
        inf = self._given.inf() or Inf()
        clustered = file_format.clustered if self._given.clustered is None else self._given.clustered
        if file_format.numbers_beams_per_file:
            _name_beams_by_file([part for part in parts if len(part.events)])
        beams = list(file_format.pool(parts, inf)) or [(Beam(parts[0].stem, inf), parts)]
        lit = _lit_bands(beams)
        for beam, own in sorted(beams, key=lambda pair: (pair[0].pointing, names.natural_key(pair[0].name))):
            band = beam.inf.band
            if not band and beam.pointing in lit and not self._given.band():
                band = lit[beam.pointing]
                warn(
                    f"no band is known, so it is taken to be the {band.low:g}-{band.high:g} MHz over which rows are"
                    " bright: give --band LO HI",
                    n_beams=1,
                )
            yield assemble(replace(beam, inf=replace(beam.inf, band=band), clustered=clustered), own)


def _lit_bands(beams: list[tuple[Beam, list[Part]]]) -> dict[str, Band]:
    """By pointing, the frequencies at which any row of any beam is bright, if they can pass for the band."""
    edges: dict[str, list[float]] = defaultdict(list)
    for beam, parts in beams:
        edges[beam.pointing] += [edge for part in parts for edge in part.lit or ()]
    bands = {pointing: Band(min(own), max(own)) for pointing, own in edges.items() if own}
    return {pointing: band for pointing, band in bands.items() if band.high >= _WIDE_ENOUGH * band.low}


def _name_beams_by_file(parts: list[Part]) -> None:
    groups = names.group_files({part.path for part in parts})
    labels = {path: _STEP.sub("", group.name) for group in groups for path in group.paths}
    if len(set(labels.values())) > 1:
        for part in parts:
            part.origin = part.origin._replace(beam=f"{labels[part.path]}/{part.origin.beam}")


def _repeat_warning(group: names.FileGroup) -> str:
    folders = list(dict.fromkeys(names.split_name(path).folder for path in group.paths))
    return f"{group.name} is in {folders[0]} and again in {folders[1]}; events that the copies share count once"
