"""Find pulsars and fast radio bursts among the events of a single-pulse search. docs/python.md has examples."""

import importlib
from typing import TYPE_CHECKING, Any

from sps._version import __version__
from sps.errors import InputError, SpsError, SpsWarning

if TYPE_CHECKING:
    from sps.beam_search import align_events
    from sps.classify.tree import GaussianHellingerTree
    from sps.classify.verdict import classify_pulses
    from sps.grouping import group_events
    from sps.io.survey_folder import load
    from sps.pipeline import search
    from sps.pulses import measure_pulses
    from sps.result import Result
    from sps.settings import Settings
    from sps.sift.beams import compare_beams
    from sps.sift.candidates import find_candidates
    from sps.sift.periods import PeriodFit, find_period
    from sps.survey import Survey
    from sps.tables import Rejection

__all__ = [
    "GaussianHellingerTree",
    "InputError",
    "PeriodFit",
    "Rejection",
    "Result",
    "Settings",
    "SpsError",
    "SpsWarning",
    "Survey",
    "__version__",
    "align_events",
    "classify_pulses",
    "compare_beams",
    "find_candidates",
    "find_period",
    "group_events",
    "load",
    "measure_pulses",
    "search",
]

# Loaded on first use, so that `import sps` and `sps --help` cost next to nothing.
_HOMES = {
    "GaussianHellingerTree": "classify.tree",
    "PeriodFit": "sift.periods",
    "Rejection": "tables",
    "Result": "result",
    "Settings": "settings",
    "Survey": "survey",
    "align_events": "beam_search",
    "classify_pulses": "classify.verdict",
    "compare_beams": "sift.beams",
    "find_candidates": "sift.candidates",
    "find_period": "sift.periods",
    "group_events": "grouping",
    "load": "io.survey_folder",
    "measure_pulses": "pulses",
    "search": "pipeline",
}


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'sps' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sps.{_HOMES[name]}"), name)
