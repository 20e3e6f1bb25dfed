"""`sps fit`: fit the bursts of a finished search."""

import argparse
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from sps.base.names import BURSTS_NAME, COMPONENTS_NAME, PLOTS_NAME
from sps.base.settings import Settings
from sps.cli.options import add_settings, given_settings, note_local_ids
from sps.errors import escape_controls
from sps.notices import Notice, handled_by, merged, pass_on

if TYPE_CHECKING:
    from sps.base.tables import Table

_SOME_INPUT_LOST = 3  # the exit status
_MOST_SHOWN = 10  # bursts
_SHOWN = {"dm": ("DM", 1), "width": ("Width (ms)", 1e3), "scattering": ("Scattering (ms)", 1e3)}
_SHOWN |= {"fluence": ("Fluence (Jy ms)", 1)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.usage = "%(prog)s DIR [options]"
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of a search: a pointing or a survey")
    parser.add_argument(
        "--sefd", type=float, metavar="JY", help="the system equivalent flux density, for fluences and peak fluxes"
    )
    parser.add_argument(
        "--candidates", nargs="+", action="extend", type=int, metavar="ID", help="only these (default: all)"
    )
    parser.add_argument("--plot-format", metavar="png|pdf", help="pdf adds each figure as a PDF")
    add_settings(parser, ["raw", "mask", "ignore_channels", "site", "coherent_dm", "plots", "jobs"])


def run(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    options = given_settings(args)
    settings = Settings(**options)  # A bad flag is refused before anything is read.

    from sps.jobs.fit import fit_folder
    from sps.report.summary import counted

    notices: list[Notice] = []
    try:
        with handled_by(notices.append):  # A warning that holds for every pointing of a survey is given once.
            bursts = fit_folder(args.folder, args.sefd, args.candidates or (), options | {"jobs": settings.jobs}).bursts
    finally:
        pass_on(merged(notices))

    folder = args.folder if args.folder.is_dir() else args.folder.parent
    flags = Counter(flag for flags in bursts["flag"].tolist() if flags for flag in flags.split("; "))
    flagged = "".join(f"; {flag}: {count:,}" for flag, count in flags.items())
    print(f"Fitted {counted(len(bursts), 'burst')}{flagged}")
    if len(bursts):
        print(_brightest(bursts))
    figures = f", and figures in {folder / PLOTS_NAME}" if settings.plots and bursts["n_components"].any() else ""
    print(escape_controls(f"Wrote {folder / BURSTS_NAME} and {COMPONENTS_NAME}{figures}"))
    if args.sefd is None and len(bursts):
        print(
            "sps: note: fluence and peak_flux are empty, since the data have no flux scale: give --sefd",
            file=sys.stderr,
        )
    note_local_ids(args.folder, args.candidates or ())
    return _SOME_INPUT_LOST if any(notice.is_failure for notice in notices) else 0


def _brightest(bursts: "Table") -> str:
    """Lay out the brightest bursts as a table."""
    from sps.bursts.columns import stated

    lines = [["Pulse", "Candidate", "Time (s)", "S/N", "Components", *(title for title, _ in _SHOWN.values()), ""]]
    for row in bursts[(-bursts["snr"]).argsort()[:_MOST_SHOWN]]:
        snr = f"{row['snr']:.1f}" if row["n_components"] else ""
        cells = [str(row["pulse"]), str(row["candidate"]), f"{row['time']:.4f}", snr, str(row["n_components"])]
        lines.append([*cells, *(stated(row, name, factor) for name, (_, factor) in _SHOWN.items()), row["flag"]])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    # Where the terminal's encoding lacks a sign, its name in plain letters stands in.
    text = "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)
    return text if "utf" in (sys.stdout.encoding or "utf").lower() else text.replace(" ± ", "+/-")
