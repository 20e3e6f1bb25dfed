"""Run one function over many inputs, on as many cores as there are."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

from sps.errors import SpsError

T = TypeVar("T")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    jobs: int | None,
    title: str,
    executor: Executor | None = None,
) -> list[T]:
    """`function(*task)` for every task, in their order."""
    jobs = min(jobs or usable_cores(), len(tasks))
    if executor is None and (jobs <= 1 or multiprocessing.current_process().daemon):
        with progress(title, len(tasks)) as advance:
            return [(function(*task), advance())[0] for task in tasks]
    with _pool(jobs, executor) as pool:
        futures = [pool.submit(function, *task) for task in tasks]
        try:
            with progress(title, len(tasks)) as advance:
                for future in as_completed(futures):
                    future.result()
                    advance()
        except BrokenExecutor:
            raise SpsError("a worker was killed, perhaps for want of memory: try fewer --jobs") from None
        finally:
            for future in futures:
                future.cancel()
        return [future.result() for future in futures]


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[], object]]:
    """Yields the function that moves a bar on by one. There is a bar only on a terminal."""
    if total < 2 or not (sys.stderr and sys.stderr.isatty()):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = title, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def _pool(jobs: int, executor: Executor | None) -> Iterator[Executor]:
    if executor is not None:
        yield executor
        return
    # Forked workers start at once, and a script that calls sps needs no `if __name__ == "__main__"`.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else None)
    with ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield pool
