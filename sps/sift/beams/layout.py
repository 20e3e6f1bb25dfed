"""Tell which beams looked at the sky together, and how they lie beside each other."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.pointing_names import starts_and_bands
from sps.base.sky import middle_of, offsets_from
from sps.base.tables import Floats, Mask, Rows

# Distances between beams, in beam spacings.
ADJACENT = 1.45  # geometry: this takes in the diagonals of a square grid, but not a hexagonal grid's second ring
NEAR = 2.5  # tuned: within this, two beams' pulses at one DM are one source's. More would join distinct sources.
_SAME_PLACE = 1e-5  # degrees

# Sizes, for finding the spacing of many beams.
_N_SAMPLED = 500  # beams
_MOST_PAIRS = 100_000  # of beams, whose distances are held at once


@dataclass(frozen=True)
class Layout:
    """Simultaneous beams. `offsets` are east and north in beam spacings, and NaN where unknown."""

    offsets: Floats
    incoherent: Mask

    @classmethod
    def from_positions(cls, positions: ArrayLike, incoherent: ArrayLike | None = None) -> "Layout":
        """Lay out beams from rows of RA and Dec in degrees. Positions that mostly coincide count as unknown."""
        ra, dec = np.asarray(positions, float).reshape(-1, 2).T
        offsets = offsets_from(middle_of(ra, dec), ra, dec)
        is_incoherent = np.zeros(len(ra), bool) if incoherent is None else np.asarray(incoherent, bool)
        spacing = spacing_of(offsets[~is_incoherent & np.isfinite(offsets).all(axis=1)])
        if spacing <= _SAME_PLACE:  # a header's placeholder, or the centre of the pointing
            spacing = np.nan
        return cls(offsets / spacing, is_incoherent)

    def distance(self, one: Rows | int, other: Rows | int) -> Floats:
        """Give the distance between beams, in beam spacings. The two indices broadcast."""
        east, north = self.offsets.T
        return np.asarray(np.sqrt((east[one] - east[other]) ** 2 + (north[one] - north[other]) ** 2))

    def are_adjacent(self, one: Rows | int, other: Rows | int) -> Mask:
        """Tell whether beams lie side by side. Each is adjacent to itself."""
        return np.asarray((self.distance(one, other) <= ADJACENT) | (one == other))

    @property
    def adjacent(self) -> "_Adjacency":
        """A table of every beam against every beam, which says whether they are adjacent."""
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
    """Sort beams into the sets that can be compared. Returns each set's indices and its layout."""
    names = [beam.lotaas_name for beam in beams]
    sets: dict[Hashable, list[int]] = defaultdict(list)
    for index, (beam, name, start_and_band) in enumerate(zip(beams, names, starts_and_bands(beams), strict=True)):
        if name:
            sets[name[:2]].append(index)  # the observation and its sub-array pointing
        else:
            sets[beam.pointing or start_and_band].append(index)
    return [(members, _layout([beams[index] for index in members], names)) for members in sets.values()]


def spacing_of(offsets: Floats) -> float:
    """Find the median distance from a beam to its nearest neighbour, in the unit of `offsets`. One beam gives 0."""
    if len(offsets) < 2:
        return 0.0
    sampled = offsets[:: len(offsets) // _N_SAMPLED + 1]
    n_batches = min(len(sampled) * len(offsets) // _MOST_PAIRS + 1, len(sampled))
    distances = [_to_nearest(batch, offsets) for batch in np.array_split(sampled, n_batches)]
    return float(np.median(np.concatenate(distances)))


def _layout(beams: Sequence[Beam], all_names: Sequence[lotaas.Name | None]) -> Layout:
    """Lay out beams by their positions, or by the LOTAAS grid if they are its beams and positions are missing."""
    positions = [beam.inf.position or (np.nan, np.nan) for beam in beams]
    names = [name for beam in beams if (name := beam.lotaas_name)]
    # LOFAR names every project's beams as LOTAAS does, but its own files state where each points and how it was summed.
    is_stated = all(beam.from_raw and beam.files and beam.files[0].endswith("_bf.h5") for beam in beams)
    if is_stated or not names:
        return Layout.from_positions(positions, [beam.incoherent for beam in beams])
    numbering = lotaas.numbering_of(
        [name for name in all_names if name and name.observation == names[0].observation],
        in_confirmations=any("/confirmations/" in path for beam in beams for path in beam.files),
    )
    measured = Layout.from_positions(positions, [name.beam == numbering.incoherent for name in names])
    if all(measured.placed[index] for index, name in enumerate(names) if name.beam in numbering.grid):
        return measured
    offsets = [numbering.offset(name.beam) or (np.nan, np.nan) for name in names]
    return Layout(np.array(offsets), measured.incoherent)


def _to_nearest(some: Floats, every: Floats) -> Floats:
    """Find the distance from each of some places to the nearest other one."""
    distances = np.hypot(every[:, 0] - some[:, :1], every[:, 1] - some[:, 1:])
    return np.partition(distances, 1, axis=1)[:, 1].copy()
