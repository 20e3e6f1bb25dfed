"""What the ridge of events through a pulse's peak tells of it: the band that it lights, and where its true DM lies.

Distances are in the whole band's natural units, and are negative toward lower DM. A pulse's *own unit* is longer by
the inverse of the share of the sweep that it lights.
"""

from typing import NamedTuple

import numpy as np

from sps._core import _ridge_sides, _ridges
from sps.base.events import Events, dm_range_of
from sps.base.tables import Array, DmFlag, EventTable, Floats, Mask, PulseTable, Rows, Table
from sps.physics import Band

CLEAR_OF_NOISE = 2.5  # S/N above the search's threshold. A fainter ridge is lost in the noise before it can fall.

# These were set on simulated pulses, so that some 97% of them lie within three errors of their true DM.
_NOT_BROADBAND = 25.0  # chi squared by which a narrower band must fit better, to be believed
_PERHAPS_NARROW = 10.0  # and to be allowed for in the error
_GOOD_FIT = 1.0  # chi squared a step, up to which the top of the fitted curve beats the brightest event as a DM
# A burst that drifts down in frequency mimics extra dispersion, the more so the narrower its band.
_BIAS_SHARES, _BIAS_UNITS = (0.4, 0.65, 0.85), (0.85, 0.6, 0.15)
_PLAIN_SLOPE = 0.1  # a broadband ridge that leans more than this has a scattering tail, or a drift
_BIAS_PER_SLOPE = 2.5  # own units
_HOLLOW_FILL = 0.85  # a ridge with fewer of its events than this has been through rejected blocks
_HOLLOW_LEVEL = 0.6  # of the peak's S/N: a cliff below this has left the top of the curve standing
_HORN_GROWTH = 2.1  # a horn is so smeared already that its boxcar grows no more than this, where a true peak's does
_HORN_EVENTS = 14  # with fewer than these, there is no telling
_HORN_SAMPLES = 150  # the sweep, in samples, between a horn and its pulse's DM: one sigma
_RISING = 0.75  # a ridge that falls to this share of its S/N, from the last trial, rises toward a pulse beyond


class Ridges(NamedTuple):
    """The ridges of some pulses."""

    sides: Table  # SIDE rows by pulse and side, lower DM first
    fits: Table  # a FIT row for each pulse
    snr: Array  # of the peaks

    def take(self, rows: Rows) -> "Ridges":
        """Some of the ridges."""
        return Ridges(self.sides.take(rows, axis=0), self.fits.take(rows), self.snr[rows])

    def total(self, name: str) -> Array:
        """A column of the sides, added up over the two."""
        return np.asarray(self.sides[name][:, 0] + self.sides[name][:, 1], float)

    def fill(self) -> Array:
        """Of the steps at which the fitted curve stands clear of the threshold, the share that met an event."""
        return np.asarray(1 - self.total("n_missed") / np.maximum(self.total("n_due"), 1))


def has_ridge(pulses: PulseTable, threshold: float) -> Mask:
    """Which pulses are bright enough for their ridges to be followed."""
    return np.asarray(pulses["snr"] >= threshold + CLEAR_OF_NOISE)


def trace_ridges(events: Events, peaks: EventTable, threshold: float) -> Ridges:
    """Follow and fit the ridges of peaks whose times are aligned."""
    order = np.argsort(peaks["dm"])  # neighbours in DM look at the same trials, which then stay in the cache
    steps = np.zeros((len(peaks), 2, _ridges.N_STEPS), _ridges.STEP)
    fits = np.zeros(len(peaks), _ridges.FIT)
    _ridges.trace_ridges(events.table, events.trials, events.sweep, threshold, peaks, order, steps, fits)
    snr = peaks["snr"].copy()
    sides = np.empty((len(peaks), 2), _ridge_sides.SIDE)
    _ridge_sides.describe_sides(steps, fits, snr, threshold, sides)
    return Ridges(sides, fits, snr)


