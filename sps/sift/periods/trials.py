"""From arrival times to trial periods, and from the best trial to a measured period.

The spectrum of the times suggests frequencies. A kernel sharpens each, and weighs it against times with no period. The
best then gives every pulse a number of turns, and a straight line through the times gives the period and its error.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sps._core._periods import polish
from sps.base.tables import Array, Floats, Indices, Mask, Record, Rows, Table

# The pulses scatter by `scale` times their stated errors, and a `share` of them is the source's.
TRIAL = np.dtype([(name, "f8") for name in ("frequency", "scale", "share", "log_evidence")])

FEWEST_GAPS = 3  # between pulses: one fixes a period, a second measures the scatter, and a third tests them

# Sizes, which trade time against the chance of missing the true frequency.
_OVERSAMPLING = 4  # frequencies in each Fourier bin
_MOST_FOR_DIRECT_SUM = 200  # pulses; beyond this an FFT is quicker
_SHORTEST_BAND, _BATCH = 4000, 100_000  # frequencies in one FFT, and in all those that are done together
_MOST_TO_POLISH = 2000  # pulses
_WORK_PER_OCTAVE = 2000  # trials times pulses
_FEWEST_PER_OCTAVE = 4  # trials
_LARGEST_MULTIPLE = 64  # of the best trial's period, that is tried as the true one

# Tuned. They trade periods found against false ones; benchmarks/periods.py counts both.
_CLUMP_SECONDS = 0.5  # pulses this close share one pulse's weight in the spectrum
_MOST_COMPONENTS = 4  # of a profile
_LONGEST_PROFILE = 10.0  # seconds between components, where a group is too short to show longer gaps
_SAME_SPACING, _SPACING_SIGMAS = 0.02, 4  # two spacings of components agree within this share plus so many errors
_INLIER_SIGMAS = (2.5, 5.0)  # the least and the most by which a pulse on phase may miss its predicted arrival
_SMALLEST_SCALE = 1 / 16  # of the stated errors
_MULTIPLE_FAP = 1e-4  # that the pulses favour some turns by chance


class Arrivals(NamedTuple):
    """Times in groups, each of which has a separate phase. They are in order of group and then of time."""

    times: Floats  # seconds from the middle of their group
    errors: Floats
    labels: Indices  # their groups, counted from 0

    def only(self, rows: Rows | Mask) -> "Arrivals":
        """Take some of the times."""
        return Arrivals(self.times[rows], self.errors[rows], self.labels[rows])

    @property
    def is_first(self) -> Mask:
        """Whether each time is the first of its group."""
        return np.asarray(np.diff(self.labels, prepend=-1) != 0)

    @property
    def gaps(self) -> Floats:
        """The wait before each time, which is infinite for the first of a group."""
        return np.where(self.is_first, np.inf, np.diff(self.times, prepend=0))

    @property
    def span(self) -> float:
        """The duration of the longest group."""
        return max(float(times[-1] - times[0]) for times in self.by_group(self.times))

    def by_group(self, values: Array) -> list[Array]:
        """Split a value for each time into one array for each group."""
        return np.split(values, np.flatnonzero(self.is_first)[1:])

    def averaged(self, is_new: Mask) -> "Arrivals":
        """Make one time of each run that `is_new` starts. Copies of a pulse share its jitter, and so its error."""
        starts = np.flatnonzero(is_new)
        weights = self.errors**-2
        means = np.add.reduceat(weights * self.times, starts) / np.add.reduceat(weights, starts)
        return Arrivals(means, np.minimum.reduceat(self.errors, starts), self.labels[starts])


def weigh_trials(pulses: Arrivals, lowest: float, highest: float) -> tuple[Table, Floats]:
    """Find the distinct solutions between two frequencies in Hz.

    Returns their TRIAL rows, best first, and for each of them every group's phase in turns at time 0.
    The evidence of all solutions adds up to the Bayes factor of a periodic source against random times.
    """
    span = pulses.span
    step = 1 / (_OVERSAMPLING * span)
    weights = np.concatenate([1 / _n_around(times) for times in pulses.by_group(pulses.times)])
    # With no phase in common, the groups' spectra add up in amplitude.
    amplitude = np.zeros(math.ceil(highest / step) + 2, np.float32)
    for times, group_weights in zip(pulses.by_group(pulses.times), pulses.by_group(weights), strict=True):
        amplitude += np.abs(_spectrum(times, group_weights, step, len(amplitude)))
    per_octave = max(_WORK_PER_OCTAVE // len(weights), _FEWEST_PER_OCTAVE)
    peaks = _highest_peaks(amplitude, lowest / step, per_octave)

    if len(weights) > _MOST_TO_POLISH:
        # They are drawn at random, since every second pulse of a steady pulsar would give twice its period.
        some = np.random.default_rng(0).choice(len(weights), _MOST_TO_POLISH, replace=False)
        some = np.union1d(some, np.flatnonzero(pulses.is_first))  # every group needs its phase
        pulses, weights = pulses.only(some), weights[some]
    trials = np.zeros(len(peaks), TRIAL)
    trials["frequency"] = peaks * step
    phases = _mean_phases(pulses, weights, trials["frequency"])
    rows = trials.view(np.float64).reshape(len(trials), TRIAL.itemsize // 8)
    typical = float(np.median(pulses.errors))
    polish(pulses.times, pulses.errors, _independent_gaps(pulses), pulses.labels, typical, span, rows, phases)

    in_range = (trials["frequency"] > lowest - step) & (trials["frequency"] < highest + step)
    kept = np.flatnonzero(in_range & np.isfinite(trials["log_evidence"]))
    # Every octave is as likely as any other.
    trials["log_evidence"][kept] -= np.log(trials["frequency"][kept] * math.log((highest + step) / lowest))
    kept = kept[np.argsort(-trials["log_evidence"][kept], kind="stable")]
    _, distinct = np.unique(np.rint(trials["frequency"][kept] / step), return_index=True)
    kept = kept[np.sort(distinct)]
    return trials[kept], phases[kept]


def _n_around(times: Floats) -> Rows:
    """Count the sorted times that are close to each. A clump of interference must not outweigh the lone pulses."""
    return np.asarray(times.searchsorted(times + _CLUMP_SECONDS, "right") - times.searchsorted(times - _CLUMP_SECONDS))


def _mean_phases(pulses: Arrivals, weights: Floats, frequencies: Floats) -> Floats:
    """For each frequency, find the phase in turns about which each group's pulses gather."""
    turns = np.outer(frequencies, pulses.times)
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    starts = np.flatnonzero(pulses.is_first)
    sine, cosine = (np.add.reduceat(weights * part(angles), starts, axis=1) for part in (np.sin, np.cos))
    return np.ascontiguousarray(np.arctan2(sine, cosine) / (2 * np.pi))


