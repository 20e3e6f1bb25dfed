"""From searched beams to one result: the stages that need every beam."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base.result import BeamSummary, Result
from sps.base.settings import Settings
from sps.base.tables import ACCEPTED, PULSE, Mask, Rejection, Table, as_printed, columns_of, table_of, with_columns
from sps.classify.clustered import NOMINAL_TRIALS
from sps.confirm.clock import clock_of, reported
from sps.errors import escape_controls
from sps.pipeline.running.checkpoint import Searched
from sps.sift.beam_layout import simultaneous_sets
from sps.sift.candidates import BeamPulses, sift_candidates
from sps.sift.compare_beams import find_rfi

_FEW_BEAMS = 3


def sift_beams(searched: Sequence[Searched], settings: Settings, folder: Path | None) -> Result:
    """Compare the beams, and gather the pulses that are left into candidates."""
    summaries = _numbered([beam.summary for beam in searched])
    accepted, own_rows = zip(*(beam.accepted() for beam in searched), strict=True)
    kept: dict[int, Mask] = {}
    beams: dict[int, BeamPulses] = {}
    for members, layout in simultaneous_sets([beam.summary.beam for beam in searched]):
        chosen = [searched[index] for index in members]
        clustered = all(beam.summary.beam.clustered for beam in chosen)
        local = find_rfi(
            [accepted[index] for index in members],
            lambda place, chosen=chosen: chosen[place].open().events,  # type: ignore[misc]
            layout,
            settings,
            clustered,
        )
        for place, index in enumerate(members):
            kept[index] = ~local[place]
            pulses = accepted[index][kept[index]]
            trial_dms = _trial_dms(searched[index]) if len(pulses) else np.zeros(0)
            beams[index] = BeamPulses(summaries[index].beam.name, pulses, trial_dms, layout, place, clustered)
    in_order = [beams[index] for index in range(len(searched))]
    candidates, owners = sift_candidates(in_order, settings)
    rows = [own[kept[index]] for index, own in enumerate(own_rows)]
    pulses = _accepted_table(summaries, in_order, rows, owners)
    counts = np.sum([beam.rejections for beam in searched], axis=0)
    counts[Rejection.MANY_BEAMS] = counts[Rejection.ACCEPTED] - len(pulses)
    return Result(
        candidates=_with_mjd(candidates, pulses),
        pulses=pulses,
        settings=settings,
        removed={reason: int(counts[reason]) for reason in Rejection if reason and counts[reason]},
        warnings=(*_warnings(searched), *_split_trials(searched)),
        failures=(),
        folder=folder,
        _beams=summaries,
        _read=lambda index: searched[index].open(),
    )


def accepted_rows(summary: BeamSummary, pulses: Table, rows: Table) -> dict[str, Table]:
    """The columns of ACCEPTED for some PULSE rows of one beam; `rows` are their places among all its pulses."""
    columns = {name: values for name, values in columns_of(pulses).items() if name in (ACCEPTED.names or ())}
    columns |= {name: as_printed(pulses[name]) for name in ("snr", "width", "score")}
    beam = np.full(len(rows), summary.beam.name)
    mjd = clock_of(summary.beam).mjd(reported(pulses, summary.sweep))
    return columns | {"id": summary.first_pulse + rows, "beam": beam, "mjd": mjd}


def _trial_dms(beam: Searched) -> Table:
    return NOMINAL_TRIALS if beam.summary.beam.clustered else beam.open().events.trials["dm"].copy()


def _accepted_table(
    summaries: Sequence[BeamSummary], beams: Sequence[BeamPulses], rows: Sequence[Table], owners: Sequence[Table]
) -> Table:
    parts = [accepted_rows(summaries[0], np.zeros(0, PULSE), np.zeros(0, int))]
    parts += [
        accepted_rows(summaries[index], beam.pulses, rows[index])
        for index, beam in enumerate(beams)
        if len(rows[index])
    ]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return table_of(ACCEPTED, len(columns["id"]), candidate=np.concatenate(owners), **columns)


def _with_mjd(candidates: Table, pulses: Table) -> Table:
    """A candidate's is its brightest pulse's."""
    own = pulses[pulses["candidate"] > 0]
    leader = candidates[own["candidate"] - 1]
    own = own[(own["beam"] == leader["beam"]) & (own["time"] == leader["time"])]
    mjd = np.full(len(candidates), np.nan)
    mjd[own["candidate"] - 1] = own["mjd"]
    return with_columns(candidates, mjd=mjd)


def _numbered(summaries: Sequence[BeamSummary]) -> tuple[BeamSummary, ...]:
    """With the id of each beam's first pulse, and a name of its own."""
    numbered, first, taken = [], 0, set()
    for summary in summaries:
        name, copy = summary.beam.name, 1
        while name in taken:
            copy += 1
            name = f"{summary.beam.name} ({copy})"
        taken.add(name)
        numbered.append(replace(summary, beam=replace(summary.beam, name=name), first_pulse=first))
        first += summary.n_pulses
    return tuple(numbered)


def _warnings(searched: Sequence[Searched]) -> tuple[str, ...]:
    """What many beams say alike is said once."""
    counts = Counter(note for beam in searched for note in beam.notes)
    return tuple(escape_controls(note) + (f" ({count} beams)" if count > 1 else "") for note, count in counts.items())


def _split_trials(searched: Sequence[Searched]) -> tuple[str, ...]:
    """One beam's trials, if their names hide that, pass for many beams that all see the same pulses."""
    filled = [beam for beam in searched if beam.summary.n_events and not beam.summary.beam.clustered]
    if len(filled) < _FEW_BEAMS:
        return ()
    dms = set()
    for beam in filled:
        lowest, highest = beam.open().events.table["dm"][[0, -1]]
        if lowest != highest or lowest in dms or beam.summary.beam.pointing:
            return ()
        dms.add(lowest)
    return (
        f"each of {len(filled):,} beams holds one DM trial. If they are one beam, pulses will be lost:"
        " name the files NAME_DM<dm>.singlepulse, or join them into one",
    )
