"""Rules that tell pulses from interference with no training."""

import numpy as np

from sps.classify.shape import RADII, Shapes
from sps.tables import Rejection, Table

_NEAREST_TO_ZERO = 2.0  # natural units: any nearer, and DM 0 would fit about as well
_FAR = (RADII >= 4) & (RADII <= 16)  # where a broadband pulse has lost half its S/N or more
_FILLED = 0.5
_FLAT = 0.7  # share of the peak's S/N
_NOISE = 2.0  # S/N that noise and an uneven spectrum may add


def is_undispersed(pulses: Table) -> Table:
    return np.asarray(pulses["dm"] < _NEAREST_TO_ZERO * pulses["dm_unit"])


def apply_filters(shapes: Shapes) -> Table:
    """The first rule that each pulse breaks."""
    pulses, rings = shapes.pulses, shapes.rings
    snr = pulses["snr"][:, None, None]
    too_bright = (rings["fill"] >= _FILLED) & (rings["snr"] > shapes.expected_snr + _NOISE)
    flat = too_bright & (rings["snr"] > _FLAT * snr)
    rules = {
        Rejection.UNDISPERSED: is_undispersed(pulses),
        Rejection.OFF_PEAK: (rings["snr"] > snr)[:, :, RADII <= 4].any(axis=(1, 2)),
        Rejection.FLAT_SNR: (flat[:, :, _FAR].sum(axis=2) >= 2).any(axis=1),
    }
    return np.select(list(rules.values()), list(rules), Rejection.ACCEPTED)
