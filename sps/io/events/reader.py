"""Read a set of files, and the tarballs among them, into beams."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from sps.base import lotaas
from sps.base.beam import Beam, BeamInput, Inf
from sps.base.output_names import RESULT_FILES
from sps.errors import InputError
from sps.io.events import file_names as names
from sps.io.events.assemble import assemble
from sps.io.events.heimdall import heimdall_beams
from sps.io.events.parts import Part
from sps.io.events.recognise import read_parts, recognise
from sps.io.events.split_rows import listed_beams, looks_clustered
from sps.io.files import tar
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.stream import Stream
from sps.io.files.text import decode
from sps.io.inf import parse_inf


def is_passed_over(path: str) -> bool:
    """What a folder or a tarball may hold that looks like events and is not: our own results, and lists of truth."""
    name = names.last_part(path).lower()
    return name in RESULT_FILES or (name.startswith(("truth", "labels")) and not names.searcher_of(name))


class BeamReader:
    """Takes files one by one, then joins them into beams. A file that fails costs only its own beam."""

    def __init__(self, failures: list[InputError], inf: Callable[[], Inf | None], override: bool) -> None:
        self.failures = failures
        self._outer_inf, self._override = inf, override  # for beams that have no .inf here, or for all
        self._parts: dict[str, list[Part]] = defaultdict(list)
        self._failed: set[str] = set()
        self._finder = names.InfFinder()
        self._infs: dict[str, bytes] = {}

    def take(self, stream: Stream, expected: bool) -> Iterator[BeamInput]:
        """Read one file. A LOTAAS tarball inside another is a whole beam, and is handed on at once."""
        if not tar.is_tar(stream.peek(tar.BLOCK)) and not (names.is_tarball(stream.name) and not any(stream.peek(64))):
            self._take_events(stream, expected)
            return
        for member, is_link in tar.members(stream):
            inside = member.name[len(stream.name) :]
            if "/." in inside or is_passed_over(inside) or names.is_other(inside):
                continue
            try:
                yield from self._take_member(member, is_link)
            except InputError as error:
                member.drain()  # raises if the fault is the tarball's own
                self.fail(member.name, error)

    def fail(self, path: str, error: InputError) -> None:
        """A beam with a file missing would look like a whole one, so all that it touches is left out."""
        self.failures.append(error)
        self._failed |= {path, *(member for member in self._parts if member.startswith(path + "/"))}

    def beams(self) -> Iterator[BeamInput]:
        pooled: dict[str, list[Part]] = defaultdict(list)
        for path, parts in list(self._parts.items()):
            if parts[0].searcher not in ("PRESTO", "table") and path not in self._failed:
                pooled[parts[0].searcher] += self._parts.pop(path)
        groups = names.group_files({*self._parts, *self._failed})
        jobs = [self._named(group, len(groups) == 1) for group in groups if self._failed.isdisjoint(group.paths)]
        jobs += [self._pooled(searcher, parts) for searcher, parts in pooled.items()]
        for job in jobs:
            try:
                yield from job
            except InputError as error:
                self.failures.append(error)

    def _take_member(self, member: Stream, is_link: bool) -> Iterator[BeamInput]:
        expected = bool(names.searcher_of(member.name))
        if is_link:
            if expected:
                raise InputError(member.name, "only a link, not the events themselves: pack them with `tar -h`")
        elif names.is_inf(member.name):
            if self._finder.offer(member.name):
                self._infs[member.name] = member.decompressed().read_all(MAX_SMALL_FILE)
        elif names.is_tarball(member.name) and lotaas.parse_name(names.last_part(member.name)):
            inner = BeamReader(self.failures, self._outer_inf, self._override)
            yield from inner.take(member.decompressed(), expected=False)
            yield from inner.beams()
        else:
            yield from self.take(member.decompressed(), expected)

    def _take_events(self, stream: Stream, expected: bool) -> None:
        found, stream = recognise(stream, expected)
        if found:
            parts = read_parts(stream, found)
            self._parts[stream.name] += parts
        elif names.is_tarball(stream.name):
            raise InputError(stream.name, "damaged: it does not begin as a tarball does")

    def _inf_of(self, paths: list[str], alone: bool) -> Inf:
        path = None if self._override else self._finder.find(paths, alone)
        return parse_inf(decode(self._infs[path]), path) if path else self._outer_inf() or Inf()

    def _named(self, group: names.Group, alone: bool) -> Iterator[BeamInput]:
        parts = [part for path in group.paths for part in self._parts.pop(path)]
        if group.repeated:
            parts[0].notes.append(_repeat_warning(group))
        survey = lotaas.parse_name(group.name)
        for beam, own in listed_beams(parts, self._inf_of(group.paths, alone)):
            name = beam.name if alone or beam.pointing else names.qualified(group.name, beam.name)
            survey = beam.lotaas_name or survey
            pointing = beam.pointing or (survey.pointing if survey else "")
            found = assemble(replace(beam, name=name if beam.name else group.name, pointing=pointing), own)
            if all(part.searcher == "table" for part in own) and looks_clustered(found.events):
                found = found._replace(beam=replace(found.beam, clustered=True), plan=None)
            yield found

    def _pooled(self, searcher: str, parts: list[Part]) -> Iterator[BeamInput]:
        """The files of these searchers make sense only together."""
        inf = self._outer_inf() or Inf()
        if searcher == "Heimdall":
            beams = [(replace(beam, inf=inf), own) for beam, own in heimdall_beams(parts)]
        else:
            inf = replace(inf, telescope="MeerKAT") if searcher == "MeerTRAP" else inf
            filled = [part for part in parts if len(part.events)]
            groups = names.group_files({part.path for part in filled})
            if searcher == "AMBER" and len(groups) > 1:  # each file numbers its beams from 0
                label = {path: group.name for group in groups for path in group.paths}
                for part in filled:
                    part.origin = part.origin._replace(beam=f"{label[part.path]}/{part.origin.beam}")
            beams = list(listed_beams(filled, inf))
        for beam, own in sorted(beams, key=lambda pair: (pair[0].pointing, names.natural_key(pair[0].name))):
            yield assemble(replace(beam, clustered=True), own)
        if not beams:
            yield assemble(Beam(names.split_name(parts[0].path).base, inf, clustered=True), parts)


def _repeat_warning(group: names.Group) -> str:
    folders = list(dict.fromkeys(names.split_name(path).folder for path in group.paths))
    return f"{group.name} is in {folders[0]} and again in {folders[1]}; events that the copies share count once"
