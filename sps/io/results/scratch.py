"""Where searched beams wait. Only files that bear the names of checkpoints are ever deleted from it."""

import hashlib
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sps.base.names import CHECKPOINT, FINGERPRINT
from sps.errors import SpsError, cause_of
from sps.io.files.atomic import remove_parts

_WORK_NAME = ".sps-work"


@contextmanager
def work_folder(folder: Path, key: str, scratch: str | None = None) -> Iterator[Path]:
    """Scratch space for a claimed folder. If the block fails, what is finished stays for a run of the same key."""
    try:
        work = _work_of(folder, scratch)
        (work / key).mkdir(parents=True, exist_ok=True)
        for other in work.iterdir():
            if other.name != key:
                _clear(other)
    except (OSError, ValueError, RuntimeError) as error:
        raise SpsError(f"{scratch or folder / _WORK_NAME}: cannot be written: {cause_of(error)}") from None
    ended_well = False
    try:
        yield work / key
        ended_well = True
    finally:
        _clear(work / key, keep_finished=not ended_well)
        with suppress(OSError):
            work.rmdir()


class Temporary:
    """A folder that lasts as long as this object, for the events of a result that has no folder of its own."""

    def __init__(self, scratch: str | None = None) -> None:
        try:
            if scratch:
                Path(scratch).mkdir(parents=True, exist_ok=True)
            self.path = Path(tempfile.mkdtemp(prefix="sps-", dir=scratch or None)).resolve()
        except (OSError, ValueError) as error:
            place = f" in {scratch}" if scratch else ""
            raise SpsError(f"no temporary folder can be made{place}: {cause_of(error)}") from None
        weakref.finalize(self, _remove, self.path, os.getpid())


def _work_of(folder: Path, scratch: str | None) -> Path:
    """In the output folder, unless `--scratch` or a link leads elsewhere. Other searches may share that place."""
    own = folder.resolve() / _WORK_NAME
    if not scratch and not own.is_symlink():
        return own
    tag = hashlib.blake2b(os.fsencode(own), digest_size=6).hexdigest()
    return Path(scratch or own).resolve() / f"{_WORK_NAME}-{tag}"


def _clear(run: Path, keep_finished: bool = False) -> None:
    """Delete one run's checkpoints, and then its folder if nothing else is in it."""
    if run.is_symlink() or not re.fullmatch(FINGERPRINT, run.name):
        return
    with suppress(OSError):
        remove_parts(run, CHECKPOINT)
        for path in run.iterdir():
            if re.fullmatch(CHECKPOINT, path.name) and (path.suffix or not keep_finished):
                path.unlink()
        run.rmdir()


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked copy of it
        shutil.rmtree(path, ignore_errors=True)
