"""Sort rows that name their own beams into pointings and beams."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from sps.beam import Beam
from sps.io.inf import Inf
from sps.io.parts import Origin, Part
from sps.physics import SECONDS_PER_DAY, Band
from sps.sky import separation
from sps.tables import Floats, Indices, Table

_MJD_ZERO = datetime(1858, 11, 17)
_LONGEST_SILENCE = 0.25  # days without a row, within one pointing
_WIDEST_FIELD = 5.0  # degrees between two beams of one pointing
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
    cuts = [] if parts[0].origin.pointing else _cuts([part.origin for part in parts], owner[order], mjd[order])
    taken: set[str] = set()
    for first, stop in pairwise([0, *cuts, len(order)]):
        start = np.floor(mjd[order[first]] * SECONDS_PER_DAY) / SECONDS_PER_DAY
        name = f"{_MJD_ZERO + timedelta(seconds=round(start * SECONDS_PER_DAY)):%Y-%m-%d_%H%M%S}"
        name += f"_{len(taken)}" * (name in taken)
        taken.add(name)
        if epoch is not None and 0 <= mjd[order[first]] - epoch < 1:
            start = epoch
        rows = np.sort(order[first:stop])
        pointing = []
        for own in np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1):
            part = parts[owner[own[0]]]
            own = own - offsets[owner[own[0]]]
            events, runs = part.events[own], part.runs[own] if len(part.runs) else part.runs
            events["time"] = (events["time"] - start) * SECONDS_PER_DAY
            origin = part.origin._replace(pointing=part.origin.pointing or name, epoch=float(start))
            pointing.append(replace(part, events=events, runs=runs, origin=origin, dated=False))
            part.notes = []
        yield pointing


def _cuts(origins: list[Origin], owner: Indices, mjd: Floats) -> list[int]:
    """The rows, in time order, at which the telescope has moved: a beam is elsewhere, or all are far away."""
    ra, dec = np.array([origin.position or (np.nan, np.nan) for origin in origins])[owner].T
    gaps = np.diff(mjd, prepend=mjd[0])
    jumps = np.nan_to_num(separation(ra, dec, np.roll(ra, 1), np.roll(dec, 1)))
    certain = (gaps > _LONGEST_SILENCE) | ((jumps > _WIDEST_FIELD) & (gaps > 0))
    cuts = [0]
    last_seen: dict[tuple[str, bool], int] = {}
    for row, index in enumerate(owner.tolist()):
        origin = origins[index]
        before = last_seen.get((origin.beam, origin.incoherent), -1)
        last_seen[origin.beam, origin.incoherent] = row
        if row and certain[row]:
            cuts.append(row)
        elif (
            origin.beam
            and before >= cuts[-1]
            and origins[owner[before]].position != origin.position
            and separation(ra[before], dec[before], ra[row], dec[row]) > _SAME_PLACE
        ):
            # Nothing is recorded while the telescope slews.
            cuts.append(before + 1 + int(np.argmax(gaps[before + 1 : row + 1])))
    return cuts[1:]
