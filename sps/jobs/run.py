"""What one run holds from its start to its end: its folder, its scratch space, its catalogue and its workers."""

import hashlib
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from sps.base.names import CHECKPOINT, FINGERPRINT
from sps.base.settings import Settings, map_paths
from sps.base.tables import Table
from sps.errors import InputError, SpsError, cause_of
from sps.io.catalogue import find_catalogue, read_catalogue
from sps.io.files.atomic import remove_parts
from sps.io.results.folder import claim
from sps.jobs.ledger import digest, search_fingerprint
from sps.notices import warn

RAW_SETTINGS = ("raw", "mask", "ignore_channels", "site")  # The check in raw data depends on these.
_WORK_NAME = ".sps-work"


class Catalogue(NamedTuple):
    """The known sources by which a run names its candidates."""

    sources: Table
    path: str
    fingerprint: str
    was_found: bool  # It is installed on the machine, and the user did not ask for it.


@dataclass(frozen=True)
class Run:
    """What every step of a run needs."""

    settings: Settings
    catalogue: Catalogue | None
    checkpoints: Path  # a folder, named after the fingerprint of the search
    executor: Any
    max_workers: int | None = None  # that search at once, if memory holds fewer than `jobs`
    stores_read: frozenset[Path] = frozenset()  # the inputs that are results of earlier searches, with links resolved
    retry: list[str] = field(default_factory=list)  # the beams and pointings whose checkpoints must outlast the run

    @property
    def fingerprint(self) -> str:
        """The fingerprint of the program and of the settings of the search."""
        return self.checkpoints.name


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
        weakref.finalize(self, _remove_temporary, self.path, os.getpid())


@contextmanager
def start_run(folder: Path, settings: Settings, executor: Any, is_temporary: bool = False) -> Iterator[Run]:
    """Hold the output folder. A temporary one keeps its checkpoints, from which its result reads."""
    catalogue = _catalogue_for(settings)
    if catalogue:
        settings = replace(settings, catalogue=catalogue.path)
    settings = with_absolute_paths(settings, RAW_SETTINGS)  # The next command may run in another directory.
    with ExitStack() as stack:
        if executor is None and settings.scheduler:
            from sps.workers.cluster import connect

            executor = stack.enter_context(connect(settings.scheduler))
        if executor is not None:  # Its workers have a working directory of their own.
            settings = with_absolute_paths(settings, vars(settings))
        checkpoints = folder
        retry: list[str] = []
        if not is_temporary:
            stack.enter_context(claim(folder))
            checkpoints = stack.enter_context(_scratch_space(folder, settings, retry))
        yield Run(settings, catalogue, checkpoints, executor, retry=retry)


def with_absolute_paths(settings: Settings, names: Iterable[str]) -> Settings:
    """Make the paths among some of the settings independent of the working directory."""
    given = {name: value for name in names if (value := getattr(settings, name))}
    return replace(settings, **map_paths(lambda path: Path(path).absolute(), given))


def _catalogue_for(settings: Settings) -> Catalogue | None:
    """Read the catalogue that the user named, or else an installed one."""
    path = settings.catalogue or find_catalogue()
    if path is None:
        return None
    try:
        sources = read_catalogue(path)
    except InputError as error:
        if settings.catalogue:
            raise
        warn(f"known sources are not named: {error}")  # Nobody asked for this file, so it must not cost the search.
        return None
    return Catalogue(sources, str(Path(path).absolute()), digest(sources.tolist()), not settings.catalogue)


@contextmanager
def _scratch_space(folder: Path, settings: Settings, retry: list[str]) -> Iterator[Path]:
    """Yield a folder for checkpoints. If the block fails or adds to `retry`, finished ones stay for the next run."""
    fingerprint, scratch = search_fingerprint(settings), settings.scratch
    try:
        work = _work_folder(folder, scratch)
        (work / fingerprint).mkdir(parents=True, exist_ok=True)
        for other in work.iterdir():
            if other.name != fingerprint:
                _clear(other)
    except (OSError, ValueError, RuntimeError) as error:
        raise SpsError(f"{scratch or folder / _WORK_NAME}: cannot be written: {cause_of(error)}") from None
    ended_well = False
    try:
        yield work / fingerprint
        ended_well = not retry
    finally:
        _clear(work / fingerprint, keep_finished=not ended_well)
        with suppress(OSError):
            work.rmdir()


def _work_folder(folder: Path, scratch: str | None) -> Path:
    """Place scratch space in the output folder, unless `--scratch` or a link leads elsewhere."""
    default = folder.resolve() / _WORK_NAME
    if not scratch and not default.is_symlink():
        return default
    # Other searches may share that place, so the name tells whose this is.
    tag = hashlib.blake2b(os.fsencode(default), digest_size=6).hexdigest()
    return Path(scratch or default).resolve() / f"{_WORK_NAME}-{tag}"


def _clear(checkpoints: Path, keep_finished: bool = False) -> None:
    """Delete one run's checkpoints, and then their folder if it is empty. Files of any other name are the user's."""
    if checkpoints.is_symlink() or not re.fullmatch(FINGERPRINT, checkpoints.name):
        return
    with suppress(OSError):
        remove_parts(checkpoints, CHECKPOINT)
        for path in checkpoints.iterdir():
            is_resumable = not path.suffix
            if re.fullmatch(CHECKPOINT, path.name) and not (is_resumable and keep_finished):
                path.unlink()
        checkpoints.rmdir()


def _remove_temporary(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker has a copy of the object, but the folder is not its to remove.
        shutil.rmtree(path, ignore_errors=True)
