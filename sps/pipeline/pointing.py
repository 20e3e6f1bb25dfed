"""The stages that take the pulses of a pointing's beams to ranked candidates."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from sps.base.events import Events
from sps.base.result import BeamResult, BeamStore, BeamSummary, Result
from sps.base.settings import Settings
from sps.base.tables import (
    ACCEPTED,
    PULSE,
    AcceptedTable,
    CandidateTable,
    Floats,
    PulseTable,
    Rejection,
    Rows,
    Table,
    table_of,
    with_columns,
)
from sps.classify.clustered import NOMINAL_TRIALS
from sps.confirm.check import check_raw, clock_warnings
from sps.detect.channels import Injector
from sps.group.conventions import fitting
from sps.group.tracks import bright_tracks
from sps.notices import log, warn
from sps.pipeline.annotate import accepted_rows, add_names, add_periods, add_places
from sps.sift.beams.compare import find_rfi
from sps.sift.beams.layout import simultaneous_sets
from sps.sift.sources.candidates import BeamPulses, sift_with_repeats
from sps.sift.sources.false_rate import false_rate_of
from sps.sift.sources.ranking import rank_candidates

# Two beams can each hold a single DM trial by chance, but three hardly do.
_FEW_BEAMS = 3
# About one beam of interference in a thousand has its times converted by mistake. So among more beams than this, a
# single one does not speak for the rest.
_MANY_BEAMS = 20


class SearchedBeam(Protocol):
    """A beam that has been through `search_beam`. Its tables are read only when a stage asks for them."""

    @property
    def summary(self) -> BeamSummary: ...

    def accepted(self) -> tuple[PulseTable, Rows]:
        """Read the pulses that the classifier accepted, and their rows among all the beam's pulses."""

    def events(self, dm_ranges: Floats | None = None) -> Events:
        """Read the events of the trials within some ranges of DM, or all of them."""


class WholeBeam(SearchedBeam, Protocol):
    """A searched beam with all else that a result must hold."""

    @property
    def rejections(self) -> tuple[int, ...]:
        """How many pulses each `Rejection` took."""

    @property
    def converted_from(self) -> str:
        """The time reference that its bright pulses showed, if that was not the stated one."""

    @property
    def inject(self) -> Injector | None:
        """What `sps inject` added to its raw data."""

    @property
    def spectra(self) -> Any:
        """The `Spectra` from which its events came, if they were in memory."""

    def open(self) -> BeamResult: ...


def search_pointing(beams: Sequence[WholeBeam], settings: Settings, catalogue: Table | None, executor: Any) -> Result:
    """Take the pulses that a pointing's beams accepted to ranked candidates.

    Parameters
    ----------
    beams : sequence of WholeBeam
        In the order in which their pulses are to be numbered.
    settings : Settings
        As for `search_beam`.
    catalogue : structured ndarray or None
        The known sources, with positions in degrees, DM in pc cm^-3 and periods in seconds.
    executor : Dask client, concurrent.futures.Executor or None
        The workers that read the raw data. With None, they are local processes.
    """
    _warn_of_split_trials(beams)
    log.info("Comparing %d beams", len(beams))
    kept = without_shared_rfi(beams, settings)
    candidates, owners, repeats = sift_with_repeats(kept, settings)
    result = _tabulate(beams, kept, candidates, owners, settings)
    log.info("Looking for the periods and names of %d candidates", len(candidates))
    result = add_periods(result, repeats)
    result = add_places(result)
    if catalogue is not None:
        result = add_names(result, catalogue)
    result = check_raw(result, settings.raw, executor, rank=False)
    result = rank_candidates(result)
    for text in clock_warnings(result):
        warn(text)
    return result


def shared_time_reference(beams: Sequence[WholeBeam]) -> tuple[str, list[int]]:
    """Find the time reference that some beams' bright pulses show, and the other beams that must take it too.

    One program made all the beams' events, but only a beam with a bright pulse reveals which frequency the times
    refer to. Beams can be compared only if all are converted alike.
    """
    votes = Counter(beam.converted_from for beam in beams if beam.converted_from)
    if not votes:
        return "", []
    ((reference, n_for),) = votes.most_common(1)
    if n_for == 1 and len(beams) > _MANY_BEAMS:
        return "", []
    others = [index for index, beam in enumerate(beams) if beam.converted_from != reference and _has_trials(beam)]
    undecided = [index for index in others if not _rules_out(beams[index], reference)]
    n_against = len(others) - len(undecided)
    if n_against >= n_for:
        return "", []
    return reference, undecided


def without_shared_rfi(beams: Sequence[SearchedBeam], settings: Settings) -> list[BeamPulses]:
    """Return each beam's accepted pulses, less those that distant beams saw too."""
    names = _distinct_names(beams)
    kept = {}
    for members, layout in simultaneous_sets([beam.summary.beam for beam in beams]):
        together = [beams[index] for index in members]
        clustered = all(beam.summary.beam.clustered for beam in together)
        pulses, rows = zip(*(beam.accepted() for beam in together), strict=True)
        is_rfi = find_rfi(pulses, partial(_events_of, together), layout, settings, clustered)
        for place, index in enumerate(members):
            left = ~is_rfi[place]
            trial_dms = _trial_dms(beams[index]) if left.any() else np.zeros(0)
            kept[index] = BeamPulses(
                names[index],
                pulses[place][left],
                trial_dms,
                layout,
                place,
                clustered,
                rows[place][left],
                false_rate_of(beams[index].summary.beam),
            )
    return [kept[index] for index in range(len(beams))]


