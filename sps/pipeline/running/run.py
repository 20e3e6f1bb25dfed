"""One run: the folder that it holds, its workers, and whether it is one pointing or a survey."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from sps.base.result import BeamResult, Result
from sps.base.settings import OPTIONS, Settings
from sps.base.survey import Survey
from sps.errors import SpsError
from sps.io.results import store
from sps.io.results.folder import Temporary, claim, work_folder
from sps.io.results.loading import load_survey
from sps.pipeline.running.checkpoint import Outcome
from sps.pipeline.running.fingerprint import run_key
from sps.pipeline.running.scheduler import Finish, Pointing, Schedule
from sps.pipeline.running.tasks import Work
from sps.pipeline.survey_tables import write_survey


@dataclass(frozen=True)
class Run:
    schedule: Schedule
    folder: Path
    temporary: Temporary | None  # if the user gave no folder

    def search(self, work: Sequence[Work], notes: Sequence[str], finish: Finish) -> Result | Survey:
        pointings, failures = self.schedule.find_pointings(work)
        stray = Outcome([], failures, list(notes))
        return self._survey(pointings, stray, finish) if len(pointings) > 1 else self._one(pointings, stray, finish)

    def _one(self, pointings: Sequence[Pointing], searched: Outcome, finish: Finish) -> Result:
        for pointing in pointings:
            searched = Outcome.joined([searched, pointing.outcome, self.schedule.search_beams(pointing.work)])
        if not searched.beams:
            raise SpsError(_nothing_usable(searched.failures))
        result = finish(
            searched, self.schedule.settings, None if self.temporary else self.folder, self.schedule.executor
        )
        return _homeless(self.temporary, result) if self.temporary else result

    def _survey(self, pointings: Sequence[Pointing], stray: Outcome, finish: Finish) -> Survey:
        settings = self.schedule.settings
        schedule = replace(self.schedule, settings=replace(settings, plots=False)) if self.temporary else self.schedule
        endings = schedule.search_pointings(pointings, self.folder.absolute(), finish)
        folders = {ending.name: ending.folder for ending in endings if ending.folder}
        failures = [*stray.failures, *(failure for ending in endings for failure in ending.failures)]
        if not folders:
            raise SpsError(_nothing_usable(failures))
        notes = [*stray.notes, *(note for ending in endings for note in ending.notes)]
        write_survey(self.folder, folders, settings, notes, failures)
        if self.temporary:
            return replace(load_survey(self.folder, partial(_load_homeless, self.temporary)), folder=None)
        return replace(load_survey(self.folder), _reused=sum(ending.reused for ending in endings))


@contextmanager
def start_run(out: Path | None, settings: Settings, executor: Any) -> Iterator[Run]:
    with ExitStack() as stack:
        if executor is None and settings.scheduler:
            from sps.workers.cluster import connect

            executor = stack.enter_context(connect(settings.scheduler))
        if executor is not None:
            settings = _with_absolute_paths(settings)
        if out is not None:
            stack.enter_context(claim(out))
            scratch = stack.enter_context(work_folder(out, run_key(settings)))
            yield Run(Schedule(settings, scratch, executor), out, None)
            return
        temporary = Temporary()
        try:
            yield Run(Schedule(settings, temporary.path, executor), temporary.path, temporary)
        except BaseException:
            temporary.remove()
            raise


def _with_absolute_paths(settings: Settings) -> Settings:
    """Other people's workers have a working directory of their own."""
    changes: dict[str, Any] = {}
    for name, option in OPTIONS.items():
        if (value := getattr(settings, name)) and option.metavar == "FILE":
            changes[name] = Path(value).absolute()
        elif option.metavar == "PATH...":
            changes[name] = [Path(path).absolute() for path in value]
    return replace(settings, **changes)


def _homeless(temporary: Temporary, result: Result) -> Result:
    """A result that keeps the temporary folder of its events alive."""
    return replace(result, folder=None, _read=partial(_read_from, temporary, result._read))


def _read_from(_: Temporary, read: Callable[[int], BeamResult], index: int) -> BeamResult:
    return read(index)


def _load_homeless(temporary: Temporary, folder: Path) -> Result:
    return _homeless(temporary, store.load(folder))


def _nothing_usable(failures: Sequence[str]) -> str:
    if not failures:
        return "the input holds no beam"
    return failures[0] + (f" (and none of the other {len(failures) - 1} inputs could be read)" * (len(failures) > 1))
