"""The command line. Each command is a module with `add_arguments(parser)` and `run(args)`, which imports lazily."""

import argparse
import atexit
import gc
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import NoReturn

from sps._version import __version__
from sps.cli.suggestions import complaint, meant_command
from sps.errors import NotBuiltError, SpsError, escape_controls
from sps.notices import HEADLINE, Notice, handled_by, log

COMMANDS = {
    "search": "Take events or raw data to ranked candidates.",
    "inject": "Add bursts to raw data, search, and report what was found.",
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
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    """A mistyped flag causes all kinds of errors, such as a required one that is missing. This names the cause."""

    words: Sequence[str] = ()  # that are being parsed

    def error(self, message: str) -> NoReturn:
        if message.startswith(("unrecognized arguments", "the following arguments are required")):
            message = complaint(self.words, self) or message
        super().error(escape_controls(message))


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
    if argv is None:  # the process is ours
        # Imports make many objects and hardly any garbage. Looking for it, then and at exit, is a tenth of start-up.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        sys.setswitchinterval(5e-4)  # or a thread that has left a kernel waits 5 ms for its next
    words = list(sys.argv[1:] if argv is None else argv)
    named = bool(words) and words[0] in COMMANDS
    command = words.pop(0) if named else "search"
    try:
        if words and not named and (meant := meant_command(words[0], COMMANDS)):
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
    except BrokenPipeError:  # as in `sps ... | head`; the work is done by then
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
        with suppress(OSError):  # the terminal may be gone
            print("sps: stopped", file=sys.stderr)
        return 128 + int(stop.args[0])


def _show(notice: Notice) -> None:
    kind = "error" if notice.is_failure else "warning"
    print(f"sps: {kind}: {notice}", file=sys.stderr)


@contextmanager
def _logging_progress(verbose: bool) -> Iterator[None]:
    """Leaves logging as it was, since a script may call `main`."""
    handler = logging.StreamHandler()
    handler.setFormatter(
        logging.Formatter("sps: %(asctime)s %(message)s" if verbose else "sps: %(message)s", "%H:%M:%S")
    )
    handler.setLevel(logging.INFO if verbose else HEADLINE)
    level = log.level
    log.addHandler(handler)
    log.setLevel(min(handler.level, log.getEffectiveLevel()))
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def parser_of(command: str, named: bool = True) -> _Parser:
    """Build a command's parser. If the user named no command, its help lists them all."""
    module = importlib.import_module(f"sps.cli.{command}")
    listing = "".join(f"\n  sps {name:<10}{job}" for name, job in COMMANDS.items())
    parser = _Parser(
        prog=f"sps {command}" if named else "sps",
        description=COMMANDS[command] if named else _DESCRIPTION + listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # an abbreviation would stop working when a flag is added
    )
    parser.add_argument("--version", action="version", version=f"sps {__version__}")
    parser.add_argument("-v", "--verbose", action="store_true", help="log each step to standard error")
    module.add_arguments(parser)
    parser.set_defaults(run=module.run)
    return parser
