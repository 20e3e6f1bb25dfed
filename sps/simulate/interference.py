"""Interference. Each kind makes tiles whose events lie near `time` in the scene's DM range, at about `snr`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats
from sps.detect.boxcar import BLOCK
from sps.physics import dispersion_delay
from sps.simulate import tiles
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.scene import N_SLICES, Scene

_CHIRP_TILES = 192


class Interference(NamedTuple):
    """One bout of RFI. `kind` is a key of `KINDS`, and its events lie near `time`, in seconds."""

    tiles: Floats
    kind: str
    time: float


def make_interference(
    scene: Scene, rng: Rng, time: float, kind: str | None = None, snr: float | None = None
) -> Interference:
    """Make one bout of RFI. Its kind and its S/N are drawn at random unless given."""
    kind = kind or pick(rng, {name: weight for name, (_, weight) in KINDS.items()})
    snr = snr or log_uniform(rng, *pick(rng, {(4.0, 9.0): 35, (8.0, 25.0): 40, (25.0, 100.0): 19, (100.0, 2e3): 6}))
    make, _ = KINDS[kind]
    return Interference(make(scene, rng, time, snr), kind, time)


def red_noise(scene: Scene, rng: Rng, strength: float) -> Floats:
    """A broadband baseline that drifts on every scale, by `strength` sigma in a boxcar of a hundred bins."""
    low_dm, high_dm = scene.dm_range
    slope = rng.uniform(0.4, 1.0)
    parts = [tiles.NO_TILES]
    for bins in (100, 300, 1000, 3000):
        length = bins * _bin(scene)
        last = scene.sweep * high_dm + scene.duration
        # Over a sweep of many lengths the drift averages away.
        if scene.sweep * low_dm < 20 * length and last < 20 * scene.duration:
            starts = rng.uniform(-length, last, math.ceil((last + length) / length))
            fluences = strength * (bins / 100) ** slope * math.sqrt(length) * rng.standard_normal(len(starts))
            parts.append(tiles.boxes(0, scene.sweep, starts, starts, length, fluences))
    return np.concatenate(parts)


def _bin(scene: Scene) -> float:
    return scene.instrument.bin_at(scene.dm_range[0])


def _width(scene: Scene, rng: Rng, most_bins: float = 150) -> float:
    return _bin(scene) * log_uniform(rng, 0.5, most_bins)


def _fluence(scene: Scene, snr: float, length: float) -> float:
    """The fluence at which a signal that lasts `length` seconds reaches `snr`."""
    length = max(length, _bin(scene))
    return snr * length / math.sqrt(min(length, _bin(scene) * scene.instrument.widest[0]))


def _spectrum(scene: Scene, rng: Rng, share: float = 1.0) -> Floats:
    """Draw a smooth or ragged spectrum over a share of the band."""
    spectrum = scene.frequencies ** rng.normal(0, 2) * rng.lognormal(0, pick(rng, {0.0: 4, 0.5: 3, 1.5: 3}), N_SLICES)
    count = max(round(share * N_SLICES), 1)
    first = rng.integers(N_SLICES - count + 1)
    if share < 1 and rng.random() < 0.4:
        return scene.normalised(spectrum * np.exp(-(((np.arange(N_SLICES) - first - count / 2) * 1.7 / count) ** 2)))
    spectrum[:first] = spectrum[first + count :] = 0
    return scene.normalised(spectrum)


def _share(rng: Rng) -> float:
    return 1.0 if rng.random() < 0.55 else log_uniform(rng, 0.1, 0.8)


def _flash(scene: Scene, rng: Rng, time: float, snr: float, width: float, spectrum: Floats, merged: int = 0) -> Floats:
    """An undispersed signal. One that will be repeated often is made of few tiles, each of `merged` slices."""
    lowest = scene.dm_range[0]
    lit = np.flatnonzero(spectrum)
    top, bottom = scene.lags[lit[0]], scene.lags[lit[-1] + 1]
    start = time + lowest * rng.uniform(top, bottom)
    smear = lowest * (bottom - top)
    if smear > max(width, 100 * _bin(scene)):  # so far out only the strongest are seen at all, and those faintly
        snr = math.copysign(1.5 * abs(snr) ** 0.6, snr)
    fluences = spectrum * _fluence(scene, snr, math.hypot(width, smear))
    if merged or rng.random() < 0.4:
        merged = max(merged, 1)
        lags = scene.lags[::merged]
        return tiles.boxes(lags[:-1], lags[1:], start, start, width, fluences.reshape(-1, merged).sum(axis=1))
    tail = pick(rng, {0.0: 1, 0.8: 1})
    lags = scene.lags[::2]
    fluences = 1.3 * fluences.reshape(-1, 2).sum(axis=1)
    return tiles.peaks(lags, np.full(len(lags), start), fluences, (1 - tail) * width, tail * width)


def _carrier(scene: Scene, rng: Rng, time: float, width: float, dm: float | None = None) -> Floats:
    """A narrow-band blip of S/N 1, which is at `time` when dedispersed at `dm`."""
    slice_ = rng.choice(np.flatnonzero(scene.live))
    top = rng.uniform(scene.lags[slice_], scene.lags[slice_ + 1])
    # Nothing is smeared within a channel, since dedispersion moves it whole.
    spread = 0 if rng.random() < 0.6 else min(scene.sweep * log_uniform(rng, 0.002, 0.05), scene.sweep - top)
    if dm is None:
        dm = rng.uniform(*scene.dm_range)
    start = time + top * dm - width / 2
    fluence = _fluence(scene, 1, math.hypot(width, spread * scene.dm_range[0]))
    return tiles.boxes(top, top + spread, start, start, width, fluence)


def _spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    return _flash(scene, rng, time, snr, _width(scene, rng), _spectrum(scene, rng))


def _partial_spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    return _flash(scene, rng, time, snr, _width(scene, rng), _spectrum(scene, rng, log_uniform(rng, 0.06, 0.7)))


def _burst(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Sparks in quick succession, whose wings cross at DMs above zero."""
    width = _width(scene, rng, 40)
    spectrum = _spectrum(scene, rng, _share(rng))
    alike = rng.random() < 0.5
    gaps = rng.exponential(max(width, _bin(scene)) * log_uniform(rng, 2, 30), int(log_uniform(rng, 2, 16)))
    sparks = []
    for delay in gaps.cumsum() - gaps.sum() / 2:
        own = spectrum if alike else _spectrum(scene, rng, _share(rng))
        own_snr = snr * rng.uniform(0.2, 1)
        sparks.append(_flash(scene, rng, time + delay, own_snr, width * rng.lognormal(0, 0.5), own, 2))
    return np.concatenate(sparks)


