"""What the ridge of events through a pulse's peak tells of it: the band that it lights, and where its true DM lies.

A *ridge* is the line of events that runs out from the peak, to lower and to higher DM. Distances along it are in the
whole band's natural units, and are negative toward lower DM. A *lit-band unit* is the natural unit of the part of the
band that the pulse lights, so it is longer for a narrow-band burst.

PRESTO drops the blocks of a time series whose noise stands out, and so *hollows* a very bright burst: the events near
its true DM are missing. A flank that is left, and looks like a pulse at the wrong DM, is a *horn*.
"""

from typing import NamedTuple

import numpy as np

from sps._core import _ridge_sides, _ridges
from sps.base.events import Events, dm_range_of
from sps.base.tables import Array, DmFlag, EventTable, Floats, Mask, PulseTable, Rows, Table
from sps.physics import Band, is_near_dm_zero

# A ridge is followed if its peak is so far above the search's threshold in S/N. A fainter one sinks into the noise
# before it can fall. The models were trained with this value.
CLEAR_OF_NOISE = 2.5

# These are tuned on simulated pulses. Each trades errors that miss the true DM against errors that are inflated.
_SURELY_NARROW = 25.0  # A narrow band is believed if it fits better than the whole band by so much in chi squared.
_PERHAPS_NARROW = 10.0  # From this much, the error of the DM allows for a narrow band.
_GOOD_FIT = 1.0  # Up to this chi squared a step, the fitted curve gives a better DM than the brightest event does.
_DRIFT_SHARES = (0.4, 0.65, 0.85)  # A burst that lights these shares of the sweep, and drifts in frequency,
_DRIFT_ERRORS = (0.85, 0.6, 0.15)  # may be off its DM by so many lit-band units.
_LEVEL_SLOPE = 0.1  # A broadband ridge that leans more than this has a scattering tail, or a drift.
_ERROR_PER_SLOPE = 2.5  # Each further unit of slope adds so many lit-band units to the error.

# These are tuned too. Each trades unflagged horns against false flags, and `benchmarks/rules.py` counts the former.
_HOLLOW_FILL = 0.85  # A ridge that has less than this share of its due events has been through dropped blocks.
_HOLLOW_LEVEL = 0.6  # A cliff below this share of the peak's S/N has left the maximum of the curve standing.
_HORN_GROWTH = 2.1  # A horn is so smeared already that its boxcar grows by less than this factor along its ridge.
_HORN_EVENTS = 14  # With fewer events than this, the growth of the boxcar cannot clear a pulse of being a horn.
_HORN_SAMPLES = 150  # A horn is typically off its burst's DM by so many samples of sweep.
_FALLEN = 0.75  # A ridge has clearly fallen when it is down to this share of the peak's S/N.
_PLATEAU = 0.9  # A ridge that stays above this share has not begun to fall.
_FEWEST_TO_RISE = 6  # It takes so many events to show that a ridge rises toward the last trial.

_PRESTO_WIDEST = 30  # PRESTO's widest default boxcar has so many samples.


class Ridges(NamedTuple):
    """The ridges of some pulses."""

    sides: Table  # SIDE rows by pulse and side, lower DM first
    fits: Table  # a FIT row for each pulse
    snr: Array  # the S/N of each peak

    def take(self, rows: Rows) -> "Ridges":
        """Some of the ridges."""
        return Ridges(self.sides.take(rows, axis=0), self.fits.take(rows), self.snr[rows])

    def total(self, name: str) -> Array:
        """A column of the sides, added up over the two."""
        return np.asarray(self.sides[name][:, 0] + self.sides[name][:, 1], float)

    def fill(self) -> Array:
        """The share of the steps that met an event, among those where the fitted curve is clear of the threshold."""
        return np.asarray(1 - self.total("n_missed") / np.maximum(self.total("n_due"), 1))


def has_ridge(pulses: PulseTable, threshold: float) -> Mask:
    """Which pulses are bright enough for their ridges to be followed."""
    return np.asarray(pulses["snr"] >= threshold + CLEAR_OF_NOISE)


