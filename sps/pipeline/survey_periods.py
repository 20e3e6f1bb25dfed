"""The period of a source that several pointings saw, from the pulses of them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.base.result import Result
from sps.base.sky import Position
from sps.base.tables import Floats, Record
from sps.classify.clustered import ASSUMED_BAND
from sps.confirm.barycentre import Sightline
from sps.confirm.clock import at_site
from sps.physics import SECONDS_PER_DAY, dispersion_delay
from sps.sift.periods import PeriodFit, find_period
from sps.sift.recover import timing_errors

_MOST_PULSES, _MOST_SIGHTINGS = 100, 30  # the brightest and the fullest; any more only cost time and memory
_CLOCK_ERROR = 1.0  # seconds by which two pointings may disagree on when one pulse came


class Timing(NamedTuple):
    """The pulses of one sighting."""

    mjd: Floats  # UTC at the telescope, half way through the sweep
    errors: Floats
    delay: float  # seconds from infinite frequency to the bottom of the band
    telescope: str


def timing_of(result: Result, candidate: Record) -> Timing | None:
    """Take a candidate's arrival times, if it has two or more with a date."""
    if candidate["n_pulses"] < 2:
        return None
    pulses = result.pulses[result.rows_of(candidate, counted=True)[:_MOST_PULSES]]
    pulses = pulses[np.isfinite(pulses["mjd"]) & ~pulses["recovered"]]  # those were chosen for their phase
    if len(pulses) < 2:
        return None
    summary = result.store.summary(str(candidate["beam"]))
    inf = at_site(summary.beam, result.settings.site).inf
    # A pulse that peaks at a wrong DM is early or late in the top channel, but on time in the middle of the sweep.
    # The delay to there differs between bands and days, but only by a constant, which the sighting's phase takes up.
    mjd = pulses["mjd"] + summary.sweep / 2 * pulses["dm"] / SECONDS_PER_DAY
    delay = dispersion_delay(candidate["dm"], (inf.band or ASSUMED_BAND).low, np.inf)
    return Timing(mjd, timing_errors(pulses), float(delay), inf.telescope)


def joint_period(timings: Sequence[Timing], position: Position) -> tuple[PeriodFit | None, int]:
    """Fit a barycentric period, with a phase for each sighting. Also returns how many have pulses on phase."""
    timings = _independent(timings)
    if len(timings) < 2:
        return None, 0
    start = timings[0].mjd[0]
    times = [
        (timing.mjd - start) * SECONDS_PER_DAY + Sightline(position, timing.telescope).correction(timing.mjd)
        for timing in timings
    ]
    errors = np.concatenate([timing.errors for timing in timings])
    groups = np.repeat(np.arange(len(timings)), [len(own) for own in times])
    fit = find_period(np.concatenate(times), errors, groups=groups)
    return fit, len(fit.epochs) if fit else 0


def _independent(timings: Sequence[Timing]) -> list[Timing]:
    """The fullest sightings that can have no pulse in common. Random times, seen twice, would pass for periodic."""
    chosen: list[Timing] = []
    spans: list[tuple[float, float]] = []
    for timing in sorted(timings, key=lambda timing: -len(timing.mjd)):
        first = timing.mjd.min() - (timing.delay + _CLOCK_ERROR) / SECONDS_PER_DAY
        last = timing.mjd.max()
        if len(chosen) < _MOST_SIGHTINGS and all(last < start or end < first for start, end in spans):
            chosen.append(timing)
            spans.append((first, last))
    return chosen
