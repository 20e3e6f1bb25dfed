"""Turn the DM groups of a pointing's beams into candidates: one for each source, however many beams see it."""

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
from sps.group.pulse_table import completed_pulses
from sps.sift.beams.layout import NEAR, Layout
from sps.sift.lists.flashes import COINCIDENT_WIDTHS
from sps.sift.lists.merge import find_sources
from sps.sift.periods import MIN_PULSES
from sps.sift.sources.dm_groups import DmGroup, group_by_dm
from sps.sift.sources.false_rate import FalseRate, least_lone_snr

# Tuned, for `auto`; the paper merges by DM alone. A distant beam shows the same source if this share of its pulses come
# at the times of the source's. A lower share splits fewer sources, but joins more that only share a DM.
_COINCIDENT_SHARE = 0.3
_ROUNDING = 1e-6  # pc cm^-3

# How surely a candidate has enough pulses for a period. In a dense background the score is only a rough guide.
REPEATS = np.dtype([("score", "f8"), ("in_dense_background", "?")])
_ARRIVAL = np.dtype([(name, PULSE[name]) for name in ("time", "aligned", "snr", "width")])  # enough to tell copies


class BeamPulses(NamedTuple):
    """What sifting needs of one beam."""

    name: str
    pulses: PulseTable  # the accepted ones
    trial_dms: Floats
    layout: Layout | None = None  # one object for all simultaneous beams
    place: int = 0  # this beam's row in the layout
    clustered: bool = False
    rows: Rows = np.zeros(0, int)  # the rows of `pulses` among all the beam's pulses
    false_rate: FalseRate | None = None  # if its pulses were fitted in raw data


class _BeamGroup(NamedTuple):
    """A DM group and the beam that it is in. A candidate is a list of these, led by the brightest."""

    beam_index: int
    beam: BeamPulses
    group: DmGroup

    def column(self, name: str) -> Array:
        """Take one column of the group's pulses, brightest first."""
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
    pulses = completed_pulses(pulses, events)
    accepted = pulses["rejection"] == Rejection.ACCEPTED
    beam = BeamPulses("", pulses[accepted], events.trials["dm"])
    if events.fits is not None:
        beam = beam._replace(false_rate=FalseRate.of(events))
    candidates, (ids,) = sift_candidates([beam], settings)
    owner = np.full(len(pulses), NO_CANDIDATE)
    owner[accepted] = ids
    return candidates, owner


def sift_candidates(beams: Sequence[BeamPulses], settings: Settings) -> tuple[CandidateTable, list[Rows]]:
    """Return the first two results of `sift_with_repeats`."""
    candidates, owners, _ = sift_with_repeats(beams, settings)
    return candidates, owners


def sift_with_repeats(beams: Sequence[BeamPulses], settings: Settings) -> tuple[CandidateTable, list[Rows], Table]:
    """Gather the accepted pulses of a pointing's beams into candidates.

    Parameters
    ----------
    beams : sequence of BeamPulses
        Each beam's pulses, less those that distant beams saw too.
    settings : Settings
        As for `find_candidates`.

    Returns
    -------
    candidates : structured array
        In order of score, with times and widths in seconds and DM in pc cm^-3.
    owners : list of ndarray
        For each beam, the `id` of each pulse's candidate, or 0.
    repeats : structured array
        A REPEATS row for each candidate.
    """
    groups = []
    lists: dict[int, list[int]] = defaultdict(list)  # the clustered beams of each layout
    for index, beam in enumerate(beams):
        if not (beam.clustered and settings.auto and beam.layout):
            groups += [_BeamGroup(index, beam, group) for group in dm_groups_of(beam, len(beams), settings)]
        elif len(beam.pulses):
            lists[id(beam.layout)].append(index)
    candidates = _merge_groups(groups, beams, settings)
    for indices in lists.values():
        candidates += _merge_lists(indices, beams, settings)
    candidates.sort(key=_score, reverse=True)

    owners: list[Rows] = [np.full(len(beam.pulses), NO_CANDIDATE) for beam in beams]
    for number, members in enumerate(candidates, 1):
        for member in members:
            owners[member.beam_index][member.group.rows] = number
    repeats = np.array([_repeats(members) for members in candidates], REPEATS)
    return _table(candidates), owners, repeats


def dm_groups_of(beam: BeamPulses, n_beams: int, settings: Settings) -> list[DmGroup]:
    """Group a beam's pulses by DM. Where the noise is known, a pulse that it cannot have made is enough."""
    groups = group_by_dm(beam.pulses, beam.trial_dms, settings)
    if beam.false_rate:
        least_snr = least_lone_snr(beam.false_rate, n_beams, settings)
        for group in groups:
            alone = beam.false_rate.score(group.peak_snr)
            # The summed S/N stands for the score of a group that was too faint to be weighed.
            group.score = max(group.score, alone) if group.significant and len(group.rows) > 1 else alone
            group.repeat_score = group.repeat_score if group.significant else -np.inf
            sure_snr = beam.false_rate.sure_snr(beam.pulses[group.rows[0]])
            group.significant |= sure_snr > least_snr or group.peak_snr > settings.single_snr
    return groups


