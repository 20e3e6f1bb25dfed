"""Worker processes on this machine.

ProcessPoolExecutor will not do: it cannot stop a running task, outlives a killed parent, and fails every task when one
worker dies.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any

from sps.errors import SpsError, cause_of
from sps.workers.process import Stopped, keep_freed_memory, raise_stopped
from sps.workers.protocol import Lost, Task, run_as_task

# Forked workers start at once, but only on Linux are the system's libraries safe to fork.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_STARTING = threading.Lock()
_GRACE = 1.0  # seconds in which a worker that is stopped may delete the file that it was writing


class Processes:
    """A pool of processes, each started when it is first needed.

    A task whose worker dies is tried once more, alone, since it may only have lacked the memory that the others held.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._waiting: deque[Task] = deque()
        self._suspects: deque[Task] = deque()  # the tasks whose worker has died once
        self._retrying = False
        self._processes: dict[Connection, multiprocessing.Process] = {}
        self._busy: dict[Connection, Task] = {}

    @property
    def has_capacity(self) -> bool:
        return len(self._waiting) < self._jobs

    def submit(self, task: Task) -> None:
        if task.urgent:
            self._waiting.appendleft(task)
        else:
            self._waiting.append(task)

    def next_done(self) -> tuple[Any, Any]:
        while True:
            self._hand_out()
            pipe: Any = wait(list(self._busy))[0]
            task = self._busy.pop(pipe)
            retried = self._retrying
            self._retrying = False
            try:
                result, error = pipe.recv()
            except (EOFError, OSError):
                self._stop(pipe)
                if retried:
                    return task.tag, Lost()
                self._suspects.append(task)
                continue
            if error is not None:
                raise error
            return task.tag, result

    def close(self) -> None:
        try:
            for pipe in self._busy:
                self._processes[pipe].terminate()
            deadline = time.monotonic() + _GRACE
            for pipe in self._busy:
                self._processes[pipe].join(max(deadline - time.monotonic(), 0))
        finally:
            for process in self._processes.values():
                process.kill()
            for pipe in list(self._processes):
                self._stop(pipe)

    def _hand_out(self) -> None:
        if self._suspects and not self._busy:
            self._retrying = True
            self._send(self._suspects.popleft())
        while self._waiting and len(self._busy) < self._jobs and not (self._suspects or self._retrying):
            self._send(self._waiting.popleft())

    def _send(self, task: Task) -> None:
        idle = [pipe for pipe in self._processes if pipe not in self._busy]
        pipe = idle[0] if idle else self._start()
        self._busy[pipe] = task
        with suppress(ConnectionError):  # If the worker has died, that shows when the pipe is read.
            pipe.send((task.function, task.arguments))

    def _start(self) -> Connection:
        # Ctrl-C is held back until the new worker ignores it, and until `close` knows of that worker.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            ours, theirs = multiprocessing.Pipe()
            process = _CONTEXT.Process(target=_serve, args=(theirs,), daemon=True)
            with _main_module_hidden():
                process.start()
            self._processes[ours] = process
            theirs.close()
        except OSError as error:
            raise SpsError(f"a worker cannot be started ({cause_of(error)}): try fewer --jobs") from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return ours

    def _stop(self, pipe: Connection) -> None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep a worker that is not forked from importing the user's script, which would run its search again."""
    if _CONTEXT.get_start_method() == "fork":
        yield
        return
    with _STARTING:
        main = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main


def _serve(pipe: Connection) -> None:
    """Be a worker: do each task that comes through the pipe, and send back its result or its error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(EOFError, ConnectionError, Stopped):
        signal.signal(signal.SIGTERM, raise_stopped)
        threading.Thread(target=_die_with_parent, daemon=True).start()
        keep_freed_memory()
        while True:
            pipe.send(_attempt(*pipe.recv()))


def _attempt(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    try:
        return run_as_task(function, arguments), None
    except Exception as error:
        if not isinstance(error, SpsError):
            error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return None, error


def _die_with_parent() -> None:
    """Stop this worker when its parent ends, even if that was killed and could not stop it."""
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        time.sleep(_GRACE)
        os._exit(1)
