"""The units of parallel work: what they are, and what a worker does with one."""

import os
import traceback
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sps.base.beam import Beam, BeamInput
from sps.base.events import as_event_table
from sps.base.settings import Settings
from sps.base.tables import EVENT, Table
from sps.errors import InputError, SpsError, escape_controls
from sps.io.events.inputs import InputFiles, find_inputs, read_input
from sps.io.files.atomic import replacing
from sps.pipeline.running.checkpoint import Outcome, read_index, shelve, write_index
from sps.pipeline.stages import search_beam


@dataclass(frozen=True)
class Given:
    """One beam's events from the caller's memory. For other processes they are put in a file."""

    name: str
    events: Table | Path

    def saved(self, path: Path) -> "Given":
        with replacing(path) as scratch:
            scratch.write_bytes(np.asarray(self.events).view(np.uint8).data)
        return Given(self.name, path)


Work: TypeAlias = InputFiles | Given


def find_work(inputs: Any) -> tuple[list[InputFiles] | list[Given], list[str]]:
    """The work in paths or in events from memory, and warnings about it."""
    if isinstance(inputs, str | os.PathLike):
        return find_inputs([inputs])
    if _is_table(inputs):
        inputs = {"events": inputs}
    if isinstance(inputs, Mapping):
        return [Given(str(name), as_event_table(events)) for name, events in inputs.items()], []
    paths = list(inputs) if isinstance(inputs, Iterable) else [inputs]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise SpsError("the inputs must be paths, or events with the columns time, dm, snr and width")
    return find_inputs(paths)


def search_work(work: Work, settings: Settings, spool: Path) -> Outcome:
    """Search every beam of one input into a spool file, unless an earlier run did. A beam that fails is noted."""
    if not spool.parent.is_dir():
        raise SpsError(
            escape_controls(f"a worker cannot see {spool.parent}: the output folder must be on a shared disk")
        )
    if (outcome := read_index(spool)) is not None:
        return outcome
    outcome = Outcome()
    with replacing(spool) as scratch, scratch.open("wb") as file:
        for given in _beams_of(work, settings, outcome.failures):
            try:
                found = search_beam(given, settings)
            except Exception as error:
                outcome.failures.append(failure_of(given.beam.name, error))
            else:
                outcome.beams.append(shelve(found, file, spool))
        write_index(outcome, file)
    return outcome


def failure_of(name: str, error: Exception) -> str:
    """One line on what cost a beam or a pointing. An error that concerns the whole run is raised again."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, SpsError):
        raise error
    if isinstance(error, MemoryError):
        return escape_controls(f"{name}: not enough memory: try fewer --jobs, or a higher --min-event-snr")
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = f"{Path(frame.filename).name}, line {frame.lineno}"
    return escape_controls(
        f"{name}: a fault in sps, worth reporting: {type(error).__name__} in {place}: {error!s:.200}"
    )


def _beams_of(work: Work, settings: Settings, failures: list[str]) -> Iterator[BeamInput]:
    try:
        if isinstance(work, InputFiles):
            yield from read_input(work, settings)
        else:
            events = np.fromfile(work.events, EVENT) if isinstance(work.events, Path) else work.events
            yield BeamInput(Beam(work.name), events)
    except Exception as error:
        failures.append(failure_of(work.name, error))


def _is_table(inputs: Any) -> bool:
    if isinstance(inputs, Mapping):
        return not all(isinstance(value, Mapping) or _is_table(value) for value in inputs.values())
    return hasattr(inputs, "columns") or getattr(getattr(inputs, "dtype", None), "names", None) is not None
