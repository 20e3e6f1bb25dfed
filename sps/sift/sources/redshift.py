"""The redshifts that a DM beyond the Galaxy's allows, by the Macquart relation."""

import numpy as np

from sps.base.tables import Floats

# What is assumed at the two ends of the range. DMs are in pc cm^-3, and the host's is in its own frame.
HALO_DM = (30, 80)
HOST_DM = (0, 200)
COSMIC_SCATTER = 0.2  # the share by which one sightline's intergalactic DM may differ from the mean

# Planck's flat cosmology of 2018. The DM for each unit of a small redshift is 3 c H0 Omega_b / (8 pi G m_p), times 0.84
# of the baryons outside galaxies, times 7/8 of an electron for each.
_OMEGA_MATTER = 0.30966
_DM_PER_REDSHIFT = 1115.3 * 0.84 * 7 / 8
_REDSHIFTS = np.linspace(0, 6, 3001)  # Beyond these the gas was not yet ionised.


def redshift_range(excess: Floats) -> tuple[Floats, Floats]:
    """Give the lowest and the highest redshift for DMs in excess of the Galaxy's disc. Either may be NaN.

    The highest is unknown if it would lie beyond the era in which the relation holds.
    """
    slope = _DM_PER_REDSHIFT * (1 + _REDSHIFTS) / np.sqrt(_OMEGA_MATTER * (1 + _REDSHIFTS) ** 3 + 1 - _OMEGA_MATTER)
    cosmic = np.append(0, np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(_REDSHIFTS)))
    most = HALO_DM[1] + (1 + COSMIC_SCATTER) * cosmic + HOST_DM[1] / (1 + _REDSHIFTS)
    least = HALO_DM[0] + (1 - COSMIC_SCATTER) * cosmic + HOST_DM[0] / (1 + _REDSHIFTS)
    return np.interp(excess, most, _REDSHIFTS).round(3), np.interp(excess, least, _REDSHIFTS, right=np.nan).round(3)
