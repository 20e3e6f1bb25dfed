"""`sps search`: events or raw data to candidates."""

import argparse
import os
import sys
from pathlib import Path

from sps.cli import legacy
from sps.cli.options import add_search_options, read_settings
from sps.errors import escape_controls
from sps.notices import pass_on

_SOME_BEAM_FAILED = 3
_TO_GROW = "a folder collects pointings once it has been given two at a time"
_NO_CATALOGUE = "to name known sources, give --catalogue FILE (psrcat.db or a CSV), or set $PSRCAT_FILE or $PRESTO"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.usage = "%(prog)s INPUT... [-o DIR] [options]"
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="events or raw data: files, folders, tarballs or globs"
    )
    parser.add_argument(
        "-o", "--out", default="sps-results", metavar="DIR", help="where to write (default: %(default)s)"
    )
    add_search_options(parser)
    legacy.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    # Before NumPy loads: its BLAS would start a thread for every core, and they would spin beside our workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    legacy.translate(args)
    settings = read_settings(args)

    from sps.jobs.plots import membership
    from sps.jobs.survey_folders import name_of
    from sps.report.summary import summarise
    from sps.workers.process import keep_freed_memory

    keep_freed_memory()
    earlier = name_of(Path(args.out))
    result = legacy.search(args, settings)
    pass_on(result.notices)
    if earlier and len(result.totals) == 1 and earlier not in result.pointings:
        print(escape_controls(f"sps: note: this replaced the result of {earlier}; {_TO_GROW}"), file=sys.stderr)
    if len(result.candidates) and result.settings.catalogue is None:
        print(f"sps: note: {_NO_CATALOGUE}", file=sys.stderr)
    numbered = None
    if listed := membership(Path(args.out)):  # one pointing of a survey was searched again
        _, member = listed
        numbered = member.numbered(result.candidates)
    print(summarise(result, numbered))
    return _SOME_BEAM_FAILED if result.failures else 0
