"""Whole beams: a few sources among interference, searched over all of a DM plan."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sps.detect.boxcar import CHUNK
from sps.errors import SpsError
from sps.simulate.draws import Rng, log_uniform
from sps.simulate.instrument import Instrument
from sps.simulate.interference import make_interference
from sps.simulate.observe import count_bins, observe
from sps.simulate.scene import Scene, random_mask
from sps.simulate.signals import Pulse, Trait, make_pulse, random_snr, random_traits
from sps.simulate.tiles import NO_TILES
from sps.simulate.truth import Cutout, label

_MOST_BINS = 2**23  # the noise of every slice is held in memory
_MOST_SIGNALS = 10_000
_USUAL_WORK = 8e8  # bins, over all trials


class Source(NamedTuple):
    """A simulated pulsar, or a one-off burst with no period."""

    name: str
    dm: float
    period: float | None
    pulses: list[Pulse]


def simulate_beam(
    instrument: Instrument, rng: Rng, duration: float, n_pulsars: int = 2, n_bursts: int = 1, n_interference: int = 20
) -> tuple[Cutout, list[Source]]:
    """Simulate `duration` seconds of a beam. The rows of the cut-out's `truth` are the sources' pulses, in order."""
    shortest = CHUNK * instrument.sample_times[1]
    longest = _MOST_BINS * instrument.sample_times.min()
    if not shortest <= duration <= longest:
        raise SpsError(f"this instrument's beams can last from {shortest:.3g} to {longest:.3g} s, not {duration:g}")
    if not all(0 <= count <= _MOST_SIGNALS for count in (n_pulsars, n_bursts, n_interference)):
        raise SpsError(f"a beam can hold from 0 to {_MOST_SIGNALS} signals of each kind")
    # PRESTO finds nothing in a series shorter than a chunk.
    n_trials = int(np.flatnonzero(CHUNK * instrument.sample_times <= duration * (1 + 1e-9))[-1]) + 1
    scene = Scene(instrument.trials(0, n_trials), duration, random_mask(rng))
    sources = [_source(scene, rng, f"pulsar {index + 1}", is_periodic=True) for index in range(n_pulsars)]
    sources += [_source(scene, rng, f"burst {index + 1}", is_periodic=False) for index in range(n_bursts)]
    pulses = [pulse for source in sources for pulse in source.pulses]
    unwanted = [make_interference(scene, rng, time) for time in rng.uniform(0, duration, n_interference)]
    signal = np.concatenate([NO_TILES, *(each.tiles for each in pulses), *(each.tiles for each in unwanted)])
    return label(scene, observe(scene, signal, rng), pulses, unwanted), sources


def default_duration(instrument: Instrument) -> float:
    """A beam's length in seconds: sixteen chunks, or as few as four if a fine DM plan would make them slow."""
    chunks = _USUAL_WORK / CHUNK / (1 / instrument.downsampling).sum()
    return float(CHUNK * np.clip(chunks // 4 * 4, 4, 16) * instrument.sample_time)


def describe(cutout: Cutout, sources: Sequence[Source]) -> dict[str, Any]:
    """The content of `truth.json`."""
    names = [source.name for source in sources for _ in source.pulses]
    return {
        "sweep": round(cutout.band.sweep, 10),
        "sources": [{"name": source.name, "dm": source.dm, "period": source.period} for source in sources],
        "pulses": [
            {
                "source": name,
                "time": round(float(row["time"]), 6),
                "dm": float(row["dm"]),
                "width": round(float(row["width"]), 7),
                "snr": round(float(row["found_snr"]), 2) if row["genuine"] else 0.0,
                "events": int(row["n_events"]),
                "injected_snr": round(float(row["snr"]), 2),
                "traits": [str(trait.name).lower() for trait in Trait(int(row["traits"]))],
            }
            for name, row in zip(names, cutout.truth, strict=True)
        ],
        "interference": [
            {"kind": kind, "time": round(time, 3)} for time, kind in np.sort(cutout.interference).tolist()
        ],
    }


def _source(scene: Scene, rng: Rng, name: str, is_periodic: bool) -> Source:
    instrument = scene.instrument
    dm = round(float(np.quantile(instrument.dms, rng.uniform(0.05, 0.95))), 4)
    sample_time = instrument.bin_at(dm)
    bins = log_uniform(rng, 2, instrument.widest[instrument.trial_at(dm)])
    width = max(min(bins * sample_time, dm * scene.sweep / 10), sample_time)
    searched = min(count_bins(scene.duration, sample_time) // CHUNK * CHUNK * sample_time, scene.duration)
    traits = random_traits(rng)
    faintest = instrument.threshold / 5
    if not is_periodic:
        time = searched * rng.uniform(0.05, 0.95)
        snr = faintest * (3 + random_snr(rng))
        return Source(name, dm, None, [make_pulse(scene, rng, time, dm, width, snr, traits)])

    period = round(min(max(log_uniform(rng, 0.2, 4), 30 * width), searched / 6), 6)
    times = np.arange(0.02 * searched + period * rng.random(), 0.98 * searched, period)
    count = min(len(times), math.ceil(log_uniform(rng, 5, 40)))
    times = np.sort(rng.choice(times, count, replace=False)) + rng.normal(0, 0.2 * width, count)
    snrs = faintest * log_uniform(rng, 7, 18) * rng.lognormal(0, 0.4, count)
    pulses = [
        make_pulse(scene, rng, time, dm, width * rng.lognormal(0, 0.2), snr, traits)
        for time, snr in zip(times, snrs, strict=True)
    ]
    return Source(name, dm, period, pulses)
