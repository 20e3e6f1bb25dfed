"""The order of work. A survey goes pointing by pointing, so neither memory nor scratch space grows with it."""

import os
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from sps.base.beam import Beam
from sps.base.pointing_names import named_pointing, pointing_names
from sps.io.events.file_names import natural_key
from sps.io.files.manifest import KEPT
from sps.io.results.folder import claim
from sps.notices import Notice, collecting, log
from sps.pipeline.outputs import finish_pointing, keep_if_fuller, write_pointing
from sps.pipeline.raw_search import RawInput
from sps.pipeline.running.checkpoint import SavedBeam
from sps.pipeline.running.fingerprint import digest, input_key, is_done, mark_done
from sps.pipeline.running.run import Run
from sps.pipeline.running.tasks import Input, InputInMemory, Searched, failure_of, search_input
from sps.workers import progress, start_workers
from sps.workers.protocol import Lost, Task

_FINISHING = threading.Lock()  # matplotlib is not safe in threads, and an executor may use them


@dataclass(eq=False)
class Pointing:
    """A pointing's inputs, and what has come of them so far."""

    name: str
    inputs: list[Input] = field(default_factory=list)
    beams: list[SavedBeam] = field(default_factory=list)  # which had to be searched to learn their pointing
    searched: dict[int, Searched] = field(default_factory=dict)  # by place in `inputs`

    @property
    def known_beams(self) -> list[Beam]:
        """The beams whose headers have been read."""
        of_raw_data = [item.beam for item in self.inputs if isinstance(item, RawInput)]
        return [beam.summary.beam for beam in self.beams] + of_raw_data


class PointingStatus(NamedTuple):
    """What became of one pointing of a survey."""

    folder: Path | None  # None if it has no result
    notices: Sequence[Notice] = ()  # those that its store does not hold
    reused: bool = False


def search_inputs(inputs: Sequence[Input], run: Run) -> Searched:
    """Map `search_input` over the inputs. Each leaves a checkpoint."""
    searched = {}
    with (
        start_workers(run.max_workers or run.settings.jobs, len(inputs), run.executor) as workers,
        progress("Searching beams", len(inputs)) as advance,
    ):
        for number, item in enumerate(inputs):
            workers.submit(_task(number, item, run))
        for _ in inputs:
            number, answer = workers.next_done()
            searched[number] = _received(answer, inputs[number])
            advance(seconds=_seconds_in(inputs[number]))
    return _in_order([], searched)


def find_pointings(inputs: Sequence[Input], run: Run) -> tuple[list[Pointing], list[Notice]]:
    """Sort inputs into pointings. Those whose names tell none are searched now, and their failures returned."""
    pointings: dict[str, Pointing] = {}
    unnamed = []
    # The headers of raw data tell their pointings, so a finished pointing is known before it is searched again.
    by_header = iter(pointing_names([item.beam for item in inputs if isinstance(item, RawInput)]))
    for item in inputs:
        name = next(by_header) if isinstance(item, RawInput) else named_pointing(item.name)
        if name:
            pointings.setdefault(name, Pointing(name)).inputs.append(item)
        else:
            unnamed.append(item)
    beams, failures = search_inputs(unnamed, run)
    names = pointing_names([beam.summary.beam for beam in beams])
    for beam, name in zip(beams, names, strict=True):
        pointings.setdefault(name, Pointing(name)).beams.append(beam)
    return [pointings[name] for name in sorted(pointings, key=natural_key)], failures


