"""The examples that `sps train` and `sps evaluate` are given, gathered from each of their sources."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sps.base.beam import Beam, BeamInput, Inf
from sps.base.names import STORE_NAME
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.classify.features import PAPER_FEATURES, shape_names
from sps.detect.plan import make_plan
from sps.detect.search import join_findings, search_stretches
from sps.errors import SpsError
from sps.io.results.loading import load
from sps.jobs.search import search
from sps.notices import warn
from sps.pipeline.stages import search_beam
from sps.simulate import LOTAAS, Instrument
from sps.simulate.bursts import Injection
from sps.simulate.filterbanks import hard_recording
from sps.simulate.population import Population, draw_bursts, place_bursts
from sps.train.examples import Examples
from sps.train.feature_table import read_feature_table
from sps.train.from_results import (
    burst_examples,
    examples_from_labels,
    injection_examples,
    instrument_of,
    interference_examples,
    pulsar_examples,
)
from sps.train.from_simulation import simulated_examples
from sps.train.labels import read_labels
from sps.workers import run_all

# Faint bursts and very bright ones get files of their own, since the wings of the bright would hide the rest.
_FAINT = Population(20, snr=(8, 80), band_share=(0.12, 1))
_BRIGHT = Population(8, snr=(50, 3000), band_share=(0.12, 1))
_POPULATIONS = (_FAINT, _BRIGHT, _FAINT, _BRIGHT, _FAINT)
_KINDS_OF_RFI = 6  # twice the usual, because the cleaning leaves so little to learn from

_CUTOUTS_FOR_RFI = 200
_CUTOUTS_PER_TASK = 10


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


@dataclass(frozen=True)
class ExampleInputs:
    """Where the examples come from: one field for each flag of `sps train`."""

    labels: Sequence[tuple[str, str]] = ()  # a result, and a CSV
    pulsars: Sequence[tuple[str, float, float]] = ()  # beams, DM, period
    rfi: Sequence[str] = ()
    tables: Sequence[str] = ()
    cutouts: int | None = None
    injections: Sequence[str] = ()  # folders of `sps inject`
    filterbanks: int = 0


def are_from_raw(inputs: ExampleInputs) -> bool:
    """Tell if any of the examples come from our own search of raw data."""
    paths = [*(folder for folder, _ in inputs.labels), *(beams for beams, _, _ in inputs.pulsars), *inputs.rfi]
    firsts = (next(iter(load(path).pointings.values())) for path in paths if _is_result(path))
    stored = (summary.beam.from_raw for result in firsts for summary in result.store.summaries)
    return bool(inputs.injections or inputs.filterbanks) or any(stored)


def gather_examples(
    inputs: ExampleInputs, names: Sequence[str] | None, settings: Settings, seed: int
) -> tuple[Sequence[str], list[tuple[str, Examples]]]:
    """Return the features' names, and each input's examples after a few words on where they are from.

    With no `names`, the features are the preset's, unless the inputs are tables alone and the first has others.
    """
    if names is not None:
        return names, list(_read_inputs(inputs, names, settings, seed))
    names = shape_names() if settings.auto else PAPER_FEATURES
    if inputs.labels or inputs.pulsars or inputs.rfi or inputs.cutouts or inputs.injections or inputs.filterbanks:
        return names, list(_read_inputs(inputs, names, settings, seed))
    path, *others = inputs.tables
    table = read_feature_table(path)
    if not set(names) <= set(table.names):
        names = table.names
    first = Examples(table.features[:, [table.names.index(name) for name in names]], table.labels)
    return names, [(Path(path).name, first), *_read_inputs(ExampleInputs(tables=others), names, settings, seed)]


def _read_inputs(
    inputs: ExampleInputs, names: Sequence[str], settings: Settings, seed: int
) -> Iterator[tuple[str, Examples]]:
    for folder, path in inputs.labels:
        labelled = read_labels(path, _loaded(folder, settings))
        yield f"labels in {Path(path).name}", examples_from_labels(names, labelled)
    for beams, dm, period in inputs.pulsars:
        yield f"the pulsar at DM {dm:g}", pulsar_examples(names, _searched([beams], settings), dm, period)
    for path in inputs.tables:
        table = read_feature_table(path, names)
        yield Path(path).name, Examples(table.features, table.labels)
    for folder in inputs.injections:
        yield f"injections in {Path(folder).name}", injection_examples(names, Path(folder), np.random.default_rng(seed))
    if inputs.filterbanks:
        tasks = [(names, settings, seed, number) for number in range(inputs.filterbanks)]
        parts = run_all(filterbank_examples, tasks, settings.jobs, "Simulating filterbanks")
        yield f"{inputs.filterbanks} simulated filterbanks", Examples.join(parts, len(names))
    quiet = _searched(inputs.rfi, settings)
    if injected := [each.beam.name for result in quiet for each in result.store.summaries if each.beam.injected]:
        raise SpsError(f"beam {injected[0]} holds injected bursts, which are no RFI: give its folder to --injections")
    count = inputs.cutouts
    if quiet:
        rng = np.random.default_rng(seed)
        yield (
            "source-free beams",
            Examples.join([interference_examples(names, each, rng) for each in quiet], len(names)),
        )
        if count is None:
            count = _CUTOUTS_FOR_RFI
    if count:
        instrument = instrument_of(quiet[0]) if quiet else None
        yield f"{count} simulated cut-outs", _simulate(names, settings, seed, count, instrument)


def _loaded(path: str, settings: Settings) -> Result | Survey:
    stored = load(path)
    preset = stored.settings.preset
    if preset != settings.preset:
        warn(f"{path} was searched with --preset {preset}, which groups pulses otherwise: give that here too")
    return stored


def _is_result(path: str) -> bool:
    return Path(path).name == STORE_NAME or (Path(path) / STORE_NAME).exists()


def _searched(paths: Sequence[str], settings: Settings) -> list[Result]:
    """Load the paths that are results, search the rest, and return a result for each pointing."""
    stored = [path for path in paths if _is_result(path)]
    events = [path for path in paths if path not in stored]
    searches = [_loaded(path, settings) for path in stored]
    if events:
        searches.append(search(events, config=replace(settings, plots=False)))
    results: list[Result] = []
    for each in searches:
        results += each.pointings.values() if isinstance(each, Survey) else [each]
    return results


def _simulate(
    names: Sequence[str], settings: Settings, seed: int, count: int, instrument: Instrument | None
) -> Examples:
    if settings.auto:
        # Looser cuts than a search's, so that the model also knows the pulses of a user who lowers them.
        settings = replace(settings, min_snr=6.0, min_dm=0.0)
    else:
        instrument = instrument or LOTAAS
    batches = [range(count)[first : first + _CUTOUTS_PER_TASK] for first in range(0, count, _CUTOUTS_PER_TASK)]
    tasks = [(names, settings, seed, numbers, instrument) for numbers in batches]
    return Examples.join(run_all(simulated_examples, tasks, settings.jobs, "Simulating"), len(names))