def _tabulate(
    beams: Sequence[WholeBeam],
    kept: Sequence[BeamPulses],
    candidates: CandidateTable,
    owners: Sequence[Rows],
    settings: Settings,
) -> Result:
    """Number the pulses across the beams, and make the two tables. `owners` are the kept pulses' candidates."""
    summaries = []
    first_pulse = 0
    for beam, sifted in zip(beams, kept, strict=True):
        renamed = replace(beam.summary.beam, name=sifted.name)
        summaries.append(replace(beam.summary, beam=renamed, first_pulse=first_pulse))
        first_pulse += beam.summary.n_pulses

    # The empty first part gives the columns their types where no beam has a pulse.
    parts = [accepted_rows(summaries[0], np.zeros(0, PULSE), np.zeros(0, int))]
    for summary, sifted in zip(summaries, kept, strict=True):
        if len(sifted.rows):
            parts.append(accepted_rows(summary, sifted.pulses, sifted.rows))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    pulses = table_of(ACCEPTED, len(columns["id"]), candidate=np.concatenate(owners), **columns)

    counts = np.sum([beam.rejections for beam in beams], axis=0)
    counts[Rejection.MANY_BEAMS] = counts[Rejection.ACCEPTED] - len(pulses)
    return Result(
        candidates=_with_brightest(candidates, pulses),
        pulses=pulses,
        settings=settings,
        removed={reason: int(counts[reason]) for reason in Rejection if reason and counts[reason]},
        notices=(),
        folder=None,
        store=BeamStore(tuple(summaries), lambda index: beams[index].open()),
        injectors={sifted.name: beam.inject for beam, sifted in zip(beams, kept, strict=True) if beam.inject},
        spectra={sifted.name: beam.spectra for beam, sifted in zip(beams, kept, strict=True) if beam.spectra},
    )


def _has_trials(beam: SearchedBeam) -> bool:
    """Tell whether a beam holds another program's events, trial by trial."""
    header = beam.summary.beam
    return beam.summary.n_events > 0 and not (header.clustered or header.from_raw)


def _rules_out(beam: SearchedBeam, reference: str) -> bool:
    """Tell whether a beam's own bright pulses speak against a time reference."""
    band = beam.summary.beam.inf.band
    tracks = list(bright_tracks(beam.events()))
    if band is None:
        return bool(tracks) or reference == "infinite"
    shown = fitting(tracks, band, reference)
    return shown is None or shown.reference != reference


def _events_of(beams: Sequence[SearchedBeam], index: int, dm_ranges: Floats | None) -> Events:
    return beams[index].events(dm_ranges)


def _trial_dms(beam: SearchedBeam) -> Floats:
    if beam.summary.beam.clustered:
        return NOMINAL_TRIALS
    return np.array(beam.events().trials["dm"])


def _with_brightest(candidates: CandidateTable, pulses: AcceptedTable) -> CandidateTable:
    """Give each candidate the MJD and the band of its brightest pulse, whose time and beam it bears."""
    members = pulses[pulses["candidate"] > 0]
    rows = members["candidate"] - 1
    is_brightest = (members["time"] == candidates["time"][rows]) & (members["beam"] == candidates["beam"][rows])
    columns = {name: np.full(len(candidates), np.nan) for name in ("mjd", "freq_low", "freq_high")}
    for name, values in columns.items():
        values[rows[is_brightest]] = members[name][is_brightest]
    return with_columns(candidates, **columns)


def _distinct_names(beams: Sequence[SearchedBeam]) -> list[str]:
    """List the beams' names, with " (2)", " (3)" and so on after any that repeat."""
    names: dict[str, None] = {}
    for beam in beams:
        name, copy = beam.summary.beam.name, 1
        while name in names:
            copy += 1
            name = f"{beam.summary.beam.name} ({copy})"
        names[name] = None
    return list(names)


def _warn_of_split_trials(beams: Sequence[SearchedBeam]) -> None:
    """Warn if every beam holds one DM trial. They may be one beam's, whose pulses would be rejected as RFI."""
    filled = list(filter(_has_trials, beams))
    if len(filled) < _FEW_BEAMS:
        return
    dms = set()
    for beam in filled:
        lowest, highest = beam.events().table["dm"][[0, -1]]
        if lowest != highest or lowest in dms or beam.summary.beam.pointing:
            return
        dms.add(lowest)
    warn(
        f"each of {len(filled):,} beams holds one DM trial. If they are one beam, pulses will be lost:"
        " name the files NAME_DM<dm>.singlepulse, or join them into one"
    )