def _mains(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    period = 1 / pick(rng, {50: 1, 60: 1, 100: 1, 120: 1})
    period *= math.ceil(5 * _bin(scene) / period)
    width = period * log_uniform(rng, 0.01, 0.3)
    count = min(int(log_uniform(rng, 4, 120)), max(int(scene.duration / period / 2), 2))
    overlap = max(1, min(count, scene.sweep * scene.dm_range[0] / period)) ** 0.5
    spark = _flash(scene, rng, time, min(snr, 60) / overlap, width, _spectrum(scene, rng, _share(rng)), 4)
    return tiles.moved(spark, period * (np.arange(count) - count / 2), rng.lognormal(-0.3, rng.uniform(0, 0.6), count))


def _radar(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A train of short blips on one to three carriers, which swells as the dish swings past."""
    width = _width(scene, rng, 8)
    count = int(log_uniform(rng, 5, 80))
    period = max(width, _bin(scene)) * log_uniform(rng, 3, 60)
    swell = np.exp(-(np.linspace(-2, 2, count) ** 2))
    blips = np.concatenate([_carrier(scene, rng, time, width) for _ in range(rng.integers(1, 4))])
    if scene.dm_range[0] == 0:
        blips[:, tiles.TIMES] = blips[0, tiles.TIMES]
    return tiles.moved(blips, period * (np.arange(count) - count / 2), min(snr, 100) * swell)


def _blip(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    blip = _carrier(scene, rng, time, _width(scene, rng, 400))
    return tiles.moved(blip, gain=snr if rng.random() < 0.5 else snr**0.8)


def _keyed(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A carrier that is switched on and off."""
    width = _bin(scene) * log_uniform(rng, 2, 300)
    count = min(int(log_uniform(rng, 4, 100)), max(int(scene.duration / width / 2), 2))
    regular = rng.random() < 0.4
    on = np.arange(count) % rng.integers(2, 8) == 0 if regular else rng.random(count) < rng.uniform(0.1, 0.5)
    slots = np.union1d(np.flatnonzero(on), [0])
    return tiles.moved(_carrier(scene, rng, time, width), width * (slots - count / 2), min(snr, 40))


def _coincidence(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Blips on a few carriers that happen to line up at some DM, and so make a peak there."""
    count = pick(rng, {2: 7, 3: 2.5, 4: 0.5})
    width = _width(scene, rng, 100)
    dm = rng.uniform(*scene.dm_range)
    blips = []
    for _ in range(count):
        blips.append(_carrier(scene, rng, time + width * rng.normal(0, 0.4), width * rng.lognormal(0, 0.5), dm))
    gains = (2 + min(snr, 60)) / count * rng.lognormal(0, 0.35, count)
    return np.concatenate([tiles.moved(blip, gain=gain) for blip, gain in zip(blips, gains, strict=True)])


def _comb(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Several carriers that blip at the same moment."""
    count = int(log_uniform(rng, 2, 12))
    width = _width(scene, rng)
    blips = np.concatenate([_carrier(scene, rng, time, width) for _ in range(count)])
    blips[:, tiles.TIMES] = time + scene.dm_range[0] * blips[0, 0]
    blips[:, tiles.FLUENCE] *= snr / math.sqrt(count) * rng.lognormal(-0.2, 0.5, count)
    return blips


def _chatter(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Carriers that blip at random, mostly too faintly to be seen until two or three line up."""
    width = _width(scene, rng, 80)
    level = min(snr, 25) ** 0.6
    parts = []
    span = min(max(width, _bin(scene)) * log_uniform(rng, 60, 1000), scene.duration, 8 * BLOCK * _bin(scene))
    for _ in range(rng.integers(2, 8)):
        count = int(log_uniform(rng, 2, 20))
        blip = _carrier(scene, rng, time, width * rng.lognormal(0, 0.5))
        parts.append(tiles.moved(blip, span * (rng.random(count) - 0.5), level * rng.lognormal(-0.2, 0.35, count)))
    return np.concatenate(parts)


def _noisy_channel(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One to three channels whose power flickers for a while."""
    width = _bin(scene) * log_uniform(rng, 3, 200)
    parts = []
    count = min(int(log_uniform(rng, 20, 300)), max(int(scene.duration / width), 2))
    for _ in range(rng.integers(1, 4)):
        flicker = rng.standard_normal(count) if rng.random() < 0.5 else rng.exponential(0.7, count) - 0.7
        delays = width * (np.arange(count) - count / 2)
        parts.append(tiles.moved(_carrier(scene, rng, time, width), delays, min(snr, 30) ** 0.7 / 2.5 * flicker))
    return np.concatenate(parts)


def _chirp(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A tone that glides up or down at a steady rate, which no DM quite straightens."""
    width = _width(scene, rng, 40)
    low, high = scene.instrument.band
    span = (high - low) * (1 if rng.random() < 0.4 else log_uniform(rng, 0.08, 1))
    top = rng.uniform(low + span, high) if low + span < high else high
    dm = rng.uniform(*scene.dm_range)
    for _ in range(2):
        lags = dispersion_delay(1.0, np.linspace(top, top - span, _CHIRP_TILES + 1), high)
        delays = np.linspace(0, dm * (lags[-1] - lags[0]), len(lags))
        bow = float(np.ptp(delays - dm * lags)) / max(width, _bin(scene))
        # Were it bowed more, each of its straight tiles would come into focus alone, like a pulse.
        span *= min(1, _CHIRP_TILES / math.sqrt(32 * bow + 1))
    # A falling chirp that follows the dispersion law to within its width would be a pulse in all but name.
    if rng.random() < 0.35 or bow < 4:
        dm = scene.dm_range[0]
        delays = np.linspace(0, -_bin(scene) * log_uniform(rng, 5, 2000), len(lags))
    times = time + delays - np.median(delays - dm * lags)
    chirp = tiles.boxes(lags[:-1], lags[1:], times[:-1], times[1:], width, 1.0)
    return tiles.moved(chirp, gain=snr / tiles.best_boxcar(chirp, dm, scene.instrument).snr)


def _gain_step(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    length = _bin(scene) * log_uniform(rng, BLOCK, 20 * BLOCK)
    step = _flash(scene, rng, time, 2 * min(snr, 100), length, _spectrum(scene, rng, _share(rng)), 2)
    return tiles.moved(step, -length * rng.integers(2), rng.choice([-1, 1]))


def _dropout(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Lost data. Detrending lifts the rest of the block."""
    length = _bin(scene) * log_uniform(rng, 20, BLOCK)
    return _flash(scene, rng, time, -4 * min(snr, 100), length, _spectrum(scene, rng, _share(rng)), 2)


def _wander(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Slow swells of the baseline."""
    width = _bin(scene) * log_uniform(rng, 80, 1500)
    count = int(log_uniform(rng, 1, 10))
    spectrum = _spectrum(scene, rng, _share(rng)).reshape(-1, 8).sum(axis=1)
    smear = scene.sweep * scene.dm_range[0]
    fluences = spectrum * _fluence(scene, min(snr, 30), math.hypot(width, smear))
    swell = tiles.peaks(scene.lags[::8], np.full(len(spectrum) + 1, time + smear * rng.random()), fluences, width)
    return tiles.moved(swell, width * count * rng.uniform(-1, 1, count), rng.normal(0.5, 1, count))


def _zero_dm_residue(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A spark that the zero-DM filter cancels at DM 0 only, so that it peaks a little above."""
    spark = _flash(scene, rng, time, 3 * snr, _width(scene, rng), _spectrum(scene, rng, rng.uniform(0.15, 1)), 2)
    return tiles.zero_dm_filtered(spark, scene.lags[:: N_SLICES // 4])


def _clipped(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A spark whose brightest spectra were replaced by the mean, or by a level that is not quite the mean."""
    width = _bin(scene) * log_uniform(rng, 3, 150)
    spectrum = _spectrum(scene, rng, _share(rng))
    shoulder = _flash(scene, rng, time, snr, width, spectrum, 1)
    core = shoulder.copy()
    length = log_uniform(rng, 0.5, 6)
    core[:, tiles.DURATION] *= length
    after = tiles.moved(shoulder, width * (1 + length), rng.uniform(0.3, 1.5))
    return np.concatenate([shoulder, tiles.moved(core, width, length * rng.normal(-0.1, 0.3)), after])


# Each kind's maker, and how often it is drawn.
KINDS: dict[str, tuple[Callable[[Scene, Rng, float, float], Floats], float]] = {
    "spark": (_spark, 13),
    "partial spark": (_partial_spark, 12),
    "burst": (_burst, 7),
    "mains": (_mains, 3),
    "radar": (_radar, 3),
    "blip": (_blip, 9),
    "keyed": (_keyed, 3),
    "coincidence": (_coincidence, 12),
    "comb": (_comb, 4),
    "chatter": (_chatter, 4),
    "noisy channel": (_noisy_channel, 3),
    "chirp": (_chirp, 9),
    "gain step": (_gain_step, 3),
    "drop-out": (_dropout, 3),
    "wander": (_wander, 4),
    "zero-DM residue": (_zero_dm_residue, 5),
    "clipped": (_clipped, 3),
}
