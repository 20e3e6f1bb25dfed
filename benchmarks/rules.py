"""What each rule that revises a verdict is worth: fresh simulated beams are searched with it, and without.

python benchmarks/rules.py [--beams N] [--seed N] [--cache FOLDER] [--kinds KIND...] [--rules RULE...]

For each kind of beam it prints the counts of the whole search, and then how they change without each rule.

sources   that the search reported at S/N 10, or at S/N 7 in four pulses
found     of those, the ones that have a candidate
split     further candidates of a source that has one already
false     candidates that are mostly interference or noise
misled    candidates of a source that are over three errors from its DM, and have no `dm_flag`
pulses    that the search reported at S/N 7
kept      of those, the ones that were accepted
twice     further accepted pulses that are parts of one that was accepted already
rfi       accepted pulses that are interference or noise
"""

import argparse
import pickle
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import sps
from sps.physics import Band
from sps.simulate import Cutout, Instrument, Trait
from sps.simulate.boxcar import WHITE_SCATTER
from sps.simulate.draws import Rng, log_uniform
from sps.simulate.interference import make_interference
from sps.simulate.observe import observe
from sps.simulate.scene import N_SLICES, Scene
from sps.simulate.signals import PLAIN, Pulse, make_pulse, random_traits, repeater_traits
from sps.simulate.tiles import NO_TILES
from sps.simulate.truth import label

COLUMNS = ("sources", "found", "split", "false", "misled", "pulses", "kept", "twice", "rfi")
BANDS = (Band(1200, 1500), Band(1000, 1500), Band(700, 1000), Band(400, 800))
SAMPLE_TIME = 0.001  # seconds
SECONDS = 16


def _none(pulses: np.ndarray, *_: Any) -> np.ndarray:
    return np.zeros(len(pulses), bool)


# What takes each rule's place when it is left out.
STAND_INS: dict[str, tuple[str, Callable[..., Any]]] = {
    "join_wings": ("sps.group.friends.join_wings", lambda peaks, _: np.arange(len(peaks))),
    "neighbours": ("sps.classify.classifier.with_neighbours", lambda log_odds, *_: log_odds),
    "narrow_search": ("sps.classify.classifier.outspans_search", _none),
    "on_ridge": ("sps.classify.duplicates._is_on_ridge", lambda _, others, __: _none(others)),
    "other_horn": ("sps.classify.duplicates._is_other_horn", lambda _, others, __: _none(others)),
}


class Sky(NamedTuple):
    """What to simulate: a search, the pulses of one source, and a number of bouts of interference."""

    scene: Scene
    pulses: list[Pulse]
    n_bouts: int


def _scene(rng: Rng, step: float, first: float = 0, n_trials: int = 140, band: Band | None = None) -> Scene:
    """A search whose trials are `step` samples of sweep apart, and begin at a sweep of `first` samples."""
    band = band or BANDS[rng.integers(len(BANDS))]
    dms = (first + step * np.arange(n_trials)) * SAMPLE_TIME / band.sweep
    instrument = Instrument.from_trials(band, dms, SAMPLE_TIME, rng.choice([0.03, 0.1]), n_channels=4096)
    return Scene(replace(instrument, rejects_blocks=False), SECONDS, np.ones(N_SLICES))


def _middle_dm(scene: Scene, rng: Rng) -> float:
    return float(np.quantile(scene.instrument.dms, rng.uniform(0.35, 0.65)))


def _train(scene: Scene, rng: Rng, dm: float, width: float, snr: float, traits: Trait) -> list[Pulse]:
    """From 5 to 30 of a pulsar's pulses."""
    times = np.arange(rng.uniform(0.3, 0.6), SECONDS - 0.3, rng.uniform(0.25, 0.5))
    times = rng.choice(times, int(log_uniform(rng, 5, 30)), replace=False)
    shape = make_pulse(scene, rng, 0.0, dm, width, 1.0, traits)
    return [shape.copy(time, snr * rng.lognormal(0, 0.25)) for time in times]


def bright_burst(rng: Rng) -> Sky:
    scene = _scene(rng, rng.uniform(2, 8), rng.choice([0, 500]))
    traits = repeater_traits(rng) if rng.random() < 0.5 else random_traits(rng)
    width, snr = log_uniform(rng, 0.002, 0.02), log_uniform(rng, 15, 300)
    return Sky(scene, [make_pulse(scene, rng, rng.uniform(3, 13), _middle_dm(scene, rng), width, snr, traits)], 2)


