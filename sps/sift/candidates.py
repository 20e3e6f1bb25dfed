"""Heaps of pulses to ranked candidates, one for each source however many beams see it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.events import Events
from sps.settings import DEFAULTS, Settings
from sps.sift.coincidences import distinct_pulses
from sps.sift.heaps import Heap, gather
from sps.sift.layout import Layout
from sps.tables import CANDIDATE, NO_CANDIDATE, Floats, Rejection, Table, as_printed, table_of

_NEAR = 2.5  # beam spacings
_COINCIDENT_WIDTHS = 2.0
_COINCIDENT_SHARE = 0.3


class BeamPulses(NamedTuple):
    name: str
    pulses: Table  # the accepted PULSE rows
    trial_dms: Floats
    layout: Layout | None = None  # shared by simultaneous beams
    place: int = 0  # this beam's row in it
    clustered: bool = False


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
    free = np.ones(len(found), bool)
    sources = []
    for row, (index, heap) in enumerate(found):
        if free[row] and heap.worthy:
            near = np.flatnonzero(free & (home != index) & (abs(dm - heap.dm) <= np.maximum(reach, heap.reach) + 1e-6))
            same = near.tolist()
            if settings.auto and beams[index].clustered:
                same = _spread_over_beams(row, same, found, beams)
            elif settings.auto:
                same = [other for other in same if _one_source(beams[index], heap, beams[home[other]], found[other][1])]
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
    while others and layout is not None:
        own = np.sort(_pulses_of([found[row] for row in members], beams), order="aligned")
        occupied = [places[row] for row in members]
        # A beam that is incoherent, or has lost its position among beams that have theirs, could see anything.
        anywhere = layout.incoherent | (~layout.placed & layout.placed.any())
        beside = (layout.distances[occupied] <= _NEAR).any(axis=0) | anywhere | anywhere[places[first]]
        joining = {
            row for row in others if beside[places[row]] or _coincident(own, _pulses_of([found[row]], beams)).any()
        }
        if not joining:
            break
        members, others = members + sorted(joining), [row for row in others if row not in joining]
    return members[1:]


def _pulses_of(source: list[tuple[int, Heap]], beams: Sequence[BeamPulses]) -> Table:
    return np.concatenate([beams[index].pulses[heap.rows] for index, heap in source])


def _one_source(beam: BeamPulses, heap: Heap, other_beam: BeamPulses, other: Heap) -> bool:
    """Two sources far apart on the sky can share a DM. Side lobes give themselves away by their times."""
    layout = beam.layout
    if (
        layout is not None
        and layout is other_beam.layout
        and abs(heap.dm - other.dm) <= 2 * min(heap.reach, other.reach)
    ):
        pair = [beam.place, other_beam.place]
        if layout.incoherent[pair].any() or layout.distances[*pair] <= _NEAR:
            return True
    own, theirs = np.sort(beam.pulses[heap.rows], order="aligned"), other_beam.pulses[other.rows]
    return bool(_coincident(own, theirs).mean() >= _COINCIDENT_SHARE)


def _coincident(own: Table, theirs: Table) -> Table:
    """Which of `theirs` come at the time of one of `own`, which are in time order."""
    after = np.searchsorted(own["aligned"], theirs["aligned"])
    around = own[np.clip([after - 1, after], 0, len(own) - 1)]
    together = abs(around["aligned"] - theirs["aligned"]) <= _COINCIDENT_WIDTHS * (around["width"] + theirs["width"])
    return np.asarray(together.any(axis=0))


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
