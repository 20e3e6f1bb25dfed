"""Which signal made each event, and what the search made of each pulse."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sps._core import _simulate
from sps.base.tables import EventTable, Floats, Table
from sps.physics import Band, bow_tie_reach
from sps.simulate import tiles
from sps.simulate.boxcar import BLOCK
from sps.simulate.instrument import Instrument
from sps.simulate.interference import Interference
from sps.simulate.observe import Detections
from sps.simulate.scene import Scene
from sps.simulate.signals import Pulse, Trait

TRUTH = np.dtype(
    [
        ("time", "f8"),  # at the top channel
        ("dm", "f8"),
        ("width", "f8"),  # as observed, with scattering, smearing and sampling
        ("snr", "f8"),  # without noise, at the true DM, in the best of the boxcars searched
        ("traits", "i4"),  # a Trait
        ("n_events", "i4"),  # how many it made, at any DM
        ("best_event", "i8"),  # the brightest event near its DM and time, or -1
        ("found_snr", "f8"),  # of that event, or 0
        ("genuine", "?"),  # whether the pulse made that event, and not something on top of it
        ("lit_lag", "f8"),  # the delay of the middle of the band that it lights, in seconds per unit of DM
        ("lit_sweep", "f8"),  # the sweep across that band
    ]
)
INTERFERENCE = np.dtype([("time", "f8"), ("kind", "U16")])

# These are tuned, on simulations. They decide the labels from which the models learn.
_LEAST_SHARE = 0.45  # of an event's S/N that a pulse must give, to have made it. Noise gives a faint event the rest.
_LEAST_SHARE_UNDER_RFI = 0.75  # the same, where interference gives more than the pulse does
_NOTICEABLE = 2.0  # sigma. Interference that moves an event by less has no part in it.


@dataclass(frozen=True, eq=False)
class Cutout:
    """The events of a simulated search, and the signal that made each.

    Attributes
    ----------
    instrument : Instrument
        The search, cut down to the trials that were run.
    duration : float
        In seconds.
    events : structured ndarray
        `time` (s), `dm` (pc cm^-3), `snr` and `width` (s), as the search reports them, by DM and then by time.
    truth : structured ndarray
        A row for each injected pulse: `time` (s, at the top channel), `dm`, observed `width` (s), noise-free `snr`,
        `traits` (a `Trait`), the `n_events` that it made, the row of its `best_event` (-1 if none), that event's
        `found_snr`, and whether the event is `genuine`: the pulse's own, and not made by something on top of it.
        `lit_lag` is the delay of the middle of the band that it lights, and `lit_sweep` the sweep across that band,
        both in seconds per unit of DM.
    interference : structured ndarray
        The rough `time` (s) and the `kind` of each bout of RFI.
    pulse_of : ndarray of int
        For each event, the row of `truth` that made it, or -1.
    interference_of : ndarray of int
        For each event that is no pulse's, the row of `interference` that is strongest there; -1 for noise and pulses.
    """

    instrument: Instrument
    duration: float
    events: EventTable
    truth: Table
    interference: Table
    pulse_of: NDArray[np.int64]
    interference_of: NDArray[np.int64]

    @property
    def band(self) -> Band:
        """The lowest and highest channel centre, in MHz."""
        return self.instrument.band


def label(
    scene: Scene, detections: Detections, pulses: Sequence[Pulse], interference: Sequence[Interference]
) -> Cutout:
    """Trace each event to the signal that made it, and each pulse to its best event."""
    instrument = scene.instrument
    events = detections.events
    dms = np.ascontiguousarray(events["dm"])
    widths = events["width"].astype(np.float64)
    bins = instrument.sample_times[instrument.dms.searchsorted(dms)]
    # An event's time is that of the middle of its boxcar.
    starts = events["time"] - np.rint(widths / bins) // 2 * bins

    pulse_of, from_pulse = _strongest([pulse.tiles for pulse in pulses], dms, starts, widths)
    pulse_of[from_pulse < _LEAST_SHARE * events["snr"]] = -1
    interference_of, from_interference = _strongest([each.tiles for each in interference], dms, starts, widths)
    # Strong interference raises its block's noise level, and so lowers the S/N of its events. A pulse under it could
    # then seem to give most of that S/N.
    pulse_of[(from_interference > from_pulse) & (from_pulse < _LEAST_SHARE_UNDER_RFI * events["snr"])] = -1
    is_crossed = np.abs(from_interference) > _NOTICEABLE
    interference_of[(pulse_of >= 0) | ~is_crossed] = -1

    truth = np.zeros(len(pulses), TRUTH)
    for index, pulse in enumerate(pulses):
        best = _best_event(scene, events, pulse, pulse_of, index)
        traits = pulse.traits
        is_bad = detections.bad_blocks[instrument.trial_at(pulse.dm)]
        block = int(pulse.time / instrument.bin_at(pulse.dm) / BLOCK)
        if is_bad[np.clip(block, 0, len(is_bad) - 1)]:
            traits |= Trait.HOLLOWED
        low, high = scene.dm_range
        if min(pulse.dm - low, high - pulse.dm) * scene.sweep < 2 * pulse.width:
            traits |= Trait.AT_EDGE
        if best >= 0 and is_crossed[best]:
            traits |= Trait.CROSSED
        best_snr = events["snr"][best] if best >= 0 else 0
        genuine = best >= 0 and pulse_of[best] == index
        n_events = np.count_nonzero(pulse_of == index)
        injected = pulse.time, pulse.dm, pulse.width, pulse.snr
        truth[index] = (*injected, traits, n_events, best, best_snr, genuine, *tiles.lit_band(pulse.tiles))
    kinds = np.array([(each.time, each.kind) for each in interference], INTERFERENCE)
    return Cutout(instrument, scene.duration, events, truth, kinds, pulse_of, interference_of)


def _strongest(
    signals: Sequence[Floats], dms: Floats, starts: Floats, widths: Floats
) -> tuple[NDArray[np.int64], Floats]:
    """Find, for each boxcar, the signal that moves it most, or -1, and the S/N that this signal alone gives."""
    index = np.full(len(dms), -1)
    strongest = np.zeros(len(dms))
    snrs = np.empty(len(dms))
    for number, signal in enumerate(signals):
        _simulate.respond(signal, dms, starts, widths, snrs)
        stronger = np.abs(snrs) > np.abs(strongest)
        index[stronger], strongest[stronger] = number, snrs[stronger]
    return index, strongest


def _best_event(scene: Scene, events: EventTable, pulse: Pulse, pulse_of: NDArray[np.int64], index: int) -> int:
    """Find the brightest event within four natural units of a pulse's DM and in its bow tie, or -1.

    The pulse is number `index` in `pulse_of`. The events that other pulses made are passed over.
    """
    dms = scene.instrument.dms
    trial = max(scene.instrument.trial_at(pulse.dm), 1)
    lit_lag, sweep = scene.sweep / 2, scene.sweep
    if Trait.NARROW_BAND in pulse.traits:
        lit_lag, sweep = tiles.lit_band(pulse.tiles)
    reach = max(4 * pulse.width / sweep, dms[trial] - dms[trial - 1])
    first, end = np.searchsorted(events["dm"], [pulse.dm - reach, pulse.dm + reach])
    near, makers = events[first:end], pulse_of[first:end]
    dm_error = near["dm"] - pulse.dm
    time_error = np.abs(near["time"] + dm_error * lit_lag - pulse.time)
    fits = time_error < bow_tie_reach(dm_error, sweep, 2 * pulse.width)
    fits &= (makers < 0) | (makers == index)
    return int(first + np.argmax(near["snr"] * fits)) if fits.any() else -1
