"""`sps plot`: draw again from a finished search."""

import argparse
import os
from pathlib import Path

from sps.base.settings import Settings
from sps.cli.options import add_settings, given_settings
from sps.errors import SpsError, escape_controls

_SOME_PLOT_FAILED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.usage = "%(prog)s DIR [options]"
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of a search")
    parser.add_argument(
        "--candidates",
        nargs="+",
        action="extend",
        type=int,
        metavar="ID",
        help="draw these, whatever the limits (default: the best, as the search does)",
    )
    add_settings(parser, ["raw", "mask", "ignore_channels", "site"])
    add_settings(parser, ["plot_format", "max_sheets", "max_beam_sheets", "jobs"])


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    options = given_settings(args)
    Settings(**options)  # a bad flag is refused before anything is read

    from sps.pipeline.redraw import redraw
    from sps.report.summary import counted

    done = redraw(args.folder, args.candidates or (), options)
    if not done.saved:
        raise SpsError("no plot could be drawn")
    n_sheets = sum(path.stem != "overview" for path in done.saved)
    drawn = f"{counted(n_sheets, 'sheet')} and {counted(len(done.saved) - n_sheets, 'overview')}"
    print(escape_controls(f"Drew {drawn} in {os.path.commonpath([path.parent for path in done.saved])}"))
    return _SOME_PLOT_FAILED if done.n_failed else 0
