"""What a search of many pointings found."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.result import Findings, Result
from sps.base.tables import SURVEY_CANDIDATE, Record, Table, with_new_columns


@dataclass(frozen=True, eq=False, repr=False)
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

    def pulses_of(self, candidate: int | Record) -> Table:
        """Get a source's pulses, from every pointing that saw it.

        Parameters
        ----------
        candidate : int or row of `candidates`
            Its `id`, which counts from 1.

        Returns
        -------
        structured ndarray
            Rows of `pulses`, in order of date and time: each pulse once, however many beams saw it.
        """
        pulses = self.pulses[self.pulses["candidate"] == self._candidate(candidate)["id"]]
        is_counted = np.zeros(len(pulses), bool)
        for name in np.unique(pulses["pointing"]).tolist():
            result, is_here = self.pointings[name], pulses["pointing"] == name
            sightings = result.pulses["candidate"][np.isin(result.pulses["id"], pulses["local_id"][is_here])]
            for number in np.unique(sightings).tolist():
                is_counted |= is_here & np.isin(pulses["local_id"], result.pulses_of(number)["id"])
        pulses = pulses[is_counted]
        return np.asarray(pulses[np.lexsort((pulses["aligned"], pulses["pointing"], pulses["mjd"]))])

    def __getstate__(self) -> dict[str, Any]:
        """Put the pointings themselves into a pickle, if the survey has no folder from which to read them."""
        if self.folder is not None:
            return vars(self)
        return vars(self) | {"pointings": dict(self.pointings), "read_pulses": partial(np.asarray, self.pulses)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the columns that came later."""
        vars(self).update(state, candidates=with_new_columns(state["candidates"], SURVEY_CANDIDATE))


class Pointings(Mapping[str, Result]):
    """A survey's results by name. Each is read from its folder when it is asked for."""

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
