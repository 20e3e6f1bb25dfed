"""`sps export`: hand results to other tools."""

import argparse
from pathlib import Path

from sps.base.settings import Settings
from sps.cli.options import add_settings, given_settings
from sps.errors import SpsError, escape_controls

_DEFAULT_NAMES = {"fetch": "fetch", "your": "your.csv", "arff": "features.arff", "singlepulse": "singlepulse"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of a search")
    parser.add_argument(
        "--to",
        required=True,
        type=str.lower,
        choices=list(_DEFAULT_NAMES),
        help="FETCH's .h5 inputs, the table for your_candmaker.py, features for WEKA, or the events for PRESTO",
    )
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="PATH",
        help="default: DIR/fetch/, DIR/your.csv, DIR/features.arff or DIR/singlepulse/",
    )
    parser.add_argument(
        "--pulses", type=int, default=1, metavar="N", help="fetch and your: brightest pulses a candidate (default: 1)"
    )
    add_settings(parser, ["raw", "mask", "ignore_channels", "site", "jobs"])


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    options = given_settings(args)
    given = Settings(**options)
    if args.pulses < 1:
        raise SpsError("--pulses must be 1 or more")

    from sps.io.results.store import load
    from sps.pipeline.redraw import check_again
    from sps.report import exporters as export
    from sps.report.singlepulse import export_singlepulse
    from sps.report.summary import counted

    result = load(args.folder)
    out = args.out or (result.folder or args.folder) / _DEFAULT_NAMES[args.to]
    if args.to == "singlepulse":
        print(escape_controls(f"{out}: {counted(export_singlepulse(result, out), 'event')}"))
        return 0
    if args.to != "arff":
        result = check_again(result, options)
    if args.to == "fetch":
        count = export.export_fetch(result, out, args.pulses, given.jobs)
    elif args.to == "your":
        count = export.export_your(result, out, args.pulses)
    else:
        count = export.export_arff(result, out)
    print(escape_controls(f"{out}: {counted(count, 'pulse')}"))
    return 0
