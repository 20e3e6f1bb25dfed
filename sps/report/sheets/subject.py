"""What one sheet is about, in a form that is small enough to send to a worker."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.result import BeamResult, BeamSummary, Result
from sps.base.settings import Settings
from sps.base.tables import (
    ACCEPTED,
    CANDIDATE,
    EVENT,
    AcceptedTable,
    Array,
    CandidateTable,
    DmFlag,
    EventTable,
    Floats,
    PulseTable,
    Record,
    Rows,
    as_printed,
    stacked,
    table_of,
    with_columns,
)
from sps.confirm.check import check_raw, reopen_raw
from sps.confirm.clock import at_site, clock_of, reported
from sps.confirm.match_files import find_series
from sps.group.ridges import lit_band
from sps.io.raw.dat import TimeSeries
from sps.io.raw.observation import Observation
from sps.io.results.store import beam_events
from sps.report.explain.reasons import fate_of, reason_for
from sps.report.explain.replay import Place, Replay
from sps.report.explain.selection import Numbered
from sps.report.sheets.scales import CloseUp
from sps.sift.beams.compare import snr_around, windows_around
from sps.sift.beams.layout import Layout, simultaneous_sets


class Sky(NamedTuple):
    """What the beams that looked together saw of a candidate's brightest pulses."""

    names: tuple[str, ...]
    layout: Layout
    home: int  # the candidate's beam
    snr: Array  # (pulse, beam): the highest in the pulse's window, or 0
    windows: Floats  # (pulse, 4): lowest and highest DM, first and last aligned time
    rows: EventTable  # of a clustered list, the other beams' EVENT rows near those pulses, with aligned times
    positions: Floats  # (beam, 2): RA and Dec in degrees, or NaN


class Fate(NamedTuple):
    """What became of a pulse that is drawn for its own sake."""

    id: int  # as the user asked for it
    outcome: str
    is_rejected: bool
    reason: str  # why it is in no candidate
    pointing: str  # its name, if the id is a survey's
    has_local_ids: bool = False  # it was asked for in the folder of one of a survey's pointings


@dataclass(frozen=True)
class Subject:
    """All that a candidate's sheets need."""

    candidate: Record  # its CANDIDATE row
    pulses: AcceptedTable  # its ACCEPTED rows in its own beam, brightest first
    elsewhere: AcceptedTable  # those of a clustered list that other beams saw better, and that count as its pulses too
    summary: BeamSummary
    accepted: Rows  # the rows, among all that beam's pulses, of the accepted ones
    n_candidates: int
    settings: Settings
    read: Callable[[int], BeamResult]
    beam_index: int
    raw: Observation | None
    raw_lost: bool  # the beam was checked in raw data that can no longer be opened
    series: tuple[TimeSeries | None, ...]  # PRESTO's, for each of the brightest pulses
    sky: Sky | None = None  # None for a beam that looked alone
    in_survey: Record | None = None  # the SURVEY_CANDIDATE row of its source
    fate: Fate | None = None  # for the sheet of one pulse, which `candidate` then only stands in for

    @property
    def is_lone(self) -> bool:
        """Whether there is only one pulse to show."""
        return bool(self.candidate["n_pulses"] == 1)

    @property
    def source(self) -> Record:
        """The row that has the candidate's number, period and evidence: the survey's, if it is in one."""
        return self.candidate if self.in_survey is None else self.in_survey

    @property
    def rows(self) -> Rows:
        """Where `pulses` are among all the beam's."""
        return np.asarray(self.pulses["id"] - self.summary.first_pulse)


