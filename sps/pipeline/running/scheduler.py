"""The order of work. A survey goes pointing by pointing, so neither memory nor scratch space grows with it."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sps.base.pointing_names import folder_names, named_pointing, pointing_names
from sps.base.result import Result
from sps.base.settings import Settings
from sps.errors import escape_controls
from sps.io.events.file_names import natural_key
from sps.io.results.folder import claim
from sps.io.results.store import stored_warnings
from sps.pipeline.running.checkpoint import Outcome
from sps.pipeline.running.fingerprint import digest, is_done, mark_done, work_key
from sps.pipeline.running.tasks import Given, Work, failure_of, search_work
from sps.workers import progress, start_workers
from sps.workers.protocol import Lost, Task, Workers

Finish = Callable[[Outcome, Settings, Path | None, Any], Result]  # the last is an executor
_FINISHING = threading.Lock()  # matplotlib is not safe in threads, and an executor may use them


@dataclass
class Pointing:
    name: str
    work: list[Work] = field(default_factory=list)  # still to be read
    outcome: Outcome = field(default_factory=Outcome)  # of what has been read


@dataclass
class Ending:
    """What became of one pointing of a survey."""

    name: str
    folder: Path | None  # None if it has no result
    failures: list[str] = field(default_factory=list)  # why not
    reused: bool = False
    notes: tuple[str, ...] = ()  # the warnings that came after its store was written, as those about plots do


@dataclass(eq=False)
class _Job:
    """A pointing under way."""

    pointing: Pointing
    folder: Path
    spools: list[Path]  # one for each item of its work
    key: str
    outcomes: dict[int, Outcome] = field(default_factory=dict)

    def outcome(self) -> Outcome:
        return Outcome.joined([self.pointing.outcome, *(outcome for _, outcome in sorted(self.outcomes.items()))])

    def end(self, ending: Ending | Lost) -> Ending:
        for spool in self.spools:
            spool.unlink(missing_ok=True)
        if isinstance(ending, Lost):
            name = self.pointing.name
            return Ending(name, None, [*self.outcome().failures, escape_controls(f"{name}: {ending}")])
        return ending


@dataclass(frozen=True)
class Schedule:
    settings: Settings
    scratch: Path  # named after the run's fingerprint
    executor: Any

    def find_pointings(self, work: Sequence[Work]) -> tuple[list[Pointing], list[str]]:
        """Inputs whose names do not tell their pointing are searched now. Their failures belong to none."""
        pointings: dict[str, Pointing] = {}
        unnamed: list[Work] = []
        for item in work:
            name = named_pointing(item.name)
            (pointings.setdefault(name, Pointing(name)).work if name else unnamed).append(item)
        read = self.search_beams(unnamed)
        for beam, name in zip(read.beams, pointing_names([beam.summary.beam for beam in read.beams]), strict=True):
            pointings.setdefault(name, Pointing(name)).outcome.beams.append(beam)
        return sorted(pointings.values(), key=lambda pointing: natural_key(pointing.name)), read.failures

    def search_beams(self, work: Sequence[Work]) -> Outcome:
        outcomes = [Outcome()] * len(work)
        with self._workers(len(work)) as workers, progress("Searching beams", len(work)) as advance:
            for number, item in enumerate(work):
                workers.submit(self._beam_task(number, item, self.scratch / work_key(item)))
            for _ in work:
                number, outcome = workers.next_done()
                outcomes[number] = _checked(outcome, work[number])
                advance()
        return Outcome.joined(outcomes)

    def search_pointings(self, pointings: Sequence[Pointing], top: Path, finish: Finish) -> list[Ending]:
        """Workers also finish each pointing, into its folder under `top`, while others search the next."""
        folders = folder_names(pointing.name for pointing in pointings)
        waiting = deque(zip(pointings, folders, strict=True))
        endings: dict[str, Ending] = {}
        n_tasks = sum(len(pointing.work) + 1 for pointing in pointings)
        with self._workers(n_tasks) as workers, progress(f"Searching {len(pointings):,} pointings", n_tasks) as advance:
            while len(endings) < len(pointings):
                if waiting and workers.has_capacity:
                    pointing, folder = waiting.popleft()
                    job = self._job(pointing, top / folder)
                    if is_done(job.folder, job.key):
                        endings[pointing.name] = Ending(pointing.name, job.folder, reused=True)
                        advance(len(pointing.work) + 1)
                        continue
                    for number, (item, spool) in enumerate(zip(pointing.work, job.spools, strict=True)):
                        workers.submit(self._beam_task((job, number), item, spool))
                else:
                    (job, number), result = workers.next_done()
                    advance()
                    if number is None:
                        endings[job.pointing.name] = job.end(result)
                        continue
                    job.outcomes[number] = _checked(result, job.pointing.work[number])
                if len(job.outcomes) == len(job.spools):
                    arguments = finish, job.pointing.name, job.outcome(), self.settings, job.folder, job.key
                    workers.submit(Task((job, None), _finish, arguments, urgent=True))
        return [endings[pointing.name] for pointing in pointings]

    def _workers(self, n_tasks: int) -> "closing[Workers]":
        return start_workers(self.settings.jobs, n_tasks, self.executor)

    def _beam_task(self, tag: object, work: Work, spool: Path) -> Task:
        if isinstance(work, Given) and self.executor is not None:
            work = work.saved(spool.with_suffix(".events"))
        return Task(tag, search_work, (work, self.settings, spool))

    def _job(self, pointing: Pointing, folder: Path) -> _Job:
        spools = [self.scratch / work_key(item) for item in pointing.work]
        inputs = [path.name for path in spools], [(b.path.name, b.summary.beam.name) for b in pointing.outcome.beams]
        found_unasked = [os.environ.get(name) for name in ("PSRCAT_FILE", "PRESTO")]
        return _Job(pointing, folder, spools, digest(self.scratch.name, self.settings.plots, found_unasked, inputs))


def _finish(finish: Finish, name: str, outcome: Outcome, settings: Settings, folder: Path, key: str) -> Ending:
    """A pointing that lacks a beam or a plot is not done: the next run tries again."""
    if not outcome.beams:
        return Ending(name, None, outcome.failures)
    with _FINISHING, claim(folder):
        try:
            result = finish(outcome, settings, folder, None)
        except Exception as error:
            return Ending(name, None, [*outcome.failures, failure_of(name, error)])
        late = result.warnings[len(stored_warnings(folder)) :]
        if not outcome.failures and not late:
            mark_done(folder, key)
    return Ending(name, folder, notes=tuple(escape_controls(f"{name}: {note}") for note in late))


def _checked(outcome: Outcome | Lost, work: Work) -> Outcome:
    return Outcome([], [escape_controls(f"{work.name}: {outcome}")]) if isinstance(outcome, Lost) else outcome
