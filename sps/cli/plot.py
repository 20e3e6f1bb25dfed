"""`sps plot`: draw again from a finished search."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from sps.cli import warn
from sps.cli.options import add_settings, given_settings
from sps.errors import SpsError, printable

if TYPE_CHECKING:
    from pathlib import Path

    from sps.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DIR [options]"
    parser.add_argument("folder", metavar="DIR", help="the output of a search")
    parser.add_argument(
        "--candidates",
        nargs="+",
        action="extend",
        type=int,
        metavar="ID",
        help="draw these, whatever the limits (default: the best, as the search does)",
    )
    add_settings(parser, ["raw", "plot_format", "max_sheets", "max_beam_sheets", "jobs"])


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from sps.cli.summary import counted
    from sps.io.folder import PLOTS_NAME, plots_in
    from sps.io.store import load
    from sps.report.page import write_page
    from sps.report.plots import chosen, draw_plots, remove_plots

    stored = load(args.folder)
    folder, ids = stored.folder, stored.candidates["id"].tolist()
    assert folder is not None
    if unknown := [number for number in args.candidates or () if number not in ids]:
        raise SpsError(printable(f"{folder} has no candidate {unknown[0]}: it has {counted(len(ids), 'candidate')}"))
    # The search's own --jobs suited another machine, perhaps.
    result = replace(stored, settings=replace(stored.settings, **{"jobs": None} | given_settings(args)))
    wanted = set(args.candidates or chosen(result.candidates, result.settings)["id"].tolist())
    checked = _with_raw_data(result, stored, folder, args.raw or ())

    changed = [name for name, files in checked.raw_files.items() if files != stored.raw_files.get(name)]
    outdated = {f"candidate_{row['id']}": int(row["id"]) for row in checked.candidates if row["beam"] in changed}
    stale = [path for path in plots_in(folder) if path.stem in outdated]
    wanted |= {outdated[path.stem] for path in stale}
    if any(path.suffix == ".pdf" for path in stale):
        checked = replace(checked, settings=replace(checked.settings, plot_format="pdf"))
    warn(*remove_plots(stale))
    warn(*draw_plots(checked, folder, checked.candidates[np.isin(ids, list(wanted))]))
    write_page(checked, folder)
    drawn = wanted & {int(path.stem.partition("_")[2] or 0) for path in plots_in(folder)}
    print(printable(f"{counted(len(drawn), 'sheet')} and the overview are in {folder / PLOTS_NAME}"))
    return 0


def _with_raw_data(result: "Result", stored: "Result", folder: "Path", paths: "list[str] | tuple[()]") -> "Result":
    """Check the candidates in raw data that have arrived or moved, and save what is found. Their ids stay."""
    from sps.io.folder import write_tables
    from sps.io.store import update_store
    from sps.raw.check import check_raw

    checked = check_raw(result, paths, rank=False)
    warn(*(note for note in checked.warnings if note not in stored.warnings))
    if checked.raw_files != stored.raw_files:
        update_store(replace(checked, settings=stored.settings), folder)
        write_tables(checked, folder)
    return checked
