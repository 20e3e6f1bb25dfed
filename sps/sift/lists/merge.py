"""From the clustered rows of simultaneous beams to sources.

With events, the classifier removes such pulses by their shape. A list has no shapes, so only their number tells.

Each beam lists only some of a source's pulses, so a candidate gathers them from all. That needs care: the rows of
anything else that joined it would set its period.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from sps.base.events import ranges
from sps.base.settings import Settings
from sps.base.tables import PULSE, Floats, Mask, PulseTable, Rows, joined
from sps.notices import warn
from sps.sift.beams.layout import NEAR, Layout
from sps.sift.lists.flashes import (
    COINCIDENT_WIDTHS,
    TWIN_SNR,
    TWIN_WIDTHS,
    UNLIKE_WIDTHS,
    distinct,
    duration_of,
    find_flashes,
    within_factor,
)
from sps.sift.sources.dm_groups import DmGroup, group_by_dm, least_score

CROWD = 10  # look-alikes; the paper shows no more candidates than this of a beam
MARGIN = 2.0  # over `single_snr`: twice the error of an S/N. Anything brighter is always a candidate.

# The paper has no clustered lists. These sizes are choices, checked on Parkes and MeerTRAP lists.
_TYPICAL = 5  # a group's brightest pulses, which give its typical width
_ALIKE_WIDTHS = 16.0  # the factor by which that width may differ between two beams
_SHARED = 0.3  # of the pulses of the smaller of two groups
_SAME_DM = 1.1  # the factor within which a source's DMs lie, if its band is far lower than was assumed

Source = list[tuple[int, DmGroup]]  # its pulses in each beam, by the beam's index; the first has the brightest


def are_in_crowd(snr: Floats, width: Floats, score: Floats, n_beams: int, settings: Settings) -> Mask:
    """Tell which of a pointing's would-be candidates are barely over the cut, and outshone by many that look alike.

    `snr` and `width` are those of each one's brightest row. One that is beyond chance, even with a try in every beam,
    is in no crowd and adds to none.
    """
    by_chance = score <= least_score(n_beams, settings)
    is_marginal = by_chance & (snr <= settings.single_snr + MARGIN)
    octave = np.rint(np.log2(width))
    in_crowd = np.zeros(len(snr), bool)
    for own in np.unique(octave[is_marginal]).tolist():
        rows = np.flatnonzero(is_marginal & (octave == own))
        alike = np.sort(snr[by_chance & (abs(octave - own) <= math.log2(TWIN_WIDTHS))])
        # A tail of interference piles up at the cut. A few bursts of all brightnesses do not.
        if alike.searchsorted(settings.single_snr + MARGIN, "right") < CROWD:
            continue
        first, stop = alike.searchsorted([snr[rows], TWIN_SNR * snr[rows]], "right")
        in_crowd[rows] = stop - first >= CROWD
    return in_crowd


def find_sources(
    beams: Sequence[PulseTable], trial_dms: Sequence[Floats], layout: Layout, places: Rows, settings: Settings
) -> list[Source]:
    """Gather the beams' pulses into sources. The wings of a flash are in none. `places` are rows of `layout`."""
    sources = list(_Pool(beams, trial_dms, layout, places, settings).sources())
    brightest = [(beams[index], group.rows[0]) for (index, group), *_ in sources]
    snr, width = (np.array([pulses[name][row] for pulses, row in brightest], float) for name in ("snr", "width"))
    score = np.array([max(group.score for _, group in source if group.significant) for source in sources])
    in_crowd = are_in_crowd(snr, width, score, len(layout.offsets), settings)
    if in_crowd.any():
        warn(
            f"faint rows that {CROWD} brighter ones of their pointing resemble made no candidate, and are only in"
            f" pulses.csv: --single-snr {max(settings.single_snr - MARGIN, 0):g} would keep them"
        )
    return list(compress(sources, ~in_crowd))


