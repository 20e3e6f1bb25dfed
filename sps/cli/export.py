"""`sps export`: hand results to other tools."""

import argparse
from functools import partial
from pathlib import Path

from sps.base.settings import Settings
from sps.cli.options import add_settings, given_settings, note_local_ids
from sps.errors import SpsError, escape_controls
from sps.notices import Notice, handled_by, merged, pass_on

_DEFAULT_NAMES = {
    "tim": "tim",
    "cutouts": "cutouts",
    "fetch": "fetch",
    "your": "your.csv",
    "arff": "features.arff",
    "singlepulse": "singlepulse",
}
_WHOLE_BEAMS = ("arff", "singlepulse")  # These exports do not choose among the candidates.
_NAMED_BY_ID = {"tim": "candidate_*.tim", "cutouts": "pulse_*.h5"}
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
        choices=list(_DEFAULT_NAMES),
        help="arrival times for PINT, dynamic spectra for burst fitters, FETCH's .h5 inputs, the table for "
        "your_candmaker.py, features for WEKA, or the events for PRESTO",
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
        help="each candidate's N brightest pulses (default: all for tim and cutouts, 1 for fetch and your)",
    )
    parser.set_defaults(limit=None)
    parser.add_argument(
        "--joined", action="store_true", help="for singlepulse: one file for each beam, not for each DM trial"
    )
    add_settings(parser, ["raw", "mask", "ignore_channels", "site", "jobs"])


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if args.pulses < 1:
        raise SpsError("--pulses must be 1 or more")
    if args.candidates and args.to in _WHOLE_BEAMS:
        raise SpsError(f"--to {args.to} writes whole beams, so it takes no --candidates")
    if args.joined and args.to != "singlepulse":
        raise SpsError("--joined is only for --to singlepulse")
    notices: list[Notice] = []
    try:
        with handled_by(notices.append):  # A warning that holds for every pointing of a survey is given once.
            done = _export(args)
    finally:
        pass_on(merged(notices))
    print(escape_controls(done))
    return _SOME_INPUT_LOST if any(notice.is_failure for notice in notices) else 0


def _export(args: argparse.Namespace) -> str:
    """Write the files, and return a line on what went where."""
    options = given_settings(args)
    jobs = Settings(**options).jobs

    from sps.io.raw.observation import check_mask
    from sps.io.results.loading import load
    from sps.jobs.update import check_again
    from sps.report.export.cutouts import export_cutouts, export_fetch
    from sps.report.export.selection import Selection, warn_of_old_ids
    from sps.report.export.singlepulse import export_singlepulse
    from sps.report.export.tables import export_arff, export_your
    from sps.report.export.tim import export_tim
    from sps.report.summary import counted

    check_mask(options.get("mask"))
    found = load(args.folder)
    out = args.out or (found.folder or args.folder) / _DEFAULT_NAMES[args.to]
    selection = Selection(args.candidates or (), partial(check_again, options=options))
    match args.to:
        case "tim":
            count = counted(export_tim(found, out, args.limit, selection), "arrival time")
        case "cutouts":
            count = counted(export_cutouts(found, out, args.limit, jobs, selection), "pulse")
        case "fetch":
            count = counted(export_fetch(found, out, args.pulses, jobs, selection), "pulse")
        case "your":
            count = counted(export_your(found, out, args.pulses, selection), "pulse")
        case "arff":
            count = counted(export_arff(found, out), "pulse")
        case _:
            count = counted(export_singlepulse(found, out, args.joined), "event")
    if args.to in _NAMED_BY_ID:
        warn_of_old_ids(found, out, _NAMED_BY_ID[args.to])
    if args.to not in _WHOLE_BEAMS:
        note_local_ids(args.folder, args.candidates or ())
    return f"{out}: {count}"
