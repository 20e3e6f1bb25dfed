"""Tell from a search whether a header states its channels in the wrong order.

Noise is the same either way up, so only a pulse can tell. In a band that is upside down it reaches the bottom first.
A coarse search with the channels in the opposite order runs beside each search, and finds such pulses.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base.tables import EventTable, Mask, Record, Table
from sps.confirm.boxcars import fit_boxcars
from sps.confirm.cleaning import PartOfBand
from sps.confirm.measure import cleaned
from sps.confirm.verdict import CERTAIN_SNR, NARROW
from sps.io.raw.observation import Observation
from sps.physics import dispersion_delay

_PEAKS_TRIED = 3  # a size: each costs several looks at the raw data
_PEAKS_COMPARED = 100  # a size: a storm of interference has many
# Sparks and carriers look the same either way up, but for noise and for the gain of a boxcar that happens to fit.
_BRIGHTER = 1.25
_CLEAR_CHI2 = 16.0  # four standard deviations
_CLEAR_SHARE = 0.15  # of a bright pulse's chi-square: more than the phase of the bins can explain
_DISPERSED, _INTERFERENCE, _EITHER = "dispersed", "interference", "either"


class Rising(NamedTuple):
    """The pulses that sweep up the band as the header states it."""

    peaks: EventTable  # as they are in the opposite order, brightest first
    is_dispersed: bool  # one of them is clearly not a radar's


def rising_pulses(raw: Observation, events: EventTable, flipped_events: EventTable) -> Rising | None:
    """Find the peaks among `flipped_events` that may be pulses in a reversed band, or return None if there are none.

    `events` are those of the search in the stated order.
    """
    sweep = raw.header.band.sweep
    left = flipped_events[np.argsort(-flipped_events["snr"], kind="stable")]
    events = events[events["snr"] * _BRIGHTER > left["snr"].min(initial=np.inf)]
    peaks = []
    for _ in range(_PEAKS_COMPARED):
        if not len(left):
            break
        peak = left[0]
        left = left[~passes_with(left, peak, sweep)]
        as_stated = events["snr"][passes_with(events, peak, sweep)].max(initial=0)
        if peak["snr"] > _BRIGHTER * as_stated and peak["dm"] * sweep > peak["width"]:
            peaks.append(peak)
    shapes = {_shape_of(raw.flipped(), peak) for peak in peaks[:_PEAKS_TRIED]}
    if shapes <= {_INTERFERENCE}:
        return None
    return Rising(np.array(peaks, flipped_events.dtype), _DISPERSED in shapes)


def passes_with(found: Table, peak: Record, sweep: float) -> Mask:
    """Which events or pulses are crossing the band at some time when a peak is. `sweep` is in s per unit of DM."""
    slack = found["width"] + peak["width"]
    begins_before_end = found["time"] <= peak["time"] + peak["dm"] * sweep + slack
    ends_after_start = found["time"] + found["dm"] * sweep >= peak["time"] - slack
    return np.asarray(begins_before_end & ends_after_start)


def _shape_of(raw: Observation, peak: Record) -> str:
    """Tell a peak's sweep from a radar's, which is linear in frequency, within the channels that it lights."""
    time, dm, width = (float(peak[name]) for name in ("time", "dm", "width"))
    data = cleaned(raw, time, dm, width)
    fit = fit_boxcars(data, time, dm, width)
    if not fit.measured.snr >= CERTAIN_SNR or fit.measured.band_share <= NARROW:
        return _INTERFERENCE
    time, dm, width = fit.measured.time, fit.measured.dm, fit.measured.width
    lit = PartOfBand.of(data, fit.lit)
    delays = dispersion_delay(dm, lit.header.frequencies, raw.header.band.high)
    curved = fit_boxcars(lit, time + delays[0], dm, width).measured
    # Channels at these frequencies would have evenly spaced delays. The straight track has the curved one's mean time.
    frequencies = lit.header.band.frequency_at(np.linspace(0, 1, len(delays)))
    relabelled = replace(lit, header=replace(lit.header, frequencies=frequencies))
    straight = fit_boxcars(relabelled, time + delays.mean() - np.ptp(delays) / 2, dm, width).measured
    if straight.snr > 0:  # It began from the best dispersed track, which may be further off than one fit reaches.
        straight = max(straight, fit_boxcars(relabelled, straight.time, straight.dm, straight.width).measured)
    gain = max(curved.snr, 0) ** 2 - max(straight.snr, 0) ** 2
    if gain < -_CLEAR_CHI2:
        return _INTERFERENCE
    # Where the curve is too slight to show, the breadth decides: a transmitter is allowed only a part of the band.
    is_curved = gain > max(_CLEAR_CHI2, _CLEAR_SHARE * curved.snr**2)
    return _DISPERSED if is_curved or fit.measured.band_share > 1 / 2 else _EITHER
