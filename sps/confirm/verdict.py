"""What the raw data say of a candidate. Where they cannot tell, they say nothing."""

import numpy as np

from sps.base.tables import Mask, Table

SEEN, ABSENT, NARROW_BAND, UNKNOWN = "seen", "absent", "narrow-band", ""

# The best boxcar in noise passes the first about once in 200 looks, and the second never.
_LIKELY_SNR, CERTAIN_SNR = 4.5, 6.0
_LIKELY_SHARE = 1 / 3  # of the pulses, if none is certain; our own choice, far above what noise passes
# Bursts of repeating FRBs commonly fill a fifth of the band. One that fills less must be dispersed within its part.
NARROW = 0.1


def is_seen(measured: Table, pulses: Table) -> Mask:
    """Which pulses are there. A faint peak does not pass for a pulse that was reported bright."""
    return np.asarray(measured["snr"] >= np.clip(pulses["snr"] / 2, _LIKELY_SNR, CERTAIN_SNR))


def verdict_on(measured: Table, pulses: Table) -> str:
    """Give a candidate's `raw_check`, from the measurements of its pulses, brightest first."""
    seen = is_seen(measured, pulses)
    n_measured = np.isfinite(measured["snr"]).sum()
    if (measured["snr"] >= CERTAIN_SNR).any() or seen.sum() > _LIKELY_SHARE * n_measured:
        narrow = (measured["band_share"][seen] <= NARROW) & (measured["dispersed"][seen] != 1)
        return NARROW_BAND if narrow[0] and narrow.mean() > 0.5 else SEEN
    # Masked and dead channels take S/N with them.
    return ABSENT if (pulses["snr"] * np.sqrt(measured["coverage"]) >= CERTAIN_SNR).any() else UNKNOWN
