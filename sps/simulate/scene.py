"""The stretch of an observation into which signals are put."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sps.base.tables import Floats
from sps.physics import dispersion_delay
from sps.simulate.draws import Rng, log_uniform
from sps.simulate.instrument import Instrument

N_SLICES = 32  # a size: the band is simulated in this many equal slices, whatever its channels


@dataclass(frozen=True, eq=False)
class Scene:
    """An instrument, observing for `duration` seconds as timed at the top channel.

    `live` has a 1 for each slice of the band that is in use, top first, and a 0 for each that is masked.
    """

    instrument: Instrument
    duration: float
    live: Floats

    @cached_property
    def edges(self) -> Floats:
        """The slices' edges in MHz, top first."""
        return np.linspace(self.instrument.band.high, self.instrument.band.low, N_SLICES + 1)

    @cached_property
    def lags(self) -> Floats:
        """Each edge's delay behind the top channel, in seconds per unit of DM."""
        return dispersion_delay(1.0, self.edges, self.instrument.band.high)

    @cached_property
    def frequencies(self) -> Floats:
        """The slices' centre frequencies, over that of the band."""
        return np.asarray((self.edges[:-1] + self.edges[1:]) / (self.edges[0] + self.edges[-1]))

    @property
    def sweep(self) -> float:
        """The delay across the band, in seconds per unit of DM."""
        return float(self.lags[-1])

    @property
    def dm_range(self) -> tuple[float, float]:
        """The first and the last trial DM."""
        return float(self.instrument.dms[0]), float(self.instrument.dms[-1])

    def normalised(self, spectrum: Floats) -> Floats:
        """Scale the unmasked part of a spectrum to a sum of 1. One that is all masked becomes flat."""
        seen = np.where(spectrum > 1e-3 * spectrum.max(), spectrum, 0) * self.live
        if not seen.any():
            seen = self.live
        return np.asarray(seen / seen.sum())


def random_mask(rng: Rng) -> Floats:
    """Draw which slices are live (1) or masked (0). Most masks are empty, and the worst take nearly half."""
    live = np.ones(N_SLICES)
    n_gaps = rng.integers(1, 4) if rng.random() < 0.4 else 0
    for _ in range(n_gaps):
        first = rng.integers(-2, N_SLICES)
        stop = first + int(log_uniform(rng, 1, 7))
        live[max(first, 0) : max(stop, 0)] = 0
    return live