def trace_ridges(events: Events, peaks: EventTable, threshold: float) -> Ridges:
    """Follow and fit the ridges of some peaks.

    Parameters
    ----------
    events : Events
        The beam's aligned events.
    peaks : structured array
        The brightest event of each pulse, with its aligned time in seconds.
    threshold : float
        The S/N below which the search reported nothing.
    """
    order = np.argsort(peaks["dm"])  # Peaks of a like DM look at the same trials, which then stay in the cache.
    steps = np.zeros((len(peaks), 2, _ridges.N_STEPS), _ridges.STEP)
    fits = np.zeros(len(peaks), _ridges.FIT)
    _ridges.trace_ridges(events.table, events.trials, events.sweep, threshold, peaks, order, steps, fits)
    snr = peaks["snr"].copy()
    sides = np.empty((len(peaks), 2), _ridge_sides.SIDE)
    _ridge_sides.describe_sides(steps, fits, snr, threshold, sides)
    return Ridges(sides, fits, snr)


def ridge_columns(ridges: Ridges, pulses: PulseTable, events: Events, may_be_hollowed: bool) -> dict[str, Array]:
    """Work out the columns of PULSE that come from the ridges.

    Parameters
    ----------
    ridges : Ridges
        The ridges of `pulses`, row for row.
    pulses : structured array
        PULSE rows.
    events : Events
        The beam's aligned events.
    may_be_hollowed : bool
        Whether the search may have dropped the blocks in which a pulse is brightest. If not, gaps in a ridge still
        blur the DM, but do not mean that the pulse's maximum is missing.

    Returns
    -------
    dict
        `lit_share`, `lit_slope`, `dm_offset` and `dm_bias` (both in pc cm^-3), and `dm_flag`.
    """
    fits = ridges.fits
    is_narrow = fits["misfit_broadband"] - fits["misfit"] > _SURELY_NARROW
    share = np.where(is_narrow, fits["share"], 1)
    lit_unit = pulses["dm_unit"] / share
    bias = _bias_units(fits, share) * pulses["dm_unit"] / share

    is_beyond = _rises_to_last_trial(ridges, pulses, events)
    is_hollowed, is_horn = _hollows(ridges, pulses)
    bias = np.where(is_hollowed | is_beyond, np.maximum(bias, lit_unit), bias)
    flag = np.full(len(pulses), DmFlag.NONE, np.uint8)
    if may_be_hollowed:
        is_horn |= _stops_with_the_events(ridges, pulses, events) & ~is_beyond
        horn_error = _HORN_SAMPLES * _sample_time(events, pulses.compress(is_horn)) / events.sweep
        bias[is_horn] = np.maximum(bias[is_horn], horn_error)
        flag[is_hollowed] = DmFlag.HOLLOWED
        flag[is_horn] = DmFlag.HORN
    flag[is_beyond] = DmFlag.PAST_LAST_TRIAL
    offset = _dm_offset(ridges, pulses, share, events)
    return {"lit_share": share, "lit_slope": fits["slope"], "dm_offset": offset, "dm_bias": bias, "dm_flag": flag}


def lit_band(pulses: PulseTable, band: Band | None) -> tuple[Floats, Floats]:
    """The lowest and highest frequency that each pulse lights, in whole MHz; NaN where that is not known."""
    if band is None:
        return np.full(len(pulses), np.nan), np.full(len(pulses), np.nan)
    half = pulses["lit_share"] / 2
    middle = np.clip(0.5 - pulses["lit_slope"], half, 1 - half)
    # A pulse that is wider than the widest boxcar fades as slowly as a narrow-band one. Its ridge tells them apart
    # only if it leans.
    never_widens = pulses["width_high"] <= pulses["width"]
    may_be_wide = never_widens & (abs(pulses["lit_slope"]) < _LEVEL_SLOPE) & (half < 0.5) & np.isnan(pulses["dm_error"])
    middle = np.where(may_be_wide | (pulses["dm_flag"] != DmFlag.NONE), np.nan, middle)
    return band.frequency_at(middle + half).round(), band.frequency_at(middle - half).round()


