"""`sps explain`: what became of the events at a DM and time."""

import argparse
from pathlib import Path

from sps.cli.options import allow_negative_numbers, note_local_ids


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
    from sps.report.explain.answer import explain

    print(explain(args.folder, args.dm, args.time, beam=args.beam, dm_error=args.dm_error, time_error=args.time_error))
    note_local_ids(args.folder)
    return 0