def search_pointings(pointings: Sequence[Pointing], folders: Mapping[str, Path], run: Run) -> dict[str, PointingStatus]:
    """Search each pointing into its folder. A worker finishes one while others begin the next."""
    names = [pointing.name for pointing in pointings]
    keys = {}
    waiting = deque(pointings)
    statuses: dict[str, PointingStatus] = {}
    n_tasks = sum(len(pointing.inputs) + 1 for pointing in pointings)
    with (
        start_workers(run.max_workers or run.settings.jobs, n_tasks, run.executor) as workers,
        progress(f"Searching {len(pointings):,} pointings", n_tasks) as advance,
    ):
        while len(statuses) < len(pointings):
            if waiting and workers.has_capacity:
                pointing = waiting.popleft()
                keys[pointing] = _pointing_key(pointing, run)
                if is_done(folders[pointing.name], keys[pointing]):
                    statuses[pointing.name] = PointingStatus(folders[pointing.name], reused=True)
                    advance(len(pointing.inputs) + 1)
                    continue
                for number, item in enumerate(pointing.inputs):
                    workers.submit(_task((pointing, number), item, run))
            else:
                (pointing, number), answer = workers.next_done()
                advance(seconds=0 if number is None else _seconds_in(pointing.inputs[number]))
                if number is None:
                    statuses[pointing.name] = _close(pointing, answer)
                    continue
                pointing.searched[number] = _received(answer, pointing.inputs[number])
            if len(pointing.searched) == len(pointing.inputs):
                searched = _in_order(pointing.beams, pointing.searched)
                arguments = pointing.name, searched, replace(run, executor=None), folders[pointing.name], keys[pointing]
                workers.submit(Task((pointing, None), _finish, arguments, urgent=True))
    return {name: statuses[name] for name in names}


def _task(tag: object, item: Input, run: Run) -> Task:
    checkpoint = run.checkpoints / input_key(item)
    if isinstance(item, InputInMemory) and run.executor is not None:
        item = item.saved(checkpoint.with_suffix(".events"))
    return Task(tag, search_input, (item, run.settings, checkpoint))


def _seconds_in(item: Input) -> float:
    """How long an input's raw data last; 0 for events."""
    inf = item.beam.inf if isinstance(item, RawInput) else None
    return (inf.n_samples or 0) * (inf.sample_time or 0) if inf else 0.0


def _received(answer: Searched | Lost, item: Input) -> Searched:
    if isinstance(answer, Lost):
        return Searched([], [failure_of(item.name, answer)])
    log.info("Searched %s: %s events", item.name, f"{sum(beam.summary.n_events for beam in answer.beams):,}")
    return answer


def _in_order(beams: Sequence[SavedBeam], searched: dict[int, Searched]) -> Searched:
    """Join what the workers sent back, in an order that does not depend on which of them was quickest."""
    whole = Searched(list(beams), [])
    for number in sorted(searched):
        whole.beams.extend(searched[number].beams)
        whole.failures.extend(searched[number].failures)
    return whole


def _pointing_key(pointing: Pointing, run: Run) -> str:
    inputs = [input_key(item) for item in pointing.inputs]
    beams = [(beam.path.name, beam.summary.beam.name) for beam in pointing.beams]
    found_unasked = [os.environ.get(name) for name in ("PSRCAT_FILE", "PRESTO")]
    return digest(run.checkpoints.name, run.settings.plots, found_unasked, inputs, beams)


def _finish(name: str, searched: Searched, run: Run, folder: Path, key: str) -> PointingStatus:
    """Write a pointing's folder. If it lacks a beam it is not marked as done, so the next run tries again."""
    if not searched.beams:
        return PointingStatus(None, searched.failures)
    with _FINISHING, ExitStack() as stack:
        try:
            stack.enter_context(claim(folder))
            stored = finish_pointing(searched.beams, searched.failures, run)
            with collecting() as kept:
                keep_if_fuller(folder, stored)
            written = write_pointing(stored, folder, run, in_survey=True)
        except Exception as error:
            return PointingStatus(None, [*searched.failures, failure_of(name, error)])
        late = [Notice(f"{name}: {notice}") for notice in written.notices if notice not in stored.notices]
        if not searched.failures and all(KEPT in notice.text for notice in late):
            with collecting() as renamed:
                mark_done(folder, key)
            late += renamed
    return PointingStatus(folder, kept + late)


def _close(pointing: Pointing, status: PointingStatus | Lost) -> PointingStatus:
    """Free the disk and the memory that a finished pointing took."""
    beams, failures = _in_order([], pointing.searched)
    pointing.searched.clear()
    for beam in beams:
        beam.path.unlink(missing_ok=True)
    log.info("Finished %s", pointing.name)
    if isinstance(status, Lost):
        return PointingStatus(None, [*failures, failure_of(pointing.name, status)])
    return status
