"""Which bursts to inject, where they fit, and which events and pulses belong to each."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sps.base.settings import flag_of
from sps.base.spectra import Header
from sps.base.tables import Array, Floats, Mask, Record, Table, table_of
from sps.errors import InputError, SpsError
from sps.physics import Band, bow_tie_reach, dispersion_delay
from sps.simulate.bursts import BURST, seen_widths
from sps.simulate.draws import Rng

Range: TypeAlias = tuple[float, float]

# These are sizes. They keep a slip of the keyboard from starting a run that would never end.
_MOST_BURSTS = 100_000
_MOST_ROUNDS = 1000
_LIMITS = {  # the lowest and the highest value of each property
    "snr": (1e-3, 1e6),
    "dm": (0.0, 1e6),
    "width": (1e-9, 100.0),
    "scattering": (0.0, 100.0),
    "band_share": (1e-6, 1.0),
}

# These are tuned. More space between the bursts costs more rounds, and less lets them change each other's fate.
_CLEAR_WIDTHS, _CLEAR_SAMPLES = 10, 64  # A burst keeps this much to itself on each side of its track.
_END_WIDTHS = 3  # It stays this far from the ends of the data.
# Bursts lift the baseline, which lowers the S/N of the others. So each is given enough time that it lifts a boxcar of
# its width by only _MOST_LIFT sigma. The baseline does not feel a burst that is over _FARTHEST_LIFT seconds away.
_MOST_LIFT, _FARTHEST_LIFT = 0.07, 3.0

# These are tuned too. They say which pulses are a burst's: too tight loses found bursts, and too loose credits others.
_TIME_TOLERANCE = 1.5  # the burst's widths, in addition to half the boxcar
_DM_TOLERANCE = 4.0  # times the DM error that smears the burst by its width, across the channels that it lights
_TRIAL_TOLERANCE = 2.0  # trials by which the grid of DMs may move a peak
_NEAR = 3.0  # Within this many tolerances, a pulse may still be a drifting or scattered burst, or its second peak.
_WING_WIDTHS = 5.0  # A track that passes within this many widths of a burst picks up some of it.
_SNR_FACTOR, _SNR_MARGIN = 1.2, 4.0  # An error in the noise's level scales a burst's S/N, and noise adds to it.
# A sweep shows clearly if its length in widths, times the S/N, exceeds _CLEAR_SWEEP; but within these limits in widths.
_CLEAR_SWEEP, _SWEEP_LIMITS = 60.0, (0.5, 2.0)


@dataclass(frozen=True)
class Population:
    """How many bursts, and the lowest and highest of each property. None stands for what suits the data.

    Values are spread evenly in their logarithm, or evenly if the range begins at zero. Times are in seconds.
    """

    count: int = 100
    seed: int = 0
    snr: Range = (6.0, 40.0)
    dm: Range | None = None
    width: Range | None = None
    scattering: Range | None = None
    band_share: Range = (0.25, 1.0)

    def __post_init__(self) -> None:
        if not 1 <= self.count <= _MOST_BURSTS:
            raise SpsError(f"--count must be from 1 to {_MOST_BURSTS:,}, not {self.count}")
        if self.seed < 0:
            raise SpsError(f"--seed must be 0 or more, not {self.seed}")
        for name, (lowest, highest) in _LIMITS.items():
            given = getattr(self, name)
            if given is not None and not lowest <= given[0] <= given[1] <= highest:
                raise SpsError(f"{flag_of(name)} takes a value or a rising range, from {lowest:g} to {highest:g}")


def draw_bursts(header: Header, searched: Range, population: Population, rng: Rng) -> Table:
    """Draw BURST rows for data that are `searched` between two DMs. They have no time yet."""
    width = population.width or _default_widths(header)
    ranges = {
        "snr": population.snr,
        "dm": population.dm or _default_dms(header, *searched),
        "width": width,
        "scattering": population.scattering or (width[0] / 10, width[1] / 3),
        "band_share": population.band_share,
    }
    columns = {name: _spread(rng, population.count, *limits) for name, limits in ranges.items()}
    n_lit = np.rint(columns["band_share"] * header.n_channels).clip(1).astype(int)
    first_lit = rng.integers(header.n_channels - n_lit + 1)
    columns["band_share"] = n_lit / header.n_channels
    bursts = table_of(BURST, population.count, **columns)
    bursts["freq_high"] = header.frequencies[first_lit]
    bursts["freq_low"] = header.frequencies[first_lit + n_lit - 1]
    bursts["seen_width"] = seen_widths(header, bursts)
    return bursts


def _default_widths(header: Header) -> Range:
    """From 0.5 to 30 ms, as fast radio bursts are; but at least a sample, and at most 1/200 of the data."""
    widest = max(min(0.03, header.duration / 200), header.sample_time)
    return min(max(header.sample_time, 5e-4), widest), widest


def _default_dms(header: Header, low: float, high: float) -> Range:
    """Most of the range searched, as far as a whole sweep fits twice in the data."""
    high = min(high, max(header.duration / 2 / header.band.sweep, low))
    # Channels are coherently dedispersed for the sake of one source, whose bursts all have that DM.
    if header.coherent_dm and low <= header.coherent_dm <= high:
        return header.coherent_dm, header.coherent_dm
    span = high - low
    return low + span * (0.1 if low else 0.02), high - span * 0.1


def fewest_rounds(header: Header, bursts: Table, span: Range | None = None) -> int:
    """Say in how many searches at least the bursts can be kept apart. Raises InputError if that is absurdly many."""
    begin, end = span or (0.0, header.duration)
    seconds = min(end, header.duration) - max(begin, 0)
    if seconds <= 0:
        raise InputError(header.path, f"it lasts {header.duration:.4g} s, so none of it is in --time-range")
    clearance = _CLEAR_WIDTHS * bursts["seen_width"] + _CLEAR_SAMPLES / 2 * header.sample_time
    needed = 2 * np.maximum(clearance, _time_for_baseline(bursts))
    # The first and the last burst of a round need no clearance toward the ends of the data.
    n_rounds = math.ceil((needed / (seconds + needed.max())).sum())
    if n_rounds > _MOST_ROUNDS:
        cost = f"would have to be searched over {n_rounds:,} times to keep {len(bursts):,} bursts apart"
        raise InputError(header.path, f"its {seconds:.4g} s {cost}: lower --count")
    return int(n_rounds)


def place_bursts(
    header: Header, bursts: Table, rng: Rng, span: Range | None = None, crowded: bool = False
) -> list[Table]:
    """Give bursts random times, at which they lie wholly in the data and no track crosses or nears another.

    Then no burst is in the wings of another. Returns a table for each round: what does not fit in one search goes into
    the next. `span` limits the times at the top channel, in seconds. If `crowded` is true, bursts may be close enough
    to cost each other some S/N.
    """
    rounds: list[Table] = []
    bursts = bursts.copy()
    # The bursts that take the longest to pass are placed first.
    passage = bursts["dm"] * header.band.sweep + 2 * _CLEAR_WIDTHS * bursts["seen_width"]
    for row in np.argsort(-passage, kind="stable"):
        for number, others in enumerate([*rounds, bursts[:0]]):  # the last is a new, empty round
            bursts["time"][row] = free_time(header, bursts[row], others, rng, span, crowded)
            if math.isfinite(bursts["time"][row]):
                rounds[number : number + 1] = [np.append(others, bursts[row])]
                break
        else:
            what = f"a burst of DM {bursts['dm'][row]:.4g} that is {bursts['seen_width'][row]:.3g} s wide"
            raise InputError(header.path, f"the time searched cannot hold {what}: lower --dm or --width")
    return [np.sort(table, order="time") for table in rounds]


def free_time(
    header: Header, burst: Record, others: Table, rng: Rng, span: Range | None = None, crowded: bool = False
) -> float:
    """Draw a time at which a burst is clear of the others, or NaN if there is none."""
    begin, end = span or (0.0, header.duration)
    first = max(begin, 0) + _END_WIDTHS * burst["seen_width"]
    last = min(end, header.duration - burst["dm"] * header.band.sweep) - _END_WIDTHS * burst["seen_width"]
    gap = _CLEAR_WIDTHS * (others["seen_width"] + burst["seen_width"]) + _CLEAR_SAMPLES * header.sample_time
    if not crowded:
        gap = np.maximum(gap, _time_for_baseline(others) + _time_for_baseline(burst))
    # Tracks of different DMs close in on each other, or draw apart, by this many seconds on their way down the band.
    overtaking = (others["dm"] - burst["dm"]) * header.band.sweep
    taken_from = others["time"] + np.minimum(overtaking, 0) - gap
    taken_to = others["time"] + np.maximum(overtaking, 0) + gap
    # The free spans lie between the taken ones. A time is drawn evenly from all of them together.
    order = np.argsort(taken_from)
    starts = np.maximum.accumulate(np.append(first, taken_to[order]))
    ends = np.minimum(np.append(taken_from[order], last), last)
    free = np.cumsum((ends - starts).clip(0))
    if free[-1] <= 0:
        return math.nan
    place = rng.random() * free[-1]
    index = np.searchsorted(free, place, "right")
    return float(ends[index] - (free[index] - place))


def _time_for_baseline(bursts: Table | Record) -> Floats:
    """The seconds that bursts need on each side, so as not to lift the baseline under each other."""
    return np.asarray(np.minimum(bursts["snr"] * bursts["seen_width"] / _MOST_LIFT / 2, _FARTHEST_LIFT))


def _spread(rng: Rng, count: int, low: float, high: float) -> Floats:
    """Draw one value from each of `count` equal parts of a range, in a random order, so that a few bursts cover it."""
    shares = (rng.permutation(count) + rng.random(count)) / count
    return np.asarray(low * (high / low) ** shares if low else high * shares)


def at_burst(burst: Record, found: Table, band: Band, dm_step: Array | float) -> Mask:
    """Which events or pulses have a BURST row's time and DM."""
    first, last = _delays_per_dm(burst, band)
    width = burst["seen_width"] + dm_step * band.sweep
    offset = found["dm"] - burst["dm"]
    # At a wrong DM, a burst keeps its time in the middle of the channels that it lights.
    lag = found["time"] - burst["time"] + offset * (first + last) / 2
    in_time = abs(lag) <= _TIME_TOLERANCE * width + found["width"] / 2
    in_dm = (
        abs(offset) * (last - first) <= _DM_TOLERANCE * burst["seen_width"] + _TRIAL_TOLERANCE * dm_step * band.sweep
    )
    return np.asarray(in_time & in_dm)


