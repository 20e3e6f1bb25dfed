"""What every kind of interference is built of: flashes, carriers, and their spectra."""

import math

import numpy as np

from sps.base.tables import Floats
from sps.simulate import tiles
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.scene import N_SLICES, Scene


def finest_bin(scene: Scene) -> float:
    """The sample time at the scene's lowest DM."""
    return scene.instrument.bin_at(scene.dm_range[0])


def random_width(scene: Scene, rng: Rng, most_bins: float = 150) -> float:
    """Draw a duration in seconds."""
    return finest_bin(scene) * log_uniform(rng, 0.5, most_bins)


def fluence_for(scene: Scene, snr: float, length: float) -> float:
    """The fluence at which a signal that lasts `length` seconds reaches `snr`."""
    length = max(length, finest_bin(scene))
    return snr * length / math.sqrt(min(length, finest_bin(scene) * scene.instrument.widest[0]))


def random_spectrum(scene: Scene, rng: Rng, share: float = 1.0) -> Floats:
    """Draw a smooth or ragged spectrum over a share of the band."""
    spectrum = scene.frequencies ** rng.normal(0, 2) * rng.lognormal(0, pick(rng, {0.0: 4, 0.5: 3, 1.5: 3}), N_SLICES)
    count = max(round(share * N_SLICES), 1)
    first = rng.integers(N_SLICES - count + 1)
    if share < 1 and rng.random() < 0.4:
        return scene.normalised(spectrum * np.exp(-(((np.arange(N_SLICES) - first - count / 2) * 1.7 / count) ** 2)))
    spectrum[:first] = spectrum[first + count :] = 0
    return scene.normalised(spectrum)


def random_share(rng: Rng) -> float:
    """Draw how much of the band is lit."""
    return 1.0 if rng.random() < 0.55 else log_uniform(rng, 0.1, 0.8)


def flash(scene: Scene, rng: Rng, time: float, snr: float, width: float, spectrum: Floats, merged: int = 0) -> Floats:
    """An undispersed signal. One that will be repeated often is made of few tiles, each of `merged` slices."""
    lowest = scene.dm_range[0]
    lit = np.flatnonzero(spectrum)
    top, bottom = scene.lags[lit[0]], scene.lags[lit[-1] + 1]
    start = time + lowest * rng.uniform(top, bottom)
    smear = lowest * (bottom - top)
    if smear > max(width, 100 * finest_bin(scene)):  # so far out only the strongest are seen at all, and those faintly
        snr = math.copysign(1.5 * abs(snr) ** 0.6, snr)
    fluences = spectrum * fluence_for(scene, snr, math.hypot(width, smear))
    if merged or rng.random() < 0.4:
        merged = max(merged, 1)
        lags = scene.lags[::merged]
        return tiles.boxes(lags[:-1], lags[1:], start, start, width, fluences.reshape(-1, merged).sum(axis=1))
    tail = pick(rng, {0.0: 1, 0.8: 1})
    lags = scene.lags[::2]
    fluences = 1.3 * fluences.reshape(-1, 2).sum(axis=1)
    return tiles.peaks(lags, np.full(len(lags), start), fluences, (1 - tail) * width, tail * width)


def carrier(scene: Scene, rng: Rng, time: float, width: float, dm: float | None = None) -> Floats:
    """A narrow-band blip of S/N 1, which is at `time` when dedispersed at `dm`."""
    slice_ = rng.choice(np.flatnonzero(scene.live))
    top = rng.uniform(scene.lags[slice_], scene.lags[slice_ + 1])
    # Nothing is smeared within a channel, since dedispersion moves it whole.
    spread = 0 if rng.random() < 0.6 else min(scene.sweep * log_uniform(rng, 0.002, 0.05), scene.sweep - top)
    if dm is None:
        dm = rng.uniform(*scene.dm_range)
    start = time + top * dm - width / 2
    fluence = fluence_for(scene, 1, math.hypot(width, spread * scene.dm_range[0]))
    return tiles.boxes(top, top + spread, start, start, width, fluence)
