"""Fingerprints of all that a result depends on. Work is taken over from an earlier run only under the same one."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from sps._version import __version__
from sps.base.output_names import DONE_NAME, RESULT_FILES
from sps.base.settings import OPTIONS, Settings
from sps.io.events.inputs import InputFiles
from sps.io.files.atomic import replacing
from sps.pipeline.running.tasks import Input

_NO_EFFECT_ON_BEAMS = ("jobs", "scheduler", "plots")


def run_key(settings: Settings) -> str:
    """Of the program, its models, the settings and the files that they name."""
    values = {name: value for name, value in asdict(settings).items() if name not in _NO_EFFECT_ON_BEAMS}
    named = [value for name, value in values.items() if value and OPTIONS[name].metavar == "FILE"]
    named += [path for name, value in values.items() if OPTIONS[name].metavar == "PATH..." for path in value]
    return digest(__version__, _stamps(_program_files()), values, _stamps(named))


def input_key(item: Input) -> str:
    """Events from memory are never taken to be the same again."""
    return digest(item, _stamps(item.paths)) if isinstance(item, InputFiles) else os.urandom(12).hex()


def digest(*parts: object) -> str:
    return hashlib.blake2b(ascii(parts).encode(), digest_size=12).hexdigest()


def is_done(folder: Path, key: str) -> bool:
    try:
        whole = all((folder / name).is_file() for name in RESULT_FILES)
        return whole and (folder / DONE_NAME).read_bytes() == key.encode()
    except OSError:
        return False


def mark_done(folder: Path, key: str) -> None:
    with replacing(folder / DONE_NAME) as scratch:
        scratch.write_text(key)


def _program_files() -> list[str]:
    """A checkout can change while its version does not."""
    paths = []
    for folder, below, names in os.walk(Path(__file__).parents[2]):
        below[:] = [name for name in below if name not in ("__pycache__", "_vendor")]
        paths += [f"{folder}/{name}" for name in names]
    return sorted(paths)


def _stamps(paths: Iterable[str]) -> list[tuple[int, ...]]:
    stamps: list[tuple[int, ...]] = []
    for path in paths:
        try:
            status = os.stat(path)  # noqa: PTH116 (a beam can have ten thousand files)
        except (OSError, ValueError):
            stamps.append(())
        else:  # unlike the time of modification, that of change cannot be set back by `cp -p`
            stamps.append((status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return stamps
