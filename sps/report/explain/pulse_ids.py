"""How any pulse is named, rejected ones too.

A pulse's id is its row among all the pulses of its pointing, beam after beam. In a survey the count runs on through
the pointings, as it does in `pulses.csv`, whose gaps are the rejected pulses.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from sps.base.result import BeamSummary, Result
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, Record
from sps.errors import SpsError


@dataclass(frozen=True)
class Numbered:
    """A pointing, and what turns its own ids into those that the user sees."""

    result: Result
    survey: Survey | None = None
    name: str = ""  # in that survey
    first_id: int = 0  # there, of its first pulse

    def beam_of(self, local_id: int) -> BeamSummary:
        """The beam that holds a pulse."""
        summaries = self.result.store.summaries
        return next(each for each in summaries if 0 <= local_id - each.first_pulse < each.n_pulses)

    def accepted(self, local_id: int) -> Record | None:
        """A pulse's ACCEPTED row, unless it was rejected."""
        rows = self.result.pulses[self.result.pulses["id"] == local_id]
        return rows[0] if len(rows) else None

    def candidate_id(self, local_id: int) -> int:
        """The number of a pulse's candidate, as the page and the sheets have it."""
        pulse = self.accepted(local_id)
        own = NO_CANDIDATE if pulse is None else int(pulse["candidate"])
        if self.survey is None or own == NO_CANDIDATE:
            return own
        sources = self.survey.candidates
        ids = sources["id"][(sources["pointing"] == self.name) & (sources["local_id"] == own)]
        if not len(ids):  # another pointing saw the source better
            pulses = self.survey.pulses
            ids = pulses["candidate"][pulses["id"] == self.first_id + local_id]
        return int(ids[0])


def pointing_at(found: Result | Survey, place: int) -> Numbered:
    """Open the pointing that has this row of `totals`."""
    if isinstance(found, Result):
        return Numbered(found)
    name = str(found.totals["name"][place])
    return Numbered(found.pointings[name], found, name, int(found.totals["n_pulses"][:place].sum()))


def holders_of(found: Result | Survey, ids: Collection[int]) -> Iterator[tuple[Numbered, list[int]]]:
    """Yield each pointing that holds some of these pulses, with their ids in it."""
    stops = np.cumsum(found.totals["n_pulses"])
    count = int(stops[-1])
    if unknown := [number for number in ids if not 0 <= number < count]:
        known = f"the ids run from 0 to {count - 1}" if count else "the search found none"
        raise SpsError(f"there is no pulse {unknown[0]}: {known}")
    wanted = np.unique(list(ids))
    places = stops.searchsorted(wanted, "right")
    for place in np.unique(places).tolist():
        pointing = pointing_at(found, place)
        yield pointing, (wanted[places == place] - pointing.first_id).tolist()
