"""Fit a source's position, from its S/N in the beams that saw it and the limits from those that did not.

The beams' size and shape are never well known, so they are fitted too, and the errors include what that costs.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.base.result import Result
from sps.base.sky import Position, offsets_from, position_at, separation
from sps.base.tables import DmFlag, Floats, PulseTable, Record, Rows
from sps.sift.beams.compare import snr_around
from sps.sift.beams.layout import simultaneous_sets, spacing_of
from sps.sift.sources.known import stated_beam_size

_FEWEST_BEAMS = 3  # geometry: fewer cannot surround a position

# What is taken to be unknown of a beam, as standard deviations. These are tuned: larger ones widen the ellipse, and
# smaller ones let it miss the source, as benchmarks/positions.py shows.
_GAIN_ERROR = 0.1  # of one beam's sensitivity against another's
_LOBE_ERROR = 0.017  # the share of the highest S/N that side lobes may add anywhere, as in an Airy pattern
_STATED_SIZE_ERROR, _GUESSED_SIZE_ERROR = 0.3, 0.6  # in the log of its width
_STRETCH_ERROR = 0.2  # in the log of each axis. Tied beams grow long at low elevation.
_PROFILE_ERROR = 0.15  # in the log of the power of the radius, which is 2 for a Gaussian
_GUESSED_SIZE = 1.5  # spacings: beams are laid out to overlap near half power
_WIDEST = 6.0  # spacings. A stated size beyond this is the primary beam's, or a placeholder.

# Tuned. These trade fits of faint sources against fits of interference and of side lobes.
_MISFIT_SIGMAS = 3.0  # of chi-square, beyond which the pattern is not that of one source in the main lobes
_BETTER_THAN_FLAT = 4.0  # the chi-square by which a source must fit better than one S/N in every beam
_FAINTEST = 0.5  # share of the brightest pulse's S/N. Fainter pulses are missed in more beams, and so tell less.
_ELSEWHERE = 0.6  # a pulse with this share of its S/N beyond the beams that are fitted came through side lobes

# Sizes of the fit.
_N_BEAMS = 19  # the best one, and two rings of a hexagonal grid
_N_PULSES = 10  # more gain nothing, since the beams' gains are not known well enough
_N_SAMPLES, _MOST_ROUNDS = 1200, 25
_FEWEST_EFFECTIVE = 100  # samples, which give an error to 7%
_FREEDOM = 6  # of the Student distribution that samples are drawn from, whose tails are wider than a Gaussian's
# A sample is a row of: east, north, log S/N on axis, log width, two stretches, and the log of the profile's power.
_LIMITS = np.array([30, 30, 20, 4, 1.5, 1.5, 0.8])


class Responses(NamedTuple):
    """The mean S/N of some pulses in the beams around the one that saw them best, which is first."""

    centre: Position  # of that beam
    offsets: Floats  # (beam, 2): degrees east and north of it
    low: Floats  # with the pulses that a beam missed taken as 0
    high: Floats  # with those pulses taken as the beam's threshold
    n_pulses: int
    beam_size: float | None  # degrees, if anything states it


class PositionFit(NamedTuple):
    """A position and its one-sigma ellipse, in degrees."""

    ra: float
    dec: float
    major: float  # semi-axes
    minor: float
    angle: float  # of the major axis, east of north


class _BeamSnrs(NamedTuple):
    """Responses as they are fitted. Lengths are in beam spacings, and S/N is in units of the highest."""

    offsets: Floats
    low: Floats
    high: Floats
    error: Floats
    size: float  # the beam's expected full width
    size_error: float


def fit_position(seen: Responses) -> PositionFit | None:
    """Fit a position. Returns None where the beams cannot give one, or their S/N is not that of one source."""
    if len(seen.offsets) < _FEWEST_BEAMS:
        return None
    spacing = spacing_of(seen.offsets)
    if not spacing > 0:
        return None
    is_stated = seen.beam_size is not None and seen.beam_size <= _WIDEST * spacing
    if not is_stated and (seen.low > 0).sum() < _FEWEST_BEAMS:  # nothing tells how wide the beams are
        return None
    pattern = _scaled(seen, spacing, seen.beam_size if is_stated else None)
    sampled = _sample(partial(_log_posterior, pattern), *_start(pattern))
    if sampled is None:
        return None
    samples, weights = sampled

    # Distant beams that saw nothing agree with any model, and so are not counted as degrees of freedom.
    n_lit = max(int((pattern.low > 0).sum()), _FEWEST_BEAMS)
    misfit = float((_chi_square(pattern, samples) + _beam_chi_square(pattern, samples)).min())
    if misfit > n_lit + _MISFIT_SIGMAS * math.sqrt(2 * n_lit):
        return None
    # Very wide beams could make any source look even across them, but that is how interference looks.
    is_in_most_beams = (pattern.low > 0).mean() > 0.5
    if is_in_most_beams and _flat_chi_square(pattern) < misfit + _BETTER_THAN_FLAT:
        return None
    mean, covariance = _moments(samples[:, :2], weights)
    variances, axes = np.linalg.eigh(covariance * max(misfit / n_lit, 1))
    # Outside the beams, a faint source nearby looks like a bright one farther out, or one in a side lobe.
    semi_axes = (axes * np.sqrt(variances)).T
    ends_of_axes = [*(mean + semi_axes), *(mean - semi_axes)]
    if not all(_is_surrounded(point, pattern.offsets) for point in ends_of_axes):
        return None
    minor, major = (spacing * np.sqrt(variances)).tolist()
    angle = math.degrees(math.atan2(axes[0, 1], axes[1, 1])) % 180
    return PositionFit(*position_at(seen.centre, *(spacing * mean)), major, minor, angle)


def _scaled(seen: Responses, spacing: float, beam_size: float | None) -> _BeamSnrs:
    peak = seen.low.max()
    variance = 1 / seen.n_pulses + (_GAIN_ERROR * seen.high) ** 2 + (_LOBE_ERROR * peak) ** 2
    size, size_error = _GUESSED_SIZE, _GUESSED_SIZE_ERROR
    if beam_size:
        size, size_error = beam_size / spacing, _STATED_SIZE_ERROR
    error = np.sqrt(variance)
    return _BeamSnrs(seen.offsets / spacing, seen.low / peak, seen.high / peak, error / peak, size, size_error)


def _start(pattern: _BeamSnrs) -> tuple[Floats, Floats]:
    """Choose a mean and a covariance that take in every likely sample."""
    east, north = np.average(pattern.offsets, axis=0, weights=pattern.low**2)
    reach = 0.4 * max(pattern.size, 1)
    spreads = np.array([reach, reach, 0.5, pattern.size_error, _STRETCH_ERROR, _STRETCH_ERROR, _PROFILE_ERROR])
    return np.array([east, north, 0.3, math.log(pattern.size), 0, 0, 0]), np.diag(spreads**2)


def _chi_square(pattern: _BeamSnrs, samples: Floats) -> Floats:
    """Sum, over the beams, how far the S/N that each sample predicts lies outside the beam's bounds."""
    # Single precision is twice as fast. Only hopeless samples are clipped, which keeps them from overflowing.
    east, north, log_snr, log_size, plus, cross, log_power = np.clip(samples, -_LIMITS, _LIMITS).T.astype(np.float32)
    offsets, low, high, error = (values.astype(np.float32)[..., None] for values in pattern[:4])
    x, y = offsets[:, 0] - east, offsets[:, 1] - north
    # The two stretches, along the axes and along the diagonals, make the beam an ellipse of the same area.
    stretch = 2 * np.hypot(plus, cross) + 1e-6
    even, uneven = np.cosh(stretch), 2 * np.sinh(stretch) / stretch
    squared = (even - uneven * plus) * x * x + (even + uneven * plus) * y * y - 2 * uneven * cross * x * y
    radius_squared = np.maximum(squared * (4 * np.exp(-2 * log_size)), 1e-9)  # in half widths
    snr = np.exp(np.maximum(log_snr - math.log(2) * radius_squared ** np.exp(log_power), -20))
    outside = snr - np.clip(snr, low, high)
    return np.asarray(((outside / error) ** 2).sum(axis=0), float)


def _flat_chi_square(pattern: _BeamSnrs) -> float:
    """Find the least chi-square of a signal that has the same S/N in every beam."""
    snr = np.linspace(0, 1, 101)[:, None]
    outside = snr - np.clip(snr, pattern.low, pattern.high)
    return float(((outside / pattern.error) ** 2).sum(axis=1).min())


def _beam_chi_square(pattern: _BeamSnrs, samples: Floats) -> Floats:
    """Give the chi-square of each sample's beam size and shape against those expected."""
    expected = [math.log(pattern.size), 0, 0, 0]
    errors = [pattern.size_error, _STRETCH_ERROR, _STRETCH_ERROR, _PROFILE_ERROR]
    return np.asarray((((samples[:, 3:] - expected) / errors) ** 2).sum(axis=1))


def _log_posterior(pattern: _BeamSnrs, samples: Floats) -> Floats:
    """Weigh samples. Every brightness is as likely as another, which favours no distance from a beam's centre."""
    return np.asarray(-(_chi_square(pattern, samples) + _beam_chi_square(pattern, samples)) / 2)


def _sample(log_density: Callable[[Floats], Floats], mean: Floats, covariance: Floats) -> tuple[Floats, Floats] | None:
    """Draw weighted samples, each round from the last one's mean and covariance. Returns None if they never settle."""
    rng = np.random.default_rng(0)  # so that a search always gives the same table
    was_enough = False
    for _ in range(_MOST_ROUNDS):
        draws = rng.standard_normal((_N_SAMPLES, len(mean))) / np.sqrt(
            rng.chisquare(_FREEDOM, (_N_SAMPLES, 1)) / _FREEDOM
        )
        samples = mean + draws @ np.linalg.cholesky(covariance).T
        log_drawn = -(_FREEDOM + len(mean)) / 2 * np.log1p((draws**2).sum(axis=1) / _FREEDOM)
        log_weights = log_density(samples) - log_drawn
        weights = np.exp(log_weights - log_weights.max())
        is_enough = _n_effective(weights) >= _FEWEST_EFFECTIVE
        if is_enough and was_enough:
            return samples, weights
        was_enough = is_enough
        # Where a few samples have all the weight, the next round goes only part of the way towards them.
        power = 1.0
        while _n_effective(weights) < _FEWEST_EFFECTIVE:
            power *= 0.7
            weights = np.exp(power * (log_weights - log_weights.max()))
        mean, covariance = _moments(samples, weights)
    return None


def _n_effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def _moments(samples: Floats, weights: Floats) -> tuple[Floats, Floats]:
    return np.average(samples, axis=0, weights=weights), np.cov(samples.T, aweights=weights)


def _is_surrounded(point: Floats, offsets: Floats) -> bool:
    """Tell if a point has beams on every side: if no half of its horizon is empty."""
    bearings = np.sort(np.arctan2(*(offsets - point).T))
    return bool(np.diff(bearings, append=bearings[0] + 2 * math.pi).max() < math.pi)


class _BeamEvents(NamedTuple):
    """A beam's events, and the limits that they show its search to have had."""

    events: Events
    threshold: float
    first_time: float
    last_time: float

    def covers(self, pulses: PulseTable) -> bool:
        """Tell if events surround the pulses in time and DM. Else the beam may never have been searched there."""
        if not (self.first_time <= pulses["time"].min() and pulses["time"].max() <= self.last_time):
            return False
        dms = self.events.trials["dm"]
        return bool(dms[0] <= pulses["dm"].min() and pulses["dm"].max() <= dms[-1])


def responses_to(result: Result) -> Iterator[tuple[int, Responses]]:
    """Yield the row and the responses of each candidate whose beam looked together with others at known places."""

    @lru_cache(maxsize=2 * _N_BEAMS)
    def searched(index: int) -> _BeamEvents:
        events = result.store.read(index).events
        snr, time = events.table["snr"], events.table["time"]
        return _BeamEvents(events, snr.min(initial=np.inf), time.min(initial=np.inf), time.max(initial=-np.inf))

    beams = [summary.beam for summary in result.store.summaries]
    homes = np.array([result.store.index(name) for name in result.candidates["beam"].tolist()], int)
    for members, layout in simultaneous_sets(beams):
        placed = np.array([index for index in np.compress(layout.placed, members) if beams[index].inf.position], int)
        if len(placed) < _FEWEST_BEAMS:
            continue
        positions = np.array([beams[index].inf.position for index in placed])
        rows = np.flatnonzero(np.isin(homes, placed))
        for row in rows[np.argsort(homes[rows], kind="stable")].tolist():  # so that neighbours are read once
            if responses := _responses(result, result.candidates[row], placed, positions, searched):
                yield row, responses


def _responses(
    result: Result, candidate: Record, placed: Rows, positions: Floats, searched: Callable[[int], _BeamEvents]
) -> Responses | None:
    """Measure a candidate's pulses in the nearest of the `placed` beams, which lie at `positions`."""
    home = result.store.index(str(candidate["beam"]))
    beam = result.store.summaries[home].beam
    assert beam.inf.position
    # A real-time search drops rows when it is busy. So in a list a beam's silence sets no limit, and only one pulse is
    # used, since each would be in other beams.
    has_limits = not beam.clustered
    if not has_limits and candidate["n_beams"] < _FEWEST_BEAMS:
        return None
    pulses = _brightest_pulses(result, candidate, _N_PULSES if has_limits else 1)
    if not len(pulses):
        return None
    distances = separation(*beam.inf.position, *positions.T)
    nearest = np.lexsort((placed != home, distances))[:_N_BEAMS]
    if _is_bright_in(result, candidate, pulses[0], np.delete(placed, nearest)):
        return None

    kept, bounds = [], []
    for place in nearest.tolist():
        other = searched(int(placed[place]))
        snr = snr_around(pulses, other.events, result.settings)
        if snr.any() or (has_limits and other.covers(pulses)):
            kept.append(place)
            bounds.append((snr.mean(), np.where(snr > 0, snr, other.threshold).mean()))
    if len(kept) < _FEWEST_BEAMS:
        return None
    low, high = np.array(bounds, float).T
    offsets = offsets_from(beam.inf.position, *positions[kept].T)
    size = stated_beam_size(beam, result.settings.beam_size)
    return Responses(beam.inf.position, offsets, low, high, len(pulses), size)


def _brightest_pulses(result: Result, candidate: Record, count: int) -> PulseTable:
    """Take a candidate's PULSE rows, without those whose peak the search cut out: their S/N is too low."""
    summary = result.store.summary(str(candidate["beam"]))
    rows = result.pulses["id"][result.rows_of(candidate)] - summary.first_pulse
    pulses = result.store.read(result.store.index(summary.beam.name)).pulses[rows]
    pulses = pulses[~np.isin(pulses["dm_flag"], [DmFlag.HOLLOWED, DmFlag.HORN])][:count]
    return np.asarray(pulses[pulses["snr"] >= _FAINTEST * pulses["snr"].max(initial=0)])


def _is_bright_in(result: Result, candidate: Record, pulse: Record, beams: Rows) -> bool:
    """Tell if one of these beams has a copy of a candidate's pulse that rivals it."""
    members = result.pulses[result.pulses["candidate"] == candidate["id"]]
    is_copy = abs(members["aligned"] - pulse["aligned"]) <= members["width"] + pulse["width"]
    names = members["beam"][is_copy & (members["snr"] >= _ELSEWHERE * pulse["snr"])]
    return bool(np.isin([result.store.index(name) for name in names.tolist()], beams).any())
