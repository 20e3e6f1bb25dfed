"""Rules that tell pulses from interference with no training."""

import numpy as np

from sps.base.events import Events
from sps.base.tables import Array, Mask, PulseTable, Rejection, Table

_NEAREST_TO_ZERO = 2.0  # natural units: any nearer, and DM 0 would fit about as well
_NARROWEST_RANGE = 4.0  # natural units: as much on each side of a pulse


def is_undispersed(pulses: PulseTable) -> Mask:
    """Whether each pulse is so wide for its DM that DM 0 would fit it too."""
    return np.asarray(pulses["dm"] < _NEAREST_TO_ZERO * pulses["dm_unit"])


def is_cramped(pulses: PulseTable, events: Events) -> Mask:
    """Whether the search is of so narrow a range, around a known DM, that a pulse's shape can tell nothing."""
    low, high = events.trials["dm"].min(initial=np.inf), events.trials["dm"].max(initial=0)
    is_targeted = low > high - low  # a search that reaches down toward DM 0 shows whether a pulse is dispersed
    return np.asarray(is_targeted & (high - low < _NARROWEST_RANGE * pulses["dm_unit"]))


def apply_filters(pulses: PulseTable, shape: Table) -> Array:
    """The first rule that each pulse breaks, by its shape features. Each costs a few per cent of pulses at most."""
    # The ideas are those of the 2018 program's rules. The numbers are choices, tested on simulations.
    as_bright_at_zero = shape["at_zero"] > 0.8
    beside_brighter = shape["top_near"] > 1.05
    mostly_wing = (shape["wing_peak"] > 1.2) & (shape["over_wings"] < 5)
    # Eight natural units out, a broadband pulse has lost two thirds of its S/N.
    still_bright = np.maximum(shape["level_max_8"], shape["level_max_16"]) > 0.75
    unlike_wings = (np.maximum(shape["excess_8"], shape["excess_16"]) > 2) & (shape["reach_ratio"] > 5)
    sum_of_tracks = (shape["track_fill_max"] >= 0.5) & ((shape["over_tracks"] < 4.5) | (shape["tracks_share"] > 0.6))
    one_of_ripples = (shape["in_line"] >= 2) & (shape["in_line_excess"] > 3.5) & (shape["over_threshold"] < 4)
    rules = {
        Rejection.UNDISPERSED: is_undispersed(pulses) | as_bright_at_zero,
        Rejection.OFF_PEAK: beside_brighter | mostly_wing,
        Rejection.FLAT_SNR: still_bright & unlike_wings,
        Rejection.NARROW_BAND: sum_of_tracks | one_of_ripples,
    }
    return np.select(list(rules.values()), list(rules), Rejection.ACCEPTED)
