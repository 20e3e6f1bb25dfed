"""A telescope's band and the search that is run on it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps.base import lotaas
from sps.base.lotaas import Call
from sps.base.tables import Floats
from sps.detect.boxcar import WIDTHS
from sps.errors import SpsError
from sps.physics import Band
from sps.simulate.draws import Rng, log_uniform, pick

_FINEST_STEP = 0.01  # PRESTO prints DMs with two decimals
_MOST_TRIALS = 30_000


@dataclass(frozen=True, eq=False)
class Instrument:
    """`dms` ascend. `downsampling`, and the `widest` boxcar in downsampled bins, have one entry for each."""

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
        """Describe a search by its trial DMs. Without `max_width` (s), boxcars reach PRESTO's default of 30 bins.

        `sample_times` and `max_width` are one number, or one for each trial. Without `n_channels`, the channels are
        taken to be so narrow that no trial is smeared by more than two of its bins.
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
        # A part of a plan may be downsampled by 2 and 3, say, and nowhere by 1.
        ratios = np.outer(np.arange(1, 7), times / times.min())
        divisor = 1 + int(np.argmax(np.abs(ratios - ratios.round()).max(axis=1) < 0.05))
        limits = 30 * times if max_width is None else np.broadcast_to(max_width, given.shape)[first]
        widest = WIDTHS[np.maximum(np.searchsorted(WIDTHS, 1.001 * limits / times, "right") - 1, 1)]
        return cls(
            band,
            n_channels or max(64, math.ceil((band.sweep * trials / times).max() / 2)),
            float(times.min() / divisor),
            trials,
            ratios[divisor - 1].round().astype(np.int64),
            widest.astype(np.int64),
            threshold,
            rejects_blocks,
        )

    @classmethod
    def from_plan(
        cls, band: Band, n_channels: int, sample_time: float, plan: Iterable[Call], max_width: float | None = None
    ) -> "Instrument":
        calls = list(plan)
        dms = np.concatenate([call.first_dm + call.step * np.arange(call.n_trials) for call in calls])
        factors = np.repeat([call.downsampling for call in calls], [call.n_trials for call in calls])
        return cls.from_trials(band, dms.round(2), sample_time * factors, max_width, n_channels)

    @property
    def sample_times(self) -> Floats:
        return np.asarray(self.sample_time * self.downsampling, np.float64)

    @property
    def channel_width(self) -> float:
        return (self.band.high - self.band.low) / max(self.n_channels - 1, 1)

    def trials(self, first: int, end: int) -> "Instrument":
        """The same search, over a part of its DM range."""
        part = slice(first, end)
        return replace(self, dms=self.dms[part], downsampling=self.downsampling[part], widest=self.widest[part])

    def trial_at(self, dm: float) -> int:
        """The first trial at or above `dm`, or else the last."""
        return min(int(self.dms.searchsorted(dm)), len(self.dms) - 1)

    def bin_at(self, dm: float) -> float:
        return self.sample_time * int(self.downsampling[self.trial_at(dm)])


LOTAAS = Instrument.from_plan(lotaas.BAND, lotaas.N_CHANNELS, lotaas.SAMPLE_TIME, lotaas.DM_PLAN, max_width=0.105)


def random_instrument(rng: Rng, band: Band | None = None) -> Instrument:
    """A plausible search, in `band` or else anywhere from 100 MHz to 2 GHz."""
    if band is None:
        fraction = log_uniform(rng, 0.05, 0.7)
        centre = log_uniform(rng, 100 / (1 - fraction / 2), 2000 / (1 + fraction / 2))
        band = Band(round(centre * (1 - fraction / 2), 2), round(centre * (1 + fraction / 2), 2))
    if not (band.low >= 10 and 1.001 * band.low <= band.high <= 50_000):
        raise SpsError(f"{band.low:g} to {band.high:g} MHz is not a band between 10 MHz and 50 GHz, low end first")
    # Bins by which the sweep grows from one trial to the next.
    coarseness = log_uniform(rng, *pick(rng, {(0.5, 2.0): 3, (1.5, 6.0): 5, (5.0, 25.0): 2}))
    sample_time = log_uniform(rng, 50e-6, 1.3e-3)
    step = min(max(round(coarseness * sample_time / band.sweep, 2), _FINEST_STEP), 8.0)
    sample_time = float(f"{step * band.sweep / coarseness:.4g}")
    n_channels = 2 ** int(rng.integers(8, 13) + (band.high < 500))
    highest = max(log_uniform(rng, 1000, 5000) * min(band.low / 600, 1), 300 * step)

    plan: list[Call] = []
    dm, factor = 0.0, 1
    smear = log_uniform(rng, 1, 4)  # bins of smearing within a channel, at which the bins are widened
    while dm < highest and (room := _MOST_TRIALS - sum(call.n_trials for call in plan)):
        end = min(smear * factor * sample_time * n_channels / band.sweep, highest)
        plan.append(Call(dm, step, min(max(math.ceil((end - dm) / step), 80), room), factor))
        growth = pick(rng, {2: 6, 3: 1, 1: 1})
        dm, factor = plan[-1].end_dm, factor * growth
        fitting = coarseness * factor * sample_time / band.sweep
        step = max(round(fitting * log_uniform(rng, 0.8, 2.5), 2), step)

    widest = pick(rng, {30: 4, 45: 1, 70: 1, 100: 1, 150: 3, 220: 0.5, 300: 1.5})
    instrument = Instrument.from_plan(band, n_channels, sample_time, plan)
    # A limit in seconds leaves fewer bins to the downsampled trials.
    limits = widest // instrument.downsampling if rng.random() < 0.3 else np.full(len(instrument.dms), widest)
    return replace(
        instrument,
        widest=WIDTHS[np.searchsorted(WIDTHS, np.maximum(limits, 30), "right") - 1].astype(np.int64),
        threshold=pick(rng, {5.0: 15, 5.5: 2, 6.0: 2, 7.0: 1}),
        rejects_blocks=rng.random() < 0.6,
    )
