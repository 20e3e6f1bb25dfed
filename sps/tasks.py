"""The units of parallel work: what they are, and what a worker does with one."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sps.beam import Beam, BeamInput
from sps.beam_search import search_beam
from sps.errors import InputError, SpsError
from sps.events import as_event_table
from sps.io.sources import Source, find_sources, read_source
from sps.settings import Settings
from sps.spool import Searched, shelve


class Outcome(NamedTuple):
    beams: list[Searched]
    failures: list[str]


def find_work(inputs: Any) -> tuple[list[Source] | list[BeamInput], list[str]]:
    """The work in paths or in events from memory, and warnings about it."""
    if isinstance(inputs, str | os.PathLike):
        return find_sources([inputs])
    if _is_table(inputs):
        inputs = {"events": inputs}
    if isinstance(inputs, Mapping):
        return [BeamInput(Beam(str(name)), as_event_table(events)) for name, events in inputs.items()], []
    paths = list(inputs) if isinstance(inputs, Iterable) else [inputs]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise SpsError("the inputs must be paths, or events with the columns time, dm, snr and width")
    return find_sources(paths)


def search_work(work: Source | BeamInput, settings: Settings, stem: Path | None) -> Outcome:
    """Search every beam of one input, and spool each to a file that starts with `stem`. Bad input is no exception."""
    outcome = Outcome([], [])
    try:
        for number, given in enumerate(read_source(work, settings) if isinstance(work, Source) else [work]):
            path = stem and stem.with_name(f"{stem.name}.{number}.beam")
            outcome.beams.append(shelve(search_beam(given, settings), path))
    except InputError as error:
        outcome.failures.append(str(error))
    return outcome


def _is_table(inputs: Any) -> bool:
    if isinstance(inputs, Mapping):
        return not all(isinstance(value, Mapping) or _is_table(value) for value in inputs.values())
    return hasattr(inputs, "columns") or getattr(getattr(inputs, "dtype", None), "names", None) is not None
