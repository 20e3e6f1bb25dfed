"""A request to stop, such as a batch system sends, unwinds the stack, so that no half-written file stays."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Stopped(BaseException):
    """Raised by SIGTERM or SIGHUP, as KeyboardInterrupt is by SIGINT. Its argument is the signal's number."""


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn the two signals into `Stopped`, unless the caller, or `nohup`, has other plans for them."""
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
    """Handle a signal. Its repeats are ignored, or they would cut the cleaning short."""
    signal.signal(number, signal.SIG_IGN)
    raise Stopped(number)
