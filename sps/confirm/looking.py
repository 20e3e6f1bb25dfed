"""The tasks of the check, each of which a worker does alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base.beam import Inf
from sps.base.result import BeamResult
from sps.base.settings import Settings
from sps.base.tables import Table
from sps.confirm.clock import Clock, at_site, clock_of
from sps.confirm.clock_hypotheses import ClockHypothesis, best_hypothesis, try_clock
from sps.confirm.readings import best_reading
from sps.confirm.verdict import SEEN, verdict_on
from sps.errors import SpsError
from sps.io.raw.observation import Observation
from sps.notices import warn

_N_TEST_CANDIDATES, _N_TEST_PULSES = 3, 2  # that a rival reading of a file is tried on; more would only cost time


class Target(NamedTuple):
    """Pulses to look for. The fields are as `best_hypothesis` takes them."""

    clock: Clock
    pulses: Table
    lotaas_plan: bool
    end_dm: float

    @classmethod
    def of(cls, searched: BeamResult, raw: Observation, pulses: Table, settings: Settings) -> "Target":
        """Look for REPORTED rows of a beam, whose start mpiprepsubband may have dropped."""
        beam = at_site(searched.beam, settings.site)
        clock = clock_of(beam).completed_by(raw.header)
        if beam.clustered or settings.mpi_block:
            return cls(clock, pulses, False, 0.0)
        if beam.lotaas_name is not None:
            return cls(clock, pulses, True, 0.0)
        last = searched.events.trials[-1]
        return cls(clock, pulses, False, float(last["dm"] + last["step"]))


def look(raw: Observation, target: Target) -> ClockHypothesis | None:
    """Measure a candidate's pulses; None, after a warning, if the data cannot be read."""
    try:
        return best_hypothesis(raw, *target)
    except SpsError as error:
        warn(f"{error}; going on without it")
        return None


def settle_reading(raw: Observation, inf: Inf, found: list[ClockHypothesis]) -> Observation | None:
    """Return another reading of a beam's files, if its best candidates show better in it."""
    trials = []
    # The best may all be interference, so some that are clear as the files stand have a say too.
    witnesses = [best for best in found[_N_TEST_CANDIDATES:] if best.is_clear[:_N_TEST_PULSES].any()]
    for best in found[:_N_TEST_CANDIDATES] + witnesses[:_N_TEST_CANDIDATES]:
        rows = np.flatnonzero(np.isfinite(best.measured["snr"]))[:_N_TEST_PULSES]
        trials.append(ClockHypothesis(best.clock, best.pulses[rows], best.measured[rows]))
    try:
        reading = best_reading(raw, inf, trials)
    except SpsError:  # which `look` has met and told of
        return None
    return None if reading is raw else reading


def is_hidden_by_mask(raw: Observation, best: ClockHypothesis) -> bool:
    """Tell if a candidate's brightest pulses would be seen without the mask."""
    try:
        bare = try_clock(replace(raw, mask=None), best.clock, best.pulses[:_N_TEST_PULSES])
    except SpsError:
        return False
    return bool(bare.is_clear.any()) and verdict_on(bare.measured, bare.pulses) == SEEN
