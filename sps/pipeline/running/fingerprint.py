"""Fingerprints of all that a result depends on. Work is taken over from an earlier run only under the same one."""

import hashlib
import os
from dataclasses import asdict
from pathlib import Path

from sps._version import __version__
from sps.base.output_names import DONE_NAME, RESULT_FILES
from sps.base.settings import Settings, map_paths
from sps.errors import InputError
from sps.io.events.inputs import InputFiles
from sps.io.files.atomic import replacing
from sps.io.raw.observation import masks_beside
from sps.io.results.store import load
from sps.pipeline.raw_search import RawInput
from sps.pipeline.running.tasks import Input

_NO_EFFECT_ON_BEAMS = ("jobs", "scheduler", "scratch", "plots")


def run_key(settings: Settings) -> str:
    """Fingerprint the program, its models, the settings and the files that they name."""
    values = {name: value for name, value in asdict(settings).items() if name not in _NO_EFFECT_ON_BEAMS}
    named_files = map_paths(_stamp, {name: value for name, value in values.items() if value})
    return digest(__version__, [_stamp(path) for path in _program_files()], values, named_files)


def input_key(item: Input) -> str:
    """Fingerprint one input. Events from memory, and data with injections, are never taken to be the same again."""
    if isinstance(item, InputFiles):
        return digest(item, [_stamp(path) for path in item.paths])
    if isinstance(item, RawInput) and not item.inject:
        paths = [*item.beam.files, *map(str, masks_beside(list(map(Path, item.beam.files))))]
        return digest(item.beam, [(path, _stamp(path)) for path in paths])
    return os.urandom(12).hex()


def digest(*parts: object) -> str:
    """Hash values by the way that they print."""
    return hashlib.blake2b(ascii(parts).encode(), digest_size=12).hexdigest()


def is_done(folder: Path, key: str) -> bool:
    """Tell whether a folder holds a whole result that opens, with this fingerprint."""
    try:
        whole = all((folder / name).is_file() for name in RESULT_FILES)
        return whole and (folder / DONE_NAME).read_bytes() == key.encode() and bool(load(folder).beams)
    except (OSError, InputError):
        return False


def mark_done(folder: Path, key: str) -> None:
    """Record the fingerprint of a finished pointing in its folder."""
    with replacing(folder / DONE_NAME) as scratch:
        scratch.write_text(key)


def _program_files() -> list[str]:
    """List the package's files, since a checkout can change while its version does not."""
    paths = []
    for folder, below, names in os.walk(Path(__file__).parents[2]):
        below[:] = [name for name in below if name not in ("__pycache__", "_vendor")]
        paths += [f"{folder}/{name}" for name in names]
    return sorted(paths)


def _stamp(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)  # noqa: PTH116 (a beam can have ten thousand files)
    except (OSError, ValueError):
        return ()
    # Unlike the time of modification, that of change cannot be set back by `cp -p`.
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns
