"""The levels of a tree of subbands: which DMs each node tells apart, and the lags at which it sums its children.

A node is a range of channels. It has a row for each DM that its own span can tell apart. A row is a sum of terms: one
row of each child, each delayed by a lag. Two rows of neighbouring DMs, twins, have over half their terms in common.
"""

from typing import NamedTuple

import numpy as np

from sps.base.tables import Array, Floats

_TWIN_DELAYS = np.array([0, -1, 1, -2, 2])  # samples by which a row is tried against its twin


class Level(NamedTuple):
    """All the nodes at one depth, and their rows."""

    edges: Array  # by node: its first channel; and the end of the last
    first_rows: Array  # by node; and the end of the last
    parents: Array  # by node: its node in the level above
    nodes: Array  # by row
    dms: Floats  # by row
    # By term of the level above, in the order of its rows:
    users: Array  # the row that the term is added to
    picks: Array  # the row here that it takes


def top_level(n_channels: int, dms: Floats) -> Level:
    """The whole band, with a row for each trial."""
    none = np.zeros(0, np.int64)
    return Level(
        np.array([0, n_channels]), np.array([0, len(dms)]), none, np.zeros(len(dms), np.int64), dms, none, none
    )


def _repeated(counts: Array) -> tuple[Array, Array]:
    """For so many items of each owner, in a run: each item's owner, and its place among that owner's."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def even_edges(above: Level, n_children: Array) -> Array:
    """The edges that give each node so many children of nearly one size."""
    parents, place = _repeated(n_children)
    starts = above.edges[parents] + np.diff(above.edges)[parents] * place // n_children[parents]
    return np.append(starts, above.edges[-1])


def divided(above: Level, edges: Array, per_dm: Floats, tolerance: float) -> Level:
    """Divide each node into children, which merge the DMs that their own span cannot tell apart."""
    starts = edges[:-1]
    parents = above.edges.searchsorted(starts, "right") - 1
    n_children = np.bincount(parents)

    first, stop = above.first_rows[parents], above.first_rows[parents + 1]
    spacing = (above.dms[stop - 1] - above.dms[first]) / np.maximum(stop - first - 1, 1)
    smear = (per_dm[edges[1:] - 1] - per_dm[starts]) * spacing
    n_merged = np.minimum(tolerance / np.maximum(smear, 1e-12), stop - first).astype(np.int64) + 1
    n_rows = -((first - stop) // n_merged)
    first_rows = np.append(0, np.cumsum(n_rows))
    nodes, row = _repeated(n_rows)
    lowest = first[nodes] + row * n_merged[nodes]
    highest = np.minimum(lowest + n_merged[nodes], stop[nodes]) - 1
    dms = (above.dms[lowest] + above.dms[highest]) / 2

    users, place = _repeated(n_children[above.nodes])
    children = (np.cumsum(n_children) - n_children)[above.nodes[users]] + place
    picks = first_rows[children] + (users - first[children]) // n_merged[children]
    return Level(edges, first_rows, parents, nodes, dms, users, picks)


def aligned(above: Level, level: Level, delays: Floats, per_dm: Floats) -> tuple[Array, Floats]:
    """The lags of a level's terms, and the delays of the rows above, from those of its own rows.

    Sample n of a row holds what reached the middle of its node's sweep at n - delay.
    """
    middles, middles_above = (np.add.reduceat(per_dm, each.edges[:-1]) / np.diff(each.edges) for each in (level, above))
    children, users = level.nodes[level.picks], level.users
    firsts = np.searchsorted(users, np.arange(len(above.dms)))
    arrivals = above.dms[users] * (middles - middles_above[level.parents])[children] + delays[level.picks]
    # A row's own delay need not be whole. Its fraction is chosen so that the lags need the least rounding.
    turns = (2 * np.pi * (arrivals - np.floor(arrivals))).astype(np.float32)
    sines, cosines = (np.add.reduceat(part, firsts) for part in (np.sin(turns), np.cos(turns)))
    fractions = np.arctan2(sines, cosines).round(2) / (2 * np.pi)
    lags = np.rint(fractions[users] - arrivals).astype(np.int64)
    lags -= np.minimum.reduceat(lags, firsts)[users]
    if len(above.parents):  # trials have no twins
        lags += _twin_delays(above, level, lags)[users]
    weighted = np.add.reduceat((arrivals + lags) * np.diff(level.edges)[children], firsts)
    return lags, weighted / np.diff(above.edges)[above.nodes]


def twins_of(level: Level) -> Array:
    """For each row, the other of its pair. The last of a node with an odd number is its own."""
    first, stop = level.first_rows[level.nodes], level.first_rows[level.nodes + 1]
    return np.asarray(np.minimum(first + (np.arange(len(first)) - first ^ 1), stop - 1))


def twin_terms(above: Level, level: Level) -> Array:
    """For each of a level's terms, the one by which the twin of its row takes the same child."""
    steps = (twins_of(above) - np.arange(len(above.dms))) * np.bincount(level.users)
    return np.asarray(np.arange(len(level.users)) + steps[level.users])


def _twin_delays(above: Level, level: Level, lags: Array) -> Array:
    """The samples by which to delay each row above, so that it has the most terms in common with its twin."""
    others = twin_terms(above, level)
    alike = np.flatnonzero((level.picks == level.picks[others]) & (others > np.arange(len(others))))
    users, gaps = level.users[alike], lags[others[alike]] - lags[alike]
    votes = [np.bincount(users[gaps == delay], minlength=len(above.dms)) for delay in _TWIN_DELAYS]
    best = _TWIN_DELAYS[np.argmax(votes, axis=0)]  # of a first twin; 0 for a second
    return np.asarray(np.maximum(best - best[twins_of(above)], 0))
