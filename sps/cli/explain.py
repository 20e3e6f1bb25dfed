"""`sps explain`: what became of the events at a DM and time."""

import argparse
import math
from pathlib import Path

from sps.cli.options import allow_negative_numbers, note_local_ids
from sps.errors import SpsError

# The default of --dm-error allows for a DM that has drifted by this share, or was rounded to a whole number.
_DM_SHARE = 0.01
_LEAST_DM_ERROR = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.usage = "%(prog)s DIR --dm DM [--time T] [options]"
    allow_negative_numbers(parser)
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of a search")
    parser.add_argument("--dm", type=float, required=True, help="where the source should be, in pc cm^-3")
    parser.add_argument("--time", type=float, metavar="T", help="in seconds, as the search reports it (default: any)")
    parser.add_argument("--beam", metavar="NAME", help="look in this beam only")
    parser.add_argument(
        "--dm-error", type=float, metavar="DM", help="how far off --dm may be (default: 1%%, and at least 0.5)"
    )
    parser.add_argument(
        "--time-error", type=float, default=0.5, metavar="T", help="how far off --time may be (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    dm_error = args.dm_error
    if dm_error is None:
        dm_error = max(_DM_SHARE * abs(args.dm), _LEAST_DM_ERROR)
    for flag, value in (("--dm", args.dm), ("--time", args.time or 0)):
        if not abs(value) < 1e12:
            raise SpsError(f"{flag} {value:g}: should be a finite number")
    for flag, value in (("--dm-error", dm_error), ("--time-error", args.time_error)):
        if not 0 <= value < math.inf:
            raise SpsError(f"{flag} {value:g}: should be 0 or more, and finite")

    from sps.io.results.loading import load
    from sps.report.explain.answer import explain
    from sps.report.explain.selection import Query

    query = Query(args.dm, dm_error, args.time, args.time_error, args.beam)
    print(explain(load(args.folder), args.folder, query))
    note_local_ids(args.folder)
    return 0