def subjects_of(
    result: Result, candidates: CandidateTable, n_pages: int, in_survey: Iterable[Record] | None = None
) -> list[Subject]:
    """Gather what the sheets of some candidates need, reading each beam's events once for them all.

    `in_survey` has a SURVEY_CANDIDATE row for each candidate, whose number its sheet then bears.
    """
    raws = reopen_raw(result, candidates, "; the sheets go without it")
    subjects = [_subject(result, candidate, raws.get(candidate["beam"]), n_pages) for candidate in candidates]
    if in_survey is not None:
        subjects = [replace(subject, in_survey=row) for subject, row in zip(subjects, in_survey, strict=True)]
    for members, layout in simultaneous_sets([summary.beam for summary in result.store.summaries]):
        inside = [place for place, subject in enumerate(subjects) if subject.beam_index in members]
        if inside and len(members) > 1:
            skies = _skies(result, [subjects[place] for place in inside], members, layout, n_pages)
            for place, sky in zip(inside, skies, strict=True):
                subjects[place] = replace(subjects[place], sky=sky)
    return subjects


def accepted_in(result: Result, summary: BeamSummary) -> Rows:
    """The rows, among all a beam's pulses, of the accepted ones."""
    rows = result.pulses["id"] - summary.first_pulse
    return np.asarray(rows[(rows >= 0) & (rows < summary.n_pulses)])


def _subject(result: Result, candidate: Record, raw: Observation | None, n_pages: int) -> Subject:
    name = str(candidate["beam"])
    summary = result.store.summary(name)
    pulses = result.pulses[result.rows_of(candidate)]
    counted = result.pulses[result.rows_of(candidate, counted=True)]
    return Subject(
        candidate=candidate,
        pulses=pulses,
        elsewhere=counted[counted["beam"] != name],
        summary=summary,
        accepted=accepted_in(result, summary),
        n_candidates=len(result.candidates),
        settings=result.settings,
        read=result.store.read,
        beam_index=result.store.index(name),
        raw=raw,
        raw_lost=raw is None and name in result.raw_files,
        series=tuple(find_series(summary.beam, dm) for dm in pulses["dm"][:n_pages].tolist()),
    )


def _skies(result: Result, subjects: Sequence[Subject], members: list[int], layout: Layout, n_pages: int) -> list[Sky]:
    shown = [result.store.read(subject.beam_index).pulses[subject.rows[:n_pages]] for subject in subjects]
    pulses = np.concatenate(shown)
    cuts = np.cumsum([len(part) for part in shown])[:-1]
    seen = np.zeros((len(pulses), len(members)), np.float32)
    rows: list[list[EventTable]] = [[np.zeros(0, EVENT)] for _ in subjects]
    if result.folder:
        beams = beam_events(result.folder, members)
    else:
        beams = (result.store.read(index).events for index in members)
    for place, (index, events) in enumerate(zip(members, beams, strict=True)):
        seen[:, place] = snr_around(pulses, events, result.settings)
        for subject, own, near in zip(subjects, shown, rows, strict=True):
            if subject.summary.beam.clustered and index != subject.beam_index:
                near.append(_rows_near(own, events))
    windows = np.split(windows_around(pulses, result.settings), cuts)
    names = tuple(result.store.summaries[index].beam.name for index in members)
    positions = np.array([result.store.summaries[index].beam.inf.position or (np.nan, np.nan) for index in members])
    return [
        Sky(names, layout, members.index(subject.beam_index), snr, window, np.concatenate(near), positions)
        for subject, snr, window, near in zip(subjects, np.split(seen, cuts), windows, rows, strict=True)
    ]


def _rows_near(pulses: PulseTable, events: Events) -> EventTable:
    near = np.zeros(len(events.table), bool)
    for pulse in pulses:
        near |= abs(events.aligned - pulse["aligned"]) <= 2 * CloseUp.of_row(pulse, events.sweep).times[1]
    return events.aligned_rows(np.flatnonzero(near))


