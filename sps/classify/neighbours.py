"""A prior for each pulse from its neighbours in DM: the beam's other pulses at that DM, at any time.

A faint pulse and a ripple on faint interference can look alike. But a source repeats at one DM and width, and
interference falls anywhere, so the odds to start from are the ratio of the two kinds among a pulse's neighbours.
The peaks that are close to it in time as well are another matter: they are among its shape features.
"""

import numpy as np

from sps.base.tables import Floats, PulseTable, Rows, joined, own_units
from sps.classify.forest import probability

# The paper has no such step. Its sizes were chosen on simulations.
_WINDOW = 1.5  # own units each way
_SURROUNDINGS = 8  # windows, over which interference is also averaged
_LIKENESS = np.array([1, 0.7, 0.25, 0.08])  # of widths that are 0, 1, 2, and 3 or more octaves apart
_LONE_PULSES = 20  # assumed in any beam, beside as much unseen interference: a quiet beam shifts nothing
_LEAST_INTERFERENCE = 0.05  # assumed in any window
_LOWEST, _HIGHEST = -4.0, 3.5  # shifts of the log-odds
_BEYOND_DOUBT = 1.4  # times the trusted S/N
_SLIVER = 0.2  # of the sweep
_NEAR_ZERO = 3.0  # own units
_FEW_SPARKS = 3  # at its own DM and width, halve the odds of a lone pulse that is near DM 0
_PASSING_SPARKS = 0.15  # of a crowd of sparks look real, and so are no sign of a source
_SURELY_RFI = -12.0  # log-odds
_ROUNDS = 2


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
    near = np.searchsorted(dm, [dm - reach, dm + reach])
    around = np.searchsorted(dm, [dm - _SURROUNDINGS * reach, dm + _SURROUNDINGS * reach])
    octaves, octave = np.unique(np.round(np.log2(pulses["width"])).astype(int), return_inverse=True)
    likeness = _LIKENESS[np.minimum(abs(octaves[:, None] - octaves), len(_LIKENESS) - 1)].take(octave, axis=1)

    def among(weights: Floats, *windows: Rows) -> list[Floats]:
        """Sum the weights of the other pulses in each pulse's windows. One of another width counts for less."""
        totals = np.zeros((len(octaves), len(weights) + 1))
        np.cumsum(likeness * weights, axis=1, out=totals[:, 1:])
        ends = [totals.take(octave * totals.shape[1] + window) for window in windows]
        return [np.maximum(last - first - weights, 0) for first, last in ends]

    # Half as far down at most for a pulse that could be a discovery by itself, and soon not at all.
    brightness = pulses["snr"].astype(float) / max(trusted_snr, 1e-6)
    lowest = np.where(brightness > 1, np.interp(brightness, [1, _BEYOND_DOUBT], [_LOWEST / 2, 0]), _LOWEST)
    # However bright, a burst in a sliver of the band or near DM 0 has twins on the ground.
    near_zero = dm < _NEAR_ZERO * unit
    lowest = np.where(pulses["lit_share"] < _SLIVER, np.minimum(lowest, _LOWEST / 2), lowest)
    lowest = np.where(near_zero, _LOWEST, lowest)
    shift = np.zeros(len(own))
    for _ in range(_ROUNDS):
        real = probability(own + shift)
        (real_near,) = among(real, near)
        rfi_near, rfi_around = among(1 - real, near, around)
        interference = (rfi_near + rfi_around / _SURROUNDINGS) / 2
        alone = _LONE_PULSES / (_LONE_PULSES + (1 - real).sum())
        alone = alone / (1 + near_zero * interference / _FEW_SPARKS)
        sources = np.maximum(real_near - near_zero * _PASSING_SPARKS * interference, 0)
        ratio = alone + sources / (interference + _LEAST_INTERFERENCE)
        shift = np.clip(np.log(ratio), lowest, _HIGHEST)
    moved = np.empty(len(own))
    moved[order] = own + shift
    return moved[:n_scored]
