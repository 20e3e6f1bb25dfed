"""The tracks of the brightest pulses through DM and reported time, followed without knowing the band.

Off its DM, a pulse moves by the delay of its middle after the frequency that the times refer to, and it spreads by the
sweep of the band that it lights. So a track measures both.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.tables import Rows

_LOWEST_SNR = 8.0  # a fainter pulse sinks below a threshold of 5 before it has spread
_CELLS = 16, 48  # in DM and in time; each offers its brightest event
_MOST_PEAKS = 24
_OFFSETS = sorted({round(1.35**power) for power in range(26)})  # trials from the peak at which to look
_FIRST_REACH = 20.0  # widths that a pulse may move in one trial; at infinite frequency it outruns its own smear
_SPREAD = 1.8  # widths to which a pulse must have spread for its motion to show
_FARTHEST = 30.0  # widths; beyond them, a bright pulse breaks up into a fan of events
_FEWEST_POINTS = 2  # on each side
_ROUGHEST = 0.4  # of its spread; the events of one pulse scatter less
_LOPSIDED = 1.7  # a whole pulse fades alike on both sides, to this factor
_CLEAR_SPREAD = 2.3  # widths, on both sides
_CLEAR_OF_ZERO = 10.0  # natural units (width / sweep); nearer to DM 0, a peak may be what a filter left of interference


class Track(NamedTuple):
    """One pulse. The rates are in seconds per unit of DM."""

    dm: float
    snr: float
    drift: float  # of its reported time
    spread: float  # of its width: the sweep of the band that it lights
    scatter: float  # of the drift between its events
    is_sound: bool  # it has the shape of one whole pulse, and not of interference or of what clipping left


class _Point(NamedTuple):
    """An event on a track, from the peak."""

    dm: float
    time: float
    smear: float  # the width over which the peak's fluence must be spread to give this S/N


def bright_tracks(events: Events) -> Iterator[Track]:
    """Yield, brightest first, the pulses that fade on both sides of their DM. Narrow-band interference does not."""
    for row in _peaks(events).tolist():
        _, dm, snr, width = events.table[row].tolist()
        sides = []
        for direction in (-1, 1):
            points = [point for point in _follow(events, row, direction) if point.smear > _SPREAD * width]
            if len(points) < _FEWEST_POINTS:
                break
            sides.append(points)
        else:
            track = _measured(dm, snr, width, *sides)
            if track.scatter < _ROUGHEST * track.spread:
                yield track


def _measured(dm: float, snr: float, width: float, below: list[_Point], above: list[_Point]) -> Track:
    # Between the two sides, it does not matter that the peak may lie off the true DM.
    drifts = [(high.time - low.time) / (high.dm - low.dm) for low in below for high in above]
    spreads = [
        (math.sqrt(low.smear**2 - width**2) + math.sqrt(high.smear**2 - width**2)) / (high.dm - low.dm)
        for low in below
        for high in above
    ]
    drift = median(drifts)
    scatter = median(abs(point.time / point.dm - drift) for point in below + above)
    spread = median(spreads)
    sides = below, above
    slower, faster = sorted(median(math.sqrt(p.smear**2 - width**2) / abs(p.dm) for p in side) for side in sides)
    is_followed = all(max(point.smear for point in side) > _CLEAR_SPREAD * width for side in sides)
    is_sound = is_followed and faster < _LOPSIDED * slower and dm * spread > _CLEAR_OF_ZERO * width
    return Track(dm, snr, drift, spread, scatter, is_sound)


def _peaks(events: Events) -> Rows:
    """The events that are the brightest for some way around, brightest first."""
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
        chosen = snrs[low:high].argmax() if points else abs(times[low:high] - peak_time).argmin()
        time, _, snr, width = events.table[low + chosen].tolist()
        if snr > peak_snr:
            return []
        misses = 0
        points.append(_Point(dm, time - peak_time, peak_snr / snr * math.sqrt(peak_width * width)))
        if points[-1].smear > _FARTHEST * peak_width and len(points) > _FEWEST_POINTS:
            break
    return points
