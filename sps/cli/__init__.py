"""The command line. Each command is a module with `add_arguments(parser)` and `run(args)`, which imports lazily."""

import argparse
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from sps._version import __version__
from sps.errors import NotBuiltError, SpsError
from sps.notices import Notice, handled_by, log

_COMMANDS = {
    "search": "Take events to ranked candidates.",
    "plot": "Draw the plots of a finished search again.",
    "export": "Hand results to other tools.",
    "train": "Fit a model, or teach one more.",
    "evaluate": "Measure a model, the learner and the features.",
    "simulate": "Write labelled beams.",
}
_DESCRIPTION = "Find pulsars and fast radio bursts among single-pulse events.\n\ncommands (search if none is named):"
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 2 bad usage or no usable input, 3 done without some beam."""
    words = list(sys.argv[1:] if argv is None else argv)
    named = bool(words) and words[0] in _COMMANDS
    command = words.pop(0) if named else "search"
    try:
        module = importlib.import_module(f"sps.cli.{command}")
        parser = _parser(command, named)
        module.add_arguments(parser)
        args = parser.parse_intermixed_args(words)
        with handled_by(cache(_show)), _logging_progress(args.verbose):  # the cache shows each notice once
            status = int(module.run(args))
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


def _show(notice: Notice) -> None:
    kind = "error" if notice.is_failure else "warning"
    print(f"sps: {kind}: {notice}", file=sys.stderr)


@contextmanager
def _logging_progress(verbose: bool) -> Iterator[None]:
    """Leaves logging as it was, since a script may call `main`."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("sps: %(asctime)s %(message)s", "%H:%M:%S"))
    level = log.level
    if verbose:
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _parser(command: str, named: bool) -> argparse.ArgumentParser:
    listing = "".join(f"\n  sps {name:<10}{job}" for name, job in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog=f"sps {command}" if named else "sps",
        description=_COMMANDS[command] if named else _DESCRIPTION + listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # an abbreviation would stop working when a flag is added
    )
    parser.add_argument("--version", action="version", version=f"sps {__version__}")
    parser.add_argument("-v", "--verbose", action="store_true", help="log each step to standard error")
    return parser