class _Pool:
    """The DM groups of all the beams, brightest first, and which of their pulses no source has taken yet."""

    def __init__(
        self, beams: Sequence[PulseTable], trial_dms: Sequence[Floats], layout: Layout, places: Rows, settings: Settings
    ) -> None:
        self.layout, self.settings = layout, settings
        pulses = joined(beams, PULSE)
        self.starts = np.cumsum([0, *map(len, beams)])
        self.snr = pulses["snr"].copy()
        self.duration = duration_of(pulses["aligned"])
        home = np.repeat(np.arange(len(beams)), np.diff(self.starts))
        self.peak, self.free = find_flashes(pulses, home, settings, loosely=True)
        self.by_peak = np.argsort(self.peak, kind="stable")
        self.flash_edges = np.append(0, np.bincount(self.peak, minlength=len(pulses)).cumsum())  # in `by_peak`

        self.groups: Source = []
        for index, own in enumerate(beams):
            kept = np.flatnonzero(self.free[self.starts[index] : self.starts[index + 1]])
            self.groups += [(index, group) for group in _dm_groups(own, kept, trial_dms[index], settings)]
        # Real-time searchers drop rows when they are busy, so their beams' sums cannot be compared.
        self.groups.sort(key=lambda member: -member[1].peak_snr)
        self.rows = [self.starts[index] + group.rows for index, group in self.groups]
        self.group_of = np.zeros(len(pulses), int)
        for number, rows in enumerate(self.rows):
            self.group_of[rows] = number
        self.place = places[[index for index, _ in self.groups]]
        self.size = np.array([len(rows) for rows in self.rows])
        self.dm = np.array([group.dm for _, group in self.groups])
        self.by_dm = np.argsort(self.dm)
        self.sorted_dms = self.dm[self.by_dm]
        self.reach = np.array([group.reach for _, group in self.groups])
        self.width = np.array([_typical_width(pulses["width"][rows]) for rows in self.rows])
        # A beam that is incoherent, or has lost its position among beams that have theirs, could see anything.
        self.anywhere = (layout.incoherent | (~layout.placed & layout.placed.any()))[self.place]

    def sources(self) -> Iterator[Source]:
        """Let each significant group take the pulses of other beams that show the same source."""
        for leader, (_, group) in enumerate(self.groups):
            if group.significant and self._is_still_significant(self.rows[leader]):
                rows = self._gather(leader)
                self.free[rows] = False
                rows = rows[np.argsort(self.group_of[rows], kind="stable")]
                numbers, firsts = np.unique(self.group_of[rows], return_index=True)
                parts = dict(zip(numbers.tolist(), np.split(rows, firsts[1:]), strict=True))
                yield [self._part(number, parts[number]) for number in sorted(parts, key=lambda n: n != leader)]

    def _is_still_significant(self, rows: Rows) -> bool:
        left = rows[self.free[rows]]
        if len(left) == len(rows) or len(left) == 0:
            return len(left) > 0
        return bool(self.snr[left[0]] > self.settings.single_snr or (len(left) > 1 and 2 * len(left) > len(rows)))

    def _part(self, number: int, own: Rows) -> tuple[int, DmGroup]:
        """The part of a group, `own`, that a source has taken, with its share of the score."""
        index, group = self.groups[number]
        if len(own) == len(group.rows):
            return index, group
        own = own[np.argsort(-self.snr[own], kind="stable")]
        score, repeat_score = (whole * len(own) / len(group.rows) for whole in (group.score, group.repeat_score))
        return index, replace(group, rows=own - self.starts[index], score=score, repeat_score=repeat_score)

    def _gather(self, leader: int) -> Rows:
        """A source's pulses: those of the groups that are like the leader and linked to it, and any copies of them."""
        dm, reach = self.dm[leader], self.reach[leader]
        near = np.sort(self.by_dm[slice(*self.sorted_dms.searchsorted([dm - 2 * reach, dm + 2 * reach]))])
        # The sharper of two groups decides, or wide interference would swallow the bursts of the beams around it.
        alike = (abs(self.dm[near] - dm) <= 2 * self.reach[near]) & (self.place[near] != self.place[leader])
        waiting = near[alike & within_factor(self.width[near], self.width[leader], _ALIKE_WIDTHS)]
        joining = np.array([leader])
        rows = np.zeros(0, int)
        while len(joining):
            rows = self._with_copies(np.concatenate([rows, *(self.rows[number] for number in joining)]))
            if not len(waiting):
                break
            linked = self._are_beside(waiting, joining, leader) | self._share_pulses(waiting, rows, leader)
            linked[linked] = [self.free[self.rows[number]].any() for number in waiting[linked]]
            joining, waiting = waiting[linked], waiting[~linked]
        return rows

    def _with_copies(self, rows: Rows) -> Rows:
        """The free pulses of the flashes that these free pulses are of."""
        peaks = distinct(self.peak[rows[self.free[rows]]])
        first, stop = self.flash_edges[peaks], self.flash_edges[peaks + 1]
        flashes = self.by_peak[ranges(first, stop)]
        return np.asarray(flashes[self.free[flashes]])

    def _are_beside(self, others: Rows, members: Rows, leader: int) -> Mask:
        beside = self.anywhere[others] | self.anywhere[leader]
        for place in set(self.place[members].tolist()):
            beside |= self.layout.distance(place, self.place[others]) <= NEAR
        return np.asarray(beside)

    def _share_pulses(self, others: Rows, rows: Rows, leader: int) -> Mask:
        """Whether each group has too many of a source's pulses for that to be chance."""
        first, stop = np.sort(self.group_of[rows]).searchsorted([others, others + 1])
        shared = stop - first
        n_flashes = len(distinct(self.peak[rows]))
        window = 2 * COINCIDENT_WIDTHS * (self.width[others] + self.width[leader])
        by_chance = self.size[others] * n_flashes * window / self.duration
        many = (shared >= _SHARED * np.minimum(self.size[others], n_flashes)) & (shared > 2 * by_chance)
        return np.asarray(many | (shared > 2 + 3 * by_chance))


