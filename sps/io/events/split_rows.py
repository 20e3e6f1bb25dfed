"""Sort rows that name their own beams into pointings and beams."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import compress, pairwise

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.sky import Position, separation
from sps.base.tables import Floats, Indices, Mask, Table
from sps.io.events.parts import Origin, Part
from sps.physics import SECONDS_PER_DAY, Band

_MJD_ZERO = datetime(1858, 11, 17)
_LONGEST_SILENCE = 6 * 3600  # seconds without a row, within one pointing
_FASTEST_SLEW = 1.0  # seconds
_MEERKAT_FIELD = 3.0  # degrees across its primary beam, at the lowest frequency
_SAME_PLACE = 1 / 3600  # degrees


def listed_beams(parts: list[Part], inf: Inf) -> Iterator[tuple[Beam, list[Part]]]:
    """A beam that the rows do not name has an empty name. What they leave out comes from `inf`."""
    stated: dict[tuple[str, bool], list[Part]] = defaultdict(list)
    for part in parts:
        stated[part.origin.pointing, part.dated].append(part)
    for (_, dated), own in stated.items():
        for pointing in _by_date(own, inf.epoch) if dated else [own]:
            beams: dict[tuple[str, bool], list[Part]] = defaultdict(list)
            for part in pointing:
                beams[part.origin.beam, part.origin.incoherent].append(part)
            for (name, incoherent), found in beams.items():
                origin = found[0].origin
                shared_number = incoherent and (name, False) in beams
                described = _described(inf, [part.origin for part in found])
                yield Beam(name + "I" * shared_number, described, (), origin.pointing, incoherent), found


def looks_clustered(events: Table) -> bool:
    """Whether each row is a pulse. Among raw events, the brightest are seen at many neighbouring DMs at once."""
    brightest = events[np.argsort(-events["snr"], kind="stable")[:20]]
    crowds = [np.unique(events["dm"][abs(events["time"] - row["time"]) <= 2 * row["width"]]) for row in brightest]
    return 2 * sum(len(dms) >= 5 for dms in crowds) < len(brightest)


def _described(inf: Inf, origins: list[Origin]) -> Inf:
    bands = [origin.band for origin in origins if origin.band]
    return replace(
        inf,
        position=next((origin.position for origin in origins if origin.position), inf.position),
        epoch=next((origin.epoch for origin in origins if origin.epoch), inf.epoch),
        band=Band(min(band.low for band in bands), max(band.high for band in bands)) if bands else inf.band,
    )


def _by_date(parts: list[Part], epoch: float | None) -> Iterator[list[Part]]:
    """Each pointing's parts, with times in seconds from the whole second before its first row, or from `epoch`."""
    mjd = np.concatenate([part.events["time"] for part in parts])
    sizes = [len(part.events) for part in parts]
    owner = np.repeat(np.arange(len(parts), dtype=np.int32), sizes)
    offsets = np.cumsum(sizes) - sizes
    order = np.argsort(mjd, kind="stable")
    cuts: list[int] = []
    stale = np.zeros(len(mjd), bool)
    if not parts[0].origin.pointing:
        field = _MEERKAT_FIELD if parts[0].searcher == "MeerTRAP" else 180
        cuts, stale[order] = _moves([part.origin for part in parts], owner[order], mjd[order], field)
    for first, stop in pairwise([0, *cuts, len(order)]):
        start = np.floor(mjd[order[first]] * SECONDS_PER_DAY) / SECONDS_PER_DAY
        name = f"{_MJD_ZERO + timedelta(seconds=round(start * SECONDS_PER_DAY)):%Y-%m-%d_%H%M%S}"
        if epoch is not None and 0 <= mjd[order[first]] - epoch < 1:
            start = epoch
        rows = np.sort(order[first:stop])
        pointing = []
        for own in np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1):
            part = parts[owner[own[0]]]
            position = None if stale[own].any() else part.origin.position
            own = own - offsets[owner[own[0]]]
            events, runs = part.events[own], part.runs[own] if len(part.runs) else part.runs
            events["time"] = (events["time"] - start) * SECONDS_PER_DAY
            origin = part.origin._replace(pointing=part.origin.pointing or name, position=position, epoch=float(start))
            pointing.append(replace(part, events=events, runs=runs, origin=origin, dated=False))
            part.notes = []
        yield pointing


def _moves(origins: list[Origin], owner: Indices, mjd: Floats, field: float) -> tuple[list[int], Mask]:
    """Of rows in time order: those at which the telescope has moved, and those whose position is out of date.

    It has moved when a beam is somewhere else, or when the beams are more than `field` degrees from where they were.
    It cannot move in an instant, so a beam that is far from the others at one moment has kept an old position.
    """
    gaps = np.diff(mjd, prepend=mjd[0]) * SECONDS_PER_DAY
    cuts, stale = [0], np.zeros(len(mjd), bool)
    suspects: set[Origin] = set()
    first_seen: dict[Origin, int] = {}
    last_seen: dict[tuple[str, bool], tuple[int, Position]] = {}
    centre, centre_row = None, 0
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
    """The first of those with the most others within `field`."""
    ra, dec = np.array(places[:100]).T
    return places[int(np.argmax((separation(ra[:, None], dec[:, None], ra, dec) <= field).sum(axis=1)))]
