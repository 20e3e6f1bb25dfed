"""`sps inject`: measure what a search of your own raw data would miss."""

import argparse
import os
from pathlib import Path

from sps.base.settings import flag_of
from sps.cli.options import add_search_options, read_settings
from sps.errors import SpsError, escape_controls
from sps.notices import collecting, pass_on

_SOME_BEAM_FAILED = 3  # the exit status
_PLOT_NAME = "completeness"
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

    from sps.io.results.folder import locked, remove
    from sps.io.results.injections import INJECTIONS_NAME, write_injections
    from sps.jobs.inject import inject
    from sps.report.sheets.completeness import summarise_recovery
    from sps.simulate.population import Population
    from sps.workers.process import keep_freed_memory

    ranges = {name: _range(name, values) for name in _PROPERTIES if (values := getattr(args, name))}
    population = Population(args.count, args.seed, **ranges)
    keep_freed_memory()
    try:
        with collecting() as notices:
            injections = inject(args.inputs, args.out, population, settings)
    finally:
        pass_on(notices)
    plot = args.out / f"{_PLOT_NAME}.{settings.plot_format}"
    with locked(args.out):
        write_injections(injections, args.out)
        remove(args.out / f"{_PLOT_NAME}.{suffix}" for suffix in ("png", "pdf"))
        if settings.plots:
            from sps.report.sheets.completeness import draw_completeness

            draw_completeness(injections, plot)
    print(summarise_recovery(injections))
    written = str(args.out / INJECTIONS_NAME)
    if settings.plots:
        written += f" and {plot}"
    print(escape_controls(f"Wrote {written}. The other tables and sheets there show injected bursts as candidates."))
    return _SOME_BEAM_FAILED if any(notice.is_failure for notice in notices) else 0


def _range(name: str, values: list[float]) -> tuple[float, float]:
    if len(values) > 2:
        raise SpsError(f"{flag_of(name)} takes one value, or the lowest and the highest")
    return values[0], values[-1]