def near_burst(burst: Record, found: Table, band: Band, dm_step: Array | float) -> Mask:
    """Which events or pulses are too close to a burst to be surely something else."""
    wider = burst.copy()
    wider["seen_width"] *= _NEAR
    return at_burst(wider, found, band, dm_step)


def is_dispersed(burst: Record, band: Band) -> bool:
    """Whether a burst sweeps clearly across the channels that it lights. A bright one shows a shorter sweep."""
    needed = np.clip(_CLEAR_SWEEP / burst["snr"], *_SWEEP_LIMITS)
    return bool(burst["dm"] * np.ptp(_delays_per_dm(burst, band)) > needed * burst["seen_width"])


def could_make(burst: Record, found: Table) -> Mask:
    """Which events or pulses are no brighter than a burst can be. A brighter one has another cause."""
    return np.asarray(found["snr"] <= _SNR_FACTOR * burst["snr"] + _SNR_MARGIN)


def on_track(burst: Record, found: Table, band: Band) -> Mask:
    """Which events or pulses, at any DM, have a track that meets a burst's."""
    first, last = _delays_per_dm(burst, band)
    offset = found["dm"] - burst["dm"]
    lag = found["time"] - burst["time"] + offset * (first + last) / 2
    reach = bow_tie_reach(offset, last - first, found["width"] + _WING_WIDTHS * burst["seen_width"])
    return np.asarray(abs(lag) <= reach)


def _delays_per_dm(burst: Record, band: Band) -> Floats:
    """The delays of the first and the last channel that a burst lights, in seconds per unit of DM."""
    return dispersion_delay(1.0, [burst["freq_high"], burst["freq_low"]], band.high)