def _typical_width(widths: Floats) -> float:
    """The middle width among the first, and so the brightest, of a group's pulses."""
    brightest = sorted(widths[:_TYPICAL].tolist())
    return float(brightest[(len(brightest) - 1) // 2])


def _weighed_by_agreement(group: DmGroup, pulses: PulseTable) -> DmGroup:
    """Score a group that DM 0 would fit by the share of its rows that agree on a DM.

    Such rows are accepted only where the band is unknown. They may be of a pulsar at a lower frequency, but then their
    DMs agree closely, and those of interference are anywhere.
    """
    if group.dm > group.reach or group.score <= 0:
        return group
    dms = np.sort(pulses["dm"][group.rows])
    agreeing = dms.searchsorted(_SAME_DM * abs(dms), "right") - np.arange(len(dms))
    return replace(group, score=group.score * agreeing.max() / len(dms))


def _dm_groups(pulses: PulseTable, rows: Rows, trial_dms: Floats, settings: Settings) -> list[DmGroup]:
    """Group some of a beam's pulses by DM. A very wide row fits any DM, so it is kept apart from narrow ones."""

    def grouped(chosen: Rows, is_dense: bool = False) -> list[DmGroup]:
        groups = group_by_dm(pulses.take(chosen), trial_dms, settings, is_dense)
        for group in groups:
            group.rows = chosen[group.rows]
        return [_weighed_by_agreement(group, pulses) for group in groups]

    groups = grouped(rows)
    unlike = np.zeros(len(pulses), bool)
    for group in groups:
        if group.significant and len(group.rows) > 1:
            widths = pulses["width"][group.rows]
            unlike[group.rows] = ~within_factor(widths, _typical_width(widths), UNLIKE_WIDTHS)
    if not unlike.any():
        return groups
    is_dense = any(group.in_dense_background for group in groups)
    return grouped(rows[~unlike[rows]], is_dense) + grouped(rows[unlike[rows]], is_dense)
