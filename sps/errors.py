"""What can go wrong through no fault of the program. Each message is one line, fit to show as it is."""

import os


class SpsError(Exception):
    """Bad settings, unusable input, or output that cannot be written. The message is one line."""

    def __str__(self) -> str:
        return escape_controls(super().__str__())


class InputError(SpsError):
    """A file that cannot be used. The parameters are also its attributes.

    Parameters
    ----------
    path : str
        The file, or a member of a tarball behind the tarball's own path.
    cause : str
        What is wrong with it.
    line : int or None
        The line at fault, counted from 1, where there is one.
    """

    def __init__(self, path: str | os.PathLike[str], cause: str, line: int | None = None) -> None:
        super().__init__(os.fspath(path), cause, line)
        self.path = os.fspath(path)
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return escape_controls(f"{place}: {self.cause}")


class NoEventsError(SpsError):
    """Inputs in which there is no list of events."""


class NotBuiltError(ImportError):
    """A checkout whose kernels have not been compiled."""


class SpsWarning(UserWarning):
    """The work goes on, but on a guess or without part of its input."""


def escape_controls(text: str) -> str:
    """Escape control characters, so that text from a file stays on one line and cannot drive a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def cause_of(error: BaseException) -> str:
    """Give a library's exception in a few words, without the path that an OSError repeats."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
