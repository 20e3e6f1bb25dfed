"""Fingerprints of all that a result depends on. Work is taken over from an earlier run only under the same one."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import asdict
from functools import cache
from pathlib import Path

from sps._version import __version__
from sps.base.settings import Settings, map_paths
from sps.io.events.inputs import InputFiles
from sps.io.files.atomic import checksum
from sps.io.raw.observation import masks_beside
from sps.jobs.raw_search import RawInput
from sps.jobs.tasks import Input

# Plots are drawn from the store, and `renew` sees to the names and the raw checks of finished pointings.
_NO_EFFECT = (
    *("jobs", "scheduler", "scratch"),
    *("plots", "plot_format", "max_sheets", "max_beam_sheets"),
    *("catalogue", "raw"),
)


def run_key(settings: Settings) -> str:
    """Fingerprint the program, its models and the settings. A file that these name counts by what it holds."""
    values = {name: value for name, value in asdict(settings).items() if name not in _NO_EFFECT}
    values |= map_paths(_content, {name: value for name, value in values.items() if value})
    return digest(__version__, [_stamp(path) for path in _program_files()], values)


def input_key(item: Input) -> str:
    """Fingerprint one input by its files. Events from memory, and data with injections, are never the same again."""
    if isinstance(item, InputFiles):
        return files_key(item.paths)
    if isinstance(item, RawInput) and not item.inject:
        return files_key([*item.beam.files, *map(str, masks_beside(list(map(Path, item.beam.files))))])
    return os.urandom(12).hex()


def checkpoint_key(item: Input) -> str:
    """As `input_key`, and by what its beams will be called, which depends on the other inputs."""
    naming = (item.name, item.crowded) if isinstance(item, InputFiles) else item.name
    return digest(input_key(item), naming)


def files_key(paths: Iterable[str]) -> str:
    """Fingerprint some files by their places and their time stamps, however their folders were spelled."""
    real_folder = cache(os.path.realpath)
    parts = []
    for path in paths:
        folder, name = os.path.split(path)
        parts.append((real_folder(folder), name, _stamp(path)))
    return digest(parts)


def digest(*parts: object) -> str:
    """Hash values by the way that they print."""
    return hashlib.blake2b(ascii(parts).encode(), digest_size=12).hexdigest()


def _program_files() -> list[str]:
    """List the package's files, since a checkout can change while its version does not."""
    paths = []
    for folder, below, names in os.walk(Path(__file__).parents[2]):
        below[:] = [name for name in below if name not in ("__pycache__", "_vendor")]
        paths += [f"{folder}/{name}" for name in names]
    return sorted(paths)


def _content(path: str) -> str:
    """A pipe can be read only once, so it is never taken to be the same again."""
    try:
        return checksum(Path(path)) if Path(path).is_file() else os.urandom(12).hex()
    except OSError:
        return ""


def _stamp(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)  # noqa: PTH116 (a beam can have ten thousand files)
    except (OSError, ValueError):
        return ()
    # Unlike the time of modification, that of change cannot be set back by `cp -p`.
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns
