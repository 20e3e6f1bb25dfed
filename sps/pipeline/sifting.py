"""What joins saved beams to the stages that need all of them, and those stages' answers into one result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sps.base.events import Events
from sps.base.result import BeamStore, BeamSummary, Result
from sps.base.settings import Settings
from sps.base.tables import (
    ACCEPTED,
    PULSE,
    AcceptedTable,
    Array,
    CandidateTable,
    Floats,
    PulseTable,
    Rejection,
    Rows,
    as_printed,
    columns_of,
    table_of,
    with_columns,
)
from sps.classify.clustered import NOMINAL_TRIALS
from sps.confirm.clock import clock_of, reported
from sps.group.ridges import lit_band
from sps.jobs.checkpoint import SavedBeam
from sps.notices import warn
from sps.sift.beams.compare import find_rfi
from sps.sift.beams.layout import simultaneous_sets
from sps.sift.sources.candidates import BeamPulses

_FEW_BEAMS = 3


def without_shared_rfi(beams: Sequence[SavedBeam], settings: Settings) -> list[BeamPulses]:
    """Each beam's accepted pulses, less those that distant beams saw too."""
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
                names[index], pulses[place][left], trial_dms, layout, place, clustered, rows[place][left]
            )
    return [kept[index] for index in range(len(beams))]


def tabulate(
    beams: Sequence[SavedBeam],
    kept: Sequence[BeamPulses],
    candidates: CandidateTable,
    owners: Sequence[Rows],
    settings: Settings,
) -> Result:
    """Number the pulses across the beams, and make the two tables. `owners` are the kept pulses' candidates."""
    summaries = []
    first_pulse = 0
    for beam, own in zip(beams, kept, strict=True):
        summaries.append(replace(beam.summary, beam=replace(beam.summary.beam, name=own.name), first_pulse=first_pulse))
        first_pulse += beam.summary.n_pulses

    parts = [accepted_rows(summaries[0], np.zeros(0, PULSE), np.zeros(0, int))]  # in case there are no others
    for summary, own in zip(summaries, kept, strict=True):
        if len(own.rows):
            parts.append(accepted_rows(summary, own.pulses, own.rows))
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
        injectors={own.name: beam.inject for beam, own in zip(beams, kept, strict=True) if beam.inject},
    )


def accepted_rows(summary: BeamSummary, pulses: PulseTable, rows: Rows) -> dict[str, Array]:
    """The columns of ACCEPTED for some PULSE rows of one beam; `rows` are their places among all its pulses."""
    columns = {name: values for name, values in columns_of(pulses).items() if name in (ACCEPTED.names or ())}
    columns |= {name: as_printed(pulses[name]) for name in ("snr", "width", "score")}
    beam = np.full(len(rows), summary.beam.name)
    mjd = clock_of(summary.beam).mjd(reported(pulses, summary.sweep))
    low, high = lit_band(pulses, summary.beam.inf.band)
    return columns | {"id": summary.first_pulse + rows, "beam": beam, "mjd": mjd, "freq_low": low, "freq_high": high}


def _events_of(beams: Sequence[SavedBeam], index: int, dm_ranges: Floats | None) -> Events:
    return beams[index].open().events if dm_ranges is None else beams[index].events_within(dm_ranges)


def _trial_dms(beam: SavedBeam) -> Floats:
    return NOMINAL_TRIALS if beam.summary.beam.clustered else beam.open().events.trials["dm"].copy()


def _with_brightest(candidates: CandidateTable, pulses: AcceptedTable) -> CandidateTable:
    """Give each candidate the MJD and the band of its brightest pulse."""
    rows = np.flatnonzero(pulses["candidate"] > 0)
    own = pulses[rows[pulses["time"][rows] == candidates["time"][pulses["candidate"][rows] - 1]]]
    own = own[own["beam"] == candidates["beam"][own["candidate"] - 1]]
    columns = {name: np.full(len(candidates), np.nan) for name in ("mjd", "freq_low", "freq_high")}
    for name, values in columns.items():
        values[own["candidate"] - 1] = own[name]
    return with_columns(candidates, **columns)


def _distinct_names(beams: Sequence[SavedBeam]) -> list[str]:
    """The beams' names, with " (2)", " (3)" and so on after any that repeat."""
    names: dict[str, None] = {}
    for beam in beams:
        name, copy = beam.summary.beam.name, 1
        while name in names:
            copy += 1
            name = f"{beam.summary.beam.name} ({copy})"
        names[name] = None
    return list(names)


def warn_of_split_trials(beams: Sequence[SavedBeam]) -> None:
    """Warn if every beam holds one DM trial. They may be one beam's, whose pulses would be rejected as RFI."""
    filled = [beam for beam in beams if beam.summary.n_events and not beam.summary.beam.clustered]
    filled = [beam for beam in filled if not beam.summary.beam.from_raw]
    if len(filled) < _FEW_BEAMS:
        return
    dms = set()
    for beam in filled:
        lowest, highest = beam.open().events.table["dm"][[0, -1]]
        if lowest != highest or lowest in dms or beam.summary.beam.pointing:
            return
        dms.add(lowest)
    warn(
        f"each of {len(filled):,} beams holds one DM trial. If they are one beam, pulses will be lost:"
        " name the files NAME_DM<dm>.singlepulse, or join them into one"
    )
