"""The order of work. A survey goes pointing by pointing, so neither memory nor scratch space grows with it."""

import threading
from collections import Counter, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sps.base.beam import Beam, duration_of
from sps.base.names import RESULT_FILES
from sps.base.pointing_names import named_pointing, pointing_names
from sps.errors import InputError
from sps.io.events.file_names import natural_key
from sps.io.results import store
from sps.io.results.folder import claim
from sps.jobs.checkpoint import SavedBeam
from sps.jobs.ledger import SEARCH, Ledger, digest, read_ledger
from sps.jobs.pointing import finish_pointing, write_pointing
from sps.jobs.raw_search import RawInput
from sps.jobs.run import Run
from sps.jobs.survey_folders import beams_in, held_pointings, is_survey
from sps.jobs.tasks import Input, Searched, failure_of, has_outdated_band, input_fingerprint, task_for
from sps.notices import Notice, collecting, log
from sps.report.page import write_page
from sps.workers import progress, start_workers
from sps.workers.protocol import Lost, Task

_FINISHING = threading.Lock()  # An executor may use threads, and memory should hold one pointing at a time.


class Finished(NamedTuple):
    """A pointing in a survey's folder that this run would only make again."""

    ledger: Ledger
    beams: list[Beam]
    folder: Path


@dataclass(eq=False)
class Pointing:
    """A pointing's inputs, and what has come of them so far.

    An input is named if its name or its header tells its pointing. The others must be read to learn theirs.
    """

    name: str
    inputs: list[Input] = field(default_factory=list)  # the named ones
    beams: list[SavedBeam] = field(default_factory=list)  # from the unnamed inputs, which are searched already
    shares: dict[str, list[int]] = field(default_factory=dict)  # of the unnamed inputs, as in a `Ledger`
    finished: list[Finished] = field(default_factory=list)  # an earlier result, whose unnamed inputs were not read
    searched: dict[int, Searched] = field(default_factory=dict)  # by place in `inputs`

    @property
    def known_beams(self) -> list[Beam]:
        """The beams whose headers have been read."""
        of_raw_data = [item.beam for item in self.inputs if isinstance(item, RawInput)]
        of_finished = [beam for finished in self.finished for beam in finished.beams]
        return [beam.summary.beam for beam in self.beams] + of_raw_data + of_finished

    def new_ledger(self, run: Run, in_survey: bool) -> Ledger:
        """Start the ledger that a search of these inputs will leave."""
        named = digest(sorted(map(input_fingerprint, self.inputs)))
        return Ledger({SEARCH: [run.fingerprint, named]}, shares=self.shares, in_survey=in_survey)


class PointingStatus(NamedTuple):
    """What became of one pointing of a survey."""

    folder: Path | None  # None if it has no result
    notices: Sequence[Notice] = ()  # those that its store does not hold
    reused: bool = False


def find_pointings(inputs: Sequence[Input], run: Run, out: Path) -> tuple[list[Pointing], list[Notice]]:
    """Sort inputs into pointings, and return the failures so far.

    The unnamed inputs are searched now, unless a survey in `out` has finished with all their beams.
    """
    named: dict[str, list[Input]] = {}
    unnamed: dict[str, Input] = {}  # by fingerprint
    by_header = iter(pointing_names([item.beam for item in inputs if isinstance(item, RawInput)]))
    for item in inputs:
        name = next(by_header) if isinstance(item, RawInput) else named_pointing(item.name)
        if name:
            named.setdefault(name, []).append(item)
        else:
            unnamed[input_fingerprint(item)] = item

    finished = []
    if unnamed and is_survey(out):
        finished = _finished_from(held_pointings(out).values(), unnamed, run)
    searched: dict[str, Searched] = {}
    # A new beam may turn out to belong to a finished pointing, whose inputs must then be read after all.
    while True:
        finished = _self_contained(finished)
        spared = {key for each in finished for key in each.ledger.shares}
        keys = [key for key in unnamed if key not in spared and key not in searched]
        answers = _search_each([unnamed[key] for key in keys], run)
        searched |= {keys[number]: answer for number, answer in answers.items()}
        searched = {key: searched[key] for key in unnamed if key in searched}
        pointings = _grouped(named, searched, finished)
        unchanged = [pointing.finished[0] for pointing in pointings if _is_unchanged(pointing, run)]
        if len(unchanged) == len(finished):
            return pointings, [failure for answer in searched.values() for failure in answer.failures]
        finished = unchanged


