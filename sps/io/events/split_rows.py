"""Sort rows that name their own beams into pointings and beams."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.names import date_name
from sps.base.sky import Position, separation
from sps.base.tables import Floats, Indices, Mask
from sps.io.events.parts import Origin, Part
from sps.physics import SECONDS_PER_DAY, Band

# The next two are round numbers, not measurements: longer than any usual pointing, and shorter than any slew.
_LONGEST_SILENCE = 6 * 3600  # seconds without a row, within one pointing
_FASTEST_SLEW = 1.0  # seconds
_WHOLE_SKY = 180.0  # degrees
_SAME_PLACE = 1 / 3600  # degrees


def pool_by_rows(parts: list[Part], inf: Inf, field: float = _WHOLE_SKY) -> Iterator[tuple[Beam, list[Part]]]:
    """Pool files by the beams that their rows name. A file without rows names none."""
    return listed_beams([part for part in parts if len(part.events)], inf, field)


def listed_beams(parts: list[Part], inf: Inf, field: float = _WHOLE_SKY) -> Iterator[tuple[Beam, list[Part]]]:
    """Yield each beam with its parts. What the rows leave out comes from `inf`; a name that they leave out is empty.

    The beams of one pointing lie within `field` degrees.
    """
    stated: dict[tuple[str, bool], list[Part]] = defaultdict(list)
    for part in parts:
        stated[part.origin.pointing, part.dated].append(part)
    for (_, dated), own in stated.items():
        for pointing in _by_date(own, inf.epoch, field) if dated else [own]:
            beams: dict[tuple[str, bool], list[Part]] = defaultdict(list)
            for part in pointing:
                beams[part.origin.beam, part.origin.incoherent].append(part)
            for (name, incoherent), beam_parts in beams.items():
                label = f"{name}I" if incoherent and (name, False) in beams else name
                described = _described(inf, [part.origin for part in beam_parts])
                yield Beam(label, described, (), beam_parts[0].origin.pointing, incoherent), beam_parts


def _described(inf: Inf, origins: list[Origin]) -> Inf:
    bands = [origin.band for origin in origins if origin.band]
    return replace(
        inf,
        position=next((origin.position for origin in origins if origin.position), inf.position),
        epoch=next((origin.epoch for origin in origins if origin.epoch), inf.epoch),
        band=Band(min(band.low for band in bands), max(band.high for band in bands)) if bands else inf.band,
    )


def _by_date(parts: list[Part], epoch: float | None, field: float) -> Iterator[list[Part]]:
    """Yield each pointing's parts, with times in seconds from `epoch` or the whole second before its first row."""
    mjd = np.concatenate([part.events["time"] for part in parts])
    sizes = [len(part.events) for part in parts]
    owner = np.repeat(np.arange(len(parts), dtype=np.int32), sizes)
    offsets = np.cumsum(sizes) - sizes
    order = np.argsort(mjd, kind="stable")
    cuts: list[int] = []
    stale = np.zeros(len(mjd), bool)
    if not parts[0].origin.pointing:
        cuts, stale[order] = _moves([part.origin for part in parts], owner[order], mjd[order], field)
    for first, stop in pairwise([0, *cuts, len(order)]):
        start = np.floor(mjd[order[first]] * SECONDS_PER_DAY) / SECONDS_PER_DAY
        name = date_name(start)
        if epoch is not None and 0 <= mjd[order[first]] - epoch < 1:
            start = epoch
        rows = np.sort(order[first:stop])
        pointing = []
        for own in np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1):
            part = parts[owner[own[0]]]
            position = None if stale[own].any() else part.origin.position
            own = own - offsets[owner[own[0]]]
            events = part.events[own]
            runs = part.runs[own] if len(part.runs) else part.runs
            events["time"] = (events["time"] - start) * SECONDS_PER_DAY
            origin = part.origin._replace(pointing=part.origin.pointing or name, position=position, epoch=float(start))
            pointing.append(replace(part, events=events, runs=runs, origin=origin, dated=False))
            part.notes = []
        yield pointing


def _moves(origins: list[Origin], owner: Indices, mjd: Floats, field: float) -> tuple[list[int], Mask]:
    """Find, among rows in time order, where the telescope has moved, and which positions are out of date.

    It has moved when a beam is somewhere else, or when the beams are more than `field` degrees from where they were.
    It cannot move in an instant, so a beam that is far from the others at one moment has kept an old position.
    """
    gaps = np.diff(mjd, prepend=mjd[0]) * SECONDS_PER_DAY
    cuts = [0]
    stale = np.zeros(len(mjd), bool)
    suspects: set[Origin] = set()
    first_seen: dict[Origin, int] = {}
    last_seen: dict[tuple[str, bool], tuple[int, Position]] = {}
    centre = None
    centre_row = 0
    for first, stop in pairwise([0, *np.flatnonzero(gaps > _FASTEST_SLEW).tolist(), len(mjd)]):
        present = [origins[index] for index in owner[first:stop].tolist()]
        places = {origin: origin.position for origin in present if origin.position}
        for origin in places:
            first_seen.setdefault(origin, first)
        trusted = [places[origin] for origin in sorted(places.keys() - suspects, key=lambda o: (-first_seen[o], o[:3]))]
        since = first - 1 if gaps[first] > _LONGEST_SILENCE else -1  # the last row known to precede a move
        if trusted:
            before, centre = centre, _most_central(trusted, field)
            if before and separation(*before, *centre) > field:
                since = max(since, centre_row)
            centre_row = stop - 1
        if places and centre:
            far = separation(*centre, *np.array(list(places.values())).T) > field
            misplaced = set(compress(places, far))
            stale[first:stop] = [origin in misplaced for origin in present]
            suspects = (suspects - places.keys()) | misplaced
            for origin, place in compress(places.items(), ~far):
                row, old = last_seen.get((origin.beam, origin.incoherent), (-1, place))
                if row < first and old != place and separation(*old, *place) > _SAME_PLACE:
                    since = max(since, row)
                last_seen[origin.beam, origin.incoherent] = stop - 1, place
        if since >= cuts[-1]:
            cuts.append(since + 1 + int(np.argmax(gaps[since + 1 : first + 1])))  # nothing is recorded in a slew
    return cuts[1:], stale


def _most_central(places: list[Position], field: float) -> Position:
    """Pick the first of the places that have the most others within `field` degrees."""
    ra, dec = np.array(places[:100]).T
    return places[int(np.argmax((separation(ra[:, None], dec[:, None], ra, dec) <= field).sum(axis=1)))]
