"""Find pulsars and fast radio bursts among the events of a single-pulse search. docs/python.md has examples."""

import importlib
from typing import TYPE_CHECKING, Any

from sps._version import __version__
from sps.errors import InputError, SpsError, SpsWarning

if TYPE_CHECKING:
    from sps.base.result import Result
    from sps.base.settings import Settings
    from sps.base.survey import Survey
    from sps.base.tables import Rejection
    from sps.classify.classifier import classify_pulses
    from sps.group.friends import group_events
    from sps.group.prepare import align_events
    from sps.group.pulse_table import measure_pulses
    from sps.io.raw.arrays import Spectra
    from sps.io.results.loading import load
    from sps.jobs.export import export
    from sps.jobs.fit import fit
    from sps.jobs.inject import inject
    from sps.jobs.search import search
    from sps.report.explain.answer import explain
    from sps.report.sheets.figures import plot
    from sps.sift.beams.compare import compare_beams
    from sps.sift.periods import PeriodFit, find_period
    from sps.sift.sources.candidates import find_candidates
    from sps.train.tree import GaussianHellingerTree

__all__ = [
    "GaussianHellingerTree",
    "InputError",
    "PeriodFit",
    "Rejection",
    "Result",
    "Settings",
    "Spectra",
    "SpsError",
    "SpsWarning",
    "Survey",
    "__version__",
    "align_events",
    "classify_pulses",
    "compare_beams",
    "explain",
    "export",
    "find_candidates",
    "find_period",
    "fit",
    "group_events",
    "inject",
    "load",
    "measure_pulses",
    "plot",
    "search",
]

# Loaded on first use, so that `import sps` and `sps --help` cost next to nothing.
_HOMES = {
    "GaussianHellingerTree": "train.tree",
    "PeriodFit": "sift.periods",
    "Rejection": "base.tables",
    "Result": "base.result",
    "Settings": "base.settings",
    "Spectra": "io.raw.arrays",
    "Survey": "base.survey",
    "align_events": "group.prepare",
    "classify_pulses": "classify.classifier",
    "compare_beams": "sift.beams.compare",
    "explain": "report.explain.answer",
    "export": "jobs.export",
    "find_candidates": "sift.sources.candidates",
    "find_period": "sift.periods",
    "fit": "jobs.fit",
    "group_events": "group.friends",
    "inject": "jobs.inject",
    "load": "io.results.loading",
    "measure_pulses": "group.pulse_table",
    "plot": "report.sheets.figures",
    "search": "jobs.search",
}


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'sps' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sps.{_HOMES[name]}"), name)
