"""The tracks of the brightest pulses through DM and reported time, followed without knowing the band.

At a wrong DM a pulse *drifts*: its reported time moves by the delay between the middle of its band and the frequency
that the times refer to. It also *spreads*, by the sweep of the band that it lights. A track measures both, and so can
check the band and the reference frequency that the user gave.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.tables import Rows
from sps.physics import is_near_dm_zero

# These are sizes, which bound the work.
_CELLS = 16, 48  # A beam is cut into so many cells in DM and in time, and each offers its brightest event.
_MOST_PEAKS = 24  # So many of those events are followed.
_OFFSETS = sorted({round(1.35**power) for power in range(26)})  # A track is sampled so many trials from its peak.

# These are tuned. Each trades pulses that can be followed against tracks that mislead.
_LOWEST_SNR = 8.0  # A fainter pulse sinks below a threshold of 5 before it has spread.
_FIRST_REACH = 20.0  # A pulse may move by so many widths in one trial, if its times are at infinite frequency.
_LEAST_SPREAD = 1.8  # A pulse's drift shows once it has spread to so many widths.
_MOST_SPREAD = 30.0  # A bright pulse that has spread to so many widths breaks up into a fan of events.
_FEWEST_POINTS = 2  # A track needs so many events on each side of its peak.
_ROUGHEST = 0.4  # The drifts of one pulse's events scatter by less than this share of its spread.
_LOPSIDED = 1.7  # A clean pulse spreads at the same rate on both sides, to within this factor.
_CLEAN_SPREAD = 2.3  # It can be followed on both sides until it has spread to so many widths.
_NEAR_ZERO = 10.0  # Within so many natural units of DM 0, a peak may be what the zero-DM filter left of interference.


class Track(NamedTuple):
    """How one pulse moves and widens with DM. The rates are in seconds per unit of DM."""

    dm: float
    snr: float
    drift: float  # the slope of its reported time on DM
    spread: float  # the rate at which it widens, which is the sweep of the band that it lights
    scatter: float  # the typical error of the drift, from one event
    is_clean: bool  # whether it has the shape of one whole pulse, and not of interference or of what clipping left


class _Point(NamedTuple):
    """An event on a track. Its DM and time are measured from the peak's."""

    dm: float
    time: float
    smear: float  # the width over which the peak's fluence must be spread to give this S/N


def bright_tracks(events: Events) -> Iterator[Track]:
    """Yield, brightest first, the pulses that fade on both sides of their DM. Narrow-band interference does not."""
    for row in _bright_peaks(events).tolist():
        _, dm, snr, width = events.table[row].tolist()
        sides = []
        for direction in (-1, 1):
            points = [point for point in _follow(events, row, direction) if point.smear > _LEAST_SPREAD * width]
            if len(points) < _FEWEST_POINTS:
                break
            sides.append(points)
        else:
            track = _fit_track(dm, snr, width, *sides)
            if track.scatter < _ROUGHEST * track.spread:
                yield track


def _fit_track(dm: float, snr: float, width: float, below: list[_Point], above: list[_Point]) -> Track:
    """Measure a track from its peak, and from its points at lower and at higher DM."""

    def added_width(point: _Point) -> float:
        return math.sqrt(point.smear**2 - width**2)

    # Each rate is measured between two points on opposite sides, so it does not matter if the peak is off the true DM.
    pairs = [(low, high) for low in below for high in above]
    drift = median((high.time - low.time) / (high.dm - low.dm) for low, high in pairs)
    spread = median((added_width(low) + added_width(high)) / (high.dm - low.dm) for low, high in pairs)
    scatter = median(abs(point.time / point.dm - drift) for point in below + above)

    rates = [median(added_width(point) / abs(point.dm) for point in side) for side in (below, above)]
    is_symmetric = max(rates) < _LOPSIDED * min(rates)
    is_long = all(max(point.smear for point in side) > _CLEAN_SPREAD * width for side in (below, above))
    is_dispersed = not is_near_dm_zero(dm, width / spread, _NEAR_ZERO)
    return Track(dm, snr, drift, spread, scatter, is_symmetric and is_long and is_dispersed)


def _bright_peaks(events: Events) -> Rows:
    """The rows of the events that are the brightest in their cell and in the two beside it in DM, brightest first."""
    rows = np.flatnonzero(events.table["snr"] >= _LOWEST_SNR)
    if not len(rows):
        return rows
    snr, time = events.table["snr"][rows], events.table["time"][rows]
    n_dms, n_times = _CELLS
    along_dm = events.trial[rows].astype(np.int64) * n_dms // len(events.trials)
    along_time = ((time - time.min()) / (np.ptp(time) + 1e-9) * (n_times - 1)).astype(np.int64)
    cell = (along_dm + 1) * (n_times + 2) + along_time + 1
    best = np.zeros((n_dms + 2, n_times + 2), np.float32)
    np.maximum.at(best.reshape(-1), cell, snr)
    around = best.copy()
    around[1:-1] = np.maximum(best[1:-1], np.maximum(best[:-2], best[2:]))
    is_peak = snr >= around.reshape(-1)[cell]
    _, first = np.unique(cell[is_peak], return_index=True)
    rows, snr = rows[is_peak][first], snr[is_peak][first]
    return np.asarray(rows[np.argsort(-snr, kind="stable")[:_MOST_PEAKS]])


def _follow(events: Events, row: int, direction: int) -> list[_Point]:
    """Walk away from a peak in growing steps, taking the brightest event where the track so far leads."""
    peak_time, peak_dm, peak_snr, peak_width = events.table[row].tolist()
    peak_trial = int(events.trial[row])
    dms, firsts, stops = (events.trials[name] for name in ("dm", "first", "stop"))
    times, snrs = events.table["time"], events.table["snr"]
    points: list[_Point] = []
    misses = 0
    for offset in _OFFSETS:
        trial = peak_trial + direction * offset
        if misses > 1 or not 0 <= trial < len(events.trials):
            break
        first, stop = int(firsts[trial]), int(stops[trial])
        dm = float(dms[trial]) - peak_dm
        expected, reach = 0.0, _FIRST_REACH * peak_width
        if points:
            growth = dm / points[-1].dm
            expected, reach = points[-1].time * growth, points[-1].smear * growth
        low = bisect_left(times, peak_time + expected - reach, first, stop)
        high = bisect_left(times, peak_time + expected + reach, low, stop)
        if low == high:
            misses += 1
            continue
        # The first window is so wide that the nearest event is a safer choice than the brightest.
        chosen = snrs[low:high].argmax() if points else abs(times[low:high] - peak_time).argmin()
        time, _, snr, width = events.table[low + chosen].tolist()
        if snr > peak_snr:  # The supposed peak is on the flank of something brighter.
            return []
        misses = 0
        smear = peak_snr / snr * math.sqrt(peak_width * width)
        points.append(_Point(dm, time - peak_time, smear))
        if smear > _MOST_SPREAD * peak_width and len(points) > _FEWEST_POINTS:
            break
    return points
