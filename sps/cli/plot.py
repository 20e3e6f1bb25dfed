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
    parser.add_argument(
        "--pulses",
        nargs="+",
        action="extend",
        type=int,
        metavar="ID",
        help="draw these pulses, rejected ones too; `sps explain` and pulses.csv give the ids",
    )
    group = parser.add_argument_group("another view of the waterfall (of --pulses, or of each candidate's brightest)")
    add = group.add_argument
    add("--dm", type=float, help="dedisperse at this DM")
    add("--span", type=float, metavar="S", help="show so many seconds")
    add("--bin-time", type=float, metavar="S", help="seconds in a bin, rounded to whole samples")
    add("--subbands", type=int, metavar="N", help="divide the band into so many")
    add_settings(parser, ["raw", "mask", "ignore_channels", "site"])
    add_settings(parser, ["plot_format", "max_sheets", "max_beam_sheets", "jobs"])


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    options = given_settings(args)
    Settings(**options)  # a bad flag is refused before anything is read

    from sps.cli.options import note_local_ids, sheets_in_survey
    from sps.jobs.plot import brightest_pulses, draw_pulses, redraw
    from sps.report.view import AS_FOUND, View

    view = View(args.dm, args.span, args.bin_time, args.subbands)
    saved, n_failed, pulses = [], 0, args.pulses or []
    has_candidates = args.candidates or not pulses
    if has_candidates and view != AS_FOUND:  # The candidates' own sheets stay as the review page shows them.
        pulses += brightest_pulses(args.folder, args.candidates or (), options)
    elif has_candidates:
        done = redraw(args.folder, args.candidates or (), options)
        saved, n_failed = done.saved, done.n_failed
    if pulses:
        saved = saved + draw_pulses(args.folder, pulses, options, view)
    if not saved:
        raise SpsError("no plot could be drawn")
    print(escape_controls(_describe(saved)))
    if args.candidates:
        note_local_ids(args.folder, args.candidates)
        for number, path in sheets_in_survey(args.folder, args.candidates).items():
            if path in saved:
                print(escape_controls(f"  candidate {number}: {path}"))
    return _SOME_PLOT_FAILED if n_failed else 0


def _describe(saved: list[Path]) -> str:
    from sps.report.summary import counted

    n_overviews = sum(path.stem == "overview" for path in saved)
    if len(saved) == 1 and not n_overviews:
        return f"Drew {saved[0]}"
    overviews = f" and {counted(n_overviews, 'overview')}" if n_overviews else ""
    folder = os.path.commonpath([path.parent for path in saved])
    return f"Drew {counted(len(saved) - n_overviews, 'sheet')}{overviews} in {folder}"
