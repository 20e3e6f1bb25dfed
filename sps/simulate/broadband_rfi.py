"""Interference that lights much of the band at once. Each kind's events lie near `time`, at about `snr`."""

import math

import numpy as np

from sps.base.tables import Floats
from sps.detect.boxcar import BLOCK
from sps.simulate import tiles
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.rfi_parts import finest_bin, flash, fluence_for, random_share, random_spectrum, random_width
from sps.simulate.scene import N_SLICES, Scene


def red_noise(scene: Scene, rng: Rng, strength: float) -> Floats:
    """A broadband baseline that drifts on every scale, by `strength` sigma in a boxcar of a hundred bins."""
    low_dm, high_dm = scene.dm_range
    slope = rng.uniform(0.4, 1.0)
    parts = [tiles.NO_TILES]
    for bins in (100, 300, 1000, 3000):
        length = bins * finest_bin(scene)
        last = scene.sweep * high_dm + scene.duration
        # Over a sweep of many lengths the drift averages away.
        if scene.sweep * low_dm < 20 * length and last < 20 * scene.duration:
            starts = rng.uniform(-length, last, math.ceil((last + length) / length))
            fluences = strength * (bins / 100) ** slope * math.sqrt(length) * rng.standard_normal(len(starts))
            parts.append(tiles.boxes(0, scene.sweep, starts, starts, length, fluences))
    return np.concatenate(parts)


def lone_spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One flash across the band."""
    return flash(scene, rng, time, snr, random_width(scene, rng), random_spectrum(scene, rng))


def partial_spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One flash in a part of the band."""
    return flash(
        scene, rng, time, snr, random_width(scene, rng), random_spectrum(scene, rng, log_uniform(rng, 0.06, 0.7))
    )


