"""A burst of several components, which share a DM and a scattering time."""

import math
from typing import NamedTuple, Self

import numpy as np

from sps.base.spectra import Header
from sps.base.tables import Floats
from sps.confirm.burst_model import FWHM, SCATTERING_INDEX, Shape
from sps.physics import DISPERSION_CONSTANT, Band

_TOUCH = 1.5  # widths at half height from a component's middle, where 0.2% of its peak is left
_TAIL = 3.0  # 1/e times that a tail adds to that


class Setup(NamedTuple):
    """What the model needs of a header."""

    band: Band
    channel_width: float
    sample_time: float
    coherent_dm: float

    @classmethod
    def of(cls, header: Header) -> Self:
        return cls(header.band, header.channel_width, header.sample_time, header.coherent_dm)


class Component(NamedTuple):
    """A Gaussian in time whose spectrum is a parabola in the logarithm: a Gaussian, or flat, or a steady slope.

    The fields are those in which a fit is nearest to linear, so they hold at a `pivot` within the band that it lights.
    """

    pivot: float  # MHz; it is not fitted
    time: float  # seconds from the start of the data
    width2: float  # the square of its own width at half height
    log_area: float  # the area is in standard deviations of one channel's mean over a second, times seconds
    slope: float  # for each MHz
    curvature: float  # for each MHz squared; positive if the spectrum has a peak

    def spectrum(self, frequencies: Floats) -> Floats:
        """The area at each frequency."""
        offsets = frequencies - self.pivot
        return np.exp(np.clip(self.log_area + offsets * (self.slope - self.curvature * offsets), -60, 50))

    def pivoted(self, pivot: float, dm: float) -> Self:
        """Describe the same component at another pivot."""
        step = pivot - self.pivot
        return self._replace(
            pivot=pivot,
            time=self.time + DISPERSION_CONSTANT * dm * (pivot**-2 - self.pivot**-2),
            log_area=self.log_area + step * (self.slope - self.curvature * step),
            slope=self.slope - 2 * self.curvature * step,
        )


class Burst(NamedTuple):
    """All that is fitted in one window. Components that do not touch are told apart later."""

    setup: Setup
    dm: float
    scattering: float  # seconds, in the middle of the band
    components: tuple[Component, ...]

    def vector(self) -> Floats:
        """List the fitted numbers: the DM, the scattering, and five for each component."""
        return np.array([self.dm, self.scattering, *(value for each in self.components for value in each[1:])])

    def with_vector(self, vector: Floats) -> Self:
        """Undo `vector`."""
        rows = zip(self.components, vector[2:].reshape(-1, 5).tolist(), strict=True)
        components = tuple(Component(each.pivot, *values) for each, values in rows)
        return self._replace(dm=float(vector[0]), scattering=float(vector[1]), components=components)

    def with_scattering(self, scattering: float) -> Self:
        """Change the scattering, and keep each component's mean time and spread as far as that is possible."""
        changed = self._replace(scattering=scattering)
        components = []
        for each in self.components:
            old, new = self.tail(each.pivot), changed.tail(each.pivot)
            width2 = max(each.width2 + FWHM**2 * (old**2 - new**2), each.width2 / 4)
            components.append(each._replace(time=each.time + old - new, width2=width2))
        return changed._replace(components=tuple(components))

    def shape(self, component: Component) -> Shape:
        """Give a component as the model of the search takes it."""
        return Shape(self.top_time(component), self.dm, math.sqrt(component.width2), self.scattering)

    def top_time(self, component: Component) -> float:
        """When a component arrives in the top channel."""
        return component.time - self.dm * self.delay(component.pivot)

    def delay(self, frequency: float) -> float:
        """The seconds after the top channel, for each unit of DM."""
        return DISPERSION_CONSTANT * (frequency**-2 - self.setup.band.high**-2)

    def tail(self, frequency: float) -> float:
        """The scattering time at a frequency."""
        return float(self.scattering * (2 * frequency / sum(self.setup.band)) ** SCATTERING_INDEX)

    def smeared_width(self, component: Component, frequency: float) -> float:
        """A component's width at half height, as one channel and one sample widen it."""
        setup = self.setup
        smear = 2 * DISPERSION_CONSTANT * (self.dm - setup.coherent_dm) * setup.channel_width / frequency**3
        return math.sqrt(component.width2 + FWHM**2 * (smear**2 + setup.sample_time**2) / 12)

    def seen_width(self, component: Component) -> float:
        """Roughly, a component's width with its tail."""
        return math.hypot(self.smeared_width(component, component.pivot), 1.5 * self.tail(component.pivot))

    def spread(self, component: Component) -> float:
        """The standard deviation of a component's spectrum in MHz, up to a third of the band."""
        low, high = self.setup.band
        return 1 / math.sqrt(max(2 * component.curvature, (3 / (high - low)) ** 2))

    def extent(self, component: Component) -> tuple[float, float]:
        """When a component's emission begins and ends, after dedispersion to the top channel."""
        time, reach = self.top_time(component), _TOUCH * self.smeared_width(component, component.pivot)
        return time - reach, time + reach + _TAIL * self.tail(component.pivot)

    def touching(self) -> list[list[int]]:
        """Number the components of each run whose emission touches, in order of time."""
        runs: list[list[int]] = []
        end = -math.inf
        for (first, last), index in sorted((self.extent(each), index) for index, each in enumerate(self.components)):
            if first > end:
                runs.append([])
            runs[-1].append(index)
            end = max(end, last)
        return [sorted(run, key=lambda index: self.top_time(self.components[index])) for run in runs]
