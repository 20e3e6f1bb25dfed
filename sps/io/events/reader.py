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
from sps.io.events.format import Format, Head
from sps.io.events.parts import Part
from sps.io.events.recognise import recognise
from sps.io.events.split_rows import listed_beams, looks_clustered
from sps.io.files import tar
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.paths import last_part, qualified
from sps.io.files.stream import Stream
from sps.io.files.text import decode
from sps.io.inf import parse_inf


def is_passed_over(path: str) -> bool:
    """Whether a file in a folder or a tarball only looks like events: our own results, and lists of truth."""
    name = last_part(path).lower()
    return name in RESULT_FILES or (name.startswith(("truth", "labels")) and not names.format_by_suffix(name))


class BeamReader:
    """Takes files one by one, then joins them into beams. A file that fails costs only its own beam."""

    def __init__(self, failures: list[InputError], inf: Callable[[], Inf | None], override: bool) -> None:
        self.failures = failures
        self._outer_inf = inf  # for beams that have no .inf here
        self._override = override  # or for all
        self._formats: dict[str, Format] = {}
        self._parts: dict[str, list[Part]] = defaultdict(list)
        self._failed: set[str] = set()
        self._finder = names.InfFinder()
        self._infs: dict[str, bytes] = {}

    def take(self, stream: Stream, expected: bool) -> Iterator[BeamInput]:
        """Read one file. A LOTAAS tarball inside another is a whole beam, and is handed on at once."""
        empty_tarball = names.is_tarball(stream.name) and not any(stream.peek(64))
        if not (empty_tarball or tar.is_tar(stream.peek(tar.BLOCK))):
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
        """Record an error, and leave out all that it touches: a beam with a file missing would look whole."""
        self.failures.append(error)
        self._failed |= {path, *(member for member in self._parts if member.startswith(path + "/"))}

    def beams(self) -> Iterator[BeamInput]:
        """Join the files that were taken into beams. One that fails is added to `failures`."""
        pooled: dict[Format, list[Part]] = defaultdict(list)
        for path, file_format in self._formats.items():
            if file_format.pool and path not in self._failed:
                pooled[file_format] += self._parts.pop(path)
        groups = names.group_files({*self._parts, *self._failed})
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
            inner = BeamReader(self.failures, self._outer_inf, self._override)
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

    def _inf_of(self, paths: list[str], alone: bool) -> Inf:
        path = None if self._override else self._finder.find(paths, alone)
        return parse_inf(decode(self._infs[path]), path) if path else self._outer_inf() or Inf()

    def _named(self, group: names.FileGroup, alone: bool) -> Iterator[BeamInput]:
        parts = [part for path in group.paths for part in self._parts.pop(path)]
        if group.repeated:
            parts[0].notes.append(_repeat_warning(group))
        survey = lotaas.parse_name(group.name)
        clustered = all(self._formats[path].clustered for path in group.paths)
        for beam, own in listed_beams(parts, self._inf_of(group.paths, alone)):
            name = beam.name or group.name
            if beam.name and not (alone or beam.pointing):
                name = qualified(group.name, beam.name)
            survey = beam.lotaas_name or survey
            pointing = beam.pointing or (survey.pointing if survey else "")
            whole = assemble(replace(beam, name=name, pointing=pointing, clustered=clustered), own)
            if all(part.may_be_clustered for part in own) and looks_clustered(whole.events):
                whole = BeamInput(replace(whole.beam, clustered=True), whole.events)
            yield whole

    def _pooled(self, file_format: Format, parts: list[Part]) -> Iterator[BeamInput]:
        """Join files that make sense only together."""
        assert file_format.pool
        inf = self._outer_inf() or Inf()
        if file_format.numbers_beams_per_file:
            _name_beams_by_file([part for part in parts if len(part.events)])
        beams = list(file_format.pool(parts, inf)) or [(Beam(parts[0].stem, inf), parts)]
        for beam, own in sorted(beams, key=lambda pair: (pair[0].pointing, names.natural_key(pair[0].name))):
            yield assemble(replace(beam, clustered=file_format.clustered), own)


def _name_beams_by_file(parts: list[Part]) -> None:
    groups = names.group_files({part.path for part in parts})
    if len(groups) > 1:
        labels = {path: group.name for group in groups for path in group.paths}
        for part in parts:
            part.origin = part.origin._replace(beam=f"{labels[part.path]}/{part.origin.beam}")


def _repeat_warning(group: names.FileGroup) -> str:
    folders = list(dict.fromkeys(names.split_name(path).folder for path in group.paths))
    return f"{group.name} is in {folders[0]} and again in {folders[1]}; events that the copies share count once"
