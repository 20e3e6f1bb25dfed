"""From data of any range and number to axes that show them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter
from numpy.typing import ArrayLike

from sps.base.tables import Array, Floats, Record, Rows

Limits = tuple[float, float]

_LINEAR_RATIO = 8  # DM ranges with a smaller ratio of their ends are drawn linearly
_KNEE, _LOWEST_KNEE = 0.01, 10.0  # the axis turns logarithmic above this share of the highest DM
_MARGIN = 0.045
_FEWEST_UNITS = 4  # of the DM error that smears a pulse by its width, shown on each side
_FEWEST_WIDTHS, _ROW_WIDTHS = 4, 64  # shown on each side
_FEW_POINTS = 150


@dataclass(frozen=True)
class DmScale:
    """A DM axis. Plans span decades, with most of their trials and pulsars at the low end, so it may be logarithmic."""

    low: float
    high: float
    knee: float | None = None

    @classmethod
    def covering(cls, low: float, high: float) -> "DmScale":
        """Make an axis that shows a range of DM, with a margin."""
        if high <= low:
            low, high = padded(low, high)
        wide = high > _LINEAR_RATIO * max(low, _LOWEST_KNEE)
        tight = cls(low, high, max(_KNEE * high, _LOWEST_KNEE) if wide else None)
        low, high = tight.dm_at([-_MARGIN, 1 + _MARGIN]).tolist()
        return cls(low, high, tight.knee)

    def place(self, dm: ArrayLike) -> Floats:
        """How far up the axis, from 0 to 1."""
        low, high = self._straight([self.low, self.high])
        return np.asarray((self._straight(dm) - low) / (high - low))

    def dm_at(self, place: ArrayLike) -> Floats:
        """Return the DM at a height from 0 to 1."""
        low, high = self._straight([self.low, self.high])
        straight = low + np.asarray(place) * (high - low)
        return np.asarray(self.knee * np.sinh(straight) if self.knee else straight)

    def bin_edges(self, count: int, centre: float) -> Floats:
        """Make bins of equal height on the page, one of them centred on a DM so that a source stays in one piece."""
        return self.dm_at((np.arange(-1, count + 1) + (self.place(centre) * count + 0.5) % 1) / count)

    def apply_to(self, axes: Axes) -> None:
        """Make this the y axis of a panel."""
        if self.knee:
            axes.set_yscale("function", functions=(self.place, self.dm_at))
            ticks = np.outer(10.0 ** np.arange(-1, 7), [1, 3]).ravel()
            axes.yaxis.set_major_locator(FixedLocator([0, *ticks[(ticks >= self.knee / 2) & (ticks <= self.high)]]))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.yaxis.set_minor_locator(NullLocator())
        axes.set_ylim(self.low, self.high)

    def _straight(self, dm: ArrayLike) -> Floats:
        dm = np.asarray(dm, np.float64)
        return np.arcsinh(dm / self.knee) if self.knee else dm


class CloseUp(NamedTuple):
    """The surroundings of a pulse. Times are seconds from its own, in the top channel."""

    times: Limits
    dms: Limits

    @classmethod
    def of(cls, pulse: Record, sweep: float) -> "CloseUp":
        """Frame a pulse, with all its events."""
        dm, width = float(pulse["dm"]), float(pulse["width"])
        extent = max(dm - float(pulse["dm_low"]), float(pulse["dm_high"]) - dm)
        reach = max(1.25 * extent, _FEWEST_UNITS * width / sweep, 3 * float(pulse["dm_step"]))
        half = 0.75 * sweep * reach + _FEWEST_WIDTHS * width
        return cls((-half, half), (dm - reach, dm + reach))

    @classmethod
    def of_row(cls, pulse: Record, sweep: float) -> "CloseUp":
        """Frame a pulse that came as one row, and so has no extent, widely enough to show any storm around it."""
        dm = abs(float(pulse["dm"]))
        half = max(_ROW_WIDTHS * float(pulse["width"]), 2 * sweep * dm)
        return cls((-half, half), padded(min(float(pulse["dm"]), 0.0), max(3 * dm, 1.0)))


def padded(low: float, high: float, margin: float = 0.02) -> Limits:
    """Limits with room to spare, even around a single value."""
    room = margin * (high - low) if high > low else max(0.1 * abs(low), 1.0)
    return low - room, high + room


def time_limits(first: float, last: float) -> Limits:
    """Choose limits from the start of the observation, unless the data begin long after it."""
    return padded(0.0 if 0 < first < last / 2 else first, last)


def share(values: ArrayLike, limits: Limits) -> Floats:
    """How far along a linear axis, from 0 to 1."""
    return (np.asarray(values, np.float64) - limits[0]) / (limits[1] - limits[0])


def cells_of(x: Floats, y: Floats, shape: tuple[int, int]) -> Rows:
    """The flat index in a grid of (rows, columns) of places from 0 to 1."""
    rows = np.clip(y * shape[0], 0, shape[0] - 1).astype(np.intp)
    columns = np.clip(x * shape[1], 0, shape[1] - 1).astype(np.intp)
    return np.asarray(rows * shape[1] + columns)


def thinned(x: Floats, y: Floats, shape: tuple[int, int], brightness: Array | None = None) -> Rows:
    """Which points to draw: of those that would cover each other, in one cell of a grid, only the brightest."""
    rows = np.arange(len(x))
    if len(x) <= _FEW_POINTS:
        return rows
    cells = cells_of(x, y, shape)
    if brightness is not None:
        best = np.full(shape[0] * shape[1], -np.inf, brightness.dtype)
        np.maximum.at(best, cells, brightness)
        rows = rows[brightness == best[cells]]
    chosen = np.full(shape[0] * shape[1], -1)
    chosen[cells[rows]] = rows
    return chosen[chosen >= 0]


def marker_areas(snr: Array, largest: float) -> Floats:
    """Size markers by S/N, in square points. The brightest gets `largest`, unless it is faint itself."""
    return np.asarray(largest * np.maximum(snr / max(float(snr.max(initial=0)), 20.0), 0.04), np.float64)