def burst(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Sparks in quick succession, whose wings cross at DMs above zero."""
    width = random_width(scene, rng, 40)
    spectrum = random_spectrum(scene, rng, random_share(rng))
    alike = rng.random() < 0.5
    gaps = rng.exponential(max(width, finest_bin(scene)) * log_uniform(rng, 2, 30), int(log_uniform(rng, 2, 16)))
    sparks = []
    for delay in gaps.cumsum() - gaps.sum() / 2:
        own = spectrum if alike else random_spectrum(scene, rng, random_share(rng))
        own_snr = snr * rng.uniform(0.2, 1)
        sparks.append(flash(scene, rng, time + delay, own_snr, width * rng.lognormal(0, 0.5), own, 2))
    return np.concatenate(sparks)


def mains(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Sparks at the frequency of the power lines, or twice that."""
    period = 1 / pick(rng, {50: 1, 60: 1, 100: 1, 120: 1})
    period *= math.ceil(5 * finest_bin(scene) / period)
    width = period * log_uniform(rng, 0.01, 0.3)
    count = min(int(log_uniform(rng, 4, 120)), max(int(scene.duration / period / 2), 2))
    overlap = max(1, min(count, scene.sweep * scene.dm_range[0] / period)) ** 0.5
    spark = flash(scene, rng, time, min(snr, 60) / overlap, width, random_spectrum(scene, rng, random_share(rng)), 4)
    return tiles.moved(spark, period * (np.arange(count) - count / 2), rng.lognormal(-0.3, rng.uniform(0, 0.6), count))


def gain_step(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A jump in the level, up or down."""
    length = finest_bin(scene) * log_uniform(rng, BLOCK, 20 * BLOCK)
    step = flash(scene, rng, time, 2 * min(snr, 100), length, random_spectrum(scene, rng, random_share(rng)), 2)
    return tiles.moved(step, -length * rng.integers(2), rng.choice([-1, 1]))


def dropout(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Lost data. Detrending lifts the rest of the block."""
    length = finest_bin(scene) * log_uniform(rng, 20, BLOCK)
    return flash(scene, rng, time, -4 * min(snr, 100), length, random_spectrum(scene, rng, random_share(rng)), 2)


def wander(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Slow swells of the baseline."""
    width = finest_bin(scene) * log_uniform(rng, 80, 1500)
    count = int(log_uniform(rng, 1, 10))
    spectrum = random_spectrum(scene, rng, random_share(rng)).reshape(-1, 8).sum(axis=1)
    smear = scene.sweep * scene.dm_range[0]
    fluences = spectrum * fluence_for(scene, min(snr, 30), math.hypot(width, smear))
    swell = tiles.peaks(scene.lags[::8], np.full(len(spectrum) + 1, time + smear * rng.random()), fluences, width)
    return tiles.moved(swell, width * count * rng.uniform(-1, 1, count), rng.normal(0.5, 1, count))


def zero_dm_residue(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A spark that the zero-DM filter cancels at DM 0 only, so that it peaks a little above."""
    spark = flash(
        scene, rng, time, 3 * snr, random_width(scene, rng), random_spectrum(scene, rng, rng.uniform(0.15, 1)), 2
    )
    return tiles.zero_dm_filtered(spark, scene.lags[:: N_SLICES // 4])


def clipped(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A spark whose brightest spectra were replaced by the mean, or by a level that is not quite the mean."""
    width = finest_bin(scene) * log_uniform(rng, 3, 150)
    spectrum = random_spectrum(scene, rng, random_share(rng))
    shoulder = flash(scene, rng, time, snr, width, spectrum, 1)
    core = shoulder.copy()
    length = log_uniform(rng, 0.5, 6)
    core[:, tiles.DURATION] *= length
    after = tiles.moved(shoulder, width * (1 + length), rng.uniform(0.3, 1.5))
    return np.concatenate([shoulder, tiles.moved(core, width, length * rng.normal(-0.1, 0.3)), after])


def lightning(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Dozens of strokes, each with a spectrum of its own, too close for the boxcars to part."""
    span = finest_bin(scene) * log_uniform(rng, 30, 1500)
    width = random_width(scene, rng, 10)
    strokes = []
    for delay in span * (rng.random(int(log_uniform(rng, 8, 50))) - 0.5):
        spectrum = random_spectrum(scene, rng, random_share(rng))
        strokes.append(flash(scene, rng, time + delay, min(snr, 200) * rng.lognormal(-1, 0.8), width, spectrum, 4))
    return np.concatenate(strokes)


def packet_loss(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Blocks of channels that read zero, each at its own moment. Whatever `snr` is, the holes are deeper than noise."""
    lags = scene.lags[:: pick(rng, {2: 1, 4: 3, 8: 2, 16: 1, N_SLICES: 1})]
    count = int(log_uniform(rng, 1, 6))
    blocks = rng.integers(len(lags) - 1, size=count)
    lengths = finest_bin(scene) * log_uniform(rng, 1, 400) * rng.lognormal(0, 0.6, count)
    starts = time + scene.dm_range[0] * lags[blocks] + lengths.mean() * rng.normal(0, 3, count)
    depth = log_uniform(rng, 2, 1000) / math.sqrt(finest_bin(scene))
    return tiles.boxes(lags[blocks], lags[blocks + 1], starts, starts, lengths, -depth * lengths)


def filtered_loss(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Lost packets after the zero-DM filter, which lifts all the other channels to make up for them."""
    return tiles.zero_dm_filtered(packet_loss(scene, rng, time, snr), scene.lags[:: N_SLICES // 4])


def double_spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Two or three sparks so close that one boxcar holds them all. They add up best a little above DM 0."""
    width = random_width(scene, rng, 40)
    delays = np.cumsum(max(width, finest_bin(scene)) * rng.uniform(1, 8, pick(rng, {2: 3, 3: 1})))
    sparks = []
    for delay in delays:
        spectrum = random_spectrum(scene, rng, random_share(rng))
        sparks.append(flash(scene, rng, time + delay, snr * rng.uniform(0.4, 1), width, spectrum))
    return np.concatenate(sparks)


def saturation(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A strong signal in part of the band compresses the gain of the rest, which then rings."""
    width = finest_bin(scene) * log_uniform(rng, 2, 300)
    lit = random_spectrum(scene, rng, log_uniform(rng, 0.05, 0.5))
    spectrum = lit - log_uniform(rng, 0.1, 1.5) * scene.normalised(1.0 * (lit == 0))
    hit = flash(scene, rng, time, 2 * snr, width, spectrum, 1)
    swings = np.arange(1, pick(rng, {1: 2, 3: 1, 6: 1}))
    ringing = tiles.moved(hit, width * swings, (-rng.uniform(0.1, 0.6)) ** swings)
    return np.concatenate([hit, ringing])


def square_wave(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A calibration signal that was left on."""
    period = finest_bin(scene) * log_uniform(rng, 40, 3000)
    count = min(int(scene.duration / period / 2) + 1, 40)
    on = flash(scene, rng, time, min(snr, 40), period / 2, random_spectrum(scene, rng), 2)
    return tiles.moved(on, period * (np.arange(count) - count / 2))
