"""Gather what a sheet shows of a candidate or a pulse, in a form that is small enough to send to a worker."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.events import Events
from sps.base.result import BeamResult, BeamSummary, Result
from sps.base.settings import Settings
from sps.base.sky import separation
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
    Kind,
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
from sps.notices import warn
from sps.physics import DISPERSION_CONSTANT, SECONDS_PER_DAY
from sps.report.explain.reasons import fate_of, reason_for
from sps.report.explain.replay import Replay
from sps.report.explain.selection import NumberedPointing, PulseAddress
from sps.report.sheets.scales import CloseUp
from sps.sift.beams.compare import snr_around, windows_around
from sps.sift.beams.layout import Layout, simultaneous_sets

# Two headers of one observation agree to these limits, which allow for the digits that a header is written with.
_SAME_START = 1.0  # seconds
_SAME_POSITION = 1 / 60  # degrees
# A barycentred epoch differs from the telescope's by up to the light time to the Sun, plus TDB - UTC.
_BARYCENTRIC_OFFSET = 600.0  # seconds


class Sky(NamedTuple):
    """What the beams that observed together saw of a candidate's brightest pulses."""

    names: tuple[str, ...]
    layout: Layout
    home: int  # the index of the candidate's beam
    snr: Array  # (pulse, beam): the highest S/N in the pulse's window, or 0
    windows: Floats  # (pulse, 4): the lowest and highest DM, and the first and last aligned time
    rows: EventTable  # for a clustered list, the other beams' rows near those pulses, with aligned times
    positions: Floats  # (beam, 2): RA and Dec in degrees, or NaN


class PulseFate(NamedTuple):
    """What became of a pulse that the user asked to see."""

    id: int  # as the user gave it
    outcome: str
    is_rejected: bool
    reason: str  # why it is in no candidate
    pointing: str  # the pointing's name, if the id is a survey's
    has_local_ids: bool = False  # It was asked for in the folder of one of a survey's pointings.


@dataclass(frozen=True)
class Subject:
    """All that the sheets and the gallery of a candidate need, or the sheet of one pulse."""

    candidate: Record  # its CANDIDATE row
    pulses: AcceptedTable  # its pulses in its beam, brightest first
    elsewhere: AcceptedTable  # for a clustered list, those of its pulses that other beams saw better
    summary: BeamSummary
    accepted: Rows  # where the beam's accepted pulses are among all its pulses
    n_candidates: int
    settings: Settings
    read: Callable[[int], BeamResult]  # reads a beam by its index, in the worker
    beam_index: int
    raw: Observation | None
    raw_lost: bool  # The beam was checked in raw data that are gone, or whose name another observation has taken.
    series: tuple[TimeSeries | None, ...]  # PRESTO's time series for each of the brightest pulses
    sky: Sky | None = None  # None for a beam that observed alone
    in_survey: Record | None = None  # the SURVEY_CANDIDATE row of its source
    fate: PulseFate | None = None  # Only the sheet of a pulse has this. Its `candidate` is then a stand-in.

    @property
    def is_lone(self) -> bool:
        """Whether there is only one pulse to show."""
        return bool(self.candidate["n_pulses"] == 1)

    @property
    def source(self) -> Record:
        """The row that has the candidate's number, period and evidence. In a survey, that is the survey's row."""
        return self.candidate if self.in_survey is None else self.in_survey

    @property
    def rows(self) -> Rows:
        """Where `pulses` are among all the beam's pulses."""
        return np.asarray(self.pulses["id"] - self.summary.first_pulse)

    def was_smeared(self, pulse: Record) -> bool:
        """Tell whether the search saw a pulse only at a wrong DM, and the raw data have shown its true width."""
        return bool(self.candidate["dm_flag"]) and math.isfinite(pulse["raw_width"])

    def as_shown(self, pulse: Record) -> tuple[float, float, float]:
        """The DM, width (s) and S/N for a pulse's images. One that was not seen stays where the search put it."""
        dm = pulse["dm"] if math.isnan(pulse["raw_dm"]) else pulse["raw_dm"]
        if self.was_smeared(pulse):
            return float(dm), float(pulse["raw_width"]), float(pulse["raw_snr"])
        return float(dm), float(pulse["width"]), float(pulse["snr"])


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
        indices = [index for index, subject in enumerate(subjects) if subject.beam_index in members]
        if indices and len(members) > 1:
            skies = _skies(result, [subjects[index] for index in indices], members, layout, n_pages)
            for index, sky in zip(indices, skies, strict=True):
                subjects[index] = replace(subjects[index], sky=sky)
    return subjects