def search_inputs(inputs: Sequence[Input], run: Run) -> Searched:
    """Search some inputs in parallel. Each leaves a checkpoint."""
    return _in_order([], _search_each(inputs, run))


def search_pointings(pointings: Sequence[Pointing], folders: Mapping[str, Path], run: Run) -> dict[str, PointingStatus]:
    """Search each pointing into its folder, unless its ledger shows that to be done.

    One worker finishes a pointing while the others begin on the beams of the next.
    """
    ledgers = {}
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
                folder = folders[pointing.name]
                ledger = pointing.new_ledger(run, in_survey=True)
                if pointing.finished or _is_done(folder, ledger, run):
                    statuses[pointing.name] = PointingStatus(folder, reused=True)
                    advance(len(pointing.inputs) + 1)
                    continue
                ledgers[pointing] = ledger
                for number, item in enumerate(pointing.inputs):
                    workers.submit(task_for((pointing, number), item, run))
            else:
                (pointing, number), answer = workers.next_done()
                if number is None:
                    advance()
                    statuses[pointing.name] = _close(pointing, answer, run)
                    continue
                advance(seconds=_seconds_in(pointing.inputs[number]))
                pointing.searched[number] = _received(answer, pointing.inputs[number], run)
            if len(pointing.searched) == len(pointing.inputs):
                searched = _in_order(pointing.beams, pointing.searched)
                folder, ledger = folders[pointing.name], ledgers.pop(pointing)
                arguments = pointing.name, searched, replace(run, executor=None), folder, ledger
                workers.submit(Task((pointing, None), _finish, arguments, urgent=True))
    return {pointing.name: statuses[pointing.name] for pointing in pointings}


def _search_each(inputs: Sequence[Input], run: Run) -> dict[int, Searched]:
    searched = {}
    with (
        start_workers(run.max_workers or run.settings.jobs, len(inputs), run.executor) as workers,
        progress("Searching beams", len(inputs)) as advance,
    ):
        for number, item in enumerate(inputs):
            workers.submit(task_for(number, item, run))
        for _ in inputs:
            number, answer = workers.next_done()
            searched[number] = _received(answer, inputs[number], run)
            advance(seconds=_seconds_in(inputs[number]))
    return searched


def _is_done(folder: Path, wanted: Ledger, run: Run) -> bool:
    """Tell whether a folder holds what a search of some named inputs, and of no others, would write."""
    ledger = read_ledger(folder)
    if wanted.shares or ledger.shares or not ledger.has(SEARCH, wanted.steps[SEARCH]):
        return False
    return bool(_sound_beams(folder, ledger, run))


def _finished_from(folders: Iterable[Path], unnamed: Collection[str], run: Run) -> list[Finished]:
    """Find the pointings that had unnamed inputs, all of which are given again and have not changed."""
    finished = []
    for folder in folders:
        ledger = read_ledger(folder)
        if ledger.has(SEARCH, [run.fingerprint]) and ledger.shares and all(key in unnamed for key in ledger.shares):
            finished.append(Finished(ledger, _sound_beams(folder, ledger, run), folder))
    return [each for each in finished if each.beams]


def _sound_beams(folder: Path, ledger: Ledger, run: Run) -> list[Beam]:
    """List a pointing's beams, or none if its result is not whole or has another band than --raw gives now."""
    try:
        is_whole = all((folder / name).is_file() for name in RESULT_FILES)
        if not (is_whole and ledger.has(SEARCH, [store.search_id(folder)])):
            return []
    except (OSError, InputError):
        return []
    beams = beams_in(folder)
    return [] if has_outdated_band(beams, run.settings) else beams


