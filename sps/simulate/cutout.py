"""Short stretches of a search, a few hundred trials deep and full of signals: what the classifier learns from."""

import math
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from sps.simulate.boxcar import BLOCK, CHUNK, WHITE_SCATTER
from sps.simulate.cleaning import random_cleaning
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.instrument import Instrument
from sps.simulate.interference import Interference, make_interference, red_noise
from sps.simulate.observe import observe
from sps.simulate.scene import Scene, random_mask
from sps.simulate.signals import USUAL_THRESHOLD, Pulse, Trait, make_pulse, random_snr, random_traits, repeater_traits
from sps.simulate.tiles import NO_TILES
from sps.simulate.truth import Cutout, label

Focus: TypeAlias = Literal["deep", "zero", "wide", "narrow", "bright"]

# The numbers in this file define the population from which the shipped models learnt. They are tuned, on simulations,
# and to change one changes what every seed gives.

# For each focus, the range of how many natural units of DM a cut-out spans.
_DEPTHS = {None: (16, 64), "deep": (200, 700), "zero": (8, 64), "wide": (8, 40), "narrow": (25, 500)}
_NEAREST_ZERO = 0.2  # natural units. No pulse is put nearer to DM 0.

# These sizes bound the time that a cut-out takes.
_FEWEST_TRIALS = 70
_MOST_TRIALS = 1000  # of a cut-out that keeps every trial of the instrument's grid
_USUAL_TRIALS = (100, 350)  # of one whose grid is thinned, which is several times quicker
_DEEP_TRIALS = (500, 1000)  # of a thinned one whose focus is "deep"
_LONGEST_SWEEP = 5000  # bins, across a cut-out's range of DM

# How often each kind of interference is drawn, where the focus is "deep" and where it is "zero".
_FAINT_KINDS = {"blip": 30, "keyed": 1.5, "comb": 1.5, "chatter": 1, "radar": 1, "noisy channel": 0.5, "chirp": 2}
_BROADBAND_KINDS = {
    "spark": 6,
    "partial spark": 6,
    "burst": 3,
    "wander": 3,
    "gain step": 1.5,
    "mains": 1,
    "clipped": 1,
    "lightning": 2,
    "packet loss": 2,
    "filtered loss": 4,
    "drop-out": 1,
    "saturation": 3,
    "double spark": 6,
    "zero-DM residue": 2,
    "passing beam": 2,
    "patches": 1,
}


