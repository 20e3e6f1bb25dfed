"""What a search of many pointings found."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.tables import Rejection, Table


@dataclass(frozen=True, eq=False)
class Survey:
    """The tables have a `Result`'s columns, and `pointing`. A source that several pointings saw has one row."""

    candidates: Table
    pointings: Mapping[str, Result] = field(repr=False)  # each is read from its folder when asked for
    settings: Settings = field(repr=False)
    removed: dict[Rejection, int] = field(repr=False)
    warnings: tuple[str, ...]
    failures: tuple[str, ...]
    folder: Path | None
    _totals: Table = field(repr=False)  # POINTING rows
    _read_pulses: Callable[[], Table] = field(repr=False)
    _reused: int = field(default=0, repr=False)  # pointings that an earlier run had finished

    @cached_property
    def pulses(self) -> Table:
        """The accepted pulses of all pointings."""
        return self._read_pulses()


class Pointings(Mapping[str, Result]):
    """Results by name, none of them held in memory."""

    def __init__(self, folders: Mapping[str, Path], load: Callable[[Path], Result]) -> None:
        self._folders, self._load = folders, load

    def __getitem__(self, name: str) -> Result:
        return self._load(self._folders[name])

    def __contains__(self, name: object) -> bool:
        return name in self._folders

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)

    def __repr__(self) -> str:
        return f"<{len(self)} pointings: {', '.join(list(self)[:5])}{', ...' * (len(self) > 5)}>"
