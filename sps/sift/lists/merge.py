"""Gather the clustered rows of simultaneous beams into sources.

A real-time search drops rows when it is busy, so each beam lists only some of a source's pulses, and a source takes its
pulses from all of them. It must take nothing else: an unrelated burst would be hidden in it, and periodic interference
would give it a false period.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sps.base.events import ranges, run_starts
from sps.base.settings import Settings
from sps.base.tables import PULSE, Floats, Mask, PulseTable, Rows, joined
from sps.sift.beams.layout import NEAR, Layout
from sps.sift.lists.flashes import COINCIDENT_WIDTHS, UNLIKE_WIDTHS, find_flashes, scan_duration, within_factor
from sps.sift.periods import MIN_PULSES
from sps.sift.sources.dm_groups import DmGroup, group_by_dm

# Tuned. A looser value splits fewer sources in two, but joins more unrelated bursts to them.
# benchmarks/list_rules.py counts both.
_N_TYPICAL = 5  # a group's brightest pulses, whose median width is its typical one
_ALIKE_WIDTHS = 16.0  # the factor by which a source's typical width may differ between two beams
_SHARED = 0.3  # two groups are one source's if they have this share of the smaller one's pulses in common

Source: TypeAlias = list[tuple[int, DmGroup]]  # each beam's index and its pulses; the first beam has the brightest


def find_sources(
    beams: Sequence[PulseTable], trial_dms: Sequence[Floats], layout: Layout, places: Rows, settings: Settings
) -> list[Source]:
    """Gather the accepted pulses of simultaneous beams into sources. The wings of a flash go into none.

    Parameters
    ----------
    beams : sequence of structured array
        Each beam's accepted pulses.
    trial_dms : sequence of ndarray
        Each beam's trial DMs in pc cm^-3, which say how many chances it had to gather pulses at one DM.
    layout : Layout
        How the beams lie on the sky.
    places : ndarray of int
        Each beam's row in `layout`.
    settings : Settings
        As for `find_candidates`.
    """
    return list(_FreeGroups(beams, trial_dms, layout, places, settings).sources())


class _FreeGroups:
    """The DM groups of all the beams, brightest first, and which of their pulses no source has taken yet.

    A *row* is a pulse's place among those of all the beams. A *leader* is the group that starts a source.
    """

    def __init__(
        self, beams: Sequence[PulseTable], trial_dms: Sequence[Floats], layout: Layout, places: Rows, settings: Settings
    ) -> None:
        self.layout, self.settings = layout, settings
        pulses = joined(beams, PULSE)
        self.beam_starts = np.cumsum([0, *map(len, beams)])
        self.snr = pulses["snr"].copy()
        self.duration = scan_duration(pulses["aligned"])
        self.peak, self.is_free = find_flashes(pulses, settings)  # wings are never free
        self.by_peak = np.argsort(self.peak, kind="stable")
        self.flash_edges = np.append(0, np.bincount(self.peak, minlength=len(pulses)).cumsum())  # in `by_peak`

        self.groups: Source = []
        for index, is_free in enumerate(np.split(self.is_free, self.beam_starts[1:-1])):
            groups = _dm_groups(beams[index], np.flatnonzero(is_free), trial_dms[index], settings)
            self.groups += [(index, group) for group in groups]
        # Beams drop different rows, so their summed S/N cannot be compared.
        self.groups.sort(key=lambda member: -member[1].peak_snr)
        self.rows = [self.beam_starts[index] + group.rows for index, group in self.groups]
        self.group_of = np.zeros(len(pulses), int)
        for number, rows in enumerate(self.rows):
            self.group_of[rows] = number

        self.place = places[[index for index, _ in self.groups]]
        self.size = np.array([len(rows) for rows in self.rows])
        self.is_faint = np.array([group.peak_snr <= settings.single_snr for _, group in self.groups])
        self.dm = np.array([group.dm for _, group in self.groups])
        self.by_dm = np.argsort(self.dm)
        self.sorted_dms = self.dm[self.by_dm]
        self.reach = np.array([group.reach for _, group in self.groups])
        self.width = np.array([_typical_width(pulses["width"][rows]) for rows in self.rows])
        # A beam that is incoherent, or that alone has no position, could have seen any part of the field.
        lacks_position = ~layout.placed & layout.placed.any()
        self.sees_anywhere = (layout.incoherent | lacks_position)[self.place]

    def sources(self) -> Iterator[Source]:
        """Let each significant group in turn take the pulses of other beams that show the same source."""
        for leader, (_, group) in enumerate(self.groups):
            if not (group.significant and self._is_still_significant(self.rows[leader])):
                continue
            rows = self._gather(leader)
            self.is_free[rows] = False
            rows = rows[np.argsort(self.group_of[rows], kind="stable")]
            numbers, firsts = np.unique(self.group_of[rows], return_index=True)
            parts = dict(zip(numbers.tolist(), np.split(rows, firsts[1:]), strict=True))
            leading = self._part(leader, parts.pop(leader))
            yield [leading, *(self._part(number, part) for number, part in parts.items())]

    def _is_still_significant(self, rows: Rows) -> bool:
        """Tell whether a group can lead a source, now that brighter sources may have taken some of its pulses."""
        left = rows[self.is_free[rows]]
        if len(left) == 0:
            return False
        return bool(2 * len(left) > len(rows) or self.snr[left[0]] > self.settings.single_snr)

    def _part(self, number: int, rows: Rows) -> tuple[int, DmGroup]:
        """Cut a group down to the rows that a source has taken, and its scores in proportion."""
        index, group = self.groups[number]
        if len(rows) == len(group.rows):
            return index, group
        share = len(rows) / len(group.rows)
        rows = rows[np.argsort(-self.snr[rows], kind="stable")] - self.beam_starts[index]
        return index, replace(group, rows=rows, score=share * group.score, repeat_score=share * group.repeat_score)

    def _gather(self, leader: int) -> Rows:
        """Collect a source's rows: the leader's, those of like groups that are linked to it, and all their copies.

        A group is linked if its beam lies near the leader's, or if it has pulses in common with the source. A source of
        only a few flashes may be interference, and must not hide a burst: by common pulses it takes only groups too
        faint to hold one. A source that has shown more takes any, and also those near any of its beams.
        """
        waiting = self._groups_like(leader)
        rows = self._with_copies(self.rows[leader])
        linked = [leader]
        n_looked_from = 0  # of the linked groups, whose neighbours have been taken
        while len(waiting):
            n_flashes = len(_distinct(self.peak[rows]))
            repeats = n_flashes >= MIN_PULSES
            is_linked = self._share_pulses(waiting, rows, n_flashes, leader) & (repeats | self.is_faint[waiting])
            n_reaching = len(linked) if repeats else 1
            is_linked |= self._lie_near(waiting, linked[n_looked_from:n_reaching], leader)
            n_looked_from = n_reaching
            joining = [number for number in waiting[is_linked].tolist() if self.is_free[self.rows[number]].any()]
            if not joining:
                break
            linked += joining
            waiting = waiting[~is_linked]
            rows = self._with_copies(np.concatenate([rows, *(self.rows[number] for number in joining)]))
        return rows

    def _groups_like(self, leader: int) -> Rows:
        """Find the groups of other beams that have the leader's DM and about its width."""
        dm, reach = self.dm[leader], self.reach[leader]
        first, stop = self.sorted_dms.searchsorted([dm - 2 * reach, dm + 2 * reach])
        others = np.sort(self.by_dm[first:stop])
        # The sharper of two groups limits the reach, or wide interference would swallow the bursts around it.
        reach = np.minimum(np.maximum(self.reach[others], reach), 2 * self.reach[others])
        same_dm = abs(self.dm[others] - dm) <= reach
        same_width = within_factor(self.width[others], self.width[leader], _ALIKE_WIDTHS)
        return np.asarray(others[same_dm & same_width & (self.place[others] != self.place[leader])])

    def _with_copies(self, rows: Rows) -> Rows:
        """Keep those of some rows that are free, and add their free copies."""
        peaks = _distinct(self.peak[rows[self.is_free[rows]]])
        flashes = self.by_peak[ranges(self.flash_edges[peaks], self.flash_edges[peaks + 1])]
        return np.asarray(flashes[self.is_free[flashes]])

    def _lie_near(self, others: Rows, members: Sequence[int], leader: int) -> Mask:
        """Tell whether each of some groups' beams could see the same place on the sky as one of the `members`."""
        is_near = self.sees_anywhere[others] | self.sees_anywhere[leader]
        for place in {self.place[number] for number in members}:
            is_near |= self.layout.distance(place, self.place[others]) <= NEAR
        return np.asarray(is_near)

    def _share_pulses(self, others: Rows, rows: Rows, n_flashes: int, leader: int) -> Mask:
        """Tell whether each group has copies of too many of a source's pulses for that to be chance.

        Where beams have no positions, nothing else joins a source's pulses in two of them. On 80 simulated pointings
        this saves 17 false candidates of 2,086, and joins 3 bursts of 301 to a repeating candidate of their DM.
        """
        first, stop = np.sort(self.group_of[rows]).searchsorted([others, others + 1])
        n_shared = stop - first
        window = 2 * COINCIDENT_WIDTHS * (self.width[others] + self.width[leader])
        by_chance = self.size[others] * n_flashes * window / self.duration
        is_large_share = n_shared >= _SHARED * np.minimum(self.size[others], n_flashes)
        return np.asarray((is_large_share & (n_shared > 2 * by_chance)) | (n_shared > 2 + 3 * by_chance))


