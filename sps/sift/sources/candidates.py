"""DM groups to ranked candidates, one for each source however many beams see it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.base.events import Events, ranges
from sps.base.result import distinct_pulses
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import (
    CANDIDATE,
    NO_CANDIDATE,
    PULSE,
    Array,
    CandidateTable,
    Floats,
    Mask,
    PulseTable,
    Rejection,
    Rows,
    Table,
    as_printed,
    table_of,
)
from sps.sift.beams.layout import NEAR, Layout
from sps.sift.lists.flashes import COINCIDENT_WIDTHS
from sps.sift.lists.merge import find_sources
from sps.sift.periods import MIN_PULSES
from sps.sift.sources.dm_groups import DmGroup, group_by_dm

# The paper merges by DM alone. This serves `auto`, and is a choice, tested on simulations.
_COINCIDENT_SHARE = 0.3  # of a DM group's pulses
_ROUNDING = 1e-6

# How surely a candidate has enough pulses for a period. In a dense background the score is only a rough guide.
REPEATS = np.dtype([("score", "f8"), ("in_dense_background", "?")])
_TIMED = np.dtype([(name, PULSE[name]) for name in ("time", "aligned", "snr", "width")])  # to tell copies of a pulse


def merge_groups(
    groups: Sequence[tuple[int, DmGroup]],
    beams: Sequence[PulseTable],
    places: Sequence[tuple[Layout | None, int]],
    settings: Settings,
) -> list[list[int]]:
    """Let each significant group in turn take the free groups of other beams that show the same source.

    `groups` come with their beams' indices, and `places` are each beam's layout and its row there. Returns each
    source's places among `groups`, its leader first.
    """
    if not groups:
        return []
    table = _Groups(groups, beams, places)
    by_dm = np.argsort(table.dm)
    widest = table.reach.max() + 2 * _ROUNDING
    firsts, stops = table.dm[by_dm].searchsorted([table.dm - widest, table.dm + widest])
    free = np.ones(len(groups), bool)
    sources = []
    for leader, (_, group) in enumerate(groups):
        if not (free[leader] and group.significant):
            continue
        near = by_dm[firsts[leader] : stops[leader]]
        near = near[free[near] & (table.home[near] != table.home[leader])]
        same = np.sort(near[abs(table.dm[near] - group.dm) <= np.maximum(table.reach[near], group.reach) + _ROUNDING])
        if settings.auto and len(same):
            # Distant sources can share a DM, but a side lobe shares times too.
            same = same[table.are_close(leader, same) | (table.coincident_shares(leader, same) >= _COINCIDENT_SHARE)]
        free[leader] = free[same] = False
        sources.append([leader, *same.tolist()])
    return sources


class _Groups:
    """The DM groups of all the beams, as columns."""

    def __init__(
        self,
        groups: Sequence[tuple[int, DmGroup]],
        beams: Sequence[PulseTable],
        places: Sequence[tuple[Layout | None, int]],
    ) -> None:
        self.home = np.array([index for index, _ in groups])
        self.dm = np.array([group.dm for _, group in groups])
        self.reach = np.array([group.reach for _, group in groups])
        self.layouts = [layout for layout, _ in places]
        self.layout_id = np.array([id(layout) for layout in self.layouts])[self.home]
        self.place = np.array([place for _, place in places])[self.home]

        sizes = [len(group.rows) for _, group in groups]
        self.edges = np.cumsum([0, *sizes])  # of each group's pulses in `time` and `width`
        beam_starts = np.cumsum([0, *map(len, beams)])
        rows = np.concatenate([group.rows for _, group in groups]) + np.repeat(beam_starts[self.home], sizes)
        self.time = np.concatenate([pulses["aligned"] for pulses in beams])[rows]
        self.width = np.concatenate([pulses["width"] for pulses in beams])[rows]

    def are_close(self, leader: int, others: Rows) -> Mask:
        """Whether each of `others` has the leader's DM, in a beam that could see the same place on the sky."""
        layout = self.layouts[self.home[leader]]
        if layout is None:
            return np.zeros(len(others), bool)
        # The sharper of the two decides, or wide interference would swallow the bursts of the beams around it.
        close = abs(self.dm[others] - self.dm[leader]) <= 2 * np.minimum(self.reach[others], self.reach[leader])
        close &= self.layout_id[others] == self.layout_id[leader]
        own, theirs = self.place[leader], self.place[others[close]]
        close[close] = layout.incoherent[own] | layout.incoherent[theirs] | (layout.distance(own, theirs) <= NEAR)
        return np.asarray(close)

    def coincident_shares(self, leader: int, others: Rows) -> Floats:
        """For each of `others`, the share of its pulses that come at the time of one of the leader's."""
        own = np.arange(self.edges[leader], self.edges[leader + 1])
        own = own[self.time[own].argsort(kind="stable")]
        theirs = ranges(self.edges[others], self.edges[others + 1])
        after = self.time[own].searchsorted(self.time[theirs])
        around = own.take([after - 1, after], mode="clip")
        window = COINCIDENT_WIDTHS * (self.width[around] + self.width[theirs])
        coincident = (abs(self.time[around] - self.time[theirs]) <= window).any(axis=0)
        sizes = self.edges[others + 1] - self.edges[others]
        return np.asarray(np.add.reduceat(coincident, sizes.cumsum() - sizes, dtype=int) / sizes)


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
