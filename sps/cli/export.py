"""`sps export`: hand results to other tools."""

import argparse
from pathlib import Path

from sps.base.names import EXPORT_NAMES, WHOLE_BEAM_EXPORTS
from sps.cli.options import add_settings, given_settings, note_local_ids
from sps.errors import escape_controls
from sps.notices import collecting, pass_on

_COUNTED = {"tim": "arrival time", "par": "ephemeris file", "singlepulse": "event"}  # The others write pulses.
_SOME_INPUT_LOST = 3  # the exit status


class _PulsesAction(argparse.Action):
    """Store `--pulses` twice: in `pulses`, which is 1 by default, and in `limit`, which by default is no limit."""

    def __call__(self, parser: object, args: argparse.Namespace, value: object, flag: object = None) -> None:
        args.pulses = args.limit = value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of a search: a pointing or a survey")
    parser.add_argument(
        "--to",
        required=True,
        type=str.lower,
        choices=list(EXPORT_NAMES),
        help="arrival times or an ephemeris for PINT; each burst as a filterbank, for fitburst, as HDF5 or for FETCH; "
        "the events for PRESTO; the table for your_candmaker.py; or features for WEKA",
    )
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="PATH",
        help="default: DIR/your.csv, DIR/features.arff, or a folder in DIR that is named as --to",
    )
    parser.add_argument(
        "--candidates", nargs="+", action="extend", type=int, metavar="ID", help="only these (default: all)"
    )
    parser.add_argument(
        "--pulses",
        type=int,
        default=1,
        action=_PulsesAction,
        metavar="N",
        help="each candidate's N brightest pulses (default: all, or 1 for fetch and your)",
    )
    parser.set_defaults(limit=None)
    parser.add_argument(
        "--joined", action="store_true", help="for singlepulse: one file for each beam, not for each DM trial"
    )
    add_settings(parser, ["raw", "mask", "ignore_channels", "site", "jobs"])


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    from sps.io.results.store import store_of
    from sps.jobs.export import export
    from sps.report.summary import counted

    choice = {"candidates": args.candidates or (), "pulses": args.limit, "joined": args.joined}
    try:
        with collecting() as notices:
            count = export(args.folder, args.to, args.out, **choice, **given_settings(args))
    finally:
        pass_on(notices)
    if args.to not in WHOLE_BEAM_EXPORTS:
        note_local_ids(args.folder, args.candidates or ())
    out = args.out or store_of(args.folder).parent / EXPORT_NAMES[args.to]
    print(escape_controls(f"{out}: {counted(count, _COUNTED.get(args.to, 'pulse'))}"))
    return _SOME_INPUT_LOST if any(notice.is_failure for notice in notices) else 0
