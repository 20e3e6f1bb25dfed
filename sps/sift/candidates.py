"""DM groups to ranked candidates, one for each source however many beams see it."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.result import distinct_pulses
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import (
    CANDIDATE,
    NO_CANDIDATE,
    Array,
    CandidateTable,
    Floats,
    PulseTable,
    Rejection,
    Rows,
    as_printed,
    table_of,
)
from sps.sift.beam_layout import NEAR, Layout
from sps.sift.dm_groups import DmGroup, group_by_dm
from sps.sift.merge_clustered import find_sources

# The paper merges by DM alone. These serve `auto`, and are choices, tested on simulations.
_COINCIDENT_WIDTHS = 2.0  # times the sum of two pulses' widths
_COINCIDENT_SHARE = 0.3  # of a DM group's pulses
_ROUNDING = 1e-6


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
    """Return the candidates, best first, and for each beam its pulses' candidate ids."""
    groups = []
    lists: dict[int, list[int]] = defaultdict(list)  # the clustered beams of each layout
    for index, beam in enumerate(beams):
        if not (beam.clustered and settings.auto and beam.layout):
            groups += [_BeamGroup(index, beam, group) for group in group_by_dm(beam.pulses, beam.trial_dms, settings)]
        elif len(beam.pulses):
            lists[id(beam.layout)].append(index)
    candidates = _merge(groups, settings)
    for indices in lists.values():
        candidates += _merge_clustered(indices, beams, settings)
    candidates.sort(key=_score, reverse=True)
    owners: list[Rows] = [np.full(len(beam.pulses), NO_CANDIDATE) for beam in beams]
    for number, members in enumerate(candidates, 1):
        for member in members:
            owners[member.beam_index][member.group.rows] = number
    return _table(candidates), owners


def _score(members: list[_BeamGroup]) -> float:
    return max(member.group.score for member in members if member.group.significant)


def _merge(groups: list[_BeamGroup], settings: Settings) -> list[list[_BeamGroup]]:
    """Let each significant group, brightest first, take the free groups of other beams that show the same source."""
    # Real-time searchers drop rows when they are busy, so their beams' sums cannot be compared.
    groups = sorted(groups, key=lambda one: one.group.peak_snr if one.beam.clustered else one.group.snr, reverse=True)
    home = np.array([one.beam_index for one in groups])
    dm = np.array([one.group.dm for one in groups])
    reach = np.array([one.group.reach for one in groups])
    by_dm = np.argsort(dm)
    widest = reach.max(initial=0) + 2 * _ROUNDING
    firsts, lasts = dm[by_dm].searchsorted([dm - widest, dm + widest])
    free = np.ones(len(groups), bool)
    candidates = []
    for row, leader in enumerate(groups):
        if not (free[row] and leader.group.significant):
            continue
        near = by_dm[firsts[row] : lasts[row]]
        near = near[free[near] & (home[near] != home[row])]
        at_same_dm = abs(dm[near] - dm[row]) <= np.maximum(reach[near], reach[row]) + _ROUNDING
        same = sorted(near[at_same_dm].tolist())
        if settings.auto and same:
            same = list(compress(same, _of_one_source(leader, [groups[other] for other in same])))
        free[[row, *same]] = False
        candidates.append([leader, *(groups[other] for other in same)])
    return candidates


def _merge_clustered(indices: list[int], beams: Sequence[BeamPulses], settings: Settings) -> list[list[_BeamGroup]]:
    """The candidates of those `beams` that `indices` name, which are clustered and simultaneous."""
    own = [beams[index] for index in indices]
    assert own[0].layout
    places = np.array([beam.place for beam in own])
    sources = find_sources(
        [beam.pulses for beam in own], [beam.trial_dms for beam in own], own[0].layout, places, settings
    )
    return [[_BeamGroup(indices[index], own[index], group) for index, group in source] for source in sources]


def _of_one_source(leader: _BeamGroup, others: list[_BeamGroup]) -> list[bool]:
    """Tell which groups show the leader's source. Distant sources can share a DM, but a side lobe shares times too."""
    shares = _coincident_shares([leader], others).tolist()
    return [
        share >= _COINCIDENT_SHARE or _are_close(leader, other) for share, other in zip(shares, others, strict=True)
    ]


def _are_close(one: _BeamGroup, other: _BeamGroup) -> bool:
    """Whether two groups have one DM, and their beams could see one place on the sky."""
    layout = one.beam.layout
    if layout is None or layout is not other.beam.layout or not _share_dm(one.group, other.group):
        return False
    a, b = one.beam.place, other.beam.place
    return bool(layout.incoherent[a] or layout.incoherent[b] or layout.distance(a, b) <= NEAR)


def _share_dm(group: DmGroup, other: DmGroup) -> bool:
    # The sharper of the two decides, or wide interference would swallow the bursts of the beams around it.
    return abs(group.dm - other.dm) <= 2 * min(group.reach, other.reach)


def _column(groups: list[_BeamGroup], name: str) -> Array:
    return np.concatenate([one.column(name) for one in groups])


def _coincident_shares(members: list[_BeamGroup], others: list[_BeamGroup]) -> Floats:
    """For each of `others`, the share of its pulses that come at the time of a member's pulse."""
    own_time, own_width = _column(members, "aligned"), _column(members, "width")
    time, width = _column(others, "aligned"), _column(others, "width")
    order = own_time.argsort(kind="stable")
    after = own_time[order].searchsorted(time)
    around = order.take([after - 1, after], mode="clip")
    coincident = (abs(own_time[around] - time) <= _COINCIDENT_WIDTHS * (own_width[around] + width)).any(axis=0)
    sizes = np.array([len(other.group.rows) for other in others])
    return np.asarray(np.add.reduceat(coincident, sizes.cumsum() - sizes, dtype=int) / sizes)


def _counted_snr(members: list[_BeamGroup]) -> Array:
    """The S/N of a candidate's pulses in its best beam; of clustered rows, in whichever beam saw each best."""
    if not members[0].beam.clustered:
        return members[0].column("snr")
    pulses = np.concatenate([member.beam.pulses[member.group.rows] for member in members])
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
