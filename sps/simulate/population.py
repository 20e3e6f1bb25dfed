"""Which bursts to inject, where they fit, and which events and pulses belong to each."""

import math
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from sps.base.settings import flag_of
from sps.base.spectra import Header
from sps.base.tables import Array, Floats, Mask, Record, Table, table_of
from sps.errors import InputError, SpsError
from sps.physics import Band, dispersion_delay
from sps.simulate.bursts import BURST, seen_widths
from sps.simulate.draws import Rng

Range: TypeAlias = tuple[float, float]

_MOST_BURSTS = 100_000
_LIMITS = {"snr": 1e6, "dm": 1e6, "width": 100.0, "scattering": 100.0, "band_share": 1.0}
_MAY_BE_ZERO = ("dm", "scattering")
_CLEAR_WIDTHS, _CLEAR_SAMPLES = 10, 64  # that a burst keeps to itself, on each side of its track
# Bursts lift the baseline, which lowers each other's S/N. So each gets so much time that it lifts a boxcar of its own
# width by this many sigma, up to a number of seconds on each side: that far, the baseline no longer feels it.
_MOST_LIFT, _FARTHEST_LIFT = 0.07, 3.0
_END_WIDTHS = 3  # between a burst and the ends of the data

_IN_TIME = 1.5  # of the burst's widths, beside half the boxcar
_IN_DM = 4.0  # of its own units of DM: the error that smears it by its width, in the channels that it lights
_TRIALS = 2.0  # by which the grid of DMs may move a peak
_WING_WIDTHS = 5.0
_NEAR = 3.0  # times as far, a pulse may still be a drifting or scattered burst, or a second peak of it
_LEAST_SWEEP = 0.5, 2.0  # widths, for the brightest bursts and for the faintest
_CLEAR_SWEEP = 60.0  # widths times S/N
_NOISE = 4.0  # S/N that noise may add
_LOOSE = 1.2  # for the error of the noise's own level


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
        for name in (spec.name for spec in fields(self) if spec.name in _LIMITS):
            if (given := getattr(self, name)) is not None:
                low, high = given
                if not (0 <= low <= high <= _LIMITS[name] and (low > 0 or name in _MAY_BE_ZERO)):
                    lowest = "from 0" if name in _MAY_BE_ZERO else "above 0"
                    raise SpsError(
                        f"{flag_of(name)} takes a value or a rising range, {lowest} and up to {_LIMITS[name]:g}"
                    )


def draw_bursts(header: Header, searched: Range, population: Population, rng: Rng) -> Table:
    """Draw BURST rows for data that are `searched` between two DMs. They have no time yet."""
    low, high = searched
    high = min(high, max(header.duration / 2 / header.band.sweep, low))
    widest = max(min(0.03, header.duration / 200), header.sample_time)
    width = population.width or (min(max(header.sample_time, 5e-4), widest), widest)
    ranges = {
        "snr": population.snr,
        "dm": population.dm or (low + (high - low) * (0.1 if low else 0.02), high - (high - low) * 0.1),
        "width": width,
        "scattering": population.scattering or (width[0] / 10, width[1] / 3),
        "band_share": population.band_share,
    }
    columns = {name: _spread(rng, population.count, *limits) for name, limits in ranges.items()}
    n_lit = np.rint(columns["band_share"] * header.n_channels).clip(1).astype(int)
    top = rng.integers(header.n_channels - n_lit + 1)
    columns["band_share"] = n_lit / header.n_channels
    bursts = table_of(BURST, population.count, **columns)
    bursts["freq_high"], bursts["freq_low"] = header.frequencies[top], header.frequencies[top + n_lit - 1]
    bursts["seen_width"] = seen_widths(header, bursts)
    return bursts


