"""Examples for a model of our own search: its pulses in simulated filterbanks."""

from collections.abc import Sequence

import numpy as np

from sps.base.beam import Beam, BeamInput, Inf
from sps.base.settings import Settings
from sps.detect.plan import make_plan
from sps.detect.search import join_findings, search_stretches
from sps.pipeline.stages import search_beam
from sps.simulate.bursts import Injection
from sps.simulate.filterbanks import hard_recording
from sps.simulate.population import Population, draw_bursts, place_bursts
from sps.train.examples import Examples
from sps.train.from_injections import burst_examples

# Faint bursts and very bright ones get files of their own, since the wings of the bright would hide the rest.
_FAINT = Population(20, snr=(8, 80), band_share=(0.12, 1))
_BRIGHT = Population(8, snr=(50, 3000), band_share=(0.12, 1))
_POPULATIONS = (_FAINT, _BRIGHT, _FAINT, _BRIGHT, _FAINT)
_KINDS_OF_RFI = 6  # twice the usual, because the cleaning leaves so little to learn from


def filterbank_examples(names: Sequence[str], settings: Settings, seed: int, number: int) -> Examples:
    """Simulate one filterbank of a series, add further bursts, search it, and label its pulses."""
    recording = hard_recording(seed, number, _KINDS_OF_RFI)
    header = recording.header
    plan = make_plan(header)
    rng = np.random.default_rng([seed, number, 1])
    drawn = draw_bursts(header, (0.0, plan.steps[-1].dms[-1]), _POPULATIONS[number % len(_POPULATIONS)], rng)
    bursts = place_bursts(header, drawn, rng, crowded=True)[0]
    findings = join_findings(search_stretches(recording, plan, inject=Injection(recording, bursts)))
    given = BeamInput(Beam(header.path.stem, Inf(band=header.band), from_raw=True), findings.events, plan.trials)
    beam = search_beam(given, Settings(preset=settings.preset, classifier="none"))
    return burst_examples(names, beam, np.append(recording.sources, bursts), rng)
