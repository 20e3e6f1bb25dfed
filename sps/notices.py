"""How the program talks while it works.

Any code calls `warn`. The notice goes to the innermost `handled_by` or `collecting` block around it, and with
none it becomes an `SpsWarning`. Progress goes to `log`, which says nothing unless logging is configured.
"""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from sps.errors import SpsWarning, escape_controls

log = logging.getLogger("sps")
HEADLINE = logging.INFO + 5  # the level of progress that the command shows even without --verbose


class Notice(NamedTuple):
    """One line for the user."""

    text: str
    n_beams: int = 0  # of how many beams it is true, if many may give the same notice
    is_failure: bool = False  # an input was lost, and the exit status says so

    def __str__(self) -> str:
        return f"{self.text} ({self.n_beams} beams)" if self.n_beams > 1 else self.text


def _as_warning(notice: Notice) -> None:
    warnings.warn(str(notice), SpsWarning, stacklevel=4)  # This points at the caller of the public function.


_handler: ContextVar[Callable[[Notice], object]] = ContextVar("notice_handler", default=_as_warning)


def warn(text: str, n_beams: int = 0) -> None:
    """Say that the work goes on, but on a guess or without something."""
    pass_on([Notice(escape_controls(text), n_beams)])


def pass_on(notices: Iterable[Notice]) -> None:
    """Hand over notices that were collected earlier, or in another process."""
    for notice in notices:
        _handler.get()(notice)


@contextmanager
def handled_by(handler: Callable[[Notice], object]) -> Iterator[None]:
    """Give the notices of a block to a function, as they come."""
    token = _handler.set(handler)
    try:
        yield
    finally:
        _handler.reset(token)


@contextmanager
def collecting() -> Iterator[list[Notice]]:
    """Keep the notices of a block in a list, and tell nobody else."""
    notices: list[Notice] = []
    with handled_by(notices.append):
        yield notices


def merged(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    """Give each text once, in the order of first appearance, with its beams added up."""
    n_beams: Counter[tuple[str, bool]] = Counter()
    for notice in notices:
        n_beams[notice.text, notice.is_failure] += notice.n_beams
    return tuple(Notice(text, count, is_failure) for (text, is_failure), count in n_beams.items())


def lines_of(notices: Sequence[Notice]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Give the warnings and the failures, a line each."""
    warned = tuple(str(notice) for notice in notices if not notice.is_failure)
    return warned, tuple(str(notice) for notice in notices if notice.is_failure)


def from_lines(warned: Iterable[str], failed: Iterable[str], known: Iterable[Notice] = ()) -> tuple[Notice, ...]:
    """Undo `lines_of`. A line that is among the `known` notices gets its count of beams back."""
    by_line = {(str(notice), notice.is_failure): notice for notice in known}
    lines = [(line, False) for line in warned] + [(line, True) for line in failed]
    return tuple(by_line.get((line, is_failure), Notice(line, 0, is_failure)) for line, is_failure in lines)
