"""A pointing's ledger, which tells what its folder was made from, and the fingerprints that are entered in it.

The work on a pointing has four steps: the search, the names of known sources, the check in raw data, and the plots.
The ledger holds fingerprints of the inputs with which each step last ran. A step is out of date if it now has an input
that the ledger lacks.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from sps._version import __version__
from sps.base.names import LEDGER_NAME
from sps.base.settings import Settings, map_paths, stored_values
from sps.errors import InputError
from sps.io.files.atomic import checksum, record, replacing
from sps.io.raw.recognise import samples_path
from sps.io.results.folder import remove

SEARCH, NAMES, RAW_CHECK = "search", "names", "raw check"

# These settings change no event or pulse. Those that matter at all are inputs of the later steps.
_NOT_OF_THE_SEARCH = (
    *("jobs", "scheduler", "scratch"),
    *("plots", "plot_format", "max_sheets", "max_beam_sheets"),
    *("catalogue", "raw"),
)
_PROGRAM_SUFFIXES = (".py", ".so", ".json")  # the code, the kernels and the models
_READ_WHOLE = 64 << 20  # bytes of a raw file, which take a few hundredths of a second to read
_OLD_PLOTS_NAME = ".sps-plots"  # where an earlier release noted the plots of a survey's pointing


class Plot(NamedTuple):
    """A ledger's entry for one sheet, or for the overview."""

    fingerprint: str  # of all that it shows
    number: int  # the candidate's, as the sheet bears it
    had_raw: bool  # the raw data of its beam, if it has any, were at hand when it was drawn


@dataclass
class Ledger:
    """What one pointing's folder was made from."""

    steps: dict[str, list[str]] = field(default_factory=dict)  # by step, the fingerprints of its inputs
    plots: dict[str, Plot] = field(default_factory=dict)  # by the stem of the file's name
    # A file may hold beams of several pointings. By the fingerprint of each input whose name tells no pointing, this
    # has how many of its beams are here, and how many it holds in all.
    shares: dict[str, list[int]] = field(default_factory=dict)
    raw_warnings: list[str] = field(default_factory=list)  # of missing raw data; the next check withdraws them
    catalogue_was_found: bool = False  # the names come from an installed catalogue, which the user did not ask for
    in_survey: bool = False

    def has(self, step: str, inputs: Iterable[str]) -> bool:
        """Tell whether a step has run with all these inputs. An input that has gone since does not outdate it."""
        return set(inputs) <= set(self.steps.get(step, ()))


def read_ledger(folder: Path) -> Ledger:
    """Read a pointing's ledger. It is empty if there is none, or if it cannot be read."""
    fields = _read_json(folder / LEDGER_NAME)
    with suppress(KeyError, TypeError, AttributeError):
        fields["plots"] = {stem: Plot(*entry) for stem, entry in fields["plots"].items()}
        return Ledger(**fields)

    # Earlier releases wrote this file only for a survey's pointings. Their fingerprints are of another program.
    ledger = Ledger(in_survey=os.path.lexists(folder / LEDGER_NAME))
    ledger.catalogue_was_found = bool(fields.get("catalogue_is_installed"))
    with suppress(TypeError):
        ledger.plots = {stem: Plot(*entry) for stem, entry in _read_json(folder / _OLD_PLOTS_NAME).items()}
    return ledger


def write_ledger(folder: Path, ledger: Ledger) -> None:
    """Write a pointing's ledger, in place of what any release noted there before."""
    _enter_in_manifest(folder)
    with replacing(folder / LEDGER_NAME) as scratch:
        scratch.write_text(json.dumps(asdict(ledger), sort_keys=True))
    remove([folder / _OLD_PLOTS_NAME])


def remove_ledger(folder: Path) -> None:
    """Delete a pointing's ledger, as its store is about to be replaced."""
    _enter_in_manifest(folder)
    remove([folder / LEDGER_NAME, folder / _OLD_PLOTS_NAME])


def search_fingerprint(settings: Settings) -> str:
    """Fingerprint the program, its models and the settings. A file that a setting names counts by its content."""
    values = {name: value for name, value in stored_values(settings).items() if name not in _NOT_OF_THE_SEARCH}
    values |= map_paths(_content, {name: value for name, value in values.items() if value})
    return digest(__version__, program_fingerprint(Path(__file__).parents[1]), values)


@cache
def program_fingerprint(package: Path) -> str:
    """Fingerprint the package by the content of its files, since a checkout can change while its version does not."""
    paths = sorted(path for path in package.rglob("*") if path.suffix in _PROGRAM_SUFFIXES)
    return digest([(str(path.relative_to(package)), _content(str(path))) for path in paths])


def events_fingerprint(paths: Iterable[str]) -> str:
    """Fingerprint files of events by their places and time stamps. To read them would take as long as their search."""
    real_folder = cache(os.path.realpath)
    parts = []
    for path in paths:
        folder, name = os.path.split(path)
        parts.append((real_folder(folder), name, _time_stamps(path)))
    return digest(parts)


def raw_fingerprint(paths: Iterable[Path], masks: Iterable[Path] = ()) -> str:
    """Fingerprint raw files and their masks by their content, and by the places from which a result will read them."""
    files = [(path.parent.resolve() / path.name, _raw_content(path)) for path in paths]
    return digest(files, [_content(str(mask)) for mask in masks])


def unique_fingerprint() -> str:
    """Make a fingerprint for an input that cannot be known again, and so is never taken to be unchanged."""
    return os.urandom(12).hex()


def digest(*parts: object) -> str:
    """Hash values by the way that they print."""
    return hashlib.blake2b(ascii(parts).encode(), digest_size=12).hexdigest()


def _enter_in_manifest(folder: Path) -> None:
    """A file that reads as a ledger is not the user's, even if the manifest was lost."""
    for path in (folder / LEDGER_NAME, folder / _OLD_PLOTS_NAME):
        if _read_json(path):
            record(path, checksum(path))


def _raw_content(path: Path) -> tuple[object, ...]:
    """A long file is not read. Its size and its time of modification stand for its samples."""
    try:
        samples = samples_path(path)
        status = samples.stat()
        return (checksum(samples),) if status.st_size <= _READ_WHOLE else (status.st_size, status.st_mtime_ns)
    except (OSError, InputError):  # Whoever needs the file will say what is wrong with it.
        return ()


def _content(path: str) -> str:
    try:
        if not Path(path).is_file():  # A pipe can be read only once.
            return unique_fingerprint()
        return checksum(Path(path))
    except OSError:
        return ""


def _time_stamps(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)  # noqa: PTH116 (a beam can have ten thousand files)
    except (OSError, ValueError):
        return ()
    # Unlike the time of modification, the time of change cannot be set back by `cp -p`.
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read_json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}