def hollowed_burst(rng: Rng) -> Sky:
    scene = _scene(rng, rng.uniform(5, 12), rng.choice([0, 500]))
    scene = replace(scene, instrument=replace(scene.instrument, rejects_blocks=True))
    traits = PLAIN if rng.random() < 0.5 else random_traits(rng)
    width, snr = log_uniform(rng, 0.003, 0.025), log_uniform(rng, 30, 500)
    return Sky(scene, [make_pulse(scene, rng, rng.uniform(3, 13), _middle_dm(scene, rng), width, snr, traits)], 0)


def repeater(rng: Rng) -> Sky:
    scene = _scene(rng, rng.uniform(2, 4), 300)
    dm, width = _middle_dm(scene, rng), log_uniform(rng, 0.002, 0.01)
    times = np.arange(1, SECONDS - 1, 1.5) + rng.uniform(0, 0.8)
    bursts = [make_pulse(scene, rng, time, dm, width, log_uniform(rng, 7, 40), repeater_traits(rng)) for time in times]
    return Sky(scene, bursts, 4)


def faint_pulsar(rng: Rng) -> Sky:
    width = log_uniform(rng, 0.003, 0.06)
    scene = _scene(rng, width / SAMPLE_TIME / 4, band=BANDS[rng.integers(3)])
    traits = repeater_traits(rng) if rng.random() < 0.3 else random_traits(rng)
    return Sky(scene, _train(scene, rng, _middle_dm(scene, rng), width, rng.uniform(6, 9), traits), 12)


def nearby_pulsar(rng: Rng) -> Sky:
    width = log_uniform(rng, 0.008, 0.04)
    scene = _scene(rng, width / SAMPLE_TIME / 12, band=BANDS[0])
    dm = log_uniform(rng, 0.4, 3) * width / scene.sweep
    return Sky(scene, _train(scene, rng, dm, width, rng.uniform(8, 18), random_traits(rng)), 4)


def known_dm(rng: Rng) -> Sky:
    """A search of a few trials around a source that is known."""
    width = log_uniform(rng, 0.003, 0.02)
    n_trials = int(rng.integers(3, 15))
    scene = _scene(rng, rng.uniform(0.5, 4) * width / SAMPLE_TIME / n_trials, 500, n_trials)
    return Sky(scene, _train(scene, rng, _middle_dm(scene, rng), width, rng.uniform(7, 15), random_traits(rng)), 2)


def sparks(rng: Rng) -> Sky:
    """Periodic interference, which is a pulsar at DM 0."""
    scene, _, _ = nearby_pulsar(rng)
    width = 12 * (scene.instrument.dms[1] * scene.sweep)
    return Sky(scene, _train(scene, rng, 0.0, width, rng.uniform(8, 18), random_traits(rng)), 4)


def interference(rng: Rng) -> Sky:
    return Sky(_scene(rng, log_uniform(rng, 1, 8), rng.choice([0, 0, 500])), [], 25)


def nearby_burst(rng: Rng) -> Sky:
    """One pulse that sweeps by little more than its width, among much interference."""
    width = log_uniform(rng, 0.008, 0.04)
    scene = _scene(rng, width / SAMPLE_TIME / 12, band=BANDS[0])
    dm, snr = log_uniform(rng, 1.2, 4) * width / scene.sweep, log_uniform(rng, 11, 30)
    return Sky(scene, [make_pulse(scene, rng, rng.uniform(3, 13), dm, width, snr, random_traits(rng))], 25)


def faint_burst(rng: Rng) -> Sky:
    """One burst that is just bright enough for a candidate, and often narrow-band, among much interference."""
    scene = _scene(rng, rng.uniform(2, 8), rng.choice([0, 500]))
    traits = repeater_traits(rng) if rng.random() < 0.5 else random_traits(rng)
    width, snr = log_uniform(rng, 0.002, 0.02), log_uniform(rng, 10, 16)
    return Sky(scene, [make_pulse(scene, rng, rng.uniform(3, 13), _middle_dm(scene, rng), width, snr, traits)], 25)


