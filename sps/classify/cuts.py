"""The cuts on a pulse's events, S/N and DM."""

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Array, Rejection
from sps.group.pulse_table import Measured
from sps.group.ridges import has_ridge

FEWEST_EVENTS = 5  # as in the program of Michilli et al. 2018
LOWEST_DM = 2.0  # the nearest known pulsars have 2.4


def apply_cuts(measured: Measured, settings: Settings, n_trials: int = FEWEST_EVENTS) -> Array:
    """Return a `Rejection` for each of a beam's pulses: the first cut that it fails, or ACCEPTED."""
    pulses, peaks = measured.pulses, measured.peaks
    if settings.min_events is None:
        few = pulses["n_events"] < min(FEWEST_EVENTS, n_trials)
        # Noise makes no such event. A coarse grid, a narrow search or a rejected block may have left it few friends.
        few &= ~has_ridge(peaks, measured.threshold)
    else:
        few = pulses["n_events"] < settings.min_events
    rejection = np.full(len(pulses), Rejection.ACCEPTED, np.uint8)
    rejection[peaks["dm"] < (LOWEST_DM if settings.min_dm is None else settings.min_dm)] = Rejection.LOW_DM
    rejection[peaks["snr"] < np.float32(settings.min_snr)] = Rejection.LOW_SNR
    rejection[few] = Rejection.FEW_EVENTS
    return rejection
