"""From the user's paths to units of work, and from each of those to beams of events."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from sps.base import lotaas
from sps.base.beam import Beam, BeamInput, Inf
from sps.base.settings import Settings
from sps.base.tables import PLAN
from sps.errors import InputError, NoEventsError, SpsError
from sps.io.events import file_names as names
from sps.io.events.discovery import Discovery, first_dms
from sps.io.events.format import HDF5_MAGIC, Format
from sps.io.events.reader import BeamReader, Given
from sps.io.events.trial_files import join_trials
from sps.io.files.paths import last_part, qualified
from sps.io.files.stream import open_stream
from sps.io.inf import read_inf
from sps.notices import warn
from sps.physics import Band


@dataclass(frozen=True)
class InputFiles:
    """Files that are read together: one beam's, or a tarball or table of many beams."""

    name: str  # a guess, for messages and for order: the files may name their beams otherwise
    paths: tuple[str, ...]  # absolute; all that the result depends on, with the .inf last
    inf: str | None = None
    optional: bool = False  # a tarball met in a folder, which may hold anything
    crowded: bool = False  # the run has other inputs, whose beams may have the same names


def find_inputs(inputs: Iterable[str | os.PathLike[str]]) -> list[InputFiles]:
    """Sort the events among files, folders, tarballs and globs into units of work, in natural order."""
    discovery = Discovery()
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
        from sps.io.raw.observation import common_band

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
        name = _distinct_name(files, beam)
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