def _dm_offset(ridges: Ridges, pulses: PulseTable, share: Array, events: Events) -> Array:
    """The DM from each pulse's brightest event to the maximum of its fitted curve, or 0 if the fit is not believed."""
    fits = ridges.fits
    fits_well = fits["misfit"] < _GOOD_FIT * (1 + ridges.total("n_steps"))
    is_believed = fits_well & (share == fits["share"])
    offset = np.where(is_believed, fits["offset"], 0) * pulses["dm_unit"]
    # The events can vouch only for a DM that was searched.
    first_dm, last_dm = dm_range_of(events)
    return np.asarray(np.clip(offset, first_dm - pulses["dm"], last_dm - pulses["dm"]))


def _bias_units(fits: Table, share: Array) -> Array:
    """The part of each DM's error that more pulses would not average away, in lit-band units."""
    # A burst that drifts down in frequency mimics extra dispersion, and the more so the narrower its band.
    may_be_narrow = fits["misfit_broadband"] - fits["misfit"] > _PERHAPS_NARROW
    likely_share = np.where(may_be_narrow, np.maximum(fits["share"], share / 2), 1)
    from_drift = np.interp(likely_share, _DRIFT_SHARES, _DRIFT_ERRORS)
    # A scattering tail is longest at the bottom of the band, which mimics dispersion too, and tilts the ridge.
    from_tail = _ERROR_PER_SLOPE * np.maximum(abs(fits["slope"]) - _LEVEL_SLOPE, 0)
    return np.asarray(np.maximum(from_drift, np.minimum(from_tail, max(_DRIFT_ERRORS))))


def _hollows(ridges: Ridges, pulses: PulseTable) -> tuple[Mask, Mask]:
    """Which pulses have lost events near their peaks, and which of those may be only a horn."""
    has_high_cliff = (ridges.sides["cliff_snr"] > _HOLLOW_LEVEL * ridges.snr[:, None]).any(axis=1)
    has_holes = ridges.fill() < _HOLLOW_FILL
    may_be_smeared = (ridges.fits["widest"] < _HORN_GROWTH) | (pulses["n_events"] < _HORN_EVENTS)
    is_horn = (has_holes | has_high_cliff) & may_be_smeared
    return is_horn | (has_holes & has_high_cliff), is_horn


def _stops_with_the_events(ridges: Ridges, pulses: PulseTable, events: Events) -> Mask:
    """Which ridges run to an end of the known trials without falling, where nothing shows that the search ended.

    Most inputs tell only of the trials that have events, and a short observation has few. So if a pulse alone marks the
    first or the last trial, the search may well have gone on, and that end is a cliff.
    """
    stops = np.zeros(len(pulses), bool)
    if not len(pulses):
        return stops
    for side, trial in enumerate(events.trials[[0, -1]]):
        times = events.table["time"][trial["first"] : trial["stop"]]
        if len(times):
            is_alone = np.ptp(times) <= pulses["duration"] + pulses["width"]
            has_not_fallen = ridges.sides["lowest"][:, side] > _FALLEN * ridges.snr
            # No search goes on below DM 0.
            stops |= is_alone & has_not_fallen & ~is_near_dm_zero(trial["dm"], pulses["dm_unit"])
    return stops


def _rises_to_last_trial(ridges: Ridges, pulses: PulseTable, events: Events) -> Mask:
    """Which pulses peak at the end of the search, and fall away from it as a pulse's wing does."""
    below, above = ridges.sides[:, 0], ridges.sides[:, 1]
    _, last_dm = dm_range_of(events)
    is_at_end = last_dm - pulses["dm"] <= np.maximum(pulses["dm_step"], 0.5 * pulses["dm_unit"])
    # A narrow-band wing is nearly level, so its peak may lie well short of the last trial.
    is_at_end |= above["lowest"] > _PLATEAU * ridges.snr
    has_fallen = below["lowest_seen"] < _FALLEN * ridges.snr
    return np.asarray(is_at_end & has_fallen & (below["n_seen"] >= _FEWEST_TO_RISE))


def _sample_time(events: Events, pulses: PulseTable) -> Array:
    """The sample time at each pulse's DM. If the input does not tell it, the pulse is taken for the widest boxcar."""
    trial = events.trials["dm"].searchsorted(pulses["dm"])
    stated = events.trials["sample_time"].take(trial, mode="clip")
    return np.where(stated > 0, stated, pulses["width"] / _PRESTO_WIDEST)
