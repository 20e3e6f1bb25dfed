"""The units of parallel work: what they are, and what a worker does with one."""

import os
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sps.base.beam import Beam, BeamInput
from sps.base.events import without_repeats
from sps.base.result import BeamResult
from sps.base.settings import Settings
from sps.base.tables import EVENT, EventTable, Table
from sps.errors import InputError, SpsError, escape_controls
from sps.group.prepare import completed
from sps.io.events.in_memory import beams_in_memory
from sps.io.events.inputs import InputFiles, read_input
from sps.io.files.atomic import replacing
from sps.io.inf import read_inf
from sps.io.raw.index import common_band
from sps.io.raw.masks import masks_beside
from sps.io.results import store
from sps.jobs.checkpoint import SavedBeam, read_index, save_beam, write_index
from sps.jobs.ledger import digest, events_fingerprint, raw_fingerprint, unique_fingerprint
from sps.jobs.raw_search import RawInput, discard_stretches, search_raw_beam
from sps.jobs.run import Run
from sps.notices import Notice, collecting, warn
from sps.pipeline.beam import search_beam
from sps.workers.protocol import Lost, Task


@dataclass(frozen=True)
class InputInMemory:
    """One beam's events from the caller's memory. For other processes they are put in a file."""

    beam: Beam
    events: EventTable | Path
    plan: Table | None = None

    @property
    def name(self) -> str:
        """The beam's name."""
        return self.beam.name

    def saved(self, path: Path) -> "InputInMemory":
        """Write the events to a file, and return an input that reads them there."""
        with replacing(path) as scratch:
            scratch.write_bytes(np.asarray(self.events).view(np.uint8).data)
        return replace(self, events=path)


Input: TypeAlias = InputFiles | InputInMemory | RawInput


class Searched(NamedTuple):
    """What came of searching one input, or several."""

    beams: list[SavedBeam]
    failures: list[Notice]  # and any other notices that no beam carries


def paths_in(inputs: Any) -> list[str] | None:
    """List the paths that a caller gave, or return None for data in memory."""
    if isinstance(inputs, str | os.PathLike):
        return [os.fspath(inputs)]
    if _is_table(inputs) or isinstance(inputs, Mapping):
        return None
    paths = list(inputs) if isinstance(inputs, Iterable) else [inputs]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise SpsError("the inputs must be paths, or events with the columns time, dm, snr and width, or one `Spectra`")
    return [os.fspath(path) for path in paths]


def inputs_in_memory(inputs: Any) -> list[InputInMemory]:
    """Make a unit of work for each beam in a table of events, or in such tables by beam name."""
    tables = {"events": inputs} if _is_table(inputs) else {str(name): table for name, table in inputs.items()}
    return [InputInMemory(given.beam, given.events, given.plan) for given in beams_in_memory(tables)]


def input_fingerprint(item: Input) -> str:
    """Fingerprint one input by its files. Data from memory, and data with injections, are never the same again."""
    if isinstance(item, InputFiles):
        return events_fingerprint(item.paths)
    if isinstance(item, RawInput) and item.beam.files and not item.inject:
        paths = list(map(Path, item.beam.files))
        return digest(raw_fingerprint(paths, masks_beside(paths)), item.beam.digests)
    return unique_fingerprint()


def task_for(tag: object, item: Input, run: Run) -> Task:
    """Make the task that searches an input into its checkpoint."""
    # A checkpoint holds the names of its beams, and those depend on the other inputs.
    naming = (item.name, item.crowded) if isinstance(item, InputFiles) else item.name
    checkpoint = run.checkpoints / digest(input_fingerprint(item), naming)
    if isinstance(item, InputInMemory) and run.executor is not None:
        item = item.saved(checkpoint.with_suffix(".events"))
    return Task(tag, search_input, (item, run.settings, checkpoint))


def search_input(item: Input, settings: Settings, checkpoint: Path) -> Searched:
    """Search every beam of one input into a checkpoint, unless an earlier run did. A failure costs only its beam."""
    if not checkpoint.parent.is_dir():
        raise SpsError(f"a worker cannot see {checkpoint.parent}: the output folder must be on a shared disk")
    finished = read_index(checkpoint)
    if finished is not None and not has_outdated_band([beam.summary.beam for beam in finished], settings):
        return Searched(finished, [])
    beams, failures = Searched([], [])
    with replacing(checkpoint) as scratch, scratch.open("wb") as file, collecting() as notices:
        for beam in _searched_beams(item, settings, checkpoint, failures):
            if beam is not None:
                saved = save_beam(beam, notices, file, checkpoint)
                if isinstance(item, RawInput):
                    saved = replace(saved, inject=item.inject, spectra=item.spectra)
                beams.append(saved)
            notices.clear()
        if notices:  # They came after the last beam, or from an input that has none.
            beams = _with_last_notices(beams, notices, failures)
        if not failures:  # Otherwise the next run tries again, since the cause may have passed.
            write_index(beams, file)
    if not beams:
        checkpoint.unlink()
    elif isinstance(item, RawInput):
        discard_stretches(checkpoint)  # Only now is the whole beam safe on disk.
    return Searched(beams, failures)


