"""Which DMs to try, and at what time resolution.

Smearing within a channel widens a pulse, and the more so the farther its DM is from the DM at which the channels were
coherently dedispersed (0 if they were not). A wider pulse allows longer samples and a coarser spacing of the trials.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sps.base.spectra import Header
from sps.base.tables import PLAN, Floats, Table, table_of
from sps.errors import InputError, SpsError
from sps.physics import DISPERSION_CONSTANT, dispersion_delay

# These are sizes.
FEWEST_CHANNELS = 4  # one for each quarter of the band
FEWEST_SAMPLES = 64
MOST_DOWNSAMPLING = 128
_MOST_TRIALS = 1_000_000
_FEWEST_TRIALS = 16  # so that a pulse has a shape against DM, even in a narrow range

# These follow from what is known to be in the sky, and from S/N going as the root of the bandwidth.
_HIGHEST_DM = 5000.0  # above that of any burst known
_WIDEST = 1.0  # seconds, which holds the single pulses of pulsars and fast radio bursts
_GALACTIC_DM = 100.0  # about the median of the known pulsars
_USEFUL_SHARE = 1 / 2  # of the channels, in which a burst keeps 70% of its S/N
LEAST_SHARE = 1 / 8  # of the channels, in fewer of which a sweep cannot be told from interference

# These are tuned, and trade the cost of a search against what it covers.
_WIDEST_SAMPLES = 512  # the widest boxcar that needs no longer a baseline than the cleaning takes anyway
_LONGEST_SWEEP = 120  # in widest boxcars. A search holds a whole sweep in memory, and reads it again to resume.
_SHARP = 0.05  # seconds of smearing within a channel, up to which no sweep is too long
_DOWNSAMPLING_SHARE = 0.7  # of the smearing that the loss allows; the spacing of the trials takes the rest
_COARSER = 4  # a plan with samples and spacings this many times longer takes a sixteenth of the sums


class Step(NamedTuple):
    """Evenly spaced trials at one time resolution. `downsampling` is a power of two."""

    downsampling: int
    first_dm: float
    dm_step: float
    n_trials: int

    @property
    def dms(self) -> Floats:
        return np.asarray(self.first_dm + self.dm_step * np.arange(self.n_trials), np.float64).round(9)

    @property
    def last_dm(self) -> float:
        return round(self.first_dm + self.dm_step * (self.n_trials - 1), 9)

    def within(self, low: float, high: float) -> "Step | None":
        """Keep the trials between two DMs, or return None if there are none."""
        first = math.ceil(np.clip((low - self.first_dm) / self.dm_step - 1e-6, 0, self.n_trials))
        last = math.floor(np.clip((high - self.first_dm) / self.dm_step + 1e-6, -1, self.n_trials - 1))
        if first > last:
            return None
        return self._replace(first_dm=round(self.first_dm + first * self.dm_step, 9), n_trials=last - first + 1)


@dataclass(frozen=True)
class Plan:
    """The trials of a search, in rising order of DM, and its widest boxcar in seconds. Print it to see them."""

    header: Header
    steps: tuple[Step, ...]
    widest: float = _WIDEST
    beyond: str = ""  # what lies past the last trial, if the user did not choose where to stop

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
            last = step.last_dm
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
        return self.steps[-1].last_dm * self.header.band.sweep

    def n_levels(self, step: Step) -> int:
        """At how many resolutions, each half the last, a step is searched. The last boxcar is 4 of the coarsest."""
        # A boxcar that fills much of the data could not be told from their baseline.
        widest = min(self.widest, self.header.duration / 8)
        n_samples = max(widest / (self.header.sample_time * step.downsampling), 4)
        return min(round(math.log2(n_samples)) - 1, 24)

    @property
    def widest_boxcar(self) -> float:
        """The widest boxcar that is really tried, in seconds."""
        return max(step.downsampling * 2 << self.n_levels(step) for step in self.steps) * self.header.sample_time

    def loss(self, step: Step) -> float:
        """The greatest share of S/N that a step's downsampling and spacing cost a pulse one raw sample wide."""
        header = self.header
        between_trials = step.dm_step * header.band.sweep / 2 if step.n_trials > 1 else 0
        added = _downsampling_smear(header, step.downsampling) + between_trials**2
        narrowest = _squared_width(header, _least_offset(header, step.first_dm, step.last_dm))
        return float(1 - (1 + added / narrowest) ** -0.25)

    def coarser(self) -> "Plan":
        """Make a cheap plan for the same DMs, in which the narrowest pulse keeps about half its S/N."""
        # Its widest boxcar, which has 4 samples, must be no wider than this plan's.
        longest = min(MOST_DOWNSAMPLING, round(self.widest_boxcar / self.header.sample_time / 4))
        steps = []
        for step in self.steps:
            downsampling = min(_COARSER * step.downsampling, longest)
            steps.append(Step(downsampling, step.first_dm, _COARSER * step.dm_step, -(-step.n_trials // _COARSER)))
        return replace(self, steps=tuple(steps))

    def __str__(self) -> str:
        lines = [f"{'From DM':>10} {'To DM':>10} {'Step':>8} {'Trials':>7} {'Sample (ms)':>12} {'Loss':>5}"]
        for step in self.steps:
            sample = 1e3 * self.header.sample_time * step.downsampling
            dms = f"{step.first_dm:10.9g} {step.last_dm:10.9g} {step.dm_step:8.6g}"
            lines.append(f"{dms} {step.n_trials:7d} {sample:12.4g} {self.loss(step):5.0%}")
        lines.append(f"{len(self.trials):,} trials, with boxcars of up to {self.widest_boxcar:.3g} s")
        if not self.header.coherent_dm and self.steps[-1].downsampling > 1:
            lines.append("The loss is higher if the channels were coherently dedispersed: then give --coherent-dm")
        if self.beyond:
            lines.append(f"At higher DM, {self.beyond}")
        return "\n".join(lines)


def make_plan(
    header: Header, dm_range: tuple[float, float] | None = None, max_loss: float = 0.1, widest: float | None = None
) -> Plan:
    """Plan a search with as few trials and samples as the smearing allows.

    Parameters
    ----------
    header : Header
        Of the data.
    dm_range : (float, float), optional
        The DMs to cover, in pc cm^-3. By default, from 0 to the highest that the data could show.
    max_loss : float
        The greatest share of S/N that downsampling and the spacing of the trials may cost the narrowest pulse.
    widest : float, optional
        The widest boxcar in seconds; by default 1 s or 512 samples, whichever is longer. It is rounded to a power of
        two samples, and held to an eighth of the data.

    Returns
    -------
    Plan
    """
    _check_data(header)
    beyond = ""
    if dm_range is None:
        highest, beyond = _default_limit(header)
        dm_range = 0.0, _rounded_down(highest)
    low, high = dm_range
    if not 0 <= low <= high < 1e6:
        raise SpsError(f"raw data cannot be searched from DM {low:g} to {high:g}")
    if not 0 < max_loss < 1:
        raise SpsError(f"the greatest loss of S/N must lie between 0 and 1, not {max_loss:g}")
    steps = _steps_between(header, float(low), high, max_loss)
    return Plan(header, steps, default_widest(header) if widest is None else widest, beyond)


def default_widest(header: Header) -> float:
    """The widest boxcar in seconds. Slow samples are recorded for slow sources, so it grows with the sample time."""
    return max(_WIDEST, _WIDEST_SAMPLES * header.sample_time)


def widest_impulse(sweep: float) -> float:
    """The seconds beyond which a pulse that shows no sweep may still be from the sky, as a long-period transient is."""
    return max(2 * _WIDEST, _GALACTIC_DM * sweep)


def highest_dm_held(header: Header, share: float) -> float:
    """The DM at which a pulse takes the whole length of the data to cross the top `share` of the channels."""
    _check_data(header)
    lowest = header.frequencies[math.ceil(share * (header.n_channels - 1))]
    return header.duration / float(dispersion_delay(1.0, lowest, header.band.high))


def _default_limit(header: Header) -> tuple[float, str]:
    """The DM at which the default range ends, and what lies beyond it."""
    widest = default_widest(header)
    smeared_dm = header.coherent_dm + widest / _channel_smear(header)
    sharp_dm = header.coherent_dm + _SHARP / _channel_smear(header)
    costly_dm = max(_LONGEST_SWEEP * widest / header.band.sweep, sharp_dm)
    costly = f"a sweep lasts over {costly_dm * header.band.sweep:.0f} s, which is costly: give --dm-range to go further"
    return min(
        (max(_HIGHEST_DM, 2 * header.coherent_dm), ""),
        (highest_dm_held(header, _USEFUL_SHARE), "the data are too short for a sweep across half the channels"),
        (smeared_dm, f"a channel smears a pulse by over {widest:.3g} s: see --dm-range and --max-width"),
        (costly_dm, costly),
    )


def _steps_between(header: Header, low: float, high: float, max_loss: float) -> tuple[Step, ...]:
    """Cover a range of DM. A new step begins wherever the smearing allows samples twice as long, or half as long."""
    # S/N falls as the root of the width, and smearings add in squares. So this share may be added to a squared width.
    allowed = math.expm1(-4 * math.log1p(-max_loss))
    doublings = _doubling_offsets(header, allowed)
    edges = sorted({header.coherent_dm + side * offset for offset in doublings for side in (-1, 1)})
    longest = min(MOST_DOWNSAMPLING, 2 ** int(math.log2(header.n_samples / FEWEST_SAMPLES)))

    steps: list[Step] = []
    dm = low
    for end in [*(edge for edge in edges if edge < high), high]:
        if end <= dm and end < high:
            continue
        offset = _least_offset(header, dm, end)
        downsampling = min(2 ** sum(doubling <= offset + 1e-9 for doubling in doublings), longest)
        spare = allowed * _squared_width(header, offset) - _downsampling_smear(header, downsampling)
        spacing = 2 * math.sqrt(spare) / header.band.sweep
        if high > low:
            spacing = min(spacing, max((high - low) / _FEWEST_TRIALS, 1e-5))
        spacing = _rounded_down(max(spacing, 1e-9))
        is_approaching = end < header.coherent_dm
        # A last step of a few trials is not worth a tree of its own, unless they must be finer.
        if end == high or (end + _FEWEST_TRIALS * spacing > high and not is_approaching):
            n_trials = max(math.ceil((high - dm) / spacing - 1e-9), 0) + 1
            return (*steps, Step(downsampling, dm, spacing, n_trials))
        # Of two steps, the finer reaches across the edge between them.
        rounded = math.floor if is_approaching else math.ceil
        if n_trials := rounded((end - dm) / spacing):
            steps.append(Step(downsampling, dm, spacing, n_trials))
            dm = round(dm + n_trials * spacing, 9)
    raise AssertionError("the last step ends at the highest DM")


def _doubling_offsets(header: Header, allowed: float) -> list[float]:
    """How far from the coherent DM the smearing first allows a downsampling of 2, 4, 8 and so on."""
    offsets = []
    for power in range(1, 32):
        needed = _downsampling_smear(header, 2**power) / (_DOWNSAMPLING_SHARE * allowed)
        offsets.append(math.sqrt(max(needed - _squared_width(header, 0), 0)) / _channel_smear(header))
    return offsets


def _check_data(header: Header) -> None:
    if header.n_channels < FEWEST_CHANNELS:
        raise InputError(header.path, f"a search needs {FEWEST_CHANNELS} channels, and it has {header.n_channels}")
    if header.n_samples < FEWEST_SAMPLES:
        raise InputError(header.path, f"a search needs {FEWEST_SAMPLES} spectra, and it has {header.n_samples}")


def _least_offset(header: Header, low: float, high: float) -> float:
    """How near a range of DM comes to the coherent DM, at which the channels smear nothing."""
    return max(low - header.coherent_dm, header.coherent_dm - high, 0)


def _channel_smear(header: Header) -> float:
    """Seconds of smearing within the middle channel, per unit of DM."""
    return float(2 * DISPERSION_CONSTANT * header.channel_width / np.median(header.frequencies) ** 3)


def _squared_width(header: Header, dm_offset: float) -> float:
    """The squared width in the data of a pulse that is itself one sample wide, at some offset from the coherent DM."""
    return 2 * header.sample_time**2 + (dm_offset * _channel_smear(header)) ** 2


def _downsampling_smear(header: Header, downsampling: int) -> float:
    """The squared width that downsampling adds: once for the longer samples, and once for rounding delays to them."""
    return 2 * (downsampling**2 - 1) * header.sample_time**2


def _rounded_down(value: float) -> float:
    """Round down to two digits."""
    digits = 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10.0**digits + 1e-9) / 10.0**digits, digits)
