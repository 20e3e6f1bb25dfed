"""Which beams looked at the sky together, and how they lie beside each other."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.names import starts_and_bands
from sps.base.tables import Floats, Mask, Rows

NEAR = 2.5  # spacings within which two beams may see one source; a choice, tested on simulations
ADJACENT = 1.45  # spacings: takes in the diagonals of a square grid, but not a hexagonal grid's second ring
_SAME_PLACE = 1e-5  # degrees
_SAMPLED = 500  # beams, enough to know their spacing
_MOST_PAIRS = 100_000  # of beams, whose distances are held at once


@dataclass(frozen=True)
class Layout:
    """Simultaneous beams. `offsets` are east and north in beam spacings, and NaN where unknown."""

    offsets: Floats
    incoherent: Mask

    @classmethod
    def from_positions(cls, positions: ArrayLike, incoherent: ArrayLike | None = None) -> "Layout":
        """From rows of RA and Dec in degrees. Positions that mostly coincide are placeholders, and count as unknown."""
        offsets = _projected(np.asarray(positions, float).reshape(-1, 2))
        wide = np.zeros(len(offsets), bool) if incoherent is None else np.asarray(incoherent, bool)
        known = offsets[~wide & np.isfinite(offsets).all(axis=1)]
        if len(known) < 2:
            return cls(offsets * np.nan, wide)
        sampled = known[:: len(known) // _SAMPLED + 1]
        batches = np.array_split(sampled, min(len(sampled) * len(known) // _MOST_PAIRS + 1, len(sampled)))
        spacing = np.median(np.concatenate([_to_nearest(batch, known) for batch in batches]))
        return cls(offsets / (spacing if spacing > _SAME_PLACE else np.nan), wide)

    def distance(self, one: Rows | int, other: Rows | int) -> Floats:
        """The distance between beams, in beam spacings. The two indices broadcast."""
        east, north = self.offsets.T
        return np.asarray(np.sqrt((east[one] - east[other]) ** 2 + (north[one] - north[other]) ** 2))

    def are_adjacent(self, one: Rows | int, other: Rows | int) -> Mask:
        """Whether beams lie side by side. Each is adjacent to itself."""
        return np.asarray((self.distance(one, other) <= ADJACENT) | (one == other))

    @property
    def adjacent(self) -> "_Adjacency":
        """Indexed by some beams, whether each lies beside every beam."""
        return _Adjacency(self)

    @cached_property
    def placed(self) -> Mask:
        """The coherent beams whose place is known."""
        return np.asarray(np.isfinite(self.offsets).all(axis=1) & ~self.incoherent)


@dataclass(frozen=True)
class _Adjacency:
    """A square table whose rows are made on demand, since the whole of it would not fit in memory."""

    layout: Layout

    def __getitem__(self, beams: Rows | int) -> Mask:
        distinct, row = np.unique(beams, return_inverse=True)
        rows = self.layout.are_adjacent(distinct[:, None], np.arange(len(self.layout.offsets)))
        return np.asarray(rows[row.reshape(np.shape(beams))])


def simultaneous_sets(beams: Sequence[Beam]) -> list[tuple[list[int], Layout]]:
    """The indices of the beams that can be compared, set by set, with each set's layout."""
    names = [beam.lotaas_name for beam in beams]
    sets: dict[Hashable, list[int]] = defaultdict(list)
    for index, (beam, name, together) in enumerate(zip(beams, names, starts_and_bands(beams), strict=True)):
        if name:
            sets[name[:2]].append(index)  # the observation and its sub-array pointing
        else:
            sets[beam.pointing or together].append(index)
    return [(members, _layout([beams[index] for index in members], names)) for members in sets.values()]


def _layout(beams: Sequence[Beam], all_names: Sequence[lotaas.Name | None]) -> Layout:
    """Lay out beams by their positions, or by the LOTAAS grid if they are its beams and positions are missing."""
    positions = [beam.inf.position or (np.nan, np.nan) for beam in beams]
    names = [name for beam in beams if (name := beam.lotaas_name)]
    if not names:
        return Layout.from_positions(positions, [beam.incoherent for beam in beams])
    numbering = lotaas.numbering_of(
        [name for name in all_names if name and name.observation == names[0].observation],
        in_confirmations=any("/confirmations/" in path for beam in beams for path in beam.files),
    )
    measured = Layout.from_positions(positions, [name.beam == numbering.incoherent for name in names])
    if all(measured.placed[index] for index, name in enumerate(names) if name.beam in numbering.grid):
        return measured
    return Layout(np.array([numbering.offset(name.beam) or (np.nan, np.nan) for name in names]), measured.incoherent)


def _to_nearest(some: Floats, every: Floats) -> Floats:
    """The distance from each of some places to the nearest other one."""
    distances = np.hypot(every[:, 0] - some[:, :1], every[:, 1] - some[:, 1:])
    return np.partition(distances, 1, axis=1)[:, 1].copy()


def _projected(positions: Floats) -> Floats:
    """Degrees east and north of the beams' middle, on the tangent plane, which is safe at RA 0 and at the poles."""
    ra, dec = np.radians(positions.T)
    vectors = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    x, y, z = np.nansum(vectors, axis=0)
    middle_ra, middle_dec = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east = np.cos(dec) * np.sin(ra - middle_ra)
    north = np.sin(dec) * np.cos(middle_dec) - np.cos(dec) * np.sin(middle_dec) * np.cos(ra - middle_ra)
    return np.asarray(np.degrees(np.column_stack([east, north])))
