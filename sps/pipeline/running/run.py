"""What one run holds from its start to its end: its folder, its checkpoints and its workers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sps.base.settings import Settings, map_paths
from sps.base.tables import Table
from sps.io.catalogue import read_catalogue
from sps.io.results.folder import claim, work_folder
from sps.pipeline.running.fingerprint import run_key


@dataclass(frozen=True)
class Run:
    """What every step of a run needs."""

    settings: Settings
    catalogue: Table | None
    checkpoints: Path  # a folder, named after the run's fingerprint
    executor: Any


@contextmanager
def start_run(folder: Path, settings: Settings, executor: Any, is_temporary: bool = False) -> Iterator[Run]:
    """Hold the output folder. A temporary one keeps its checkpoints, from which its result reads."""
    catalogue = read_catalogue(settings.catalogue) if settings.catalogue else None
    with ExitStack() as stack:
        if executor is None and settings.scheduler:
            from sps.workers.cluster import connect

            executor = stack.enter_context(connect(settings.scheduler))
        if executor is not None:  # whose workers have a working directory of their own
            given = {name: value for name, value in vars(settings).items() if value}
            settings = replace(settings, **map_paths(lambda path: Path(path).absolute(), given))
        checkpoints = folder
        if not is_temporary:
            stack.enter_context(claim(folder))
            checkpoints = stack.enter_context(work_folder(folder, run_key(settings)))
        yield Run(settings, catalogue, checkpoints, executor)
