"""Which part of a search a cut-out shows, and for how long."""

import math
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from sps.detect.boxcar import BLOCK, CHUNK
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.instrument import Instrument
from sps.simulate.scene import Scene, random_mask

Focus: TypeAlias = Literal["deep", "zero", "wide", "narrow", "bright"]

# How many natural units of DM a cut-out spans.
_DEPTHS = {None: (16, 64), "deep": (200, 700), "zero": (8, 64), "wide": (8, 40), "narrow": (25, 500)}
_FEWEST_TRIALS = 70
_MOST_TRIALS = 1000  # of a cut-out that keeps the instrument's own grid
_USUAL_TRIALS = (100, 350)  # of one whose grid is thinned, which is several times quicker
_DEEP_TRIALS = (500, 1000)
_LONGEST_SWEEP = 5000  # bins, across a cut-out's range of DM


def choose_scene(
    instrument: Instrument, rng: Rng, focus: Focus | None, has_rfi: bool, thin: bool
) -> tuple[Scene, float]:
    """Return a scene, and the typical width in bins of the pulses that it has room for."""
    centre = _centre(instrument, rng, start_chance=1 if focus == "zero" else 0.45 if has_rfi else 0.3)
    sample_time = instrument.bin_at(instrument.dms[centre])
    width = _width(rng, float(instrument.widest[centre]), focus)
    # The sweep across the range of DM, in bins. A bright burst spoils blocks until it is smeared over most of one.
    if focus == "bright":
        sweep_bins = log_uniform(rng, 300, 3000)
    else:
        sweep_bins = min(width * log_uniform(rng, *_DEPTHS[focus]), _LONGEST_SWEEP)
    span = sweep_bins * sample_time / instrument.band.sweep
    part = _trials_around(instrument, rng, centre, span, focus, thin)
    if focus == "bright":
        part = replace(part, rejects_blocks=rng.random() < 0.8)

    width = min(width, max(float(np.ptp(part.dms)) * instrument.band.sweep / sample_time / 5, 1))
    blocks = 16 if focus == "bright" or width > 60 or rng.random() < 0.3 else 10
    coarsest = BLOCK * part.sample_times.max()
    duration = coarsest * max(math.ceil(blocks * BLOCK * sample_time / coarsest - 1e-6), CHUNK // BLOCK)
    return Scene(part, duration, random_mask(rng)), width


def _centre(instrument: Instrument, rng: Rng, start_chance: float) -> int:
    """Draw a trial: the first, one at which the step changes, or any."""
    steps = np.diff(instrument.dms)
    changes = np.flatnonzero(np.abs(np.diff(steps)) > 0.2 * steps[1:]) + 1
    if rng.random() < start_chance:
        return 0
    if len(changes) and rng.random() < 0.3:
        return int(rng.choice(changes))
    return int(rng.integers(len(instrument.dms)))


def _width(rng: Rng, widest: float, focus: Focus | None) -> float:
    if focus == "wide":  # detrending leaves little of anything wider than a block
        return min(widest * log_uniform(rng, 2, 20), 0.8 * BLOCK)
    if focus in ("narrow", "bright"):
        return log_uniform(rng, 1.5, 30)
    return log_uniform(rng, *pick(rng, {(1.0, widest): 8, (widest / 2, min(4 * widest, 450)): 2}))


def _trials_around(
    instrument: Instrument, rng: Rng, centre: int, span: float, focus: Focus | None, thin: bool
) -> Instrument:
    """The search of about `span` in DM, on the instrument's grid or on every few trials of it."""
    n_trials = len(instrument.dms)
    step = np.diff(instrument.dms)[min(centre, n_trials - 2)]
    depth = max(span / step, _FEWEST_TRIALS * log_uniform(rng, 1, 3))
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
    part = instrument.trials(min(usable[0], n_trials - 2), max(usable[-1] + 1, usable[0] + 2))
    kept = np.arange(0, len(part.dms), max(min(thinning, len(part.dms) // _FEWEST_TRIALS), 1))
    return replace(part, dms=part.dms[kept], downsampling=part.downsampling[kept], widest=part.widest[kept])
