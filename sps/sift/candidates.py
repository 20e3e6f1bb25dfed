"""Heaps of pulses to ranked candidates, one for each source however many beams see it."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.result import distinct_pulses
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import CANDIDATE, NO_CANDIDATE, Floats, Rejection, Rows, Table, as_printed, table_of
from sps.sift.beam_layout import Layout
from sps.sift.dm_groups import Heap, gather

_NEAR = 2.5  # beam spacings
_COINCIDENT_WIDTHS = 2.0
_COINCIDENT_SHARE = 0.3
_ROUNDING = 1e-6


class BeamPulses(NamedTuple):
    name: str
    pulses: Table  # the accepted PULSE rows
    trial_dms: Floats
    layout: Layout | None = None  # shared by simultaneous beams
    place: int = 0  # this beam's row in it
    clustered: bool = False
    rows: Rows = np.zeros(0, int)  # where `pulses` are among all the beam's


def find_candidates(events: Events, pulses: Table, settings: Settings = DEFAULTS) -> tuple[Table, Table]:
    """One beam's candidates, best first, and each pulse's candidate id, or 0."""
    accepted = pulses["rejection"] == Rejection.ACCEPTED
    candidates, (ids,) = sift_candidates([BeamPulses("", pulses[accepted], events.trials["dm"])], settings)
    owner = np.full(len(pulses), NO_CANDIDATE)
    owner[accepted] = ids
    return candidates, owner


def sift_candidates(beams: Sequence[BeamPulses], settings: Settings) -> tuple[Table, list[Table]]:
    """The candidates, best first, and for each beam its pulses' candidate ids."""
    found = [
        (index, heap) for index, beam in enumerate(beams) for heap in gather(beam.pulses, beam.trial_dms, settings)
    ]
    sources = sorted(
        _merge(found, beams, settings), key=lambda source: -max(heap.score for _, heap in source if heap.worthy)
    )
    owners = [np.full(len(beam.pulses), NO_CANDIDATE) for beam in beams]
    for number, source in enumerate(sources, 1):
        for index, heap in source:
            owners[index][heap.rows] = number
    return _table(sources, beams), owners


def _merge(
    found: list[tuple[int, Heap]], beams: Sequence[BeamPulses], settings: Settings
) -> list[list[tuple[int, Heap]]]:
    """Each source's heaps, the brightest first."""
    # Real-time searchers drop rows when they are busy, so their beams' sums cannot be compared.
    found = sorted(found, key=lambda entry: -(entry[1].peak_snr if beams[entry[0]].clustered else entry[1].snr))
    home = np.array([index for index, _ in found])
    dm, reach = np.array([heap.dm for _, heap in found]), np.array([heap.reach for _, heap in found])
    by_dm = np.argsort(dm)
    widest = reach.max(initial=0) + 2 * _ROUNDING
    firsts, lasts = dm[by_dm].searchsorted([dm - widest, dm + widest])
    free = np.ones(len(found), bool)
    sources = []
    for row, (index, heap) in enumerate(found):
        if free[row] and heap.worthy:
            near = by_dm[firsts[row] : lasts[row]]
            near = near[free[near] & (home[near] != index)]
            same = sorted(near[abs(dm[near] - heap.dm) <= np.maximum(reach[near], heap.reach) + _ROUNDING].tolist())
            if settings.auto and beams[index].clustered:
                same = _spread_over_beams(row, same, found, beams)
            elif settings.auto and same:
                same = list(compress(same, _of_one_source(found[row], [found[other] for other in same], beams)))
            free[[row, *same]] = False
            sources.append([found[member] for member in (row, *same)])
    return sources


def _spread_over_beams(
    first: int, others: list[int], found: list[tuple[int, Heap]], beams: Sequence[BeamPulses]
) -> list[int]:
    """Where each beam lists only some of a source's pulses, a heap may match any member, not only the first."""
    layout, members = beams[found[first][0]].layout, [first]
    places = {row: beams[found[row][0]].place for row in (first, *others)}
    others = [row for row in others if beams[found[row][0]].layout is layout]
    alike = {row for row in others if _share_dm(found[first][1], found[row][1])}
    while others and layout is not None:
        sizes = np.array([len(found[row][1].rows) for row in others])
        together = _coincident([found[row] for row in members], [found[row] for row in others], beams)
        occupied = [places[row] for row in members]
        # A beam that is incoherent, or has lost its position among beams that have theirs, could see anything.
        anywhere = layout.incoherent | (~layout.placed & layout.placed.any())
        beside = (layout.distances[occupied] <= _NEAR).any(axis=0) | anywhere | anywhere[places[first]]
        matches = np.logical_or.reduceat(together, sizes.cumsum() - sizes)
        joining = {*compress(others, matches), *(row for row in others if row in alike and beside[places[row]])}
        if not joining:
            break
        members, others = members + sorted(joining), [row for row in others if row not in joining]
    return members[1:]