def _merge_groups(groups: list[_BeamGroup], beams: Sequence[BeamPulses], settings: Settings) -> list[list[_BeamGroup]]:
    """Let each significant group, strongest first, take the free groups of other beams that show the same source."""
    if not groups:
        return []
    # The beams of a real-time search drop different rows, so their summed S/N cannot be compared.
    groups = sorted(groups, key=lambda one: one.group.peak_snr if one.beam.clustered else one.group.snr, reverse=True)
    table = _GroupColumns(groups, beams)
    by_dm = np.argsort(table.dm)
    longest_reach = table.reach.max() + 2 * _ROUNDING
    firsts, stops = table.dm[by_dm].searchsorted([table.dm - longest_reach, table.dm + longest_reach])
    is_free = np.ones(len(groups), bool)
    candidates = []
    for leader, (_, _, group) in enumerate(groups):
        if not (is_free[leader] and group.significant):
            continue
        near = by_dm[firsts[leader] : stops[leader]]
        near = near[is_free[near] & (table.home[near] != table.home[leader])]
        reach = np.maximum(table.reach[near], group.reach) + _ROUNDING
        same = np.sort(near[abs(table.dm[near] - group.dm) <= reach])
        if settings.auto and len(same):
            # Distant sources can share a DM, but a side lobe shares times too.
            same = same[table.are_close(leader, same) | (table.coincident_shares(leader, same) >= _COINCIDENT_SHARE)]
        is_free[leader] = is_free[same] = False
        candidates.append([groups[member] for member in (leader, *same.tolist())])
    return candidates


class _GroupColumns:
    """The DM groups of all the beams, as columns. A *leader* is the group that starts a candidate."""

    def __init__(self, groups: Sequence[_BeamGroup], beams: Sequence[BeamPulses]) -> None:
        self.home = np.array([one.beam_index for one in groups])
        self.dm = np.array([one.group.dm for one in groups])
        self.reach = np.array([one.group.reach for one in groups])
        self.layouts = [one.beam.layout for one in groups]
        self.layout_id = np.array([id(layout) for layout in self.layouts])
        self.place = np.array([one.beam.place for one in groups])

        sizes = [len(one.group.rows) for one in groups]
        self.edges = np.cumsum([0, *sizes])  # of each group's pulses in `time` and `width`
        beam_starts = np.cumsum([0, *(len(beam.pulses) for beam in beams)])
        rows = np.concatenate([one.group.rows for one in groups]) + np.repeat(beam_starts[self.home], sizes)
        self.time = np.concatenate([beam.pulses["aligned"] for beam in beams])[rows]
        self.width = np.concatenate([beam.pulses["width"] for beam in beams])[rows]

    def are_close(self, leader: int, others: Rows) -> Mask:
        """Tell whether each of `others` has the leader's DM, in a beam that could see the same place on the sky."""
        layout = self.layouts[leader]
        if layout is None:
            return np.zeros(len(others), bool)
        # The sharper of the two decides, or wide interference would swallow the bursts of the beams around it.
        is_close = abs(self.dm[others] - self.dm[leader]) <= 2 * np.minimum(self.reach[others], self.reach[leader])
        is_close &= self.layout_id[others] == self.layout_id[leader]
        place, places = self.place[leader], self.place[others[is_close]]
        covers_field = layout.incoherent[place] | layout.incoherent[places]
        is_close[is_close] = covers_field | (layout.distance(place, places) <= NEAR)
        return np.asarray(is_close)

    def coincident_shares(self, leader: int, others: Rows) -> Floats:
        """For each of `others`, find the share of its pulses that come at the time of one of the leader's."""
        leading = np.arange(self.edges[leader], self.edges[leader + 1])
        leading = leading[self.time[leading].argsort(kind="stable")]
        rows = ranges(self.edges[others], self.edges[others + 1])
        after = self.time[leading].searchsorted(self.time[rows])
        nearest = leading.take([after - 1, after], mode="clip")  # the leader's pulses before and after each
        window = COINCIDENT_WIDTHS * (self.width[nearest] + self.width[rows])
        is_coincident = (abs(self.time[nearest] - self.time[rows]) <= window).any(axis=0)
        sizes = self.edges[others + 1] - self.edges[others]
        return np.asarray(np.add.reduceat(is_coincident, sizes.cumsum() - sizes, dtype=int) / sizes)


def _merge_lists(indices: list[int], beams: Sequence[BeamPulses], settings: Settings) -> list[list[_BeamGroup]]:
    """Make the candidates of those `beams` that `indices` name, which are clustered and simultaneous."""
    together = [beams[index] for index in indices]
    layout = together[0].layout
    assert layout
    pulses = [beam.pulses for beam in together]
    trial_dms = [beam.trial_dms for beam in together]
    places = np.array([beam.place for beam in together])
    sources = find_sources(pulses, trial_dms, layout, places, settings)
    return [[_BeamGroup(indices[index], together[index], group) for index, group in source] for source in sources]


def _score(members: list[_BeamGroup]) -> float:
    return max(member.group.score for member in members if member.group.significant)


def _repeats(members: list[_BeamGroup]) -> tuple[float, bool]:
    """Make a candidate's REPEATS row. The pulses for a period may be all in one beam, or each in another."""
    groups = [member.group for member in members if member.group.significant]
    score = max(group.repeat_score for group in groups)
    if len(groups) >= MIN_PULSES:
        score = max(score, sorted(group.score for group in groups)[-MIN_PULSES])
    return score, all(group.in_dense_background for group in groups)


def _counted_snr(members: list[_BeamGroup]) -> Array:
    """List the S/N of a candidate's pulses in its best beam. Clustered rows count in whichever beam saw each best."""
    if not members[0].beam.clustered:
        return members[0].column("snr")
    pulses = table_of(_ARRIVAL, sum(len(member.group.rows) for member in members))
    for name in _ARRIVAL.names or ():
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