def has_outdated_band(beams: Iterable[Beam], settings: Settings) -> bool:
    """Tell whether beams whose files give no band would now take one from --raw that they were not searched with."""
    bands = {beam.inf.band for beam in beams if beam.band_from_raw or not beam.inf.band}
    band = common_band(settings.raw) if bands and settings.raw else None
    return band is not None and bands != {band}


def failure_of(name: str, error: Exception | Lost) -> Notice:
    """Say in one line why a beam or a pointing was lost. An error that concerns the whole run is raised again."""
    if isinstance(error, InputError):
        text = str(error)
    elif isinstance(error, SpsError):
        raise error
    elif isinstance(error, Lost):
        text = f"{name}: {error}"
    elif isinstance(error, MemoryError):
        text = f"{name}: not enough memory: try fewer --jobs, or a higher --min-event-snr"
    else:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}, line {frame.lineno}"
        text = f"{name}: a fault in sps, worth reporting: {type(error).__name__} in {place}: {error!s:.200}"
    return Notice(escape_controls(text), is_failure=True)


def _with_last_notices(beams: list[SavedBeam], notices: list[Notice], failures: list[Notice]) -> list[SavedBeam]:
    """Find a way back for notices that are of no beam, such as those on what a tarball holds besides events."""
    if not beams:
        failures += notices
        return beams
    return [*beams[:-1], replace(beams[-1], notices=(*beams[-1].notices, *notices))]


def _searched_beams(
    item: Input, settings: Settings, checkpoint: Path, failures: list[Notice]
) -> Iterator[BeamResult | None]:
    """Search an input's beams in turn. One that fails gives None, and joins the failures."""

    def attempt(name: str, search: Callable[..., BeamResult], *arguments: Any) -> BeamResult | None:
        try:
            return search(*arguments)
        except Exception as error:
            failures.append(failure_of(name, error))
            return None

    if isinstance(item, RawInput):
        yield attempt(item.name, search_raw_beam, item, settings, checkpoint)
    else:
        for given in _beams_of(item, settings, failures):
            yield attempt(given.beam.name, _search_events, given, item, settings)


def _search_events(given: BeamInput, item: Input, settings: Settings) -> BeamResult:
    """Search a beam's events. If they are our own, from a store, the record of their cleaning goes along."""
    beam = search_beam(*_with_band_in_settings(_with_digest(given), settings))
    if given.beam.from_raw and isinstance(item, InputFiles):
        for stored, channels, masked in store.cleaning_tables(Path(item.paths[0])):
            if stored.files == given.beam.files:
                return replace(beam, channels=channels, masked=masked)
    return beam


def _with_digest(given: BeamInput) -> BeamInput:
    """Give undated events a fingerprint, since nothing else tells them from another night's in a file of that name.

    It is of the earliest event, which stays the same as a searcher appends to its list.
    """
    beam, events = given.beam, given.events
    if beam.inf.epoch or beam.from_raw or beam.digests or not beam.files or not len(events):
        return given
    earliest = events[events["time"] == events["time"].min()]
    return given._replace(beam=replace(beam, digests=(digest(min(earliest[["time", "dm", "snr"]].tolist())),)))


def _beams_of(item: InputFiles | InputInMemory, settings: Settings, failures: list[Notice]) -> Iterator[BeamInput]:
    try:
        if isinstance(item, InputFiles):
            yield from read_input(item, settings)
        else:
            yield _from_memory(item, settings)
    except Exception as error:
        failures.append(failure_of(item.name, error))


def _from_memory(item: InputInMemory, settings: Settings) -> BeamInput:
    """Complete a beam from memory with what the settings would tell of a file."""
    events = np.fromfile(item.events, EVENT) if isinstance(item.events, Path) else item.events
    beam = item.beam
    if settings.inf:
        from_rows = {name: value for name, value in vars(beam.inf).items() if value}
        beam = replace(beam, inf=replace(read_inf(settings.inf), **from_rows))
    if settings.clustered != "auto":
        beam = replace(beam, clustered=settings.clustered == "yes")
    elif beam.clustered:
        warn("the rows were taken to be whole pulses: if they are events, give clustered=False", n_beams=1)
    if beam.clustered:  # A row that is there twice is one pulse.
        return BeamInput(beam, without_repeats(events))
    return BeamInput(beam, events, item.plan)


def _with_band_in_settings(given: BeamInput, settings: Settings) -> tuple[BeamInput, Settings]:
    """Put a list's band in the settings, by which alone its rows are aligned, if their time reference needs one."""
    band = given.beam.inf.band
    if band and given.beam.clustered and settings.time_reference in ("centre", "infinite"):
        return given._replace(beam=completed(given.beam, settings)), replace(settings, band=band)
    return given, settings


def _is_table(inputs: Any) -> bool:
    if isinstance(inputs, Mapping):
        return not all(isinstance(value, Mapping) or _is_table(value) for value in inputs.values())
    return hasattr(inputs, "columns") or getattr(getattr(inputs, "dtype", None), "names", None) is not None
