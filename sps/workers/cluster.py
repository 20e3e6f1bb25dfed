"""Workers that the user provides: a Dask cluster, or any `concurrent.futures` executor."""

import logging
import os
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

from sps._version import __version__
from sps.errors import SpsError, cause_of
from sps.notices import warn
from sps.workers.process import keep_freed_memory
from sps.workers.protocol import Lost, Task, run_as_task

# These are sizes: how many tasks are submitted ahead. A cluster that grows on demand must see some waiting.
_SMALLEST_BACKLOG = 256
_BACKLOG_PER_THREAD = 3


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Open a Dask client, given a scheduler's address or file."""
    try:
        from distributed import Client
    except ImportError:
        raise SpsError("--scheduler needs Dask: pip install 'single-pulse-searcher[cluster]'") from None
    try:
        keyword = "scheduler_file" if os.path.isfile(address) else "address"  # noqa: PTH113
        where: dict[str, Any] = {keyword: address}
        client = Client(**where, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise SpsError(f"--scheduler {address}: no Dask scheduler answers: {cause_of(error)}") from None
    with _quiet(logging.getLogger("distributed.client")), client:
        if not client.nthreads():
            warn("the scheduler has no workers yet; waiting for them")
        yield client


class ExecutorWorkers:
    """Tasks go to a Dask client or an executor. Dask itself gives a dead worker's tasks to the others."""

    def __init__(self, executor: Any, jobs: int) -> None:
        self._executor = executor
        self._jobs = jobs
        self._is_dask = hasattr(executor, "scheduler_info")
        self._tags: dict[Any, Any] = {}  # by future
        self._done: SimpleQueue[Any] = SimpleQueue()
        self._backlog = 0

    @property
    def has_capacity(self) -> bool:
        if len(self._tags) < self._backlog or not self._backlog:  # The cluster may have changed its size.
            self._backlog = _BACKLOG_PER_THREAD * self._jobs
            if self._is_dask:
                threads = sum(self._ask(self._executor.nthreads).values())
                self._backlog = max(_BACKLOG_PER_THREAD * threads, _SMALLEST_BACKLOG)
        return len(self._tags) < self._backlog

    def submit(self, task: Task) -> None:
        options = {"pure": False, "priority": int(task.urgent)} if self._is_dask else {}
        future = self._ask(self._executor.submit, _Call(task, self._is_dask), **options)
        self._tags[future] = task.tag
        future.add_done_callback(lambda _: self._done.put(future))

    def next_done(self) -> tuple[Any, Any]:
        future = self._done.get()
        tag = self._tags.pop(future)
        try:
            return tag, future.result()
        except BrokenExecutor:
            raise SpsError("a worker of the executor was killed, perhaps for want of memory") from None
        except (CancelledError, OSError) as error:
            if isinstance(error, OSError) and not self._is_dask:
                raise
            raise _cut_off(error) from None
        except Exception as error:
            if type(error).__name__ == "KilledWorker":
                return tag, Lost()
            raise
        finally:
            if self._is_dask:
                future.release()

    def close(self) -> None:
        if not self._is_dask:
            for future in self._tags:
                future.cancel()
        elif self._tags and self._executor.status == "running":
            self._executor.cancel(list(self._tags))

    def _ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method of the executor, and report a lost scheduler in one line."""
        try:
            return method(*arguments, **options)
        except Exception as error:
            if self._is_dask and self._executor.status != "running":
                raise _cut_off(error) from None
            raise


class _Call:
    """A task as one opaque object, since Dask would search tuples and lists for further tasks."""

    def __init__(self, task: Task, on_dask: bool) -> None:
        self.__name__ = task.function.__name__  # Dask's dashboard shows this name.
        self._function, self._arguments = task.function, task.arguments  # The tag stays with the caller.
        self._version = __version__
        self._on_dask = on_dask

    def __call__(self) -> Any:
        if self._version != __version__:
            raise SpsError(f"a worker has sps {__version__}, and this is {self._version}: install one version on all")
        if self._on_dask:  # Its workers return freed memory at once, which makes a beam a third slower.
            keep_freed_memory()
        return run_as_task(self._function, self._arguments)


@contextmanager
def _quiet(logger: logging.Logger) -> Iterator[None]:
    """Silence a logger: a client that loses its scheduler logs pages of tracebacks, where one line is enough."""
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _cut_off(error: BaseException) -> SpsError:
    return SpsError(f"the cluster dropped the work ({type(error).__name__}): search again to resume")
