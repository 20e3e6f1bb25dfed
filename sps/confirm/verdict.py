"""What the raw data say of a candidate. Where they cannot tell, they say nothing."""

import numpy as np
from numpy.typing import ArrayLike

from sps.base.tables import Floats, Kind, Mask, Table

SEEN, ABSENT, NARROW_BAND, UNKNOWN = "seen", "absent", "narrow-band", ""

# In 2,100 looks at noise, none passed the first in the whole band. In a part of the band, of which there are hundreds,
# one look in a thousand reached 5.5.
_LIKELY_SNR, CERTAIN_SNR, _CERTAIN_IN_PART = 4.5, 6.0, 7.0
CLEAR_SIGMAS = 4.0  # by which one track must fit better than another
_LIKELY_SHARE = 1 / 3  # of the pulses, if none is certain; our own choice, far above what noise passes
# Bursts of repeating FRBs commonly fill a fifth of the band. One that fills less must be dispersed within its part.
NARROW = 0.1


def least_snr_for(reported_snr: ArrayLike) -> Floats:
    """The S/N from which a pulse is seen. A faint peak does not pass for a pulse that was reported bright."""
    return np.asarray(np.clip(np.divide(reported_snr, 2), _LIKELY_SNR, CERTAIN_SNR))


def whole_band_snr(measured: Table) -> Floats:
    """The S/N that MEASURED rows would have in the sum of all channels, which is what other programs report."""
    return np.asarray(measured["snr"] * np.sqrt(np.nan_to_num(measured["band_share"], nan=1)))


def is_narrow(measured: Table) -> Mask:
    """Which MEASURED or FIT rows light as little of the band as a transmitter does, and are not dispersed in it."""
    return np.asarray((measured["band_share"] <= NARROW) & (measured["kind"] != Kind.BURST))


def is_certain(measured: Table) -> Mask:
    """Which MEASURED rows noise cannot have made."""
    return np.asarray((whole_band_snr(measured) >= CERTAIN_SNR) | (measured["snr"] >= _CERTAIN_IN_PART))


def is_seen(measured: Table, pulses: Table) -> Mask:
    """Which pulses are there."""
    is_bright = is_certain(measured) | (whole_band_snr(measured) >= least_snr_for(pulses["snr"]))
    return np.asarray(is_bright & np.isfinite(measured["dm"]))


def verdict_on(measured: Table, pulses: Table) -> str:
    """Give a candidate's `raw_check`, from the measurements of its pulses, brightest first."""
    seen = is_seen(measured, pulses)
    n_measured = np.isfinite(measured["snr"]).sum()
    if is_certain(measured[seen]).any() or seen.sum() > _LIKELY_SHARE * n_measured:
        narrow = is_narrow(measured[seen])
        return NARROW_BAND if narrow[0] and narrow.mean() > 0.5 else SEEN
    # Masked and dead channels take S/N with them.
    return ABSENT if (pulses["snr"] * np.sqrt(measured["coverage"]) >= CERTAIN_SNR).any() else UNKNOWN
