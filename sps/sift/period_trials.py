"""Trial periods: the peaks of the arrival times' spectrum, each sharpened and weighed against random times."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sps._core._periods import polish
from sps.base.tables import Floats, Rows, Table

# `phase` is in turns at time 0. `scale` multiplies the errors; `share` of the pulses is the source's.
TRIAL = np.dtype([(name, "f8") for name in ("frequency", "phase", "scale", "share", "log_evidence")])

_OVERSAMPLING = 4
_MOST_FOR_DIRECT_SUM = 200  # pulses; beyond this an FFT is quicker
_MOST_TO_POLISH = 2000  # pulses; any more only cost time
_WORK_PER_OCTAVE = 2000  # trials times pulses
_FEWEST_PER_OCTAVE = 4
_CROWD_SECONDS = 0.5
_MOST_COMPONENTS = 4


def weigh_trials(times: Floats, errors: Floats, lowest: float, highest: float) -> Table:
    """Distinct solutions between two frequencies, best first. `times` are sorted and centred on 0.

    The evidence of all solutions adds up to the Bayes factor of a periodic source against random times.
    """
    span = float(times[-1] - times[0])
    step = 1 / (_OVERSAMPLING * span)
    # A burst of interference must not outweigh the lone pulses.
    crowd = np.searchsorted(times, times + _CROWD_SECONDS, "right") - np.searchsorted(times, times - _CROWD_SECONDS)
    spectrum = _spectrum(times, 1 / crowd, step, math.ceil(highest / step) + 2)
    per_octave = max(_WORK_PER_OCTAVE // len(times), _FEWEST_PER_OCTAVE)
    peaks = _highest_peaks(np.abs(spectrum), lowest / step, per_octave)

    trials = np.zeros(len(peaks), TRIAL)
    trials["frequency"] = peaks * step
    trials["phase"] = np.angle(spectrum[peaks]) / (2 * np.pi)
    rows = trials.view(np.float64).reshape(len(trials), TRIAL.itemsize // 8)
    if len(times) > _MOST_TO_POLISH:
        # At random: every second pulse of a steady pulsar would have twice its period.
        some = np.sort(np.random.default_rng(0).choice(len(times), _MOST_TO_POLISH, replace=False))
        times, errors = times[some], errors[some]
    polish(times, errors, _telling_gaps(times, errors), float(np.median(errors)), span, rows)

    in_range = (trials["frequency"] > lowest - step) & (trials["frequency"] < highest + step)
    trials = trials[in_range & np.isfinite(trials["log_evidence"])]
    # Every octave is as likely as any other.
    trials["log_evidence"] -= np.log(trials["frequency"] * math.log((highest + step) / lowest))
    trials = trials[np.argsort(-trials["log_evidence"], kind="stable")]
    _, distinct = np.unique(np.rint(trials["frequency"] / step), return_index=True)
    return np.asarray(trials[np.sort(distinct)])


def _spectrum(times: Floats, weights: Floats, step: float, size: int) -> NDArray[np.complex64]:
    """The sum of weight * exp(2 pi i f t) at f = 0, step, 2 step ..."""
    if len(times) <= _MOST_FOR_DIRECT_SUM:
        # Each frequency is a coarse one plus a fine one, which makes the sum a product of two small matrices.
        side = math.isqrt(size) + 1
        angles = 2j * np.pi * step * np.outer(np.arange(side), times)
        coarse = (weights * np.exp(side * angles)).astype(np.complex64)
        fine = np.exp(angles).astype(np.complex64)
        return np.asarray(coarse @ fine.T).ravel()[:size]
    length = 1 << (3 * size).bit_length()
    series = np.zeros(length, np.float32)
    np.add.at(series, np.rint(-times * step * length).astype(np.intp) % length, weights)
    return np.asarray(np.fft.rfft(series)[:size], np.complex64)


def _highest_peaks(amplitude: NDArray[np.float32], start: float, per_octave: int) -> Rows:
    """Take the highest peaks of each octave, so that neither short periods nor red noise crowd out the rest."""
    peaks = np.flatnonzero((amplitude[1:-1] > amplitude[:-2]) & (amplitude[1:-1] >= amplitude[2:])) + 1
    edges = np.searchsorted(peaks, (start - 1) * 2.0 ** np.arange(len(amplitude).bit_length() + 1))
    octaves = [peaks[first:last] for first, last in pairwise(edges)]
    for index, octave in enumerate(octaves):
        if len(octave) > per_octave:
            octaves[index] = octave[np.argpartition(amplitude[octave], -per_octave)[-per_octave:]]
    return np.concatenate(octaves)


def _telling_gaps(times: Floats, errors: Floats) -> Floats:
    """The wait before each pulse, or 0 where it repeats a pattern and so says nothing about the period.

    The components of a profile keep their spacing from one pulse to the next. That would pass for a period, so in
    small, tight groups each spacing counts once. Longer runs are the turns of a source that is on for a while.
    """
    gaps = np.diff(times, prepend=-np.inf)
    follows = gaps < 0.5 * gaps[1:].mean()
    group = np.cumsum(~follows)
    followers = np.flatnonzero(follows & (np.bincount(group)[group] <= _MOST_COMPONENTS))
    followers = followers[np.argsort(gaps[followers], kind="stable")]
    repeats = np.diff(gaps[followers], prepend=-np.inf) < 0.02 * gaps[followers] + 4 * errors[followers]
    gaps[followers[repeats]] = 0
    return gaps
