"""Sort the user's files of events into units of work, and read each unit into beams."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from sps.base import lotaas
from sps.base.beam import Beam, BeamInput, Inf
from sps.base.names import STORE_NAME
from sps.base.settings import Settings
from sps.base.tables import PLAN
from sps.errors import InputError, NoEventsError, SpsError
from sps.io.events import file_names as names
from sps.io.events.discovery import Discovery
from sps.io.events.format import Format, Head
from sps.io.events.formats import presto
from sps.io.events.reader import BeamReader, Given, recognise
from sps.io.files.delimited import cells_of
from sps.io.files.paths import last_part, qualified
from sps.io.files.stream import open_stream
from sps.io.identify import HDF5_MAGIC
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


def find_inputs(inputs: Iterable[str | os.PathLike[str]], discovery: Discovery | None = None) -> list[InputFiles]:
    """Sort the events among files, folders, tarballs and globs into units of work, in natural order.

    A caller that passes a `discovery` can learn from it what else was met.
    """
    discovery = discovery or Discovery()
    given = [os.fspath(item) for item in inputs]
    if not given:
        raise SpsError("no input was given")
    for item in given:
        discovery.add(item)
    units = _units_of(discovery)
    discovery.find_exports({unit.paths[0]: unit.inf for unit in units})
    exports = set(discovery.exports)
    units = [unit for unit in units if unit.paths[0] not in exports]
    if not units:
        where = ", ".join(given[:3]) + (", ..." if len(given) > 3 else "")
        raise NoEventsError(f"no events in {where}: {discovery.why_none()}")
    units.sort(key=lambda files: names.natural_key(files.name))
    return [replace(files, crowded=len(units) > 1) for files in units]


def _units_of(discovery: Discovery) -> list[InputFiles]:
    """Make one unit of all the files of each format that pools them, and group the other files by their names."""
    pools: dict[Format, list[str]] = defaultdict(list)
    unpooled = []
    for path, file_format in sorted(discovery.files.items()):
        if file_format and file_format.pool:
            pools[file_format].append(path)
        else:
            unpooled.append(path)
    units = []
    groups = names.join_trials(names.group_files(unpooled), _first_dms)
    for group in groups:
        inf: str | None
        if len(groups) == len(discovery.given_infs) == 1:  # The user named one .inf, and there is one beam.
            (inf,) = discovery.given_infs
        else:
            inf = discovery.inf_of(group.paths) or discovery.inf_of([group.namesake])
        paths = (*group.paths, inf) if inf else tuple(group.paths)
        units.append(InputFiles(group.name, paths, inf, discovery.optional.issuperset(group.paths)))
    for pool in pools.values():
        units.append(InputFiles(names.split_name(os.path.commonpath(pool)).base, tuple(pool)))
    return units


def _first_dms(path: str) -> set[float] | None:
    """Read the DMs in the first lines of a file of PRESTO's. None for any other file."""
    try:
        with open_stream(path) as stream:
            head = Head(stream, expected=True)
            if recognise(head) is not presto.FORMAT:
                return None
            return {float(cells_of(line)[0]) for line in head.data}
    except (InputError, ValueError):
        return set()  # It may be a trial all the same, and its reader will name the fault.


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

    def given_band() -> object:
        return settings.band or (settings.raw and raw_band())

    failures: list[InputError] = []
    clustered = {"yes": True, "no": False}.get(settings.clustered)
    given = Given(inf=outer_inf, inf_overrides=settings.inf is not None, band=given_band, clustered=clustered)
    reader = BeamReader(failures, given)
    seen: set[tuple[str, str]] = set()
    for beam, events, plan, fits in _beams(files, reader, clustered):
        if settings.raw and not (beam.inf.band or settings.band) and (band := raw_band()):
            warn(f"the band is taken from the raw data: {band.low:g}-{band.high:g} MHz", n_beams=1)
            beam = replace(beam, inf=replace(beam.inf, band=band), band_from_raw=True)
        # A stored beam was given its distinct name by the search that made it.
        name = beam.name if last_part(files.paths[0]) == STORE_NAME else _distinct_name(files, beam)
        if (beam.pointing, name) in seen:
            warn(f"{name} is in {files.paths[0]} more than once, so its pulses may count twice")
        seen.add((beam.pointing, name))
        yield BeamInput(replace(beam, name=name), events, plan, fits)
    if failures:
        more = f" (and {len(failures) - 1} more files cannot be read)" if len(failures) > 1 else ""
        raise InputError(failures[0].path, failures[0].cause + more, failures[0].line)
    if not (seen or files.optional):
        skipped = f"; {reader.last_skip}" if reader.last_skip else ""
        raise InputError(files.paths[0], f"holds no events in any format that sps knows{skipped}")


def _beams(files: InputFiles, reader: BeamReader, clustered: bool | None) -> Iterator[BeamInput]:
    paths = files.paths[:-1] if files.inf else files.paths
    for path in paths:
        try:
            with open_stream(path) as stream:
                if stream.peek(len(HDF5_MAGIC)) == HDF5_MAGIC and _is_pointings_store(path):
                    yield from _stored_beams(path, clustered, reader.failures)
                else:
                    yield from reader.take(stream, expected=not names.is_tarball(path))
        except InputError as error:
            reader.fail(path, error)
    yield from reader.beams()


def _is_pointings_store(path: str) -> bool:
    from sps.io.results import store  # h5py is slow to import, and few inputs need it

    return store.format_of(Path(path)) == store.FORMAT


def _stored_beams(path: str, clustered: bool | None, failures: list[InputError]) -> Iterator[BeamInput]:
    """Read the events in a result of sps, to search them again. A damaged beam is added to `failures`."""
    from sps.io.results import store

    result = store.load(path)
    for name in result.beams:
        try:
            saved = result.read_beam(name)
        except InputError as error:
            failures.append(error)
            continue
        if clustered is None or clustered == saved.beam.clustered:
            plan = saved.events.trials[["dm", "sample_time"]].astype(PLAN)
            yield BeamInput(saved.beam, saved.events.table, plan, saved.events.fits)
        else:  # The user now says that the rows are of the other kind, so the stored trials do not apply.
            yield BeamInput(replace(saved.beam, clustered=clustered), saved.events.table)


def _distinct_name(files: InputFiles, beam: Beam) -> str:
    """Give a beam a name that no other input of the run can give, if need be by putting its input's name before it."""
    base = last_part(files.name)
    if beam.name == base:
        return files.name
    holds_inputs_name = base == files.name and base in beam.name
    is_distinct = beam.pointing or lotaas.parse_name(beam.name) or holds_inputs_name
    return qualified(files.name, beam.name) if files.crowded and not is_distinct else beam.name
