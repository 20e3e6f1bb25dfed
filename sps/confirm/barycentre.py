"""Between a telescope's clock and the Solar System's barycentre.

This calls ERFA, the library under astropy's time and coordinates, with its built-in ephemeris. Going to it directly
needs no table of the Earth's rotation, so nothing is downloaded and nothing expires.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sps.base.sky import Position
from sps.base.tables import Floats
from sps.confirm.sites import Site, site_of
from sps.physics import DISPERSION_CONSTANT, SECONDS_PER_DAY

_NODES_PER_DAY = 1440  # between nodes a minute apart, the light time is linear to 0.05 microseconds
_MJD_ZERO = 2400000.5  # as a Julian date
_TT_MINUS_TAI = 32.184  # seconds, by definition


@dataclass(frozen=True)
class Sightline:
    """A telescope and where it looks. An unknown telescope stands at the Earth's centre."""

    position: Position
    telescope: str = ""

    def correction(self, mjd: ArrayLike) -> Floats:
        """Return the seconds to add to a UTC arrival at the telescope to get the TDB arrival at the barycentre."""
        mjd = np.asarray(mjd, np.float64)
        return self._smooth_part(mjd) + _tt_minus_utc(mjd)

    def doppler(self, mjd: ArrayLike) -> Floats:
        """Return the telescope's speed away from the source, as a fraction of light's."""
        mjd = np.asarray(mjd, np.float64)
        minute = 60 / SECONDS_PER_DAY
        return (self._smooth_part(mjd - minute) - self._smooth_part(mjd + minute)) / 120

    def topocentric_seconds(self, start: ArrayLike, elapsed: ArrayLike) -> Floats:
        """Convert seconds that `elapsed` at the barycentre to seconds at the telescope since the UTC MJD `start`."""
        start = np.asarray(start, np.float64)
        seconds = elapsed = np.asarray(elapsed, np.float64)
        at_start = self._smooth_part(start)
        for _ in range(2):
            seconds = elapsed - (self._smooth_part(start + seconds / SECONDS_PER_DAY) - at_start)
        return seconds

    def topocentric_start(self, epoch: ArrayLike, dm: ArrayLike, top_frequency: float) -> Floats:
        """Return the UTC MJD of bin 0 of a barycentred series, whose epoch PRESTO gives at infinite frequency."""
        epoch = np.asarray(epoch, np.float64)
        frequency = top_frequency * (1 + self.doppler(epoch))
        arrival = epoch + DISPERSION_CONSTANT * np.asarray(dm, np.float64) / frequency**2 / SECONDS_PER_DAY
        return self.at_telescope(arrival)

    def at_telescope(self, arrival: Floats) -> Floats:
        """Convert the TDB MJD of an arrival at the barycentre to the UTC MJD of the arrival at the telescope."""
        mjd = arrival
        # The correction changes by a part in 10,000 of the time that passes, so each round gains four digits.
        for _ in range(3):
            mjd = arrival - self.correction(mjd) / SECONDS_PER_DAY
        return np.asarray(mjd)

    def _smooth_part(self, mjd: Floats) -> Floats:
        """Return the correction without the leap seconds: the light time plus TDB - TT.

        It is interpolated, so that a million times cost no more than the minutes that they span.
        """
        known = np.isfinite(mjd)
        if not known.any():
            return np.full(mjd.shape, np.nan)
        before = np.unique(np.floor(np.clip(mjd[known], 0, 1e6) * _NODES_PER_DAY))
        nodes = np.union1d(before, before + 1) / _NODES_PER_DAY
        site = site_of(self.telescope)
        states = np.array([_state(node, site) for node in nodes.tolist()])
        ra, dec = np.radians(self.position)
        # The first three terms project the telescope's place on the line of sight, and the last adds TDB - TT.
        towards = [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec), 1.0]
        return np.asarray(np.interp(mjd, nodes, states @ towards))


@functools.lru_cache(maxsize=4096)  # The beams of a pointing ask for the same times.
def _state(utc: float, site: Site | None) -> Floats:
    """Return the telescope's x, y and z from the barycentre in light seconds, and then TDB - TT in seconds."""
    import erfa

    tt = utc + _tt_minus_utc(np.asarray(utc)) / SECONDS_PER_DAY
    # The bare ufuncs return a status where the wrappers would warn of a year beyond the leap-second table.
    place = erfa.ufunc.epv00(_MJD_ZERO, tt)[1]["p"] * erfa.DAU
    if site:
        # Taking UT1 for UTC, and no polar motion, moves the site by under 1.5 microseconds of light.
        to_terrestrial = erfa.c2t00b(_MJD_ZERO, tt, _MJD_ZERO, utc, 0.0, 0.0)
        place = place + erfa.trxp(to_terrestrial, erfa.gd2gc(erfa.WGS84, *np.radians(site[:2]), site.height))
    return np.append(place / erfa.CMPS, erfa.dtdb(_MJD_ZERO, tt, 0.0, 0.0, 0.0, 0.0))


def _tt_minus_utc(mjd: Floats) -> Floats:
    import erfa

    year, month, day, fraction, _ = erfa.ufunc.jd2cal(_MJD_ZERO, np.clip(np.nan_to_num(mjd), 0, 1e6))
    return np.asarray(erfa.ufunc.dat(year, month, day, fraction)[0] + _TT_MINUS_TAI)
