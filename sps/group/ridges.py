"""What the ridge of events through a pulse's peak tells of it: the band that it lights, and where its true DM lies.

Distances are in the whole band's natural units, and are negative toward lower DM. A pulse's *own unit* is longer by
the inverse of the share of the sweep that it lights.
"""

from typing import NamedTuple

import numpy as np

from sps._core import _ridges
from sps.base.events import Events
from sps.base.tables import Array, EventTable, Mask, PulseTable, Rows, Table

CLEAR_OF_NOISE = 2.5  # S/N above the search's threshold. A fainter ridge is lost in the noise before it can fall.

_SMEARING = 0.8  # as in the kernel's fit


class Ridges(NamedTuple):
    """The ridges of some pulses."""

    steps: Table  # STEP rows by pulse, side (lower DM first) and distance
    fits: Table  # a FIT row for each pulse
    snr: Array  # of the peaks
    threshold: float

    def take(self, rows: Rows) -> "Ridges":
        """Some of them."""
        return Ridges(self.steps.take(rows, axis=0), self.fits.take(rows), self.snr[rows], self.threshold)

    @property
    def sampled(self) -> Mask:
        """Which steps were taken."""
        return np.asarray(self.steps["distance"] != 0)

    @property
    def seen(self) -> Mask:
        """Which steps met an event."""
        return np.asarray(self.steps["snr"] > 0)

    def own_distance(self) -> Array:
        """Of each step from the top of the fitted curve, in the pulse's own units."""
        fits = self.fits[:, None, None]
        return np.asarray((self.steps["distance"] - fits["offset"]) * fits["share"])

    def expected(self) -> tuple[Array, Array]:
        """The S/N and the boxcar that the fitted curve has at each step."""
        fits = self.fits[:, None, None]
        smear = np.sqrt(1 + (_SMEARING * self.own_distance()) ** 2)
        boxcar = np.minimum(smear, fits["widest"])
        return fits["height"] * np.sqrt(boxcar) / smear, boxcar

    def fill(self) -> Array:
        """Of the steps at which the fitted curve stands clear of the threshold, the share that met an event."""
        due = self.sampled & (self.expected()[0] > self.threshold + 1)
        n_missed = (due & ~self.seen).sum(axis=(1, 2))
        return np.asarray(1 - n_missed / np.maximum(due.sum(axis=(1, 2)), 1))


class Cliffs(NamedTuple):
    """Where ridges stop dead, by pulse and side. PRESTO's bad-block rule does that to a bright pulse."""

    height: Array  # S/N above the threshold that the first missing events would have had; 0 if there is no cliff
    snr: Array  # at its edge
    returns: Mask  # whether the ridge comes back beyond it


def has_ridge(pulses: PulseTable, threshold: float) -> Mask:
    """Which pulses are bright enough for their ridges to be followed."""
    return np.asarray(pulses["snr"] >= threshold + CLEAR_OF_NOISE)


def trace_ridges(events: Events, peaks: EventTable, threshold: float) -> Ridges:
    """Follow and fit the ridges of peaks whose times are aligned."""
    steps = np.zeros((len(peaks), 2, _ridges.N_STEPS), _ridges.STEP)
    fits = np.zeros(len(peaks), _ridges.FIT)
    _ridges.trace_ridges(events.table, events.trials, events.sweep, threshold, peaks, steps, fits)
    longest = np.count_nonzero(steps["distance"].any(axis=(0, 1)))
    return Ridges(steps[:, :, : max(longest, 2)].copy(), fits, peaks["snr"].copy(), threshold)


def find_cliffs(ridges: Ridges) -> Cliffs:
    """The highest cliff on each side of each peak."""
    seen, missed = ridges.seen, ridges.sampled & ~ridges.seen
    distance = abs(ridges.steps["distance"])
    # What comes before each step: the step before, or for the first the peak itself.
    snr_before = np.roll(ridges.steps["snr"], 1, axis=2)
    snr_before[:, :, 0] = ridges.snr[:, None]
    distance_before = np.roll(distance, 1, axis=2)
    distance_before[:, :, 0] = 0

    # One missing event may be a trial that was never searched, so a cliff takes two. At its steepest, S/N falls in
    # inverse proportion to the smearing.
    faintest = snr_before[:, :, :-1] * np.hypot(1, distance_before[:, :, :-1]) / np.hypot(1, distance[:, :, 1:])
    heights = np.maximum(faintest - ridges.threshold, 0) * (missed[:, :, :-1] & missed[:, :, 1:])
    place = heights.argmax(axis=2, keepdims=True)
    returns = (seen & (np.arange(seen.shape[2]) > place)).any(axis=2)
    return Cliffs(heights.max(axis=2), np.take_along_axis(snr_before, place, axis=2)[:, :, 0], returns)
