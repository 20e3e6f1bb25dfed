"""Short stretches of a search, a few hundred trials deep and full of signals: what the classifier learns from."""

import math
from typing import Literal

import numpy as np

from sps.detect.boxcar import BLOCK, WHITE_SCATTER
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.instrument import Instrument
from sps.simulate.interference import Interference, make_interference, red_noise
from sps.simulate.observe import observe
from sps.simulate.scene import Scene, random_mask
from sps.simulate.signals import PLAIN, Pulse, Trait, make_pulse, random_snr, random_traits
from sps.simulate.tiles import NO_TILES
from sps.simulate.truth import Cutout, label

_MOST_TRIALS = 1000
_MOST_DEEP_TRIALS = 2000
_FAINT_KINDS = {"blip": 30, "keyed": 1.5, "comb": 1.5, "chatter": 1, "radar": 1, "noisy channel": 0.5, "chirp": 2}
_BROADBAND_KINDS = {"spark": 6, "partial spark": 6, "burst": 2, "wander": 4, "gain step": 1.5, "mains": 1, "clipped": 1}
_NEAREST_ZERO = 1.5  # natural units; a pulse at a lower DM is a spark to any search


def simulate_cutout(
    instrument: Instrument,
    rng: Rng,
    pulses: bool = True,
    interference: bool = True,
    focus: Literal["deep", "zero", "wide"] | None = None,
) -> Cutout:
    """Inject signals into noise, and search a random part of the instrument's DM range as if it were the whole.

    Parameters
    ----------
    instrument : Instrument
        The band, the DM plan and the boxcars.
    rng : numpy.random.Generator
        The same state gives the same cut-out.
    pulses, interference : bool
        Whether to inject astrophysical pulses, and RFI. With neither, the cut-out is noise.
    focus : {"deep", "zero", "wide"}, optional
        A case that a random part seldom shows. "deep" spans hundreds of natural units (width / sweep), with faint
        narrow-band RFI that noise now and then lifts into a peak. "zero" starts at the first trial, with broadband
        RFI. "wide" has pulses several times wider than the widest boxcar.

    Returns
    -------
    Cutout
        The events, and the signal that made each.
    """
    if focus == "zero":
        start_chance = 1.0
    elif focus == "deep" or (pulses and not interference):
        start_chance = 0.3
    else:
        start_chance = 0.5
    scene, width = _choose_scene(instrument, rng, start_chance, focus)
    injected = _pulses(scene, rng, width) if pulses else []
    unwanted = []
    if interference and focus == "deep":
        unwanted = _faint_interference(scene, rng)
    elif interference:
        kinds = _BROADBAND_KINDS if focus == "zero" else None
        unwanted = _interference(scene, rng, 3.5 if pulses else 14, kinds)
    baseline = red_noise(scene, rng, log_uniform(rng, 0.1, 1)) if rng.random() < 0.25 else NO_TILES
    signal = np.concatenate([baseline, *(each.tiles for each in injected), *(each.tiles for each in unwanted)])
    # Interference elsewhere in an observation widens the range of noise levels that PRESTO lets pass.
    scatter = WHITE_SCATTER * (1 if rng.random() < 0.4 else log_uniform(rng, 1, 12))
    return label(scene, observe(scene, signal, rng, scatter), injected, unwanted)


def _choose_scene(instrument: Instrument, rng: Rng, start_chance: float, focus: str | None) -> tuple[Scene, float]:
    """Return a scene, and the typical width in bins of the pulses that it has room for.

    `start_chance` is the probability that it is centred on the first trial.
    """
    dms = instrument.dms
    n_trials = len(dms)
    steps = np.diff(dms)
    changes = np.flatnonzero(np.abs(np.diff(steps)) > 0.2 * steps[1:]) + 1
    if rng.random() < start_chance:
        centre = 0
    elif len(changes) and rng.random() < 0.3:
        centre = int(rng.choice(changes))
    else:
        centre = int(rng.integers(n_trials))

    sample_time = instrument.bin_at(dms[centre])
    widest = float(instrument.widest[centre])
    width = log_uniform(rng, *pick(rng, {(1.0, widest): 8, (widest / 2, min(4 * widest, 450)): 2}))
    if focus == "wide":  # detrending leaves little of anything wider than half a block
        width = min(widest * log_uniform(rng, 2.5, 14), 0.45 * BLOCK)
    unit = width * sample_time / instrument.band.sweep / steps[min(centre, n_trials - 2)]  # in trials
    depth = int(min(max(unit * log_uniform(rng, 16, 64), log_uniform(rng, 70, 350)), _MOST_TRIALS, n_trials))
    if focus == "deep":
        depth = int(min(max(unit * log_uniform(rng, 200, 700), 500), _MOST_DEEP_TRIALS, n_trials))
    first = int(np.clip(centre - depth * rng.uniform(0.3, 0.7), 0, n_trials - depth))
    # Trials sampled far more finely than the centre would cost too much, and far coarser ones be too short.
    ratios = instrument.sample_times[first : first + depth] / sample_time
    usable = first + np.flatnonzero((ratios > 0.3) & (ratios < 4.5))
    part = instrument.trials(min(usable[0], n_trials - 2), max(usable[-1] + 1, usable[0] + 2))

    width = min(width, max(float(np.ptp(part.dms)) * instrument.band.sweep / sample_time / 10, 1))
    blocks = int(np.clip(width / 8, 10, 24))
    coarsest = BLOCK * part.sample_times.max()
    duration = coarsest * max(math.ceil(blocks * BLOCK * sample_time / coarsest - 1e-6), 8)
    return Scene(part, duration, random_mask(rng)), width