def locate(ridges: Ridges, pulses: PulseTable, events: Events, may_be_hollowed: bool) -> dict[str, Array]:
    """The columns of PULSE that come from the ridges. Only a search that drops bright blocks leaves hollows."""
    fits, unit = ridges.fits, pulses["dm_unit"]
    not_broadband = fits["misfit_broadband"] - fits["misfit"]
    share = np.where(not_broadband > _NOT_BROADBAND, fits["share"], 1)
    fits_well = fits["misfit"] < _GOOD_FIT * (1 + ridges.total("n_steps"))
    offset = np.where(fits_well & (share == fits["share"]), fits["offset"], 0) * unit
    # Only a DM that was searched can be borne out.
    lowest_dm, highest_dm = dm_range_of(events)
    offset = np.clip(offset, lowest_dm - pulses["dm"], highest_dm - pulses["dm"])

    likely_share = np.where(not_broadband > _PERHAPS_NARROW, np.maximum(fits["share"], share / 2), 1)
    from_drift = np.interp(likely_share, _BIAS_SHARES, _BIAS_UNITS)
    from_tail = _BIAS_PER_SLOPE * np.maximum(abs(fits["slope"]) - _PLAIN_SLOPE, 0)
    bias = np.maximum(from_drift, np.minimum(from_tail, _BIAS_UNITS[0])) * unit / share

    # PRESTO's bad-block rule makes a bright pulse's ridge stop dead, at a cliff.
    ends_at_top = (ridges.sides["cliff_snr"] > _HOLLOW_LEVEL * ridges.snr[:, None]).any(axis=1)
    has_holes = ridges.fill() < _HOLLOW_FILL
    is_horn = (has_holes | ends_at_top) & ((fits["widest"] < _HORN_GROWTH) | (pulses["n_events"] < _HORN_EVENTS))
    is_hollowed = is_horn | (has_holes & ends_at_top)
    is_beyond = _rises_to_last_trial(ridges, pulses, highest_dm)
    bias = np.where(is_hollowed | is_beyond, np.maximum(bias, unit / share), bias)
    # After any other search, gaps in a ridge still blur the DM, but do not mean that the pulse's peak is missing.
    is_horn &= may_be_hollowed
    is_hollowed &= may_be_hollowed
    to_pulse = _HORN_SAMPLES * _sample_time(events, pulses.compress(is_horn)) / events.sweep
    bias[is_horn] = np.maximum(bias[is_horn], to_pulse)
    flag = np.full(len(pulses), DmFlag.NONE, np.uint8)
    flag[is_hollowed] = DmFlag.HOLLOWED
    flag[is_horn] = DmFlag.HORN
    flag[is_beyond] = DmFlag.PAST_LAST_TRIAL
    return {"lit_share": share, "lit_slope": fits["slope"], "dm_offset": offset, "dm_bias": bias, "dm_flag": flag}


def lit_band(pulses: PulseTable, band: Band | None) -> tuple[Floats, Floats]:
    """The lowest and highest frequency that each pulse lights, in whole MHz; NaN where that is not known."""
    if band is None:
        return np.full(len(pulses), np.nan), np.full(len(pulses), np.nan)
    half = pulses["lit_share"] / 2
    middle = np.clip(0.5 - pulses["lit_slope"], half, 1 - half)
    # A pulse that is wider than the widest boxcar falls as slowly as a narrow-band one. Its ridge tells them apart
    # only if it leans.
    unsure = (pulses["width_high"] <= pulses["width"]) & (abs(pulses["lit_slope"]) < _PLAIN_SLOPE) & (half < 0.5)
    middle = np.where(unsure | (pulses["dm_flag"] != DmFlag.NONE), np.nan, middle)
    return band.frequency_at(middle + half).round(), band.frequency_at(middle - half).round()


def _rises_to_last_trial(ridges: Ridges, pulses: PulseTable, last: float) -> Mask:
    """Which pulses peak at the end of the search, and fall away from it as a pulse's wing does."""
    at_end = last - pulses["dm"] <= np.maximum(pulses["dm_step"], 0.5 * pulses["dm_unit"])
    below = ridges.sides[:, 0]
    return np.asarray(at_end & (below["lowest_seen"] < _RISING * ridges.snr) & (below["n_seen"] > 5))


def _sample_time(events: Events, pulses: PulseTable) -> Array:
    """At each pulse's DM. Where the input does not tell it, the pulse's width over PRESTO's widest default boxcar."""
    stated = events.trials["sample_time"][events.trials["dm"].searchsorted(pulses["dm"])]
    return np.where(stated > 0, stated, pulses["width"] / 30)