def _pulses_of(source: list[tuple[int, Heap]], beams: Sequence[BeamPulses]) -> Table:
    return np.concatenate([beams[index].pulses[heap.rows] for index, heap in source])


def _of_one_source(first: tuple[int, Heap], others: list[tuple[int, Heap]], beams: Sequence[BeamPulses]) -> list[bool]:
    """Two sources far apart on the sky can share a DM. Side lobes give themselves away by their times."""
    sizes = np.array([len(heap.rows) for _, heap in others])
    together = np.add.reduceat(_coincident([first], others, beams), sizes.cumsum() - sizes, dtype=int)
    return [
        share >= _COINCIDENT_SHARE or _are_neighbours(beams[first[0]], first[1], beams[index], heap)
        for share, (index, heap) in zip((together / sizes).tolist(), others, strict=True)
    ]


def _are_neighbours(beam: BeamPulses, heap: Heap, other_beam: BeamPulses, other: Heap) -> bool:
    layout, a, b = beam.layout, beam.place, other_beam.place
    if layout is None or layout is not other_beam.layout or not _share_dm(heap, other):
        return False
    return bool(layout.incoherent[a] or layout.incoherent[b] or layout.distances[a, b] <= _NEAR)


def _share_dm(heap: Heap, other: Heap) -> bool:
    """By the sharper of the two, or wide interference would swallow the bursts of the beams around it."""
    return abs(heap.dm - other.dm) <= 2 * min(heap.reach, other.reach)


def _coincident(own: list[tuple[int, Heap]], theirs: list[tuple[int, Heap]], beams: Sequence[BeamPulses]) -> Table:
    """Which pulses of some heaps come at the time of a pulse of others."""
    own_time, own_width, time, width = (
        np.concatenate([beams[index].pulses[name][heap.rows] for index, heap in heaps])
        for heaps in (own, theirs)
        for name in ("aligned", "width")
    )
    order = own_time.argsort(kind="stable")
    after = own_time[order].searchsorted(time)
    around = order.take([after - 1, after], mode="clip")
    return np.asarray((abs(own_time[around] - time) <= _COINCIDENT_WIDTHS * (own_width[around] + width)).any(axis=0))


def _counted_snr(source: list[tuple[int, Heap]], beams: Sequence[BeamPulses]) -> Table:
    """The S/N of a source's pulses in its best beam; of clustered rows, in whichever beam saw each best."""
    index, heap = source[0]
    if not beams[index].clustered:
        return np.asarray(beams[index].pulses["snr"][heap.rows])
    pulses = _pulses_of(source, beams)
    return np.asarray(pulses["snr"][distinct_pulses(pulses)])


def _table(sources: list[list[tuple[int, Heap]]], beams: Sequence[BeamPulses]) -> Table:
    leaders = [(beams[source[0][0]], source[0][1]) for source in sources]
    counted = [_counted_snr(source, beams) for source in sources]
    brightest = {
        name: np.array([beam.pulses[name][heap.rows[0]] for beam, heap in leaders]) for name in ("time", "snr", "width")
    }
    return table_of(
        CANDIDATE,
        len(sources),
        id=np.arange(1, len(sources) + 1),
        beam=[beam.name for beam, _ in leaders],
        dm=[heap.dm for _, heap in leaders],
        dm_error=[heap.dm_error for _, heap in leaders],
        snr=np.round([snr.sum(dtype=float) for snr in counted], 3),
        peak_snr=as_printed(brightest["snr"]),
        n_pulses=[len(snr) for snr in counted],
        time=brightest["time"],
        width=as_printed(brightest["width"]),
        score=[max(heap.score for _, heap in source if heap.worthy) for source in sources],
        n_beams=[len({index for index, _ in source}) for source in sources],
    )
