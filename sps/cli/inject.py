"""`sps inject`: measure what a search of your own raw data would miss."""

import argparse
import os
from pathlib import Path

from sps.base.names import COMPLETENESS_NAME
from sps.base.settings import flag_of
from sps.cli.options import add_search_options, read_settings
from sps.errors import escape_controls
from sps.notices import collecting, pass_on

_SOME_BEAM_FAILED = 3  # the exit status
_PROPERTIES = {
    "snr": "S/N in a perfect matched filter (default: 6 40)",
    "dm": "in pc cm^-3 (default: the coherent DM if there is one, else most of the range searched)",
    "width": "intrinsic width at half height, in seconds (default: 0.0005 0.03, as far as the data allow)",
    "scattering": "1/e time in the middle of the band, in seconds (default: somewhat under the widths)",
    "band_share": "share of the channels that are lit (default: 0.25 1)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.usage = "%(prog)s RAW... [-o DIR] [--count N] [--seed N] [options]"
    parser.add_argument("inputs", nargs="+", metavar="RAW", help="filterbank or PSRFITS files, folders or globs")
    parser.add_argument(
        "-o", "--out", type=Path, default="sps-injected", metavar="DIR", help="where to write (default: %(default)s)"
    )
    group = parser.add_argument_group("the bursts (a property takes one value, or the lowest and the highest)")
    add = group.add_argument
    add("--count", type=int, default=100, metavar="N", help="bursts in each beam (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same bursts")
    for name, text in _PROPERTIES.items():
        add(flag_of(name), type=float, nargs="+", metavar=("LO", "HI"), help=text)
    add_search_options(parser)


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    # Each worker has one core, so BLAS is to start no threads. It reads this when NumPy is first imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    settings = read_settings(args)

    from sps.io.results.injections import INJECTIONS_NAME
    from sps.jobs.inject import inject
    from sps.report.sheets.completeness import summarise_recovery
    from sps.workers.process import keep_freed_memory

    ranges = {name: getattr(args, name) for name in _PROPERTIES}
    keep_freed_memory()
    try:
        with collecting() as notices:
            injections = inject(args.inputs, args.out, count=args.count, seed=args.seed, config=settings, **ranges)
    finally:
        pass_on(notices)
    print(summarise_recovery(injections))
    written = str(args.out / INJECTIONS_NAME)
    if settings.plots:
        written += f" and {args.out / COMPLETENESS_NAME}.{settings.plot_format}"
    print(escape_controls(f"Wrote {written}. The other tables and sheets there show injected bursts as candidates."))
    return _SOME_BEAM_FAILED if any(notice.is_failure for notice in notices) else 0