def simulate_cutout(
    instrument: Instrument,
    rng: Rng,
    pulses: bool = True,
    interference: bool = True,
    focus: Focus | None = None,
    thin: bool = True,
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
    focus : {"deep", "zero", "wide", "narrow", "bright"}, optional
        A case that a random part seldom shows. "deep" spans hundreds of natural units (width / sweep), with faint
        narrow-band RFI that noise now and then lifts into a peak. "zero" starts at the first trial, with broadband
        RFI, and pulses within a few units of it. "wide" has pulses several times wider than the widest boxcar.
        "narrow" has bursts that light a small part of the band. "bright" has bursts of S/N 30 to 3,000, which PRESTO's
        clipping and bad-block rule hollow out.
    thin : bool
        Whether it may search only every few trials of a fine DM grid, which is several times quicker.

    Returns
    -------
    Cutout
        The events, and the signal that made each.
    """
    scene, width = _choose_scene(instrument, rng, focus, has_rfi=interference, thin=thin)
    cleaning = random_cleaning(rng, near_zero=focus == "zero" and not pulses)
    injected = _draw_pulses(scene, rng, width, focus, cleaning.pulse_traits) if pulses else []
    bouts = []
    if interference and focus == "deep":
        bouts = _draw_faint_interference(scene, rng)
    elif interference:
        kinds = _BROADBAND_KINDS if focus == "zero" else None
        most_bouts = 3.5 if pulses else 14  # Pulses need some clear time.
        bouts = _draw_interference(scene, rng, most_bouts, kinds)
    injected, bouts = cleaning.apply(scene, rng, injected, bouts)
    baseline = NO_TILES
    if rng.random() < 0.25:
        baseline = red_noise(scene, rng, log_uniform(rng, 0.1, 1))
    signal = np.concatenate([baseline, *(pulse.tiles for pulse in injected), *(bout.tiles for bout in bouts)])
    detections = observe(scene, signal, rng, _draw_block_scatter(scene, rng, focus))
    return label(scene, detections, injected, bouts)


def _choose_scene(
    instrument: Instrument, rng: Rng, focus: Focus | None, has_rfi: bool, thin: bool
) -> tuple[Scene, float]:
    """Choose a part of the search. Return it as a scene, with a typical width in bins for its pulses."""
    # Most interference peaks near DM 0, so a cut-out that has some starts there more often.
    start_chance = 0.45 if has_rfi else 0.3
    centre = _draw_centre(instrument, rng, 1 if focus == "zero" else start_chance)
    sample_time = instrument.bin_at(instrument.dms[centre])
    width = _draw_width(rng, float(instrument.widest[centre]), focus)
    if focus == "bright":
        # A bright burst spoils blocks until it is smeared over most of one, so the range of DM must sweep that far.
        sweep_bins = log_uniform(rng, 300, 3000)
    else:
        sweep_bins = min(width * log_uniform(rng, *_DEPTHS[focus]), _LONGEST_SWEEP)
    dm_span = sweep_bins * sample_time / instrument.band.sweep
    part = _trials_around(instrument, rng, centre, dm_span, focus, thin)
    if focus == "bright":
        part = replace(part, rejects_blocks=rng.random() < 0.8)

    # The range of DM must span five natural units, and the duration one chunk at the coarsest sampling.
    sweep_bins = float(np.ptp(part.dms)) * instrument.band.sweep / sample_time
    width = min(width, max(sweep_bins / 5, 1))
    is_long = focus == "bright" or width > 60 or rng.random() < 0.3
    n_blocks = 16 if is_long else 10
    longest_block = BLOCK * part.sample_times.max()
    n_longest = max(math.ceil(n_blocks * BLOCK * sample_time / longest_block - 1e-6), CHUNK // BLOCK)
    duration = longest_block * n_longest
    return Scene(part, duration, random_mask(rng)), width


def _draw_centre(instrument: Instrument, rng: Rng, start_chance: float) -> int:
    """Draw the trial at a cut-out's centre: the first, one at which the DM step changes, or any."""
    steps = np.diff(instrument.dms)
    changes = np.flatnonzero(np.abs(np.diff(steps)) > 0.2 * steps[1:]) + 1
    if rng.random() < start_chance:
        return 0
    if len(changes) and rng.random() < 0.3:
        return int(rng.choice(changes))
    return int(rng.integers(len(instrument.dms)))


def _draw_width(rng: Rng, widest: float, focus: Focus | None) -> float:
    """Draw a pulse width in bins, for a search whose widest boxcar has `widest`."""
    if focus == "wide":  # detrending leaves little of anything wider than a block
        return min(widest * log_uniform(rng, 2, 20), 0.8 * BLOCK)
    if focus in ("narrow", "bright"):
        return log_uniform(rng, 1.5, 30)
    searched, too_wide = (1.0, widest), (widest / 2, min(4 * widest, 450))
    return log_uniform(rng, *pick(rng, {searched: 8, too_wide: 2}))


def _trials_around(
    instrument: Instrument, rng: Rng, centre: int, dm_span: float, focus: Focus | None, thin: bool
) -> Instrument:
    """Cut the search down to about `dm_span` around the trial `centre`, perhaps keeping only every few trials."""
    n_trials = len(instrument.dms)
    step = np.diff(instrument.dms)[min(centre, n_trials - 2)]
    depth = max(dm_span / step, _FEWEST_TRIALS * log_uniform(rng, 1, 3))  # in trials, before thinning
    thinning = 1
    if thin and focus == "deep":
        thinning = math.ceil(depth / log_uniform(rng, *_DEEP_TRIALS))
    elif thin and (focus is not None or rng.random() < 0.7):
        thinning = math.ceil(depth / log_uniform(rng, *_USUAL_TRIALS))
    depth = int(min(depth, thinning * _MOST_TRIALS, n_trials))
    first = int(np.clip(centre - depth * rng.uniform(0.3, 0.7), 0, n_trials - depth))
    # Trials sampled far more finely than the centre would cost too much, and far coarser ones be too short.
    ratios = instrument.sample_times[first : first + depth] / instrument.sample_times[centre]
    usable = first + np.flatnonzero((ratios > 0.3) & (ratios < 4.5))
    part = instrument.trials(min(usable[0], n_trials - 2), max(usable[-1] + 1, usable[0] + 2))  # two at least
    thinning = max(min(thinning, len(part.dms) // _FEWEST_TRIALS), 1)
    kept = np.arange(0, len(part.dms), thinning)
    return replace(part, dms=part.dms[kept], downsampling=part.downsampling[kept], widest=part.widest[kept])


def _draw_block_scatter(scene: Scene, rng: Rng, focus: Focus | None) -> float | None:
    """Draw the scatter of the blocks' noise levels in the whole observation, or None if the cut-out is all of it."""
    chunks = scene.duration / scene.instrument.sample_times / CHUNK
    if np.allclose(chunks, chunks.round()) and rng.random() < 0.5:
        return None
    # Interference elsewhere in an observation widens the range of noise levels that PRESTO lets pass.
    quiet_chance = 0.7 if focus == "bright" else 0.4
    if rng.random() < quiet_chance:
        return WHITE_SCATTER
    return WHITE_SCATTER * log_uniform(rng, 1, 12)


def _draw_pulses(scene: Scene, rng: Rng, bins: float, focus: Focus | None, common: Trait) -> list[Pulse]:
    """Draw lone pulses, each in a slot of time that it seldom spills from, or else the train of a fast pulsar.

    They are about `bins` wide, and all have the traits `common`.
    """
    sample_time = float(np.median(scene.instrument.sample_times))
    snr_scale = scene.instrument.threshold / USUAL_THRESHOLD
    if focus in (None, "deep") and rng.random() < 0.08:
        return _draw_train(scene, rng, bins, snr_scale)
    slot_bins = 2500 if focus == "bright" else 550 + min(10 * bins, 3 * bins + 1200)
    count = max(int(scene.duration / sample_time / slot_bins), 1)
    pulses = []
    for slot in range(count):
        pulse_bins = bins * rng.lognormal(-0.1, 0.45)
        dm = _draw_dm(scene, rng, pulse_bins, near_zero_chance=0.8 if focus == "zero" else 0.1)
        time = scene.duration * (0.02 + 0.96 * (slot + rng.uniform(0.25, 0.75)) / count)
        width = pulse_bins * scene.instrument.bin_at(dm)
        traits, snr = _traits_and_snr(rng, focus)
        pulses.append(make_pulse(scene, rng, time, dm, width, snr_scale * snr, traits | common))
    return pulses


def _traits_and_snr(rng: Rng, focus: Focus | None) -> tuple[Trait, float]:
    """Draw what kind of pulse a lone one is, and its S/N."""
    narrow_chance = 0.85 if focus == "narrow" else 0.06
    is_narrow = rng.random() < narrow_chance
    traits = repeater_traits(rng) if is_narrow else random_traits(rng)
    if focus == "wide" and not is_narrow and rng.random() < 0.3:
        traits |= Trait.SPIKY
    if focus == "bright":
        return traits, log_uniform(rng, *pick(rng, {(30.0, 400.0): 3, (400.0, 3000.0): 1}))
    if is_narrow or focus == "zero":  # the faintest of these cannot be told from interference
        return traits, 3 + random_snr(rng)
    return traits, random_snr(rng)


def _draw_train(scene: Scene, rng: Rng, bins: float, snr_scale: float) -> list[Pulse]:
    """Draw successive pulses of a fast pulsar, which have one shape and jitter in time and S/N."""
    dm = _draw_dm(scene, rng, bins, near_zero_chance=0.1)
    traits = random_traits(rng) | Trait.IN_TRAIN
    shape = make_pulse(scene, rng, 0.0, dm, bins * scene.instrument.bin_at(dm), 1.0, traits)
    period = min(shape.width * log_uniform(rng, 6, 100), 0.3 * scene.duration)
    count = min(int(0.9 * scene.duration / period), int(rng.integers(8, 30)))
    start = rng.uniform(0.05 * scene.duration, 0.95 * scene.duration - (count - 1) * period)
    times = start + period * np.arange(count)
    snrs = snr_scale * log_uniform(rng, 6, 25) * rng.lognormal(0, rng.uniform(0.15, 0.7), count)
    return [shape.copy(time + rng.normal(0, 0.2) * shape.width, snr) for time, snr in zip(times, snrs, strict=True)]


def _draw_dm(scene: Scene, rng: Rng, bins: float, near_zero_chance: float) -> float:
    """Draw a pulse's DM: mostly well inside the range; sometimes at or past an end of it, or close to zero."""
    low, high = scene.dm_range
    dm = low + (high - low) * rng.uniform(0.22, 0.78)
    unit = max(bins, 1) * scene.instrument.bin_at(dm) / scene.sweep  # the pulse's natural unit of DM
    chance = rng.random()
    if chance < 0.03:
        dm = high - min(unit, high - low) * rng.uniform(-2, 2)
    elif chance < 0.06 and low > 0:
        dm = low + min(unit, high - low) * rng.uniform(-1, 2)
    elif chance < 0.06 + near_zero_chance and low == 0:
        dm = min(unit * log_uniform(rng, 0.25, 10), dm)
    return max(dm, min(_NEAREST_ZERO * unit, high))


def _draw_interference(scene: Scene, rng: Rng, most: float, kinds: dict[str, float] | None) -> list[Interference]:
    """Draw bouts of RFI, at a random rate of up to `most` in twelve blocks. `kinds` says how often each is drawn."""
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


def _draw_faint_interference(scene: Scene, rng: Rng) -> list[Interference]:
    """Draw narrow-band RFI so near the threshold that it shows only where noise lifts it."""
    bouts = []
    for time in scene.duration * rng.uniform(0.03, 0.97, int(log_uniform(rng, 3, 40))):
        kind = pick(rng, _FAINT_KINDS)
        snr = log_uniform(rng, 0.6, 1.3) * scene.instrument.threshold
        bouts.append(make_interference(scene, rng, time, kind, snr))
    return bouts
