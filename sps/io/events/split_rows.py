"""Sort rows that name their beams into pointings and beams."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.pointing_names import date_name
from sps.base.sky import Position, separation
from sps.base.tables import Floats, Indices, Mask
from sps.io.events.format import Origin, Part
from sps.physics import SECONDS_PER_DAY, Band

# The next two are round numbers from how telescopes work: longer than any usual pointing, and shorter than any slew.
_LONGEST_SILENCE = 6 * 3600  # seconds without a row, within one pointing
_FASTEST_SLEW = 1.0  # seconds
_WHOLE_SKY = 180.0  # degrees
_SAME_PLACE = 1 / 3600  # degrees: positions that are closer differ only by rounding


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
    for (_, dated), stated_parts in stated.items():
        pointings = _by_date(stated_parts, inf.epoch, field) if dated else [stated_parts]
        for pointing in pointings:
            beams: dict[tuple[str, bool], list[Part]] = defaultdict(list)
            for part in pointing:
                beams[part.origin.beam, part.origin.incoherent].append(part)
            for (name, incoherent), beam_parts in beams.items():
                label = f"{name}I" if incoherent and (name, False) in beams else name
                described = _described(inf, [part.origin for part in beam_parts])
                yield Beam(label, described, (), beam_parts[0].origin.pointing, incoherent), beam_parts


def _described(inf: Inf, origins: list[Origin]) -> Inf:
    """Overrule a header with what a beam's rows tell: their first position and epoch, and all of their bands."""
    position = next((origin.position for origin in origins if origin.position), inf.position)
    epoch = next((origin.epoch for origin in origins if origin.epoch), inf.epoch)
    bands = [origin.band for origin in origins if origin.band]
    if bands:
        inf = replace(inf, band=Band(min(band.low for band in bands), max(band.high for band in bands)))
    return replace(inf, position=position, epoch=epoch)


def _by_date(parts: list[Part], epoch: float | None, field: float) -> Iterator[list[Part]]:
    """Yield each pointing's parts, with times in seconds from `epoch` or the whole second before its first row."""
    mjd = np.concatenate([part.events["time"] for part in parts])
    sizes = [len(part.events) for part in parts]
    part_of_row = np.repeat(np.arange(len(parts), dtype=np.int32), sizes)
    first_rows = np.cumsum(sizes) - sizes
    order = np.argsort(mjd, kind="stable")
    cuts: list[int] = []
    is_stale = np.zeros(len(mjd), bool)
    if not parts[0].origin.pointing:
        cuts, is_stale[order] = _moves([part.origin for part in parts], part_of_row[order], mjd[order], field)
    for first, stop in pairwise([0, *cuts, len(order)]):
        earliest = mjd[order[first]]
        start = np.floor(earliest * SECONDS_PER_DAY) / SECONDS_PER_DAY
        name = date_name(start)
        if epoch is not None and 0 <= earliest - epoch < 1:
            start = epoch
        in_pointing = np.sort(order[first:stop])
        pointing = []
        for rows in np.split(in_pointing, np.flatnonzero(np.diff(part_of_row[in_pointing])) + 1):
            index = part_of_row[rows[0]]
            part, in_part = parts[index], rows - first_rows[index]
            position = None if is_stale[rows].any() else part.origin.position
            events = part.events[in_part]
            events["time"] = (events["time"] - start) * SECONDS_PER_DAY
            runs = part.runs[in_part] if len(part.runs) else part.runs
            origin = part.origin._replace(pointing=part.origin.pointing or name, position=position, epoch=float(start))
            pointing.append(replace(part, events=events, runs=runs, origin=origin, dated=False))
            part.notes = []  # A file's warnings go with only its first pointing.
        yield pointing


def _moves(origins: list[Origin], origin_of_row: Indices, mjd: Floats, field: float) -> tuple[list[int], Mask]:
    """Find, among rows in time order, the first after each move of the telescope, and those with a stale position.

    It has moved when a beam is somewhere else, or when the beams are more than `field` degrees from where they were.
    It cannot move in an instant, so a beam that is far from the others at one moment has kept an old position.
    """
    gaps = np.diff(mjd, prepend=mjd[0]) * SECONDS_PER_DAY
    cuts = [0]
    is_stale = np.zeros(len(mjd), bool)
    suspects: set[Origin] = set()  # whose position was stale when they were last seen
    first_seen: dict[Origin, int] = {}
    last_seen: dict[tuple[str, bool], tuple[int, Position]] = {}  # each beam's latest row and position
    centre = None  # of the beams, as of `centre_row`
    centre_row = 0
    # Each step takes one moment: rows so close in time that the telescope cannot have moved between them.
    for first, stop in pairwise([0, *np.flatnonzero(gaps > _FASTEST_SLEW).tolist(), len(mjd)]):
        present = [origins[index] for index in origin_of_row[first:stop].tolist()]
        places = {origin: origin.position for origin in present if origin.position}
        for origin in places:
            first_seen.setdefault(origin, first)
        # The newest positions come first, and so win a tie for the centre.
        trusted = sorted(places.keys() - suspects, key=lambda origin: (-first_seen[origin], origin[:3]))
        before_move = first - 1 if gaps[first] > _LONGEST_SILENCE else -1  # the last row known to precede a move
        if trusted:
            old_centre, centre = centre, _most_central([places[origin] for origin in trusted], field)
            if old_centre and separation(*old_centre, *centre) > field:
                before_move = max(before_move, centre_row)
            centre_row = stop - 1
        if places and centre:
            is_far = separation(*centre, *np.array(list(places.values())).T) > field
            misplaced = set(compress(places, is_far))
            is_stale[first:stop] = [origin in misplaced for origin in present]
            suspects = (suspects - places.keys()) | misplaced
            for origin, place in compress(places.items(), ~is_far):
                row, old_place = last_seen.get((origin.beam, origin.incoherent), (-1, place))
                if row < first and old_place != place and separation(*old_place, *place) > _SAME_PLACE:
                    before_move = max(before_move, row)
                last_seen[origin.beam, origin.incoherent] = stop - 1, place
        if before_move >= cuts[-1]:
            # Nothing is recorded during a slew, so it took place in the longest gap since that row.
            cuts.append(before_move + 1 + int(np.argmax(gaps[before_move + 1 : first + 1])))
    return cuts[1:], is_stale


def _most_central(places: list[Position], field: float) -> Position:
    """Pick the first of the places that have the most others within `field` degrees."""
    ra, dec = np.array(places[:100]).T
    return places[int(np.argmax((separation(ra[:, None], dec[:, None], ra, dec) <= field).sum(axis=1)))]
