"""The flags of SpS 1.0 (2018), so that its command lines still run. docs/from-sps-2018.md maps them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from sps.base.names import PLOTS_NAME, STORE_NAME, sheet_name
from sps.base.settings import OPTIONS, Settings
from sps.cli.options import given_settings
from sps.errors import InputError, SpsError

if TYPE_CHECKING:
    from sps.base.result import Result
    from sps.base.survey import Survey

_SETTINGS = {  # each old flag that takes a value, and today's setting
    "-meta_data": "inf",
    "-F_range": "band",
    "-t_range": "time_range",
    "-DM_range": "dm_range",
    "-N_min": "min_events",
    "-SNR_min": "min_event_snr",
    "-SNR_peak_min": "min_snr",
    "-events_dt": "link_time",
    "-events_dDM": "link_trials",
    "-DM_cand": "candidate_dm",
    "-single_cand_SNR": "single_snr",
    "-multiple_cand_SNR": "multiple_snr",
}
_OLD_STORE = "SinglePulses.hdf5"
_OLD_CUTS = {"single_snr": 6.5, "multiple_snr": 6.5}  # the defaults of that command line, not of the survey's pipeline


class _OldFlag(argparse.Action):
    """Stores its value, and notes that the command line is an old one."""

    def __call__(self, parser: object, namespace: argparse.Namespace, values: object, flag: object = None) -> None:
        setattr(namespace, self.dest, self.const if self.nargs == 0 else values)
        namespace.has_old_flag = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the old flags, which `--help` does not list."""
    for flag, name in _SETTINGS.items():
        nargs = 2 if len(OPTIONS[name].takes.labels) == 2 else None
        parser.add_argument(flag, dest=name, nargs=nargs, action=_OldFlag, help=argparse.SUPPRESS)
    parser.add_argument("-no_plot", dest="plots", nargs=0, action=_OldFlag, const=False, help=argparse.SUPPRESS)
    parser.set_defaults(has_old_flag=False)
    for flag in ("-no_filter", "-no_store", "-no_search"):
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    for flag in ("-store_name", "-plot_name"):
        parser.add_argument(flag, type=Path, help=argparse.SUPPRESS)
    parser.epilog = "The single-dash flags of SpS 1.0 (2018) work too."


def translate(args: argparse.Namespace) -> None:
    """Set what the old flags imply, unless a new flag or the settings file says otherwise."""
    if any((args.has_old_flag, args.no_filter, args.no_store, args.no_search, args.store_name, args.plot_name)):
        from sps.io.config import read_config

        from_file = read_config(args.config) if args.config else {}
        given = from_file | given_settings(args)
        if str(given.get("preset")).lower() != "paper":
            vars(args).update({name: cut for name, cut in _OLD_CUTS.items() if name not in given})
    if args.no_filter:
        args.classifier = args.classifier or "none"
        args.min_dm = args.min_dm or 0
    if args.plot_name:
        if not args.plot_name.name:
            raise SpsError("-plot_name needs a file name")
        args.plot_name = args.plot_name.with_suffix(args.plot_name.suffix or ".pdf")
        suffix = args.plot_name.suffix.lower()
        if suffix not in (".pdf", ".png"):
            raise SpsError(f"-plot_name: plots are PDF or PNG, not {suffix!r}")
        args.plot_format = suffix[1:]


def search(args: argparse.Namespace, settings: Settings) -> "Result | Survey":
    """Run the search, and also put its database and plots where the old flags ask."""
    from sps.base.result import Result
    from sps.io.results.folder import remove
    from sps.io.results.store import is_store
    from sps.jobs.resift import sift_again
    from sps.jobs.search import run_search

    database = _database(args) if args.no_search else None
    target = None if args.no_store else args.store_name
    if target and target.exists() and not is_store(target):
        if database is None or not target.samefile(database):
            raise InputError(target, "was not written by this sps, and would be lost: move it, or change -store_name")
        target = None  # It is the 2018 database that is being reused, and stays as it is.
    result = sift_again(database, Path(args.out), settings) if database else run_search(args.inputs, args.out, settings)
    if not isinstance(result, Result):
        if target or args.no_store or args.plot_name:
            raise SpsError(f"-store_name, -no_store and -plot_name need one pointing; the results are in {args.out}")
        return result
    store = Path(args.out) / STORE_NAME
    if target and target.resolve() != store.resolve():
        _copy(store, target)
    if args.no_store:
        remove([store])
    if args.plot_name and settings.plots:
        for number in result.candidates["id"].tolist():
            sheet = Path(args.out) / PLOTS_NAME / f"{sheet_name(number)}.{settings.plot_format}"
            if sheet.exists():
                _copy(sheet, args.plot_name.with_stem(f"{args.plot_name.stem}_{number}"))
    return result


def _database(args: argparse.Namespace) -> Path:
    """Find the pulses for -no_search: in an input, or else where an earlier search would have stored them."""
    import h5py

    stores = [args.store_name] if args.store_name else [Path(args.out) / STORE_NAME, Path(_OLD_STORE)]
    for path in map(Path, [*args.inputs, *stores]):
        if path.is_file() and h5py.is_hdf5(path):
            return path
    raise SpsError(f"-no_search needs stored pulses, but no input is a database, and neither is {stores[0]}")


def _copy(original: Path, target: Path) -> None:
    import shutil

    from sps.io.files.atomic import replacing

    with replacing(target) as scratch:
        shutil.copyfile(original, scratch)
