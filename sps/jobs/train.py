"""The examples that `sps train` and `sps evaluate` are given, gathered from each of their sources."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sps.base.names import STORE_NAME
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.base.tables import FIT_FEATURES
from sps.classify.features import PAPER_FEATURES, shape_names
from sps.errors import SpsError
from sps.io.raw.arrays import Spectra
from sps.io.results.injections import read_injections, round_folder
from sps.io.results.loading import load
from sps.jobs.inputs import choose_inputs
from sps.jobs.raw_search import RawInput
from sps.jobs.search import search
from sps.notices import collecting, warn
from sps.simulate import LOTAAS, Instrument
from sps.simulate.filterbanks import hard_recording
from sps.train.examples import Examples, complete_columns
from sps.train.feature_table import FeatureTable, has_fit_features, is_enough, read_feature_table
from sps.train.from_results import (
    examples_from_labels,
    injection_examples,
    instrument_of,
    interference_examples,
    pulsar_examples,
)
from sps.train.from_simulation import cutout_examples, recording_examples
from sps.train.labels import read_labels
from sps.workers import run_all

_CUTOUTS_FOR_RFI, _FILTERBANKS_FOR_RFI = 200, 30  # so many go with source-free beams, unless the user says
_KINDS_OF_RFI, _LONE_BURSTS = 4, 20  # in a filterbank: twice the usual, so that each search gives more examples
# Noise makes fits up to this S/N that look just like faint bursts. To stop them is the job of a threshold, not a model.
_BRIGHTEST_NOISE = 7.0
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

    With no `names`, the features are those of the shipped model that suits the examples, unless the inputs are tables
    alone and the first has others.
    """
    if names is not None:
        return names, list(_read_inputs(inputs, names, settings, seed))
    names = FIT_FEATURES if are_fitted(inputs, settings) else shape_names() if settings.auto else PAPER_FEATURES
    if inputs.labels or inputs.pulsars or inputs.rfi or inputs.cutouts or inputs.injections or inputs.filterbanks:
        return names, list(_read_inputs(inputs, names, settings, seed))
    path, *others = inputs.tables
    table = read_feature_table(path)
    if not is_enough(table.names, names):
        names = table.names
    first = _table_examples(path, table.with_features(names))
    return names, [first, *_read_inputs(ExampleInputs(tables=others), names, settings, seed)]


def are_fitted(inputs: ExampleInputs, settings: Settings) -> bool:
    """Tell if all the examples were fitted in raw data, by our own search. Such pulses have a model of their own."""
    if inputs.cutouts or not settings.auto:
        return False
    paths = [folder for folder, _ in inputs.labels] + [beams for beams, _, _ in inputs.pulsars] + list(inputs.rfi)
    paths += [str(round_folder(Path(folder), 1)) for folder in inputs.injections if read_injections(Path(folder)).size]
    return all(_has_fits(path, settings) for path in paths) and all(map(has_fit_features, inputs.tables))


def _has_fits(path: str, settings: Settings) -> bool:
    """Tell if a result's pulses were fitted, or if those of other inputs will be."""
    with collecting():  # Whatever is amiss is said when the examples are read.
        if not _is_result(path):
            return all(isinstance(item, RawInput) for item in choose_inputs([path], settings).to_search)
        result = next(iter(load(path).pointings.values()))
        return result.store.summaries[0].beam.from_raw and result.read_beam(result.beams[0]).events.fits is not None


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
    source_free = _searched(inputs.rfi, settings)
    n_filterbanks, n_cutouts = inputs.filterbanks, inputs.cutouts
    if source_free:
        yield "source-free beams", _source_free_examples(names, source_free, seed)
        if n_cutouts is None and set(names) & set(FIT_FEATURES):
            n_filterbanks = n_filterbanks or _FILTERBANKS_FOR_RFI
        elif n_cutouts is None:
            n_cutouts = _CUTOUTS_FOR_RFI
    if n_filterbanks:
        tasks = [(names, settings.preset, seed, number) for number in range(n_filterbanks)]
        parts = run_all(filterbank_examples, tasks, settings.jobs, "Simulating filterbanks")
        yield f"{n_filterbanks} simulated filterbanks", Examples.join(parts, len(names))
    if n_cutouts:
        instrument = instrument_of(source_free[0]) if source_free else None
        yield f"{n_cutouts} simulated cut-outs", _simulate(names, settings, seed, n_cutouts, instrument)


def filterbank_examples(names: Sequence[str], preset: str, seed: int, number: int) -> Examples:
    """Simulate one filterbank of a series, search it as a user would, and label its pulses."""
    recording = hard_recording(seed, number, _KINDS_OF_RFI, _LONE_BURSTS, deceptive=True)
    spectra = Spectra(recording.levels, recording.header.frequencies, recording.header.sample_time)
    settings = Settings(preset=preset, classifier="filters", min_snr=_BRIGHTEST_NOISE, plots=False, jobs=1)
    with collecting():  # The file is damaged on purpose.
        found = search(spectra, config=settings, dm_range=recording.dm_range)
    (result,) = found.pointings.values()
    return recording_examples(names, recording, result.read_beam(result.beams[0]))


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
