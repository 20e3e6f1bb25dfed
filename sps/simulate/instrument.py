"""A telescope's band and the search that is run on it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps.base import lotaas
from sps.base.lotaas import Call
from sps.base.tables import Floats
from sps.errors import SpsError
from sps.physics import Band
from sps.simulate.boxcar import DEFAULT_WIDEST, WIDTHS
from sps.simulate.draws import Rng, log_uniform, pick

_FINEST_STEP = 0.01  # PRESTO prints DMs with two decimals
_MOST_TRIALS = 30_000  # a size, for a random instrument's plan


@dataclass(frozen=True, eq=False)
class Instrument:
    """A telescope's band and the search that is run on it. `from_trials` is the easy way to make one.

    Attributes
    ----------
    band : sps.physics.Band
        The lowest and highest channel centre, in MHz.
    n_channels : int
        The number of frequency channels.
    sample_time : float
        The sample time before downsampling, in seconds.
    dms : ndarray
        The trial DMs in ascending order, in pc cm^-3.
    downsampling : ndarray of int
        For each trial, the samples in one bin.
    widest : ndarray of int
        For each trial, the widest boxcar in bins.
    threshold : float
        The lowest S/N of an event.
    rejects_blocks : bool
        Whether the search blanks blocks of outlying noise level, as PRESTO does by default.
    """

    band: Band
    n_channels: int
    sample_time: float
    dms: Floats
    downsampling: NDArray[np.int64]
    widest: NDArray[np.int64]
    threshold: float = 5.0
    rejects_blocks: bool = True

    @classmethod
    def from_trials(
        cls,
        band: Band,
        dms: ArrayLike,
        sample_times: ArrayLike,
        max_width: ArrayLike | None = None,
        n_channels: int | None = None,
        threshold: float = 5.0,
        rejects_blocks: bool = True,
    ) -> "Instrument":
        """Describe a search by its trial DMs.

        Parameters
        ----------
        band : sps.physics.Band
            The lowest and highest channel centre, in MHz.
        dms : array_like
            Two or more trial DMs in any order, in pc cm^-3.
        sample_times : float or array_like
            The bin width after downsampling, in seconds: one number, or one for each trial.
        max_width : float or array_like, optional
            The widest boxcar in seconds: one number, or one for each trial. By default 30 bins, as in PRESTO.
        n_channels : int, optional
            By default, so many that no trial is smeared within a channel by more than two of its bins.
        threshold : float
            The lowest S/N of an event.
        rejects_blocks : bool
            Whether the search blanks blocks of outlying noise level.

        Returns
        -------
        Instrument

        Raises
        ------
        SpsError
            If the band, the DMs or the sample times are impossible.
        """
        given = np.asarray(dms, np.float64).ravel()
        trials, first = np.unique(given, return_index=True)
        times = np.broadcast_to(np.asarray(sample_times, np.float64), given.shape)[first]
        if not 0 < band.low < band.high < math.inf:
            raise SpsError(f"{band.low:g} to {band.high:g} MHz is not a band")
        if len(trials) < 2 or not 0 <= trials[0] < trials[-1] < math.inf:
            raise SpsError("a simulation needs two or more trial DMs, none of them negative")
        if not np.all((times > 0) & np.isfinite(times)):
            raise SpsError("a simulation needs a sample time above zero for each trial DM")
        # A part of a plan may be downsampled by 2 and 3, say, and nowhere by 1. So the sample time is the shortest bin
        # over the least divisor that makes every bin a whole number of samples.
        ratios = np.outer(np.arange(1, 7), times / times.min())
        is_whole = np.abs(ratios - ratios.round()).max(axis=1) < 0.05
        divisor = 1 + int(is_whole.argmax())
        limits = DEFAULT_WIDEST * times if max_width is None else np.broadcast_to(max_width, given.shape)[first]
        widest = _widest_within(np.maximum(1.001 * limits / times, 2))
        n_channels = n_channels or max(64, math.ceil((band.sweep * trials / times).max() / 2))
        sample_time = float(times.min() / divisor)
        downsampling = ratios[divisor - 1].round().astype(np.int64)
        return cls(band, n_channels, sample_time, trials, downsampling, widest, threshold, rejects_blocks)

    @classmethod
    def from_plan(
        cls, band: Band, n_channels: int, sample_time: float, plan: Iterable[Call], max_width: float | None = None
    ) -> "Instrument":
        """Describe a search by its dedispersion plan.

        Parameters
        ----------
        band : sps.physics.Band
            The lowest and highest channel centre, in MHz.
        n_channels : int
            The number of frequency channels.
        sample_time : float
            The sample time before downsampling, in seconds.
        plan : iterable of sps.base.lotaas.Call
            Runs of evenly spaced trials, each with its `first_dm` and `step` (pc cm^-3), `n_trials` and `downsampling`.
        max_width : float, optional
            The widest boxcar in seconds. By default 30 bins, as in PRESTO.

        Returns
        -------
        Instrument
        """
        calls = list(plan)
        dms = np.concatenate([call.first_dm + call.step * np.arange(call.n_trials) for call in calls])
        factors = np.repeat([call.downsampling for call in calls], [call.n_trials for call in calls])
        return cls.from_trials(band, dms.round(2), sample_time * factors, max_width, n_channels)

    @property
    def sample_times(self) -> Floats:
        """Each trial's bin width, in seconds."""
        return np.asarray(self.sample_time * self.downsampling, np.float64)

    @property
    def channel_width(self) -> float:
        """The spacing of the channels, in MHz."""
        return (self.band.high - self.band.low) / max(self.n_channels - 1, 1)

    def trials(self, first: int, end: int) -> "Instrument":
        """Cut the search down to a part of its DM range.

        Parameters
        ----------
        first, end : int
            The trials to keep, as in `dms[first:end]`.

        Returns
        -------
        Instrument
        """
        part = slice(first, end)
        return replace(self, dms=self.dms[part], downsampling=self.downsampling[part], widest=self.widest[part])

    def trial_at(self, dm: float) -> int:
        """Find the first trial at or above a DM, or else the last.

        Parameters
        ----------
        dm : float
            In pc cm^-3.

        Returns
        -------
        int
            An index into `dms`.
        """
        return min(int(self.dms.searchsorted(dm)), len(self.dms) - 1)

    def bin_at(self, dm: float) -> float:
        """Give the bin width with which a DM is searched.

        Parameters
        ----------
        dm : float
            In pc cm^-3.

        Returns
        -------
        float
            In seconds.
        """
        return self.sample_time * int(self.downsampling[self.trial_at(dm)])


