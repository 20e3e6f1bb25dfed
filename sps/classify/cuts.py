"""The cuts on a pulse's events, S/N and DM."""

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Array, Mask, PulseTable, Rejection
from sps.group.pulse_table import search_threshold

_FEWEST_EVENTS = 5  # as in the program of Michilli et al. 2018
_LOWEST_DM = 2.0  # the nearest known pulsars have 2.4
_CLEAR_OF_NOISE = 2.5  # S/N above the search's threshold; a choice, tested on simulations
_SURE_OF_EVENTS = 3 * _FEWEST_EVENTS  # expected of an ideal pulse; a real one's wings are fainter


def apply_cuts(pulses: PulseTable, settings: Settings, n_trials: int = _FEWEST_EVENTS) -> Array:
    """Return a `Rejection` for each of a beam's pulses: the first cut that it fails, or ACCEPTED."""
    if settings.min_events is None:
        few = (pulses["n_events"] < min(_FEWEST_EVENTS, n_trials)) & ~_bright_but_sparse(pulses, settings)
    else:
        few = pulses["n_events"] < settings.min_events
    cuts = {
        Rejection.FEW_EVENTS: few,
        Rejection.LOW_SNR: pulses["snr"] < np.float32(settings.min_snr),
        Rejection.LOW_DM: pulses["dm"] < (_LOWEST_DM if settings.min_dm is None else settings.min_dm),
    }
    return np.select(list(cuts.values()), list(cuts), Rejection.ACCEPTED)


def _bright_but_sparse(pulses: PulseTable, settings: Settings) -> Mask:
    """Pulses that could be a discovery alone, where a coarse grid or a high threshold leaves room for few events."""
    threshold = search_threshold(pulses)
    sparse = np.asarray(pulses["snr"] > max(settings.single_snr, threshold + _CLEAR_OF_NOISE))
    bright = pulses[sparse]
    # S/N falls as the root of the DM error, so this is the range of DM in which the pulse tops the threshold.
    span = 2 * (bright["snr"].astype(float) / threshold) ** 2 * bright["dm_unit"]
    sparse[sparse] = span < _SURE_OF_EVENTS * bright["dm_step"]
    return sparse
