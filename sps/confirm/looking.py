"""The tasks of the check, each of which a worker does alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base.beam import Inf
from sps.base.tables import Floats, Table
from sps.confirm.clock import Clock
from sps.confirm.clock_hypotheses import ClockHypothesis, best_hypothesis, try_clock
from sps.confirm.readings import best_reading
from sps.confirm.true_dm import find_burst
from sps.confirm.verdict import CERTAIN_SNR, NARROW, SEEN, verdict_on
from sps.errors import SpsError
from sps.io.raw.observation import Observation
from sps.notices import warn

_N_TEST_CANDIDATES, _N_TEST_PULSES = 3, 2  # that a rival reading of a file is tried on; more would only cost time


class Target(NamedTuple):
    """A candidate to look for. The first four fields are as `best_hypothesis` takes them."""

    clock: Clock
    pulses: Table
    lotaas_plan: bool
    end_dm: float
    dm_reaches: Floats | None  # how far each pulse may be from its true DM, if the candidate's is in doubt


def look(raw: Observation, target: Target) -> ClockHypothesis | None:
    """Measure a candidate's pulses; None, after a warning, if the data cannot be read."""
    try:
        if target.dm_reaches is None:
            return best_hypothesis(raw, *target[:4])
        # Other clocks come second, since they could land on the burst's own smear.
        best = _at_true_dm(raw, try_clock(raw, target.clock, target.pulses), target.dm_reaches)
        if not best.is_clear.any() and (rival := best_hypothesis(raw, *target[:4])).clock != best.clock:
            return _at_true_dm(raw, rival, target.dm_reaches)
        return best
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


def _at_true_dm(raw: Observation, best: ClockHypothesis, reaches: Floats) -> ClockHypothesis:
    """Replace each measurement by that of the burst further along its bow tie, if there is a brighter one."""
    measured = best.measured.copy()
    times, dms = best.clock.raw_time(raw.header, best.pulses), best.clock.raw_dm(best.pulses["dm"])
    for row, pulse in enumerate(best.pulses):
        burst = find_burst(raw, float(times[row]), float(dms[row]), float(pulse["width"]), float(reaches[row]))
        is_carrier = burst.band_share <= NARROW and not burst.dispersed
        # The best of a whole plane of noise reaches 5. A burst is brighter at its own DM than anywhere else.
        if burst.snr >= np.fmax(max(CERTAIN_SNR + 1, pulse["snr"] / 2), measured["snr"][row]) and not is_carrier:
            measured[row] = tuple(burst)
    return best._replace(measured=measured)
