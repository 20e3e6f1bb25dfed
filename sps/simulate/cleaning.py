"""What a pipeline does to its data before it dedisperses them. Each step leaves traces that can pass for pulses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats, Mask
from sps.simulate import tiles
from sps.simulate.draws import Rng, log_uniform
from sps.simulate.interference import Interference
from sps.simulate.scene import N_SLICES, Scene
from sps.simulate.signals import PLAIN, Pulse, Trait

_CLIP_SIGMAS = 6.0  # PRESTO's default

# These sizes bound the time that cleaning takes.
_MOST_BINS = 20_000  # A signal that lasts longer is too thinly spread to be clipped.
_PIECES = 6  # A tile that is partly blanked is cut into this many.
_MOST_FINE_TILES = 200  # For a signal of more tiles, the zero-DM filter takes the band in fewer parts.


class CleaningSteps(NamedTuple):
    """Which steps a pipeline takes."""

    clips: bool  # it replaces each spectrum whose sum stands out
    masks: bool  # it blanks stretches of time in which it has noticed interference
    subtracts_zero_dm: bool

    @property
    def pulse_traits(self) -> Trait:
        """The traits that every pulse has. Pulses are filtered as they are made, so their S/N is what is left."""
        return Trait.ZERO_DM_FILTERED if self.subtracts_zero_dm else PLAIN

    def apply(
        self, scene: Scene, rng: Rng, pulses: Sequence[Pulse], bouts: Sequence[Interference]
    ) -> tuple[list[Pulse], list[Interference]]:
        """Return what is left of the pulses and of the interference."""
        if self.clips:
            pulses = [_clipped_pulse(scene, pulse) for pulse in pulses]
        cleaned = []
        for bout in bouts:
            signal = bout.tiles
            if self.masks and rng.random() < 0.5:
                signal = _masked(scene, rng, signal)
            if self.clips:
                signal = _clipped(scene, signal)
            if self.subtracts_zero_dm:
                n_parts = 8 if len(signal) < _MOST_FINE_TILES else 2
                signal = tiles.zero_dm_filtered(signal, scene.lags[:: N_SLICES // n_parts])
            cleaned.append(bout._replace(tiles=signal))
        return [pulse for pulse in pulses if (pulse.tiles[:, tiles.FLUENCE] > 0).any()], cleaned


def random_cleaning(rng: Rng, near_zero: bool) -> CleaningSteps:
    """Draw a pipeline. `near_zero` favours the zero-DM filter, whose traces lie there."""
    filter_chance = 0.4 if near_zero else 0.12
    return CleaningSteps(rng.random() < 0.4, rng.random() < 0.2, rng.random() < filter_chance)


def _clipped_pulse(scene: Scene, pulse: Pulse) -> Pulse:
    left = _clipped(scene, pulse.tiles)
    if np.array_equal(left, pulse.tiles):
        return pulse
    return pulse._replace(tiles=left, traits=pulse.traits | Trait.CLIPPED)


def _clipped(scene: Scene, signal: Floats) -> Floats:
    """Blank the spectra in which a signal stands out at DM 0."""
    start, bin_time, n_bins = _extent(scene, signal)
    if not 0 < n_bins <= _MOST_BINS:
        return signal
    undispersed = tiles.dedispersed(signal, 0.0, start, bin_time, n_bins)
    return _without(signal, abs(undispersed) > _CLIP_SIGMAS, start, bin_time)


def _masked(scene: Scene, rng: Rng, signal: Floats) -> Floats:
    """Blank a part of a signal. A mask's intervals do not begin and end with it, and may spare the lower channels."""
    start, bin_time, n_bins = _extent(scene, signal)
    if not 0 < n_bins <= _MOST_BINS:
        return signal
    interval_bins = n_bins * log_uniform(rng, 0.1, 1)
    interval = (np.arange(n_bins) / interval_bins + rng.random()).astype(int)  # that each sample falls in
    is_masked = (rng.random(interval[-1] + 1) < 0.5)[interval]
    flagged = signal[:, tiles.LAGS].mean(axis=1) < scene.sweep * rng.uniform(0.3, 2)
    return np.concatenate([signal[~flagged], _without(signal[flagged], is_masked, start, bin_time)])


def _extent(scene: Scene, signal: Floats) -> tuple[float, float, int]:
    """Give the time at which a signal starts at any frequency, the sample time, and how many samples it lasts."""
    bin_time = float(scene.instrument.sample_times.min())
    if not len(signal):
        return 0.0, bin_time, 0
    starts, ends = _spans(signal)
    return float(starts.min()), bin_time, int((ends.max() - starts.min()) / bin_time) + 1


def _spans(signal: Floats) -> tuple[Floats, Floats]:
    """Give the times at which each tile starts and ends, at DM 0."""
    times = signal[:, tiles.TIMES]
    return times.min(axis=1), times.max(axis=1) + signal[:, tiles.DURATION]


def _without(signal: Floats, blank: Mask, start: float, bin_time: float) -> Floats:
    """Take from a signal what falls in the blank samples, the first of which begins at `start`."""
    edges = start + bin_time * np.arange(len(blank) + 1)
    blank_before = bin_time * np.concatenate([[0], blank.cumsum()])  # the seconds blanked before each edge

    def lost_share(some: Floats) -> Floats:
        starts, ends = _spans(some)
        blank_time = np.interp(ends, edges, blank_before) - np.interp(starts, edges, blank_before)
        return np.asarray(blank_time / (ends - starts))

    lost = lost_share(signal)
    # A tile is kept whole or dropped whole if it can be. The rest are cut up, and each piece loses its share.
    pieces = _cut_up(signal[(lost > 0.01) & (lost < 0.99)])
    pieces[:, tiles.FLUENCE] *= 1 - lost_share(pieces)
    return np.concatenate([signal[lost <= 0.01], pieces[abs(pieces[:, tiles.FLUENCE]) > 1e-9]])


def _cut_up(signal: Floats) -> Floats:
    """Cut each tile into pieces that follow each other in time: along its sweep, or else along its duration."""
    lag_top, lag_bottom, time_top, time_bottom, duration, fluence = signal.T
    first = np.arange(_PIECES)[:, None] / _PIECES
    is_swept = abs(time_bottom - time_top) > duration
    top = np.where(is_swept, first, 0)
    bottom = np.where(is_swept, first + 1 / _PIECES, 1)
    delay = np.where(is_swept, 0, first * duration)
    return tiles.boxes(
        lag_top + top * (lag_bottom - lag_top),
        lag_top + bottom * (lag_bottom - lag_top),
        time_top + top * (time_bottom - time_top) + delay,
        time_top + bottom * (time_bottom - time_top) + delay,
        np.where(is_swept, duration, duration / _PIECES),
        fluence / _PIECES,
    )
