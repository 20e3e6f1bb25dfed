"""The command line: choose the command, parse its flags, and turn its errors into a line and an exit status.

Each command is a module with `add_arguments(parser)` and `run(args)`. It imports what is slow only inside `run`, so
that `--help` answers at once.
"""

import argparse
import atexit
import difflib
import gc
import importlib
import logging
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import takewhile
from typing import NoReturn

from sps._version import __version__
from sps.errors import NotBuiltError, SpsError, escape_controls
from sps.notices import HEADLINE, Notice, handled_by, log

COMMANDS = {
    "search": "Take events or raw data to ranked candidates.",
    "inject": "Add bursts to raw data, search, and report what was found.",
    "fit": "Fit every burst of the candidates in the raw data, and draw each fit.",
    "plot": "Draw the plots of a finished search again, or any of its pulses.",
    "explain": "Say what became of the events at a DM and time, and why.",
    "export": "Hand results to other tools.",
    "train": "Fit a model, or teach one more.",
    "evaluate": "Measure a model, the learner and the features.",
    "simulate": "Write labelled beams.",
}
_DESCRIPTION = (
    "Find pulsars and fast radio bursts in single-pulse events or raw data.\n\ncommands (search if none is named):"
)
_INTERRUPTED = 130  # the exit status that shells give for Ctrl-C
# Tuned: how alike, by difflib's ratio, a typed word must be to be corrected. The first allows a swap in four letters.
_ALIKE_COMMANDS, _ALIKE_FLAGS = 0.74, 0.6


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `sps` command.

    Parameters
    ----------
    argv : sequence of str, optional
        The words after `sps`. By default, those of this process.

    Returns
    -------
    int
        The exit status: 0 done, 2 bad usage or no usable input, 3 done without some beam, 130 interrupted.
    """
    if argv is None:  # No script has called us, so the whole process may be tuned.
        # Imports make many objects and hardly any garbage. Looking for it, then and at exit, is a tenth of start-up.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        sys.setswitchinterval(5e-4)  # Otherwise a thread that returns from a kernel waits 5 ms for the GIL.
    words = list(sys.argv[1:] if argv is None else argv)
    named = bool(words) and words[0] in COMMANDS
    command = words.pop(0) if named else "search"
    try:
        if words and not named and (meant := _meant_command(words[0])):
            raise SpsError(f"{words[0]}: no such command or file; did you mean `sps {meant}`?")
        parser = parser_of(command, named)
        parser.words = words
        args = parser.parse_intermixed_args(words)
        status = _run(args)
        sys.stdout.flush()
    except (SpsError, NotBuiltError) as error:
        print(f"sps: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sps: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # This comes from `sps ... | head`, and the work is done by then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status


def _run(args: argparse.Namespace) -> int:
    from sps.workers.process import Stopped, stopping_cleanly

    try:
        # The cache shows each notice once.
        with stopping_cleanly(), handled_by(cache(_show)), _logging_progress(args.verbose):
            return int(args.run(args))
    except Stopped as stop:
        with suppress(OSError):  # The terminal may be gone.
            print("sps: stopped", file=sys.stderr)
        return 128 + int(stop.args[0])


def _show(notice: Notice) -> None:
    kind = "error" if notice.is_failure else "warning"
    print(f"sps: {kind}: {notice}", file=sys.stderr)


@contextmanager
def _logging_progress(verbose: bool) -> Iterator[None]:
    """Show progress on standard error. Logging is left as it was found, since a script may call `main`."""
    handler = logging.StreamHandler()
    layout = "sps: %(asctime)s %(message)s" if verbose else "sps: %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%H:%M:%S"))
    handler.setLevel(logging.INFO if verbose else HEADLINE)
    level = log.level
    log.addHandler(handler)
    log.setLevel(min(handler.level, log.getEffectiveLevel()))
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def parser_of(command: str, named: bool = True) -> "_Parser":
    """Build a command's parser. If the user named no command, its help lists them all."""
    module = importlib.import_module(f"sps.cli.{command}")
    listing = "".join(f"\n  sps {name:<10}{job}" for name, job in COMMANDS.items())
    parser = _Parser(
        prog=f"sps {command}" if named else "sps",
        description=COMMANDS[command] if named else _DESCRIPTION + listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # An abbreviation would stop working when a flag is added.
    )
    parser.add_argument("--version", action="version", version=f"sps {__version__}")
    parser.add_argument("-v", "--verbose", action="store_true", help="log each step to standard error")
    module.add_arguments(parser)
    parser.set_defaults(run=module.run)
    return parser


class _Parser(argparse.ArgumentParser):
    """A parser that names a mistyped flag, where argparse would report only its effect, such as a missing input."""

    words: Sequence[str] = ()  # the command line that is being parsed

    def error(self, message: str) -> NoReturn:
        if message.startswith(("unrecognized arguments", "the following arguments are required")):
            message = self._mistyped_flag() or message
        super().error(escape_controls(message))

    def _mistyped_flag(self) -> str | None:
        """Name the first unknown flag that is like a known one, and that one."""
        flags = self._option_string_actions
        listed = [flag for flag, action in flags.items() if flag.startswith("--") and action.help != argparse.SUPPRESS]
        by_letters = {_letters(flag): flag for flag in listed}
        for word in takewhile(lambda word: word != "--", self.words):
            typed = word.partition("=")[0]
            letters = _letters(typed)
            if not word.startswith("-") or typed in flags or not letters[:1].isalpha():
                continue
            is_shortened = typed[:2] in flags or any(flag.startswith(typed) for flag in flags)
            if is_shortened and not typed.startswith("--"):
                continue  # argparse accepts -oDIR, and abbreviations of the flags of SpS 1.0.
            completions = [known for known in by_letters if known.startswith(letters) and len(letters) > 1]
            if nearest := _nearest(letters, completions, 0) or _nearest(letters, by_letters, _ALIKE_FLAGS):
                return f"there is no flag {typed}; did you mean {by_letters[nearest]}?"
        return None


def _meant_command(word: str) -> str | None:
    """Find the command that a first word is close to, unless that word can be an input."""
    if not word.isalpha() or os.path.lexists(word):
        return None
    return _nearest(word.lower(), COMMANDS, _ALIKE_COMMANDS)


def _letters(flag: str) -> str:
    return flag.lstrip("-").lower().replace("_", "-")


def _nearest(word: str, known: Collection[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(word, list(known), 1, cutoff)), None)