def _pulses(scene: Scene, rng: Rng, bins: float) -> list[Pulse]:
    """Lone pulses, each in a slot of time that it seldom spills from, or else the train of a fast pulsar."""
    sample_time = float(np.median(scene.instrument.sample_times))
    faintest = scene.instrument.threshold / 5
    filtered = pick(rng, {PLAIN: 92, Trait.ZERO_DM_FILTERED: 8})
    if rng.random() < 0.08:
        return _train(scene, rng, bins, faintest)
    count = max(int(scene.duration / sample_time / (550 + 10 * bins)), 1)
    pulses = []
    for slot in range(count):
        own_bins = bins * rng.lognormal(-0.1, 0.45)
        dm = _dm(scene, rng, own_bins)
        time = scene.duration * (0.02 + 0.96 * (slot + rng.uniform(0.25, 0.75)) / count)
        width = own_bins * scene.instrument.bin_at(dm)
        traits = random_traits(rng) | filtered
        pulses.append(make_pulse(scene, rng, time, dm, width, faintest * random_snr(rng), traits))
    return pulses


def _train(scene: Scene, rng: Rng, bins: float, faintest: float) -> list[Pulse]:
    dm = _dm(scene, rng, bins)
    traits = random_traits(rng) | Trait.IN_TRAIN
    model = make_pulse(scene, rng, 0.0, dm, bins * scene.instrument.bin_at(dm), 1.0, traits)
    period = min(model.width * log_uniform(rng, 6, 100), 0.3 * scene.duration)
    count = min(int(0.9 * scene.duration / period), int(rng.integers(8, 30)))
    times = rng.uniform(0.05 * scene.duration, 0.95 * scene.duration - (count - 1) * period) + period * np.arange(count)
    snrs = faintest * log_uniform(rng, 6, 25) * rng.lognormal(0, rng.uniform(0.15, 0.7), count)
    return [model.copy(time + rng.normal(0, 0.2) * model.width, snr) for time, snr in zip(times, snrs, strict=True)]


def _dm(scene: Scene, rng: Rng, bins: float) -> float:
    """Draw a pulse's DM: mostly well inside the range; sometimes at an end of it, or close to zero."""
    low, high = scene.dm_range
    dm = low + (high - low) * rng.uniform(0.22, 0.78)
    unit = max(bins, 1) * scene.instrument.bin_at(dm) / scene.sweep
    chance = rng.random()
    if chance < 0.03:
        dm = high - min(unit, high - low) * rng.uniform(-0.3, 2)
    elif chance < 0.06 and low > 0:
        dm = low + min(unit, high - low) * rng.uniform(-0.3, 2)
    elif chance < 0.15 and low == 0:
        dm = min(unit * log_uniform(rng, 2, 12), dm)
    return max(dm, min(_NEAREST_ZERO * unit, high))


def _interference(scene: Scene, rng: Rng, most: float, kinds: dict[str, float] | None) -> list[Interference]:
    """Draw bouts of RFI, on average up to `most` in twelve blocks."""
    blocks = scene.duration / float(np.median(scene.instrument.sample_times)) / BLOCK
    count = 1 + rng.poisson(most * blocks / 12 * log_uniform(rng, 0.2, 1))
    bouts: list[Interference] = []
    for time in scene.duration * rng.uniform(0.03, 0.97, count):
        kind = None
        if bouts and rng.random() < 0.25:  # a site's interference tends to repeat itself
            kind = bouts[-1].kind
        elif kinds:
            kind = pick(rng, kinds)
        bouts.append(make_interference(scene, rng, time, kind))
    return bouts


def _faint_interference(scene: Scene, rng: Rng) -> list[Interference]:
    bouts = []
    for time in scene.duration * rng.uniform(0.03, 0.97, int(log_uniform(rng, 3, 40))):
        kind = pick(rng, _FAINT_KINDS)
        snr = log_uniform(rng, 0.6, 1.3) * scene.instrument.threshold
        bouts.append(make_interference(scene, rng, time, kind, snr))
    return bouts
