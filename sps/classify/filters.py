"""The cuts and the rules that tell pulses from interference with no training."""

import numpy as np

from sps.base.events import Events, dm_range_of
from sps.base.settings import Settings
from sps.base.tables import Array, Mask, PulseTable, Rejection, Table
from sps.group.pulse_table import Measured
from sps.group.ridges import has_ridge
from sps.physics import NEAR_DM_ZERO, is_near_dm_zero

FEWEST_EVENTS = 5  # The program of Michilli et al. 2018 has this cut.
LOWEST_DM = 2.0  # This is physics: the nearest known pulsars have a DM of 2.4.

# The filters have the ideas of the 2018 program's rules. Their limits are tuned on simulations, and each trades real
# pulses against interference. `sps explain` quotes the public ones.
AT_ZERO = 0.8  # A pulse is undispersed if it keeps more than this share of its S/N at DM 0.
TOP_NEAR = 1.05  # It is off its peak if an event within four natural units is so many times brighter.
WING_PEAK = 1.2  # It is also off its peak if it lies in the wing of a peak that is so many times brighter,
_OVER_WINGS = 5.0  # and adds less than this S/N to the wings there.
STILL_BRIGHT = 0.75  # Its S/N is flat if it keeps this share at 8 or 16 natural units, where a pulse keeps a third,
_EXCESS_SNR = 2.0  # and has this much more S/N there than a broadband pulse would,
_LONG_REACH = 5.0  # and its events reach so many times farther in DM.
TRACK_FILL = 0.5  # A narrow-band signal runs through it if its track has events in this share of the trials.
TRACKS_SHARE = 0.6  # Such signals explain the pulse if they give this share of its S/N,
OVER_TRACKS = 4.5  # or leave less than this S/N.
IN_LINE = 2  # It is a ripple on a faint narrow-band signal if so many other peaks lie in line with it,
_IN_LINE_SIGMAS = 3.5  # which is so many sigma more than chance gives,
_RIPPLE_SNR = 4.0  # and it is less than this above the search's threshold.


def apply_cuts(measured: Measured, settings: Settings, n_trials: int = FEWEST_EVENTS) -> Array:
    """Return a `Rejection` for each of a beam's pulses: the first cut that it fails, or ACCEPTED."""
    pulses, peaks = measured.pulses, measured.peaks
    if settings.min_events is None:
        few = pulses["n_events"] < min(FEWEST_EVENTS, n_trials)
        # Noise makes no event that is bright enough to have a ridge. If such a pulse has few events, the cause is a
        # coarse grid, a narrow search or a dropped block.
        few &= ~has_ridge(peaks, measured.threshold)
    else:
        few = pulses["n_events"] < settings.min_events
    min_dm = LOWEST_DM if settings.min_dm is None else settings.min_dm
    rejection = np.full(len(pulses), Rejection.ACCEPTED, np.uint8)
    rejection[peaks["dm"] < min_dm] = Rejection.LOW_DM
    rejection[peaks["snr"] < np.float32(settings.min_snr)] = Rejection.LOW_SNR
    rejection[few] = Rejection.FEW_EVENTS
    return rejection


def is_undispersed(pulses: PulseTable) -> Mask:
    """Whether each pulse is so wide for its DM that DM 0 would fit it too."""
    return is_near_dm_zero(pulses["dm"], pulses["dm_unit"])


def outspans_search(pulses: PulseTable, events: Events) -> Mask:
    """Whether the search is of so narrow a range, around a known DM, that each pulse's shape can tell nothing.

    The models never learnt from such pulses, and they are accepted unless DM 0 would fit them. In 100 simulated
    searches of a few trials, that keeps 1,150 of the sources' 1,160 pulses, where the model would keep 985. It also
    doubles the false candidates, from 5 to 11 (`benchmarks/rules.py`).
    """
    low, high = dm_range_of(events)
    is_targeted = low > high - low  # A search that reaches down toward DM 0 does show whether a pulse is dispersed.
    # The S/N falls clearly only as far from a pulse's DM as it takes to tell that DM from 0, on each side.
    return np.asarray(is_targeted & (high - low < 2 * NEAR_DM_ZERO * pulses["dm_unit"]))


def apply_filters(pulses: PulseTable, shape: Table) -> Array:
    """Return a `Rejection` for each pulse: the first rule that its `shape` features break, or ACCEPTED."""
    as_bright_at_zero = shape["at_zero"] > AT_ZERO
    beside_brighter = shape["top_near"] > TOP_NEAR
    mostly_wing = (shape["wing_peak"] > WING_PEAK) & (shape["over_wings"] < _OVER_WINGS)
    still_bright = np.maximum(shape["level_max_8"], shape["level_max_16"]) > STILL_BRIGHT
    excess_snr = np.maximum(shape["excess_8"], shape["excess_16"])
    unlike_wings = (excess_snr > _EXCESS_SNR) & (shape["reach_ratio"] > _LONG_REACH)
    little_is_left = (shape["over_tracks"] < OVER_TRACKS) | (shape["tracks_share"] > TRACKS_SHARE)
    sum_of_tracks = (shape["track_fill_max"] >= TRACK_FILL) & little_is_left
    is_in_line = (shape["in_line"] >= IN_LINE) & (shape["in_line_excess"] > _IN_LINE_SIGMAS)
    one_of_ripples = is_in_line & (shape["over_threshold"] < _RIPPLE_SNR)
    rules = {
        Rejection.UNDISPERSED: is_undispersed(pulses) | as_bright_at_zero,
        Rejection.OFF_PEAK: beside_brighter | mostly_wing,
        Rejection.FLAT_SNR: still_bright & unlike_wings,
        Rejection.NARROW_BAND: sum_of_tracks | one_of_ripples,
    }
    return np.select(list(rules.values()), list(rules), Rejection.ACCEPTED)
