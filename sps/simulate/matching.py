"""Which events and pulses of a search belong to a burst whose truth is known."""

import numpy as np

from sps.base.tables import Array, Floats, Mask, Record, Table
from sps.physics import Band, dispersion_delay

_IN_TIME = 1.5  # of the burst's widths, beside half the boxcar
_IN_DM = 4.0  # of its own units of DM: the error that smears it by its width, in the channels that it lights
_TRIALS = 2.0  # by which the grid of DMs may move a peak
_WING_WIDTHS = 5.0
_NEAR = 3.0  # times as far, a pulse may still be a drifting or scattered burst, or a second peak of it
_LEAST_SWEEP = 0.5, 2.0  # widths, for the brightest bursts and for the faintest
_CLEAR_SWEEP = 60.0  # widths times S/N
_NOISE = 4.0  # S/N that noise may add
_LOOSE = 1.2  # for the error of the noise's own level


def at_burst(burst: Record, found: Table, band: Band, dm_step: Array | float) -> Mask:
    """Which events or pulses have a BURST row's time and DM."""
    top, bottom = _lags(burst, band)
    width = burst["seen_width"] + dm_step * band.sweep
    offset = found["dm"] - burst["dm"]
    # At a wrong DM, a burst keeps its time in the middle of the channels that it lights.
    lag = found["time"] - burst["time"] + offset * (top + bottom) / 2
    in_time = abs(lag) <= _IN_TIME * width + found["width"] / 2
    in_dm = abs(offset) * (bottom - top) <= _IN_DM * burst["seen_width"] + _TRIALS * dm_step * band.sweep
    return np.asarray(in_time & in_dm)


def near_burst(burst: Record, found: Table, band: Band, dm_step: Array | float) -> Mask:
    """Which events or pulses are too close to a burst to be surely something else."""
    wider = burst.copy()
    wider["seen_width"] *= _NEAR
    return at_burst(wider, found, band, dm_step)


def is_dispersed(burst: Record, band: Band) -> bool:
    """Whether a burst sweeps clearly across the channels that it lights. A bright one shows a shorter sweep."""
    needed = np.clip(_CLEAR_SWEEP / burst["snr"], *_LEAST_SWEEP)
    return bool(burst["dm"] * np.ptp(_lags(burst, band)) > needed * burst["seen_width"])


def could_make(burst: Record, found: Table) -> Mask:
    """Which events or pulses are no brighter than a burst can be. A brighter one is something else's."""
    return np.asarray(found["snr"] <= _LOOSE * burst["snr"] + _NOISE)


def on_track(burst: Record, found: Table, band: Band) -> Mask:
    """Which events or pulses, at any DM, have a track that meets a burst's."""
    top, bottom = _lags(burst, band)
    offset = found["dm"] - burst["dm"]
    lag = found["time"] - burst["time"] + offset * (top + bottom) / 2
    return np.asarray(
        abs(lag) <= abs(offset) * (bottom - top) / 2 + found["width"] + _WING_WIDTHS * burst["seen_width"]
    )


def _lags(burst: Record, band: Band) -> Floats:
    """The delays of the highest and the lowest channel that a burst lights, per unit of DM."""
    return dispersion_delay(1.0, [burst["freq_high"], burst["freq_low"]], band.high)