def _spectrum(times: Floats, weights: Floats, step: float, size: int) -> NDArray[np.complex64]:
    """Sum weight * exp(2 pi i f t) over the times, at f = 0, step, 2 step ..."""
    if len(times) <= _MOST_FOR_DIRECT_SUM:
        # Each frequency is a coarse one plus a fine one, which makes the sum a product of two small matrices.
        side = math.isqrt(size) + 1
        angles = 2j * np.pi * step * np.outer(np.arange(side), times)
        coarse = (weights * np.exp(side * angles)).astype(np.complex64)
        fine = np.exp(angles).astype(np.complex64)
        return np.asarray(coarse @ fine.T).ravel()[:size]
    return _gridded_spectrum(times * step, weights, size)


def _gridded_spectrum(turns: Floats, weights: Floats, size: int) -> NDArray[np.complex64]:
    """Sum weight * exp(2 pi i k turns) over the pulses, at k = 0, 1, 2 ..., to a few per cent.

    Each band of k is moved down to 0 and gets a short FFT, which is many times faster than one long one.
    """
    band = 1 << min(max(_SHORTEST_BAND, 8 * len(turns)), size).bit_length()
    length, offsets = 2 * band, np.arange(band) - band // 2
    # Each pulse is shared between two cells. That smooths the series, which is undone in the spectrum.
    cell, share = np.divmod(-turns * length, 1)
    cells = np.concatenate([cell, cell + 1]).astype(np.intp) % length
    shares = np.concatenate([weights * (1 - share), weights * share])
    sharpening = (length / np.sinc(offsets / length) ** 2).astype(np.float32)
    spectrum = np.empty((-(-size // band), band), np.complex64)
    phases, turn = (np.tile(np.exp(2j * np.pi * (turns * shift % 1)), 2) for shift in (band // 2, band))
    for rows in np.array_split(spectrum, min(spectrum.size // _BATCH + 1, len(spectrum))):
        series = np.zeros((len(rows), length), np.complex64)
        for row in series:
            np.add.at(row, cells, (shares * phases).astype(np.complex64))
            phases *= turn
        # With this normalisation NumPy stays in single precision.
        rows[:] = np.fft.fft(series, norm="forward").take(offsets, axis=1) * sharpening
    return spectrum.ravel()[:size]


def _highest_peaks(amplitude: NDArray[np.float32], start: float, per_octave: int) -> Rows:
    """Take the highest peaks of each octave, so that neither short periods nor red noise crowd out the rest."""
    peaks = np.flatnonzero((amplitude[1:-1] > amplitude[:-2]) & (amplitude[1:-1] >= amplitude[2:])) + 1
    edges = np.searchsorted(peaks, (start - 1) * 2.0 ** np.arange(len(amplitude).bit_length() + 1))
    octaves = [peaks[first:last] for first, last in pairwise(edges)]
    for index, octave in enumerate(octaves):
        if len(octave) > per_octave:
            octaves[index] = octave[np.argpartition(amplitude[octave], -per_octave)[-per_octave:]]
    return np.concatenate(octaves)


def _independent_gaps(pulses: Arrivals) -> Floats:
    """Give the wait before each pulse, or 0 where it repeats a pattern and so says nothing about the period.

    The components of a profile keep their spacing from one pulse to the next. That would pass for a period, so in
    short, tight runs each spacing counts once. Longer runs are the turns of a source that is on for a while.
    """
    gaps, errors = pulses.gaps, pulses.errors
    is_first = pulses.is_first
    longest_in_run = 0.5 * gaps[~is_first].sum() / max((~is_first).sum(), 1)  # half the mean gap
    if is_first.sum() > 1:
        longest_in_run = max(longest_in_run, _LONGEST_PROFILE)
    follows = gaps < longest_in_run
    run = np.cumsum(~follows)
    followers = np.flatnonzero(follows & (np.bincount(run)[run] <= _MOST_COMPONENTS))
    followers = followers[np.argsort(gaps[followers], kind="stable")]
    tolerance = _SAME_SPACING * gaps[followers] + _SPACING_SIGMAS * errors[followers]
    repeats = np.diff(gaps[followers], prepend=-np.inf) < tolerance
    gaps[followers[repeats]] = 0
    return gaps


class Ephemeris(NamedTuple):
    """A period, with a predicted arrival for each group that has pulses on phase."""

    period: float
    error: float
    jitter: float
    inliers: Mask
    groups: Indices
    epochs: Floats  # from the middle of each group
    epoch_errors: Floats


def fit_turns(trial: Record, phases: Floats, given: Arrivals, max_period: float) -> Ephemeris | None:
    """Fit arrival time against turn, with one period and an epoch for each group. None if too few are on phase."""
    frequency, scale, share, _ = trial.item()
    elapsed = given.times * frequency - phases[given.labels]
    turns = np.rint(elapsed).astype(np.int64)
    widths = scale * given.errors * frequency
    # A pulse is on phase out to where an unrelated pulse becomes likelier than one of the source's.
    odds = share / (1 - share) / (math.sqrt(2 * math.pi) * widths)
    sigmas = np.sqrt(np.clip(2 * np.log(odds), *np.square(_INLIER_SIGMAS)))
    inliers = np.abs(elapsed - turns) < sigmas * widths
    distinct = _one_a_turn(inliers, turns, given.labels)
    multiple, remainders = _true_multiple(turns[distinct], given.labels[distinct], len(phases), max_period * frequency)
    inliers &= turns % multiple == remainders[given.labels]
    turns //= multiple
    # A group's only pulse is on phase whatever the period.
    n_turns = np.bincount(given.labels[_one_a_turn(inliers, turns, given.labels)], minlength=len(phases))
    inliers &= n_turns[given.labels] > 1
    distinct = _one_a_turn(inliers, turns, given.labels)
    groups, group = np.unique(given.labels[distinct], return_inverse=True)
    freedom = len(group) - len(groups) - 1
    if freedom < 1:
        return None

    # This is a weighted least-squares line, about each group's mean turn and mean time.
    arrivals, errors, _ = given.only(inliers).averaged(distinct[inliers])
    weights = errors**-2
    totals = np.bincount(group, weights)
    middles, mean_arrivals = (np.bincount(group, weights * values) / totals for values in (turns[distinct], arrivals))
    numbers, arrivals = turns[distinct] - middles[group], arrivals - mean_arrivals[group]
    leverage = weights @ numbers**2
    period = float(weights @ (numbers * arrivals) / leverage)
    scale = _error_scale(float(weights @ (arrivals - period * numbers) ** 2), freedom)
    return Ephemeris(
        period=period,
        error=scale / math.sqrt(leverage),
        jitter=scale * float(np.median(errors)),
        inliers=inliers,
        groups=groups,
        epochs=mean_arrivals + period * (np.rint(middles) - middles),
        epoch_errors=scale / np.sqrt(totals),
    )


def _one_a_turn(chosen: Mask, turns: Rows, labels: Indices) -> Mask:
    """Of the chosen times, mark the first in each turn of each group."""
    is_new = np.diff(labels[chosen], prepend=-1) != 0
    is_new[1:] |= np.diff(turns[chosen]) != 0
    first = chosen.copy()
    first[chosen] = is_new
    return first


def _error_scale(chi_square: float, freedom: int) -> float:
    """Estimate the factor by which the true errors exceed the stated ones.

    A few residuals can be small by luck. So the stated error counts as one more residual, unless it is far larger than
    they are. The divisor allows for the tails of Student's t.
    """
    stated = min(1.0, 4 * chi_square / freedom)
    return max(math.sqrt((chi_square + stated) / max(freedom - 1, 1)), _SMALLEST_SCALE)


def _true_multiple(turns: Rows, labels: Indices, n_groups: int, largest: float) -> tuple[int, Rows]:
    """Tell how many trial periods make one rotation, and on which of them each group's main pulse falls.

    An interpulse or a second component lets a fraction of the period fit more pulses than the period itself does.
    The pulses then favour some of the turns, which the pulses of a true period have no reason to do.
    """
    best = 1, np.zeros(n_groups, int)
    most_surprise = -math.log(_MULTIPLE_FAP)
    sizes = np.bincount(labels)
    log_orders = sum(math.lgamma(size + 1) for size in sizes.tolist())
    for multiple in range(2, int(min(largest, _LARGEST_MULTIPLE)) + 1):
        counts = np.bincount(labels * multiple + turns % multiple, minlength=n_groups * multiple)
        counts = counts.reshape(n_groups, multiple)
        if counts.max(axis=1).sum() - np.count_nonzero(sizes) < FEWEST_GAPS:
            continue
        seen = counts[counts > 0].tolist()
        # The log Bayes factor of favoured turns (Dirichlet, with a total weight of 1) against equally likely ones.
        surprise = sum(math.lgamma(count + 1 / multiple) - math.lgamma(1 / multiple) for count in seen)
        surprise += (len(turns) - 1) * math.log(multiple) - log_orders
        if surprise > most_surprise:
            best = multiple, counts.argmax(axis=1)
            most_surprise = surprise
    return best
