"""What every pool of workers can do, and the simplest such pool, in which the caller does the work."""

from collections import deque
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

# A task that runs beside others starts no further workers, and draws no progress bar.
inside_task = ContextVar("inside_task", default=False)


class Task(NamedTuple):
    """One call for a worker to make."""

    tag: Any  # It stays with the caller, and comes back with the result.
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    urgent: bool = False  # It goes before the waiting tasks, where the pool allows that.


class Lost:
    """The result of a task whose worker died, and died again on another try."""

    def __str__(self) -> str:
        return "the worker was killed every time, perhaps for want of memory"


class Workers(Protocol):
    """A pool that takes tasks and gives back their results, in any order."""

    @property
    def has_capacity(self) -> bool:
        """Whether some workers would soon be idle without more tasks."""

    def submit(self, task: Task) -> None: ...

    def next_done(self) -> tuple[Any, Any]:
        """Wait for any task, and return its tag and its result, or raise what it raised."""

    def close(self) -> None: ...


class Inline:
    """A pool without workers: the caller does each task when it asks for the result."""

    def __init__(self) -> None:
        self._waiting: deque[Task] = deque()

    @property
    def has_capacity(self) -> bool:
        return not self._waiting

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def next_done(self) -> tuple[Any, Any]:
        task = self._waiting.popleft()
        return task.tag, task.function(*task.arguments)

    def close(self) -> None:
        self._waiting.clear()


def run_as_task(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call a function with `inside_task` set."""
    token = inside_task.set(True)
    try:
        return function(*arguments)
    finally:
        inside_task.reset(token)