def place_bursts(
    header: Header, bursts: Table, rng: Rng, span: Range | None = None, crowded: bool = False
) -> list[Table]:
    """Give bursts random times, at which they lie wholly in the data and no track crosses or nears another.

    So none is in another's wings. What does not fit goes into a further table, for a search of its own.
    `span` limits their times at the top channel. If `crowded`, they may be close enough to cost each other S/N.
    """
    rounds: list[Table] = []
    bursts = bursts.copy()
    # Those that need most room choose first.
    room = bursts["dm"] * header.band.sweep + 2 * _CLEAR_WIDTHS * bursts["seen_width"]
    for row in np.argsort(-room, kind="stable"):
        for number, others in enumerate([*rounds, bursts[:0]]):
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
        gap = np.maximum(gap, _room_for_baseline(others) + _room_for_baseline(burst))
    overtaking = (others["dm"] - burst["dm"]) * header.band.sweep
    taken_from = others["time"] + np.minimum(overtaking, 0) - gap
    taken_to = others["time"] + np.maximum(overtaking, 0) + gap
    order = np.argsort(taken_from)
    starts = np.maximum.accumulate(np.append(first, taken_to[order]))
    ends = np.minimum(np.append(taken_from[order], last), last)
    free = np.cumsum((ends - starts).clip(0))
    if free[-1] <= 0:
        return math.nan
    place = rng.random() * free[-1]
    index = np.searchsorted(free, place, "right")
    return float(ends[index] - (free[index] - place))


def _room_for_baseline(bursts: Table | Record) -> Floats:
    return np.asarray(np.minimum(bursts["snr"] * bursts["seen_width"] / _MOST_LIFT / 2, _FARTHEST_LIFT))


def _spread(rng: Rng, count: int, low: float, high: float) -> Floats:
    """One value from each of `count` equal parts of a range, in a random order, so that few bursts cover it."""
    shares = (rng.permutation(count) + rng.random(count)) / count
    return np.asarray(low * (high / low) ** shares if low else high * shares)


def at_burst(burst: Record, found: Table, band: Band, dm_step: Array | float) -> Mask:
    """Which events or pulses have a BURST row's time and DM."""
    top, bottom = _lags(burst, band)
    width = burst["seen_width"] + dm_step * band.sweep
    offset = found["dm"] - burst["dm"]
    # At a wrong DM, a burst keeps its time in the middle of the channels that it lights.
    lag = found["time"] - burst["time"] + offset * (top + bottom) / 2
    in_time = abs(lag) <= _IN_TIME * width + found["width"] / 2
    in_dm = abs(offset) * (bottom - top) <= _IN_DM * burst["seen_width"] + _TRIALS * dm_step * band.sweep
    return np.asarray(in_time & in_dm)


def near_burst(burst: Record, found: Table, band: Band, dm_step: Array | float) -> Mask:
    """Which events or pulses are too close to a burst to be surely something else."""
    wider = burst.copy()
    wider["seen_width"] *= _NEAR
    return at_burst(wider, found, band, dm_step)


def is_dispersed(burst: Record, band: Band) -> bool:
    """Whether a burst sweeps clearly across the channels that it lights. A bright one shows a shorter sweep."""
    needed = np.clip(_CLEAR_SWEEP / burst["snr"], *_LEAST_SWEEP)
    return bool(burst["dm"] * np.ptp(_lags(burst, band)) > needed * burst["seen_width"])


def could_make(burst: Record, found: Table) -> Mask:
    """Which events or pulses are no brighter than a burst can be. A brighter one is something else's."""
    return np.asarray(found["snr"] <= _LOOSE * burst["snr"] + _NOISE)


def on_track(burst: Record, found: Table, band: Band) -> Mask:
    """Which events or pulses, at any DM, have a track that meets a burst's."""
    top, bottom = _lags(burst, band)
    offset = found["dm"] - burst["dm"]
    lag = found["time"] - burst["time"] + offset * (top + bottom) / 2
    return np.asarray(
        abs(lag) <= abs(offset) * (bottom - top) / 2 + found["width"] + _WING_WIDTHS * burst["seen_width"]
    )


def _lags(burst: Record, band: Band) -> Floats:
    """The delays of the highest and the lowest channel that a burst lights, per unit of DM."""
    return dispersion_delay(1.0, [burst["freq_high"], burst["freq_low"]], band.high)
