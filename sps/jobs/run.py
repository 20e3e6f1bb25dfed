"""What one run holds from its start to its end: its folder, its checkpoints and its workers."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sps.base.settings import Settings, map_paths
from sps.base.tables import Table
from sps.io.catalogue import read_catalogue
from sps.io.results.folder import claim
from sps.io.results.scratch import work_folder
from sps.jobs.fingerprint import run_key

RAW_SETTINGS = ("raw", "mask", "ignore_channels", "site")  # on which the check in raw data depends


@dataclass(frozen=True)
class Run:
    """What every step of a run needs."""

    settings: Settings
    catalogue: Table | None
    checkpoints: Path  # a folder, named after the run's fingerprint
    executor: Any
    max_workers: int | None = None  # that search at once, if memory holds fewer than `jobs`
    catalogue_key: str = ""  # a fingerprint of the catalogue, in a survey that has one
    catalogue_is_installed: bool = False  # it was found unasked

    @property
    def key(self) -> str:
        """The run's fingerprint."""
        return self.checkpoints.name


@contextmanager
def start_run(folder: Path, settings: Settings, executor: Any, is_temporary: bool = False) -> Iterator[Run]:
    """Hold the output folder. A temporary one keeps its checkpoints, from which its result reads."""
    catalogue = read_catalogue(settings.catalogue) if settings.catalogue else None
    settings = with_absolute_paths(settings, (*RAW_SETTINGS, "catalogue"))  # the next command may run elsewhere
    with ExitStack() as stack:
        if executor is None and settings.scheduler:
            from sps.workers.cluster import connect

            executor = stack.enter_context(connect(settings.scheduler))
        if executor is not None:  # whose workers have a working directory of their own
            settings = with_absolute_paths(settings, vars(settings))
        checkpoints = folder
        if not is_temporary:
            stack.enter_context(claim(folder))
            checkpoints = stack.enter_context(work_folder(folder, run_key(settings), settings.scratch))
        yield Run(settings, catalogue, checkpoints, executor)


def with_absolute_paths(settings: Settings, names: Iterable[str]) -> Settings:
    """Make the paths among some of the settings independent of the working directory."""
    given = {name: value for name in names if (value := getattr(settings, name))}
    return replace(settings, **map_paths(lambda path: Path(path).absolute(), given))