def _self_contained(finished: Sequence[Finished]) -> list[Finished]:
    """Leave out the pointings that share an input with an unfinished one, since that input must be read anyway."""
    while True:
        n_finished: Counter[str] = Counter()  # of each input's beams
        for each in finished:
            n_finished.update({key: n_here for key, (n_here, _) in each.ledger.shares.items()})
        left = [
            each for each in finished if all(n_finished[key] == n_all for key, (_, n_all) in each.ledger.shares.items())
        ]
        if len(left) == len(finished):
            return left
        finished = left


def _grouped(
    named: Mapping[str, list[Input]], searched: Mapping[str, Searched], finished: list[Finished]
) -> list[Pointing]:
    """Make the pointings that there would be if every input had been read."""
    pointings = {name: Pointing(name, items) for name, items in named.items()}
    beams = [beam.summary.beam for answer in searched.values() for beam in answer.beams]
    names = iter(pointing_names(beams + [beam for each in finished for beam in each.beams]))
    for key, answer in searched.items():
        # A lost beam counts among an input's beams but is in no pointing, so the next run reads that input again.
        n_all = len(answer.beams) + len(answer.failures)
        for beam, name in zip(answer.beams, names, strict=False):
            pointing = pointings.setdefault(name, Pointing(name))
            pointing.beams.append(beam)
            pointing.shares.setdefault(key, [0, n_all])[0] += 1
    for each in finished:
        # If the beams of a finished pointing now fall into several, it is left out, and so is searched again.
        name, *others = set(islice(names, len(each.beams)))
        if not others:
            pointings.setdefault(name, Pointing(name)).finished.append(each)
    return [pointings[name] for name in sorted(pointings, key=natural_key)]


def _is_unchanged(pointing: Pointing, run: Run) -> bool:
    """Tell whether a pointing is a finished one, with nothing added or taken away."""
    if len(pointing.finished) != 1 or pointing.beams:
        return False
    return pointing.finished[0].ledger.has(SEARCH, pointing.new_ledger(run, in_survey=True).steps[SEARCH])


def _seconds_in(item: Input) -> float:
    """Say how long an input's raw data last. For events it is 0."""
    return duration_of(item.beam.inf) if isinstance(item, RawInput) else 0.0


def _received(answer: Searched | Lost, item: Input, run: Run) -> Searched:
    if isinstance(answer, Lost):
        answer = Searched([], [failure_of(item.name, answer)])
    else:
        log.info("Searched %s: %s events", item.name, f"{sum(beam.summary.n_events for beam in answer.beams):,}")
    if answer.failures and isinstance(item, RawInput):  # Its finished stretches may have taken hours.
        run.retry.append(item.name)
    return answer


def _in_order(beams: Sequence[SavedBeam], searched: dict[int, Searched]) -> Searched:
    """Join what the workers sent back, in an order that does not depend on which of them was quickest."""
    whole = Searched(list(beams), [])
    for number in sorted(searched):
        whole.beams.extend(searched[number].beams)
        whole.failures.extend(searched[number].failures)
    return whole


def _finish(name: str, searched: Searched, run: Run, folder: Path, ledger: Ledger) -> PointingStatus:
    """Write the folder of a survey's pointing. A fault here costs only that pointing."""
    if not searched.beams:
        return PointingStatus(None, searched.failures)
    if searched.failures:  # The next run tries again, since the cause may have passed.
        del ledger.steps[SEARCH]
    try:
        with _FINISHING, claim(folder), collecting() as notices:
            result = finish_pointing(searched.beams, searched.failures, run)
            # Its sheets must wait for the survey's numbers, but its page lets the user look at it meanwhile.
            write_page(write_pointing(result, folder, run, ledger), folder)
    except Exception as error:
        return PointingStatus(None, [*searched.failures, failure_of(name, error)])
    return PointingStatus(folder, notices)


def _close(pointing: Pointing, status: PointingStatus | Lost, run: Run) -> PointingStatus:
    """Free the memory that a pointing took and, once it is safely stored, its checkpoints."""
    beams, failures = _in_order([], pointing.searched)
    pointing.searched.clear()
    if isinstance(status, Lost):
        status = PointingStatus(None, [*failures, failure_of(pointing.name, status)])
    if status.folder:
        for beam in beams:
            beam.path.unlink(missing_ok=True)
    elif beams:
        run.retry.append(pointing.name)
    log.info("Finished %s", pointing.name)
    return status
