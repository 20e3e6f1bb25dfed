"""Which DMs to try, and at what time resolution."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sps.base.spectra import Header
from sps.base.tables import PLAN, Floats, Table, table_of
from sps.errors import InputError, SpsError
from sps.physics import DISPERSION_CONSTANT

FEWEST_CHANNELS = 4  # one for each quarter of the band
FEWEST_SAMPLES = 64
MOST_DOWNSAMPLING = 128

_HIGHEST_DM = 5000.0  # above that of any burst known
_MOST_SMEARING = 0.05  # seconds within a channel, at which the default range ends
_DOWNSAMPLING_SHARE = 0.7  # of the smearing that the loss allows; the DM step takes the rest
_FEWEST_TRIALS = 16  # so that a pulse has a shape, even in a narrow range
_MOST_TRIALS = 1_000_000


class Step(NamedTuple):
    """Evenly spaced trials at one time resolution. `downsampling` is a power of two."""

    downsampling: int
    first_dm: float
    dm_step: float
    n_trials: int

    @property
    def dms(self) -> Floats:
        return np.asarray(self.first_dm + self.dm_step * np.arange(self.n_trials), np.float64).round(9)


@dataclass(frozen=True)
class Plan:
    """The trials of a search, in rising order of DM, and its widest boxcar in seconds. Print it to see them."""

    header: Header
    steps: tuple[Step, ...]
    widest: float = 1.0

    def __post_init__(self) -> None:
        _check_data(self.header)
        if not 0 < self.widest < math.inf:
            raise SpsError(f"the widest boxcar must be a positive time, not {self.widest:g} s")
        if sum(step.n_trials for step in self.steps) > _MOST_TRIALS:
            raise SpsError(f"the DM plan has over {_MOST_TRIALS:,} trials: narrow the DM range, or allow more loss")
        last = -math.inf
        for step in self.steps:
            if step.downsampling not in [2**i for i in range(MOST_DOWNSAMPLING.bit_length())]:
                raise SpsError(f"downsampling must be a power of two up to {MOST_DOWNSAMPLING}: {step}")
            if not (step.n_trials > 0 and 0 < step.dm_step < math.inf and step.first_dm >= 0 and step.first_dm > last):
                raise SpsError(f"the DMs of a plan must rise, from 0 or more: {step}")
            last = step.dms[-1]
        if not self.steps:
            raise SpsError("the DM plan has no trials")

    @property
    def trials(self) -> Table:
        """A PLAN row for each trial."""
        times = [self.header.sample_time * step.downsampling for step in self.steps]
        dms = np.concatenate([step.dms for step in self.steps])
        return table_of(PLAN, len(dms), dm=dms, sample_time=np.repeat(times, [step.n_trials for step in self.steps]))

    @property
    def sweep(self) -> float:
        """Seconds that a pulse takes to cross the band at the highest DM."""
        return float(self.steps[-1].dms[-1] * self.header.band.sweep)

    def n_levels(self, step: Step) -> int:
        """At how many resolutions, each half the last, a step is searched. The last boxcar is 4 of the coarsest."""
        # A boxcar that fills much of the data could not be told from their baseline.
        widest = min(self.widest, self.header.duration / 8)
        return min(max(round(math.log2(widest / (self.header.sample_time * step.downsampling))) - 1, 1), 24)

    @property
    def widest_boxcar(self) -> float:
        """The widest boxcar that is really tried, in seconds."""
        return max(step.downsampling * 2 << self.n_levels(step) for step in self.steps) * self.header.sample_time

    def loss(self, step: Step) -> float:
        """The greatest share of S/N that a step's downsampling and spacing cost a pulse one raw sample wide."""
        added = _downsampling_smear(self.header, step.downsampling) + (step.dm_step * self.header.band.sweep / 2) ** 2
        return float(1 - (1 + added / _own_smear(self.header, step.first_dm)) ** -0.25)

    def __str__(self) -> str:
        lines = [f"{'From DM':>10} {'To DM':>10} {'Step':>8} {'Trials':>7} {'Sample (ms)':>12} {'Loss':>5}"]
        for step in self.steps:
            sample = 1e3 * self.header.sample_time * step.downsampling
            dms = f"{step.first_dm:10.6g} {step.dms[-1]:10.6g} {step.dm_step:8.3g}"
            lines.append(f"{dms} {step.n_trials:7d} {sample:12.4g} {self.loss(step):5.0%}")
        return "\n".join([*lines, f"{len(self.trials):,} trials, with boxcars of up to {self.widest_boxcar:.3g} s"])