def _subject(result: Result, candidate: Record, raw: Observation | None, n_pages: int) -> Subject:
    name = str(candidate["beam"])
    summary = result.store.summary(name)
    pulses = result.pulses[result.rows_of(candidate)]
    in_any_beam = result.pulses[result.rows_of(candidate, counted=True)]
    return Subject(
        candidate=candidate,
        pulses=pulses,
        elsewhere=in_any_beam[in_any_beam["beam"] != name],
        summary=summary,
        accepted=_accepted_rows(result, summary),
        n_candidates=len(result.candidates),
        settings=result.settings,
        read=result.store.read,
        beam_index=result.store.index(name),
        raw=raw,
        raw_lost=raw is None and name in result.raw_files,
        series=tuple(_time_series(summary.beam, dm) for dm in pulses["dm"][:n_pages].tolist()),
    )


def _accepted_rows(result: Result, summary: BeamSummary) -> Rows:
    rows = result.pulses["id"] - summary.first_pulse
    return np.asarray(rows[(rows >= 0) & (rows < summary.n_pulses)])


def _time_series(beam: Beam, dm: float) -> TimeSeries | None:
    """Find PRESTO's time series for a DM trial, unless another observation's has taken its name."""
    series = find_series(beam, dm)
    if series and not _may_be_same_observation(beam.inf, series.inf):
        warn(f"{series.path}: is of another observation than the events of {beam.name}; the sheets go without it")
        return None
    return series


def _may_be_same_observation(one: Inf, other: Inf) -> bool:
    """Compare two headers by their start and their position, as far as both give them."""
    if one.position and other.position and separation(*one.position, *other.position) > _SAME_POSITION:
        return False
    if not (one.epoch and other.epoch):
        return True
    leeway = _SAME_START
    if one.barycentred != other.barycentred:
        leeway += _BARYCENTRIC_OFFSET
    if band := one.band or other.band:
        # PRESTO states a barycentred epoch at infinite frequency, so it is earlier by the delay at its trial's DM.
        dms = [(inf.dm or 0) * inf.barycentred for inf in (one, other)]
        leeway += DISPERSION_CONSTANT * abs(dms[0] - dms[1]) / band.high**2
    return abs(one.epoch - other.epoch) * SECONDS_PER_DAY <= leeway


def _skies(result: Result, subjects: Sequence[Subject], members: list[int], layout: Layout, n_pages: int) -> list[Sky]:
    """Look for the subjects' brightest pulses in each of the beams that observed together, one beam at a time."""
    store = result.store
    shown = [store.read(subject.beam_index).pulses[subject.rows[:n_pages]] for subject in subjects]
    all_shown = np.concatenate(shown)
    snr = np.zeros((len(all_shown), len(members)), np.float32)
    nearby: list[list[EventTable]] = [[np.zeros(0, EVENT)] for _ in subjects]
    beams = beam_events(result.folder, members) if result.folder else (store.read(index).events for index in members)
    for column, (index, events) in enumerate(zip(members, beams, strict=True)):
        snr[:, column] = snr_around(all_shown, events, result.settings)
        for subject, pulses, rows in zip(subjects, shown, nearby, strict=True):
            if subject.summary.beam.clustered and index != subject.beam_index:
                rows.append(_rows_near(pulses, events))

    names = tuple(store.summaries[index].beam.name for index in members)
    positions = np.array([store.summaries[index].beam.inf.position or (np.nan, np.nan) for index in members])
    skies = []
    first = 0
    for subject, pulses, rows in zip(subjects, shown, nearby, strict=True):
        home, windows = members.index(subject.beam_index), windows_around(pulses, result.settings)
        skies.append(
            Sky(names, layout, home, snr[first : first + len(pulses)], windows, np.concatenate(rows), positions)
        )
        first += len(pulses)
    return skies


def _rows_near(pulses: PulseTable, events: Events) -> EventTable:
    """The rows of a list that could fall within the close-up of any of some pulses."""
    is_near = np.zeros(len(events.table), bool)
    for pulse in pulses:
        _, half_span = CloseUp.of_row(pulse, events.sweep).times
        is_near |= abs(events.aligned - pulse["aligned"]) <= 2 * half_span
    return events.aligned_rows(np.flatnonzero(is_near))