KINDS = (bright_burst, hollowed_burst, repeater, faint_pulsar, nearby_pulsar, known_dm, sparks, interference)
KINDS += (nearby_burst, faint_burst)


def simulate(kind: Callable[[Rng], Sky], seed: int, count: int, cache: Path | None) -> list[Cutout]:
    """Simulate some beams of one kind, unless the cache has them."""
    path = cache and cache / f"{kind.__name__}-{seed}-{count}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    beams = []
    for number in range(count):
        rng = np.random.default_rng([seed, KINDS.index(kind), number])
        scene, pulses, n_bouts = kind(rng)
        bouts = [make_interference(scene, rng, time) for time in rng.uniform(0, SECONDS, rng.poisson(n_bouts))]
        signal = np.concatenate([NO_TILES, *(each.tiles for each in pulses), *(each.tiles for each in bouts)])
        beams.append(label(scene, observe(scene, signal, rng, WHITE_SCATTER), pulses, bouts))
    if path:
        path.write_bytes(pickle.dumps(beams))
    return beams


def score(beam: Cutout, classifier: str) -> Counter[str]:
    """Search a beam, and count what the COLUMNS name."""
    result = sps.search(
        beam.events, band=beam.band, jobs=1, clustered="no", time_reference="top", classifier=classifier
    )
    accepted, candidates = result.pulses, result.candidates
    dm = beam.truth["dm"].max(initial=0)
    pulse_of = beam.pulse_of if dm > 0 else np.full(len(beam.events), -1)
    # A hollowed pulse has no event at its true DM, so its brightest event at any DM counts.
    reported = np.zeros(len(beam.truth))
    np.maximum.at(reported, pulse_of[pulse_of >= 0], beam.events["snr"][pulse_of >= 0])
    is_due = reported.max(initial=0) >= 10 or (reported >= 7).sum() >= 4

    keys = beam.events["dm"] + 1j * beam.events["time"]
    made_by = pulse_of[keys.searchsorted(accepted["dm"] + 1j * accepted["time"])]
    kept = np.unique(made_by[made_by >= 0])
    # A candidate is the source's if most of its S/N is.
    vote = np.bincount(accepted["candidate"], np.where(made_by >= 0, 1, -1) * accepted["snr"], len(candidates) + 1)
    real = candidates[vote[candidates["id"]] > 0]
    return Counter(
        sources=int(is_due),
        found=int(is_due and len(real) > 0),
        split=max(len(real) - 1, 0),
        false=len(candidates) - len(real),
        misled=int(((abs(real["dm"] - dm) > 3 * real["dm_error"]) & (real["dm_flag"] == "")).sum()),
        pulses=int((reported >= 7).sum()),
        kept=int((reported[kept] >= 7).sum()),
        twice=int((made_by >= 0).sum()) - len(kept),
        rfi=int((made_by < 0).sum()),
    )


def total(beams: list[Cutout], classifier: str, without: str | None) -> np.ndarray:
    """The COLUMNS, added up over some beams."""
    counts: Counter[str] = Counter()
    with patch(*STAND_INS[without]) if without else nullcontext():
        for beam in beams:
            if len(beam.events):
                counts.update(score(beam, classifier))
    return np.array([counts[name] for name in COLUMNS])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--beams", type=int, default=100, help="of each kind")
    parser.add_argument("--seed", type=int, default=1618)
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the simulated beams")
    parser.add_argument("--kinds", nargs="*", choices=[kind.__name__ for kind in KINDS])
    parser.add_argument("--rules", nargs="*", choices=list(STAND_INS), default=list(STAND_INS))
    parser.add_argument("--classifier", choices=["model", "filters", "none"], default="model")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sps.SpsWarning)
    print(" " * 24 + "".join(f"{name:>8}" for name in COLUMNS))
    for kind in KINDS:
        if args.kinds and kind.__name__ not in args.kinds:
            continue
        beams = simulate(kind, args.seed, args.beams, args.cache)
        whole = total(beams, args.classifier, None)
        print(f"{kind.__name__:24}" + "".join(f"{count:8}" for count in whole), flush=True)
        for rule in args.rules:
            changes = total(beams, args.classifier, rule) - whole
            if changes.any():
                print(f"  without {rule:14}" + "".join(f"{change:+8}" if change else " " * 8 for change in changes))


if __name__ == "__main__":
    main()
