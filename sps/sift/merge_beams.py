"""Which DM groups of different beams show one source. `merge_clustered` does this for clustered rows."""

from collections.abc import Sequence

import numpy as np

from sps.base.events import ranges
from sps.base.settings import Settings
from sps.base.tables import Floats, Mask, PulseTable, Rows
from sps.sift.beam_layout import NEAR, Layout
from sps.sift.dm_groups import DmGroup
from sps.sift.flashes import COINCIDENT_WIDTHS

# The paper merges by DM alone. This serves `auto`, and is a choice, tested on simulations.
_COINCIDENT_SHARE = 0.3  # of a DM group's pulses
_ROUNDING = 1e-6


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
