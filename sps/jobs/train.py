"""The examples that `sps train` and `sps evaluate` are given, gathered from each of their sources."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sps.base.names import STORE_NAME
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.classify.features import PAPER_FEATURES, shape_names
from sps.errors import SpsError
from sps.io.results.loading import load
from sps.jobs.search import search
from sps.notices import warn
from sps.simulate import LOTAAS, Instrument
from sps.train.examples import Examples, complete_columns
from sps.train.feature_table import FeatureTable, is_enough, read_feature_table
from sps.train.from_results import (
    examples_from_labels,
    injection_examples,
    instrument_of,
    interference_examples,
    pulsar_examples,
)
from sps.train.from_simulation import cutout_examples, filterbank_examples
from sps.train.labels import read_labels
from sps.workers import run_all

_CUTOUTS_FOR_RFI = 200  # how many are simulated to go with source-free beams, unless the user says
_CUTOUTS_PER_TASK = 10  # a size


@dataclass(frozen=True)
class ExampleInputs:
    """Where the examples come from: one field for each flag of `sps train`."""

    labels: Sequence[tuple[str, str]] = ()  # a result's folder, and a CSV file
    pulsars: Sequence[tuple[str, float, float]] = ()  # beams, a DM, and a period in seconds
    rfi: Sequence[str] = ()
    tables: Sequence[str] = ()
    cutouts: int | None = None
    injections: Sequence[str] = ()  # folders of `sps inject`
    filterbanks: int = 0


def gather_examples(
    inputs: ExampleInputs, names: Sequence[str] | None, settings: Settings, seed: int
) -> tuple[Sequence[str], list[tuple[str, Examples]]]:
    """Return the features' names, and for each input a few words that name it, and its examples.

    With no `names`, the features are the preset's, unless the inputs are tables alone and the first has others.
    """
    if names is not None:
        return names, list(_read_inputs(inputs, names, settings, seed))
    names = shape_names() if settings.auto else PAPER_FEATURES
    if inputs.labels or inputs.pulsars or inputs.rfi or inputs.cutouts or inputs.injections or inputs.filterbanks:
        return names, list(_read_inputs(inputs, names, settings, seed))
    path, *others = inputs.tables
    table = read_feature_table(path)
    if not is_enough(table.names, names):
        names = table.names
    first = _table_examples(path, table.with_features(names))
    return names, [first, *_read_inputs(ExampleInputs(tables=others), names, settings, seed)]


def are_from_raw(inputs: ExampleInputs) -> bool:
    """Tell if any of the examples come from our search of raw data, which has a separate shipped model."""
    if inputs.injections or inputs.filterbanks:
        return True
    paths = [folder for folder, _ in inputs.labels] + [beams for beams, _, _ in inputs.pulsars] + list(inputs.rfi)
    for path in filter(_is_result, paths):
        first_pointing = next(iter(load(path).pointings.values()))
        if any(summary.beam.from_raw for summary in first_pointing.store.summaries):
            return True
    return False


def _read_inputs(
    inputs: ExampleInputs, names: Sequence[str], settings: Settings, seed: int
) -> Iterator[tuple[str, Examples]]:
    for folder, path in inputs.labels:
        labelled = read_labels(path, _loaded(folder, settings))
        yield f"labels in {Path(path).name}", examples_from_labels(names, labelled)
    for beams, dm, period in inputs.pulsars:
        yield f"the pulsar at DM {dm:g}", pulsar_examples(names, _searched([beams], settings), dm, period)
    for path in inputs.tables:
        yield _table_examples(path, read_feature_table(path, names))
    for folder in inputs.injections:
        yield f"injections in {Path(folder).name}", injection_examples(names, Path(folder), np.random.default_rng(seed))
    if inputs.filterbanks:
        tasks = [(names, settings, seed, number) for number in range(inputs.filterbanks)]
        parts = run_all(filterbank_examples, tasks, settings.jobs, "Simulating filterbanks")
        yield f"{inputs.filterbanks} simulated filterbanks", Examples.join(parts, len(names))
    source_free = _searched(inputs.rfi, settings)
    n_cutouts = inputs.cutouts
    if source_free:
        yield "source-free beams", _source_free_examples(names, source_free, seed)
        if n_cutouts is None:
            n_cutouts = _CUTOUTS_FOR_RFI
    if n_cutouts:
        instrument = instrument_of(source_free[0]) if source_free else None
        yield f"{n_cutouts} simulated cut-outs", _simulate(names, settings, seed, n_cutouts, instrument)


def _table_examples(path: str, table: FeatureTable) -> tuple[str, Examples]:
    is_complete = complete_columns(table.features)
    if not is_complete.all():
        warn(
            f"{path} lacks {(~is_complete).sum()} of {len(table.names)} features, such as "
            f"{table.names[is_complete.argmin()]}, as if from an earlier sps. A model that needs them is given "
            "estimates, and a new one does without. If you have the search's result, --labels measures them all"
        )
    return Path(path).name, Examples(table.features, table.labels)


def _source_free_examples(names: Sequence[str], results: Sequence[Result], seed: int) -> Examples:
    beams = [summary.beam for result in results for summary in result.store.summaries]
    if injected := [beam.name for beam in beams if beam.injected]:
        raise SpsError(f"beam {injected[0]} holds injected bursts, which are no RFI: give its folder to --injections")
    rng = np.random.default_rng(seed)
    return Examples.join([interference_examples(names, result, rng) for result in results], len(names))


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
    return [result for found in searches for result in found.pointings.values()]


def _simulate(
    names: Sequence[str], settings: Settings, seed: int, count: int, instrument: Instrument | None
) -> Examples:
    if settings.auto:
        # The cuts are looser than a search's, so that the model also serves a user who lowers them.
        settings = replace(settings, min_snr=6.0, min_dm=0.0)
    else:
        instrument = instrument or LOTAAS  # the paper's features do not carry from one instrument to another
    batches = [range(count)[first : first + _CUTOUTS_PER_TASK] for first in range(0, count, _CUTOUTS_PER_TASK)]
    tasks = [(names, settings, seed, numbers, instrument) for numbers in batches]
    return Examples.join(run_all(cutout_examples, tasks, settings.jobs, "Simulating"), len(names))
