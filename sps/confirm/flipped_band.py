"""Tell from a search whether a header states its channels in the wrong order.

Noise is the same either way up, so only a pulse can tell. In a band that is upside down it reaches the bottom first.
A coarse search with the channels in the opposite order runs beside each search, and finds such pulses.
"""

from typing import NamedTuple

import numpy as np

from sps.base.tables import EventTable, Kind, Mask, Record, Table
from sps.confirm.refit import Sought, measure_pulse
from sps.confirm.verdict import CERTAIN_SNR, CLEAR_SIGMAS, NARROW
from sps.io.raw.observation import Observation

_PEAKS_TRIED = 3  # a size: each costs several looks at the raw data
_PEAKS_COMPARED = 100  # a size: a storm of interference has many
# Sparks and carriers look the same either way up, but for noise and for the gain of a boxcar that happens to fit.
_BRIGHTER = 1.25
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
    time, dm, width, snr = peak[["time", "dm", "width", "snr"]].tolist()
    fit = measure_pulse(raw, Sought(time, dm, width, snr, is_flagged=True))
    is_dispersed = fit.kind == Kind.BURST and fit.impulse_sigmas > CLEAR_SIGMAS
    if not is_dispersed or fit.snr < CERTAIN_SNR or fit.band_share <= NARROW:
        return _INTERFERENCE
    # Where the curve is too slight to show, the breadth decides: a transmitter is allowed only a part of the band.
    return _DISPERSED if fit.chirp_sigmas > CLEAR_SIGMAS or fit.band_share > 1 / 2 else _EITHER
