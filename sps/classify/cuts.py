"""The cuts on a pulse's events, S/N and DM."""

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Array, PulseTable, Rejection
from sps.group.pulse_table import search_threshold
from sps.group.ridges import CLEAR_OF_NOISE

_FEWEST_EVENTS = 5  # as in the program of Michilli et al. 2018
_LOWEST_DM = 2.0  # the nearest known pulsars have 2.4


def apply_cuts(pulses: PulseTable, settings: Settings, n_trials: int = _FEWEST_EVENTS) -> Array:
    """Return a `Rejection` for each of a beam's pulses: the first cut that it fails, or ACCEPTED."""
    if settings.min_events is None:
        few = pulses["n_events"] < min(_FEWEST_EVENTS, n_trials)
        # Noise makes no such event. A coarse grid, a narrow search or a rejected block may have left it few friends.
        few &= pulses["snr"] < search_threshold(pulses) + CLEAR_OF_NOISE
    else:
        few = pulses["n_events"] < settings.min_events
    cuts = {
        Rejection.FEW_EVENTS: few,
        Rejection.LOW_SNR: pulses["snr"] < np.float32(settings.min_snr),
        Rejection.LOW_DM: pulses["dm"] < (_LOWEST_DM if settings.min_dm is None else settings.min_dm),
    }
    return np.select(list(cuts.values()), list(cuts), Rejection.ACCEPTED)
