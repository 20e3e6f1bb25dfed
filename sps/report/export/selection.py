"""Which candidates and pulses an export takes, pointing by pointing, and the ids by which the user knows them."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sps.base.result import Result
from sps.base.spectra import Header
from sps.base.survey import Survey
from sps.base.tables import NO_CANDIDATE, AcceptedTable, CandidateTable, Mask, Record
from sps.confirm.check import reopen_raw
from sps.confirm.waterfalls import width_in_samples
from sps.errors import InputError, SpsError
from sps.io.raw.observation import Observation
from sps.io.results.store import renumbered_at
from sps.notices import Notice, collecting, pass_on, warn


class ChosenPointing(NamedTuple):
    """One pointing of an export. A survey numbers candidates and pulses anew, so it also holds the survey's ids."""

    result: Result
    user_ids: dict[int, int]  # from each chosen candidate's id in the pointing, to its id in the user's table
    name: str = ""  # empty unless the pointing is part of a survey
    first_pulse: int = 0  # the survey's id of the pointing's first pulse

    @property
    def candidates(self) -> CandidateTable:
        """The chosen rows of the pointing's table of candidates."""
        return self.result.candidates[np.isin(self.result.candidates["id"], list(self.user_ids))]


@dataclass(frozen=True)
class Selection:
    """The candidates to export, which by default are all of them."""

    ids: Collection[int] = ()
    recheck: Callable[[Result], Result] | None = None  # applies raw data, a mask or a site that the search lacked

    def pointings(self, found: Result | Survey, with_empty: bool = False) -> Iterator[ChosenPointing]:
        """Open the pointings one at a time. Those with no chosen candidate are skipped, unless `with_empty` is set."""
        known = found.candidates["id"].tolist()
        if unknown := sorted(set(self.ids) - set(known)):
            raise SpsError(f"there is no candidate {unknown[0]} among the {len(known):,}")
        wanted = set(self.ids or known) - {NO_CANDIDATE}
        if isinstance(found, Result):
            pointings = iter([ChosenPointing(found, {number: number for number in wanted})])
        else:
            pointings = _pointings_of_survey(found, wanted, with_empty)
        for pointing in pointings:
            if self.recheck:
                pointing = pointing._replace(result=self.recheck(pointing.result))
            yield pointing


ALL_CANDIDATES = Selection()


def _pointings_of_survey(survey: Survey, wanted: set[int], with_empty: bool) -> Iterator[ChosenPointing]:
    with collecting():  # A pointing that cannot be read is reported below.
        pulses = survey.pulses
    order = np.argsort(pulses["id"], kind="stable")
    ids = pulses["id"][order]
    is_wanted = np.isin(np.arange(pulses["candidate"].max(initial=0) + 1), list(wanted))
    next_pulse = 0
    for name, n_pulses, n_accepted in survey.totals[["name", "n_pulses", "n_accepted"]].tolist():
        first_pulse, next_pulse = next_pulse, next_pulse + n_pulses
        start, stop = ids.searchsorted([first_pulse, next_pulse])
        accepted = pulses[order[start:stop]]
        chosen = accepted[is_wanted[accepted["candidate"]]]
        is_unreadable = len(accepted) < n_accepted
        if not (len(chosen) or with_empty or is_unreadable):
            continue
        try:
            result = survey.pointings[name]
        except InputError as error:
            pass_on([Notice(f"{error}; the pointing is left out", is_failure=True)])
            continue
        # The pulses that both tables list tell which of the pointing's candidates is which of the survey's.
        _, local_rows, survey_rows = np.intersect1d(result.pulses["id"], chosen["local_id"], return_indices=True)
        local_ids = result.pulses["candidate"][local_rows].tolist()
        survey_ids = chosen["candidate"][survey_rows].tolist()
        yield ChosenPointing(result, dict(zip(local_ids, survey_ids, strict=True)), name, first_pulse)


class RawPulse(NamedTuple):
    """A pulse with its raw data. Its time, DM and width are those measured there, if it was seen."""

    raw: Observation
    id: int
    candidate: int
    time: float  # seconds from the start of the raw data, in their top channel
    dm: float
    width: float  # seconds
    snr: float  # as the search reported it
    raw_snr: float = math.nan  # NaN unless the pulse was seen
    beam: str = ""
    pointing: str = ""

    @property
    def n_samples(self) -> int:
        """The pulse's width in samples of the raw data."""
        return width_in_samples(self.raw.header, self.time, self.dm, self.width)


def raw_pulses(found: Result | Survey, selection: Selection, n_pulses: int | None) -> list[RawPulse]:
    """List each candidate's `n_pulses` brightest pulses in each pointing, or all of them, where raw data hold them."""
    pulses = [pulse for pointing in selection.pointings(found) for pulse in _raw_pulses_of(pointing, n_pulses)]
    n_wanted = len(set(selection.ids)) or len(found.candidates)
    n_without = n_wanted - len({pulse.candidate for pulse in pulses})
    if n_without and not pulses:
        raise SpsError("no candidate has raw data, which this export needs: give them with --raw")
    if n_without:
        warn(f"left out, for want of raw data: {n_without} of {n_wanted} candidates")
    return pulses


def _raw_pulses_of(pointing: ChosenPointing, n_pulses: int | None) -> Iterator[RawPulse]:
    result = pointing.result
    raws = reopen_raw(result, pointing.candidates, "; its pulses are left out")
    for candidate in pointing.candidates:
        beam = str(candidate["beam"])
        if beam not in raws:
            continue
        pulses = result.pulses[result.rows_of(candidate)]
        for pulse in pulses[_is_recorded(pulses, raws[beam].header)][:n_pulses]:
            time, dm, width = place_of(pulse)
            yield RawPulse(
                raw=raws[beam],
                id=pointing.first_pulse + int(pulse["id"]),
                candidate=pointing.user_ids[int(candidate["id"])],
                time=time,
                dm=dm,
                width=width,
                snr=float(pulse["snr"]),
                raw_snr=float(pulse["raw_snr"]) if math.isfinite(pulse["raw_dm"]) else math.nan,
                beam=beam,
                pointing=pointing.name,
            )


def place_of(pulse: Record) -> tuple[float, float, float]:
    """Give a pulse's time in the raw data, and its DM and width: those measured there, if it was seen."""
    dm = pulse["dm" if math.isnan(pulse["raw_dm"]) else "raw_dm"]
    width = pulse["width" if math.isnan(pulse["raw_width"]) else "raw_width"]
    return float(pulse["raw_time"]), float(dm), float(width)


def _is_recorded(pulses: AcceptedTable, header: Header) -> Mask:
    """Which pulses have some of their sweep in the data. One may have left the top channel before the data began."""
    at_top = pulses["raw_time"]
    at_bottom = at_top + header.band.sweep * pulses["dm"]
    return np.asarray((np.maximum(at_top, at_bottom) >= 0) & (at_top < header.duration))


def warn_of_old_ids(found: Result | Survey, folder: Path, pattern: str) -> None:
    """Warn of files that an earlier export left, if a search has since given the ids in their names to others."""
    renumbered = renumbered_at(found.folder) if found.folder else 0.0
    if old := sorted(path.name for path in folder.glob(pattern) if path.lstat().st_mtime < renumbered):
        more = f" and {len(old) - 1:,} more" if len(old) > 1 else ""
        warn(f"{folder}: holds {old[0]}{more} from before a search changed the ids: delete or move what is that old")