def make_plan(
    header: Header, dm_range: tuple[float, float] | None = None, max_loss: float = 0.1, widest: float = 1.0
) -> Plan:
    """Plan a search with as few trials and samples as the smearing allows.

    Parameters
    ----------
    header : Header
        Of the data.
    dm_range : (float, float), optional
        The DMs to cover, in pc cm^-3. By default, from 0 to what suits the band and the length of the data.
    max_loss : float
        The greatest share of S/N that downsampling and the spacing of the trials may cost the narrowest pulse.
    widest : float
        The widest boxcar in seconds. It is rounded to a power of two samples, and held to an eighth of the data.

    Returns
    -------
    Plan
    """
    _check_data(header)
    low, high = dm_range or (0.0, whole_sweep_dm(header))
    if not 0 <= low <= high < 1e6:
        raise SpsError(f"raw data cannot be searched from DM {low:g} to {high:g}")
    if not 0 < max_loss < 1:
        raise SpsError(f"the greatest loss of S/N must lie between 0 and 1, not {max_loss:g}")
    # S/N falls as the root of the width, and smearings add in squares.
    allowed = (1 - max_loss) ** -4 - 1

    def first_dm_for(downsampling: int) -> float:
        if downsampling > min(MOST_DOWNSAMPLING, header.n_samples / FEWEST_SAMPLES):
            return math.inf
        needed = _downsampling_smear(header, downsampling) / (_DOWNSAMPLING_SHARE * allowed)
        return math.sqrt(max(needed - _own_smear(header, 0), 0)) / _channel_smear(header)

    steps: list[Step] = []
    dm, downsampling = float(low), 1
    while not steps or steps[-1].first_dm + steps[-1].dm_step * (steps[-1].n_trials - 1) < high - 1e-9:
        while first_dm_for(2 * downsampling) <= dm:
            downsampling *= 2
        spare = allowed * _own_smear(header, dm) - _downsampling_smear(header, downsampling)
        spacing = 2 * math.sqrt(spare) / header.band.sweep
        if high > low:
            spacing = min(spacing, max((high - low) / _FEWEST_TRIALS, 1e-5))
        spacing = _rounded_down(spacing)
        end = first_dm_for(2 * downsampling)
        # A last step of a few trials is not worth a tree of its own.
        is_last = end + _FEWEST_TRIALS * spacing > high
        n_trials = max(math.ceil((high - dm) / spacing - 1e-9), 0) + 1 if is_last else math.ceil((end - dm) / spacing)
        steps.append(Step(downsampling, dm, spacing, n_trials))
        dm = round(dm + n_trials * spacing, 9)
    return Plan(header, tuple(steps), widest)


def whole_sweep_dm(header: Header) -> float:
    """The DM at which a pulse takes half the data to cross the band, or is smeared by 50 ms; 5,000 at most."""
    return _rounded_down(
        min(_HIGHEST_DM, header.duration / 2 / header.band.sweep, _MOST_SMEARING / _channel_smear(header))
    )


def _check_data(header: Header) -> None:
    if header.n_channels < FEWEST_CHANNELS:
        raise InputError(header.path, f"a search needs {FEWEST_CHANNELS} channels, and it has {header.n_channels}")
    if header.n_samples < FEWEST_SAMPLES:
        raise InputError(header.path, f"a search needs {FEWEST_SAMPLES} spectra, and it has {header.n_samples}")


def _channel_smear(header: Header) -> float:
    """Seconds of smearing within the middle channel, per unit of DM."""
    return float(2 * DISPERSION_CONSTANT * header.channel_width / np.median(header.frequencies) ** 3)


def _own_smear(header: Header, dm: float) -> float:
    """The squared width in the data of a pulse that is itself one sample wide."""
    return 2 * header.sample_time**2 + (dm * _channel_smear(header)) ** 2


def _downsampling_smear(header: Header, downsampling: int) -> float:
    """The squared width that downsampling adds: once for the longer samples, and once for rounding delays to them."""
    return 2 * (downsampling**2 - 1) * header.sample_time**2


def _rounded_down(value: float) -> float:
    """Round down to two digits."""
    digits = 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10.0**digits + 1e-9) / 10.0**digits, digits)
