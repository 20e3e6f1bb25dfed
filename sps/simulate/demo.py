"""The demo pointing: LOTAAS in small, with a pulsar, a local impostor, and interference in every beam."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base import lotaas
from sps.base.lotaas import Call, Name
from sps.base.sky import Position
from sps.physics import Band
from sps.simulate import channels, tiles, writers
from sps.simulate.draws import Rng
from sps.simulate.instrument import LOTAAS, Instrument
from sps.simulate.interference import make_interference
from sps.simulate.observe import observe
from sps.simulate.scene import N_SLICES, Scene
from sps.simulate.signals import PLAIN, Trait, make_pulse
from sps.simulate.truth import label
from sps.simulate.whole_beam import Source, describe

_OBSERVATION = 999001
_CENTRE = Position(75.0, 48.0)
_GRID_BEAMS = range(13, 32)
_PULSAR_BEAM = 16
_PULSAR_OFFSET = np.add(lotaas.grid_offset(_PULSAR_BEAM - _GRID_BEAMS.start), (0.16, 0.1))  # in beam spacings
_PULSAR_DM, _PERIOD, _N_PULSES = 23.4, 2.1473, 26
_LOCAL_DM = 37.9
_INCOHERENT_GAIN = 0.2  # the square root of 1 / 24 stations
_RFI_KINDS = ("spark", "partial spark", "burst", "chirp", "spark", "mains", "partial spark", "spark")
_RFI_SNRS = (16, 12, 11, 10, 9, 7, 9, 22)

# The survey's band, with channels and samples merged so that the raw data take under 2 MB.
_MERGED_CHANNELS, _MERGED_SAMPLES, _N_BINS = 9, 8, 24_000
_INSET = LOTAAS.channel_width * (_MERGED_CHANNELS - 1) / 2
_PLAN = Instrument.from_plan(
    Band(lotaas.BAND.low + _INSET, lotaas.BAND.high - _INSET),
    lotaas.N_CHANNELS // _MERGED_CHANNELS,
    lotaas.SAMPLE_TIME * _MERGED_SAMPLES,
    [Call(0.0, 0.05, 1001, 1)],
    max_width=0.18,
)
_INSTRUMENT = replace(_PLAN, rejects_blocks=False)  # so few blocks would give erratic limits


def write_demo(folder: Path, seed: int = 0) -> None:
    """Write the pointing's event archives, one beam's filterbank, and `truth.json`."""
    rng = np.random.default_rng(seed)
    scene = Scene(_INSTRUMENT, _N_BINS * _INSTRUMENT.sample_time, np.ones(N_SLICES))
    # The recorded channels do their own smearing.
    sharp = replace(scene, instrument=replace(_INSTRUMENT, n_channels=lotaas.N_CHANNELS))
    pulsar = _pulsar(sharp, rng)
    impostor = make_pulse(sharp, rng, 0.63 * scene.duration, _LOCAL_DM, 0.03, 14, PLAIN)
    n_bouts = len(_RFI_KINDS)
    times = scene.duration * (np.arange(n_bouts) + rng.random(n_bouts)) / n_bouts
    unwanted = [make_interference(sharp, rng, *bout) for bout in zip(times, _RFI_KINDS, _RFI_SNRS, strict=True)]
    from_pulsar = np.concatenate([pulse.tiles for pulse in pulsar.pulses])

    for name, header, gain in _beams(scene.duration):
        common = [tiles.moved(each.tiles, gain=rng.lognormal(0, 0.1)) for each in unwanted]
        signal = np.concatenate([tiles.moved(from_pulsar, gain=gain), impostor.tiles, *common])
        if name.beam == _PULSAR_BEAM:
            levels = channels.record(scene, tiles.moved(signal, gain=1 / channels.EFFICIENCY), rng)
            detections = channels.search_recording(scene, levels)
            raw = folder / f"L{_OBSERVATION}_red/stokes/SAP0/BEAM{name.beam}/{name}.fil"
            writers.write_bytes(raw, writers.filterbank_bytes(header, _INSTRUMENT, levels))
            truth = describe(label(scene, detections, pulsar.pulses, unwanted), [pulsar])
            truth["sources"][0] |= {"beam": str(name), **_position(*_PULSAR_OFFSET)._asdict()}
            truth["local"] = [{"time": round(impostor.time, 6), "dm": impostor.dm, "injected_snr": impostor.snr}]
            writers.write_bytes(folder / "truth.json", writers.truth_bytes(truth))
        else:
            detections = observe(scene, signal, rng)
        members = {
            f"{name}.singlepulse": writers.singlepulse_text(detections.events, _INSTRUMENT, with_sampling=True),
            f"{name}.inf": writers.inf_text(header, _INSTRUMENT),
        }
        archive = folder / f"L{_OBSERVATION}/SAP0/{name}/BEAM{name.beam}_sift/sp/{name}_singlepulse.tgz"
        writers.write_bytes(archive, writers.tarball_bytes(members))


def _pulsar(scene: Scene, rng: Rng) -> Source:
    times = np.sort(rng.choice(np.arange(1.3, scene.duration - 1, _PERIOD), _N_PULSES, replace=False))
    snrs = rng.permutation(7.5 + 30 * np.linspace(0, 1, _N_PULSES) ** 2.5)
    shape = make_pulse(scene, rng, 0.0, _PULSAR_DM, 0.032, 1.0, Trait.SCATTERED)
    pulses = [shape.copy(time + rng.normal(0, 0.003), snr) for time, snr in zip(times, snrs, strict=True)]
    return Source("pulsar", _PULSAR_DM, _PERIOD, pulses)


def _beams(duration: float) -> Iterator[tuple[Name, writers.BeamDescription, float]]:
    """Each beam, and its gain towards the pulsar relative to the best beam's."""

    def gain(offset: tuple[float, float]) -> float:
        distance = math.dist(offset, _PULSAR_OFFSET) * lotaas.GRID_SPACING
        return math.exp(-0.5 * (tiles.FWHM * distance / lotaas.BEAM_DIAMETER) ** 2)

    name = Name(_OBSERVATION, 0, lotaas.SURVEY.incoherent)
    header = writers.BeamDescription(str(name), duration, "LOFAR", _CENTRE, lotaas.INCOHERENT_DIAMETER)
    yield name, header, _INCOHERENT_GAIN
    offsets = {beam: lotaas.grid_offset(beam - _GRID_BEAMS.start) for beam in _GRID_BEAMS}
    for beam, offset in offsets.items():
        name = Name(_OBSERVATION, 0, beam)
        header = writers.BeamDescription(str(name), duration, "LOFAR", _position(*offset), lotaas.BEAM_DIAMETER)
        yield name, header, gain(offset) / gain(offsets[_PULSAR_BEAM])


def _position(east: float, north: float) -> Position:
    dec = _CENTRE.dec + north * lotaas.GRID_SPACING
    return Position(round(_CENTRE.ra + east * lotaas.GRID_SPACING / math.cos(math.radians(dec)), 6), round(dec, 6))
