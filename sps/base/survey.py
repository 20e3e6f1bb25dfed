"""What a search of many pointings found."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.result import Findings, Result
from sps.base.tables import Table


@dataclass(frozen=True, eq=False)
class Survey(Findings):
    """What the search of several pointings found. `search` and `load` make it.

    Attributes
    ----------
    candidates, pulses : structured ndarray
        With the columns of a `Result`'s, and `pointing`. A source that several pointings saw has one row.
    pointings : mapping
        Each pointing's `Result` by its name, read from its folder when asked for.
    totals : structured ndarray
        A row for each pointing, which counts its beams, events, pulses and candidates.
    settings, removed, warnings, failures, folder
        As for a `Result`, over all pointings.
    """

    pointings: Mapping[str, Result] = field(repr=False)
    totals: Table = field(repr=False)  # POINTING rows
    read_pulses: Callable[[], Table] = field(repr=False)
    n_reused: int = field(default=0, repr=False)  # pointings that an earlier run had finished

    @cached_property
    def pulses(self) -> Table:
        """The accepted pulses of all pointings."""
        return self.read_pulses()

    def __getstate__(self) -> dict[str, Any]:
        """With no folder of its own to refer to, a pickle takes the pointings along."""
        if self.folder is not None:
            return vars(self)
        return vars(self) | {"pointings": dict(self.pointings), "read_pulses": partial(np.asarray, self.pulses)}


class Pointings(Mapping[str, Result]):
    """Results by name, none of them held in memory."""

    def __init__(self, folders: Mapping[str, Path], load: Callable[[Path], Result]) -> None:
        self._folders = folders
        self._load = load

    def __getitem__(self, name: str) -> Result:
        return self._load(self._folders[name])

    def __contains__(self, name: object) -> bool:
        return name in self._folders

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)

    def __repr__(self) -> str:
        more = ", ..." if len(self) > 5 else ""
        return f"<{len(self)} pointings: {', '.join(list(self)[:5])}{more}>"
