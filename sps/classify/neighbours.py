"""A prior for each pulse from its neighbours in DM: the beam's other pulses at that DM, at any time.

A faint pulse and a ripple on faint interference can look alike. But a source repeats at one DM and width, and
interference falls anywhere, so the odds to start from are the ratio of the two kinds among a pulse's neighbours.
The peaks that are close to it in time as well are another matter: they are among its shape features.
"""

import numpy as np

from sps._core import _prior
from sps.base.tables import Floats, PulseTable, joined, own_units

# The paper has no such step. Its sizes were chosen on simulations.
_WINDOW = 1.5  # own units each way
_LOWEST = -4.0  # shift of the log-odds
_BEYOND_DOUBT = 1.4  # times the trusted S/N
_SLIVER = 0.2  # of the sweep
_NEAR_ZERO = 3.0  # own units
_SURELY_RFI = -12.0  # log-odds


def with_neighbours(
    log_odds: Floats, pulses: PulseTable, trusted_snr: float, sparks: PulseTable | None = None
) -> Floats:
    """The log-odds, moved by each pulse's neighbours. One above `trusted_snr` can be a candidate alone.

    `sparks` were cut for their low DM. Noise moves the peak of a few in every hundred to where it passes for a pulse.
    """
    n_scored = len(pulses)
    if sparks is not None:
        pulses = joined([pulses, sparks], pulses.dtype)
        log_odds = np.append(log_odds, np.full(len(sparks), _SURELY_RFI))
    order = np.argsort(pulses["dm"], kind="stable")
    pulses, own = pulses.take(order), log_odds[order]
    dm, unit = pulses["dm"].copy(), own_units(pulses)
    reach = _WINDOW * unit + pulses["dm_step"]
    octave = np.round(np.log2(pulses["width"])).astype(np.int64)
    octave -= octave.min() if len(octave) else 0

    # Half as far down at most for a pulse that could be a discovery by itself, and soon not at all.
    brightness = pulses["snr"].astype(float) / max(trusted_snr, 1e-6)
    lowest = np.where(brightness > 1, np.interp(brightness, [1, _BEYOND_DOUBT], [_LOWEST / 2, 0]), _LOWEST)
    # However bright, a burst in a sliver of the band or near DM 0 has twins on the ground.
    near_zero = dm < _NEAR_ZERO * unit
    lowest = np.where(pulses["lit_share"] < _SLIVER, np.minimum(lowest, _LOWEST / 2), lowest)
    lowest = np.where(near_zero, _LOWEST, lowest)
    shift = _prior.find_shifts(dm, reach, octave, own, near_zero.view(np.uint8), lowest)
    moved = np.empty(len(own))
    moved[order] = own + shift
    return moved[:n_scored]
