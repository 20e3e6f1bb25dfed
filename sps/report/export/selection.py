"""Which candidates an export takes, pointing by pointing, and the ids that the user knows them by."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, CandidateTable
from sps.confirm.check import reopen_raw
from sps.errors import InputError, SpsError
from sps.io.raw.observation import Observation
from sps.notices import Notice, collecting, pass_on, warn


class Part(NamedTuple):
    """One pointing's share of an export."""

    result: Result
    numbers: dict[int, int]  # of each chosen candidate, from its id in the pointing to that in the user's table
    pointing: str = ""  # its name, in a survey
    first_pulse: int = 0  # there, the id of its first pulse

    @property
    def candidates(self) -> CandidateTable:
        """The chosen rows of the pointing's own table."""
        return self.result.candidates[np.isin(self.result.candidates["id"], list(self.numbers))]


@dataclass(frozen=True)
class Selection:
    """Some candidates, or by default all."""

    ids: Collection[int] = ()
    recheck: Callable[[Result], Result] | None = None  # applies raw data, a mask or a site that the search lacked

    def parts(self, found: Result | Survey, with_empty: bool = False) -> Iterator[Part]:
        """Open the pointings one at a time; those with no chosen candidate only if `with_empty`."""
        known = found.candidates["id"].tolist()
        if unknown := sorted(set(self.ids) - set(known)):
            raise SpsError(f"there is no candidate {unknown[0]} among the {len(known):,}")
        wanted = set(self.ids or known) - {NO_CANDIDATE}
        if isinstance(found, Result):
            parts = iter([Part(found, {number: number for number in wanted})])
        else:
            parts = _parts_of_survey(found, wanted, with_empty)
        for part in parts:
            yield part._replace(result=self.recheck(part.result)) if self.recheck else part


ALL_CANDIDATES = Selection()


def _parts_of_survey(survey: Survey, wanted: set[int], with_empty: bool) -> Iterator[Part]:
    with collecting():  # a pointing that cannot be read is told of below
        pulses = survey.pulses
    order = np.argsort(pulses["id"], kind="stable")
    ids = pulses["id"][order]
    is_wanted = np.isin(np.arange(pulses["candidate"].max(initial=0) + 1), list(wanted))
    first_pulse = 0
    for name, n_pulses, n_accepted in survey.totals[["name", "n_pulses", "n_accepted"]].tolist():
        accepted = pulses[order[slice(*ids.searchsorted([first_pulse, first_pulse + n_pulses]))]]
        own = accepted[is_wanted[accepted["candidate"]]]
        if len(own) or with_empty or len(accepted) < n_accepted:
            try:
                result = survey.pointings[name]
            except InputError as error:
                pass_on([Notice(f"{error}; the pointing is left out", is_failure=True)])
            else:
                _, here, there = np.intersect1d(result.pulses["id"], own["local_id"], return_indices=True)
                numbers = zip(result.pulses["candidate"][here].tolist(), own["candidate"][there].tolist(), strict=True)
                yield Part(result, dict(numbers), name, first_pulse)
        first_pulse += n_pulses


class RawPulse(NamedTuple):
    """A pulse, in the terms of its raw data."""

    raw: Observation
    id: int
    candidate: int
    time: float
    dm: float
    width: float
    snr: float
    raw_snr: float = math.nan  # if it was seen
    beam: str = ""
    pointing: str = ""


def raw_pulses(found: Result | Survey, selection: Selection, n_pulses: int | None) -> list[RawPulse]:
    """The brightest pulses of each candidate in each pointing, or with `None` all, where there are raw data of them."""
    pulses = [pulse for part in selection.parts(found) for pulse in _raw_pulses_of(part, n_pulses)]
    n_wanted = len(set(selection.ids)) or len(found.candidates)
    n_without = n_wanted - len({pulse.candidate for pulse in pulses})
    if n_without and not pulses:
        raise SpsError("no candidate has raw data, which this export needs: give them with --raw")
    if n_without:
        warn(f"left out, for want of raw data: {n_without} of {n_wanted} candidates")
    return pulses


def _raw_pulses_of(part: Part, n_pulses: int | None) -> Iterator[RawPulse]:
    result = part.result
    raws = reopen_raw(result, part.candidates)
    for candidate in part.candidates:
        beam = str(candidate["beam"])
        if beam not in raws:
            continue
        own = result.pulses[result.rows_of(candidate)]
        inside = own[(own["raw_time"] >= 0) & (own["raw_time"] < raws[beam].header.duration)]
        for pulse in inside[:n_pulses]:
            is_seen = math.isfinite(pulse["raw_dm"])
            yield RawPulse(
                raw=raws[beam],
                id=part.first_pulse + int(pulse["id"]),
                candidate=part.numbers[int(candidate["id"])],
                time=float(pulse["raw_time"]),
                dm=float(pulse["raw_dm" if is_seen else "dm"]),
                width=float(pulse["width" if math.isnan(pulse["raw_width"]) else "raw_width"]),
                snr=float(pulse["snr"]),
                raw_snr=float(pulse["raw_snr"]) if is_seen else math.nan,
                beam=beam,
                pointing=part.pointing,
            )