def subjects_of_pulses(pointing: NumberedPointing, local_ids: Sequence[int]) -> list[Subject]:
    """Gather what the sheets of some pulses need, and look for each in any raw data. Nothing that is stored changes.

    Each pulse is made a candidate by itself, so that it can take a candidate's way to the raw data and to a sheet.
    """
    result = pointing.result
    addresses = [pointing.address_of(local_id) for local_id in local_ids]
    replay = Replay(result, addresses)
    measured = np.concatenate([replay.pulse(address) for address in addresses])
    rows = [_accepted_row(replay, address) for address in addresses]
    references = _clock_references(result, addresses, local_ids)

    stand_ins = _as_candidates(result, stacked(rows + references), measured)
    stand_ins = check_raw(stand_ins, result.settings.raw, rank=False)
    _keep_known_times(stand_ins, result)
    subjects = subjects_of(stand_ins, stand_ins.candidates[: len(addresses)], 1)
    return [
        replace(subject, accepted=_accepted_rows(result, subject.summary), fate=_fate(pointing, replay, local_id))
        for subject, local_id in zip(subjects, local_ids, strict=True)
    ]


def _accepted_row(replay: Replay, address: PulseAddress) -> AcceptedTable:
    """A pulse's ACCEPTED row, which for a rejected pulse is made now."""
    result = replay.result
    summary = result.store.summary(address.beam)
    local_id = summary.first_pulse + address.row
    stored = result.pulses[result.pulses["id"] == local_id]
    if len(stored):
        return np.asarray(stored)
    pulse = replay.pulse(address)
    clock = clock_of(at_site(summary.beam, result.settings.site))
    columns = {name: pulse[name] for name in ("time", "aligned", "dm", "n_events")}
    columns |= {name: as_printed(pulse[name]) for name in ("snr", "width", "score")}
    columns["freq_low"], columns["freq_high"] = lit_band(pulse, summary.beam.inf.band)
    columns["mjd"] = clock.mjd(reported(pulse, summary.sweep))
    return table_of(ACCEPTED, 1, id=local_id, beam=[address.beam], kind=[Kind(pulse["kind"][0]).label], **columns)


def _clock_references(result: Result, addresses: Sequence[PulseAddress], ids: Sequence[int]) -> list[AcceptedTable]:
    """Pick each beam's pulse that the raw data showed best, other than those with these ids.

    It tells how the search's times map to those of the raw data, which a faint pulse cannot do by itself.
    """
    seen = result.pulses[np.isfinite(result.pulses["raw_dm"]) & ~np.isin(result.pulses["id"], ids)]
    seen = seen[np.argsort(-seen["raw_snr"], kind="stable")]
    return [seen[seen["beam"] == name][:1] for name in dict.fromkeys(address.beam for address in addresses)]


def _as_candidates(result: Result, pulses: AcceptedTable, measured: PulseTable) -> Result:
    """Make a result in which each pulse is a candidate. `measured` has the first ones' doubts about their DMs."""
    ids = np.arange(1, len(pulses) + 1)
    columns = {name: pulses[name] for name in ("beam", "dm", "snr", "time", "mjd", "width")}
    flags = [DmFlag(flag).label for flag in measured["dm_flag"].tolist()]
    flags += [""] * (len(pulses) - len(flags))
    candidates = table_of(CANDIDATE, len(pulses), id=ids, n_pulses=1, peak_snr=pulses["snr"], dm_flag=flags, **columns)
    candidates["dm_error"][: len(measured)] = measured["dm_bias"]
    # Without their sizes the raw files are checked again. Their fingerprints stay, and still refuse another night's.
    raw_sizes: dict[str, tuple[int, ...]] = dict.fromkeys(result.raw_files, ())
    return replace(result, candidates=candidates, pulses=with_columns(pulses, candidate=ids), raw_sizes=raw_sizes)


def _keep_known_times(stand_ins: Result, stored: Result) -> None:
    """A candidate's pulse that is too faint to see keeps the raw time that the candidate's brighter pulses gave it."""
    for pulse in stand_ins.pulses:
        name = str(pulse["beam"])
        if np.isfinite(pulse["raw_dm"]) or stand_ins.raw_files.get(name) != stored.raw_files.get(name):
            continue
        known = stored.pulses[(stored.pulses["id"] == pulse["id"]) & (stored.pulses["candidate"] > 0)]
        if len(known) and np.isfinite(known["raw_time"][0]):
            pulse["raw_time"], pulse["mjd"] = known["raw_time"][0], known["mjd"][0]


def _fate(pointing: NumberedPointing, replay: Replay, local_id: int) -> PulseFate:
    address = pointing.address_of(local_id)
    rejection = int(replay.pulse(address)["rejection"][0])
    candidate_id = pointing.candidate_id(local_id)
    return PulseFate(
        id=pointing.first_id + local_id,
        outcome=fate_of(rejection, candidate_id),
        is_rejected=bool(rejection),
        reason="" if candidate_id else reason_for(replay, address, pointing),
        pointing=pointing.name,
    )
