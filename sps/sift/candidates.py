"""DM groups to ranked candidates, one for each source however many beams see it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.result import distinct_pulses
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import (
    CANDIDATE,
    NO_CANDIDATE,
    PULSE,
    Array,
    CandidateTable,
    Floats,
    PulseTable,
    Rejection,
    Rows,
    Table,
    as_printed,
    table_of,
)
from sps.sift.beam_layout import Layout
from sps.sift.dm_groups import DmGroup, group_by_dm
from sps.sift.merge_beams import merge_groups
from sps.sift.merge_clustered import find_sources
from sps.sift.periods import MIN_PULSES

# How surely a candidate has enough pulses for a period. In a dense background the score is only a rough guide.
REPEATS = np.dtype([("score", "f8"), ("in_dense_background", "?")])
_TIMED = np.dtype([(name, PULSE[name]) for name in ("time", "aligned", "snr", "width")])  # to tell copies of a pulse


class BeamPulses(NamedTuple):
    """What sifting needs of one beam."""

    name: str
    pulses: PulseTable  # the accepted ones
    trial_dms: Floats
    layout: Layout | None = None  # shared by simultaneous beams
    place: int = 0  # this beam's row in it
    clustered: bool = False
    rows: Rows = np.zeros(0, int)  # where `pulses` are among all the beam's


class _BeamGroup(NamedTuple):
    """A DM group and the beam that it is in. A candidate is a list of these, led by the brightest."""

    beam_index: int
    beam: BeamPulses
    group: DmGroup

    def column(self, name: str) -> Array:
        """One column of the group's pulses, brightest first."""
        return np.asarray(self.beam.pulses[name][self.group.rows])


def find_candidates(events: Events, pulses: PulseTable, settings: Settings = DEFAULTS) -> tuple[CandidateTable, Rows]:
    """Gather one beam's accepted pulses by DM, and rank the significant groups as candidates.

    Parameters
    ----------
    events : Events
        What `align_events` returned.
    pulses : structured array
        What `classify_pulses` returned, or one beam's table from `compare_beams`.
    settings : Settings
        `candidate_dm` (pc cm^-3) is a group's reach. `single_snr`, `multiple_snr` and `max_chance` say which groups
        are significant.

    Returns
    -------
    candidates : structured array
        The columns of candidates.csv, best first, with times and widths in seconds. The beam, MJD, period, known
        source and raw check are left empty: only `search` fills them in.
    owner : ndarray of int
        For each row of `pulses`, its candidate's `id`, or 0 if it has none.
    """
    accepted = pulses["rejection"] == Rejection.ACCEPTED
    candidates, (ids,) = sift_candidates([BeamPulses("", pulses[accepted], events.trials["dm"])], settings)
    owner = np.full(len(pulses), NO_CANDIDATE)
    owner[accepted] = ids
    return candidates, owner


def sift_candidates(beams: Sequence[BeamPulses], settings: Settings) -> tuple[CandidateTable, list[Rows]]:
    """Return the candidates in order of score, and for each beam its pulses' candidate ids."""
    candidates, owners, _ = sift_with_repeats(beams, settings)
    return candidates, owners


def sift_with_repeats(beams: Sequence[BeamPulses], settings: Settings) -> tuple[CandidateTable, list[Rows], Table]:
    """The same, and a REPEATS row for each candidate."""
    groups = []
    lists: dict[int, list[int]] = defaultdict(list)  # the clustered beams of each layout
    for index, beam in enumerate(beams):
        if not (beam.clustered and settings.auto and beam.layout):
            groups += [_BeamGroup(index, beam, group) for group in group_by_dm(beam.pulses, beam.trial_dms, settings)]
        elif len(beam.pulses):
            lists[id(beam.layout)].append(index)
    candidates = _merge(groups, beams, settings)
    for indices in lists.values():
        candidates += _merge_clustered(indices, beams, settings)
    candidates.sort(key=_score, reverse=True)
    owners: list[Rows] = [np.full(len(beam.pulses), NO_CANDIDATE) for beam in beams]
    for number, members in enumerate(candidates, 1):
        for member in members:
            owners[member.beam_index][member.group.rows] = number
    return _table(candidates), owners, np.array([_repeats(members) for members in candidates], REPEATS)


def _score(members: list[_BeamGroup]) -> float:
    return max(member.group.score for member in members if member.group.significant)


def _repeats(members: list[_BeamGroup]) -> tuple[float, bool]:
    """A REPEATS row. Its score is the best of any one beam, or that which enough beams reach with any pulses."""
    groups = [member.group for member in members if member.group.significant]
    scores = sorted((group.score for group in groups), reverse=True)
    score = max([*(group.repeat_score for group in groups), *scores[MIN_PULSES - 1 : MIN_PULSES]])
    return score, all(group.in_dense_background for group in groups)


def _merge(groups: list[_BeamGroup], beams: Sequence[BeamPulses], settings: Settings) -> list[list[_BeamGroup]]:
    """The candidates that some groups make, each led by its brightest."""
    # Real-time searchers drop rows when they are busy, so their beams' sums cannot be compared.
    groups = sorted(groups, key=lambda one: one.group.peak_snr if one.beam.clustered else one.group.snr, reverse=True)
    indexed = [(one.beam_index, one.group) for one in groups]
    places = [(beam.layout, beam.place) for beam in beams]
    sources = merge_groups(indexed, [beam.pulses for beam in beams], places, settings)
    return [[groups[member] for member in source] for source in sources]


def _merge_clustered(indices: list[int], beams: Sequence[BeamPulses], settings: Settings) -> list[list[_BeamGroup]]:
    """The candidates of those `beams` that `indices` name, which are clustered and simultaneous."""
    own = [beams[index] for index in indices]
    assert own[0].layout
    places = np.array([beam.place for beam in own])
    sources = find_sources(
        [beam.pulses for beam in own], [beam.trial_dms for beam in own], own[0].layout, places, settings
    )
    return [[_BeamGroup(indices[index], own[index], group) for index, group in source] for source in sources]


def _counted_snr(members: list[_BeamGroup]) -> Array:
    """The S/N of a candidate's pulses in its best beam; of clustered rows, in whichever beam saw each best."""
    if not members[0].beam.clustered:
        return members[0].column("snr")
    pulses = table_of(_TIMED, sum(len(member.group.rows) for member in members))
    for name in _TIMED.names or ():
        pulses[name] = np.concatenate([member.column(name) for member in members])
    return np.asarray(pulses["snr"][distinct_pulses(pulses)])


def _table(candidates: list[list[_BeamGroup]]) -> CandidateTable:
    leaders = [members[0] for members in candidates]
    counted = [_counted_snr(members) for members in candidates]
    brightest = {name: np.array([leader.column(name)[0] for leader in leaders]) for name in ("time", "snr", "width")}
    return table_of(
        CANDIDATE,
        len(candidates),
        id=np.arange(1, len(candidates) + 1),
        beam=[leader.beam.name for leader in leaders],
        dm=[leader.group.dm for leader in leaders],
        dm_error=[leader.group.dm_error for leader in leaders],
        snr=np.round([snr.sum(dtype=float) for snr in counted], 3),
        peak_snr=as_printed(brightest["snr"]),
        n_pulses=[len(snr) for snr in counted],
        time=brightest["time"],
        width=as_printed(brightest["width"]),
        score=[_score(members) for members in candidates],
        n_beams=[len({member.beam_index for member in members}) for members in candidates],
        dm_flag=[leader.group.flag.label for leader in leaders],
    )
