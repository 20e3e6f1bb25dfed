"""How a process of sps allocates memory, and how it stops when it is asked to."""

import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # from malloc.h
_MB = 2**20


def keep_freed_memory() -> None:
    """Stop glibc from handing each beam's arrays back to the system, after which every page would fault again."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 * _MB)  # This is the most that glibc accepts.
            mallopt(_TRIM_THRESHOLD, 256 * _MB)
            mallopt(_ARENA_MAX, 1)  # A heap for each thread would be handed back whenever it is empty.


class Stopped(BaseException):
    """Raised by SIGTERM or SIGHUP, as KeyboardInterrupt is by SIGINT. Its argument is the signal's number."""


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into `Stopped`, unless the caller, or `nohup`, already handles or ignores them."""
    numbers = []
    if threading.current_thread() is threading.main_thread():
        numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, raise_stopped)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def raise_stopped(number: int, frame: object) -> None:
    """Handle a signal. Its repeats are ignored, or they would interrupt the removal of half-written files."""
    signal.signal(number, signal.SIG_IGN)
    raise Stopped(number)
