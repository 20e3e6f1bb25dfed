"""Examples from searches of raw data whose bursts are known."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sps.base.result import BeamResult
from sps.base.survey import Survey
from sps.base.tables import Mask, Rows, Table
from sps.errors import InputError
from sps.io.files.delimited import escape_formula
from sps.io.results.injections import INJECTIONS_NAME, read_injections, round_folder
from sps.io.results.loading import load
from sps.simulate.matching import at_burst, could_make, is_dispersed, near_burst, on_track
from sps.train.examples import Examples
from sps.train.from_results import CUTS

_MOST_RFI = 2000  # of a beam


def injection_examples(names: Sequence[str], folder: Path, rng: np.random.Generator) -> Examples:
    """Take a folder of `sps inject`. Its bursts are sources; the rest is RFI, unless it may be a real candidate's."""
    injections = read_injections(folder)
    parts = []
    for number in np.unique(injections["round"]).tolist():
        stored = load(round_folder(folder, number))
        unseen = injections[injections["round"] == number]
        for result in stored.pointings.values() if isinstance(stored, Survey) else [stored]:
            for summary in result.store.summaries:
                is_own = unseen["beam"] == escape_formula(summary.beam.name)
                if is_own.any():
                    beam = result.read_beam(summary.beam.name)
                    listed = result.pulses[(result.pulses["beam"] == beam.beam.name) & (result.pulses["candidate"] > 0)]
                    spared = _may_be_real(beam, unseen[is_own], listed["id"] - summary.first_pulse)
                    parts.append(burst_examples(names, beam, unseen[is_own], rng, spared))
                unseen = unseen[~is_own]
        if len(unseen):
            raise InputError(folder / INJECTIONS_NAME, f"the search beside it has no beam {unseen['beam'][0]}")
    return Examples.join(parts, len(names))


def burst_examples(
    names: Sequence[str], beam: BeamResult, bursts: Table, rng: np.random.Generator, spared: Mask | None = None
) -> Examples:
    """Label a beam's pulses: each burst's brightest is a source, and what is near no burst, nor `spared`, is not."""
    band = beam.beam.inf.band
    assert band
    rows = np.flatnonzero(~np.isin(beam.pulses["rejection"], CUTS))
    pulses = beam.pulses[rows]
    is_source = np.zeros(len(rows), bool)
    is_rfi = np.ones(len(rows), bool) if spared is None else ~spared[rows]
    for burst in bursts:
        is_rfi &= ~near_burst(burst, pulses, band, pulses["dm_step"])
        own = np.flatnonzero(at_burst(burst, pulses, band, pulses["dm_step"]) & could_make(burst, pulses))
        # To teach a burst that looks like a spark would only let sparks in.
        if len(own) and is_dispersed(burst, band):
            is_source[own[pulses["snr"][own].argmax()]] = True
    is_rfi[rng.permutation(np.flatnonzero(is_rfi))[_MOST_RFI:]] = False
    known = is_source | is_rfi
    return Examples.measure(names, beam.events, beam.pulses, rows[known], is_source[known])


def _may_be_real(beam: BeamResult, bursts: Table, listed: Rows) -> Mask:
    """The pulses at the DM of any candidate's pulse, among the rows `listed`, that no injected burst explains."""
    band = beam.beam.inf.band
    assert band
    others = beam.pulses[listed]
    for burst in bursts:
        others = others[~(on_track(burst, others, band) & could_make(burst, others))]
    spared = np.zeros(len(beam.pulses), bool)
    for other in others:
        spared |= abs(beam.pulses["dm"] - other["dm"]) <= 2 * (other["dm_unit"] + beam.pulses["dm_unit"])
    return spared