def subjects_of_pulses(pointing: Numbered, local_ids: Sequence[int]) -> list[Subject]:
    """Gather what the sheets of some pulses need, and look for each in any raw data. Nothing that is stored changes."""
    result = pointing.result
    places = []
    for local_id in local_ids:
        summary = pointing.beam_of(local_id)
        places.append(Place(summary.beam.name, local_id - summary.first_pulse))
    replay = Replay(result, places)
    rows = [_row_of(pointing, replay, place) for place in places]
    ridges = np.concatenate([replay.pulse(place) for place in places])

    # Each pulse stands as a candidate of its own, for which there is already a way to the raw data and to a sheet.
    alone = _as_candidates(result, stacked(rows + _timekeepers(result, places, local_ids)))
    alone.candidates["dm_error"][: len(places)] = ridges["dm_bias"]
    flags = [DmFlag(flag).label for flag in ridges["dm_flag"].tolist()]
    flags += [""] * (len(alone.candidates) - len(flags))
    alone = replace(alone, candidates=with_columns(alone.candidates, dm_flag=flags))
    alone = check_raw(alone, result.settings.raw, rank=False)
    _keep_known_times(alone, result)

    subjects = subjects_of(alone, alone.candidates[: len(places)], 1)
    return [
        replace(subject, accepted=accepted_in(result, subject.summary), fate=_fate(pointing, replay, place, local_id))
        for subject, place, local_id in zip(subjects, places, local_ids, strict=True)
    ]


def _row_of(pointing: Numbered, replay: Replay, place: Place) -> AcceptedTable:
    """A pulse's ACCEPTED row, made now if it was rejected."""
    result = pointing.result
    summary = result.store.summary(place.beam)
    local_id = summary.first_pulse + place.row
    if pointing.accepted(local_id) is not None:
        return np.asarray(result.pulses[result.pulses["id"] == local_id])
    pulse = replay.pulse(place)
    columns = {name: pulse[name] for name in ("time", "aligned", "dm", "n_events")}
    columns |= {name: as_printed(pulse[name]) for name in ("snr", "width", "score")}
    columns["freq_low"], columns["freq_high"] = lit_band(pulse, summary.beam.inf.band)
    columns["mjd"] = clock_of(at_site(summary.beam, result.settings.site)).mjd(reported(pulse, summary.sweep))
    return table_of(ACCEPTED, 1, id=local_id, beam=[place.beam], **columns)


def _timekeepers(result: Result, places: Sequence[Place], local_ids: Sequence[int]) -> list[AcceptedTable]:
    """Each beam's pulse that the raw data showed best. A faint pulse cannot show by itself how to read its time."""
    seen = result.pulses[np.isfinite(result.pulses["raw_dm"]) & ~np.isin(result.pulses["id"], local_ids)]
    seen = seen[np.argsort(-seen["raw_snr"], kind="stable")]
    return [seen[seen["beam"] == name][:1] for name in dict.fromkeys(place.beam for place in places)]


def _as_candidates(result: Result, pulses: AcceptedTable) -> Result:
    ids = np.arange(1, len(pulses) + 1)
    columns = {name: pulses[name] for name in ("beam", "dm", "snr", "time", "mjd", "width")}
    return replace(
        result,
        candidates=table_of(CANDIDATE, len(pulses), id=ids, n_pulses=1, peak_snr=pulses["snr"], **columns),
        pulses=with_columns(pulses, candidate=ids),
        raw_sizes=dict.fromkeys(result.raw_files, ()),  # so that the files are read again
    )


def _keep_known_times(alone: Result, stored: Result) -> None:
    """A candidate's pulse that is too faint to see keeps the time that its brighter pulses gave it."""
    for pulse in alone.pulses:
        known = stored.pulses[(stored.pulses["id"] == pulse["id"]) & (stored.pulses["candidate"] > 0)]
        if len(known) and _is_unseen_in_same_files(pulse, alone, stored) and np.isfinite(known["raw_time"][0]):
            pulse["raw_time"], pulse["mjd"] = known["raw_time"][0], known["mjd"][0]


def _is_unseen_in_same_files(pulse: Record, alone: Result, stored: Result) -> bool:
    name = str(pulse["beam"])
    return bool(np.isnan(pulse["raw_dm"])) and alone.raw_files.get(name) == stored.raw_files.get(name)


def _fate(pointing: Numbered, replay: Replay, place: Place, local_id: int) -> Fate:
    rejection = int(replay.pulse(place)["rejection"][0])
    candidate_id = pointing.candidate_id(local_id)
    reason = "" if candidate_id else reason_for(replay, place, pointing)
    return Fate(pointing.first_id + local_id, fate_of(rejection, candidate_id), bool(rejection), reason, pointing.name)
