"""The pulses that a user asks about, by their ids or by the DM and time of their events.

A pulse's id is its row among all the pulses of its pointing, beam after beam. In a survey the count runs on through
the pointings, as it does in `pulses.csv`, whose gaps are the rejected pulses.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sps.base.result import BeamResult, BeamSummary, Result
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, Floats, Mask, PulseTable, Record, Table, columns_of, own_units, table_of
from sps.errors import SpsError

_OWN_UNITS = 1.5  # how far from its source's DM a pulse may peak, as when candidates are made
_MOST_SLACK = 0.25  # of the DM: a pulse so wide that it could peak farther off would fit any question

# A pulse that answers a question. `id` is its pointing's own, and `pointing` is a row of `totals`.
MATCH = np.dtype(
    [(name, "i8") for name in ("pointing", "id", "candidate", "n_events", "rejection")]
    + [(name, "f8") for name in ("time", "dm", "snr", "width")]
)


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


@dataclass(frozen=True)
class Question:
    """Where the user expects a source."""

    dm: float
    dm_error: float
    time: float | None  # seconds, as the search reports them; None for any
    time_error: float
    beam: str | None = None


def pulses_at(pointing: Numbered, place: int, chunks: Iterable[PulseTable], question: Question) -> tuple[Table, Table]:
    """MATCH rows for the pulses that peak there, and for those that peak elsewhere but may have events there."""
    summaries = pointing.result.store.summaries
    firsts = np.array([summary.first_pulse for summary in summaries])
    is_asked = np.array([question.beam in (None, summary.beam.name) for summary in summaries])
    parts: tuple[list[Table], ...] = [np.zeros(0, MATCH)], [np.zeros(0, MATCH)]
    start = 0
    for chunk in chunks:
        ids = start + np.arange(len(chunk))
        start += len(chunk)
        in_beam = is_asked[firsts.searchsorted(ids, "right") - 1]
        peaks = _peak_there(chunk, question)
        for part, chosen in zip(parts, (peaks, ~peaks & _may_reach(chunk, question)), strict=True):
            rows = np.flatnonzero(chosen & in_beam)
            columns = {name: values[rows] for name, values in columns_of(chunk).items() if name in (MATCH.names or ())}
            part.append(table_of(MATCH, len(rows), pointing=place, id=ids[rows], **columns))
    peaking, passing = map(np.concatenate, parts)
    accepted = pointing.result.pulses
    for table in (peaking, passing):
        _, rows, accepted_rows = np.intersect1d(table["id"], accepted["id"], return_indices=True)
        _, examples, owner = np.unique(accepted["candidate"][accepted_rows], return_index=True, return_inverse=True)
        numbers = [pointing.candidate_id(local_id) for local_id in table["id"][rows[examples]].tolist()]
        table["candidate"][rows] = np.array(numbers, int)[owner]
    return peaking, passing


def with_events_there(pointing: Numbered, passing: Table, question: Question) -> Iterator[Record]:
    """Yield those of some MATCH rows whose own events lie there, brightest first."""

    @lru_cache(maxsize=4)
    def rows_there(name: str) -> set[int]:
        beam = pointing.result.store.read(pointing.result.store.index(name))
        return set(beam.groups[_events_there(beam, question)].tolist())

    for pulse in passing[np.argsort(-passing["snr"], kind="stable")]:
        summary = pointing.beam_of(int(pulse["id"]))
        if pulse["id"] - summary.first_pulse in rows_there(summary.beam.name):
            yield pulse


def _peak_there(pulses: PulseTable, question: Question) -> Mask:
    offset = abs(pulses["dm"] - question.dm)
    slack = np.minimum(_OWN_UNITS * own_units(pulses), _MOST_SLACK * abs(question.dm))
    there = offset <= question.dm_error + slack + pulses["dm_step"]
    if question.time is not None:
        there &= abs(pulses["time"] - question.time) <= question.time_error + pulses["width"] + _smear(pulses, offset)
    return np.asarray(there)


def _may_reach(pulses: PulseTable, question: Question) -> Mask:
    there = (pulses["dm_low"] <= question.dm + question.dm_error) & (
        pulses["dm_high"] >= question.dm - question.dm_error
    )
    if question.time is not None:
        smear = _smear(pulses, abs(pulses["dm"] - question.dm) + question.dm_error)
        there &= (
            abs(pulses["time"] - question.time)
            <= question.time_error + pulses["duration"] + pulses["width_high"] + smear
        )
    return np.asarray(there)


def _smear(pulses: PulseTable, dm_offset: Floats) -> Floats:
    """How far a pulse's time can move at another DM."""
    return np.asarray(dm_offset * pulses["width"] / pulses["dm_unit"])


def _events_there(beam: BeamResult, question: Question) -> Mask:
    events = beam.events.table
    there = abs(events["dm"] - question.dm) <= question.dm_error
    if question.time is not None:
        there &= abs(events["time"] - question.time) <= question.time_error + events["width"]
    return np.asarray(there)
