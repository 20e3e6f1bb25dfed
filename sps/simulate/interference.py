"""The kinds of interference, and how often each is drawn.

The numbers here define the population from which the shipped models learnt. To change one changes what every seed
gives. Lengths are drawn in bins, so that every instrument meets the same hard cases.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats
from sps.physics import dispersion_delay
from sps.simulate import tiles
from sps.simulate.boxcar import BLOCK
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.scene import N_SLICES, Scene

_SNR_RANGES = {(4.0, 9.0): 35, (8.0, 25.0): 40, (25.0, 100.0): 19, (100.0, 2e3): 6}  # and how often each is drawn
_CHIRP_TILES = 192  # a size: a chirp is made of this many straight pieces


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
    snr = snr or log_uniform(rng, *pick(rng, _SNR_RANGES))
    make, _ = KINDS[kind]
    return Interference(make(scene, rng, time, snr), kind, time)


def red_noise(scene: Scene, rng: Rng, strength: float) -> Floats:
    """Make a broadband baseline that drifts on every scale, by `strength` sigma in a boxcar of a hundred bins."""
    low_dm, high_dm = scene.dm_range
    slope = rng.uniform(0.4, 1.0)
    parts = [tiles.NO_TILES]
    for bins in (100, 300, 1000, 3000):
        length = bins * _finest_bin(scene)
        last = scene.sweep * high_dm + scene.duration
        # Over a sweep of many lengths the drift averages away.
        if scene.sweep * low_dm < 20 * length and last < 20 * scene.duration:
            starts = rng.uniform(-length, last, math.ceil((last + length) / length))
            fluences = strength * (bins / 100) ** slope * math.sqrt(length) * rng.standard_normal(len(starts))
            parts.append(tiles.boxes(0, scene.sweep, starts, starts, length, fluences))
    return np.concatenate(parts)


# The parts from which the kinds are built.


def _finest_bin(scene: Scene) -> float:
    """Give the sample time at the scene's lowest DM."""
    return scene.instrument.bin_at(scene.dm_range[0])


def _random_width(scene: Scene, rng: Rng, most_bins: float = 150) -> float:
    """Draw a duration in seconds."""
    return _finest_bin(scene) * log_uniform(rng, 0.5, most_bins)


def _fluence_for(scene: Scene, snr: float, length: float) -> float:
    """Give the fluence at which a signal that lasts `length` seconds reaches `snr`."""
    length = max(length, _finest_bin(scene))
    return snr * length / math.sqrt(min(length, _finest_bin(scene) * scene.instrument.widest[0]))


def _random_spectrum(scene: Scene, rng: Rng, share: float = 1.0) -> Floats:
    """Draw a smooth or ragged spectrum over a share of the band."""
    power_law = scene.frequencies ** rng.normal(0, 2)
    raggedness = pick(rng, {0.0: 4, 0.5: 3, 1.5: 3})
    spectrum = power_law * rng.lognormal(0, raggedness, N_SLICES)
    count = max(round(share * N_SLICES), 1)
    first = rng.integers(N_SLICES - count + 1)
    if share < 1 and rng.random() < 0.4:
        from_middle = np.arange(N_SLICES) - first - count / 2
        return scene.normalised(spectrum * np.exp(-((from_middle * 1.7 / count) ** 2)))  # a hump with soft edges
    spectrum[:first] = spectrum[first + count :] = 0
    return scene.normalised(spectrum)


def _random_share(rng: Rng) -> float:
    """Draw how much of the band is lit."""
    return 1.0 if rng.random() < 0.55 else log_uniform(rng, 0.1, 0.8)


