"""Find the pulses that a user asks about, by their ids or by the DM and time of their events.

A pulse's id is its row among all the pulses of its pointing, beam after beam. In a survey the count runs on through
the pointings, as it does in `pulses.csv`, whose gaps are the rejected pulses.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral, Real
from typing import NamedTuple, Self

import numpy as np

from sps.base.result import BeamResult, BeamSummary, Result
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, Floats, Mask, PulseTable, Record, Table, lit_band_units, table_of
from sps.errors import SpsError

# A pulse may peak this many natural units from its source's DM, as is allowed when candidates are made.
_PEAK_UNITS = 1.5
# But it may be off by no more than this share of the DM. This is tuned: with a larger share, very wide interference
# would answer every query.
_LARGEST_DM_SHARE = 0.25

# By default a query allows for a DM that has drifted by this share, or was rounded to a whole number.
_DM_SHARE = 0.01
_LEAST_DM_ERROR = 0.5

_MEASURED = ("n_events", "rejection", "time", "dm", "snr", "width")
# A pulse that answers a query. `pointing` is a row of `totals`, `id` is the pulse's id in that pointing, and
# `candidate` is the number that the user sees.
MATCH = np.dtype(
    [(name, "i8") for name in ("pointing", "id", "candidate", "n_events", "rejection")]
    + [(name, "f8") for name in ("time", "dm", "snr", "width")]
)


@dataclass(frozen=True)
class Query:
    """Where the user expects a source. DMs are in pc cm^-3."""

    dm: float
    dm_error: float
    time: float | None  # seconds, as the search reports them; None stands for any time
    time_error: float
    beam: str | None = None  # None stands for any beam

    @classmethod
    def checked(
        cls, dm: float, dm_error: float | None, time: float | None, time_error: float, beam: str | None
    ) -> Self:
        """Make a query of what a user gave, or refuse it."""
        for flag, value in (("--dm", dm), ("--time", time or 0)):
            if not (isinstance(value, Real) and abs(value) < 1e12):
                raise SpsError(f"{flag} {value!s:.40}: should be a finite number")
        if dm_error is None:
            dm_error = max(_DM_SHARE * abs(dm), _LEAST_DM_ERROR)
        for flag, value in (("--dm-error", dm_error), ("--time-error", time_error)):
            if not (isinstance(value, Real) and 0 <= value < math.inf):
                raise SpsError(f"{flag} {value!s:.40}: should be 0 or more, and finite")
        return cls(dm, dm_error, time, time_error, beam)


class PulseAddress(NamedTuple):
    """Where a pulse is stored in its pointing."""

    beam: str
    row: int  # among all that beam's pulses


@dataclass(frozen=True)
class NumberedPointing:
    """A pointing, with what is needed to turn its local ids into the survey's, which the user sees."""

    result: Result
    survey: Survey | None = None
    name: str = ""  # in that survey
    first_id: int = 0  # the survey's id of its first pulse

    def beam_of(self, local_id: int) -> BeamSummary:
        """Find the beam that holds a pulse."""
        summaries = self.result.store.summaries
        return next(summary for summary in summaries if 0 <= local_id - summary.first_pulse < summary.n_pulses)

    def address_of(self, local_id: int) -> PulseAddress:
        """Find a pulse's beam, and its row there."""
        summary = self.beam_of(local_id)
        return PulseAddress(summary.beam.name, local_id - summary.first_pulse)

    def candidate_id(self, local_id: int) -> int:
        """The number of a pulse's candidate, as the page and the sheets have it."""
        owners = self.result.pulses["candidate"][self.result.pulses["id"] == local_id]
        local_candidate = int(owners[0]) if len(owners) else NO_CANDIDATE
        if self.survey is None or local_candidate == NO_CANDIDATE:
            return local_candidate
        sources = self.survey.candidates
        ids = sources["id"][(sources["pointing"] == self.name) & (sources["local_id"] == local_candidate)]
        if not len(ids):  # Another pointing saw the source better, so only the survey's pulses tell its number.
            pulses = self.survey.pulses
            ids = pulses["candidate"][pulses["id"] == self.first_id + local_id]
        return int(ids[0])


def pointing_at(found: Result | Survey, index: int) -> NumberedPointing:
    """Open the pointing that has this row of `totals`."""
    if isinstance(found, Result):
        return NumberedPointing(found)
    name = str(found.totals["name"][index])
    return NumberedPointing(found.pointings[name], found, name, int(found.totals["n_pulses"][:index].sum()))


def id_of(given: int | Record) -> int:
    """Take the id of a candidate or a pulse that a user gave as a number or as a row of a table."""
    if isinstance(given, np.void) and "id" in (given.dtype.names or ()):
        return int(given["id"])
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise SpsError(f"{given!r:.60} is neither an id nor a row of a table")
    return int(given)


