"""Run tasks on as many cores as there are: here, in local processes, or through an executor."""

import logging
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from sps.errors import SpsError
from sps.notices import Notice, collecting, log, pass_on
from sps.workers.protocol import Inline, Lost, Task, Workers, inside_task

T = TypeVar("T")
_MOST_THREADS = 8  # a size: more would only wait for memory
_REDRAW = 0.1  # seconds between drawings of a progress bar
_has_bar = ContextVar("has_bar", default=False)  # A terminal shows one bar at a time.


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_workers(jobs: int | None, n_tasks: int, executor: Any = None) -> "closing[Workers]":
    """Choose who does the tasks. Leaving the block stops what is still running. `executor` may be a Dask client."""
    jobs = jobs or usable_cores()
    if executor is not None:
        from sps.workers.cluster import ExecutorWorkers

        return closing(ExecutorWorkers(executor, jobs))
    if min(jobs, n_tasks) <= 1 or inside_task.get() or multiprocessing.current_process().daemon:
        return closing(Inline())
    from sps.workers.local import Processes

    return closing(Processes(jobs))


def run_all(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], jobs: int | None, title: str, executor: Any = None
) -> list[T]:
    """Call `function(*task)` for every task. Their results, and their warnings, come in the order of the tasks."""
    results: list[Any] = [None] * len(tasks)
    with start_workers(jobs, len(tasks), executor) as workers, progress(title, len(tasks)) as advance:
        for number, arguments in enumerate(tasks):
            workers.submit(Task(number, with_notices, (function, *arguments)))
        for _ in tasks:
            number, result = workers.next_done()
            if isinstance(result, Lost):
                raise SpsError(f"{title.lower()}: {result}")
            results[number] = result
            advance()
    for _, notices in results:
        pass_on(notices)
    return [result for result, _ in results]


def with_notices(function: Callable[..., T], *arguments: Any) -> tuple[T, list[Notice]]:
    """Call a function, and return its warnings with its result, so that a worker can send both back."""
    with collecting() as notices:
        return function(*arguments), notices


def in_threads(function: Callable[[T], object], items: Sequence[T], jobs: int | None) -> None:
    """Call a function on each item, in threads. That is faster only if the function releases the GIL."""
    threads = 1 if inside_task.get() else min(jobs or usable_cores(), _MOST_THREADS, len(items))
    if threads <= 1:
        for item in items:
            function(item)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(function, items))  # On an error or Ctrl-C, this cancels the calls that have not begun.


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[..., None]]:
    """Yield a function that moves a progress bar on by some steps. There is a bar only on a terminal.

    If the function is also told the `seconds` of data in those steps, the bar shows the speed against real time.
    """
    if total and not inside_task.get():
        log.info("%s (%s to do)", title, f"{total:,}")
    on_terminal = sys.stderr and sys.stderr.isatty()
    is_terminal_busy = log.isEnabledFor(logging.INFO) or inside_task.get() or _has_bar.get()
    if total < 2 or is_terminal_busy or not on_terminal:
        yield lambda steps=1, seconds=0.0: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = title, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "{task.fields[speed]}"
    # The bar starts no thread and leaves the streams alone, since a forked worker would inherit their locks.
    with Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(title, total=total, speed="")
        began = time.monotonic()
        last_drawn = data_seconds = 0.0

        def advance(steps: int = 1, seconds: float = 0.0) -> None:
            nonlocal last_drawn, data_seconds
            data_seconds += seconds
            bar.update(task, advance=steps, speed=against_real_time(data_seconds, began) if data_seconds else "")
            if time.monotonic() > last_drawn + _REDRAW:
                bar.refresh()
                last_drawn = time.monotonic()

        token = _has_bar.set(True)
        try:
            yield advance
        finally:
            _has_bar.reset(token)


def against_real_time(seconds: float, began: float) -> str:
    """Put in words the speed of work on so many `seconds` of data. `began` is from `time.monotonic`."""
    speed = seconds / max(time.monotonic() - began, 1e-6)
    decimals = 0 if speed >= 10 else 2
    return f"{speed:.{decimals}f} times real time"
