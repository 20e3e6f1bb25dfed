"""Which bursts to inject, and where they fit."""

import math
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from sps.base.settings import flag_of
from sps.base.spectra import Header
from sps.base.tables import Floats, Record, Table, table_of
from sps.errors import InputError, SpsError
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
