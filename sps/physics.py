"""Dispersion. Frequencies are in MHz, times in seconds and DM in pc cm^-3."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# PRESTO's rounded value, not the physical 4148.808: trial DMs mean what the dedisperser took them to mean.
DISPERSION_CONSTANT = 1 / 2.41e-4
SECONDS_PER_DAY = 86400.0


class Band(NamedTuple):
    """An observing band.

    Attributes
    ----------
    low, high : float
        The centres of the lowest and the highest channel, in MHz.
    """

    low: float
    high: float

    @property
    def sweep(self) -> float:
        """Seconds that a pulse takes to cross the band, per pc cm^-3 of DM."""
        return float(dispersion_delay(1.0, self.low, self.high))

    def frequency_at(self, share: ArrayLike) -> NDArray[np.float64]:
        """Say what frequency a pulse has reached after a share of its sweep.

        Parameters
        ----------
        share : array_like
            0 at the top of the band, and 1 at the bottom.

        Returns
        -------
        ndarray
            MHz.
        """
        share = np.clip(np.asarray(share, np.float64), 0, 1)
        return np.asarray((self.high**-2.0 + share * (self.low**-2.0 - self.high**-2.0)) ** -0.5)


def dispersion_delay(dm: ArrayLike, frequency: ArrayLike, reference: float) -> NDArray[np.float64]:
    """How much later a pulse arrives at `frequency` than at `reference`."""
    per_dm = DISPERSION_CONSTANT * (np.asarray(frequency, np.float64) ** -2 - reference**-2.0)
    return np.asarray(np.asarray(dm, np.float64) * per_dm)


def dropped_start(dm: ArrayLike, call_ends: ArrayLike, sweep: float, block_time: float) -> NDArray[np.float64]:
    """Seconds that mpiprepsubband skips unrecorded: the whole read blocks in the sweep at which a DM's call ends."""
    ends = np.sort(call_ends)
    call = np.searchsorted(ends, np.add(dm, 1e-6))  # the DM at which one call ends is the next one's first
    end_dm = ends.take(call, mode="clip")
    return np.asarray(block_time * np.floor(sweep * end_dm / block_time))
