"""What the ridge of events through a pulse's peak tells of it: the band that it lights, and where its true DM lies.

Distances are in the whole band's natural units, and are negative toward lower DM. A pulse's *own unit* is longer by
the inverse of the share of the sweep that it lights.
"""

from typing import NamedTuple

import numpy as np

from sps._core import _ridge_sides, _ridges
from sps.base.events import Events
from sps.base.tables import Array, EventTable, Mask, PulseTable, Table

CLEAR_OF_NOISE = 2.5  # S/N above the search's threshold. A fainter ridge is lost in the noise before it can fall.


class Ridges(NamedTuple):
    """The ridges of some pulses."""

    sides: Table  # SIDE rows by pulse and side, lower DM first
    fits: Table  # a FIT row for each pulse
    snr: Array  # of the peaks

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
