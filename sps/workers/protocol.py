"""What every kind of workers can do, and the simplest kind."""

from collections import deque
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

# A task that runs beside others starts no workers of its own, and draws no progress bar.
inside_task = ContextVar("inside_task", default=False)


class Task(NamedTuple):
    """One call for a worker to make."""

    tag: Any  # stays with the caller, and comes back with the result
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    urgent: bool = False  # goes before the tasks that wait, where the workers allow it


class Lost:
    """The result of a task whose worker died, and died again on another try."""

    def __str__(self) -> str:
        return "the worker was killed every time, perhaps for want of memory"


class Workers(Protocol):
    """Whoever takes tasks and gives back their results, in any order."""

    @property
    def has_capacity(self) -> bool:
        """Whether some would soon be idle without more tasks."""

    def submit(self, task: Task) -> None: ...

    def next_done(self) -> tuple[Any, Any]:
        """Wait for any task, and return its tag and its result, or raise what it raised."""

    def close(self) -> None: ...


class Inline:
    """The caller does the work."""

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
