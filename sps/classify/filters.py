"""The cuts and the rules that tell pulses from interference with no training."""

import numpy as np

from sps.base.events import Events, dm_range_of
from sps.base.settings import Settings
from sps.base.tables import Array, Mask, PulseTable, Rejection, Table
from sps.group.pulse_table import Measured
from sps.group.ridges import has_ridge

FEWEST_EVENTS = 5  # as in the program of Michilli et al. 2018
LOWEST_DM = 2.0  # the nearest known pulsars have 2.4

NEAREST_TO_ZERO = 2.0  # natural units: any nearer, and DM 0 would fit about as well
_NARROWEST_RANGE = 4.0  # natural units: as much on each side of a pulse
# The limits that an explanation quotes. All but the last two are shares, of a pulse's S/N or of the trials.
AT_ZERO, TOP_NEAR, WING_PEAK, STILL_BRIGHT = 0.8, 1.05, 1.2, 0.75
TRACK_FILL, TRACKS_SHARE, OVER_TRACKS, IN_LINE = 0.5, 0.6, 4.5, 2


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


def is_undispersed(pulses: PulseTable) -> Mask:
    """Whether each pulse is so wide for its DM that DM 0 would fit it too."""
    return np.asarray(pulses["dm"] < NEAREST_TO_ZERO * pulses["dm_unit"])


def is_cramped(pulses: PulseTable, events: Events) -> Mask:
    """Whether the search is of so narrow a range, around a known DM, that a pulse's shape can tell nothing."""
    low, high = dm_range_of(events)
    is_targeted = low > high - low  # a search that reaches down toward DM 0 shows whether a pulse is dispersed
    return np.asarray(is_targeted & (high - low < _NARROWEST_RANGE * pulses["dm_unit"]))


def apply_filters(pulses: PulseTable, shape: Table) -> Array:
    """The first rule that each pulse breaks, by its shape features. Each costs a few per cent of pulses at most."""
    # The ideas are those of the 2018 program's rules. The numbers are choices, tested on simulations.
    as_bright_at_zero = shape["at_zero"] > AT_ZERO
    beside_brighter = shape["top_near"] > TOP_NEAR
    mostly_wing = (shape["wing_peak"] > WING_PEAK) & (shape["over_wings"] < 5)
    # Eight natural units out, a broadband pulse has lost two thirds of its S/N.
    still_bright = np.maximum(shape["level_max_8"], shape["level_max_16"]) > STILL_BRIGHT
    unlike_wings = (np.maximum(shape["excess_8"], shape["excess_16"]) > 2) & (shape["reach_ratio"] > 5)
    little_is_left = (shape["over_tracks"] < OVER_TRACKS) | (shape["tracks_share"] > TRACKS_SHARE)
    sum_of_tracks = (shape["track_fill_max"] >= TRACK_FILL) & little_is_left
    one_of_ripples = (shape["in_line"] >= IN_LINE) & (shape["in_line_excess"] > 3.5) & (shape["over_threshold"] < 4)
    rules = {
        Rejection.UNDISPERSED: is_undispersed(pulses) | as_bright_at_zero,
        Rejection.OFF_PEAK: beside_brighter | mostly_wing,
        Rejection.FLAT_SNR: still_bright & unlike_wings,
        Rejection.NARROW_BAND: sum_of_tracks | one_of_ripples,
    }
    return np.select(list(rules.values()), list(rules), Rejection.ACCEPTED)
