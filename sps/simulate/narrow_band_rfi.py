"""Interference in a few channels at a time. Each kind's events lie near `time`, at about `snr`."""

import math

import numpy as np

from sps.base.tables import Floats
from sps.detect.boxcar import BLOCK
from sps.physics import dispersion_delay
from sps.simulate import tiles
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.rfi_parts import carrier, finest_bin, fluence_for, random_width
from sps.simulate.scene import Scene

_CHIRP_TILES = 192


def radar(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A train of short blips on one to three carriers, which swells as the dish swings past."""
    width = random_width(scene, rng, 8)
    count = int(log_uniform(rng, 5, 80))
    period = max(width, finest_bin(scene)) * log_uniform(rng, 3, 60)
    swell = np.exp(-(np.linspace(-2, 2, count) ** 2))
    blips = np.concatenate([carrier(scene, rng, time, width) for _ in range(rng.integers(1, 4))])
    if scene.dm_range[0] == 0:
        blips[:, tiles.TIMES] = blips[0, tiles.TIMES]
    return tiles.moved(blips, period * (np.arange(count) - count / 2), min(snr, 100) * swell)


def lone_blip(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One carrier, for a moment."""
    blip = carrier(scene, rng, time, random_width(scene, rng, 400))
    return tiles.moved(blip, gain=snr if rng.random() < 0.5 else snr**0.8)


def keyed(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A carrier that is switched on and off."""
    width = finest_bin(scene) * log_uniform(rng, 2, 300)
    count = min(int(log_uniform(rng, 4, 100)), max(int(scene.duration / width / 2), 2))
    regular = rng.random() < 0.4
    on = np.arange(count) % rng.integers(2, 8) == 0 if regular else rng.random(count) < rng.uniform(0.1, 0.5)
    slots = np.union1d(np.flatnonzero(on), [0])
    return tiles.moved(carrier(scene, rng, time, width), width * (slots - count / 2), min(snr, 40))


def coincidence(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Blips on a few carriers that happen to line up at some DM, and so make a peak there."""
    count = pick(rng, {2: 7, 3: 2.5, 4: 0.5})
    width = random_width(scene, rng, 100)
    dm = rng.uniform(*scene.dm_range)
    blips = []
    for _ in range(count):
        blips.append(carrier(scene, rng, time + width * rng.normal(0, 0.4), width * rng.lognormal(0, 0.5), dm))
    gains = (2 + min(snr, 60)) / count * rng.lognormal(0, 0.35, count)
    return np.concatenate([tiles.moved(blip, gain=gain) for blip, gain in zip(blips, gains, strict=True)])


def comb(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Several carriers that blip at the same moment."""
    count = int(log_uniform(rng, 2, 12))
    width = random_width(scene, rng)
    blips = np.concatenate([carrier(scene, rng, time, width) for _ in range(count)])
    blips[:, tiles.TIMES] = time + scene.dm_range[0] * blips[0, 0]
    blips[:, tiles.FLUENCE] *= snr / math.sqrt(count) * rng.lognormal(-0.2, 0.5, count)
    return blips


def chatter(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Carriers that blip at random, mostly too faintly to be seen until two or three line up."""
    width = random_width(scene, rng, 80)
    level = min(snr, 25) ** 0.6
    parts = []
    span = min(
        max(width, finest_bin(scene)) * log_uniform(rng, 60, 1000), scene.duration, 8 * BLOCK * finest_bin(scene)
    )
    for _ in range(rng.integers(2, 8)):
        count = int(log_uniform(rng, 2, 20))
        blip = carrier(scene, rng, time, width * rng.lognormal(0, 0.5))
        parts.append(tiles.moved(blip, span * (rng.random(count) - 0.5), level * rng.lognormal(-0.2, 0.35, count)))
    return np.concatenate(parts)


def noisy_channel(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One to three channels whose power flickers for a while."""
    width = finest_bin(scene) * log_uniform(rng, 3, 200)
    parts = []
    count = min(int(log_uniform(rng, 20, 300)), max(int(scene.duration / width), 2))
    for _ in range(rng.integers(1, 4)):
        flicker = rng.standard_normal(count) if rng.random() < 0.5 else rng.exponential(0.7, count) - 0.7
        delays = width * (np.arange(count) - count / 2)
        parts.append(tiles.moved(carrier(scene, rng, time, width), delays, min(snr, 30) ** 0.7 / 2.5 * flicker))
    return np.concatenate(parts)


def gliding_tone(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A tone that glides up or down at a steady rate, which no DM quite straightens."""
    width = random_width(scene, rng, 40)
    low, high = scene.instrument.band
    span = (high - low) * (1 if rng.random() < 0.4 else log_uniform(rng, 0.08, 1))
    top = rng.uniform(low + span, high) if low + span < high else high
    dm = rng.uniform(*scene.dm_range)
    for _ in range(2):
        lags = dispersion_delay(1.0, np.linspace(top, top - span, _CHIRP_TILES + 1), high)
        delays = np.linspace(0, dm * (lags[-1] - lags[0]), len(lags))
        bow = float(np.ptp(delays - dm * lags)) / max(width, finest_bin(scene))
        # Were it bowed more, each of its straight tiles would come into focus alone, like a pulse.
        span *= min(1, _CHIRP_TILES / math.sqrt(32 * bow + 1))
    # A falling chirp that follows the dispersion law to within its width would be a pulse in all but name.
    if rng.random() < 0.35 or bow < 4:
        dm = scene.dm_range[0]
        delays = np.linspace(0, -finest_bin(scene) * log_uniform(rng, 5, 2000), len(lags))
    times = time + delays - np.median(delays - dm * lags)
    chirp = tiles.boxes(lags[:-1], lags[1:], times[:-1], times[1:], width, 1.0)
    return tiles.moved(chirp, gain=snr / tiles.best_boxcar(chirp, dm, scene.instrument).snr)


def patches(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Slow blotches in time and frequency, as from fading transmitters or a scintillating source in the beam."""
    width = finest_bin(scene) * log_uniform(rng, 20, 800)
    count = int(log_uniform(rng, 4, 60))
    span = min(width * count * log_uniform(rng, 0.1, 1), scene.duration)
    extent = scene.sweep * log_uniform(rng, 0.02, 0.2)
    places = rng.uniform(0, scene.sweep - extent, pick(rng, {2: 1, 4: 1, count: 2}))
    tops = rng.choice(places, count)
    starts = time + tops * np.mean(scene.dm_range) + span * (rng.random(count) - 0.5)
    levels = min(snr, 40) ** 0.6 * (rng.exponential(1, count) - pick(rng, {0: 1, 1: 1}))
    fluences = levels * fluence_for(scene, 1, math.hypot(width, extent * scene.dm_range[0]))
    # Three boxes, one inside the other, make a rounded profile.
    lengths = width * np.array([[0.5], [1.0], [1.6]])
    return tiles.boxes(tops, tops + extent, starts - lengths / 2, starts - lengths / 2, lengths, fluences / 3)


def passing_beam(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A radar on a few carriers, whose pulses are too quick to see: only its beam shows, with its side lobes."""
    width = finest_bin(scene) * log_uniform(rng, 8, 200)
    main_lobes = []
    for top in rng.uniform(0, 0.98 * scene.sweep, rng.integers(2, 5)):
        lags = top + scene.sweep * np.array([0, log_uniform(rng, 0.003, 0.02)])
        fluence = fluence_for(scene, min(snr, 200) * rng.lognormal(-0.5, 0.5), width)
        start = time + scene.dm_range[0] * scene.sweep / 2
        main_lobes.append(tiles.peaks(lags, np.full(2, start), np.array([fluence]), width))
    lobes = np.arange(-3, 4)
    gains = np.where(lobes == 0, 1, log_uniform(rng, 0.02, 0.3) * rng.lognormal(0, 0.5, len(lobes)))
    return tiles.moved(np.concatenate(main_lobes), 1.6 * width * lobes, gains)
