"""The order of work. A survey goes pointing by pointing, so neither memory nor scratch space grows with it."""

import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sps.base.beam import Beam
from sps.base.names import named_pointing, pointing_names
from sps.io.events.file_names import natural_key
from sps.io.files.atomic import KEPT
from sps.io.results.folder import claim
from sps.jobs.checkpoint import SavedBeam
from sps.jobs.fingerprint import checkpoint_key, input_key
from sps.jobs.finished import Kept, Recipe, finished_from, is_finished, self_contained, write_recipe
from sps.jobs.outputs import finish_pointing, keep_if_fuller, write_pointing
from sps.jobs.raw_search import RawInput
from sps.jobs.renew import with_catalogue, with_raw_files
from sps.jobs.run import Run
from sps.jobs.survey_folders import held_pointings, is_survey
from sps.jobs.tasks import Input, InputInMemory, Searched, failure_of, search_input
from sps.notices import Notice, collecting, log
from sps.workers import progress, start_workers
from sps.workers.protocol import Lost, Task

_FINISHING = threading.Lock()  # matplotlib is not safe in threads, and an executor may use them


@dataclass(eq=False)
class Pointing:
    """A pointing's inputs, and what has come of them so far."""

    name: str
    inputs: list[Input] = field(default_factory=list)
    beams: list[SavedBeam] = field(default_factory=list)  # which had to be searched to learn their pointing
    shares: dict[str, list[int]] = field(default_factory=dict)  # of their inputs, as a `Recipe` has them
    kept: list[Kept] = field(default_factory=list)  # an earlier run's result, whose unnamed inputs were not read
    searched: dict[int, Searched] = field(default_factory=dict)  # by place in `inputs`

    @property
    def known_beams(self) -> list[Beam]:
        """The beams whose headers have been read."""
        of_raw_data = [item.beam for item in self.inputs if isinstance(item, RawInput)]
        of_kept = [beam for kept in self.kept for beam in kept.beams]
        return [beam.summary.beam for beam in self.beams] + of_raw_data + of_kept


class PointingStatus(NamedTuple):
    """What became of one pointing of a survey."""

    folder: Path | None  # None if it has no result
    notices: Sequence[Notice] = ()  # those that its store does not hold
    reused: bool = False


def search_inputs(inputs: Sequence[Input], run: Run) -> Searched:
    """Map `search_input` over the inputs. Each leaves a checkpoint."""
    return _in_order([], _search_each(inputs, run))


def _search_each(inputs: Sequence[Input], run: Run) -> dict[int, Searched]:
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
    return searched


def find_pointings(inputs: Sequence[Input], run: Run, top: Path) -> tuple[list[Pointing], list[Notice]]:
    """Sort inputs into pointings, and return the failures so far.

    Inputs whose names tell no pointing are searched now, unless a survey in `top` has finished with all their beams.
    """
    named: dict[str, list[Input]] = {}
    unnamed: dict[str, Input] = {}  # by fingerprint
    # The headers of raw data tell their pointings, so a finished pointing is known before it is searched again.
    by_header = iter(pointing_names([item.beam for item in inputs if isinstance(item, RawInput)]))
    for item in inputs:
        if name := next(by_header) if isinstance(item, RawInput) else named_pointing(item.name):
            named.setdefault(name, []).append(item)
        else:
            unnamed[input_key(item)] = item
    kept = finished_from(held_pointings(top).values(), unnamed, run) if unnamed and is_survey(top) else []
    searched: dict[str, Searched] = {}
    while True:  # again, if a new beam turns out to belong to a pointing that was finished
        kept = self_contained(kept)
        spared = {key for each in kept for key in each.recipe.unnamed}
        keys = [key for key in unnamed if key not in spared and key not in searched]
        answers = _search_each([unnamed[key] for key in keys], run)
        searched |= {keys[number]: answer for number, answer in answers.items()}
        searched = {key: searched[key] for key in unnamed if key in searched}
        pointings = _grouped(named, searched, kept)
        standing = [pointing.kept[0] for pointing in pointings if _is_as_kept(pointing)]
        if len(standing) == len(kept):
            return pointings, [failure for answer in searched.values() for failure in answer.failures]
        kept = standing


def _grouped(named: Mapping[str, list[Input]], searched: Mapping[str, Searched], kept: list[Kept]) -> list[Pointing]:
    """The pointings that these would make if all had been read. A kept one that would be split is in none."""
    pointings = {name: Pointing(name, items) for name, items in named.items()}
    beams = [beam.summary.beam for answer in searched.values() for beam in answer.beams]
    names = iter(pointing_names(beams + [beam for each in kept for beam in each.beams]))
    for key, answer in searched.items():
        for beam, name in zip(answer.beams, names, strict=False):
            pointing = pointings.setdefault(name, Pointing(name))
            pointing.beams.append(beam)
            # An input that lost a beam has one more than any pointings hold, so the next run reads it again.
            pointing.shares.setdefault(key, [0, len(answer.beams) + len(answer.failures)])[0] += 1
    for each in kept:
        name, *others = set(islice(names, len(each.beams)))
        if not others:
            pointings.setdefault(name, Pointing(name)).kept.append(each)
    return [pointings[name] for name in sorted(pointings, key=natural_key)]


def _is_as_kept(pointing: Pointing) -> bool:
    """Whether a pointing is one that was finished, with nothing added or taken away."""
    if len(pointing.kept) != 1 or pointing.beams:
        return False
    return pointing.kept[0].recipe.named == sorted(map(input_key, pointing.inputs))


def search_pointings(pointings: Sequence[Pointing], folders: Mapping[str, Path], run: Run) -> dict[str, PointingStatus]:
    """Search each pointing into its folder. A worker finishes one while others begin the next."""
    names = [pointing.name for pointing in pointings]
    recipes = {}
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
                recipe = Recipe(run.key, sorted(map(input_key, pointing.inputs)), pointing.shares)
                if pointing.kept or (not pointing.beams and is_finished(folder, recipe, run)):
                    statuses[pointing.name] = PointingStatus(folder, reused=True)
                    advance(len(pointing.inputs) + 1)
                    continue
                recipes[pointing] = with_catalogue(recipe, run)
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
                folder, recipe = folders[pointing.name], recipes.pop(pointing)
                arguments = pointing.name, searched, replace(run, executor=None), folder, recipe
                workers.submit(Task((pointing, None), _finish, arguments, urgent=True))
    return {name: statuses[name] for name in names}


def _task(tag: object, item: Input, run: Run) -> Task:
    checkpoint = run.checkpoints / checkpoint_key(item)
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


def _finish(name: str, searched: Searched, run: Run, folder: Path, recipe: Recipe) -> PointingStatus:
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
                write_recipe(folder, with_raw_files(recipe, stored))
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