def _flash(scene: Scene, rng: Rng, time: float, snr: float, width: float, spectrum: Floats, merged: int = 0) -> Floats:
    """Make an undispersed signal, which reaches `snr` near `time` in the scene's first trial.

    Its profile is a box or a peak. Give `merged` for a box of few tiles, each of that many slices, which is quick.
    """
    lowest_dm = scene.dm_range[0]
    lit = np.flatnonzero(spectrum)
    top, bottom = scene.lags[lit[0]], scene.lags[lit[-1] + 1]
    start = time + lowest_dm * rng.uniform(top, bottom)
    smear = lowest_dm * (bottom - top)
    # Far from DM 0 only the strongest flashes are seen at all, and those faintly.
    if smear > max(width, 100 * _finest_bin(scene)):
        snr = math.copysign(1.5 * abs(snr) ** 0.6, snr)
    fluences = spectrum * _fluence_for(scene, snr, math.hypot(width, smear))
    if merged or rng.random() < 0.4:
        merged = max(merged, 1)
        lags = scene.lags[::merged]
        return tiles.boxes(lags[:-1], lags[1:], start, start, width, fluences.reshape(-1, merged).sum(axis=1))
    tail = pick(rng, {0.0: 1, 0.8: 1})
    lags = scene.lags[::2]
    # A boxcar misses the skirts of a peak, which therefore needs more fluence.
    fluences = 1.3 * fluences.reshape(-1, 2).sum(axis=1)
    return tiles.peaks(lags, np.full(len(lags), start), fluences, (1 - tail) * width, tail * width)


def _carrier(scene: Scene, rng: Rng, time: float, width: float, dm: float | None = None) -> Floats:
    """Make a narrow-band blip of S/N 1, which is at `time` when dedispersed at `dm`, or at some DM of the scene."""
    slice_ = rng.choice(np.flatnonzero(scene.live))
    top = rng.uniform(scene.lags[slice_], scene.lags[slice_ + 1])
    # Most carriers lie within one channel, which dedispersion moves whole, so no DM smears them.
    spread = 0.0
    if rng.random() >= 0.6:
        spread = min(scene.sweep * log_uniform(rng, 0.002, 0.05), scene.sweep - top)
    if dm is None:
        dm = rng.uniform(*scene.dm_range)
    start = time + top * dm - width / 2
    fluence = _fluence_for(scene, 1, math.hypot(width, spread * scene.dm_range[0]))
    return tiles.boxes(top, top + spread, start, start, width, fluence)


# The kinds. Each makes the tiles of one bout near `time`, which reaches about `snr`. The broadband ones come first.


def _lone_spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One flash across the band."""
    return _flash(scene, rng, time, snr, _random_width(scene, rng), _random_spectrum(scene, rng))


def _partial_spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One flash in a part of the band."""
    width = _random_width(scene, rng)
    spectrum = _random_spectrum(scene, rng, log_uniform(rng, 0.06, 0.7))
    return _flash(scene, rng, time, snr, width, spectrum)