def _dm_groups(pulses: PulseTable, rows: Rows, trial_dms: Floats, settings: Settings) -> list[DmGroup]:
    """Group some of a beam's pulses by DM. A very wide row fits any DM, so it is kept apart from narrow ones.

    Of 40 simulated repeaters in the beam of a periodic artefact, 2 get a false period, and 16 without this.
    """

    def grouped(chosen: Rows, is_dense: bool = False) -> list[DmGroup]:
        groups = group_by_dm(pulses.take(chosen), trial_dms, settings, is_dense)
        for group in groups:
            group.rows = chosen[group.rows]
        return groups

    groups = grouped(rows)
    is_unlike = np.zeros(len(pulses), bool)
    for group in groups:
        if group.significant and len(group.rows) > 1:
            widths = pulses["width"][group.rows]
            is_unlike[group.rows] = ~within_factor(widths, _typical_width(widths), UNLIKE_WIDTHS)
    if not is_unlike.any():
        return groups
    is_dense = any(group.in_dense_background for group in groups)
    return grouped(rows[~is_unlike[rows]], is_dense) + grouped(rows[is_unlike[rows]], is_dense)


def _typical_width(widths: Floats) -> float:
    """Take the median width of a group's brightest pulses, which come first."""
    brightest = sorted(widths[:_N_TYPICAL].tolist())
    return float(brightest[(len(brightest) - 1) // 2])


def _distinct(numbers: Rows) -> Rows:
    """Do what `np.unique` does, which is several times slower for whole numbers."""
    ordered = np.sort(numbers)
    return ordered[run_starts(ordered)]
