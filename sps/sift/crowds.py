"""Faint rows of a clustered list that are only the tail of its pointing's interference.

With events, the classifier removes such pulses by their shape. A list has no shapes, so only their number tells.
"""

import math

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Floats, Mask
from sps.sift.flashes import TWIN_SNR, TWIN_WIDTHS
from sps.sift.significance import least_score

CROWD = 10  # look-alikes; the paper shows no more candidates than this of a beam
MARGIN = 2.0  # over `single_snr`: twice the error of an S/N. Anything brighter is always a candidate.


def are_in_crowd(snr: Floats, width: Floats, score: Floats, n_beams: int, settings: Settings) -> Mask:
    """Tell which of a pointing's would-be candidates are barely over the cut, and outshone by many that look alike.

    `snr` and `width` are those of each one's brightest row. One that is beyond chance, even with a try in every beam,
    is in no crowd and adds to none.
    """
    by_chance = score <= least_score(n_beams, settings)
    is_marginal = by_chance & (snr <= settings.single_snr + MARGIN)
    octave = np.rint(np.log2(width))
    in_crowd = np.zeros(len(snr), bool)
    for own in np.unique(octave[is_marginal]).tolist():
        rows = np.flatnonzero(is_marginal & (octave == own))
        alike = np.sort(snr[by_chance & (abs(octave - own) <= math.log2(TWIN_WIDTHS))])
        # A tail of interference piles up at the cut. A few bursts of all brightnesses do not.
        if alike.searchsorted(settings.single_snr + MARGIN, "right") < CROWD:
            continue
        first, stop = alike.searchsorted([snr[rows], TWIN_SNR * snr[rows]], "right")
        in_crowd[rows] = stop - first >= CROWD
    return in_crowd
