"""From the user's paths to units of work, and from each of those to beams of events."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from sps.base import lotaas
from sps.base.beam import BeamInput, Inf
from sps.base.settings import Settings
from sps.base.tables import PLAN
from sps.errors import InputError, SpsError, escape_controls
from sps.io.events import file_names as names
from sps.io.events.discovery import Discovery
from sps.io.events.reader import BeamReader
from sps.io.events.sps2018 import MAGIC as HDF5
from sps.io.files.stream import open_stream
from sps.io.inf import read_inf
from sps.notices import warn
from sps.physics import Band

_POOLED = ("Heimdall", "MeerTRAP", "TransientX", "AMBER")  # their beams and pointings are spread over files


@dataclass(frozen=True)
class InputFiles:
    """Files that are read together: one beam's, or a tarball or table of many beams."""

    name: str  # a guess, for messages and for order: the files may name their beams otherwise
    paths: tuple[str, ...]  # absolute; all that the result depends on, with the .inf last
    inf: str | None = None
    optional: bool = False  # a tarball met in a folder, which may hold anything
    crowded: bool = False  # the run has other sources, whose beams may have the same names


def find_inputs(inputs: Iterable[str | os.PathLike[str]]) -> list[InputFiles]:
    """The sources among files, folders, tarballs and globs, in natural order."""
    found = Discovery()
    given = [os.fspath(item) for item in inputs]
    for item in given:
        found.add(item)
    pools: dict[str, list[str]] = defaultdict(list)
    for path, searcher in sorted(found.files.items()):
        pools[searcher if searcher in _POOLED else ""].append(path)
    sources = []
    groups = names.group_files(pools.pop("", []))
    for group in groups:
        meant = len(groups) == len(found.given_infs) == 1
        inf = min(found.given_infs) if meant else found.inf_of(group.paths)
        paths = (*group.paths, inf) if inf else tuple(group.paths)
        sources.append(InputFiles(group.name, paths, inf, found.optional.issuperset(group.paths)))
    for files in pools.values():
        name = names.split_name(files[0] if len(files) == 1 else os.path.commonpath(files)).base
        sources.append(InputFiles(name, tuple(files)))
    if not sources:
        where = ", ".join(given[:3]) + (", ..." if len(given) > 3 else "")
        raise SpsError(escape_controls(f"no events in {where}: {found.why_none()}") if given else "no input was given")
    sources.sort(key=lambda source: names.natural_key(source.name))
    return [replace(source, crowded=len(sources) > 1) for source in sources]


def read_input(source: InputFiles, settings: Settings) -> Iterator[BeamInput]:
    """Every beam that can be read. If some cannot, an InputError follows the last of the others."""

    @cache
    def outer_inf() -> Inf | None:
        path = settings.inf or source.inf
        return read_inf(path) if path else None

    @cache
    def raw_band() -> Band | None:
        from sps.io.raw.observation import common_band

        return common_band(settings.raw)

    failures: list[InputError] = []
    reading = BeamReader(failures, outer_inf, override=settings.inf is not None)
    seen: set[tuple[str, str]] = set()
    for found in _beams(source, reading):
        if settings.raw and not (found.beam.inf.band or settings.band) and (band := raw_band()):
            warn(f"the band is taken from the raw data: {band.low:g}-{band.high:g} MHz", n_beams=1)
            beam = replace(found.beam, inf=replace(found.beam.inf, band=band))
            found = found._replace(beam=beam)
        name = _distinct_name(source, found)
        if (found.beam.pointing, name) in seen:
            warn(f"{name} is in {source.paths[0]} more than once, so its pulses may count twice")
        seen.add((found.beam.pointing, name))
        yield found._replace(beam=replace(found.beam, name=name))
    if failures:
        more = f" (and {len(failures) - 1} more files cannot be read)" if len(failures) > 1 else ""
        raise InputError(failures[0].path, failures[0].cause + more, failures[0].line)
    if not (seen or source.optional):
        raise InputError(source.paths[0], "holds no events in any format that sps knows")


def _beams(source: InputFiles, reading: BeamReader) -> Iterator[BeamInput]:
    for path in source.paths[: -1 if source.inf else None]:
        try:
            with open_stream(path) as stream:
                if stream.peek(len(HDF5)) == HDF5 and (stored := _stored_beams(path)):
                    yield from stored
                else:
                    yield from reading.take(stream, expected=not names.is_tarball(path))
        except InputError as error:
            reading.fail(path, error)
    yield from reading.beams()


def _stored_beams(path: str) -> Iterator[BeamInput] | None:
    """The events in a result of this program, to be searched again."""
    from sps.io.results import store

    if store.format_of(Path(path)) != store.FORMAT:
        return None
    result = store.load(path)
    return (
        BeamInput(found.beam, found.events.table, found.events.trials[["dm", "sample_time"]].astype(PLAN))
        for found in map(result.read_beam, result.beams)
    )


def _distinct_name(source: InputFiles, found: BeamInput) -> str:
    """A name that no other source of the run can give: the source's own, or the beam's behind it."""
    name, base = found.beam.name, names.last_part(source.name)
    if name == base:
        return source.name
    telling = found.beam.pointing or lotaas.parse_name(name) or (base == source.name and base in name)
    return names.qualified(source.name, name) if source.crowded and not telling else name
