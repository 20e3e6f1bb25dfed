"""Gather examples from every source that a user names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sps.base.output_names import STORE_NAME
from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.classify.features import PAPER_FEATURES, shape_names
from sps.io.results.loading import load
from sps.notices import warn
from sps.pipeline.api import search
from sps.simulate import LOTAAS, Instrument
from sps.train.examples import Examples
from sps.train.feature_table import read_feature_table
from sps.train.from_results import instrument_of, interference_examples, labelled_examples, pulsar_examples
from sps.train.from_simulation import simulated_examples
from sps.train.labels import read_labels
from sps.workers import run_all

_CUTOUTS_FOR_RFI = 200
_CUTOUTS_PER_TASK = 10


@dataclass(frozen=True)
class ExampleInputs:
    labels: Sequence[tuple[str, str]] = ()  # a result, and a CSV
    pulsars: Sequence[tuple[str, float, float]] = ()  # beams, DM, period
    rfi: Sequence[str] = ()
    tables: Sequence[str] = ()
    cutouts: int | None = None

    def feature_names(self, settings: Settings) -> tuple[str, ...]:
        """Of a new model. Tables alone may hold features of any kind."""
        ours = shape_names() if settings.auto else PAPER_FEATURES
        if self.labels or self.pulsars or self.rfi or self.cutouts:
            return ours
        names = read_feature_table(self.tables[0]).names
        return ours if set(ours) <= set(names) else names


def collect(
    sources: ExampleInputs, names: Sequence[str], settings: Settings, seed: int
) -> Iterator[tuple[str, Examples]]:
    """Each source's examples, with a few words on where they are from."""
    for folder, path in sources.labels:
        parts = [labelled_examples(names, *each) for each in read_labels(path, _loaded(folder, settings))]
        yield f"labels in {Path(path).name}", Examples.join(parts, len(names))
    for beams, dm, period in sources.pulsars:
        yield f"the pulsar at DM {dm:g}", pulsar_examples(names, _searched([beams], settings), dm, period)
    for path in sources.tables:
        table = read_feature_table(path, names)
        yield Path(path).name, Examples(table.features, table.labels)
    quiet, rng = _searched(sources.rfi, settings), np.random.default_rng(seed)
    if quiet:
        yield (
            "source-free beams",
            Examples.join([interference_examples(names, each, rng) for each in quiet], len(names)),
        )
    count = _CUTOUTS_FOR_RFI * bool(quiet) if sources.cutouts is None else sources.cutouts
    if count:
        instrument = instrument_of(quiet[0]) if quiet else None if settings.auto else LOTAAS
        yield f"{count} simulated cut-outs", _simulate(names, settings, seed, count, instrument)


def _loaded(path: str, settings: Settings) -> Result | Survey:
    found = load(path)
    if (preset := found.settings.preset) != settings.preset:
        advice = f"{path} was searched with --preset {preset}, which groups pulses otherwise: give that here too"
        warn(advice)
    return found


def _searched(paths: Sequence[str], settings: Settings) -> list[Result]:
    stored = [path for path in paths if Path(path).name == STORE_NAME or (Path(path) / STORE_NAME).exists()]
    found = [_loaded(path, settings) for path in stored]
    if events := [path for path in paths if path not in stored]:
        found.append(search(events, config=replace(settings, plots=False)))
    return [result for each in found for result in (each.pointings.values() if isinstance(each, Survey) else [each])]


def _simulate(
    names: Sequence[str], settings: Settings, seed: int, count: int, instrument: Instrument | None
) -> Examples:
    # Looser cuts than a search's, so that the model also knows the pulses of a user who lowers them.
    loose = replace(settings, min_snr=6.0, min_dm=0.0) if settings.auto else settings
    tasks = [
        (names, loose, seed, range(count)[first : first + _CUTOUTS_PER_TASK], instrument)
        for first in range(0, count, _CUTOUTS_PER_TASK)
    ]
    return Examples.join(run_all(simulated_examples, tasks, settings.jobs, "Simulating"), len(names))
