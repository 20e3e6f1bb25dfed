"""How brightly the beams around a candidate saw its pulses, which is what its position is fitted to."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.result import Result
from sps.base.sky import offsets_from, separation
from sps.base.tables import DmFlag, Floats, PulseTable, Record, Rows
from sps.sift.beam_layout import simultaneous_sets
from sps.sift.compare_beams import snr_around
from sps.sift.known_sources import stated_beam_size
from sps.sift.position import MIN_BEAMS, Responses

_N_BEAMS = 19  # the best one, and two rings of a hexagonal grid
_N_PULSES = 10  # more gain nothing, since the beams' gains are not known well enough
_FAINTEST = 0.5  # of the brightest pulse. Fainter ones are missed in more beams, which loosens the bounds.
_ELSEWHERE = 0.6  # of the best beam's S/N: a pulse so bright beyond those beams came through side lobes


class _Searched(NamedTuple):
    """A beam's events, and the limits that they show its search to have had."""

    events: Events
    threshold: float
    first_time: float
    last_time: float

    def covers(self, pulses: PulseTable) -> bool:
        """Tell if events surround the pulses in time and DM. Else the beam may never have been searched there."""
        if not (self.first_time <= pulses["time"].min() and pulses["time"].max() <= self.last_time):
            return False
        dms = self.events.trials["dm"]
        return bool(dms[0] <= pulses["dm"].min() and pulses["dm"].max() <= dms[-1])


def responses_to(result: Result) -> Iterator[tuple[int, Responses]]:
    """Yield the row and the responses of each candidate whose beam looked together with others at known places."""

    @lru_cache(maxsize=2 * _N_BEAMS)
    def searched(index: int) -> _Searched:
        events = result.store.read(index).events
        snr, time = events.table["snr"], events.table["time"]
        return _Searched(events, snr.min(initial=np.inf), time.min(initial=np.inf), time.max(initial=-np.inf))

    beams = [summary.beam for summary in result.store.summaries]
    homes = np.array([result.store.index(name) for name in result.candidates["beam"].tolist()], int)
    for members, layout in simultaneous_sets(beams):
        placed = np.array([index for index in np.compress(layout.placed, members) if beams[index].inf.position], int)
        if len(placed) < MIN_BEAMS:
            continue
        positions = np.array([beams[index].inf.position for index in placed])
        rows = np.flatnonzero(np.isin(homes, placed))
        for row in rows[np.argsort(homes[rows], kind="stable")].tolist():  # so that neighbours are read once
            if responses := _responses(result, result.candidates[row], placed, positions, searched):
                yield row, responses


def _responses(
    result: Result, candidate: Record, placed: Rows, positions: Floats, searched: Callable[[int], _Searched]
) -> Responses | None:
    home = result.store.index(str(candidate["beam"]))
    beam = result.store.summaries[home].beam
    assert beam.inf.position
    # A real-time search drops rows when it is busy, so in a list only the beams that have a pulse tell of it.
    if beam.clustered and candidate["n_beams"] < MIN_BEAMS:
        return None
    pulses = _brightest_pulses(result, candidate, 1 if beam.clustered else _N_PULSES)
    if not len(pulses):
        return None
    distances = separation(*beam.inf.position, *positions.T)
    nearest = np.lexsort((placed != home, distances))[:_N_BEAMS]
    if _is_bright_in(result, candidate, pulses[0], np.delete(placed, nearest)):
        return None

    kept, bounds = [], []
    for place in nearest.tolist():
        other = searched(int(placed[place]))
        snr = snr_around(pulses, other.events, result.settings)
        if snr.any() or (not beam.clustered and other.covers(pulses)):
            kept.append(place)
            bounds.append((snr.mean(), np.where(snr > 0, snr, other.threshold).mean()))
    if len(kept) < MIN_BEAMS:
        return None
    low, high = np.array(bounds, float).T
    offsets = offsets_from(beam.inf.position, *positions[kept].T)
    size = stated_beam_size(beam, result.settings.beam_size)
    return Responses(beam.inf.position, offsets, low, high, len(pulses), size)


def _brightest_pulses(result: Result, candidate: Record, count: int) -> PulseTable:
    """A candidate's PULSE rows, without those whose peak the search cut out: their S/N is too low."""
    summary = result.store.summary(str(candidate["beam"]))
    rows = result.pulses["id"][result.rows_of(candidate)] - summary.first_pulse
    pulses = result.store.read(result.store.index(summary.beam.name)).pulses[rows]
    pulses = pulses[~np.isin(pulses["dm_flag"], [DmFlag.HOLLOWED, DmFlag.HORN])][:count]
    return np.asarray(pulses[pulses["snr"] >= _FAINTEST * pulses["snr"].max(initial=0)])


def _is_bright_in(result: Result, candidate: Record, pulse: Record, beams: Rows) -> bool:
    """Tell if one of these beams has a copy of a candidate's pulse that rivals it."""
    own = result.pulses[result.pulses["candidate"] == candidate["id"]]
    is_copy = abs(own["aligned"] - pulse["aligned"]) <= own["width"] + pulse["width"]
    names = own["beam"][is_copy & (own["snr"] >= _ELSEWHERE * pulse["snr"])]
    return bool(np.isin([result.store.index(name) for name in names.tolist()], beams).any())
