"""Dispersion. Frequencies are in MHz, times in seconds and DM in pc cm^-3.

The *sweep* is the time that a pulse takes to cross the band, per unit of DM. A pulse's *natural unit* is its width over
the sweep: the DM error that smears it by its own width.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# PRESTO's rounded value, not the physical 4148.808: trial DMs mean what the dedisperser took them to mean.
DISPERSION_CONSTANT = 1 / 2.41e-4
SECONDS_PER_DAY = 86400.0
# Tuned, in natural units. Two units from its DM a pulse still has about three quarters of its S/N.
NEAR_DM_ZERO = 2.0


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


def bow_tie_reach(dm_error: ArrayLike, sweep: ArrayLike, slack: ArrayLike = 0.0) -> NDArray[np.float64]:
    """How far from a pulse's aligned time its events can lie, at a wrong DM.

    At a DM error e a pulse is smeared over sweep x e seconds, half of them to each side of its aligned time. So its
    events fill a bow tie in the plane of DM and aligned time.

    Parameters
    ----------
    dm_error : array_like
        The distance from the pulse's DM in pc cm^-3, of either sign.
    sweep : array_like
        Seconds across the band, per pc cm^-3.
    slack : array_like
        Seconds to add, usually for the widths of the pulse and of the boxcar.

    Returns
    -------
    ndarray
        Seconds, each way.
    """
    return np.asarray(np.add(np.multiply(np.abs(dm_error), sweep) / 2, slack))


def is_near_dm_zero(dm: ArrayLike, dm_unit: ArrayLike, n_units: float = NEAR_DM_ZERO) -> NDArray[np.bool_]:
    """Whether a signal is so wide for its DM that it may be undispersed, as interference from the ground is.

    Parameters
    ----------
    dm : array_like
        In pc cm^-3.
    dm_unit : array_like
        The signal's natural unit in pc cm^-3: its width over the sweep of the band that it lights.
    n_units : float
        How many natural units count as near. Within the default, DM 0 fits a faint pulse about as well as its DM does.

    Returns
    -------
    ndarray of bool
        True for each signal that is nearer to DM 0 than that.
    """
    return np.asarray(np.less(dm, np.multiply(n_units, dm_unit)))


def dropped_start(dm: ArrayLike, call_ends: ArrayLike, sweep: float, block_time: float) -> NDArray[np.float64]:
    """Seconds that mpiprepsubband drops from the start of a time series, without recording it.

    A call dedisperses a range of DMs, and skips the whole read blocks that fit in the sweep at the end of that range.
    """
    ends = np.sort(call_ends)
    call = np.searchsorted(ends, np.add(dm, 1e-6))  # The DM at which one call ends is the next call's first.
    end_dm = ends.take(call, mode="clip")
    return np.asarray(block_time * np.floor(sweep * end_dm / block_time))