def _widest_within(bins: ArrayLike) -> NDArray[np.int64]:
    """Find the widest of PRESTO's boxcars that is no wider than each number of bins."""
    return np.asarray(WIDTHS[np.searchsorted(WIDTHS, np.asarray(bins), "right") - 1], np.int64)


#: The LOTAAS survey's search: 10,120 trials, with boxcars of up to 0.1 s.
LOTAAS = Instrument.from_plan(lotaas.BAND, lotaas.N_CHANNELS, lotaas.SAMPLE_TIME, lotaas.DM_PLAN, max_width=0.105)


def random_instrument(rng: Rng, band: Band | None = None) -> Instrument:
    """Draw a plausible search: its channels, sample time, DM plan, boxcars and threshold.

    Parameters
    ----------
    rng : numpy.random.Generator
        The same state gives the same instrument.
    band : sps.physics.Band, optional
        In MHz, between 10 MHz and 50 GHz. By default it is drawn too, from 30 MHz to 8 GHz.

    Returns
    -------
    Instrument
    """
    if band is None:
        ratio = log_uniform(rng, *pick(rng, {(1.05, 1.6): 6, (1.6, 2.2): 3, (2.2, 6.0): 1}))
        lowest, highest = pick(rng, {(100, 2000): 8, (30, 8000): 2})
        low = log_uniform(rng, lowest, highest / ratio)
        band = Band(round(low, 2), round(low * ratio, 2))
    if not (band.low >= 10 and 1.001 * band.low <= band.high <= 50_000):
        raise SpsError(f"{band.low:g} to {band.high:g} MHz is not a band between 10 MHz and 50 GHz, low end first")
    # The coarseness is the number of bins by which the sweep grows from one trial to the next.
    coarseness = log_uniform(rng, *pick(rng, {(0.5, 2.0): 3, (1.5, 6.0): 5, (5.0, 25.0): 2}))
    sample_time = log_uniform(rng, 50e-6, 1.3e-3)
    step = min(max(round(coarseness * sample_time / band.sweep, 2), _FINEST_STEP), 8.0)
    sample_time = float(f"{step * band.sweep / coarseness:.4g}")
    n_channels = 2 ** int(rng.integers(8, 13) + (band.high < 500))
    highest_dm = max(log_uniform(rng, 1000, 5000) * min(band.low / 600, 1), 300 * step)

    # As in PRESTO's DDplan.py, the bins and the step grow whenever smearing within a channel outgrows the bins.
    plan: list[Call] = []
    dm = 0.0
    downsampling = 1
    trials_left = _MOST_TRIALS
    smear = log_uniform(rng, 1, 4)  # bins of smearing within a channel, at which the bins are widened
    while dm < highest_dm and trials_left:
        end = min(smear * downsampling * sample_time * n_channels / band.sweep, highest_dm)
        n_trials = min(max(math.ceil((end - dm) / step), 80), trials_left)
        plan.append(Call(dm, step, n_trials, downsampling))
        trials_left -= n_trials
        dm = plan[-1].end_dm
        downsampling *= pick(rng, {2: 6, 3: 1, 1: 1})
        matched_step = coarseness * downsampling * sample_time / band.sweep
        step = max(round(matched_step * log_uniform(rng, 0.8, 2.5), 2), step)

    widest = pick(rng, {30: 4, 45: 1, 70: 1, 100: 1, 150: 3, 220: 0.5, 300: 1.5})
    instrument = Instrument.from_plan(band, n_channels, sample_time, plan)
    limits = np.full(len(instrument.dms), widest)
    if rng.random() < 0.3:  # A limit in seconds leaves fewer bins to the downsampled trials.
        limits = widest // instrument.downsampling
    boxcars = _widest_within(np.maximum(limits, DEFAULT_WIDEST))
    threshold = pick(rng, {5.0: 15, 5.5: 2, 6.0: 2, 7.0: 1})
    return replace(instrument, widest=boxcars, threshold=threshold, rejects_blocks=rng.random() < 0.6)
