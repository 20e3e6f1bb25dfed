"""Choose the ranges of axes, and thin out points, so that a plot shows data of any range and number."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter
from numpy.typing import ArrayLike

from sps.base.tables import Array, Floats, Record, Rows

Limits = tuple[float, float]

# These constants only set how the plots look.
_LINEAR_RATIO = 8  # A range of DM whose ends have a smaller ratio than this is drawn linearly.
_KNEE_SHARE = 0.01  # A wider range turns logarithmic at this share of its highest DM,
_LOWEST_KNEE = 10.0  # but not below this DM.
_DM_MARGIN = 0.045  # of the axis, at each end
# A close-up reaches at least so far to each side of its pulse, in natural units of DM and in widths.
_FEWEST_UNITS = 4
_FEWEST_WIDTHS = 4
_FEWEST_WIDTHS_OF_ROW = 64  # for a row of a clustered list
_FEW_POINTS = 150  # So few points are all drawn.


@dataclass(frozen=True)
class DmScale:
    """A DM axis, which is linear below its `knee` and logarithmic above. With no knee it is linear throughout.

    A DM plan can span decades, and has most of its trials and its pulsars at the low end.
    """

    low: float
    high: float
    knee: float | None = None

    @classmethod
    def covering(cls, low: float, high: float) -> "DmScale":
        """Make an axis that shows a range of DM, with a margin."""
        if high <= low:
            low, high = padded(low, high)
        knee = None
        if high > _LINEAR_RATIO * max(low, _LOWEST_KNEE):
            knee = max(_KNEE_SHARE * high, _LOWEST_KNEE)
        tight = cls(low, high, knee)
        low, high = tight.dm_at([-_DM_MARGIN, 1 + _DM_MARGIN]).tolist()
        return cls(low, high, knee)

    def place(self, dm: ArrayLike) -> Floats:
        """Tell how far up the axis a DM lies, from 0 to 1."""
        low, high = self._compressed([self.low, self.high])
        return np.asarray((self._compressed(dm) - low) / (high - low))

    def dm_at(self, place: ArrayLike) -> Floats:
        """Return the DM at a height from 0 to 1."""
        low, high = self._compressed([self.low, self.high])
        compressed = low + np.asarray(place) * (high - low)
        return np.asarray(self.knee * np.sinh(compressed) if self.knee else compressed)

    def bin_edges(self, count: int, centre: float) -> Floats:
        """Make bins of equal height on the page, one of them centred on a DM so that a source stays in one piece."""
        offset = (self.place(centre) * count + 0.5) % 1  # in bins
        return self.dm_at((np.arange(-1, count + 1) + offset) / count)

    def apply_to(self, axes: Axes) -> None:
        """Make this the y axis of a panel."""
        if self.knee:
            axes.set_yscale("function", functions=(self.place, self.dm_at))
            ticks = np.outer(10.0 ** np.arange(-1, 7), [1, 3]).ravel()
            ticks = ticks[(ticks >= self.knee / 2) & (ticks <= self.high)]
            axes.yaxis.set_major_locator(FixedLocator([0, *ticks]))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.yaxis.set_minor_locator(NullLocator())
        axes.set_ylim(self.low, self.high)

    def _compressed(self, dm: ArrayLike) -> Floats:
        dm = np.asarray(dm, np.float64)
        return np.arcsinh(dm / self.knee) if self.knee else dm


class CloseUp(NamedTuple):
    """The surroundings of a pulse. Times are seconds from the pulse, in the top channel."""

    times: Limits
    dms: Limits

    @classmethod
    def of(cls, pulse: Record, sweep: float) -> "CloseUp":
        """Frame a PULSE row with all its events. `sweep` is the seconds across the band per unit of DM."""
        dm, width = float(pulse["dm"]), float(pulse["width"])
        extent = max(dm - float(pulse["dm_low"]), float(pulse["dm_high"]) - dm)
        reach = max(1.25 * extent, _FEWEST_UNITS * width / sweep, 3 * float(pulse["dm_step"]))
        half = 0.75 * sweep * reach + _FEWEST_WIDTHS * width
        return cls((-half, half), (dm - reach, dm + reach))

    @classmethod
    def of_row(cls, pulse: Record, sweep: float) -> "CloseUp":
        """Frame a pulse that came as one row, and so has no extent, widely enough to show any storm around it."""
        dm = abs(float(pulse["dm"]))
        half = max(_FEWEST_WIDTHS_OF_ROW * float(pulse["width"]), 2 * sweep * dm)
        return cls((-half, half), padded(min(float(pulse["dm"]), 0.0), max(3 * dm, 1.0)))


def padded(low: float, high: float, margin: float = 0.02) -> Limits:
    """Widen limits by a share of their span, or by a little if they are one value."""
    spare = margin * (high - low) if high > low else max(0.1 * abs(low), 1.0)
    return low - spare, high + spare


def time_limits(first: float, last: float) -> Limits:
    """Choose limits from the start of the observation, unless the data begin long after it."""
    return padded(0.0 if 0 < first < last / 2 else first, last)


def share(values: ArrayLike, limits: Limits) -> Floats:
    """Tell how far along a linear axis some values lie, from 0 to 1."""
    return (np.asarray(values, np.float64) - limits[0]) / (limits[1] - limits[0])


def cells_of(x: Floats, y: Floats, shape: tuple[int, int]) -> Rows:
    """Find the cell of each point in a grid of (rows, columns), as a flat index. `x` and `y` run from 0 to 1."""
    rows = np.clip(y * shape[0], 0, shape[0] - 1).astype(np.intp)
    columns = np.clip(x * shape[1], 0, shape[1] - 1).astype(np.intp)
    return np.asarray(rows * shape[1] + columns)


def thinned(x: Floats, y: Floats, shape: tuple[int, int], brightness: Array | None = None) -> Rows:
    """Choose the points to draw. Those in one cell of a grid would cover each other, so only the brightest is kept."""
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
    full_size_snr = max(float(snr.max(initial=0)), 20.0)
    return np.asarray(largest * np.maximum(snr / full_size_snr, 0.04), np.float64)
