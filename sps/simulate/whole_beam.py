"""Whole beams, with a few sources among interference: random ones, and those of the example pointing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sps.base import lotaas
from sps.base.lotaas import Call, Name
from sps.base.sky import Position
from sps.errors import SpsError
from sps.physics import Band
from sps.simulate import tiles, writers
from sps.simulate.boxcar import CHUNK
from sps.simulate.draws import Rng, log_uniform
from sps.simulate.instrument import LOTAAS, Instrument
from sps.simulate.interference import make_interference
from sps.simulate.observe import TWO_BIT_EFFICIENCY, count_bins, observe, record, search_recording
from sps.simulate.scene import N_SLICES, Scene, random_mask
from sps.simulate.signals import PLAIN, USUAL_THRESHOLD, Pulse, Trait, make_pulse, random_snr, random_traits
from sps.simulate.tiles import NO_TILES
from sps.simulate.truth import Cutout, label

# These sizes bound a random beam.
_MOST_BINS = 2**23  # The noise of every slice is held in memory.
_MOST_SIGNALS = 10_000  # of each kind
_USUAL_WORK = 8e8  # bins over all trials, which sets the default duration

# These say what the example pointing holds. data/README.md describes it.
_OBSERVATION = 999001
_CENTRE = Position(75.0, 48.0)
_GRID_BEAMS = range(13, 32)
_PULSAR_BEAM = 16
_PULSAR_OFFSET = np.add(lotaas.grid_offset(_PULSAR_BEAM - _GRID_BEAMS.start), (0.16, 0.1))  # in beam spacings
_PULSAR_DM, _PERIOD, _N_PULSES = 23.4, 2.1473, 26
_LOCAL_DM = 37.9  # of a dispersed pulse that is equally bright in every beam
_INCOHERENT_GAIN = 0.2  # The incoherent sum of 24 stations has 1 / sqrt(24) of their coherent gain.
_RFI_KINDS = ("spark", "partial spark", "burst", "chirp", "spark", "mains", "partial spark", "spark")
_RFI_SNRS = (16, 12, 11, 10, 9, 7, 9, 22)

# The example has the survey's band, with channels and samples merged so that its raw data take under 2 MB.
_MERGED_CHANNELS, _MERGED_SAMPLES, _N_BINS = 9, 8, 24_000
_INSET = LOTAAS.channel_width * (_MERGED_CHANNELS - 1) / 2  # MHz by which merging moves the outer centres in
_PLAN = Instrument.from_plan(
    Band(lotaas.BAND.low + _INSET, lotaas.BAND.high - _INSET),
    lotaas.N_CHANNELS // _MERGED_CHANNELS,
    lotaas.SAMPLE_TIME * _MERGED_SAMPLES,
    [Call(0.0, 0.05, 1001, 1)],
    max_width=0.18,
)
_INSTRUMENT = replace(_PLAN, rejects_blocks=False)  # So few blocks would give erratic limits.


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
    sources = [_random_source(scene, rng, f"pulsar {index + 1}", is_periodic=True) for index in range(n_pulsars)]
    sources += [_random_source(scene, rng, f"burst {index + 1}", is_periodic=False) for index in range(n_bursts)]
    pulses = [pulse for source in sources for pulse in source.pulses]
    bouts = [make_interference(scene, rng, time) for time in rng.uniform(0, duration, n_interference)]
    signal = np.concatenate([NO_TILES, *(each.tiles for each in pulses), *(each.tiles for each in bouts)])
    return label(scene, observe(scene, signal, rng), pulses, bouts), sources


def default_duration(instrument: Instrument) -> float:
    """Choose a beam's length in seconds: sixteen chunks, or as few as four if a fine DM plan would make them slow."""
    chunks = _USUAL_WORK / CHUNK / (1 / instrument.downsampling).sum()
    return float(CHUNK * np.clip(chunks // 4 * 4, 4, 16) * instrument.sample_time)


def describe(cutout: Cutout, sources: Sequence[Source]) -> dict[str, Any]:
    """Give the content of `truth.json`."""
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


def write_example(folder: Path, seed: int = 0) -> None:
    """Write the example pointing's event archives, one beam's filterbank, and `truth.json`."""
    rng = np.random.default_rng(seed)
    scene = Scene(_INSTRUMENT, _N_BINS * _INSTRUMENT.sample_time, np.ones(N_SLICES))
    # Signals are made for the survey's narrow channels, since recording them in wide ones will smear them.
    sharp = replace(scene, instrument=replace(_INSTRUMENT, n_channels=lotaas.N_CHANNELS))
    pulsar = _example_pulsar(sharp, rng)
    local = make_pulse(sharp, rng, 0.63 * scene.duration, _LOCAL_DM, 0.03, 14, PLAIN)
    n_bouts = len(_RFI_KINDS)
    times = scene.duration * (np.arange(n_bouts) + rng.random(n_bouts)) / n_bouts
    bouts = [make_interference(sharp, rng, *bout) for bout in zip(times, _RFI_KINDS, _RFI_SNRS, strict=True)]
    from_pulsar = np.concatenate([pulse.tiles for pulse in pulsar.pulses])

    for name, header, gain in _example_beams(scene.duration):
        common = [tiles.moved(each.tiles, gain=rng.lognormal(0, 0.1)) for each in bouts]
        signal = np.concatenate([tiles.moved(from_pulsar, gain=gain), local.tiles, *common])
        if name.beam == _PULSAR_BEAM:
            levels = record(scene, tiles.moved(signal, gain=1 / TWO_BIT_EFFICIENCY), rng)
            detections = search_recording(scene, levels)
            raw = folder / f"L{_OBSERVATION}_red/stokes/SAP0/BEAM{name.beam}/{name}.fil"
            writers.write_bytes(raw, writers.filterbank_bytes(header, _INSTRUMENT, levels))
            truth = describe(label(scene, detections, pulsar.pulses, bouts), [pulsar])
            truth["sources"][0] |= {"beam": str(name), **_example_position(*_PULSAR_OFFSET)._asdict()}
            truth["local"] = [{"time": round(local.time, 6), "dm": local.dm, "injected_snr": local.snr}]
            writers.write_bytes(folder / "truth.json", writers.truth_bytes(truth))
        else:
            detections = observe(scene, signal, rng)
        members = {
            f"{name}.singlepulse": writers.singlepulse_text(detections.events, _INSTRUMENT, with_sampling=True),
            f"{name}.inf": writers.inf_text(header, _INSTRUMENT),
        }
        archive = folder / f"L{_OBSERVATION}/SAP0/{name}/BEAM{name.beam}_sift/sp/{name}_singlepulse.tgz"
        writers.write_bytes(archive, writers.tarball_bytes(members))


def _random_source(scene: Scene, rng: Rng, name: str, is_periodic: bool) -> Source:
    """Draw a pulsar or a burst that sweeps by ten widths or more, if the sampling allows."""
    instrument = scene.instrument
    dm = round(float(np.quantile(instrument.dms, rng.uniform(0.05, 0.95))), 4)
    sample_time = instrument.bin_at(dm)
    bins = log_uniform(rng, 2, instrument.widest[instrument.trial_at(dm)])
    width = max(min(bins * sample_time, dm * scene.sweep / 10), sample_time)
    # PRESTO searches only whole chunks, so pulses are kept within those.
    searched = min(count_bins(scene.duration, sample_time) // CHUNK * CHUNK * sample_time, scene.duration)
    traits = random_traits(rng)
    snr_scale = instrument.threshold / USUAL_THRESHOLD
    if not is_periodic:
        time = searched * rng.uniform(0.05, 0.95)
        snr = snr_scale * (3 + random_snr(rng))
        return Source(name, dm, None, [make_pulse(scene, rng, time, dm, width, snr, traits)])

    period = round(min(max(log_uniform(rng, 0.2, 4), 30 * width), searched / 6), 6)
    times = np.arange(0.02 * searched + period * rng.random(), 0.98 * searched, period)
    count = min(len(times), math.ceil(log_uniform(rng, 5, 40)))
    times = np.sort(rng.choice(times, count, replace=False)) + rng.normal(0, 0.2 * width, count)
    snrs = snr_scale * log_uniform(rng, 7, 18) * rng.lognormal(0, 0.4, count)
    pulses = [
        make_pulse(scene, rng, time, dm, width * rng.lognormal(0, 0.2), snr, traits)
        for time, snr in zip(times, snrs, strict=True)
    ]
    return Source(name, dm, period, pulses)


def _example_pulsar(scene: Scene, rng: Rng) -> Source:
    times = np.sort(rng.choice(np.arange(1.3, scene.duration - 1, _PERIOD), _N_PULSES, replace=False))
    snrs = rng.permutation(7.5 + 30 * np.linspace(0, 1, _N_PULSES) ** 2.5)
    shape = make_pulse(scene, rng, 0.0, _PULSAR_DM, 0.032, 1.0, Trait.SCATTERED)
    pulses = [shape.copy(time + rng.normal(0, 0.003), snr) for time, snr in zip(times, snrs, strict=True)]
    return Source("pulsar", _PULSAR_DM, _PERIOD, pulses)


def _example_beams(duration: float) -> Iterator[tuple[Name, writers.BeamDescription, float]]:
    """Give each beam's name, its description, and its gain towards the pulsar over that of the best beam."""

    def gain(offset: tuple[float, float]) -> float:
        distance = math.dist(offset, _PULSAR_OFFSET) * lotaas.GRID_SPACING
        return math.exp(-0.5 * (tiles.FWHM * distance / lotaas.BEAM_DIAMETER) ** 2)

    name = Name(_OBSERVATION, 0, lotaas.SURVEY.incoherent)
    header = writers.BeamDescription(str(name), duration, "LOFAR", _CENTRE, lotaas.INCOHERENT_DIAMETER)
    yield name, header, _INCOHERENT_GAIN
    offsets = {beam: lotaas.grid_offset(beam - _GRID_BEAMS.start) for beam in _GRID_BEAMS}
    for beam, offset in offsets.items():
        name = Name(_OBSERVATION, 0, beam)
        header = writers.BeamDescription(str(name), duration, "LOFAR", _example_position(*offset), lotaas.BEAM_DIAMETER)
        yield name, header, gain(offset) / gain(offsets[_PULSAR_BEAM])


def _example_position(east: float, north: float) -> Position:
    """Give the place on the sky that is so many beam spacings east and north of the centre."""
    dec = _CENTRE.dec + north * lotaas.GRID_SPACING
    ra = _CENTRE.ra + east * lotaas.GRID_SPACING / math.cos(math.radians(dec))
    return Position(round(ra, 6), round(dec, 6))