def _burst(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Sparks in quick succession, whose wings cross at DMs above zero."""
    width = _random_width(scene, rng, 40)
    spectrum = _random_spectrum(scene, rng, _random_share(rng))
    alike = rng.random() < 0.5
    gaps = rng.exponential(max(width, _finest_bin(scene)) * log_uniform(rng, 2, 30), int(log_uniform(rng, 2, 16)))
    sparks = []
    for delay in gaps.cumsum() - gaps.sum() / 2:
        spark_spectrum = spectrum if alike else _random_spectrum(scene, rng, _random_share(rng))
        spark_snr = snr * rng.uniform(0.2, 1)
        spark_width = width * rng.lognormal(0, 0.5)
        sparks.append(_flash(scene, rng, time + delay, spark_snr, spark_width, spark_spectrum, 2))
    return np.concatenate(sparks)


def _mains(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Sparks at the frequency of the power lines, or twice that."""
    period = 1 / pick(rng, {50: 1, 60: 1, 100: 1, 120: 1})
    period *= math.ceil(5 * _finest_bin(scene) / period)  # a multiple that the sampling resolves
    width = period * log_uniform(rng, 0.01, 0.3)
    count = min(int(log_uniform(rng, 4, 120)), max(int(scene.duration / period / 2), 2))
    # Away from DM 0 the smeared sparks overlap and add up, so each is made fainter.
    overlap = max(1, min(count, scene.sweep * scene.dm_range[0] / period)) ** 0.5
    spectrum = _random_spectrum(scene, rng, _random_share(rng))
    spark = _flash(scene, rng, time, min(snr, 60) / overlap, width, spectrum, 4)
    gains = rng.lognormal(-0.3, rng.uniform(0, 0.6), count)
    return tiles.moved(spark, period * (np.arange(count) - count / 2), gains)


def _gain_step(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A jump in the level, up or down."""
    length = _finest_bin(scene) * log_uniform(rng, BLOCK, 20 * BLOCK)
    step = _flash(scene, rng, time, 2 * min(snr, 100), length, _random_spectrum(scene, rng, _random_share(rng)), 2)
    return tiles.moved(step, -length * rng.integers(2), rng.choice([-1, 1]))


def _dropout(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Lost data. Detrending lifts the rest of the block."""
    length = _finest_bin(scene) * log_uniform(rng, 20, BLOCK)
    return _flash(scene, rng, time, -4 * min(snr, 100), length, _random_spectrum(scene, rng, _random_share(rng)), 2)


def _wander(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Slow swells of the baseline."""
    width = _finest_bin(scene) * log_uniform(rng, 80, 1500)
    count = int(log_uniform(rng, 1, 10))
    spectrum = _random_spectrum(scene, rng, _random_share(rng)).reshape(-1, 8).sum(axis=1)
    smear = scene.sweep * scene.dm_range[0]
    fluences = spectrum * _fluence_for(scene, min(snr, 30), math.hypot(width, smear))
    swell = tiles.peaks(scene.lags[::8], np.full(len(spectrum) + 1, time + smear * rng.random()), fluences, width)
    return tiles.moved(swell, width * count * rng.uniform(-1, 1, count), rng.normal(0.5, 1, count))


def _zero_dm_residue(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A spark that the zero-DM filter cancels at DM 0 only, so that it peaks a little above."""
    width = _random_width(scene, rng)
    spectrum = _random_spectrum(scene, rng, rng.uniform(0.15, 1))
    spark = _flash(scene, rng, time, 3 * snr, width, spectrum, 2)
    return tiles.zero_dm_filtered(spark, scene.lags[:: N_SLICES // 4])


def _clipped(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A spark whose brightest spectra were replaced by the mean, or by a level that is not quite the mean."""
    width = _finest_bin(scene) * log_uniform(rng, 3, 150)
    spectrum = _random_spectrum(scene, rng, _random_share(rng))
    shoulder = _flash(scene, rng, time, snr, width, spectrum, 1)
    core = shoulder.copy()
    length = log_uniform(rng, 0.5, 6)
    core[:, tiles.DURATION] *= length
    after = tiles.moved(shoulder, width * (1 + length), rng.uniform(0.3, 1.5))
    return np.concatenate([shoulder, tiles.moved(core, width, length * rng.normal(-0.1, 0.3)), after])


def _lightning(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Dozens of strokes, each with another spectrum, too close for the boxcars to part."""
    span = _finest_bin(scene) * log_uniform(rng, 30, 1500)
    width = _random_width(scene, rng, 10)
    strokes = []
    for delay in span * (rng.random(int(log_uniform(rng, 8, 50))) - 0.5):
        spectrum = _random_spectrum(scene, rng, _random_share(rng))
        strokes.append(_flash(scene, rng, time + delay, min(snr, 200) * rng.lognormal(-1, 0.8), width, spectrum, 4))
    return np.concatenate(strokes)


def _packet_loss(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Blocks of channels that read zero, each at another moment. Whatever `snr` is, the holes are deeper than noise."""
    lags = scene.lags[:: pick(rng, {2: 1, 4: 3, 8: 2, 16: 1, N_SLICES: 1})]
    count = int(log_uniform(rng, 1, 6))
    blocks = rng.integers(len(lags) - 1, size=count)
    lengths = _finest_bin(scene) * log_uniform(rng, 1, 400) * rng.lognormal(0, 0.6, count)
    starts = time + scene.dm_range[0] * lags[blocks] + lengths.mean() * rng.normal(0, 3, count)
    depth = log_uniform(rng, 2, 1000) / math.sqrt(_finest_bin(scene))  # 2 to 1,000 sigma in each bin
    return tiles.boxes(lags[blocks], lags[blocks + 1], starts, starts, lengths, -depth * lengths)


def _filtered_loss(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Lost packets after the zero-DM filter, which lifts all the other channels to make up for them."""
    return tiles.zero_dm_filtered(_packet_loss(scene, rng, time, snr), scene.lags[:: N_SLICES // 4])


def _double_spark(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Two or three sparks so close that one boxcar holds them all. They add up best a little above DM 0."""
    width = _random_width(scene, rng, 40)
    delays = np.cumsum(max(width, _finest_bin(scene)) * rng.uniform(1, 8, pick(rng, {2: 3, 3: 1})))
    sparks = []
    for delay in delays:
        spectrum = _random_spectrum(scene, rng, _random_share(rng))
        sparks.append(_flash(scene, rng, time + delay, snr * rng.uniform(0.4, 1), width, spectrum))
    return np.concatenate(sparks)


def _saturation(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A strong signal in part of the band compresses the gain of the rest, which then rings."""
    width = _finest_bin(scene) * log_uniform(rng, 2, 300)
    lit = _random_spectrum(scene, rng, log_uniform(rng, 0.05, 0.5))
    spectrum = lit - log_uniform(rng, 0.1, 1.5) * scene.normalised(1.0 * (lit == 0))
    hit = _flash(scene, rng, time, 2 * snr, width, spectrum, 1)
    swings = np.arange(1, pick(rng, {1: 2, 3: 1, 6: 1}))
    ringing = tiles.moved(hit, width * swings, (-rng.uniform(0.1, 0.6)) ** swings)
    return np.concatenate([hit, ringing])


def _square_wave(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A calibration signal that was left on."""
    period = _finest_bin(scene) * log_uniform(rng, 40, 3000)
    count = min(int(scene.duration / period / 2) + 1, 40)
    on = _flash(scene, rng, time, min(snr, 40), period / 2, _random_spectrum(scene, rng), 2)
    return tiles.moved(on, period * (np.arange(count) - count / 2))


def _radar(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A train of short blips on one to three carriers, which swells as the dish swings past."""
    width = _random_width(scene, rng, 8)
    count = int(log_uniform(rng, 5, 80))
    period = max(width, _finest_bin(scene)) * log_uniform(rng, 3, 60)
    swell = np.exp(-(np.linspace(-2, 2, count) ** 2))
    blips = np.concatenate([_carrier(scene, rng, time, width) for _ in range(rng.integers(1, 4))])
    if scene.dm_range[0] == 0:  # The carriers fire together, which shows only at DM 0.
        blips[:, tiles.TIMES] = blips[0, tiles.TIMES]
    return tiles.moved(blips, period * (np.arange(count) - count / 2), min(snr, 100) * swell)


def _lone_blip(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One carrier, for a moment."""
    blip = _carrier(scene, rng, time, _random_width(scene, rng, 400))
    return tiles.moved(blip, gain=snr if rng.random() < 0.5 else snr**0.8)


def _keyed(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A carrier that is switched on and off."""
    width = _finest_bin(scene) * log_uniform(rng, 2, 300)
    count = min(int(log_uniform(rng, 4, 100)), max(int(scene.duration / width / 2), 2))
    if rng.random() < 0.4:  # at regular intervals
        slots = np.arange(0, count, rng.integers(2, 8))
    else:
        is_on = rng.random(count) < rng.uniform(0.1, 0.5)
        slots = np.union1d(np.flatnonzero(is_on), [0])
    return tiles.moved(_carrier(scene, rng, time, width), width * (slots - count / 2), min(snr, 40))


def _coincidence(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Blips on a few carriers that happen to line up at some DM, and so make a peak there."""
    count = pick(rng, {2: 7, 3: 2.5, 4: 0.5})
    width = _random_width(scene, rng, 100)
    dm = rng.uniform(*scene.dm_range)
    blips = []
    for _ in range(count):
        blips.append(_carrier(scene, rng, time + width * rng.normal(0, 0.4), width * rng.lognormal(0, 0.5), dm))
    gains = (2 + min(snr, 60)) / count * rng.lognormal(0, 0.35, count)
    return np.concatenate([tiles.moved(blip, gain=gain) for blip, gain in zip(blips, gains, strict=True)])


def _comb(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Several carriers that blip at the same moment."""
    count = int(log_uniform(rng, 2, 12))
    width = _random_width(scene, rng)
    blips = np.concatenate([_carrier(scene, rng, time, width) for _ in range(count)])
    blips[:, tiles.TIMES] = time + scene.dm_range[0] * blips[0, 0]
    blips[:, tiles.FLUENCE] *= snr / math.sqrt(count) * rng.lognormal(-0.2, 0.5, count)
    return blips


def _chatter(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Carriers that blip at random, mostly too faintly to be seen until two or three line up."""
    width = _random_width(scene, rng, 80)
    level = min(snr, 25) ** 0.6
    parts = []
    span = max(width, _finest_bin(scene)) * log_uniform(rng, 60, 1000)
    span = min(span, scene.duration, 8 * BLOCK * _finest_bin(scene))
    for _ in range(rng.integers(2, 8)):
        count = int(log_uniform(rng, 2, 20))
        blip = _carrier(scene, rng, time, width * rng.lognormal(0, 0.5))
        parts.append(tiles.moved(blip, span * (rng.random(count) - 0.5), level * rng.lognormal(-0.2, 0.35, count)))
    return np.concatenate(parts)


def _noisy_channel(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """One to three channels whose power flickers for a while."""
    width = _finest_bin(scene) * log_uniform(rng, 3, 200)
    parts = []
    count = min(int(log_uniform(rng, 20, 300)), max(int(scene.duration / width), 2))
    for _ in range(rng.integers(1, 4)):
        flicker = rng.standard_normal(count) if rng.random() < 0.5 else rng.exponential(0.7, count) - 0.7
        delays = width * (np.arange(count) - count / 2)
        parts.append(tiles.moved(_carrier(scene, rng, time, width), delays, min(snr, 30) ** 0.7 / 2.5 * flicker))
    return np.concatenate(parts)


def _gliding_tone(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A tone that glides up or down at a steady rate, which no DM quite straightens."""
    width = _random_width(scene, rng, 40)
    low, high = scene.instrument.band
    span = high - low  # in MHz
    if rng.random() >= 0.4:
        span *= log_uniform(rng, 0.08, 1)
    top = rng.uniform(low + span, high) if low + span < high else high
    dm = rng.uniform(*scene.dm_range)
    for _ in range(2):  # The second pass lays it out again, over the span that the first one allows.
        lags = dispersion_delay(1.0, np.linspace(top, top - span, _CHIRP_TILES + 1), high)
        delays = np.linspace(0, dm * (lags[-1] - lags[0]), len(lags))
        # The bow is how far the straight chirp strays from the dispersion law, in its widths.
        bow = float(np.ptp(delays - dm * lags)) / max(width, _finest_bin(scene))
        # Were it bowed more, each of its straight tiles would come into focus alone, like a pulse.
        span *= min(1, _CHIRP_TILES / math.sqrt(32 * bow + 1))
    # A falling chirp that follows the dispersion law to within its width would be a pulse in all but name.
    if rng.random() < 0.35 or bow < 4:
        dm = scene.dm_range[0]
        delays = np.linspace(0, -_finest_bin(scene) * log_uniform(rng, 5, 2000), len(lags))
    times = time + delays - np.median(delays - dm * lags)
    chirp = tiles.boxes(lags[:-1], lags[1:], times[:-1], times[1:], width, 1.0)
    return tiles.moved(chirp, gain=snr / tiles.best_boxcar(chirp, dm, scene.instrument).snr)


def _patches(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """Slow blotches in time and frequency, as from fading transmitters or a scintillating source in the beam."""
    width = _finest_bin(scene) * log_uniform(rng, 20, 800)
    count = int(log_uniform(rng, 4, 60))
    span = min(width * count * log_uniform(rng, 0.1, 1), scene.duration)
    extent = scene.sweep * log_uniform(rng, 0.02, 0.2)
    places = rng.uniform(0, scene.sweep - extent, pick(rng, {2: 1, 4: 1, count: 2}))
    tops = rng.choice(places, count)
    starts = time + tops * np.mean(scene.dm_range) + span * (rng.random(count) - 0.5)
    levels = min(snr, 40) ** 0.6 * (rng.exponential(1, count) - pick(rng, {0: 1, 1: 1}))
    fluences = levels * _fluence_for(scene, 1, math.hypot(width, extent * scene.dm_range[0]))
    # Three boxes, one inside the other, make a rounded profile.
    lengths = width * np.array([[0.5], [1.0], [1.6]])
    return tiles.boxes(tops, tops + extent, starts - lengths / 2, starts - lengths / 2, lengths, fluences / 3)


def _passing_beam(scene: Scene, rng: Rng, time: float, snr: float) -> Floats:
    """A radar on a few carriers, whose pulses are too quick to see: only its beam shows, with its side lobes."""
    width = _finest_bin(scene) * log_uniform(rng, 8, 200)
    main_lobes = []
    for top in rng.uniform(0, 0.98 * scene.sweep, rng.integers(2, 5)):
        lags = top + scene.sweep * np.array([0, log_uniform(rng, 0.003, 0.02)])
        fluence = _fluence_for(scene, min(snr, 200) * rng.lognormal(-0.5, 0.5), width)
        start = time + scene.dm_range[0] * scene.sweep / 2
        main_lobes.append(tiles.peaks(lags, np.full(2, start), np.array([fluence]), width))
    lobes = np.arange(-3, 4)
    gains = np.where(lobes == 0, 1, log_uniform(rng, 0.02, 0.3) * rng.lognormal(0, 0.5, len(lobes)))
    return tiles.moved(np.concatenate(main_lobes), 1.6 * width * lobes, gains)


# Each kind's maker, and how often it is drawn.
KINDS: dict[str, tuple[Callable[[Scene, Rng, float, float], Floats], float]] = {
    "spark": (_lone_spark, 13),
    "partial spark": (_partial_spark, 12),
    "burst": (_burst, 7),
    "mains": (_mains, 3),
    "radar": (_radar, 3),
    "blip": (_lone_blip, 9),
    "keyed": (_keyed, 3),
    "coincidence": (_coincidence, 12),
    "comb": (_comb, 4),
    "chatter": (_chatter, 4),
    "noisy channel": (_noisy_channel, 3),
    "chirp": (_gliding_tone, 9),
    "gain step": (_gain_step, 3),
    "drop-out": (_dropout, 3),
    "wander": (_wander, 4),
    "zero-DM residue": (_zero_dm_residue, 5),
    "clipped": (_clipped, 3),
    "lightning": (_lightning, 3),
    "packet loss": (_packet_loss, 3),
    "filtered loss": (_filtered_loss, 3),
    "double spark": (_double_spark, 5),
    "saturation": (_saturation, 4),
    "square wave": (_square_wave, 1),
    "patches": (_patches, 5),
    "passing beam": (_passing_beam, 4),
}