def holders_of(found: Result | Survey, ids: Collection[int]) -> Iterator[tuple[NumberedPointing, list[int]]]:
    """Yield each pointing that holds some of these pulses, with their local ids."""
    stops = np.cumsum(found.totals["n_pulses"])
    count = int(stops[-1])
    if unknown := [number for number in ids if not 0 <= number < count]:
        known = f"the ids run from 0 to {count - 1}" if count else "the search found none"
        raise SpsError(f"there is no pulse {unknown[0]}: {known}")
    wanted = np.unique(list(ids))
    holders = stops.searchsorted(wanted, "right")
    for index in np.unique(holders).tolist():
        pointing = pointing_at(found, index)
        yield pointing, (wanted[holders == index] - pointing.first_id).tolist()


def pulses_at(
    pointing: NumberedPointing, index: int, chunks: Iterable[PulseTable], query: Query
) -> tuple[Table, Table]:
    """MATCH rows for the pulses that peak at a query's place, and for those that only may have events there.

    `index` is the pointing's row of `totals`, and `chunks` yields all its pulses in the order of their ids.
    """
    summaries = pointing.result.store.summaries
    first_ids = np.array([summary.first_pulse for summary in summaries])
    is_asked_beam = np.array([query.beam in (None, summary.beam.name) for summary in summaries])
    peaking, passing = [np.zeros(0, MATCH)], [np.zeros(0, MATCH)]
    start = 0
    for chunk in chunks:
        ids = start + np.arange(len(chunk))
        start += len(chunk)
        in_beam = is_asked_beam[first_ids.searchsorted(ids, "right") - 1]
        peaks = _peaks_there(chunk, query)
        for matches, chosen in ((peaking, peaks), (passing, ~peaks & _may_reach(chunk, query))):
            rows = np.flatnonzero(chosen & in_beam)
            columns = {name: chunk[name][rows] for name in _MEASURED}
            matches.append(table_of(MATCH, len(rows), pointing=index, id=ids[rows], **columns))
    return _with_candidates(np.concatenate(peaking), pointing), _with_candidates(np.concatenate(passing), pointing)


def _with_candidates(matches: Table, pointing: NumberedPointing) -> Table:
    """Fill in the candidates of MATCH rows. Each candidate's number is looked up once, through one of its pulses."""
    accepted = pointing.result.pulses
    _, rows, accepted_rows = np.intersect1d(matches["id"], accepted["id"], return_indices=True)
    _, examples, owner = np.unique(accepted["candidate"][accepted_rows], return_index=True, return_inverse=True)
    numbers = [pointing.candidate_id(local_id) for local_id in matches["id"][rows[examples]].tolist()]
    matches["candidate"][rows] = np.array(numbers, int)[owner]
    return matches


def with_events_there(pointing: NumberedPointing, passing: Table, query: Query) -> Iterator[Record]:
    """Yield those of some MATCH rows that really have events at a query's place, brightest first."""

    @lru_cache(maxsize=4)
    def rows_there(name: str) -> set[int]:
        beam = pointing.result.store.read(pointing.result.store.index(name))
        return set(beam.groups[_events_there(beam, query)].tolist())

    for pulse in passing[np.argsort(-passing["snr"], kind="stable")]:
        address = pointing.address_of(int(pulse["id"]))
        if address.row in rows_there(address.beam):
            yield pulse


def _peaks_there(pulses: PulseTable, query: Query) -> Mask:
    dm_offset = abs(pulses["dm"] - query.dm)
    # A wide pulse has an uncertain DM, and so has one on a coarse grid of trials.
    slack = np.minimum(_PEAK_UNITS * lit_band_units(pulses), _LARGEST_DM_SHARE * abs(query.dm))
    there = dm_offset <= query.dm_error + slack + pulses["dm_step"]
    if query.time is not None:
        time_reach = query.time_error + pulses["width"] + _smearing(pulses, dm_offset)
        there &= abs(pulses["time"] - query.time) <= time_reach
    return np.asarray(there)


def _may_reach(pulses: PulseTable, query: Query) -> Mask:
    """Which pulses extend so far in DM and time that some of their events may lie at a query's place."""
    there = pulses["dm_low"] <= query.dm + query.dm_error
    there &= pulses["dm_high"] >= query.dm - query.dm_error
    if query.time is not None:
        smearing = _smearing(pulses, abs(pulses["dm"] - query.dm) + query.dm_error)
        time_reach = query.time_error + pulses["duration"] + pulses["width_high"] + smearing
        there &= abs(pulses["time"] - query.time) <= time_reach
    return np.asarray(there)


def _smearing(pulses: PulseTable, dm_offset: Floats) -> Floats:
    """The seconds over which a wrong DM smears each pulse. Its time in the top channel can move by as much."""
    sweep = pulses["width"] / pulses["dm_unit"]
    return np.asarray(sweep * dm_offset)


def _events_there(beam: BeamResult, query: Query) -> Mask:
    events = beam.events.table
    there = abs(events["dm"] - query.dm) <= query.dm_error
    if query.time is not None:
        there &= abs(events["time"] - query.time) <= query.time_error + events["width"]
    return np.asarray(there)
