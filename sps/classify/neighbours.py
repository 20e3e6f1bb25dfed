"""A prior for each pulse from its neighbours in DM: the beam's other pulses at that DM, at any time.

A faint pulse and a ripple on faint interference can look alike. But a source repeats at one DM and width, and
interference falls anywhere, so the odds to start from are the ratio of the two kinds among a pulse's neighbours.
The peaks that are close to it in time as well are another matter: they are among its shape features.
"""

import numpy as np

from sps.base.tables import Floats, PulseTable, Rows
from sps.classify.forest import probability

# The paper has no such step. Its sizes were chosen on simulations.
_WINDOW = 1.5  # natural units each way
_SURROUNDINGS = 8  # windows, over which interference is also averaged
_LIKENESS = np.array([1, 0.7, 0.25, 0.08])  # of widths that are 0, 1, 2, and 3 or more octaves apart
_LONE_PULSES = 20  # assumed in any beam, beside as much unseen interference: a quiet beam shifts nothing
_LEAST_INTERFERENCE = 0.05  # assumed in any window
_LOWEST, _HIGHEST = -4.0, 3.5  # shifts of the log-odds
_BEYOND_DOUBT = 1.4  # times the trusted S/N
_ROUNDS = 2


def with_neighbours(log_odds: Floats, pulses: PulseTable, trusted_snr: float) -> Floats:
    """The log-odds, moved by each pulse's neighbours. One above `trusted_snr` can be a candidate alone."""
    order = np.argsort(pulses["dm"], kind="stable")
    pulses, own = pulses.take(order), log_odds[order]
    dm = pulses["dm"]
    reach = _WINDOW * pulses["dm_unit"] + pulses["dm_step"]
    near = np.searchsorted(dm, [dm - reach, dm + reach])
    around = np.searchsorted(dm, [dm - _SURROUNDINGS * reach, dm + _SURROUNDINGS * reach])
    octaves, octave = np.unique(np.round(np.log2(pulses["width"])).astype(int), return_inverse=True)
    likeness = _LIKENESS[np.minimum(abs(octaves[:, None] - octaves), len(_LIKENESS) - 1)][octave]

    def among(weights: Floats, window: Rows) -> Floats:
        """Sum the weights of the other pulses in each pulse's window. One of another width counts for less."""
        totals = np.zeros((len(weights) + 1, len(octaves)))
        np.cumsum(likeness * weights[:, None], axis=0, out=totals[1:])
        return np.asarray(np.maximum(totals[window[1], octave] - totals[window[0], octave] - weights, 0))

    # Half as far down at most for a pulse that could be a discovery by itself, and soon not at all.
    brightness = pulses["snr"].astype(float) / max(trusted_snr, 1e-6)
    lowest = np.where(brightness > 1, np.interp(brightness, [1, _BEYOND_DOUBT], [_LOWEST / 2, 0]), _LOWEST)
    shift = np.zeros(len(own))
    for _ in range(_ROUNDS):
        real = probability(own + shift)
        interference = (among(1 - real, near) + among(1 - real, around) / _SURROUNDINGS) / 2
        alone = _LONE_PULSES / (_LONE_PULSES + (1 - real).sum())
        ratio = alone + among(real, near) / (interference + _LEAST_INTERFERENCE)
        shift = np.clip(np.log(ratio), lowest, _HIGHEST)
    moved = np.empty(len(own))
    moved[order] = own + shift
    return moved
