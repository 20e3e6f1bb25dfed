"""Threads that share a search, with few occasions to wait for each other."""

import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, TypeVar

T = TypeVar("T")


@dataclass(eq=False)
class _Job:
    work: Callable[[], Any]
    lane: Hashable = None
    future: Future[Any] = field(default_factory=Future)

    def run(self) -> None:
        try:
            self.future.set_result(self.work())
        except BaseException as error:
            self.future.set_exception(error)


class Crew:
    """Runs the jobs of each lane in their order, and the lanes side by side.

    A thread helps with the parts of another's job only when no lane has work for it, because then they must wait for
    each other at the job's end. A crew of one is the caller alone.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(size if size > 1 else 0)]
        self._changed = threading.Condition()
        self._jobs: list[_Job] = []
        self._parts: list[_Job] = []
        self._busy_lanes: set[Hashable] = set()
        self._is_over = False

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        """Wait for the jobs that are running, and cancel the others, since a running one may wait for them."""
        with self._changed:
            self._is_over = True
            for job in self._jobs:
                job.future.cancel()
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def submit(self, lane: Hashable, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Call a function once the earlier jobs of its lane are done."""
        job = _Job(partial(function, *arguments), lane)
        if not self._threads:
            job.future.set_result(job.work())
            return job.future
        with self._changed:
            self._jobs.append(job)
            if lane not in self._busy_lanes:
                self._changed.notify()
        return job.future

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Within a job, call a function on each item, with the help of any thread that is idle."""
        parts = [_Job(partial(function, item)) for item in items]
        with self._changed:
            self._parts += parts
            self._changed.notify(len(parts) - 1)
        for part in parts:
            with self._changed:
                if part not in self._parts:
                    continue
                self._parts.remove(part)
            part.run()
        return [part.future.result() for part in parts]

    def _serve(self) -> None:
        job = self._next(None)
        while job:
            job.run()
            job = self._next(job.lane)

    def _next(self, freed_lane: Hashable) -> _Job | None:
        """Wait for the oldest job whose lane is free, or else for a part."""
        with self._changed:
            self._busy_lanes.discard(freed_lane)
            while not self._is_over:
                ready = [job for job in self._jobs if job.lane not in self._busy_lanes]
                if ready:
                    self._jobs.remove(ready[0])
                    self._busy_lanes.add(ready[0].lane)
                    self._changed.notify(len({job.lane for job in ready}) - 1)
                    return ready[0]
                if self._parts:
                    return self._parts.pop()
                self._changed.wait()
            return None
